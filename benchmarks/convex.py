"""Convex stages, against Clarabel on the extensive form and against textbook SDDP on cvxpy."""

import time
from pathlib import Path

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo

import pyomo_sdro as sdro
from benchmarks.cone_models import Feeder, Inverters
from benchmarks.measure import Table, solve

_OUTCOMES = 2000
_PATIENCE = 15  # times our seconds, after which the peer is stopped


def cones(folder: Path) -> Table:
    solve("sdro", Inverters(5, 100).model())  # which loads the compiled code
    cases = {f"{sites} inverter{'s' * (sites > 1)}": Inverters(sites, _OUTCOMES) for sites in (1, 5, 20, 50)}
    cases |= {f"feeder of {buses} lines": Feeder(buses, _OUTCOMES) for buses in (10, 30)}
    for name, case in cases.items():
        runs = sorted((solve("sdro", case.model()) for _ in range(3)), key=lambda results: results.seconds)
        results = runs[1]
        peer = case.extensive_form()
        peer.solve(solver=cp.CLARABEL, max_threads=1)
        theirs = peer.solver_stats.solve_time  # without cvxpy's own work
        yield {
            "model": name,
            "passes": len(results.history),
            "ours": f"{results.seconds:.2f} s",
            "Clarabel": f"{theirs:.1f} s",
            "ratio": f"{theirs / results.seconds:.1f}",
            "difference": f"{results.objective / peer.value - 1:.0e}",
        }


class Portfolio:
    """Trade assets at a fee, and consume with a logarithmic utility. The last stage consumes all that is left."""

    FEE = 0.005
    WEALTH = 100.0

    def __init__(self, assets: int = 20, stages: int = 12, outcomes: int = 30) -> None:
        rng = np.random.default_rng(0)
        self.assets, self.stages = assets, stages
        market = rng.normal(size=(outcomes, 1)) * rng.uniform(0.02, 0.1, assets)
        shocks = market + rng.normal(size=(outcomes, assets)) * rng.uniform(0.05, 0.15, assets)
        self.returns = np.exp(shocks - shocks.mean(axis=0) + rng.uniform(0.01, 0.03, assets))

    def model(self) -> pyo.ConcreteModel:
        m, assets = pyo.ConcreteModel(), range(self.assets)

        def period(b: pyo.Block, t: int) -> None:
            b.held, b.bought, b.sold = (pyo.Var(assets, bounds=(0, None)) for _ in range(3))
            b.consumed = pyo.Var(bounds=(0, None))
            if t:
                b.growth = sdro.RandomVar(assets, distribution=self.returns)
            before = [b.growth[i] * m.period[t - 1].held[i] if t else self.WEALTH / self.assets for i in assets]
            b.trade = pyo.Constraint(assets, rule=lambda b, i: b.held[i] == before[i] + b.bought[i] - b.sold[i])
            cash = sum((1 - self.FEE) * b.sold[i] - (1 + self.FEE) * b.bought[i] for i in assets)
            b.budget = pyo.Constraint(expr=b.consumed <= cash)
            b.utility = pyo.Objective(expr=pyo.log(b.consumed), sense=pyo.maximize)

        m.period = sdro.Stage(range(self.stages), rule=period)
        return m

    def _stage(self, t: int, cuts: list[tuple[float, np.ndarray]]) -> tuple[cp.Problem, cp.Parameter, cp.Variable]:
        """The first constraint is the one whose duals give the slope."""
        before, future = cp.Parameter(self.assets), cp.Variable()
        held, bought, sold = (cp.Variable(self.assets, nonneg=True) for _ in range(3))
        cash = cp.sum((1 - self.FEE) * sold - (1 + self.FEE) * bought)
        constraints = [held - bought + sold == before, future <= (self.stages - 1 - t) * np.log(10 * self.WEALTH)]
        if cuts:
            intercepts, slopes = map(np.array, zip(*cuts, strict=True))
            constraints.append(future <= intercepts + slopes @ held)
        if t < self.stages - 1:  # No optimum meets this. Without it, the first passes hand on nothing and fail.
            constraints.append(cash <= 2 * cp.sum(held) / (self.stages - 1 - t))
        return cp.Problem(cp.Maximize(cp.log(cash) + future), constraints), before, held

    def textbook(self, target: float, seconds: float) -> tuple[float, float]:
        """Train until the bound is at the target. Return the bound and the seconds."""
        rng, started = np.random.default_rng(0), time.perf_counter()
        cuts: list[list[tuple[float, np.ndarray]]] = [[] for _ in range(self.stages)]
        stages = [self._stage(t, []) for t in range(self.stages)]

        def value(t: int, holdings: np.ndarray) -> float:
            stages[t][1].value = holdings
            try:
                return stages[t][0].solve(solver=cp.CLARABEL)
            except cp.SolverError:
                return stages[t][0].solve(solver=cp.SCS)

        first = np.full(self.assets, self.WEALTH / self.assets)
        while (bound := value(0, first)) > target and time.perf_counter() < started + seconds:
            states = [stages[0][2].value]
            for t in range(1, self.stages - 1):
                value(t, states[-1] * rng.choice(self.returns))
                states.append(stages[t][2].value)
            for t in range(self.stages - 1, 0, -1):
                height, slope = 0.0, np.zeros(self.assets)
                for growth in self.returns:
                    height += value(t, growth * states[t - 1]) / len(self.returns)
                    slope += growth * stages[t][0].constraints[0].dual_value / len(self.returns)
                cuts[t - 1].append((height - slope @ states[t - 1], slope))
                stages[t - 1] = self._stage(t - 1, cuts[t - 1])
        return bound, time.perf_counter() - started


