"""Horizons without end, against closed forms and value iteration."""

import json
from unittest import mock

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_sdro as sdro
from benchmarks.slow_discount import base_stock, best_base_stock
from pyomo_sdro import Cycle, RandomVar, Stage
from pyomo_sdro.engine.assembly import value_model
from pyomo_sdro.engine.control.settings import Settings
from pyomo_sdro.engine.cycles.extrapolation import extrapolate
from pyomo_sdro.engine.cycles.first_cuts import add_first_cuts
from pyomo_sdro.engine.cycles.grid_iteration import GridIteration
from pyomo_sdro.engine.lp.subsolver_batches import SubsolverBatches
from pyomo_sdro.engine.multistage.passes import Passes
from pyomo_sdro.engine.stages.decider import Decider
from pyomo_sdro.reductions.chain import prepare
from tests.models import solve

LEVELS, NEED = np.arange(7), 3
INFLOWS, CHANCES = np.array([0, 2, 5]), np.array([0.3, 0.4, 0.3])
TIGHT = {"tolerance": 1e-6}


def dam(prices, discount, maximise=False, initial=4, inflow=None, scale=1.0, **components):
    """Whole numbers throughout, so that the future cost is linear between whole levels."""
    m, sign = pyo.ConcreteModel(), -1 if maximise else 1

    def season(b, t):
        b.level = pyo.Var(bounds=(0, scale * LEVELS[-1]))
        if t == 0:
            b.level.fix(scale * initial)
            return
        b.inflow = RandomVar(distribution=inflow) if inflow else RandomVar()
        b.hydro, b.fuel = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, 1e12))
        b.water = pyo.Constraint(expr=b.level + b.hydro <= m.season[t - 1].level + scale * b.inflow)
        b.need = pyo.Constraint(expr=b.hydro + b.fuel >= scale * NEED)
        b.peak = pyo.Var(bounds=(0, None))
        b.dear = pyo.Constraint(expr=b.peak >= b.fuel - scale)
        cost = prices[t - 1] * (b.fuel + 2 * b.peak) / scale
        b.cost = pyo.Objective(expr=sign * cost, sense=pyo.maximize if maximise else pyo.minimize)

    m.season = Stage(range(len(prices) + 1), rule=season)
    m.year = Cycle(discount)
    for name, component in components.items():
        m.add_component(name, component)
    return m


def independent(prices, discount, **more):
    return dam(prices, discount, inflow=dict(zip(INFLOWS.tolist(), CHANCES.tolist(), strict=True)), **more)


def value_iteration(prices, discount, weigh=np.dot, transition=None):
    """The future cost before the first season, by the last inflow and the level."""
    transition = np.tile(CHANCES, (3, 1)) if transition is None else transition
    fuel = NEED - (INFLOWS[:, None, None] + LEVELS[:, None] - LEVELS)  # by inflow, level and next level
    own = np.where(fuel > NEED, np.inf, np.maximum(fuel, 0) + 2 * np.maximum(fuel - 1, 0))
    values = np.zeros((3, len(LEVELS)))
    for _ in range(int(np.log(1e-9) / np.log(discount))):
        values = discount * values
        for price in reversed(prices):
            best = (price * own + values[:, None]).min(axis=2)
            values = np.array([[weigh(row, costs) for costs in best.T] for row in transition])
    return values


def half_cvar(chances, costs):
    return chances @ costs / 2 + min(t + chances @ np.maximum(costs - t, 0) / 0.4 for t in costs) / 2


def tenth_moved(chances, costs):
    return chances @ costs + 0.1 * np.ptp(costs)


