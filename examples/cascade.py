"""Ten reservoirs in series over 48 months, with few observations of the inflow.

The model and its data are those of Duque and Morton, "Distributionally Robust Stochastic Dual Dynamic Programming".
The paper omits the initial storage: the 50 units here are our own, and so is a random inflow in the first month.
"""

import numpy as np
import pyomo.environ as pyo

from pyomo_sdro import RandomVar, Sampler, Stage, Wasserstein

RESERVOIRS, FED = range(1, 11), [1, 4, 7]
DEMAND = (117, 117, 117, 117, 117, 176, 293, 176, 117, 117, 117, 117)
MOST_INFLOW = (5, 5, 5, 15, 5, 5, 5, 5, 5, 10, 5, 5)
LOG_MEAN = (0.6, 0.6, 0.6, 1.5, 0.6, 0.6, 0.6, 0.6, 0.6, 1.0, 0.6, 0.5)
LOG_DEVIATION = (0.3, 0.3, 0.3, 0.5, 0.3, 0.3, 0.3, 0.3, 0.3, 0.5, 0.3, 0.4)
LEVELS = {1: (10, 11), 2: (25, 26), 3: (50, 50)}  # flow and power
THERMAL = ((1, 0), (2, -10), (8, -130))  # the cost is the highest of these lines
INITIAL_STORAGE = 50


def inflows(month: int) -> Sampler:
    def draw(rng: np.random.Generator, size: int) -> np.ndarray:
        correlated = np.sqrt(0.9) * rng.normal(size=(size, 1)) + np.sqrt(0.1) * rng.normal(size=(size, len(FED)))
        return np.maximum(MOST_INFLOW[month] - np.exp(LOG_MEAN[month] + LOG_DEVIATION[month] * correlated), 0)

    return Sampler(draw)


def month(b: pyo.Block, t: int) -> None:
    b.inflow = RandomVar(FED, distribution=inflows(t % 12))
    b.storage = pyo.Var(RESERVOIRS, bounds=(20, 120))
    b.spill = pyo.Var(RESERVOIRS, domain=pyo.NonNegativeReals)
    b.use = pyo.Var(RESERVOIRS, LEVELS.keys(), bounds=(0, 1))
    b.thermal = pyo.Var(domain=pyo.NonNegativeReals)
    b.fuel = pyo.Var(domain=pyo.NonNegativeReals)
    released = {0: 0} | {r: b.spill[r] + sum(flow * b.use[r, k] for k, (flow, _) in LEVELS.items()) for r in RESERVOIRS}

    @b.Constraint(RESERVOIRS)
    def water(b: pyo.Block, r: int) -> object:
        before = b.model().month[t - 1].storage[r] if t else INITIAL_STORAGE
        return b.storage[r] == before + (b.inflow[r] if r in FED else 0) + released[r - 1] - released[r]

    b.one_level = pyo.Constraint(RESERVOIRS, rule=lambda b, r: sum(b.use[r, :]) <= 1)
    hydro = sum(power * b.use[r, k] for r in RESERVOIRS for k, (_, power) in LEVELS.items())
    b.demand = pyo.Constraint(expr=hydro + b.thermal == DEMAND[t % 12])
    b.fuel_cost = pyo.Constraint(THERMAL, rule=lambda b, slope, level: b.fuel >= slope * b.thermal + level)
    b.cost = pyo.Objective(expr=b.fuel)


def build(radius: float = 1, months: int = 48) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.month = Stage(range(months), rule=month)
    m.ambiguity = Wasserstein(radius)
    return m


if __name__ == "__main__":
    results = pyo.SolverFactory("drsddp").solve(build(), samples=5, iteration_limit=200)
    print(results)
    print("Mean cost on the true distribution:", results.policy.simulate(500, variables=[]).estimate)
