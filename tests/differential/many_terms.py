"""Random staged models with many products, each of which has a convex cost and a convex constraint."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo

from pyomo_sdro import RandomVar, Stage
from tests.differential.convex_cases import CONSTRAINTS, TERMS


@dataclass
class Products:
    """The products share a capacity. Half of what is made in one stage is there again in the next."""

    term: str
    constraint: str
    seed: int = 0
    products: int = 6
    stages: int = 2
    outcomes: int = 20

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        self.size, self.money = 10.0 ** rng.integers(-2, 4), 10.0 ** rng.integers(-3, 4)
        counts = [1] + [self.outcomes] * (self.stages - 1)
        self.demand = [rng.uniform(2, 7, (count, self.products)) for count in counts]
        self.linear = rng.uniform(-2, 2, (self.stages, self.products, 3))

    def stage(self, t, x, before, demand, library):
        cost, rows = 100 * (t == 0), [sum(made for _, made, _ in x) <= 2.5 * self.products]
        for i, (free, made, short) in enumerate(x):
            available = made + 0.5 * before[i][1] if t else made
            cost += self.linear[t, i, 0] * free + self.linear[t, i, 1] * made + (5 + self.linear[t, i, 2]) * short
            cost += TERMS[self.term][library](free, available, short, demand[i])
            rows += [available + short >= demand[i], free - made <= 2, free + made >= -3]
            rows.append(CONSTRAINTS[self.constraint][library](free, made, short, demand[i]))
        return cost, rows

    def model(self):
        m, before, products = pyo.ConcreteModel(), None, range(self.products)
        m.stage = Stage(range(self.stages))
        for t, stage in m.stage.items():
            stage.free, stage.short = pyo.Var(products), pyo.Var(products, bounds=(0, None))
            stage.made = pyo.Var(products, bounds=(0, 4 * self.size))
            if t:
                stage.demand = RandomVar(products, distribution=self.demand[t])
            x = [[each[i] / self.size for each in (stage.free, stage.made, stage.short)] for i in products]
            cost, rows = self.stage(t, x, before, stage.demand if t else self.demand[0][0], 0)
            stage.rows = pyo.Constraint(range(len(rows)), rule=dict(enumerate(rows)))
            stage.cost = pyo.Objective(expr=self.money * cost)
            before = x
        return m

    def optimum(self):
        rows = []
        problem = cp.Problem(cp.Minimize(self._value(0, self.demand[0][0], None, rows)), rows)
        return self.money * problem.solve(solver=cp.CLARABEL)

    def _value(self, t, demand, before, rows):
        x = [(cp.Variable(), cp.Variable(bounds=[0, 4]), cp.Variable(nonneg=True)) for _ in range(self.products)]
        cost, own = self.stage(t, x, before, demand, 1)
        rows += own
        if t == self.stages - 1:
            return cost
        return cost + sum(self._value(t + 1, later, x, rows) for later in self.demand[t + 1]) / self.outcomes