@pytest.mark.parametrize(
    ("prices", "discount", "solver", "form"),
    [
        ((5,), 0.5, "sddp", {}),
        ((2, 7, 3), 0.8, "drsddp", {"maximise": True}),
        ((4, 1), 0.7, "sdro", {"scale": 1e4}),
    ],
)
def test_the_mean_agrees_with_value_iteration(prices, discount, solver, form):
    expected, sign = value_iteration(prices, discount)[0], -1 if form.get("maximise") else 1
    results = solve(solver, independent(prices, discount, **form).clone(), **TIGHT)
    assert results.stopped_by == "settled" and results.gap_estimate.high <= 1e-2
    assert sign * results.bound == pytest.approx(expected[4], rel=1e-4) and sign * results.bound <= expected[4] + 1e-6
    assert results.estimate.mean == pytest.approx(sign * expected[4], rel=1e-3)


def test_a_discount_near_one():
    results, expected = solve("sddp", independent((4,), 0.99)), value_iteration((4,), 0.99)[0, 4]
    assert results.stopped_by == "settled" and (1 - 1e-3) * expected <= results.bound <= expected + 1e-6


@pytest.mark.parametrize(
    ("components", "weigh", "options"),
    [
        (lambda: {"risk": sdro.CVaR(0.6, 0.5)}, half_cvar, {}),
        (lambda: {"risk": sdro.CVaR(0.6, 0.5)}, half_cvar, {"variant": "dual"}),
        (lambda: {"set": sdro.TotalVariation(0.2)}, tenth_moved, {"variant": "multi_cut"}),
        (lambda: {"set": sdro.TotalVariation(0.2)}, tenth_moved, {"workers": 2}),
        (lambda: {"risk": sdro.WorstCase()}, lambda chances, costs: costs.max(), {}),
    ],
)
def test_measures_and_sets_agree_with_value_iteration(components, weigh, options):
    results = solve("drsddp", independent((2, 6), 0.7, **components()), **TIGHT, **options)
    assert results.bound == pytest.approx(value_iteration((2, 6), 0.7, weigh)[0, 4], rel=1e-4)


STICKY = np.array([[0.7, 0.3, 0.0], [0.2, 0.5, 0.3], [0.0, 0.4, 0.6]])


def on_chain(prices, discount, **more):
    names = ["dry", "mild", "wet"]
    states = {name: {"inflow": inflow} for name, inflow in zip(names, INFLOWS.tolist(), strict=True)}
    transition = pd.DataFrame(STICKY, index=names, columns=names).iloc[::-1, [1, 2, 0]]
    return dam(prices, discount, chain=sdro.MarkovChain(states, transition, "dry"), **more)


@pytest.mark.parametrize("risky", [False, True])
def test_a_chain_reaches_states_in_later_rounds_that_it_cannot_in_the_first(risky):
    m = on_chain((3,), 0.8, **({"risk": sdro.CVaR(0.6, 0.5)} if risky else {}))
    results = solve("sddp", m, **TIGHT)
    expected = value_iteration((3,), 0.8, half_cvar if risky else np.dot, STICKY)
    assert results.bound == pytest.approx(expected[0, 4], rel=1e-4)
    assert set(results.policy.simulate(50, stages=8).frame.query("cycle > 2")["node"]) == {"dry", "mild", "wet"}


def recursion(step, start=1.0, cost=1.0, discount=0.9, bounds=(None, None), noise=None):
    m = pyo.ConcreteModel()
    m.now, m.then = Stage(), Stage()
    m.now.x, m.then.x = pyo.Var(bounds=(start, start)), pyo.Var(bounds=bounds)
    if noise:
        m.then.noise = RandomVar(distribution=noise)
    m.then.law = pyo.Constraint(expr=m.then.x == step(m))
    m.then.cost = pyo.Objective(expr=cost * m.then.x)
    m.cycle = Cycle(discount)
    return m


@pytest.mark.parametrize("cost", [1.0, -1.0])
def test_an_unbounded_state_with_random_coefficients_has_its_closed_form(cost):
    m = recursion(lambda m: m.then.noise * m.now.x + 2, start=10, cost=cost, noise=[0.2, 0.8])
    expected = 4 / (1 - 0.9) + (10 - 4) * 0.5 / (1 - 0.9 * 0.5)
    assert solve("sddp", m).bound == pytest.approx(cost * expected, rel=1e-7)


