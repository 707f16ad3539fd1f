import itertools
import pickle

import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from scipy import stats

from pyomo_sdro import Cycle, Discrete, MarkovChain, ScenarioTree, SdroWarning, add_stages
from pyomo_sdro.errors import DataError, ModelError
from pyomo_sdro.transform.decompose import decompose

DEMAND = {10: 0.5, 30: 0.5}
COST = {1: 2.0, 2: 3.0, 3: 5.0, 4: 4.0}
POSITIVE = {"domain": pyo.NonNegativeReals}


def optimum(model, solver="extensive", **options):
    return pyo.SolverFactory(solver).solve(model, **options).objective


def plain_optimum(model):
    pyo.SolverFactory("appsi_highs").solve(model)
    return pyo.value(next(model.component_data_objects(pyo.Objective, active=True)))


def by_hand(budget=None, chance=lambda path: 0.5 ** (len(path) - 1), price=lambda path: COST[len(path)], initial=20):
    """The shop below, with a variable for each history of demands."""
    paths = [(initial, *rest) for length in range(4) for rest in itertools.product(DEMAND, repeat=length)]
    m = pyo.ConcreteModel()
    nodes = range(len(paths))
    m.buy, m.stock, m.rows = pyo.Var(nodes, bounds=(0, 40)), pyo.Var(nodes, **POSITIVE), pyo.ConstraintList()
    for node, path in enumerate(paths):
        line = [paths.index(path[: length + 1]) for length in range(len(path))]
        m.rows.add(m.stock[node] == (m.stock[line[-2]] if node else 5) + m.buy[node] - path[-1])
        if budget and len(path) == 4:
            m.rows.add(sum(price(paths[each]) * m.buy[each] for each in line) <= budget)
    m.cost = pyo.Objective(
        expr=sum(chance(path) * (price(path) * m.buy[node] + 0.5 * m.stock[node]) for node, path in enumerate(paths))
    )
    return plain_optimum(m)


def shop(stock_index=lambda m: [0, *m.T], sense=1):
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(4)
    m.demand = pyo.Param(m.T, default=20, mutable=True, within=pyo.NonNegativeReals)
    m.price = pyo.Param(m.T, initialize=COST, mutable=True)
    m.buy, m.stock = pyo.Var(m.T, bounds=(0, 40)), pyo.Var(stock_index(m), **POSITIVE)
    m.stock[0].fix(5)
    m.net = pyo.Expression(m.T, rule=lambda m, t: m.buy[t] - m.demand[t])
    m.balance = pyo.Constraint(m.T, rule=lambda m, t: m.stock[t] == m.stock[t - 1] + m.net[t])
    total = sum(m.price[t] * m.buy[t] + 0.5 * m.stock[t] for t in m.T)
    m.cost = pyo.Objective(expr=sense * total, sense=sense)
    return m


def named_superset(m):
    m.T0 = pyo.RangeSet(0, 4)
    return m.T0


def in_blocks():
    def period(b, t):
        b.demand = pyo.Param(initialize=20, mutable=True)
        b.buy, b.stock = pyo.Var(bounds=(0, 40)), pyo.Var(**POSITIVE)
        b.balance = pyo.Constraint(expr=b.stock == (m.period[t - 1].stock if t > 1 else 5) + b.buy - b.demand)

    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(4)
    m.period = pyo.Block(m.T, rule=period)
    m.cost = pyo.Objective(expr=sum(COST[t] * b.buy + 0.5 * b.stock for t, b in m.period.items()))
    return m


def looking_forward():
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(4)
    m.demand = pyo.Param(m.T, initialize=20, mutable=True)
    m.buy, m.opening = pyo.Var(m.T, bounds=(0, 40)), pyo.Var(range(1, 6), **POSITIVE)
    m.opening[1].fix(5)
    m.balance = pyo.Constraint(m.T, rule=lambda m, t: m.opening[t + 1] == m.opening[t] + m.buy[t] - m.demand[t])
    m.cost = pyo.Objective(expr=sum(COST[t] * m.buy[t] + 0.5 * m.opening[t + 1] for t in m.T))
    return m


