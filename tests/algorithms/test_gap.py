"""How far the returned policy is from the bound: the estimate of it, and the runs that end by it."""

from itertools import islice

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_sdro as sdro
from benchmarks.gap import MODELS, covered, stores
from benchmarks.horizons import hourly
from pyomo_sdro.algorithms import sddp
from pyomo_sdro.engine.control.verdicts import Stopped
from pyomo_sdro.engine.stopping import gap_meter, measuring
from pyomo_sdro.engine.stopping.residuals import sample_paths
from tests.models import reservoir, solve

DEMANDS = [3.1, 12.7, 19.9, 33.1]


def lakes(count, stages, outcomes, most=5000):
    """Full lakes can serve every month, for a fixed 20. Spilling is free, so flat cuts cannot tell it from keeping."""
    rng, m = np.random.default_rng(0), pyo.ConcreteModel()
    m.month = sdro.Stage(range(stages))
    for t, b in m.month.items():
        b.rain = sdro.RandomVar(range(count), distribution=rng.uniform(0, 15, (outcomes if t else 1, count)))
        b.water = pyo.Var(range(count), bounds=(0, most))
        b.spill, b.fuel = pyo.Var(range(count), bounds=(0, None)), pyo.Var(range(count), bounds=(0, 40))
        b.balance = pyo.ConstraintList()
        for i in range(count):
            before = m.month[t - 1].water[i] if t else 5000
            b.balance.add(b.water[i] + 40 - b.fuel[i] + b.spill[i] == before + b.rain[i])
        b.cost = pyo.Objective(expr=20 + 10 * sum(b.fuel.values()))
    return m


def reservoir_value(policy, stages, weigh):
    """By recursion over the few levels that the policy reaches, through `decide` alone."""
    known = {}

    def value(stage, level):
        if stage < stages and (stage, level) not in known:
            made = [policy.decide(stage, [level], [inflow]) for inflow in (0, 50, 100)]
            known[stage, level] = weigh([each.cost + value(stage + 1, round(each["storage"], 9)) for each in made])
        return known.get((stage, level), 0.0)

    return policy.decide().cost + value(1, policy.decide()["storage"])


@pytest.mark.parametrize(("name", "iterations"), [("even", 10), ("skewed", 10), ("cycle", 0)])
def test_the_interval_holds_the_exact_value(name, iterations):
    truth, intervals = covered(MODELS[name](), iterations, 25)
    assert sum(each.low <= truth <= each.high for each in intervals) >= 22
    assert np.mean([each.mean for each in intervals]) == pytest.approx(truth, rel=0.1)
    assert 1e-3 * truth < np.median([each.half_width for each in intervals]) < truth


def test_the_length_of_a_cycles_paths_does_not_widen_the_interval(monkeypatch):
    def width():
        return np.mean([each.half_width for each in covered(MODELS["cycle"](), 0, 10)[1]])

    corrected = width()
    monkeypatch.setattr(measuring, "_FEWEST_TO_CORRECT", np.inf)
    assert corrected < 0.6 * width()


def test_a_time_limit_leaves_an_estimate_from_the_few_paths_that_fit(monkeypatch):
    iterations = sddp._iterations

    def train_briefly(problem):
        yield from islice(iterations(problem), 5)
        raise Stopped("time_limit")

    def sample_three_groups_at_most(decider, layer, masses, groups, rng):
        if groups > 3:
            raise Stopped("time_limit")
        return sample_paths(decider, layer, masses, groups, rng)

    monkeypatch.setattr(sddp, "_iterations", train_briefly)
    monkeypatch.setattr(measuring, "sample_paths", sample_three_groups_at_most)
    results = solve("sddp", stores([3.1, 8.3, 12.7, 19.9, 27.3, 33.1], 12), time_limit=100)
    assert results.stopped_by == "time_limit"
    assert 0 < results.gap_estimate.mean < results.gap_estimate.high < np.inf


@pytest.mark.parametrize(
    ("solver", "risk", "weigh"),
    [
        ("sddp", None, np.mean),
        ("msd", None, np.mean),
        ("drsddp", sdro.CVaR(2 / 3, 0.5), lambda values: (np.mean(values) + max(values)) / 2),
    ],
)
def test_a_run_at_its_iteration_limit_is_measured_exactly_where_states_are_few(solver, risk, weigh):
    m = reservoir(16, **({"risk": risk} if risk else {}))
    results = solve(solver, m, iteration_limit=1)
    value = reservoir_value(results.policy, 16, weigh)
    assert results.stopped_by == "iteration_limit" and value > 1.0001 * results.bound and not results.gap_errs_low
    assert results.gap_estimate == pytest.approx([value / results.bound - 1] * 3, abs=1e-6)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_estimate_is_narrower_than_a_simulation_and_agrees_with_it(sign):
    m = stores(DEMANDS, 14)
    for week in m.week.values():
        week.cost.set_value(sign * week.cost.expr)
        week.cost.sense = pyo.minimize if sign > 0 else pyo.maximize
    results = solve("sddp", m)
    gap, simulated = results.gap_estimate, results.policy.simulate(2000, variables=[]).estimate
    assert results.stopped_by == "settled" and 0 <= gap.low < gap.high <= 0.01
    assert results.estimate.mean == pytest.approx(results.bound + sign * abs(results.bound) * gap.mean)
    assert abs(results.estimate.mean - simulated.mean) < 2 * simulated.half_width > 10 * results.estimate.half_width


