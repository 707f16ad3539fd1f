"""Energy markets: a battery that trades on prices fitted with `MarkovChain.fit`.

Power is traded in blocks of two hours. Prices have a daily shape, and a dear block tends to follow a dear block. They
multiply what the battery sells, so they need a Markov chain, which is fitted to 200 days. Dynamic programming on that
chain checks the profit of a day.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy.signal import lfilter

from pyomo_sdro import MarkovChain, RandomVar, Stage

# A made-up history, which ends at midnight.
hours = np.arange(0, 200 * 24 + 1, 2)
shape = 50 - 12 * np.cos(2 * np.pi * (hours - 3) / 24) - 14 * np.cos(4 * np.pi * (hours - 2) / 24)
surprise = lfilter([1], [1, -0.75], np.random.default_rng(0).normal(0, 0.17, len(hours)))
history = pd.Series(shape * np.exp(surprise), name="price")


def block(b, t):
    b.price = RandomVar()
    b.charge = pyo.Var(bounds=(0, 2))
    b.bought = pyo.Var(bounds=(0, 1))
    b.sold = pyo.Var(bounds=(0, 1))
    b.balance = pyo.Constraint(expr=b.charge == (m.block[t - 2].charge if t else 0) + b.bought - b.sold)
    b.profit = pyo.Objective(expr=b.price * (0.85 * b.sold - b.bought), sense=pyo.maximize)


m = pyo.ConcreteModel()
m.block = Stage(range(0, 24, 2), rule=block)
m.market = MarkovChain.fit(history, states=4, period=12)

results = pyo.SolverFactory("sdro").solve(m)
print(f"The battery earns {results.bound:.2f} a day.")

# The check. The axes are the chain's state, the charge before a block, and the charge after it.
change = np.arange(3) - np.arange(3)[:, None]
traded = np.select([change == -1, change == 0, change == 1], [0.85, 0, -1], -np.inf)
value = np.zeros((4, 3))
for t in range(11, 0, -1):
    best = (m.market.states[t].to_numpy()[:, :, None] * traded + value[:, None, :]).max(axis=2)
    value = m.market.transition[t - 1].to_numpy() @ best
now = (m.market.states[0]["price"] - history.iloc[-1]).abs().argmin()
assert np.isclose(results.bound, (history.iloc[-1] * traded[0] + value[now]).max(), rtol=1e-3)

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
simulation = results.policy.simulate(500)
simulation.plot("price", ax=left)
simulation.plot("charge", ax=right)
plt.show()
