import itertools
import subprocess
import sys

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from mpisppy.scenario_tree import ScenarioNode
from mpisppy.utils import sputils

from pyomo_sdro import CVaR, SdroError, SdroWarning
from pyomo_sdro.conversion.scenarios import from_scenarios
from pyomo_sdro.transform.decompose import decompose

GOODS = ["bread", "cake", "pie"]
POSITIVE = {"domain": pyo.NonNegativeReals}


def optimum(model, solver="extensive", **options):
    return pyo.SolverFactory(solver).solve(model, **options).objective


def peer_optimum(creator, count):
    form = sputils.create_EF([f"s{number}" for number in range(count)], lambda name: creator(int(name[1:])))
    pyo.SolverFactory("appsi_highs").solve(form)
    return pyo.value(form.EF_Obj)


def bakery(number, annotated=False, sense=pyo.maximize):
    """Every kind of number differs. Scenario 0 has coefficients of zero, and scenario 1 lists its goods backwards."""
    rng = np.random.default_rng(number)

    def draws(low, high):
        return dict(zip(GOODS, rng.uniform(low, high, 3).tolist(), strict=True))

    m = pyo.ConcreteModel()
    m.goods = pyo.Set(initialize=GOODS[:: -1 if number == 1 else 1])
    m.demand, m.price = (
        pyo.Param(m.goods, initialize=draws(5, 20)),
        pyo.Param(m.goods, initialize=draws(3, 9), mutable=True),
    )
    good, cost, waste = draws(0.6, 1), draws(1, 2), 0.1 * number
    m.bake = pyo.Var(m.goods, bounds=(0, 16 - number))
    m.ovens = pyo.Var(domain=pyo.NonNegativeIntegers)
    m.rent = pyo.Var()
    m.rent.fix(number)
    m.shop = pyo.Block(["town"])
    shop = m.shop["town"]
    shop.sell, shop.dump = pyo.Var(m.goods, bounds=lambda b, g: (0, m.demand[g])), pyo.Var(**POSITIVE)
    shop.stock = pyo.Constraint(m.goods, rule=lambda b, g: b.sell[g] <= good[g] * m.bake[g])
    m.room = pyo.Constraint(expr=(2 + number, 7 * m.ovens - sum(m.bake.values()), 30))
    m.waste = pyo.Constraint(expr=sum(waste * m.bake[g] for g in m.goods if waste) <= shop.dump)
    m.idle = pyo.Constraint(expr=waste * shop.dump <= 50)
    m.spent = pyo.Expression(expr=sum(cost[g] * m.bake[g] for g in m.goods) + 3 * m.ovens)
    profit = sum(m.price[g] * shop.sell[g] for g in m.goods) - m.spent - shop.dump - m.rent + rng.normal()
    m.profit = pyo.Objective(expr=-int(sense) * profit, sense=sense)
    if annotated:
        m._mpisppy_probability = (1 + number) / 10
        sputils.attach_root_node(m, m.spent, [*(m.bake[g] for g in GOODS)], nonant_ef_suppl_list=[m.ovens])
    return m


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_two_stages_agree_with_mpi_sppy(sense):
    expected = pytest.approx(peer_optimum(lambda number: bakery(number, True, sense), 4))
    assert optimum(from_scenarios(bakery(number, True, sense) for number in range(4))) == expected
    models = {f"s{number}": bakery(number, sense=sense) for number in (2, 0, 3, 1)}
    weights = pd.Series([0.1, 0.2, 0.3, 0.4], index=["s0", "s1", "s2", "s3"])
    m = from_scenarios(models, [models["s0"].bake[:], models["s3"].ovens], weights)
    assert optimum(m.clone()) == expected
    assert optimum(m, "lshaped", tolerance=1e-8) == expected
    assert m.bake["cake"].value > 0


def test_random_values_bear_the_names_of_their_params_and_measures_apply():
    m = from_scenarios([bakery(number) for number in range(1, 4)], first=["bake", "ovens"])
    names = decompose(m).stages[1].random_names
    assert {"stage[2].demand[pie]", "stage[2].price[pie]", "stage[2].bake_upper[pie]"} <= set(names)
    neutral = optimum(m)
    m.risk = CVaR(alpha=0.5)
    assert optimum(m) < neutral


HISTORIES = list(itertools.product([10, 30], [5, 25, 45], [0, 20]))


