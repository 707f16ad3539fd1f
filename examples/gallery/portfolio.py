"""Finance: a portfolio that distrusts its data, over the whole Wasserstein ball.

Thirty months of returns are too few to tell skill from luck. The investor guards the mean and the CVaR of the loss
against all distributions near the data, with returns that were never observed. The larger the radius, the more even
the portfolio. Without bounds on the returns the worst case has a closed form, which cvxpy minimises as the check.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pyomo_sdro import CVaR, RandomVar, Stage, Wasserstein

assets = ["bonds", "property", "utilities", "industry", "technology"]
rng = np.random.default_rng(1)
returns = rng.normal([0.4, 0.7, 0.9, 1.2, 1.6], [1, 2, 2.5, 3.5, 5], (30, 5)) + rng.normal(0, 1, (30, 1))  # per cent

m = pyo.ConcreteModel()
m.invest = Stage()
m.invest.share = pyo.Var(assets, domain=pyo.NonNegativeReals)
m.invest.budget = pyo.Constraint(expr=sum(m.invest.share.values()) == 1)

m.month = Stage()
m.month.gain = RandomVar(assets, distribution=pd.DataFrame(returns, columns=assets))
m.month.loss = pyo.Objective(expr=-sum(m.month.gain[i] * m.invest.share[i] for i in assets))
m.month.risk = CVaR(alpha=0.8, weight=0.5)
m.month.ambiguity = Wasserstein(radius=0, bounds=(None, None))

shares = {}
for radius in [0.001, 0.01, 0.05, 0.15, 0.2, 0.3]:
    m.month.ambiguity.radius = radius
    results = pyo.SolverFactory("sdro").solve(m, tolerance=1e-7)
    shares[radius] = {i: m.invest.share[i].value for i in assets}

    # The check. The ball adds the radius times the steepest slope of the loss, (0.5 + 0.5 / 0.2) * the largest share.
    x, edge = cp.Variable(5, nonneg=True), cp.Variable()
    on_data = 0.5 * cp.mean(-returns @ x) + 0.5 * (edge + cp.mean(cp.pos(-returns @ x - edge)) / 0.2)
    optimum = cp.Problem(cp.Minimize(on_data + radius * 3 * cp.max(x)), [cp.sum(x) == 1]).solve()
    assert np.isclose(results.objective, optimum, atol=1e-5)

shares = pd.DataFrame(shares).T.clip(lower=0)
print(shares.round(2))

figure, ax = plt.subplots(figsize=(6.4, 3.8), layout="constrained")
shares.plot.bar(ax=ax, stacked=True, width=0.85, rot=0, title="Distrust spreads the portfolio")
ax.set(xlabel="radius, in points of return", ylabel="share", ylim=(0, 1))
ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5), reverse=True)
plt.show()
