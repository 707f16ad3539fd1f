"""Two products on a tree of 5 stages and 121 nodes, with a moment set at every node.

The model, its prices and limits, and the root's demand and probabilities are those of Yu, Sun and Wang, "A
Time-Consistent Benders Decomposition Method for Multistage Distributionally Robust Stochastic Optimization with a
Scenario Tree Structure". The paper does not print its whole tree. The other demands are our own, so the profit
differs from the paper's.
"""

import numpy as np
import pyomo.environ as pyo

from pyomo_sdro import DelageYe, RandomVar, ScenarioTree, Stage

PRODUCTS = [0, 1]
PRICE, PRODUCTION_COST, HOLDING_COST, SUPPLY_COST = (300, 400), (12, 10), (5, 5), (195, 200)
CAPACITY, STORAGE, INITIAL_STOCK = 46, 52, (17, 35)
BRANCHES = [(0.5, (-1, 1)), (0.2, (6, 4)), (0.3, (-3, -2))]  # a probability, and the change in demand


def period(b: pyo.Block, t: int) -> None:
    before = b.model().period[t - 1].stock if t else INITIAL_STOCK
    b.demand = RandomVar(PRODUCTS)
    b.made = pyo.Var(PRODUCTS, domain=pyo.NonNegativeReals)
    b.stock = pyo.Var(PRODUCTS, domain=pyo.NonNegativeReals)
    b.bought = pyo.Var(PRODUCTS, domain=pyo.NonNegativeReals)
    b.capacity = pyo.Constraint(expr=sum(b.made.values()) <= CAPACITY)
    b.storage = pyo.Constraint(expr=sum(b.stock.values()) <= STORAGE)
    b.balance = pyo.Constraint(
        PRODUCTS, rule=lambda b, i: b.made[i] + before[i] + b.bought[i] == b.demand[i] + b.stock[i]
    )
    b.served = pyo.Constraint(PRODUCTS, rule=lambda b, i: before[i] + b.bought[i] >= b.demand[i])
    costs = (
        PRODUCTION_COST[i] * b.made[i] + HOLDING_COST[i] * b.stock[i] + SUPPLY_COST[i] * b.bought[i] for i in PRODUCTS
    )
    b.profit = pyo.Objective(expr=sum(PRICE[i] * b.demand[i] for i in PRODUCTS) - sum(costs), sense=pyo.maximize)


def build(stages: int = 5) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.period = Stage(range(stages), rule=period)
    m.tree = ScenarioTree({"demand": np.array([20, 30])})
    level = [m.tree.root]
    for _ in range(stages - 1):
        level = [
            node.add(chance, {"demand": node.values["demand"] + change})
            for node in level
            for chance, change in BRANCHES
        ]
    return m


if __name__ == "__main__":
    model = build()
    for gamma1, gamma2 in [(0, 1), (0.1, 1.1), (0.5, 1.5), (1, 2), (10, 10)]:
        model.del_component("ambiguity")
        model.ambiguity = DelageYe(gamma1, gamma2)
        results = pyo.SolverFactory("nested_benders").solve(model)
        print(f"gamma1 {gamma1:4}, gamma2 {gamma2:4}: worst-case profit {results.objective:.1f}, gap {results.gap:.0e}")
