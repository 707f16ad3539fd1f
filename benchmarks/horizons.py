"""Many nodes and many stages: the time to the first iteration, beside the time to build the Pyomo model."""

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

from benchmarks.measure import Table, in_new_process, solve
from pyomo_sdro import MarkovChain, RandomVar, Stage, add_stages

_SHOCKS = np.array([-10.0, 10.0])


def lattice(stages: int, nodes: int = 100) -> pyo.ConcreteModel:
    """Twenty gas stores under a price that follows a Markov chain."""
    stores, grid = range(20), np.linspace(-1, 1, nodes)
    step = np.exp(-((grid[:, None] - grid) ** 2) / 0.02)

    def month(b: Stage, t: int) -> None:
        b.price = RandomVar()
        b.level = pyo.Var(stores, bounds=(0, 1))
        b.put, b.take = pyo.Var(stores, bounds=(0, 0.3)), pyo.Var(stores, bounds=(0, 0.4))
        before = m.month[t - 1].level if t else np.zeros(20)
        b.balance = pyo.Constraint(
            stores, rule=lambda b, i: b.level[i] == before[i] + (0.99 - i / 500) * b.put[i] - 1.01 * b.take[i]
        )
        b.profit = pyo.Objective(expr=b.price * sum(b.take[i] - b.put[i] for i in stores), sense=pyo.maximize)

    m = pyo.ConcreteModel()
    m.month = Stage(range(stages), rule=month)
    prices = {node: {"price": 7 * np.exp(point)} for node, point in enumerate(grid)}
    m.market = MarkovChain(prices, step / step.sum(axis=1, keepdims=True), initial=nodes // 2)
    return m


def _load(hour: int) -> float:
    return float(140 + 60 * np.sin(hour / 3.8))


def hourly(hours: int) -> pyo.ConcreteModel:
    """A capacity, and then its dispatch hour by hour."""

    def hour(b: Stage, t: int) -> None:
        if t == 0:
            b.capacity = pyo.Var(bounds=(0, 500))
            b.cost = pyo.Objective(expr=8 * hours * b.capacity)
            return
        b.shock = RandomVar(distribution=_SHOCKS)
        b.own, b.bought = pyo.Var(domain=pyo.NonNegativeReals), pyo.Var(domain=pyo.NonNegativeReals)
        b.limit = pyo.Constraint(expr=b.own <= m.hour[0].capacity)
        b.meet = pyo.Constraint(expr=b.own + b.bought == _load(t) + b.shock)
        b.cost = pyo.Objective(expr=20 * b.own + 60 * b.bought)

    m = pyo.ConcreteModel()
    m.hour = Stage(range(hours + 1), rule=hour)
    return m


def converted(hours: int) -> pyo.ConcreteModel:
    """The same dispatch, written as a deterministic model and staged by `add_stages`."""
    m = pyo.ConcreteModel()
    m.hours = pyo.RangeSet(0, hours)
    m.capacity, m.shock = pyo.Var(bounds=(0, 500)), pyo.Param(m.hours, initialize=0.0, mutable=True)
    m.own, m.bought = pyo.Var(m.hours, bounds=(0, None)), pyo.Var(m.hours, bounds=(0, None))
    m.limit = pyo.Constraint(m.hours, rule=lambda m, t: m.own[t] <= m.capacity)
    m.meet = pyo.Constraint(m.hours, rule=lambda m, t: m.own[t] + m.bought[t] == _load(t) + m.shock[t])
    m.cost = pyo.Objective(expr=8 * hours * m.capacity + sum(20 * m.own[t] + 60 * m.bought[t] for t in m.hours))
    return add_stages(m, over=m.hours, random={"shock": _SHOCKS})


MODELS: dict[str, Callable[[int], pyo.ConcreteModel]] = {
    "Markov lattice": lattice,
    "hourly": hourly,
    "hourly, by add_stages": converted,
}


def _first_iteration(name: str, stages: int, lp_solver: str) -> float:
    """The CPU seconds from the call of `solve` to the end of its first iteration."""
    model, ended = MODELS[name](stages), list[float]()

    def stop(row: object) -> bool:
        ended.append(time.process_time())
        raise KeyboardInterrupt  # so that no estimate follows

    solve("sddp", hourly(8), iteration_limit=1, lp_solver=lp_solver)
    started = time.process_time()
    solve("sddp", model, callback=stop, lp_solver=lp_solver)
    return ended[0] - started


def _building(name: str, stages: int) -> float:
    started = time.process_time()
    MODELS[name](stages)
    return time.process_time() - started


def first_iteration(folder: Path) -> Table:
    for name, sizes in (("Markov lattice", (6, 24)), ("hourly", (2190, 8760)), ("hourly, by add_stages", (8760,))):
        for stages in sizes:
            built = in_new_process(_building, name, stages)[0]
            seconds, _, added = in_new_process(_first_iteration, name, stages, "auto")
            yield {
                "model": name,
                "stages": stages,
                "building, s": f"{built:.2f}",
                "first iteration, s": f"{seconds:.2f}",
                "ratio": f"{seconds / built:.1f}",
                "ms a stage": f"{1000 * seconds / stages:.2f}",
                "kB a stage": f"{1024 * added / stages:.0f}",
            }


def beside_highs(folder: Path) -> Table:
    """At a quarter of the stages, since HiGHS keeps a model for each node."""
    for name, stages in (("Markov lattice", 6), ("hourly", 2190)):
        ours, theirs = (in_new_process(_first_iteration, name, stages, lp_solver) for lp_solver in ("auto", "highs"))
        yield {
            "model": name,
            "stages": stages,
            "time / HiGHS path's": f"{ours[0] / theirs[0]:.2f}",
            "peak memory / HiGHS path's": f"{ours[1] / theirs[1]:.2f}",
        }
