"""Parab's method: every cut lies below the future cost of the sample so far, and the policy converges."""

from itertools import islice

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats
from scipy.optimize import linprog

import pyomo_sdro as sdro
from examples import hydrothermal
from pyomo_sdro.engine.assembly import value_model
from pyomo_sdro.engine.control.run import Run
from pyomo_sdro.engine.control.settings import Settings
from pyomo_sdro.engine.multistage.frequencies.decomposition import FrequencyDecomposition
from pyomo_sdro.engine.multistage.frequencies.node_sample import paths
from pyomo_sdro.engine.multistage.frequencies.sample_model import SampleModel
from pyomo_sdro.graph.paths import listed
from pyomo_sdro.policy.rollout import roll_out
from pyomo_sdro.reductions.chain import prepare
from tests.models import newsvendor, reservoir, solve

DEMAND = {10: 0.5, 30: 0.3, 55: 0.2}
BUYING = (3, 6, 2, 7)  # the price in each stage
PLAIN = {"demand": 20, "price": 9, "kept": 0.9}


def trader(stages=4, room=60, most=40, promised=0.0, process=None, risk=None, **laws):
    """Buy, store and sell. The future cost is a revenue, so there is no bound of zero to shrink cuts towards."""
    m = pyo.ConcreteModel()
    m.room, m.most, m.promised = room, most, promised
    m.week = sdro.Stage(range(stages))
    for t, b in m.week.items():
        for name, law in laws.items() if t else ():
            b.add_component(name, sdro.RandomVar(distribution=law))
        demand, price, kept = (getattr(b, name, value) for name, value in PLAIN.items())
        b.stock, b.bought = pyo.Var(bounds=(0, room)), pyo.Var(bounds=(0, most))
        b.sold = pyo.Var(bounds=(promised * demand, demand))
        b.balance = pyo.Constraint(expr=b.stock + b.sold <= b.bought + (kept * m.week[t - 1].stock if t else 0))
        b.cost = pyo.Objective(expr=BUYING[t % 4] * b.bought + 0.2 * b.stock - price * b.sold)
    for name, component in (("process", process), ("risk", risk)):
        if component is not None:
            m.add_component(name, component)
    return m


def chain():
    states = {"slow": {"demand": 10}, "busy": {"demand": 50}}
    return sdro.MarkovChain(states, [[0.6, 0.4], [0.3, 0.7]], "slow")


def tree():
    made, rng = sdro.ScenarioTree(), np.random.default_rng(0)
    layer = [made.root]
    for _ in range(3):
        layer = [node.add(p, {"demand": rng.uniform(5, 55)}) for node in layer for p in (0.65, 0.35)]
    return made


def exact_future_cost(m, kink, counts, node, stock, paid):
    """The nested measure of `paid` plus all later costs, as one LP on the tree of the outcomes that were counted.

    `counts[node]` maps (stage, child, values) to its count. The measure is the mean of the kinked cost
    mass t + max(low (Z - t), high (Z - t)), at the best threshold t or at a given one.
    """
    mass, low, high, target = kink
    bounds, rows = [(stock, stock), (1, 1)], []

    def variable(lower=None, upper=None):
        bounds.append((lower, upper))
        return len(bounds) - 1

    def measure(node, before, own):
        """The terms of the measure of the cost `own` plus what follows the node."""
        if node not in counts:
            return own
        threshold, terms = variable(target, target), []
        for (t, child, values), count in counts[node].items():
            demand, price, kept = (PLAIN | dict(values)).values()
            left, bought, sold = variable(0, m.room), variable(0, m.most), variable(m.promised * demand, demand)
            rows.append([(left, 1), (sold, 1), (bought, -1), (before, -kept)])
            total = own + measure(child, left, [(bought, BUYING[t % 4]), (left, 0.2), (sold, -price)])
            kinked = variable()
            for slope in (low, high):
                rows.append([(kinked, -1), (threshold, mass - slope), *((at, slope * size) for at, size in total)])
            terms.append((kinked, count / sum(counts[node].values())))
        return terms

    objective = measure(node, 0, [(1, paid)])
    matrix = np.zeros((len(rows) + 1, len(bounds)))
    for row, terms in zip(matrix, [objective, *rows], strict=True):
        np.add.at(row, *map(list, zip(*terms, strict=True)))
    found = linprog(matrix[0], matrix[1:], np.zeros(len(rows)), bounds=bounds)
    return {0: found.fun, 2: np.inf}[found.status]


