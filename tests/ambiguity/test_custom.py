"""A user's own set gives the same worst case in any units."""

import cvxpy as cp
import numpy as np
import pytest

from pyomo_sdro.ambiguity.custom import CustomSet

VALUES = np.random.default_rng(1).gamma(25, 0.04, 30)  # near one, where cvxpy needs no help
NOMINAL = np.full(30, 1 / 30)


def moments(q, p, x):
    return [q @ x**power == p @ x**power for power in (1, 2)]


def bands(q, p, x):
    powers = np.array([x, x**2, x**3])
    return [powers @ q <= 1.02 * powers @ p, powers @ q >= 0.98 * powers @ p, q <= 0.3, cp.sum(q) == 1]


def distance(q, p, x):
    return [cp.abs((q - p) @ x) <= 0.01 * p @ x, cp.abs((q - p) @ x**2) <= 0.01 * p @ x**2]


def ellipse(q, p, x):
    return [cp.square((q - p) @ x) <= 0.01 * x.var(), q @ (x - p @ x) ** 2 <= 1.1 * x.var()]


def norms(q, p, x):
    shift = np.array([x, x**2]) @ (q - p)
    return [
        cp.norm(cp.multiply(x, q - p)) <= 0.2 * p @ x,
        cp.sum_squares(shift[0]) <= 0.01 * x.var(),
        cp.pos(shift) <= [0, 0.01 * p @ x**2],
    ]


def entropy(q, p, x):
    return [cp.sum(cp.rel_entr(q, p)) <= 0.1, cp.sum(cp.square(q - p) / p) <= 0.3, q @ x == p @ x]


def semidefinite(q, p, x):
    powers = np.array([x, x**2])
    return [1.05 * (powers * p) @ powers.T - powers @ cp.diag(q) @ powers.T >> 0]


def cone(q, p, x):
    return [cp.SOC(cp.Constant(0.05 * p @ x**2), cp.multiply(x**2, q - p))]


def own_variable(q, p, x):
    mean = cp.Variable()
    return [mean == q @ x, mean >= 0.99 * p @ x, q @ x**2 <= 1.01 * p @ x**2]


def transport(q, p, x):
    plan = cp.Variable((len(x), len(x)), nonneg=True)
    moved = cp.sum(cp.multiply(np.abs(x[:, None] - x), plan))
    return [cp.sum(plan, axis=0) == q, cp.sum(plan, axis=1) == p, moved <= 0.02 * p @ x]


@pytest.mark.parametrize("unit", [1e-3, 1e5])
@pytest.mark.parametrize(
    "written", [moments, bands, distance, ellipse, norms, entropy, semidefinite, cone, own_variable, transport]
)
def test_the_worst_case_does_not_depend_on_the_units(written, unit):
    search = CustomSet("Own", None, lambda q, p, points: written(q, p, points[:, 0])).search(unit * VALUES[:, None])
    for order in (0.9, 1.1):
        costs, weights = -np.minimum(VALUES, order), cp.Variable(len(VALUES), nonneg=True)
        problem = cp.Problem(cp.Maximize(costs @ weights), [cp.sum(weights) == 1, *written(weights, NOMINAL, VALUES)])
        assert search(unit * costs, NOMINAL) @ costs == pytest.approx(problem.solve("CLARABEL"), rel=1e-5)


def test_bounds_on_each_weight_with_a_rare_outcome():
    nominal, costs = np.array([0.5, 0.3, 0.2 - 1e-9, 1e-9]), np.array([0.0, 1, 2, 3])
    for written in (lambda q, p, x: [q <= 1.5 * p, q >= 0.5 * p], lambda q, p, x: [cp.abs(q - p) <= 0.5 * p]):
        weights = CustomSet("Own", None, written).search(costs[:, None])(costs, nominal)
        assert weights == pytest.approx([0.25, 0.45, 0.3, 0], abs=1e-6)
