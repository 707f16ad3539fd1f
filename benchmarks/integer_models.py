"""Multistage models with integers, written as their users write them."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

import pyomo_sdro as sdro


def lot_sizing(periods: int, items: int = 1, outcomes: int = 4, whole: bool = False) -> pyo.ConcreteModel:
    """Set-ups with a big M, a shared capacity and lost sales. Quantities are continuous unless they are `whole`."""
    rng, m = np.random.default_rng(0), pyo.ConcreteModel()
    m.T, m.I = pyo.RangeSet(periods), pyo.RangeSet(items)
    m.demand = pyo.Param(m.I, m.T, initialize=6, mutable=True)
    quantities = pyo.NonNegativeIntegers if whole else pyo.NonNegativeReals
    m.setup, m.make = pyo.Var(m.I, m.T, domain=pyo.Binary), pyo.Var(m.I, m.T, domain=quantities)
    m.stock, m.lost = pyo.Var(m.I, m.T, domain=quantities, bounds=(0, 30)), pyo.Var(m.I, m.T, domain=quantities)
    m.balance = pyo.Constraint(
        m.I,
        m.T,
        rule=lambda m, i, t: (
            m.stock[i, t] == (m.stock[i, t - 1] if t > 1 else 0) + m.make[i, t] + m.lost[i, t] - m.demand[i, t]
        ),
    )
    m.big_m = pyo.Constraint(m.I, m.T, rule=lambda m, i, t: m.make[i, t] <= 25 * m.setup[i, t])
    m.capacity = pyo.Constraint(m.T, rule=lambda m, t: sum(m.make[:, t]) <= 15 + 10 * items)
    m.cost = pyo.Objective(
        expr=sum(
            (30 + 5 * i) * m.setup[i, t] + 2 * m.make[i, t] + m.stock[i, t] + 15 * m.lost[i, t] for i, t in m.setup
        )
    )
    demands = rng.uniform(2, 12, (outcomes, items))
    return sdro.add_stages(m, over=m.T, random={"demand": demands.round() if whole else demands})


def unit_commitment(hours: int, units: int = 5, outcomes: int = 4, ramps: bool = False) -> pyo.ConcreteModel:
    """Start-up costs, least outputs and two hours of least up time. With `ramps`, the outputs are states too."""
    rng, m = np.random.default_rng(0), pyo.ConcreteModel()
    m.T, m.G = pyo.RangeSet(hours), pyo.RangeSet(0, units - 1)
    most, price = rng.uniform(40, 120, units), np.sort(rng.uniform(10, 45, units))
    standing, starting = rng.uniform(150, 400, units), rng.uniform(200, 900, units)

    def usual(t: int) -> float:
        return most.sum() * (0.55 + 0.2 * np.sin(t / 2))

    m.load_ = pyo.Param(m.T, initialize=lambda m, t: usual(t), mutable=True)
    m.on, m.start = pyo.Var(m.G, m.T, domain=pyo.Binary), pyo.Var(m.G, m.T, domain=pyo.Binary)
    m.output = pyo.Var(m.G, m.T, domain=pyo.NonNegativeReals)
    m.shed, m.dump = pyo.Var(m.T, domain=pyo.NonNegativeReals), pyo.Var(m.T, domain=pyo.NonNegativeReals)
    m.rows = pyo.ConstraintList()
    for t in m.T:
        m.rows.add(sum(m.output[:, t]) + m.shed[t] - m.dump[t] == m.load_[t])
        for g in m.G:
            m.rows.add(m.output[g, t] <= most[g] * m.on[g, t])
            m.rows.add(m.output[g, t] >= 0.4 * most[g] * m.on[g, t])
            m.rows.add(m.start[g, t] >= m.on[g, t] - (m.on[g, t - 1] if t > 1 else 0))
            if t > 1:
                m.rows.add(m.on[g, t] >= m.start[g, t - 1])
            if t > 1 and ramps:
                m.rows.add(m.output[g, t] - m.output[g, t - 1] <= 0.5 * most[g])
    m.cost = pyo.Objective(
        expr=sum(price[g] * m.output[g, t] + standing[g] * m.on[g, t] + starting[g] * m.start[g, t] for g, t in m.on)
        + sum(300 * m.shed[t] + 20 * m.dump[t] for t in m.T)
    )
    return sdro.add_stages(
        m, over=m.T, random={"load_": lambda t: usual(t) * np.linspace(0.75, 1.25, outcomes) if t > 1 else None}
    )


def generation_expansion(years: int, kinds: int = 4, outcomes: int = 4) -> pyo.ConcreteModel:
    """Whole plants add to capacities, which are continuous variables, and serve three blocks of a random load."""
    rng, m = np.random.default_rng(0), pyo.ConcreteModel()
    size, fuel = np.array([400, 250, 150, 100, 60, 40.0])[:kinds], np.linspace(12, 70, kinds)
    price, hours, share = np.linspace(900, 280, kinds) * size, [0.5, 3.5, 4.7], [1.0, 0.75, 0.5]

    def year(b: Any, t: int) -> None:
        b.build = pyo.Var(range(kinds), domain=pyo.NonNegativeIntegers)
        b.capacity = pyo.Var(range(kinds), bounds=lambda b, k: (0, 10 * size[k]))
        b.output, b.unmet = pyo.Var(range(kinds), range(3), bounds=(0, None)), pyo.Var(range(3), bounds=(0, None))
        peak, gas = 1000.0, 1.0
        if t:
            draws = np.column_stack(
                [(1000 + 130 * t) * rng.uniform(0.8, 1.2, outcomes), rng.uniform(0.7, 1.5, outcomes)]
            )
            b.market = sdro.RandomVar(range(2), distribution=draws)
            peak, gas = b.market[0], b.market[1]
        b.rows = pyo.ConstraintList()
        for k in range(kinds):
            b.rows.add(b.capacity[k] == (m.year[t - 1].capacity[k] if t else 0) + size[k] * b.build[k])
            for block in range(3):
                b.rows.add(b.output[k, block] <= b.capacity[k])
        for block in range(3):
            b.rows.add(sum(b.output[:, block]) + b.unmet[block] == share[block] * peak)
        running = sum(hours[block] * fuel[k] * (gas if k else 1) * b.output[k, block] for k, block in b.output)
        unmet = sum(1000 * hours[block] * b.unmet[block] for block in range(3))
        b.cost = pyo.Objective(expr=0.92**t * (sum(price[k] * b.build[k] for k in range(kinds)) + running + unmet))

    m.year = sdro.Stage(range(years), rule=year)
    return m
