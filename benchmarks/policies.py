"""How fast a policy from one program simulates and decides, beside one from a decomposition of the same sample."""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy import stats

import pyomo_sdro as sdro
from benchmarks.measure import Table, median_seconds, solve

PATHS = 1000


def stores(items: int, periods: int, kind: str = "linear", demand: Any = None) -> pyo.ConcreteModel:
    """Stocks that share a capacity. Production is "linear", has a "convex" cost, or has "integer" set-ups."""
    goods = range(items)
    m = pyo.ConcreteModel()

    def period(b: Any, t: int) -> None:
        b.stock = pyo.Var(goods, bounds=(0, 30))
        b.make = pyo.Var(goods, bounds=(0, None))
        b.lost = pyo.Var(goods, bounds=(0, None))
        if t:
            b.demand = sdro.RandomVar(goods, distribution=stats.gamma(6, scale=1 + t % 2) if demand is None else demand)
        b.rows = pyo.ConstraintList()
        for i in goods:
            left = m.period[t - 1].stock[i] - b.demand[i] if t else 0
            b.rows.add(b.stock[i] == left + b.make[i] + b.lost[i])
        b.rows.add(sum(b.make.values()) <= 9 * items)
        cost = sum(2 * b.make[i] + 0.3 * b.stock[i] + (8 + i) * b.lost[i] for i in goods)
        if kind == "convex":
            cost += 0.1 * sum(b.make[i] ** 2 for i in goods)
        if kind == "integer":
            b.running = pyo.Var(domain=pyo.Binary)
            b.rows.add(sum(b.make.values()) <= 9 * items * b.running)
            cost += 10 * items * b.running
        b.cost = pyo.Objective(expr=cost)

    m.period = sdro.Stage(range(periods), rule=period)
    return m


class Case(NamedTuple):
    build: Callable[[], pyo.ConcreteModel]
    samples: int | None
    peer: str


CASES = {
    "2 stages, linear": Case(partial(stores, 20, 2), 200, "lshaped"),
    "2 stages, integer": Case(partial(stores, 1, 2, "integer"), 10, "lshaped"),
    "2 stages, convex": Case(partial(stores, 3, 2, "convex"), 50, "lshaped"),
    "6 stages, on the plan": Case(partial(stores, 1, 6, demand=[3, 7, 11, 16]), None, "sddp"),
    "4 stages, linear": Case(partial(stores, 3, 4), 12, "sddp"),
    "6 stages, linear": Case(partial(stores, 3, 6), 4, "sddp"),
    "5 stages, linear, 20 states": Case(partial(stores, 20, 5), 3, "sddp"),
    "4 stages, convex": Case(partial(stores, 3, 4, "convex"), 5, "sddp"),
    "3 stages, integer": Case(partial(stores, 1, 3, "integer"), 4, "sddp"),
}


def _reloaded(solver: str, case: Case) -> sdro.Policy:
    model = case.build()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "stores.policy"
        solve(solver, model, samples=case.samples).policy.save(path)
        return sdro.load_policy(path, model)


def _simulated(policy: sdro.Policy, seed: int) -> tuple[float, float]:
    """The seconds, and the mean cost."""
    started = time.perf_counter()
    costs = policy.simulate(PATHS, seed).costs
    return time.perf_counter() - started, float(np.mean(costs))


def _seconds_to_decide(policy: sdro.Policy, demand: float) -> float:
    """In the second stage, which has the largest rest of the tree."""
    first = policy.decide()
    values = {"demand": np.full(len(first.state), demand)}
    return median_seconds(lambda: policy.decide(1, first, values))


def one_program(folder: Path) -> Table:
    """Both policies are saved and loaded, and follow the same fresh draws twice."""
    for name, case in CASES.items():
        ours = _reloaded("extensive", case)
        theirs = _reloaded(case.peer, case)
        _simulated(theirs, 0)  # which loads whatever compiled code both need
        first, _ = _simulated(ours, 0)
        later, cost = _simulated(ours, 1)
        peer, peer_cost = _simulated(theirs, 1)
        yield {
            "model": name,
            "peer": f"{case.peer}, {peer:.2f} s",
            "first simulate": f"{first:.2f} s",
            "later ones": f"{later:.2f} s",
            "their ratio": f"{later / peer:.1f}",
            "cost beside the peer's": f"{cost / peer_cost - 1:+.2%}",
            "ratio for decide": f"{_seconds_to_decide(ours, 7) / _seconds_to_decide(theirs, 7):.1f}",
        }
