"""Small models as a hurried user writes them, each against a value worked out without the package."""

import copy
import io

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

from pyomo_sdro import MarkovChain, RandomVar, Stage, Wasserstein


def optimum(m):
    return pyo.SolverFactory("sdro").solve(m).objective


def two_stages():
    m = pyo.ConcreteModel()
    m.a, m.b = Stage(), Stage()
    return m


def test_a_pivot_table_of_categories_and_nullable_integers():
    sold = pd.array(np.random.default_rng(0).integers(5, 60, 18), dtype="Int64")
    long = pd.DataFrame({"day": np.repeat(range(6), 3), "good": pd.Categorical(["tea", "bun", "pie"] * 6), "n": sold})
    wide = long.pivot_table(index="day", columns="good", values="n", observed=True, aggfunc="sum")
    m, price = two_stages(), {"pie": 9, "tea": 3, "bun": 5}
    m.goods = pyo.Set(initialize=long["good"].unique())
    m.a.x, m.b.s = (pyo.Var(m.goods, within=pyo.NonNegativeReals) for _ in range(2))
    m.b.d, m.b.limits = RandomVar(m.goods, distribution=wide), pyo.ConstraintList()
    for good in m.goods:
        m.b.limits.add(m.b.s[good] <= m.a.x[good])
        m.b.limits.add(m.b.d[good] >= m.b.s[good])
    m.profit = pyo.Objective(expr=pyo.sum_product(price, m.b.s, index=m.goods) - 2 * pyo.summation(m.a.x), sense=-1)
    best = sum(max(price[good] * np.minimum(x, wide[good]).mean() - 2 * x for x in wide[good]) for good in price)
    assert optimum(m) == pytest.approx(best, rel=1e-4)


def test_a_range_whose_ends_divide_by_a_random_yield():
    m, yields = two_stages(), {0.5: 0.25, 0.8: 0.5, 1: 0.25}
    m.a.x, m.b.u, m.b.z = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None)), pyo.Var()
    m.b.y = RandomVar(distribution=yields)
    m.b.need = pyo.Constraint(expr=pyo.inequality(10 / m.b.y, m.b.z, 30 / m.b.y))
    m.b.supply = pyo.Constraint(expr=m.b.z <= m.a.x + m.b.u)
    m.cost = pyo.Objective(expr=m.a.x + 3 * m.b.u + 7)
    best = min(x + 7 + 3 * sum(p * max(10 / y - x, 0) for y, p in yields.items()) for x in (10, 12.5, 20))
    assert optimum(m) == pytest.approx(best, rel=1e-4)


def test_a_scenario_table_read_by_pandas_with_an_integer_order():
    table = pd.read_csv(io.StringIO("scenario,demand,probability\nlow,10,0.2\nhigh,50,0.3\nmid,30,0.5"), index_col=0)
    m = two_stages()
    m.a.x, m.b.demand = pyo.Var(within=pyo.NonNegativeIntegers), RandomVar(distribution=table)
    m.b.s = pyo.Var(bounds=(0, m.b.demand))
    m.b.stock = pyo.Constraint(expr=m.b.s <= m.a.x)
    m.profit = pyo.Objective(expr=5 * m.b.s - 2 * m.a.x, sense=pyo.maximize)
    assert optimum(m) == pytest.approx(5 * (0.2 * 10 + 0.8 * 30) - 2 * 30, rel=1e-4)


def test_nested_blocks_linked_from_outside_and_columns_of_two_levels():
    price = {("S", "b"): 9, ("N", "a"): 2, ("S", "a"): 4}
    demands = pd.DataFrame([[1, 20, 5], [3, 40, 9], [2, 10, 6]], columns=pd.MultiIndex.from_tuples(price))
    m = two_stages()
    m.sites = pyo.Set(initialize=sorted(price))
    m.a.site = pyo.Block(m.sites, rule=lambda b, *k: b.add_component("x", pyo.Var(bounds=(0, None))))
    m.b.d, m.b.u = RandomVar(m.sites, distribution=demands), pyo.Var(m.sites, bounds=(0, None))
    m.link = pyo.Constraint(m.sites, rule=lambda m, *k: m.a.site[k].x + m.b.u[k] >= m.b.d[k])
    m.cost = pyo.Objective(expr=sum(m.a.site[k].x + price[k] * m.b.u[k] for k in m.sites))
    best = sum(min(x + price[k] * np.maximum(demands[k] - x, 0).mean() for x in demands[k]) for k in price)
    assert optimum(m) == pytest.approx(best, rel=1e-4)


def test_a_transition_matrix_from_crosstab_which_sorts_its_labels():
    days = pd.Series(list("wwdwddwwwdwd")).map({"w": "wet", "d": "dry"}).to_numpy()
    moves, rain = pd.crosstab(days[:-1], days[1:], normalize="index"), pd.Series({"wet": 10, "dry": 1})

    def day(b, t):
        b.y = pyo.Var(bounds=(0, None))
        b.cost = pyo.Objective(expr=b.y)
        if t:
            b.rain = RandomVar()
            b.drain = pyo.Constraint(expr=b.y >= b.rain)

    m = pyo.ConcreteModel()
    m.day = Stage(range(3), rule=day)
    m.weather = MarkovChain(states={"wet": {"rain": 10}, "dry": {"rain": 1}}, transition=moves, initial="wet")
    assert optimum(m) == pytest.approx((moves @ rain + moves @ moves @ rain)["wet"], rel=1e-4)


def test_one_model_edited_between_solves():
    m = two_stages()
    m.a.x = pyo.Var(bounds=(0, 0))
    m.b.d = RandomVar(distribution=pd.Series([0, 10, 10, 30]).value_counts(normalize=True))
    m.b.cost, m.b.ball = pyo.Objective(expr=m.b.d + m.a.x), Wasserstein(1)
    assert optimum(m) == pytest.approx(13.5)
    m.b.ball.radius = 2
    assert optimum(copy.deepcopy(m)) == pytest.approx(14.5)
    m.b.ball.deactivate()
    assert optimum(m) == pytest.approx(12.5)
