"""Small models whose optima are known by hand."""

import pyomo.environ as pyo

from pyomo_sdro import RandomVar, Stage

DEMAND = {60: 0.2, 100: 0.5, 140: 0.3}
TWO_STAGE = ["extensive", "lshaped", "drsd", "nested_benders", "drsddp", "sdro"]
MULTISTAGE = ["extensive", "nested_benders", "drsddp", "msd", "sdro"]


def solve(solver, model, **options):
    return pyo.SolverFactory(solver).solve(model, **options)


def newsvendor(demand=DEMAND, maximise=False, **components):
    """Buy at 2 and sell at 5. For the default demand the best order is 100, at a cost of -260."""
    sign, sense = (-1, pyo.maximize) if maximise else (1, pyo.minimize)
    m = pyo.ConcreteModel()
    m.buy = Stage()
    m.buy.order = pyo.Var(domain=pyo.NonNegativeReals)
    m.buy.cost = pyo.Objective(expr=sign * 2 * m.buy.order, sense=sense)
    m.sell = Stage()
    m.sell.demand = RandomVar(distribution=demand)
    m.sell.sold = pyo.Var(bounds=(0, m.sell.demand))
    m.sell.stock = pyo.Constraint(expr=m.sell.sold <= m.buy.order)
    m.sell.cost = pyo.Objective(expr=-sign * 5 * m.sell.sold, sense=sense)
    for name, component in components.items():
        m.sell.add_component(name, component)
    return m


def reservoir_month(b, t):
    m = b.model()
    if t:
        b.inflow = RandomVar(distribution=m.inflows)
    b.storage = pyo.Var(bounds=(0, 200))
    b.hydro = pyo.Var(bounds=(0, None))
    b.spill = pyo.Var(bounds=(0, None))
    b.thermal = pyo.Var(bounds=(0, None))
    before = m.month[t - 1].storage + b.inflow if t else 200
    b.water = pyo.Constraint(expr=b.storage + b.hydro + b.spill == before)
    b.demand = pyo.Constraint(expr=b.hydro + b.thermal == 150)
    b.cost = pyo.Objective(expr=50 * (t % 3 + 1) * b.thermal)


def reservoir(stages=3, inflows=(0, 50, 100), **components):
    """Fuel costs 50, 100, 150 and so on."""
    m = pyo.ConcreteModel()
    m.inflows = inflows
    m.month = Stage(range(stages), rule=reservoir_month)
    for name, component in components.items():
        m.add_component(name, component)
    return m
