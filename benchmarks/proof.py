"""How tight a proven gap is, and how it grows with the number of states."""

from pathlib import Path

import numpy as np
import pyomo.environ as pyo

from benchmarks import brazil
from benchmarks.measure import Table, solve
from pyomo_sdro import CVaR, RandomVar, Stage

STAGES, OUTCOMES = 12, 20
BRAZIL_ITERATIONS, RIVER_ITERATIONS = 3000, 1000


def rivers(reservoirs: int) -> pyo.ConcreteModel:
    """Reservoirs in cascades of two to five, which meet a load together with thermal plants of rising cost."""
    rng, plants = np.random.default_rng(reservoirs), range(reservoirs)
    length = 2 if reservoirs < 10 else 5
    local = rng.uniform(50, 150, reservoirs)
    passing = np.concatenate([part.cumsum() for part in np.split(local, reservoirs // length)])
    volume, power = passing * rng.uniform(1, 4, reservoirs), rng.uniform(0.4, 1.0, reservoirs)
    load, prices = 1.3 * power @ passing, [30, 60, 100, 160, 250, 400]

    def month(b: pyo.Block, t: int) -> None:
        usual = local * (1 + 0.5 * np.cos(np.pi * t / 6))
        if t:
            weather = 0.35 * rng.normal(size=(OUTCOMES, 1)) + 0.2 * rng.normal(size=(OUTCOMES, reservoirs))
            b.inflow = RandomVar(plants, distribution=usual * np.exp(weather - 0.08))
        before, inflow = (m.month[t - 1].stored, b.inflow) if t else (0.4 * volume, usual)
        b.stored = pyo.Var(plants, bounds=lambda b, i: (0, volume[i]))
        b.turbined = pyo.Var(plants, bounds=lambda b, i: (0, 1.6 * passing[i]))
        b.spilled = pyo.Var(plants, bounds=(0, None))
        b.thermal = pyo.Var(prices, bounds=(0, 0.08 * load))
        b.shed = pyo.Var(bounds=(0, None))

        @b.Constraint(plants)
        def water(b: pyo.Block, i: int) -> object:
            from_above = b.turbined[i - 1] + b.spilled[i - 1] if i % length else 0
            return b.stored[i] + b.turbined[i] + b.spilled[i] == before[i] + inflow[i] + from_above

        made = sum(power[i] * b.turbined[i] for i in plants) + sum(b.thermal.values())
        b.energy = pyo.Constraint(expr=made + b.shed == load)
        b.cost = pyo.Objective(expr=sum(price * b.thermal[price] for price in prices) + 2000 * b.shed)

    m = pyo.ConcreteModel()
    m.month = Stage(range(STAGES), rule=month)
    m.risk = CVaR(0.8, 0.25)
    return m


def proof(folder: Path) -> Table:
    """Twelve stages under CVaR(0.8, 0.25). The time includes training."""
    model = brazil.build(brazil.read(folder / "brazil"), STAGES)
    model.risk = CVaR(0.8, 0.25)
    yield _row("Brazil", 4, model, BRAZIL_ITERATIONS)
    for reservoirs in (4, 10, 40):
        yield _row("rivers", reservoirs, rivers(reservoirs), RIVER_ITERATIONS)


def _row(name: str, states: int, model: pyo.ConcreteModel, iterations: int) -> dict[str, object]:
    results = solve("drsddp", model, prove=True, iteration_limit=iterations)
    return {
        "system": name,
        "states": states,
        "iterations": results.iterations,
        "bound": f"{results.bound:,.0f}",
        "inner bound": f"{results.inner_bound:,.0f}",
        "proven gap": f"{results.gap:.1%}",
        "time": f"{results.seconds:.0f} s",
    }