def abstract():
    """Its suppliers are numbered like its periods, and time stands in the middle of a sparse index."""
    m = pyo.AbstractModel()
    m.T, m.suppliers = pyo.Set(), pyo.Set()
    m.offers = pyo.Set(dimen=3, initialize=lambda m: [(s, t, "road") for s in m.suppliers for t in m.T])
    m.demand = pyo.Param(m.T, mutable=True)
    m.buy, m.stock = pyo.Var(m.offers, **POSITIVE), pyo.Var(m.T, **POSITIVE)
    m.contract = pyo.Var(m.suppliers, bounds=(0, 10))
    m.limit = pyo.Constraint(m.offers, rule=lambda m, s, t, way: m.buy[s, t, way] <= m.contract[s])
    m.balance = pyo.Constraint(
        m.T, rule=lambda m, t: m.stock[t] == (m.stock[t - 1] if t > 1 else 5) + sum(m.buy[:, t, :]) - m.demand[t]
    )
    m.cost = pyo.Objective(rule=lambda m: sum(COST[t] * sum(m.buy[:, t, :]) + 0.5 * m.stock[t] for t in m.T))
    numbers = {None: [1, 2, 3, 4]}
    return m.create_instance({None: {"T": numbers, "suppliers": numbers, "demand": dict.fromkeys(COST, 20)}})


def cumulative():
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(range(1, 5), initialize=20, mutable=True)
    m.buy = pyo.Var(range(1, 5), bounds=(0, 40))
    m.rows = pyo.ConstraintList()
    for t in COST:
        m.rows.add(5 + sum(m.buy[s] for s in range(1, t + 1)) >= sum(m.demand[s] for s in range(1, t + 1)))
    held = sum(5 + sum(m.buy[s] - m.demand[s] for s in range(1, t + 1)) for t in COST)
    m.cost = pyo.Objective(expr=sum(COST[t] * m.buy[t] for t in COST) + 0.5 * held)
    return m


@pytest.mark.parametrize(
    ("build", "over"),
    [
        (shop, "T"),
        (lambda: shop(named_superset), "T"),
        (lambda: shop(lambda m: m.T | [0]), "T"),
        (shop, [1, 2, 3, 4]),
        (in_blocks, "T"),
        (looking_forward, "T"),
        (abstract, "T"),
        (cumulative, range(1, 5)),
    ],
)
def test_every_way_to_write_the_shop_has_the_optimum_of_its_tree(build, over):
    assert optimum(add_stages(build(), over)) == pytest.approx(plain_optimum(build()))
    m = add_stages(build(), over, random={"demand": DEMAND})
    assert optimum(m) == pytest.approx(by_hand())
    assert optimum(m.clone(), "sddp", tolerance=1e-8) == pytest.approx(by_hand())


def test_indices_are_told_from_periods_with_the_same_labels():
    graph = decompose(add_stages(abstract(), "T"))
    assert {f"contract[{s}]" for s in COST} <= set(graph.stages[0].columns)
    assert set(graph.stages[2].columns[: graph.stages[2].declared]) == {"stock[3]", *(f"buy[{s},3,road]" for s in COST)}


def test_the_model_stays_the_users_own():
    m = shop(sense=-1)
    assert add_stages(m, m.T, random={m.demand: DEMAND}) is m
    results = pyo.SolverFactory("extensive").solve(m)
    assert results.objective == pytest.approx(-by_hand())
    assert m.buy[1].value == results.first_stage["buy[1]"] == pytest.approx(40)
    assert [pyo.value(m.demand[t]) for t in m.T] == [20] * 4
    m.demand[1] = 12
    assert optimum(m) == pytest.approx(-by_hand(initial=12))
    m.del_component(m.balance)
    with pytest.warns(SdroWarning, match="No active constraint"):
        assert optimum(m) == pytest.approx(0)


def test_a_staged_model_can_be_pickled_and_its_blocks_deactivated():
    m = pickle.loads(pickle.dumps(add_stages(cumulative(), range(1, 5), random={"demand": DEMAND})))
    assert optimum(m) == pytest.approx(by_hand())
    m = add_stages(in_blocks(), "T")
    m.period[4].deactivate()
    assert "period[4].balance" not in decompose(m).stages[3].rows


@pytest.mark.parametrize("first", [lambda m: [m.period[:].buy], lambda m: "buy", lambda m: ["period[:].buy"]])
def test_first_variables_are_decided_before_any_demand(first):
    m, worst = in_blocks(), in_blocks()
    for t in (2, 3, 4):
        worst.period[t].demand = 30
    add_stages(m, m.T, first(m), {"period.demand": DEMAND})
    assert optimum(m) == pytest.approx(plain_optimum(worst) + 0.5 * (10 + 20 + 30))


