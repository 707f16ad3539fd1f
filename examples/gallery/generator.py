"""Energy: when to start an island's generator, with integers in every stage.

What the wind leaves of the load is met by a large generator, or by dear diesel sets. The generator is on or off. It
costs money to start, and cannot run below its minimum, so it may pay to keep it on through a windy spell. Dynamic
programming over its two states checks the cost of a day.
"""

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo

from pyomo_sdro import RandomVar, Stage

LOAD = np.array([30, 25, 30, 55, 65, 50, 45, 50, 70, 80, 60, 40])  # in periods of two hours
WIND = np.array([0, 15, 30, 50])
START, IDLE, FUEL, DIESEL = 600, 200, 10, 30


def period(b, t):
    b.wind = RandomVar(distribution=WIND) if t else 15
    b.on = pyo.Var(domain=pyo.Binary)
    b.started = pyo.Var(bounds=(0, 1))
    b.output = pyo.Var(domain=pyo.NonNegativeReals)
    b.diesel = pyo.Var(domain=pyo.NonNegativeReals)
    b.start = pyo.Constraint(expr=b.started >= b.on - (m.period[t - 1].on if t else 0))
    b.least = pyo.Constraint(expr=b.output >= 25 * b.on)
    b.most = pyo.Constraint(expr=b.output <= 60 * b.on)
    b.supply = pyo.Constraint(expr=b.wind + b.output + b.diesel >= LOAD[t])
    b.cost = pyo.Objective(expr=START * b.started + IDLE * b.on + FUEL * b.output + DIESEL * b.diesel)


m = pyo.ConcreteModel()
m.period = Stage(range(12), rule=period)

results = pyo.SolverFactory("sdro").solve(m)
print(f"The day costs {results.bound:.0f}.")

# The check: the cost of the rest of the day, if the generator was off and if it was on.
was_off = was_on = 0
for t in reversed(range(12)):
    net = np.maximum(LOAD[t] - (WIND if t else np.array([15])), 0)
    off = DIESEL * net + was_off
    on = IDLE + FUEL * net.clip(25, 60) + DIESEL * np.maximum(net - 60, 0) + was_on
    was_off, was_on = np.minimum(off, on + START).mean(), np.minimum(off, on).mean()
assert np.isclose(results.bound, was_off, rtol=1e-4)

running = results.policy.simulate(30).frame["on"].to_numpy().reshape(30, 12)
figure, ax = plt.subplots(figsize=(6.4, 3.8), layout="constrained")
ax.pcolormesh(np.arange(0, 25, 2), np.arange(31), running, cmap="Blues", vmax=1.4, edgecolor="white", linewidth=0.5)
ax.set(title="When the generator runs (dark)", xlabel="hour", ylabel="simulated day", xticks=range(0, 25, 4))
plt.show()
