"""The Brazilian hydro-thermal system, from the data that come with msppy, in a folder that the caller names."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pyomo_sdro import RandomVar, Stage

REGIONS, NODES = range(4), range(5)
DISCOUNT, SPILL_COST = 0.9906, 0.001
FIRST_INFLOW = (39717.564, 6632.5141, 15897.183, 2525.2938)


@dataclass(frozen=True)
class Data:
    most_stored: np.ndarray
    first_stored: np.ndarray
    most_hydro: np.ndarray
    demand: np.ndarray  # (months, regions)
    deficit: np.ndarray  # (tiers, 2): unit cost, and share of demand
    exchange: np.ndarray
    exchange_cost: np.ndarray
    thermal: list[np.ndarray]  # by region, (plants, 3): lower bound, upper bound and unit cost
    inflows: np.ndarray  # (months, complete years, regions)


def read(folder: Path) -> Data:
    def table(name: str, separator: str = ",") -> np.ndarray:
        return pd.read_csv(folder / f"{name}.csv", sep=separator, index_col=0).to_numpy(dtype=float)

    hydro, years = table("hydro"), np.stack([table(f"hist_{region}", ";") for region in REGIONS], axis=2)
    others = [table(name) for name in ("demand", "deficit", "exchange", "exchange_cost")]
    complete = years[~np.isnan(years).any(axis=(1, 2))].swapaxes(0, 1)
    return Data(
        hydro[:4, 0], hydro[:4, 1], hydro[8:, 0], *others, [table(f"thermal_{region}") for region in REGIONS], complete
    )


def build(data: Data, stages: int, discount: float = DISCOUNT) -> pyo.ConcreteModel:
    plants = [(region, plant) for region in REGIONS for plant in range(len(data.thermal[region]))]

    def month(b: pyo.Block, t: int) -> None:
        demand = data.demand[t % 12]
        if t:
            b.inflow = RandomVar(REGIONS, distribution=data.inflows[t % 12])
        before, inflow = (m.month[t - 1].stored, b.inflow) if t else (data.first_stored, FIRST_INFLOW)
        b.stored = pyo.Var(REGIONS, bounds=lambda b, i: (0, data.most_stored[i]))
        b.spilled = pyo.Var(REGIONS, domain=pyo.NonNegativeReals)
        b.hydro = pyo.Var(REGIONS, bounds=lambda b, i: (0, data.most_hydro[i]))
        b.thermal = pyo.Var(plants, bounds=lambda b, i, k: tuple(data.thermal[i][k, :2]))
        b.deficit = pyo.Var(REGIONS, range(4), bounds=lambda b, i, k: (0, demand[i] * data.deficit[k, 1]))
        b.exchange = pyo.Var(NODES, NODES, bounds=lambda b, i, j: (0, data.exchange[i, j]))
        b.water = pyo.Constraint(
            REGIONS, rule=lambda b, i: b.stored[i] + b.spilled[i] + b.hydro[i] == before[i] + inflow[i]
        )

        @b.Constraint(NODES)
        def energy(b: pyo.Block, i: int) -> object:
            net = sum(b.exchange[j, i] - b.exchange[i, j] for j in NODES)
            if i not in REGIONS:
                return net == 0
            return b.hydro[i] + sum(b.thermal[i, :]) + sum(b.deficit[i, :]) + net == demand[i]

        cost = SPILL_COST * sum(b.spilled.values()) + sum(data.thermal[i][k, 2] * b.thermal[i, k] for i, k in plants)
        cost += sum(data.deficit[k, 0] * b.deficit[i, k] for i, k in b.deficit)
        cost += sum(data.exchange_cost[i, j] * b.exchange[i, j] for i, j in b.exchange)
        b.cost = pyo.Objective(expr=discount**t * cost)

    m = pyo.ConcreteModel()
    m.month = Stage(range(stages), rule=month)
    return m
