"""Finance: a dealer who hedges, with quadratic costs.

Clients' orders push a dealer's position up and down through the day. Holding a position is risky, and trading out of it
moves the price. Both cost a square. This is linear-quadratic control, so Riccati's recursion checks cost and policy.
"""

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo

from pyomo_sdro import RandomVar, Stage

ORDERS = np.array([-6, -2, 0, 2, 6])
IMPACT, RISK = 4, [1, 1, 1, 1, 1, 20]  # the last position is held overnight


def hour(b, t):
    b.orders = RandomVar(distribution=ORDERS) if t else 0
    b.position = pyo.Var()
    b.hedge = pyo.Var()
    b.balance = pyo.Constraint(expr=b.position == (m.hour[t - 1].position if t else 10) + b.orders - b.hedge)
    b.cost = pyo.Objective(expr=IMPACT * b.hedge**2 + RISK[t] * b.position**2)


m = pyo.ConcreteModel()
m.hour = Stage(range(6), rule=hour)

results = pyo.SolverFactory("sdro").solve(m)
print(f"Sell {m.hour[0].hedge.value:.1f} of 10 at once. The expected cost is {results.objective:.1f}.")

# The check. From an hour on, an exposure x costs curvature * x**2 and a constant, and the dealer hedges a share of it.
curvature, constant, share = 0, 0, {}
for t in reversed(range(6)):
    constant += curvature * ORDERS.var()
    share[t] = (RISK[t] + curvature) / (RISK[t] + curvature + IMPACT)
    curvature = IMPACT * share[t]
assert np.isclose(results.objective, curvature * 10**2 + constant, rtol=2e-4)

frame = results.policy.simulate(60).frame
figure, ax = plt.subplots(figsize=(6.4, 3.8), layout="constrained")
for t, colour in [(2, "C0"), (4, "C1"), (5, "C2")]:
    rows = frame[frame["stage"] == f"hour[{t}]"]
    exposure = rows["position"] + rows["hedge"]
    assert np.allclose(rows["hedge"], share[t] * exposure, atol=0.2)
    ax.plot(exposure, rows["hedge"], ".", color=colour, label=f"simulated, in hour {t}")
    ax.axline((0, 0), slope=share[t], color=colour, linewidth=0.8)
ax.set(title="Hedging grows keener towards the close (lines: Riccati)", xlabel="exposure", ylabel="hedge")
ax.legend(frameon=False)
plt.show()
