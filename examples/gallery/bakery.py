"""Retail: a bakery whose demand is fitted with `Autoregression.fit`.

Bread is baked the night before, and thrown away if it is not sold. Demand has a weekly pattern, and a busy day tends to
follow a busy day. The best policy bakes the forecast plus a quantile of its errors. That closed form, on a regression
made with NumPy, checks the cost of a week.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy.signal import lfilter

from pyomo_sdro import Autoregression, RandomVar, Stage

# A made-up history of 30 weeks, which ends on a Sunday.
dates = pd.date_range(end="2025-06-29", periods=30 * 7 + 1)
surprise = lfilter([1], [1, -0.7], np.random.default_rng(0).normal(0, 15, len(dates)))
history = pd.Series(np.array([180, 170, 175, 190, 240, 310, 220])[dates.day_of_week] + surprise, dates, name="demand")


def day(b, t):
    b.baked = pyo.Var(domain=pyo.NonNegativeReals)  # for tomorrow
    if t:
        b.demand = RandomVar()
        b.wasted = pyo.Var(domain=pyo.NonNegativeReals)
        b.missed = pyo.Var(domain=pyo.NonNegativeReals)
        b.balance = pyo.Constraint(expr=m.day[t - 1].baked - b.demand == b.wasted - b.missed)
        b.cost = pyo.Objective(expr=b.wasted + 3 * b.missed)


m = pyo.ConcreteModel()
m.day = Stage(range(8), rule=day)
m.customers = Autoregression.fit(history, order=1, period=7)

results = pyo.SolverFactory("sdro").solve(m)
print(f"Bake {m.day[0].baked.value:.0f} loaves for Monday. Waste and missed sales cost {results.bound:.1f} a week.")

# The check. Each weekday is a newsvendor problem on the errors of its own regression.
sales, optimum = history.to_numpy(), 0
for weekday in range(7):
    before, after = sales[weekday:-1:7], sales[weekday + 1 :: 7]
    errors = after - np.polyval(np.polyfit(before, after, 1), before)
    surplus = np.quantile(errors, 3 / 4, method="inverted_cdf") - errors
    optimum += np.maximum(surplus, -3 * surplus).mean()
assert np.isclose(results.bound, optimum, rtol=1e-3)

m.customers.plot()
plt.show()