MEAN = (1, 1, 1, None)
CASES = {
    "independent": (lambda: trader(demand=DEMAND), MEAN),
    "unbounded stock": (lambda: trader(room=None, most=None, demand=DEMAND), MEAN),
    "continuous": (lambda: trader(3, demand=stats.uniform(5, 50)), MEAN),
    "random prices": (lambda: trader(3, demand=DEMAND, price=[4, 14]), MEAN),
    "random losses": (lambda: trader(demand=[15, 45], kept=[0.5, 1]), MEAN),
    "losses of unbounded stock": (lambda: trader(3, room=None, demand=[15, 45], kept=[0.5, 1]), MEAN),
    "incomplete recourse": (lambda: trader(most=37, promised=0.75, demand=DEMAND), MEAN),
    "chain": (lambda: trader(demand=None, process=chain()), MEAN),
    "tree": (lambda: trader(demand=None, process=tree(), risk=sdro.CVaR(0.6, 0.5)), (1, 0.5, 1.75, None)),
    "additive CVaR": (lambda: trader(demand=DEMAND, risk=sdro.CVaR(0.8, 0.5, True)), (1.5, 1, 3.5, None)),
    "excess": (lambda: trader(demand=DEMAND, risk=sdro.ExpectedExcess(-250, 0.7)), (1, 1, 1.7, -250)),
    "deviation": (lambda: trader(demand=DEMAND, risk=sdro.QuantileDeviation(1, 3, 0.4)), (1, 0.6, 2.2, None)),
}


@pytest.mark.parametrize("case", CASES)
def test_after_every_iteration_each_cut_lies_below_the_future_cost_of_the_sample(case):
    build, kink = CASES[case]
    m, settings, rng = (
        build(),
        Settings(seed=1, lp_solver="auto" if case == "independent" else "kernel"),
        np.random.default_rng(0),
    )
    prepared = prepare(sdro.decompose(m))
    graph, units = prepared.graph, prepared.units
    model = value_model(graph, settings, units.magnitude)
    decomposition, counts = FrequencyDecomposition(model, Run(settings), True), {}
    for size, path in zip(range(1, 11), paths(graph, settings), strict=False):
        decomposition.iterate()
        for t in range(1, len(path)):
            names = [name.split(".")[1] for name in graph.stages[t].random_names]
            outcome = t, path[t][0], tuple(zip(names, path[t][1], strict=True))
            seen = counts.setdefault(path[t - 1][0], {})
            seen[outcome] = seen.get(outcome, 0) + 1
        for node in counts:
            unit, own = prepared.state_units(graph.nodes[node].stage), decomposition.sampled.cuts[node].states
            for state in (own[rng.integers(len(own))], np.array([rng.uniform(0, 60), -50])[: len(unit)] / unit):
                stock, paid = np.append(state * unit, 0)[:2]
                exact = exact_future_cost(m, kink, counts, node, stock, paid)
                assert units.cost * model.pools[node].minorant_at(state) <= exact + 1e-5, f"{node=} after {size} paths"
    assert decomposition.close()
    (state,) = decomposition.incumbent.states()
    exact = exact_future_cost(m, kink, counts, 1, *np.append(state * prepared.state_units(0), 0)[:2])
    assert units.cost * model.pools[1].minorant_at(state) == pytest.approx(exact, rel=0.01), "valid, but too loose"


def parab(m, **options):
    return solve("msd", m, weights="frequencies", **{"precision": 0.5, "lp_solver": "kernel"} | options)


def exact_cost(policy, m):
    """Of the policy on all paths of the declared distribution."""
    paths = listed(sdro.decompose(m), 1000)
    return paths.probabilities @ roll_out(policy._rule, paths).totals


@pytest.mark.parametrize("case", ["unbounded stock", "incomplete recourse", "chain"])
def test_the_policy_converges(case):
    m = CASES[case][0]()
    best, results = solve("extensive", m).objective, parab(m, samples=60)
    assert (results.samples, results.iterations, results.bound, results.objective_kind) == (60, 60, None, "estimate")
    assert best - 1e-6 <= exact_cost(results.policy, m) <= best + 0.015 * abs(best)


@pytest.mark.parametrize("case", ["tree", "additive CVaR", "excess", "deviation"])
def test_the_first_decision_converges_under_each_measure(case):
    m = CASES[case][0]()
    best, results = solve("extensive", m).objective, parab(m, samples=60)
    for variable in m.week[0].component_data_objects(pyo.Var):
        variable.fix()
    assert solve("extensive", m).objective == pytest.approx(best, rel=0.01)
    assert results.history["objective"].iloc[-1] == pytest.approx(best, rel=0.15)


def test_two_stages_end_at_the_optimum_of_their_own_draws():
    m = newsvendor(stats.gamma(25, scale=4), maximise=True)
    m.buy.order.domain = pyo.NonNegativeIntegers
    results = parab(m, samples=41, seed=4, tolerance=1e-9)
    drawn = [path[1][1][0] for path in islice(paths(sdro.decompose(m), Settings(seed=4)), 41)]
    profits = [5 * np.minimum(drawn, order).mean() - 2 * order for order in range(200)]
    assert m.buy.order.value == np.argmax(profits)
    assert results.history["objective"].iloc[-1] == pytest.approx(max(profits))


def test_a_long_horizon_takes_two_solves_a_stage_and_finds_a_good_policy():
    m = hydrothermal.build(16)
    results, reference = parab(m, samples=50), solve("sddp", m, iteration_limit=40)
    costs = [each.policy.simulate(300, variables=[]).estimate.mean for each in (results, reference)]
    assert costs[0] <= 1.01 * costs[1] and results.history["lp_solves"].diff().median() <= 2 * 16


