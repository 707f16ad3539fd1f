"""The drivers that sample: what they find, when they stop, and what they claim."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

import pyomo_sdro as sdro
from examples import cascade, hydrothermal, inventory_tree
from pyomo_sdro.engine.two_stage.bundle import Bundle
from tests.models import newsvendor, reservoir, solve

UNIFORM = stats.uniform(50, 100)


def cost_of(order):
    """Of the newsvendor under uniform demand. The best order is 110, at -240."""
    return 2 * order - 5 * (order - (order - 50) ** 2 / 200)


@pytest.mark.parametrize("solver", ["sd", "drsd", "msd"])
def test_sequential_sampling_claims_no_bound(solver):
    m = newsvendor(UNIFORM)
    results = solve(solver, m, tolerance="nominal")
    assert (results.stopped_by, results.objective_kind, results.bound, results.gap) == (
        "in_sample",
        "estimate",
        None,
        None,
    )
    assert cost_of(m.buy.order.value) == pytest.approx(-240, rel=0.01) and results.history["bound"].isna().all()
    assert abs(results.estimate.mean - cost_of(m.buy.order.value)) < 2 * results.estimate.half_width


@pytest.mark.parametrize(
    ("solver", "options"),
    [("sd", {"tolerance": "loose"}), ("lshaped", {"samples": 100}), ("extensive", {"samples": 100})],
)
@pytest.mark.parametrize("maximise", [False, True])
def test_replications_give_intervals_in_both_senses(solver, options, maximise):
    m, sign = newsvendor(UNIFORM, maximise), -1 if maximise else 1
    results = solve(solver, m, replications=12, precision=0.01, **options)
    for interval, truth in ((results.estimate, cost_of(m.buy.order.value)), (results.bound_estimate, -240)):
        assert (
            interval.low < interval.mean < interval.high and abs(interval.mean - sign * truth) < 2 * interval.half_width
        )
    assert results.estimate.half_width <= 0.01 * 240 and results.replications["bound"].nunique() == 12
    ends = (
        (results.bound_estimate.high - results.estimate.low)
        if maximise
        else (results.estimate.high - results.bound_estimate.low)
    )
    assert results.pessimistic_gap == pytest.approx(ends) and 0 <= results.compromise_distance < 10


def test_the_estimate_is_of_the_risk_measure():
    m = newsvendor(UNIFORM, risk=sdro.CVaR(0.8))
    results = solve("sd", m, tolerance="nominal", replications=3)
    assert m.buy.order.value == pytest.approx(62, abs=2)  # the quantile 0.6 of the worst fifth, 50 to 70
    assert abs(results.estimate.mean - (124 - 5 * (62 - 144 / 40))) < 2 * results.estimate.half_width + 0.5


@pytest.mark.parametrize("replications", [1, 2])
def test_sd_resumes_at_a_tighter_tolerance(replications, tmp_path):
    m = newsvendor(UNIFORM)
    loose = solve("sd", m, tolerance="loose", seed=5, replications=replications, checkpoint=tmp_path / "policy")
    nominal = solve("sd", m, tolerance="nominal", resume=sdro.load_policy(tmp_path / "policy", m))
    iterations = nominal.iterations if replications == 1 else nominal.replications["iterations"].mean()
    assert nominal.samples > loose.samples and iterations == pytest.approx(nominal.samples - loose.samples, abs=1)
    assert cost_of(m.buy.order.value) == pytest.approx(-240, rel=0.01)


@pytest.mark.parametrize("solver", ["sd", "drsd", "msd"])
def test_a_rare_infeasible_outcome_is_found(solver):
    m = newsvendor({100: 1 - 1e-6, 300: 1e-6})
    m.sell.promise = pyo.Constraint(expr=m.sell.sold >= m.sell.demand)
    solve(solver, m, tolerance="loose")
    assert m.buy.order.value == pytest.approx(300)


def test_infeasibility_on_fresh_draws_is_reported():
    m = newsvendor(stats.expon(scale=100))
    m.sell.promise = pyo.Constraint(expr=m.sell.sold >= m.sell.demand)
    results = solve("sd", m, tolerance="loose")
    assert (
        results.estimate is None and "no feasible decision on" in results.message and "sell.promise" in results.message
    )


def test_sd_comes_back_from_a_first_sample_that_is_unbounded():
    m = pyo.ConcreteModel()
    m.buy, m.sell = sdro.Stage(), sdro.Stage()
    m.buy.amount = pyo.Var(bounds=(0, None))
    m.sell.price = sdro.RandomVar(distribution={2: 0.8, -20: 0.2})
    m.sell.cost = pyo.Objective(expr=-m.sell.price * m.buy.amount + 1)
    for solver in ("sd", "drsd"):
        assert solve(solver, m, tolerance="nominal").first_stage["buy.amount"] == pytest.approx(0, abs=1e-5)


def test_a_bound_that_is_flat_at_the_start_does_not_stop_the_run():
    """Only a run of eight dry months, one path in 256, costs anything."""
    m = pyo.ConcreteModel()
    m.month = sdro.Stage(range(30))
    for t, b in m.month.items():
        b.wet = sdro.RandomVar(distribution=[0, 1] if t else [1])
        b.stock, b.short = pyo.Var(bounds=(0, 7)), pyo.Var(bounds=(0, None))
        b.balance = pyo.Constraint(expr=b.stock <= (m.month[t - 1].stock if t else 0) + 10 * b.wet - 1 + b.short)
        b.cost = pyo.Objective(expr=b.short)
    results = solve("sddp", m)
    assert results.history["bound"][0] == 0 and results.bound == pytest.approx(22 / 256, rel=0.02)
    assert (results.stopped_by, results.objective_kind, results.gap) == (
        "settled",
        "bound",
        None,
    ) and "no proof" in results.message


def test_a_simulated_mean_is_not_offered_for_a_nested_measure():
    results = solve("drsddp", reservoir(24, risk=sdro.CVaR(0.5, 0.5)))
    assert (
        results.stopped_by == "settled"
        and results.estimate is None
        and results.history["bound"].is_monotonic_increasing
    )


def test_a_chain_shares_its_cuts():
    chain = sdro.MarkovChain({"wet": {"inflow": 100}, "dry": {"inflow": 0}}, [[0.7, 0.3], [0.4, 0.6]], "wet")
    results = solve("sddp", reservoir(20, None, chain=chain), iteration_limit=3)
    values = [results.policy.future_cost(10, [100], state).value for state in ("wet", "dry")]
    assert 0 < values[0] < values[1]


def test_msd_matches_sddp_on_sixty_stages_with_fewer_solves():
    msd, sddp = (solve(solver, hydrothermal.build(), tolerance=1e-3) for solver in ("msd", "sddp"))
    costs = [results.policy.simulate(500, variables=[]).estimate.mean for results in (msd, sddp)]
    assert costs[0] == pytest.approx(costs[1], rel=0.02) and msd.bound == pytest.approx(sddp.bound, rel=0.02)
    assert msd.history["lp_solves"].diff().median() <= 2 * 60 < sddp.history["lp_solves"].diff().median()


def test_msd_on_continuous_stages():
    m = reservoir(4, stats.uniform(0, 100))
    results = solve("msd", m, tolerance="nominal")
    assert results.samples >= 256 and results.history["lp_solves"].diff().median() <= 8
    assert results.objective == pytest.approx(solve("sddp", m, samples=2000, iteration_limit=30).bound, rel=0.02)


def test_the_inventory_profit_falls_from_the_nominal_to_the_worst_path():
    def profit(solver, component):
        m = inventory_tree.build(4)
        m.it = component
        return solve(solver, m, tolerance=1e-7).objective

    gammas = [(0, 1), (0.1, 1), (0.1, 1.2), (0.5, 1.2), (0.5, 1.5), (20, 20)]
    profits = [profit("nested_benders", sdro.DelageYe(*pair)) for pair in gammas]
    assert (np.diff(profits) <= 1e-6 * profits[0]).all() and len(set(np.round(profits))) >= 5
    assert [profits[0], profits[-1]] == pytest.approx(
        [profit("extensive", sdro.CVaR(0, 0)), profit("extensive", sdro.WorstCase())], rel=1e-6
    )


@pytest.mark.parametrize("share", [0, 0.95, 1])
def test_the_cascade_agrees_with_its_extensive_form(share):
    m = cascade.build(radius=1, months=7)
    m.month[0].storage[1].setub(21)
    expected = solve("extensive", m, samples=2).objective
    assert solve("drsddp", m, samples=2, worst_case_sampling=share).objective == pytest.approx(
        expected, rel=1e-4, abs=1e-6
    )


def test_an_unstable_iteration_leaves_the_window_when_observations_come_in_batches(monkeypatch):
    form = Bundle.form

    def shaken(self, *arguments):
        cut = form(self, *arguments)
        return replace(cut, stability=0.0) if self.sample.size == 250 else cut

    monkeypatch.setattr(Bundle, "form", shaken)
    monkeypatch.setattr("pyomo_sdro.engine.two_stage.stochastic_decomposition._ONE_BY_ONE", 260)
    results = solve("sd", newsvendor(stats.uniform(50, 100)), tolerance="nominal", precision=0.1)
    assert results.stopped_by == "in_sample" and 400 < results.samples < 5000


def test_the_message_counts_the_replications_that_met_a_limit():
    m, options = newsvendor(stats.uniform(50, 100)), {"tolerance": "loose", "replications": 8, "precision": 0.1}
    needed = solve("sd", m, **options).replications["iterations"]
    results = solve("sd", m, iteration_limit=int(needed.max()) - 1, **options)
    assert f"That holds for {(needed == needed.max()).sum()} of 8 replications." in results.message