def test_two_stages_with_a_table_by_label_and_a_random_bound_and_price():
    m = pyo.ConcreteModel()
    m.towns = pyo.Set(initialize=["north", "south"])
    m.demand, m.price = pyo.Param(m.towns, mutable=True), pyo.Param(mutable=True, units=pyo.units.m)
    m.order, m.sold = pyo.Var(m.towns, **POSITIVE), pyo.Var(m.towns, bounds=lambda m, town: (0, m.demand[town]))
    m.stock = pyo.Constraint(m.towns, rule=lambda m, town: m.sold[town] <= m.order[town])
    m.profit = pyo.Objective(expr=m.price * sum(m.sold.values()) - 2 * sum(m.order.values()), sense=pyo.maximize)
    table = Discrete(pd.DataFrame({"south": [1, 2], "price": [3, 7], "north": [10, 20]}))
    add_stages(m, first=[m.order], random={"demand": table[["south", "north"]], "price": table["price"]})
    assert optimum(m.clone()) == pytest.approx(optimum(m)) == pytest.approx(0.5 * 3 * 11 + 0.5 * 7 * 22 - 2 * 22)
    assert m.order.extract_values() == pytest.approx({"north": 20, "south": 2})


def test_a_function_gives_each_period_its_distribution():
    laws = {2: stats.norm(20, 1), 3: None, 4: DEMAND}
    m = add_stages(shop(), "T", random={"demand": lambda t: laws[t]})
    assert [stage.random_names for stage in decompose(m).stages] == [(), ("stage[2].demand",), (), ("stage[4].demand",)]


def test_a_chain_or_a_tree_gives_the_values():
    def chance(path):
        return pyo.prod(0.8 if before == after else 0.2 for before, after in itertools.pairwise(path))

    m = add_stages(shop(), "T", random={"demand": None})
    m.chain = MarkovChain({"low": {"demand": 10}, "high": {"demand": 30}}, [[0.8, 0.2], [0.2, 0.8]], "low")
    assert optimum(m) == pytest.approx(by_hand(chance=chance, initial=10))
    m.del_component(m.chain)
    m.tree = ScenarioTree()
    level = [m.tree.root]
    for _ in range(3):
        level = [node.add(0.5, {"demand": demand}) for node in level for demand in DEMAND]
    assert optimum(m) == pytest.approx(by_hand())