def portfolio(folder: Path) -> Table:
    case = Portfolio()
    results = solve("sddp", case.model(), iteration_limit=40)
    bound, theirs = case.textbook(results.bound, _PATIENCE * results.seconds)
    beyond = "over " if bound > results.bound else ""
    yield {
        "bound": f"{results.bound:.3f}",
        "ours": f"{results.seconds:.2f} s",
        "textbook": f"{beyond}{theirs:.0f} s",
        "its bound": f"{bound:.3f}",
        "ratio": f"{beyond}{theirs / results.seconds:.0f}",
    }


def tracking(products: int) -> pyo.ConcreteModel:
    """Six stages, each with two squares for each product, which share a capacity."""
    m, items, rng = pyo.ConcreteModel(), range(products), np.random.default_rng(0)
    demands, weights = rng.uniform(5, 15, (20, products)), rng.uniform(0.5, 2, (2, products))

    def week(b: pyo.Block, t: int) -> None:
        b.made, b.stock = pyo.Var(items, bounds=(0, None)), pyo.Var(items)
        if t:
            b.demand = sdro.RandomVar(items, distribution=demands)
        left = [m.week[t - 1].stock[i] - b.demand[i] if t else 0 for i in items]
        b.balance = pyo.Constraint(items, rule=lambda b, i: b.stock[i] == left[i] + b.made[i])
        b.capacity = pyo.Constraint(expr=sum(b.made.values()) <= 9 * products)
        b.cost = pyo.Objective(
            expr=sum(weights[0, i] * b.made[i] ** 2 + weights[1, i] * b.stock[i] ** 2 for i in items)
        )

    m.week = sdro.Stage(range(6), rule=week)
    return m


def many_squares(folder: Path) -> Table:
    for products in (1, 5, 20, 50):
        solve("sddp", tracking(products), iteration_limit=2, precision=0.5)  # which loads the compiled code
        last = solve("sddp", tracking(products), iteration_limit=100, precision=0.5).history.iloc[-1]
        yield {
            "squares a stage": 2 * products,
            "100 iterations": f"{last.seconds:.2f} s",
            "a solve": f"{1e3 * last.seconds / last.lp_solves:.2f} ms",
        }
