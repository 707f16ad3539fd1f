"""SDDP on chains in which few nodes have the same children."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_sdro import CVaR, MarkovChain, RandomVar, Stage, Wasserstein


def store(weeks, levels):
    """Prices walk one level up or down. Only a stock that was built in time can meet the demand of dear weeks."""

    def week(b, t):
        b.price, b.extra = RandomVar(), RandomVar(distribution=[0, 0.5] if t else [0])
        b.buy, b.stock = pyo.Var(bounds=(-1, 2)), pyo.Var(bounds=(0, 6))
        before = m.week[t - 1].stock if t else 1
        b.balance = pyo.Constraint(expr=b.stock == before + b.buy - b.extra - 1.7 * b.price / (10 * levels))
        b.cost = pyo.Objective(expr=b.price * b.buy + b.stock)

    m = pyo.ConcreteModel()
    m.week = Stage(range(weeks), rule=week)
    moves = sum(np.eye(levels, k=step) for step in (-1, 0, 1))
    states = {level: {"price": 10 * level + 10} for level in reversed(range(levels))}
    m.market = MarkovChain(states, moves / moves.sum(axis=1, keepdims=True), levels // 2)
    return m


@pytest.mark.parametrize(
    ("criterion", "variant"), [(None, "single_cut"), (CVaR(0.6, 0.5), "multi_cut"), (Wasserstein(2), "dual")]
)
def test_cuts_at_neighbours_keep_the_optimum(criterion, variant):
    m = store(4, 5)
    if criterion is not None:
        m.criterion = criterion.detached()
    results = pyo.SolverFactory("sddp").solve(m, tolerance=1e-7, variant=variant)
    optimum = pyo.SolverFactory("extensive").solve(m).objective
    assert (results.bound, results.objective) == pytest.approx((optimum, optimum), rel=1e-6)
