"""One reservoir and two thermal plants over 60 months.

The plants, costs and demand are those of Parab, "Stochastic Decomposition Algorithms for Risk-Averse Multistage
Stochastic Linear Programs and Applications". The dissertation shows its inflows only in a figure: the three inflows
a month here, their equal probabilities and the full reservoir at the start are our own.
"""

import pyomo.environ as pyo

from pyomo_sdro import RandomVar, Stage

PLANTS = {"cheap": (65, 20), "dear": (50, 100)}  # capacity, and unit cost
DEMAND, TURBINE, RESERVOIR, SHEDDING_COST = 100, 100, 150, 1000
MEDIUM_INFLOW = (90, 95, 80, 60, 40, 25, 15, 15, 20, 35, 55, 75)


def month(b: pyo.Block, t: int) -> None:
    b.inflow = RandomVar(distribution=[share * MEDIUM_INFLOW[t % 12] for share in ((0.4, 1.0, 1.6) if t else (1.0,))])
    b.storage = pyo.Var(bounds=(0, RESERVOIR))
    b.hydro = pyo.Var(bounds=(0, TURBINE))
    b.spill = pyo.Var(domain=pyo.NonNegativeReals)
    b.thermal = pyo.Var(PLANTS.keys(), bounds=lambda b, plant: (0, PLANTS[plant][0]))
    b.shed = pyo.Var(domain=pyo.NonNegativeReals)
    before = b.model().month[t - 1].storage if t else RESERVOIR
    b.water = pyo.Constraint(expr=b.storage + b.hydro + b.spill == before + b.inflow)
    b.demand = pyo.Constraint(expr=b.hydro + sum(b.thermal.values()) + b.shed == DEMAND)
    b.cost = pyo.Objective(
        expr=sum(cost * b.thermal[plant] for plant, (_, cost) in PLANTS.items()) + SHEDDING_COST * b.shed
    )


def build(months: int = 60) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.month = Stage(range(months), rule=month)
    return m


if __name__ == "__main__":
    for solver in ("msd", "sddp"):
        results = pyo.SolverFactory(solver).solve(build())
        print(results, f"\n{results.history.lp_solves.iloc[-1]} LP solves\n")