def warehouse(number, annotated=False, demands=HISTORIES):
    demand = (15, *demands[number])
    m = pyo.ConcreteModel()
    m.buy, m.stock = pyo.Var(range(4), bounds=(0, 40)), pyo.Var(range(4), **POSITIVE)
    m.balance = pyo.Constraint(
        range(4), rule=lambda m, t: m.stock[t] == (m.stock[t - 1] if t else 0) + m.buy[t] - demand[t]
    )
    rebate = 0.02 * demand[3] * m.buy[0]  # known only at the end, so it must not tell the second stage anything
    m.cost = pyo.Objective(expr=sum((2 + demand[t] / 10) * m.buy[t] + 0.3 * m.stock[t] for t in range(4)) - rebate)
    if annotated:
        names = ["_".join(["ROOT", *map(str, demand[1 : t + 1])]) for t in range(3)]
        m._mpisppy_probability = (1 + number) / 78
        m._mpisppy_node_list = [
            ScenarioNode(
                names[t], 0.5, t + 1, m.cost, [m.buy[t], m.stock[t]], m, parent_name=names[t - 1] if t else None
            )
            for t in range(3)
        ]
    return m


def test_four_stages_agree_with_mpi_sppy():
    expected = pytest.approx(peer_optimum(lambda number: warehouse(number, True), 12))
    annotated = from_scenarios([warehouse(number, True) for number in range(12)])
    assert optimum(annotated) == expected
    assert [node.name for node in annotated.tree.root.children] == ["ROOT_10", "ROOT_30"]
    for listed in (3, 4):
        first = [[f"buy[{t}]", f"stock[{t}]"] for t in range(listed)]
        m = from_scenarios([warehouse(number) for number in range(12)], first, np.arange(1, 13) / 78)
        assert len(m.tree.nodes) == 1 + 2 + 6 + 12
        assert [node.name for node in m.tree.nodes if not node.children] == list(map(str, range(12)))
        assert optimum(m, "nested_benders", tolerance=1e-8) == expected


def test_a_node_list_holds_even_where_the_data_of_a_node_differ():
    def creator(number):
        m = warehouse(number, True)
        m.buy[1].setub(35 - number)
        m.extra = pyo.Constraint(expr=(1 + number / 20) * m.stock[1] >= 3 + number % 2)
        m.cost.expr += 0.1 * number * m.stock[1]
        return m

    assert optimum(from_scenarios(map(creator, range(12)))) == pytest.approx(peer_optimum(creator, 12))


def test_scenarios_that_part_at_once_are_reported():
    models = [warehouse(number, demands=[(1, 2, 3), (2, 3, 4), (3, 4, 5)]) for number in range(3)]
    with pytest.warns(SdroWarning, match="fan"):
        from_scenarios(models, [["buy[0]", "stock[0]"], ["buy[1]", "stock[1]"]])


