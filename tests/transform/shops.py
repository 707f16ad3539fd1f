"""Order at 2, see a demand of 20 or 40, and buy the rest at 3. The best is to order 20, for 70 in all."""

import pyomo.environ as pyo

from pyomo_sdro import RandomVar, Stage


def shop():
    m = pyo.ConcreteModel()
    m.buy, m.sell = Stage(), Stage()
    m.buy.order = pyo.Var(bounds=(0, 100))
    m.buy.cost = pyo.Objective(expr=2 * m.buy.order)
    m.sell.demand = RandomVar(distribution={20: 0.5, 40: 0.5})
    m.sell.late = pyo.Var(bounds=(0, 100))
    m.sell.meet = pyo.Constraint(expr=m.buy.order + m.sell.late >= m.sell.demand)
    m.sell.cost = pyo.Objective(expr=3 * m.sell.late)
    return m


def optimum(m):
    return pyo.SolverFactory("extensive").solve(m, tolerance=1e-9).objective
