"""Supply chains: a production plan, converted with `add_stages`.

A factory has an ordinary monthly plan for forecast demand. One call makes that demand random, and the plan becomes a
policy that builds stock ahead of the summer peak. Dynamic programming over whole units checks the cost.
"""

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo

from pyomo_sdro import add_stages

FORECAST = dict(zip(["Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep"], [30, 35, 45, 70, 80, 55, 35], strict=True))
ERRORS = np.array([-20, -8, 0, 8, 20])

# The deterministic model.
m = pyo.ConcreteModel()
m.months = pyo.Set(initialize=list(FORECAST))
m.demand = pyo.Param(m.months, initialize=FORECAST, mutable=True)
m.made = pyo.Var(m.months, bounds=(0, 55))
m.bought = pyo.Var(m.months, domain=pyo.NonNegativeReals)
m.stock = pyo.Var(m.months, bounds=(0, 100))


@m.Constraint(m.months)
def balance(m, t):
    before = 0 if t == m.months.first() else m.stock[m.months.prev(t)]
    return m.stock[t] == before + m.made[t] + m.bought[t] - m.demand[t]


m.cost = pyo.Objective(expr=sum(10 * m.made[t] + 30 * m.bought[t] + 2 * m.stock[t] for t in m.months))

# The stochastic one. The first month's demand is known.
add_stages(m, over=m.months, random={"demand": lambda t: None if t == "Mar" else FORECAST[t] + ERRORS})
results = pyo.SolverFactory("sdro").solve(m, tolerance=1e-7)
print(f"Make {m.made['Mar'].value:.0f} in March. The expected cost is {results.objective:.2f}.")

# The check. Rows are the stock before a month, and columns the stock after it.
stock, value = np.arange(101), np.zeros(101)
for month, forecast in reversed(FORECAST.items()):
    needed = stock - stock[:, None] + (forecast + ERRORS * (month != "Mar"))[:, None, None]
    cost = np.where(needed < 0, np.inf, 10 * needed + 20 * np.maximum(needed - 55, 0)) + 2 * stock
    value = (cost + value).min(axis=2).mean(axis=0)
assert np.isclose(results.objective, value[0], rtol=1e-6)

results.policy.simulate(1000).plot("stock")
plt.show()
