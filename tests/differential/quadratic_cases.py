"""Random staged models with quadratic costs, written once for Pyomo and once, scenario by scenario, for cvxpy."""

import itertools
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo

from pyomo_sdro import RandomVar, Stage
from tests.differential.criteria import completed, weighed


@dataclass
class Case:
    """Each stage has a free variable, a bounded one and a shortage. The first stage is not random."""

    seed: int
    stages: int = 2
    criterion: str = "mean"
    sense: int = 1
    summed: bool = False  # one objective outside the stages
    integer: tuple[int, ...] = ()  # the stages whose bounded variable is an integer
    outcomes: int = 4

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        self.size, self.money = 10.0 ** rng.integers(-2, 4) if not self.integer else 1.0, 10.0 ** rng.integers(-3, 4)
        self.demand = [rng.uniform(2, 9, self.outcomes if t else 1) * self.size for t in range(self.stages)]
        self.price = [rng.choice([0, 0.5, 1, 3], self.outcomes) if t else np.ones(1) for t in range(self.stages)]
        roots = rng.normal(size=(self.stages, 2, 2)) * [1, rng.integers(2)]
        self.matrix, self.linear = roots @ roots.transpose(0, 2, 1), rng.uniform(-3, 3, (self.stages, 3))
        self.most = 6 if len(self.integer) < 2 else 2  # the oracle enumerates integers
        self.on = rng.random((self.stages, 3)) < 0.75

    def cost(self, t, x, before, demand, price, quadratic_form):
        """Both libraries read these operators alike."""
        free, made, short = (each / self.size for each in x)
        cost = self.linear[t, 0] * free + self.linear[t, 1] * made + (4 + self.linear[t, 2]) * short + 40 * (t == 0)
        cost += 0.5 * (free - demand / self.size) ** 2 + int(self.on[t, 0]) * price * made**2
        if self.on[t, 1]:
            cost += quadratic_form([free, made], self.matrix[t])
        if t and self.on[t, 2]:
            cost += 0.7 * (made - before[1] / self.size) ** 2
        return cost

    def rows(self, t, x, before, demand):
        return [x[1] + x[2] + (0.5 * before[1] if t else 0) >= demand, x[0] - x[1] <= 2 * self.size]

    def model(self):
        m, costs, before = pyo.ConcreteModel(), [], None
        m.stage = Stage(range(self.stages))
        for t, stage in m.stage.items():
            stage.free, stage.short = pyo.Var(), pyo.Var(bounds=(0, None))
            domain = pyo.Integers if t in self.integer else pyo.Reals
            stage.made = pyo.Var(bounds=(0, self.most * self.size), domain=domain)
            x, demand, price = (stage.free, stage.made, stage.short), self.demand[t][0], 1.0
            if t:
                stage.data = RandomVar(range(2), distribution=np.column_stack([self.demand[t], self.price[t]]))
                demand, price = stage.data[0], stage.data[1]
            stage.rows = pyo.Constraint(range(2), rule=dict(enumerate(self.rows(t, x, before, demand))))
            costs.append(self.cost(t, x, before, demand, price, _multiplied_out))
            before = x
        return completed(m, costs, self)

    def optimum(self):
        """Integers are enumerated: the first stage's here, and the last stage's after each of those."""
        if not self.integer:
            return self.sense * self.money * self._solved({})
        later = [(at,) for at in range(self.outcomes)] if 1 in self.integer else []
        assert self.stages == 2 and 0 in self.integer and (not later or self.criterion == "mean")
        values = []
        for first in range(self.most + 1):
            # With the state held, each outcome's best integer does not depend on the others.
            choices = range(self.most + 1 if later else 0)
            table = [self._leaves({(): first} | dict.fromkeys(later, held)) for held in choices]
            best = dict(zip(later, np.argmin(table, axis=0), strict=True)) if later else {}
            values.append(self._solved({(): first} | best))
        return self.sense * self.money * min(values)

    def _leaves(self, held):
        self._solved(held)
        return [value.value for value in self._children]

    def _solved(self, held):
        rows = []
        problem = cp.Problem(cp.Minimize(self._value((), None, rows, held)), rows)
        problem.solve(solver=cp.CLARABEL)
        assert problem.status == cp.OPTIMAL
        return problem.value

    def _value(self, history, before, rows, held):
        t, at, scaled = len(history), history[-1] if history else 0, cp.Variable(3)
        x, demand = self.size * scaled, self.demand[t][at]
        x = [x[0], x[1], x[2]]
        rows += [scaled[1] >= 0, scaled[1] <= self.most, scaled[2] >= 0]
        rows += [row.expr / self.size <= 0 for row in self.rows(t, x, before, demand)]
        rows += [scaled[1] == held[history]] if history in held else []
        cost = self.cost(t, x, before, demand, self.price[t][at], lambda v, q: cp.quad_form(cp.hstack(v), q, True))
        if t == self.stages - 1:
            return cost
        self._children = [self._value((*history, each), x, rows, held) for each in range(self.outcomes)]
        totals = cost + cp.hstack(self._children)
        return weighed(totals, self.criterion)


def _multiplied_out(x, matrix):
    return sum(matrix[i, j] * x[i] * x[j] for i, j in itertools.product(range(2), repeat=2))