def test_an_additive_measure_compounds():
    """As on a finite horizon, a cost passes through its own stage's measure and through the next one."""
    m = recursion(lambda m: m.then.noise, noise=[0, 10], discount=0.5)
    m.risk = sdro.CVaR(0.5, 0.2, additive=True)
    assert solve("sddp", m, **TIGHT).bound == pytest.approx(1.2 * (5 + 0.2 * 10) / (1 - 0.5 * 1.2), rel=1e-5)
    m.risk.weight = 1
    with pytest.raises(sdro.ModelError, match="outweighs the discount"):
        solve("sddp", m)


def test_a_capacity_stays_and_lags_reach_back_across_the_return():
    """Orders arrive two stages later, and what arrives must cover the demand of the stage before."""
    m = pyo.ConcreteModel()
    m.capacity = pyo.Var(bounds=(0, None))
    m.week = Stage(range(3))
    for t, b in m.week.items():
        b.order = pyo.Var(bounds=(0, None))
        if t:
            b.demand = RandomVar(distribution=[4, 8] if t == 2 else [6])
    m.week[0].order.fix(1)
    m.week[1].order.fix(2)
    m.week[1].cost = pyo.Objective(expr=3 * m.capacity)
    b = m.week[2]
    b.short = pyo.Var(bounds=(0, None))
    b.limit = pyo.Constraint(expr=b.order <= m.capacity)
    b.cover = pyo.Constraint(expr=m.week[0].order + b.short >= m.week[1].demand)
    b.cost = pyo.Objective(expr=b.order + 10 * b.short)
    m.cycle = Cycle(0.8, start=m.week[2])
    results = solve("sddp", m, **TIGHT)
    first, second = 10 * (6 - 1), 0.8 * 10 * (6 - 2)
    assert results.bound == pytest.approx(first + second + 3 * 8 + 8 / (1 - 0.8), rel=1e-5)
    assert m.capacity.value == pytest.approx(8)


def test_a_cycle_may_start_with_the_first_stage():
    m = pyo.ConcreteModel()
    m.size = pyo.Var(bounds=(0, None))
    m.day = Stage()
    m.day.demand = RandomVar(distribution=[1, 3])
    m.day.sold = pyo.Var(bounds=(0, m.day.demand))
    m.day.limit = pyo.Constraint(expr=m.day.sold <= m.size)
    m.profit = pyo.Objective(expr=m.day.sold - 4 * m.size, sense=pyo.maximize)
    m.cycle = Cycle(0.9, start="day")
    assert solve("sddp", m, **TIGHT).bound == pytest.approx(2 / (1 - 0.9) - 4 * 3, rel=1e-5)


@pytest.fixture(scope="module")
def solved():
    m = independent((2, 6), 0.6)
    return m, solve("sdro", m, **TIGHT)


def test_a_simulation_is_discounted_and_long_enough(solved):
    policy, bound = solved[1].policy, solved[1].bound
    simulation = policy.simulate(400)
    frame = simulation.frame
    assert abs(simulation.estimate.mean - bound) <= 1.5 * simulation.estimate.half_width
    assert 0.6 ** (frame["cycle"].max() + 1) <= 1e-4
    discounted = frame["stage_cost"] * 0.6 ** frame["cycle"]
    assert discounted.groupby(frame["path"]).sum().to_numpy() == pytest.approx(simulation.costs)
    short = policy.simulate(2, stages=6, duals=True).frame.query("path == 1")
    assert short["cycle"].tolist() == [0, 0, 0, 1, 1, 2]
    assert short["stage"].tolist() == [f"season[{t}]" for t in (0, 1, 2, 1, 2, 1)]


