"""Random staged models with convex costs and constraints, written once for Pyomo and once, as a tree, for cvxpy."""

import itertools
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo

from pyomo_sdro import RandomVar, Stage
from tests.differential.criteria import completed, weighed

Q = np.array([[2.0, 0.5], [0.5, 1.0]])


def norm(*entries):
    return cp.norm(cp.hstack(entries))


def quadratic_form(x, y):
    return sum(Q[i, j] * a * b for (i, a), (j, b) in itertools.product(enumerate((x, y)), repeat=2))


# Convex functions of a free x, of y and z that are not negative, and of a positive random d.
TERMS = {
    "log": (lambda x, y, z, d: -3 * d * pyo.log(y + 0.5 * z), lambda x, y, z, d: -3 * d * cp.log(y + 0.5 * z)),
    "exp": (
        lambda x, y, z, d: pyo.exp(0.3 * d - y) + 2**x,
        lambda x, y, z, d: cp.exp(0.3 * d - y) + cp.exp(x * np.log(2)),
    ),
    "sqrt": (lambda x, y, z, d: -4 * pyo.sqrt(d * y) - z**0.3, lambda x, y, z, d: -4 * cp.sqrt(d * y) - z**0.3),
    "power": (lambda x, y, z, d: y**1.5 + z * z * z / 9 + x**4 / 50, lambda x, y, z, d: y**1.5 + z**3 / 9 + x**4 / 50),
    "inverse": (lambda x, y, z, d: d / y + (y + z) ** -2, lambda x, y, z, d: d * cp.inv_pos(y) + (y + z) ** -2),
    "entropy": (lambda x, y, z, d: 2 * y * (pyo.log(y / d) - 1), lambda x, y, z, d: 2 * (cp.rel_entr(y, d) - y)),
    "divergence": (lambda x, y, z, d: y * pyo.log(y / (z + 1)), lambda x, y, z, d: cp.rel_entr(y, z + 1)),
    "abs": (lambda x, y, z, d: d * abs(x - y) + abs(z - d), lambda x, y, z, d: d * cp.abs(x - y) + cp.abs(z - d)),
    "ratio": (lambda x, y, z, d: (x - d) ** 2 / (y + 1), lambda x, y, z, d: cp.quad_over_lin(x - d, y + 1)),
    "norm": (
        lambda x, y, z, d: 3 * pyo.sqrt((x - d) ** 2 + 4 * y**2 + z**2 + 1),
        lambda x, y, z, d: 3 * norm(x - d, 2 * y, z, 1),
    ),
    "deviation": (
        lambda x, y, z, d: quadratic_form(x, y) ** 0.5,
        lambda x, y, z, d: cp.norm(np.linalg.cholesky(Q).T @ cp.hstack([x, y])),
    ),
    "multiplied out": (lambda x, y, z, d: y * y - 2 * d * y + d**2, lambda x, y, z, d: (y - d) ** 2),
    "cobb-douglas": (
        lambda x, y, z, d: -5 * y**0.25 * (z + 1) ** 0.5,
        lambda x, y, z, d: -5 * cp.geo_mean(cp.hstack([y, z + 1, 1]), [1, 2, 1]),
    ),
    "nested": (
        lambda x, y, z, d: pyo.exp(abs(x - 1) / 4) - pyo.log(pyo.sqrt(y) + z) + pyo.log(1 + pyo.exp(d - y)),
        lambda x, y, z, d: cp.exp(cp.abs(x - 1) / 4) - cp.log(cp.sqrt(y) + z) + cp.logistic(d - y),
    ),
}