def test_a_cycle_returns_with_the_last_periods_stock():
    m = add_stages(shop(named_superset), "T0")
    m.cycle = Cycle(0.5)
    long = pyo.ConcreteModel()
    long.buy, long.stock = pyo.Var(range(120), bounds=(0, 40)), pyo.Var(range(120), **POSITIVE)
    long.balance = pyo.Constraint(
        range(120), rule=lambda m, t: m.stock[t] == (m.stock[t - 1] if t else 5) + m.buy[t] - 20
    )
    long.cost = pyo.Objective(
        expr=sum(0.5 ** (t // 4) * (COST[t % 4 + 1] * long.buy[t] + 0.5 * long.stock[t]) for t in range(120))
    )
    assert optimum(m, "sddp", tolerance=1e-6) == pytest.approx(plain_optimum(long), rel=1e-4)


def test_subsets_of_the_periods_and_dates():
    m = shop()
    m.late, m.loose = pyo.Set(within=m.T, initialize=[4]), pyo.Set(initialize=[2, 3])
    m.scrap, m.spare = pyo.Var(m.late), pyo.Var(m.loose)
    m.sparing = pyo.Constraint(m.loose, rule=lambda m, t: m.spare[t] <= m.stock[t])
    add_stages(m, m.T)
    assert m.stage[4].scrap[None] is m.scrap[4]
    assert m.stage[3].spare[None] is m.spare[3]
    days = list(pd.date_range("2030-01-01", periods=3))
    m = pyo.ConcreteModel()
    m.level = pyo.Var(["lake"], days)
    add_stages(m, days[1:])
    assert [stage.level["lake"] for stage in m.stage.values()] == [m.level["lake", day] for day in days[1:]]


def test_an_index_that_may_or_may_not_be_time_is_reported():
    m = shop()
    m.kinds = pyo.RangeSet(2)
    m.extra = pyo.Var(m.kinds)
    with pytest.warns(SdroWarning, match="index of extra"):
        add_stages(m, m.T)


@pytest.mark.parametrize(("needed_early", "period"), [(True, 1), (False, 3)])
def test_a_variable_with_two_periods(needed_early, period):
    m = shop()
    m.ship = pyo.Var(m.T, m.T, **POSITIVE)
    if needed_early:
        m.capacity = pyo.Constraint(m.T, rule=lambda m, s: sum(m.ship[s, t] for t in m.T if t >= s) <= 9)
    with pytest.warns(SdroWarning, match="ship has two time indices"):
        add_stages(m, m.T, random={"demand": DEMAND})
    assert "ship[1,3]" in decompose(m).stages[period - 1].columns


def peeking(m):
    m.cover = pyo.Constraint([1, 2, 3], rule=lambda m, t: m.stock[t] >= m.demand[t + 1])


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        (peeking, {}, r"cover\[1\] would see the future.*demand\[2\]"),
        (lambda m: m.buy[2].setub(m.demand[3]), {}, r"buy\[2\] would see the future"),
        (None, {"first": ["buy", "stock"]}, r"balance\[2\] would see the future"),
        (lambda m: m.add_component("fee", pyo.Param(m.T, initialize=1)), {"random": {"fee": [1]}}, "mutable=True"),
        (lambda m: m.add_component("fee", pyo.Param(mutable=True)), {"random": {"fee": [1]}}, "not indexed by the"),
        (None, {"random": {"demnad": [1]}}, "no such Param. It has demand, price"),
        (None, {"random": {"buy": [1]}}, "buy, which is a Var"),
        (None, {"random": {"price": [1, 2], "demand": {1: 0.2}}}, "demand"),
        (None, {"first": [shop().clone]}, "first takes components"),
        (None, {"over": "weeks"}, "no such Set"),
        (None, {"over": ["a", "b"], "random": {}}, "No variable is indexed"),
        (None, {"over": None}, "Pass over="),
    ],
)
def test_a_refusal_names_the_fault_and_leaves_the_model_as_it_was(change, arguments, message):
    m = shop()
    if change:
        change(m)
    before = list(m.component_map())
    with pytest.raises((ModelError, DataError), match=message):
        add_stages(m, **{"over": m.T, "random": {"demand": DEMAND}} | arguments)
    assert list(m.component_map()) == before
    assert optimum(add_stages(m, m.T)) > 0


def test_a_number_computed_from_a_random_param_is_refused():
    m = add_stages(shop(), "T", random={"demand": DEMAND})
    m.buy[3].fix(m.demand[3])
    with pytest.raises(ModelError, match=r"buy\[3\] is given its value"):
        optimum(m)


def with_budget(m, budget):
    m.budget = pyo.Constraint(expr=sum(m.price[t] * m.buy[t] for t in m.T) <= budget)
    return m


def test_a_budget_is_carried_as_one_running_sum():
    m = add_stages(with_budget(shop(), 305), "T", random={"demand": DEMAND})
    assert by_hand(budget=305) > by_hand() + 0.1
    assert optimum(m, "sddp", tolerance=1e-8) == pytest.approx(by_hand(budget=305))
    assert [len(stage.state) for stage in decompose(m).stages] == [2, 2, 2, 0]


def test_a_budget_may_have_random_prices():
    m = with_budget(shop(), 340)
    table = Discrete(pd.DataFrame({"demand": [10, 30], "price": [1.0, 4.0]}))
    add_stages(m, "T", random={"demand": table["demand"], "price": table["price"]})
    expected = by_hand(budget=340, price=lambda path: {20: 2, 10: 1, 30: 4}[path[-1]])
    assert optimum(m) == pytest.approx(expected)
    m.budget.set_value(m.budget.body <= 339)  # the dearest path buys 40 at a price of 2, and then 65 at 4
    results = pyo.SolverFactory("extensive").solve(m, load_solutions=False)
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible


def test_totals_to_date_share_their_running_sum():
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(12)
    m.demand, m.buy = pyo.Param(m.T, default=20, mutable=True), pyo.Var(m.T, bounds=(0, 40))
    m.meet = pyo.Constraint(
        m.T, rule=lambda m, t: sum(m.buy[s] for s in m.T if s <= t) >= sum(m.demand[s] for s in m.T if s <= t)
    )
    graph = decompose(add_stages(m, m.T, random={"demand": DEMAND}))
    assert [len(stage.state) for stage in graph.stages[2:]] == [1] * 9 + [0]