def test_decide_goes_round_as_simulate_does(solved):
    policy, inflows = solved[1].policy, [5, 0, 0, 2, 0]
    frame, decision = policy.simulate([inflows]).frame, policy.decide()
    assert frame["inflow"].tolist()[1:] == inflows
    for step, inflow in enumerate(inflows):
        decision = policy.decide(1 + step % 2, decision, {"inflow": inflow})
        assert [decision["level"], decision.cost] == pytest.approx(
            frame.loc[step + 1, ["level", "stage_cost"]].tolist()
        )
    assert policy.future_cost(2, {"level": 4}).value == pytest.approx(0.6 * solved[1].bound, rel=1e-3)


def test_saving_and_resuming(solved, tmp_path):
    m, results = solved
    solve("sddp", m, iteration_limit=1, checkpoint=tmp_path / "early")
    resumed = solve("sddp", m, resume=sdro.load_policy(tmp_path / "early", m), **TIGHT)
    assert resumed.bound == pytest.approx(results.bound, rel=1e-4)
    results.policy.save(tmp_path / "p")
    assert sdro.load_policy(tmp_path / "p", m).simulate(20).costs == pytest.approx(results.policy.simulate(20).costs)
    emptier = solve("sddp", independent((2, 6), 0.6, initial=0), resume=results.policy, **TIGHT)
    assert emptier.bound == pytest.approx(value_iteration((2, 6), 0.6)[0, 0], rel=1e-4)
    with pytest.raises(sdro.PolicyError, match="discount"):
        solve("sddp", independent((2, 6), 0.5), resume=results.policy)
    finite = m.clone()
    finite.year.deactivate()
    with pytest.raises(sdro.PolicyError, match="Cycle"):
        sdro.load_policy(tmp_path / "p", finite)


def test_stochoptformat_holds_a_cycle(tmp_path):
    sdro.write_sof(on_chain((2, 6), 0.6), path := tmp_path / "m.sof.json")
    expected = value_iteration((2, 6), 0.6, transition=STICKY)
    assert solve("sddp", sdro.read_sof(path), **TIGHT).bound == pytest.approx(expected[0, 4], rel=1e-4)
    document = json.loads(path.read_text())  # as others write it: the root holds the state, and leads into the cycle
    (first,) = document["root"]["successors"]
    document["root"] = {"state_variables": {"state_1": 1.0}, "successors": document["nodes"].pop(first)["successors"]}
    path.write_text(json.dumps(document))
    assert solve("sddp", sdro.read_sof(path), **TIGHT).bound == pytest.approx(expected[0, 1], rel=1e-4)
    with pytest.raises(sdro.FormatError, match="Cycle"):
        sdro.write_smps(independent((2, 6), 0.6), tmp_path / "m.cor")


@pytest.mark.parametrize(
    "model",
    [
        lambda: recursion(lambda m: 2 * m.now.x),
        lambda: recursion(lambda m: 2 * m.now.x, cost=-1),
        lambda: recursion(lambda m: 1.2 * m.now.x, bounds=(0, None)),
        lambda: recursion(lambda m: 1.05 * m.now.x, cost=-1, bounds=(0, None)),
        lambda: recursion(lambda m: m.now.x + m.then.noise, noise=[0, 2]),
    ],
)
def test_a_state_that_grows_without_limit_is_named(model):
    with pytest.raises(sdro.ModelError, match=r"then\.x grows without limit"):
        solve("sddp", model())


@pytest.mark.parametrize("most", [3, 150])
def test_infeasibility_is_found_where_the_discount_hides_it(most):
    assert solve("sddp", recursion(lambda m: m.now.x + 1, bounds=(0, most), discount=0.7)).stopped_by == "infeasible"


@pytest.mark.parametrize("discount", [0, 1, 1.2, -0.5, float("nan"), "0.9", True])
def test_a_discount_outside_the_unit_interval_is_refused(discount):
    with pytest.raises(sdro.ModelError, match="strictly between 0 and 1"):
        Cycle(discount)