def test_without_samples_it_stops_by_its_rule_also_after_a_random_first_stage():
    m = reservoir(3, stats.uniform(0, 100))
    m.month[0].tax = sdro.RandomVar(distribution=[0, 20])
    m.month[0].cost.set_value((50 + m.month[0].tax) * m.month[0].thermal)
    results = solve("sdro", m, weights="frequencies", tolerance="loose", precision=0.5)
    assert (results.solver_name, results.stopped_by) == ("msd", "in_sample") and 64 <= results.samples <= 512
    assert results.history["objective"].iloc[-1] == pytest.approx(solve("extensive", m, samples=15).objective, rel=0.1)


@pytest.mark.parametrize("replications", [1, 2])
def test_a_run_resumes_on_its_own_paths(replications, tmp_path):
    m, options = trader(3, demand=stats.uniform(5, 50)), {"seed": 3, "replications": replications, "tolerance": 1e-7}
    cut_short = parab(m, samples=40, iteration_limit=25, checkpoint=tmp_path / "policy", **options)
    resumed = solve("sdro", m, resume=sdro.load_policy(tmp_path / "policy", m), tolerance=1e-7, precision=0.5)
    straight = parab(m, samples=40, **options)
    assert (cut_short.stopped_by, cut_short.samples, resumed.samples) == ("iteration_limit", 25, 40)
    assert resumed.iterations == 15 if replications == 1 else (resumed.replications["iterations"] == 15).all()
    assert resumed.history["objective"].iloc[-1] == pytest.approx(straight.history["objective"].iloc[-1], rel=2e-3)
    assert solve("msd", m, resume=resumed.policy, precision=0.5).samples == 40
    assert solve("msd", m, resume=resumed.policy, samples=45, precision=0.5).samples == 45


def test_a_run_that_ends_in_a_renewal_leaves_every_node_with_cuts(monkeypatch):
    m, solve_batch, batches = trader(demand=DEMAND), SampleModel._solve_batch, []
    earlier = parab(m, samples=8).policy

    def interrupted(self, node, members, states):
        if len(members) > 2 and len(batches) == 1:
            raise KeyboardInterrupt
        batches.extend([node] * (len(members) > 2))
        return solve_batch(self, node, members, states)

    monkeypatch.setattr(SampleModel, "_solve_batch", interrupted)
    cut_short = parab(m, samples=20, resume=earlier)
    monkeypatch.undo()
    assert cut_short.stopped_by == "interrupt"
    assert exact_cost(cut_short.policy, m) == pytest.approx(exact_cost(earlier, m), rel=0.02)
    assert solve("msd", m, resume=cut_short.policy, precision=0.5).iterations == 12


def test_convex_costs():
    m = trader(3, demand=DEMAND)
    for week in m.week.values():
        week.cost.set_value(week.cost.expr + 0.05 * week.bought**2 - 10 * pyo.log(1 + week.stock))
    best = solve("extensive", m).objective
    assert exact_cost(parab(m, samples=30).policy, m) == pytest.approx(best, rel=0.02)


def test_the_two_forms_do_not_take_each_others_cuts():
    m = trader(3, demand=DEMAND)
    best, declared = solve("extensive", m).objective, solve("msd", m, tolerance="loose")
    sampled = parab(m, samples=3, resume=declared.policy)
    assert "dropped" in sampled.message and sampled.bound is None
    again = solve("msd", m, weights="declared", tolerance="loose", resume=sampled.policy)
    assert again.bound == pytest.approx(best, rel=1e-3) and again.bound <= best + 1e-6


def test_limits_and_verdicts(monkeypatch):
    monkeypatch.setattr("pyomo_sdro.engine.multistage.frequencies.decomposition.FEWEST_PATHS_TO_BE_UNBOUNDED", 16)
    assert parab(hydrothermal.build(), time_limit=0.3).stopped_by == "time_limit"
    assert parab(trader(demand=DEMAND), callback=lambda row: row.iteration == 5).samples == 5
    assert parab(trader(most=20, promised=1, demand=DEMAND)).stopped_by == "infeasible"
    endless = trader(3, room=None, most=None, demand=DEMAND)
    endless.week[2].cost.set_value(endless.week[2].cost.expr - 6.5 * endless.week[1].stock)
    assert parab(endless, tolerance="loose").stopped_by == "unbounded"
    for refused in ({"sampling": "sobol"}, {"worst_case_sampling": 0.5}):
        with pytest.raises(sdro.SdroError, match=next(iter(refused))):
            parab(endless, samples=10, **refused)


def test_a_node_that_no_path_reached_is_named():
    results = parab(trader(demand=None, process=tree()), samples=2)
    assert "no path" in results.message


def test_the_advice_on_a_proof_can_be_followed():
    results = solve("msd", reservoir(3), weights="frequencies", prove=True, iteration_limit=5)
    assert results.inner_bound is None and "drew its own. Use 'sddp'." in results.message
    assert solve("sddp", reservoir(3), prove=True).inner_bound is not None