def test_one_scenario_is_its_own_optimum():
    m = bakery(2)
    staged = from_scenarios([m], first="bake")
    pyo.SolverFactory("appsi_highs").solve(m)
    assert optimum(staged) == pytest.approx(pyo.value(m.profit))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m.add_component("more", pyo.Var()), "scenario odd has the variable more"),
        (
            lambda m: m.shop["town"].stock["pie"].deactivate(),
            r"scenario usual has the constraint shop\[town\].stock\[pie",
        ),
        (lambda m: m.idle.set_value(m.idle.body == 50), "idle is an equation in scenario odd"),
        (lambda m: m.idle.set_value(m.idle.body >= 50), "idle is a lower limit in scenario odd"),
        (lambda m: setattr(m.ovens, "domain", pyo.NonNegativeReals), "ovens has the domain"),
        (lambda m: m.bake["pie"].setub(None), r"bake\[pie\] has no upper bound in scenario odd"),
        (lambda m: m.profit.set_sense(pyo.minimize), "profit has the sense"),
        (lambda m: m.profit.deactivate(), "odd has 0 active objectives"),
        (lambda m: m.idle.set_value(pyo.Expr_if(m.ovens <= 1, 0, m.ovens) <= 4), "idle is not linear"),
        (lambda m: m.price["pie"].set_value(np.nan), "odd, profit holds the number nan"),
        (lambda m: m.add_component("risk", CVaR(0.9)), "risk is a RiskMeasure"),
    ],
)
def test_a_difference_in_structure_is_named(change, message):
    models = {"usual": bakery(1), "odd": bakery(2)}
    change(models["odd"])
    with pytest.raises(SdroError, match=message):
        from_scenarios(models, ["bake"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"first": None}, "Pass first="),
        ({"first": ["baek"]}, "no such Var"),
        ({"first": [["bake"], ["bake"]]}, "for two stages"),
        ({"probabilities": [1.0]}, "2 scenarios and 1 probabilities"),
        ({"probabilities": [0.5, 0.6]}, "sum to 1.1"),
        ({"models": []}, "at least one"),
        ({"models": [pyo.AbstractModel()]}, "Scenario 0 is abstract"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(SdroError, match=message):
        from_scenarios(**{"models": [bakery(1), bakery(2)], "first": ["bake"]} | arguments)


def test_mpi_sppy_is_not_imported():
    code = "import sys, pyomo_sdro.conversion.scenarios; sys.exit('mpisppy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_constraints_without_variables_and_free_rows_carry_over():
    def creator(number, limit=9):
        m = bakery(number, True)
        m.lease = pyo.Constraint(expr=m.rent <= limit)
        m.given = pyo.Var()
        m.given.fix(2)
        m.same = pyo.Constraint(expr=m.given == 2)
        m.free = pyo.Constraint(expr=m.ovens <= float("inf"))
        return m

    assert optimum(from_scenarios(map(creator, range(4)))) == pytest.approx(peer_optimum(creator, 4))
    broken = from_scenarios(creator(number, limit=2) for number in range(4))
    results = pyo.SolverFactory("extensive").solve(broken, load_solutions=False)
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible


def test_a_quadratic_objective_carries_over():
    def creator(target):
        m = pyo.ConcreteModel()
        m.x, m.y = pyo.Var(), pyo.Var()
        m.cost = pyo.Objective(expr=m.x**2 + (m.x + m.y - target) ** 2 + m.y**2)
        return m

    m = from_scenarios([creator(1), creator(3)], "x")
    m.x.value, m.y.value = 1, 2
    assert pyo.value(m.cost) == pytest.approx(1 + (3 - 2) ** 2 + 4)  # a RandomVar's own value is its mean


SQUARES = [
    lambda x, y, d, a: (a * y + x - d) ** 2 + y,
    lambda x, y, d, a: a * (y + x - d - 1) ** 2 / 2 + y,
    lambda x, y, d, a: 3 * ((x - d) ** 2 + (y - a * x) ** 2) + (y + x) ** 2,
]


@pytest.mark.parametrize(("cost", "sense"), list(zip(SQUARES, [1, -1, 1], strict=True)))
def test_the_numbers_inside_a_square_may_differ(cost, sense):
    import cvxpy

    data, models = [(2, 1), (5, 0), (7, 2.5)], []
    for d, a in data:
        models.append(m := pyo.ConcreteModel())
        m.x, m.y = pyo.Var(bounds=(0, 9)), pyo.Var(bounds=(0, 9))
        m.cost = pyo.Objective(expr=sense * (m.x + cost(m.x, m.y, d, a)), sense=sense)
    x, y = cvxpy.Variable(nonneg=True), cvxpy.Variable(3, nonneg=True)
    best = cvxpy.Problem(cvxpy.Minimize(x + sum(cost(x, y[at], *each) for at, each in enumerate(data)) / 3)).solve()
    assert optimum(from_scenarios(models, first=["x"])) == pytest.approx(sense * best, rel=1e-4)


def test_a_square_does_not_show_its_late_target_to_an_earlier_stage():
    models = []
    for target in (0, 4):
        models.append(m := pyo.ConcreteModel())
        m.x = pyo.Var(range(3), bounds=lambda m, t: (0, 4 if t == 1 else 1))
        m.cost = pyo.Objective(expr=(m.x[1] + m.x[2] - target) * (m.x[1] + m.x[2] - target))
    assert optimum(from_scenarios(models, first=[["x[0]"], ["x[1]"]])) == pytest.approx(1.5**2, rel=1e-4)


@pytest.mark.parametrize("mutable", [False, True])
@pytest.mark.parametrize("outcomes", [(1, 3.3), (0, 0.7)])
def test_a_price_on_a_change_of_level_is_not_known_a_stage_early(mutable, outcomes):
    def store(prices):
        m = pyo.ConcreteModel()
        m.price = pyo.Param(range(1, 4), initialize=dict(enumerate(prices, 1)), mutable=mutable)
        m.level = pyo.Var(range(4), bounds=lambda m, t: (0, 1 if t else 0))
        earned = sum(m.price[t] * (m.level[t - 1] - m.level[t]) - 0.01 * m.level[t] for t in range(1, 4))
        m.profit = pyo.Objective(expr=0.9 * earned, sense=pyo.maximize)
        return m

    models = [store(prices) for prices in itertools.product(outcomes, repeat=3)]
    m = from_scenarios(models, first=[[f"level[{t}]"] for t in range(3)])
    assert len(m.tree.nodes) == 1 + 2 + 4 + 8
    gain = (outcomes[1] - outcomes[0]) / 2 - 0.01  # of buying at the low price, in half the cases of two stages
    assert optimum(m) == pytest.approx(0.9 * gain)
