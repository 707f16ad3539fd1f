"""Transport: the cabin of a train, from one model a scenario with `from_scenarios`.

An operator divides the floor between three classes, before it knows which kind of day it will be. The model for one
known day already exists, as it does for users of PySP and mpi-sppy. `from_scenarios` merges the days, and finds that
demands and fares differ. The extensive form in cvxpy checks the revenue.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pyomo_sdro import from_scenarios, value_of_information

SPACE = pd.Series({"first": 2.0, "business": 1.5, "standard": 1.0})  # of one seat, out of 400
DAYS = ["weekday", "Friday", "weekend", "holiday"]
CHANCE = pd.Series([0.5, 0.15, 0.25, 0.1], DAYS)
DEMAND = pd.DataFrame([[50, 130, 150], [40, 90, 330], [10, 20, 260], [25, 15, 420]], DAYS, SPACE.index)
FARE = pd.DataFrame([[150, 100, 45], [150, 100, 55], [90, 60, 40], [120, 70, 60]], DAYS, SPACE.index)


def known_day(day):
    m = pyo.ConcreteModel()
    m.classes = pyo.Set(initialize=list(SPACE.index))
    m.seats = pyo.Var(m.classes, domain=pyo.NonNegativeReals)
    m.sold = pyo.Var(m.classes, bounds=lambda m, c: (0, DEMAND.loc[day, c]))
    m.floor = pyo.Constraint(expr=sum(SPACE[c] * m.seats[c] for c in m.classes) <= 400)
    m.seated = pyo.Constraint(m.classes, rule=lambda m, c: m.sold[c] <= m.seats[c])
    m.revenue = pyo.Objective(expr=sum(FARE.loc[day, c] * m.sold[c] for c in m.classes), sense=pyo.maximize)
    return m


m = from_scenarios({day: known_day(day) for day in DAYS}, first=["seats"], probabilities=CHANCE)
results = pyo.SolverFactory("sdro").solve(m, tolerance=1e-7)
print({c: round(m.seats[c].value) for c in SPACE.index}, f"earn {results.objective:.0f} a day.")

# The check.
seats = cp.Variable(3, nonneg=True)
revenue = sum(CHANCE[day] * FARE.loc[day].values @ cp.minimum(seats, DEMAND.loc[day].values) for day in DAYS)
assert np.isclose(results.objective, cp.Problem(cp.Maximize(revenue), [SPACE.values @ seats <= 400]).solve())

value_of_information(m).plot()
plt.show()