# Constraints that a large z meets.
CONSTRAINTS = {
    "cone": (lambda x, y, z, d: (x - d) ** 2 + (y - 1) ** 2 <= z**2, lambda x, y, z, d: norm(x - d, y - 1) <= z),
    "rotated cone": (
        lambda x, y, z, d: z * (y + 1) >= (x - d) ** 2 + 1,
        lambda x, y, z, d: cp.quad_over_lin(cp.hstack([x - d, 1]), y + 1) <= z,
    ),
    "variance": (
        lambda x, y, z, d: quadratic_form(x, y) <= 2 * d,
        lambda x, y, z, d: cp.quad_form(cp.hstack([x, y]), Q) <= 2 * d,
    ),
    "loss": (lambda x, y, z, d: y - 0.02 * d * y**2 + z >= d, lambda x, y, z, d: y - 0.02 * d * y**2 + z >= d),
    "yield": (
        lambda x, y, z, d: 2 * pyo.log(y + z) >= 0.3 * d + x,
        lambda x, y, z, d: 2 * cp.log(y + z) >= 0.3 * d + x,
    ),
}


@dataclass
class Case:
    """Each stage has a free variable x, a bounded one y and a shortage z. The first stage is not random."""

    seed: int
    stages: int = 2
    criterion: str = "mean"
    integer: bool = False  # whether each y of the first stage is
    outcomes: int = 3

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        self.sense, self.summed = (-1) ** (self.seed // 2), self.seed % 3 == 0
        self.size, self.money = 1.0 if self.integer else 10.0 ** rng.integers(-2, 4), 10.0 ** rng.integers(-3, 4)
        self.demand = [rng.uniform(2, 7, self.outcomes if t else 1) for t in range(self.stages)]
        self.linear = rng.uniform(-2, 2, (self.stages, 3))
        # Consecutive seeds take every term and every constraint in turn.
        self.terms = [list(TERMS)[(self.seed + 5 * t) % len(TERMS)] for t in range(self.stages)]
        self.constraints = [list(CONSTRAINTS)[(self.seed + 2 * t) % len(CONSTRAINTS)] for t in range(self.stages)]

    def stage(self, t, x, before, demand, library):
        """The cost and the constraints, of variables that have been divided by their size."""
        free, made, short = x
        available = made + 0.5 * before[1] if t else made
        cost = self.linear[t, 0] * free + self.linear[t, 1] * made + (5 + self.linear[t, 2]) * short + 100 * (t == 0)
        cost += TERMS[self.terms[t]][library](free, available, short, demand)
        curved = CONSTRAINTS[self.constraints[t]][library](free, made, short, demand)
        return cost, [available + short >= demand, free - made <= 2, free + made >= -3, curved]

    def model(self):
        m, costs, before = pyo.ConcreteModel(), [], None
        m.stage = Stage(range(self.stages))
        for t, stage in m.stage.items():
            stage.free, stage.short = pyo.Var(), pyo.Var(bounds=(0, None))
            stage.made = pyo.Var(bounds=(0, 4 * self.size), domain=pyo.Integers if self.integer > t else pyo.Reals)
            if t:
                stage.demand = RandomVar(distribution=self.demand[t])
            x = [each / self.size for each in (stage.free, stage.made, stage.short)]
            cost, rows = self.stage(t, x, before, stage.demand if t else self.demand[0][0], 0)
            stage.rows = pyo.Constraint(range(len(rows)), rule=dict(enumerate(rows)))
            costs.append(cost)
            before = x
        return completed(m, costs, self)

    def optimum(self):
        """The integers are enumerated."""
        rows, first, held = [], cp.Variable(3), cp.Parameter()
        objective = cp.Minimize(self._value(0, 0, first, None, rows))
        problem, values = cp.Problem(objective, rows + [first[1] == held] * self.integer), []
        for held.value in range(5 if self.integer else 1):
            try:
                problem.solve(solver=cp.CLARABEL)
                values.append(problem.solution.opt_val if problem.status != cp.USER_LIMIT else np.inf)
            except cp.SolverError:  # on the edge of a logarithm's domain
                assert self.integer and held.value == 0
        return self.sense * self.money * min(values)

    def _value(self, t, outcome, x, before, rows):
        cost, own = self.stage(t, [x[0], x[1], x[2]], before, self.demand[t][outcome], 1)
        rows += [*own, x[1] >= 0, x[1] <= 4, x[2] >= 0]
        if t == self.stages - 1:
            return cost
        totals = cost + cp.hstack([self._value(t + 1, at, cp.Variable(3), x, rows) for at in range(self.outcomes)])
        return weighed(totals, self.criterion)
