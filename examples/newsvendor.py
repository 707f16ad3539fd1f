"""A newsvendor who distrusts the demand distribution, and minds the bad days."""

import pyomo.environ as pyo
from scipy import stats

from pyomo_sdro import CVaR, RandomVar, Stage, Wasserstein

model = m = pyo.ConcreteModel()

m.buy = Stage()
m.buy.order = pyo.Var(domain=pyo.NonNegativeReals)
m.buy.cost = pyo.Objective(expr=2 * m.buy.order)

m.sell = Stage()
m.sell.demand = RandomVar(distribution=stats.gamma(25, scale=4))
m.sell.ambiguity = Wasserstein(radius=2)
m.sell.risk = CVaR(alpha=0.9, weight=0.3)
m.sell.sold = pyo.Var(bounds=(0, m.sell.demand))
m.sell.stock = pyo.Constraint(expr=m.sell.sold <= m.buy.order)
m.sell.cost = pyo.Objective(expr=-5 * m.sell.sold)

if __name__ == "__main__":
    print(pyo.SolverFactory("drsd").solve(m))
