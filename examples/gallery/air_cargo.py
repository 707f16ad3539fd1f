"""Logistics: overbooking a freighter, with integers in both stages.

An airline accepts consignments before it knows their true weights. If they exceed the payload, it leaves whole
consignments behind, and pays a penalty for each. Trying all 256 sets of bookings checks the best one.
"""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo

from pyomo_sdro import RandomVar, Stage

PAYLOAD = 40
DECLARED = np.array([4, 6, 7, 8, 9, 11, 12, 15])
FEE = np.array([11, 13, 18, 17, 22, 23, 29, 33])
PENALTY = 1.4 * FEE
FLIGHTS = DECLARED * np.random.default_rng(0).uniform(0.5, 1.3, (40, 8))  # the true weights on 40 past flights
items = range(8)

m = pyo.ConcreteModel()
m.book = Stage()
m.book.accept = pyo.Var(items, domain=pyo.Binary)
m.book.profit = pyo.Objective(expr=sum(FEE[i] * m.book.accept[i] for i in items), sense=pyo.maximize)

m.flight = b = Stage()
b.weight = RandomVar(items, distribution=FLIGHTS)
b.carry = pyo.Var(items, domain=pyo.Binary)
b.booked = pyo.Constraint(items, rule=lambda b, i: b.carry[i] <= m.book.accept[i])
b.payload = pyo.Constraint(expr=sum(b.weight[i] * b.carry[i] for i in items) <= PAYLOAD)
b.profit = pyo.Objective(expr=sum(PENALTY[i] * (b.carry[i] - m.book.accept[i]) for i in items), sense=pyo.maximize)

results = pyo.SolverFactory("sdro").solve(m, tolerance=1e-7)
booked = sum(DECLARED[i] * m.book.accept[i].value for i in items)
print(f"Book {booked:.0f} tonnes on a payload of {PAYLOAD}. The expected profit is {results.objective:.2f}.")

# The check. For each set of bookings and each flight, carry the most valuable subset that fits.
sets = np.array(list(itertools.product([0, 1], repeat=8)))
avoided = np.where(FLIGHTS @ sets.T <= PAYLOAD, sets @ PENALTY, 0)
profits = [each @ (FEE - PENALTY) + avoided[:, (sets <= each).all(axis=1)].max(axis=1).mean() for each in sets]
assert np.isclose(results.objective, max(profits), rtol=1e-6)

figure, ax = plt.subplots(figsize=(6.4, 3.8), layout="constrained")
ax.plot(sets @ DECLARED, profits, ".", alpha=0.5, label="a set of bookings")
ax.plot(booked, results.objective, "*", color="C3", markersize=13, label="the solver's")
ax.axvline(PAYLOAD, color="grey", linestyle="--", label="payload")
ax.set(title="It pays to overbook", xlabel="tonnes booked", ylabel="expected profit")
ax.legend(frameon=False)
plt.show()
