"""The manual's conversions from SDDP.jl, against that package's definitions."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_sdro import ChiSquared, CVaR, RandomVar, Stage

INFLOWS = {1: [30], 2: [5, 20, 50], 3: [10, 25, 40, 70]}


def modified_chi_squared(costs, radius):
    weights = cp.Variable(len(costs), nonneg=True)
    near = [cp.sum(weights) == 1, cp.norm(weights - 1 / len(costs)) <= radius]
    return cp.Problem(cp.Maximize(weights @ costs), near).solve()


def eavar(costs, share, beta):
    tail = min(edge + np.maximum(costs - edge, 0).mean() / beta for edge in costs)
    return share * costs.mean() + (1 - share) * tail


def reservoir():
    def month(b, t):
        b.stored, b.thermal = pyo.Var(bounds=(0, 100)), pyo.Var(bounds=(0, 60))
        b.inflow = RandomVar(distribution=INFLOWS[t])
        before = 40 if t == 1 else m.month[t - 1].stored
        b.water = pyo.Constraint(expr=b.stored + 60 - b.thermal <= before + b.inflow)
        b.cost = pyo.Objective(expr=10 * t * b.thermal)

    m = pyo.ConcreteModel()
    m.month = Stage(list(INFLOWS), rule=month)
    return m


def by_nodes(node, measure):
    """SDDP.jl's recursion, in which a node's measure weighs its children. The kinks lie at multiples of five."""
    stored, future = np.arange(0, 101, 5), np.zeros(21)
    for t in (3, 2, 1):
        hydro = stored[:, None] - stored + np.array(INFLOWS[t])[:, None, None]
        outcomes = (np.where(hydro < 0, np.inf, 10 * t * np.maximum(60 - hydro, 0)) + future).min(axis=2)
        future = np.array([measure(costs) if t - 1 == node else costs.mean() for costs in outcomes.T])
    return future[stored == 40][0]


@pytest.mark.parametrize("node", [1, 2])
@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        (lambda costs: modified_chi_squared(costs, 0.3), lambda n: ChiSquared(n * 0.3**2)),
        (lambda costs: eavar(costs, 0.3, 0.4), lambda n: CVaR(alpha=1 - 0.4, weight=1 - 0.3)),
    ],
    ids=["ModifiedChiSquared", "EAVaR"],
)
def test_a_measure_of_a_node_goes_on_the_next_stage(node, theirs, ours):
    m = reservoir()
    m.month[node + 1].caution = ours(len(INFLOWS[node + 1]))
    results = pyo.SolverFactory("sddp").solve(m, tolerance=1e-8)
    assert results.objective == pytest.approx(by_nodes(node, theirs), rel=1e-6)
    assert results.objective > by_nodes(None, None) + 1