def test_a_copy_of_the_periods_does_not_count_beside_them():
    m = shop()
    m.origins = pyo.Set(initialize=list(m.T))
    m.ship = pyo.Var(m.origins, m.T, **POSITIVE)
    m.capacity = pyo.Constraint(m.origins, rule=lambda m, s: sum(m.ship[s, :]) <= m.buy[s])
    add_stages(m, m.T, random={"demand": DEMAND})
    assert dict(m.stage[3].ship) == {s: m.ship[s, 3] for s in m.T}


def test_periods_with_two_labels():
    m = pyo.ConcreteModel()
    m.T = pyo.Set(initialize=[(2030, "fall"), (2031, "spring")])
    m.need, m.make = pyo.Param(["a", "b"], m.T, default=1, mutable=True), pyo.Var(["a", "b"], m.T)
    m.meet = pyo.Constraint(["a", "b"], m.T, rule=lambda m, *key: m.make[key] >= m.need[key])
    m.cost = pyo.Objective(expr=sum(m.make["a", :, :]) + 10 * sum(m.make["b", :, :]))
    add_stages(m, m.T, random={"need": pd.DataFrame({"b": [2, 4], "a": [5, 7]})})
    assert optimum(m) == pytest.approx(11 + 6 + 30)


def test_what_pyomo_made_follows_its_period():
    def build():
        m = shop()
        m.fee = pyo.Var(m.T)
        m.tariff = pyo.Piecewise(m.T, m.fee, m.buy, pw_pts=[0, 25, 40], f_rule=[0, 0, 9], pw_constr_type="LB")
        m.batch = Disjunction(m.T, rule=lambda m, t: [[m.buy[t] <= 0], [m.buy[t] >= 18]])
        m.cost.expr += sum(m.fee.values())
        pyo.TransformationFactory("gdp.hull").apply_to(m)
        return m

    m = add_stages(build(), "T")
    assert optimum(m) == pytest.approx(plain_optimum(build()))
    assert [stage.state_names for stage in decompose(m).stages[:3]] == [(f"stock[{t}]",) for t in (1, 2, 3)]


def test_constraints_on_first_variables_alone_stay_at_the_start():
    m = shop()
    m.steady = pyo.Constraint([2, 3, 4], rule=lambda m, t: m.buy[t] <= m.buy[t - 1])
    assert "steady[4]" in decompose(add_stages(m, m.T, m.buy)).stages[0].rows


def test_a_variable_declared_too_late_is_refused():
    m = add_stages(shop(), "T").clone()
    m.stage[2].own, m.reserve = pyo.Var(m.T), pyo.Var()
    decompose(m)
    m.lost = pyo.Var(m.T)
    with pytest.raises(ModelError, match="lost is indexed by the periods, but was declared after"):
        decompose(m)


def test_results_follow_a_variable_through_time():
    m = add_stages(abstract(), "T", random={"demand": DEMAND})
    policy = pyo.SolverFactory("sddp").solve(m, tolerance=1e-8).policy
    frame = policy.simulate(5).frame
    bought = frame[[f"buy[{s},road]" for s in COST]].sum(axis=1)
    change = frame["stock"] - frame.groupby("path")["stock"].shift(fill_value=5)
    assert list(change) == pytest.approx(list(bought - frame["demand"].fillna(20)))
    assert "stock" in policy.simulate(2, variables=[m.stock]).frame
    decision = policy.decide(4, {"stock": 4, "contract": [10] * 4}, {"demand": 30})
    assert sum(decision["buy"].values()) == pytest.approx(26)
    assert decision["buy"]["2,road"] == decision["buy[2,road]"] == decision[m.buy[2, 4, "road"]]


def with_totals(style):
    m = shop()
    m.cost.deactivate()
    m.total, m.fee, m.parts = pyo.Var(), pyo.Var(), pyo.Var(["buying", "holding", "demand"])
    m.rows = pyo.ConstraintList()
    if style == "parts":
        m.rows.add(m.parts["buying"] + m.parts["holding"] + m.fee == m.total)
        m.rows.add(m.parts["holding"] - 0.5 * sum(m.stock[t] for t in m.T) == 0)
        m.rows.add(m.parts["buying"] == m.price[1] * m.buy[1] + sum(m.price[t] * m.buy[t] for t in (2, 3, 4)))
        m.rows.add(m.parts["demand"] == sum(m.demand[t] for t in m.T))
        m.rows.add(m.fee >= 0)
    else:
        m.rows.add(m.total >= m.cost.expr if style == "epigraph" else m.total == m.cost.expr)
    m.goal = pyo.Objective(expr=m.cost.expr if style == "report" else m.total)
    return m


