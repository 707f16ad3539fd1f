"""Energy: a cautious reservoir, with a proof of optimality.

A dam and two thermal plants serve a town for a year, under a nested CVaR. There are 49 million paths, too many to
walk, and no simulation estimates such an objective. `prove=True` still encloses the optimum from both sides. Dynamic
programming over whole units checks that it lies between them.
"""

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo

from pyomo_sdro import CVaR, RandomVar, Stage

TYPICAL = [45, 50, 40, 30, 20, 12, 8, 8, 10, 18, 28, 38]
INFLOWS = np.outer(TYPICAL, [0.3, 0.7, 1.0, 1.3, 1.7]).round()


def month(b, t):
    b.inflow = RandomVar(distribution=INFLOWS[t]) if t else 45
    b.stored = pyo.Var(bounds=(0, 150))
    b.hydro = pyo.Var(domain=pyo.NonNegativeReals)
    b.gas = pyo.Var(bounds=(0, 25))
    b.diesel = pyo.Var(domain=pyo.NonNegativeReals)
    b.water = pyo.Constraint(expr=b.stored + b.hydro <= (m.month[t - 1].stored if t else 60) + b.inflow)
    b.demand = pyo.Constraint(expr=b.hydro + b.gas + b.diesel == 45)
    b.cost = pyo.Objective(expr=20 * b.gas + 100 * b.diesel)


m = pyo.ConcreteModel()
m.month = Stage(range(12), rule=month)
m.risk = CVaR(alpha=0.8, weight=0.25)

results = pyo.SolverFactory("sdro").solve(m, prove=True)
print(f"The optimum lies between {results.bound:.0f} and {results.inner_bound:.0f}.")

# The check. Rows are the water before a month, and columns the water after it.
stored, value = np.arange(151), np.zeros(151)
for t in reversed(range(12)):
    hydro = stored[:, None] - stored + (INFLOWS[t] if t else np.array([45]))[:, None, None]
    cost = np.where(hydro < 0, np.inf, 20 * np.maximum(45 - hydro, 0) + 80 * np.maximum(20 - hydro, 0))
    outcomes = (cost + value).min(axis=2)
    value = 0.75 * outcomes.mean(axis=0) + 0.25 * outcomes.max(axis=0)  # the worst fifth is one outcome
assert results.bound - 1e-4 <= value[60] <= results.inner_bound + 1e-4
assert results.gap < 0.005

results.plot()
plt.show()