def test_what_a_cycle_cannot_mean_is_refused():
    with pytest.raises(sdro.ModelError, match="one Cycle.*year, again"):
        solve("sddp", independent((1,), 0.5, again=Cycle(0.9)))
    tree = sdro.ScenarioTree()
    tree.root.add(1, {"inflow": 2})
    with pytest.raises(sdro.SdroError, match="Cycle.*tree.*MarkovChain"):
        solve("sddp", dam((1,), 0.5, tree=tree))
    with pytest.raises(sdro.UnsupportedError, match="ExpectedExcess.*year"):
        solve("sddp", independent((1,), 0.5, risk=sdro.ExpectedExcess(3)))
    m = independent((1, 2), 0.5)
    for solver in ("extensive", "lshaped", "nested_benders", "msd", "sd", "drsd"):
        with pytest.raises(sdro.UnsupportedError, match="Cycle. Use 'drsddp'"):
            solve(solver, m)
    with pytest.raises(sdro.UnsupportedError, match="Cycle"):
        sdro.value_of_information(m)
    m.year.start = m.season
    with pytest.raises(sdro.ModelError, match="not one active stage"):
        solve("sddp", m)
    m = recursion(lambda m: 5)
    m.now.del_component("x")
    m.now.x = pyo.Param(initialize=5)
    with pytest.raises(sdro.ModelError, match="now.x is no variable"):
        solve("sddp", m)


@pytest.mark.parametrize(
    ("discount", "form"), [(0.995, {}), (0.98, {"seasons": 2}), (0.99, {"risk": sdro.CVaR(0.5, 0.3)})]
)
def test_a_slow_discount_finds_the_base_stock(discount, form):
    m, best = base_stock(discount, **form), best_base_stock(discount, **form)
    results = solve("sddp", m, iteration_limit=60)
    assert results.stopped_by == "settled" and m.period[0].position.value == pytest.approx(best.level)
    assert best.cost * (1 - 1e-4) <= results.bound <= best.cost * (1 + 1e-9)


@pytest.mark.parametrize("risk", [None, sdro.CVaR(0.6, 0.5)])
def test_a_grid_that_starts_at_one_state_grows_to_the_whole_future_cost(risk):
    prices, discount = (2, 7), 0.98
    prepared = prepare(sdro.decompose(on_chain(prices, discount, **({"risk": risk} if risk else {}))))
    model = value_model(prepared.graph, Settings(), prepared.units.magnitude)
    model.cuts.start()
    empty_dam = {stage: np.zeros((1, 1)) for stage in (1, 2)}
    assert extrapolate(model, GridIteration(model, empty_dam, 24))
    extrapolate(model, GridIteration(model, empty_dam, 24))
    best = value_iteration(prices, discount, half_cvar if risk else np.dot, STICKY)[0, 4]
    bound = Passes(model, model.search_generator()).bound() * prepared.units.cost
    assert best * (1 - 1e-3) <= bound <= best * (1 + 1e-7)


def test_a_tie_breaking_cost_that_is_unbounded_is_tried_once_for_the_same_cuts():
    """The first cut makes ordering early free, so that the cost which keeps the stock high has no optimum."""
    prepared = prepare(sdro.decompose(base_stock(0.995)))
    model = value_model(prepared.graph, Settings(), prepared.units.magnitude)
    add_first_cuts(model)
    realisations, decider = model.branching(2).realisations, Decider(model)
    asked = [(2, realisations, np.array([member]), np.array([[member - 5.0]])) for member in range(10)]
    with mock.patch.object(SubsolverBatches, "solve", autospec=True, side_effect=SubsolverBatches.solve) as fallback:
        remembering = [decider.decide(*question).primal for question in asked]
    assert fallback.call_count == 1
    assert np.allclose(remembering, [Decider(model).decide(*question).primal for question in asked])


def test_few_recurrent_states_give_the_exact_gap():
    results = solve("sddp", on_chain((3,), 0.8, risk=sdro.CVaR(0.6, 0.5)), iteration_limit=1)
    best = value_iteration((3,), 0.8, half_cvar, STICKY)[0, 4]
    assert results.gap_estimate.half_width < 1e-7 and not results.gap_errs_low
    assert results.bound < best - 1e-3 and best <= results.bound * (1 + results.gap_estimate.high)