@pytest.mark.filterwarnings("ignore:fee has no time index")
@pytest.mark.parametrize("style", ["equation", "epigraph", "parts", "report"])
def test_a_variable_that_adds_up_the_horizon_waits_for_its_end(style):
    m = add_stages(with_totals(style), "T", random={"demand": DEMAND})
    assert optimum(m.clone()) == pytest.approx(by_hand())
    everything = pyo.SolverFactory("sddp").solve(m, tolerance=1e-8).policy.simulate("all")
    assert everything.frame["total"].dropna().tolist() == pytest.approx(everything.costs)
    assert everything.estimate.mean == pytest.approx(by_hand())
    m.cycle = Cycle(0.5)
    with pytest.raises(ModelError, match="adds up a horizon"):
        decompose(m)


def test_a_variable_that_only_a_late_period_needs_is_decided_at_the_start_with_a_warning():
    def build():
        m = shop()
        m.contract = pyo.Var()
        m.take = pyo.Constraint(expr=m.contract == sum(m.buy.values()))
        m.cost.expr += m.contract
        return m

    with pytest.warns(SdroWarning, match="contract has no time index.* before period 4"):
        m = add_stages(build(), "T", random={"demand": DEMAND})
    assert optimum(m) == pytest.approx(optimum(add_stages(build(), "T", ["contract"], {"demand": DEMAND})))
    assert m.contract.value == pytest.approx(20 + 3 * 30 - 5)


def yearly(cost):
    """Nothing links the periods, and each buys 2."""
    m = pyo.ConcreteModel()
    m.T, m.later = pyo.RangeSet(0, 3), pyo.RangeSet(3)
    m.fee, m.x = pyo.Param(m.T, initialize=4, mutable=True), pyo.Var(m.T, bounds=(2, 2))
    m.lease = pyo.Var(m.T, initialize=6)
    m.lease.fix()
    m.cost = pyo.Objective(expr=cost(m), sense=pyo.maximize)
    return m


@pytest.mark.filterwarnings("error::pyomo_sdro.SdroWarning")
@pytest.mark.parametrize(
    ("cost", "once", "each_year"),
    [
        (lambda m: sum(t * (5 - m.x[t]) for t in m.later), 0, 18),
        (lambda m: sum((1 + t) * (m.x[t - 1] - 3 * m.x[t]) for t in m.later), 0, -36),
        (lambda m: sum(m.fee[t] * m.x[t - 1] for t in m.later), 0, 24),
        (lambda m: 5 * sum(m.x[t] for t in m.T) + 2 * m.x[3], 10, 34),
        (lambda m: sum(m.fee[t] + m.x[t] for t in m.T), 6, 18),
        (lambda m: -sum(3 * m.lease[t] + m.x[t] for t in m.T) / 2, -10, -30),
        (lambda m: 2 * sum(m.fee[t] * (1 + m.x[t] - m.x[t - 1]) - (m.x[t] - 3) ** 2 for t in m.later), 0, 18),
    ],
)
def test_all_of_a_period_s_term_recurs_in_a_cycle(cost, once, each_year):
    m = add_stages(yearly(cost), "T")
    m.year = Cycle(discount=0.5)
    results = pyo.SolverFactory("sddp").solve(m.clone(), iteration_limit=5, lp_solver="highs")
    assert results.bound == pytest.approx(once + 2 * each_year, rel=1e-4)


def test_a_cycle_names_a_bare_constant_and_a_total_even_if_nothing_is_random():
    m = add_stages(yearly(lambda m: sum(m.x[t] + 10 for t in m.later)), "T")
    m.year = Cycle(discount=0.5)
    with pytest.warns(SdroWarning, match="constant 30 counts once"):
        decompose(m)
    m = add_stages(yearly(lambda m: sum(2 * m.x[t - 1] for t in m.later)), "T")
    m.year = Cycle(discount=0.5)
    with pytest.warns(SdroWarning, match=r"cost of x\[0\] counts once"):
        decompose(m)
    m = add_stages(with_totals("equation"), "T")
    m.year = Cycle(discount=0.5)
    with pytest.raises(ModelError, match="total adds up a horizon"):
        decompose(m)
