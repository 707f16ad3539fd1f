"""Water: an aquifer that must last for ever, with a `Cycle`.

Each year a valley pumps groundwater for orchards, vegetables and pasture, and rain refills some of it. A finite horizon
would end with an empty aquifer, so the year repeats without end. Value iteration checks the worth of the water.
"""

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo

from pyomo_sdro import Cycle, RandomVar, Stage

CROPS = {"orchards": (15, 12), "vegetables": (15, 5), "pasture": (30, 2)}  # the most water, and the profit of a unit
RECHARGE = np.array([0, 5, 20, 35, 60])

m = pyo.ConcreteModel()
m.today = Stage()
m.today.level = pyo.Var()
m.today.level.fix(50)

m.year = b = Stage()
b.recharge = RandomVar(distribution=RECHARGE)
b.level = pyo.Var(bounds=(0, 120))
b.pumped = pyo.Var(list(CROPS), bounds=lambda b, crop: (0, CROPS[crop][0]))
b.balance = pyo.Constraint(expr=b.level + sum(b.pumped.values()) <= m.today.level + b.recharge)
b.profit = pyo.Objective(expr=sum(CROPS[crop][1] * b.pumped[crop] for crop in CROPS), sense=pyo.maximize)

m.for_ever = Cycle(discount=0.92)  # after a return, `today.level` stands for last year's `level`

results = pyo.SolverFactory("sdro").solve(m)
print(f"All future harvests are worth {results.bound:.0f}.")

# The check. Rows are the level before a year, and columns the level after it.
level, value = np.arange(121), np.zeros(121)
pumped = level[:, None] - level + RECHARGE[:, None, None]
profit = np.where(pumped < 0, -np.inf, np.interp(pumped, [0, 15, 30, 60], [0, 180, 255, 315]))
for _ in range(250):
    value = (profit + 0.92 * value).max(axis=2).mean(axis=0)
assert value[50] - 1e-4 <= results.bound <= 1.001 * value[50]

ax = results.policy.plot_future_cost(m.year)
ax.plot(level[::10], 0.92 * value[::10], "o", color="C1")
ax.legend(["the policy", "value iteration"], frameon=False)
plt.show()
