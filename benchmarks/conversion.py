"""The time that `from_scenarios` takes, against the time of building the scenarios."""

from functools import partial
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

from benchmarks.measure import Table, median_seconds
from pyomo_sdro.conversion.scenarios import from_scenarios

SCENARIOS = 1000


def _network(seed: int, size: int) -> pyo.ConcreteModel:
    """Stock the depots, and then ship to the towns once their demands are known."""
    demands = np.random.default_rng(seed).uniform(10, 30, size).tolist()
    m = pyo.ConcreteModel()
    m.depots, m.towns = pyo.RangeSet(size), pyo.RangeSet(size)
    m.stock = pyo.Var(m.depots, bounds=(0, 100))
    m.ship = pyo.Var(m.depots, m.towns, domain=pyo.NonNegativeReals)
    m.supply = pyo.Constraint(m.depots, rule=lambda m, d: sum(m.ship[d, t] for t in m.towns) <= m.stock[d])
    m.meet = pyo.Constraint(m.towns, rule=lambda m, t: sum(m.ship[d, t] for d in m.depots) >= demands[t - 1])
    m.cost = pyo.Objective(expr=sum(m.stock.values()) + sum((1 + abs(d - t)) * m.ship[d, t] for d, t in m.ship))
    return m


def _scenarios(size: int) -> list[pyo.ConcreteModel]:
    return [_network(seed, size) for seed in range(SCENARIOS)]


def conversion(folder: Path) -> Table:
    for size in (3, 10):
        building = median_seconds(partial(_scenarios, size))
        converting = median_seconds(partial(from_scenarios, _scenarios(size), ["stock"]))
        yield {
            "Scenarios": SCENARIOS,
            "Variables in each": size + size**2,
            "Building (s)": f"{building:.2f}",
            "Converting (s)": f"{converting:.2f}",
            "Ratio": f"{converting / building:.2f}",
        }
