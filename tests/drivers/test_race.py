"""The choice that `sdro` makes, and the policies of one program. Nothing here reads the clock."""

import threading

import numpy as np
import pytest

import pyomo_sdro as sdro
from benchmarks import shapes
from pyomo_sdro.algorithms import extensive
from pyomo_sdro.common import work
from pyomo_sdro.drivers import race
from pyomo_sdro.policy import controller
from tests.differential.cases import Problem
from tests.differential.test_drivers_agree import agree, sampled_cases
from tests.models import newsvendor, solve

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sdro.SdroWarning")


@pytest.fixture
def no_head_start(monkeypatch):
    monkeypatch.setattr(race, "FREE_WORK", 0.02)
    monkeypatch.setattr(extensive, "SMALL_WORK", 0)


def test_an_easy_decomposition_meets_no_rival(monkeypatch):
    monkeypatch.setattr(race._Runner, "advance", None)
    assert solve("sdro", newsvendor()).solver_name == "lshaped"


@pytest.mark.parametrize("model", [lambda: shapes.harvest(10, 3), lambda: shapes.day_ahead(3, 2)])
def test_a_small_model_with_more_states_than_paths_is_one_program_at_once(model):
    results = solve("sdro", model())
    assert (results.solver_name, results.iterations) == ("extensive", 1) and "more states than paths" in results.message


def test_one_program_overtakes_a_slow_decomposition_at_the_same_point_in_every_run(no_head_start, tmp_path):
    model = shapes.harvest(12, 3)
    threads = threading.active_count()
    rows = []
    results = solve("sdro", model, callback=rows.append)
    assert (results.solver_name, results.stopped_by) == ("extensive", "solved") and "took turns" in results.message
    assert results.objective == pytest.approx(solve("nested_benders", model, tolerance=1e-7).objective, rel=1e-6)
    assert len(rows) == results.iterations and rows[-1].objective == results.objective
    assert solve("sdro", model).history["lp_solves"].equals(results.history["lp_solves"])
    assert threading.active_count() <= threads
    results.policy.save(tmp_path / "policy")
    reopened = sdro.load_policy(tmp_path / "policy", model)
    assert np.array_equal(reopened.simulate(20).costs, results.policy.simulate(20).costs)


def test_a_decomposition_that_stays_ahead_gives_what_it_gives_alone(no_head_start, monkeypatch):
    monkeypatch.setattr(extensive, "INTEGER_FACTOR", 0)
    monkeypatch.setattr(extensive, "TINY_WORK", -1)
    model = shapes.servers(5, 20, 30)
    results, alone = solve("sdro", model), solve("lshaped", model)
    assert (results.solver_name, results.objective, results.iterations) == (
        "lshaped",
        alone.objective,
        alone.iterations,
    )


def test_the_leader_does_about_half_the_work_of_the_program_that_beats_it(no_head_start, monkeypatch):
    model = shapes.day_ahead(5, 4)
    charges = []
    with work.metered(charges.append):
        solve("extensive", model)
    races = []
    against = race.Race.against
    monkeypatch.setattr(race.Race, "against", lambda self, leader: races.append(self) or against(self, leader))
    assert solve("sdro", model).solver_name == "extensive"
    assert races[0]._spent < 0.1 + max(sum(charges), 0.05)


def test_limits_and_replications_work_within_a_race(no_head_start):
    model = shapes.harvest(12, 3)
    assert solve("sdro", model, time_limit=1e-3).stopped_by == "time_limit"
    model = shapes.day_ahead(3, 30)
    replicated = solve("sdro", model, samples=3, replications=2)
    reference = solve("extensive", model, samples=3, replications=2)
    assert replicated.replications["bound"].tolist() == pytest.approx(reference.replications["bound"], rel=1e-4)


@sampled_cases(0.15)
def test_whoever_wins_agrees_with_the_extensive_form(case):
    model = Problem(case).model()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(race, "FREE_WORK", 0.002 * (case.seed % 10))
        patch.setattr(race, "SHORTEST_TURN", 0.0)
        results = solve("sdro", model, tolerance=1e-6)
    agree(results, solve("extensive", model), -1 if case.maximise else 1)


@pytest.mark.parametrize("risk", [{}, {"risk": (0.5, 0.5)}])
def test_a_policy_from_one_program_solves_no_subtree_on_the_paths_of_its_tree(risk, monkeypatch):
    model = shapes.cascade(3, 4, 3, **{name: sdro.CVaR(*arguments) for name, arguments in risk.items()})
    reference = solve("nested_benders", model, tolerance=1e-8).policy.simulate(300)
    policy = solve("extensive", model).policy
    monkeypatch.setattr(controller, "ExtensiveForm", None)
    monkeypatch.setattr(controller, "stage_with_subtree", None)
    assert policy.simulate(300).costs.mean() == pytest.approx(reference.costs.mean(), rel=1e-3)


@pytest.mark.parametrize("risk", [{}, {"risk": (0.5, 0.5)}])
@pytest.mark.parametrize("build", [shapes.cascade, shapes.pension])
def test_off_its_plan_it_decides_as_well_as_a_program_for_each_situation(build, risk, monkeypatch):
    model = build(3, 3, 40)
    for name, arguments in risk.items():
        model.add_component(name, sdro.CVaR(*arguments))
    policy = solve("extensive", model, samples=4, sampling="random").policy
    warm = policy.simulate(30).costs
    monkeypatch.setattr(controller, "_LEAST_FOR_WARM_LP", np.inf)
    assert warm.mean() == pytest.approx(policy.simulate(30).costs.mean(), rel=1e-3)


@pytest.mark.parametrize(
    ("plants", "shops", "outcomes", "picked"),
    [(60, 40, 70, "drsd"), (60, 40, 50, "lshaped"), (60, 5, 70, "lshaped"), (12, 200, 70, "lshaped")],
)
def test_drsd_is_picked_for_many_large_recourse_programs_and_many_states(plants, shops, outcomes, picked):
    assert solve("sdro", shapes.transport(plants, shops, outcomes), iteration_limit=1).solver_name == picked


def test_a_wide_first_stage_with_many_outcomes_ends_before_one_program_would_start(monkeypatch):
    monkeypatch.setattr(extensive, "WORK_PER_NUMBER", extensive.WORK_PER_NUMBER / 20)
    monkeypatch.setattr(extensive, "LINEAR_UP_TO", 1000)
    monkeypatch.setattr(race, "FREE_WORK", 0.0)
    monkeypatch.setattr(race._Runner, "advance", None)
    assert solve("sdro", shapes.capacity_plan(10, 100)).solver_name == "lshaped"