@pytest.mark.parametrize("solver", ["sddp", "msd"])
def test_a_tighter_policy_gap_takes_longer(solver):
    loose, tight = (solve(solver, stores(DEMANDS, 12), tolerance=0.01, policy_gap=gap) for gap in (0.05, 1.5e-3))
    assert tight.gap_estimate.high <= 1.5e-3 < loose.gap_estimate.high and tight.iterations > loose.iterations


def test_a_gap_that_stops_falling_is_reported(monkeypatch):
    measure = gap_meter.measure
    # A bound that is 5% short stands in for a gap that no cut can close.
    monkeypatch.setattr(gap_meter, "measure", lambda decider, bound, *rest: measure(decider, bound / 1.05, *rest))
    results = solve("sddp", reservoir(16))
    assert (results.stopped_by, results.solver.termination_condition) == ("stalled", "other")
    assert "5% from the bound" in results.message and "policy_gap=0.01" in results.message


def test_paths_by_worst_case_weights_are_labelled():
    m = stores(DEMANDS, 14)
    m.set = sdro.Wasserstein(2)
    results = solve("drsddp", m, iteration_limit=10)
    assert results.gap_errs_low and results.gap_estimate.low > 0 and results.estimate is None


@pytest.mark.parametrize("solver", ["sddp", "msd"])
def test_an_american_put_stops_at_once(solver):
    prices, moves = np.array([80.0, 95, 110]), np.array([[0.7, 0.3, 0], [0.2, 0.6, 0.2], [0, 0.3, 0.7]])
    m = pyo.ConcreteModel()
    m.day = sdro.Stage(range(30))
    m.chain = sdro.MarkovChain({at: {"price": price} for at, price in enumerate(prices)}, moves, 1)
    for t, b in m.day.items():
        b.price = sdro.RandomVar()
        b.held, b.used = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 1))
        b.keep = pyo.Constraint(expr=b.held + b.used == (m.day[t - 1].held if t else 1))
        b.gain = pyo.Objective(expr=0.98**t * (100 - b.price) * b.used, sense=pyo.maximize)
    values = np.zeros(3)
    for t in reversed(range(30)):
        values = np.maximum(0.98**t * (100 - prices), moves @ values)
    results = solve(solver, m)
    assert results.iterations <= 10 and results.gap_estimate.high < 1e-4
    assert results.estimate.mean == pytest.approx(values[1], rel=1e-4)


def test_a_long_horizon_is_not_measured_while_its_bound_still_rises(monkeypatch):
    bounds, measure = [], gap_meter.measure

    def noted(decider, bound, *rest):
        bounds.append(bound)
        return measure(decider, bound, *rest)

    monkeypatch.setattr(gap_meter, "measure", noted)
    results = solve("sddp", hourly(520))
    assert results.stopped_by == "settled" and results.iterations < 20 and results.gap_estimate.high < 1e-4
    assert min(bounds) == pytest.approx(max(bounds), rel=1e-4)


@pytest.mark.parametrize("most", [5000, 1e12, None])
def test_free_spill_does_not_empty_the_lakes(most, tmp_path):
    m = lakes(3, 8, 12, most)
    results = solve("sddp", m)
    results.policy.save(tmp_path / "policy")
    for policy in (results.policy, sdro.load_policy(tmp_path / "policy", m)):
        assert policy.simulate(50).costs == pytest.approx(160)
    assert results.stopped_by == "settled" and results.gap_estimate.mean == 0 < results.gap_estimate.high


def test_the_choice_among_optima_owes_nothing_to_the_solver_or_to_earlier_solves():
    m = lakes(3, 6, 30)
    runs = [solve("sddp", m, iteration_limit=1, lp_solver=name) for name in ("kernel", "highs")]
    frames = [results.policy.simulate(20).frame for results in runs]
    assert frames[0].filter(like="spill").to_numpy() == pytest.approx(frames[1].filter(like="spill").to_numpy())
    levels, rains = ([f"{name}[{i}]" for i in range(3)] for name in ("water", "rain"))
    assert frames[0][levels].to_numpy() == pytest.approx(frames[1][levels].to_numpy())
    before, after = frames[0].iloc[-3], frames[0].iloc[-2]
    alone = runs[0].policy.decide(4, before[levels].to_list(), after[rains].to_list())
    assert list(alone["water"].values()) == pytest.approx(after[levels].to_list())


@pytest.mark.parametrize("solver", ["nested_benders", "sddp", "msd"])
def test_an_exact_plan_survives_saving(solver, tmp_path):
    m = lakes(2, 4, 3)
    results = solve(solver, m)
    results.policy.save(tmp_path / "policy")
    assert results.objective == pytest.approx(80) and results.gap_estimate is None and results.iterations <= 5
    assert sdro.load_policy(tmp_path / "policy", m).simulate(100).costs == pytest.approx(80)


def test_a_cost_below_the_one_that_breaks_ties_still_counts():
    m = lakes(1, 3, 2)
    for month in m.month.values():
        month.cost.set_value(month.cost.expr + 1e-6 * month.water[0])
    expected = solve("extensive", m).objective
    assert solve("nested_benders", m, tolerance=1e-8).objective == pytest.approx(expected, rel=1e-7)


def test_workers_measure_the_same_policy(monkeypatch):
    monkeypatch.setattr(gap_meter, "_WORTH_SPREADING", 0)
    results = solve("sddp", stores(DEMANDS, 14), iteration_limit=8, workers=2)
    simulated = results.policy.simulate(2000, variables=[]).estimate
    assert abs(results.estimate.mean - simulated.mean) < 1.5 * (simulated.half_width + results.estimate.half_width)
