"""Convex terms as users spell them, against SciPy's SLSQP on the same formulas."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr import MaxExpression
from pyomo.environ import exp, log, sqrt
from scipy import stats
from scipy.optimize import minimize

import pyomo_sdro as sdro
from tests.models import solve

DEMANDS = (5.0, 6.0, 8.0)
SIZES = (1, 1e-4, 1e6)  # of the variables
X, Y, Z = (0, 3), (0, 4), (-2, 2)  # the bounds. Only x is decided before the random d is known.

COSTS = {
    "delay": lambda x, y, z, d: 3 / (d - y) + 1 / (7.5 - x - y),
    "queue": lambda x, y, z, d: y / (d - y) + 2 * x / (3.5 - x),
    "utilisation": lambda x, y, z, d: (y / d) / (1 - y / d),
    "saturation": lambda x, y, z, d: -9 * (x + y) / (d + 2 * x + 2 * y) + 1.3 * (x + y),
    "travel time": lambda x, y, z, d: 0.5 * (x + y) * (1 + 0.15 * ((x + y) / d * 3) ** 4),
    "horner": lambda x, y, z, d: y * (0.1 + y * (0.05 + 0.02 * d * y)) + x * (1 + x) ** 2 / 9,
    "revenue": lambda x, y, z, d: -y * (d - 4 * sqrt(y)) - x * (1 - x**0.3),
    "order quantity": lambda x, y, z, d: (d + 2 * y + y**2) / y + (1 + 2 * x) / x,
    "shifted entropy": lambda x, y, z, d: y * log(1 + y) + x * sqrt(d + x),
    "capacity of a channel": lambda x, y, z, d: 2 * y + 3 * x - y * log(1 + d * x / y),
    "log of a product": lambda x, y, z, d: 2 * (x + y) - log(d * x**2 * y**1.5) + log(1 / (z + 3)),
    "exponentials": lambda x, y, z, d: exp(x) * exp(y - d) + d / exp(z) + 1 / 1.5**x,
    "pipe": lambda x, y, z, d: y * abs(y) / d + abs(z - x) ** 3,
    "p-norm": lambda x, y, z, d: 2 * (abs(z) ** 3 + y**3 + (x / 2) ** 3 + d) ** (1 / 3),
    "substitutes": lambda x, y, z, d: 2 * (x + y) - d * (0.3 * x**0.5 + 0.7 * y**0.5) ** (0.8 / 0.5),
    "complements": lambda x, y, z, d: 2 * (x + y) - d * log((0.3 * x**-2 + 0.7 * y**-2) ** -0.5),
    "risk aversion of two": lambda x, y, z, d: 1.5 * x + (d * x / 5 + 3 - x) ** -1 * 20 + y**2,
    "soft maximum": lambda x, y, z, d: d * log(d * exp(y - x) + 2**z + 3),
    "multiplied-out norm": lambda x, y, z, d: 3 * sqrt(y * y - 2 * d * y / 3 + d**2 / 9 + x**2 - 2 * x * z + z * z + 1),
    "waiting line": lambda x, y, z, d: 9 * y**2 / (d * (d - y)) - 1 / (x - 3.5),
    "likelihood": lambda x, y, z, d: -3 * log(1 / (1 + exp(y - d - z))) + pyo.cosh(z - x),
    "random root": lambda x, y, z, d: (d * (x**2 + (y - z) ** 2)) ** 0.5 + sqrt(d * y) * y,
}

# Each is at most zero.
LIMITS = {
    "line loss": lambda x, y, z, d: z + 1 - (x + y - 0.03 * d * (x + y) ** 2),
    "branch flow": lambda x, y, z, d: -x * (4 - y) + z**2 + (d / 4) ** 2,
    "scaled cone": lambda x, y, z, d: 2 * z**2 + 3 * y**2 + x * x - (0.3 * x + d / 2) ** 2,
    "random cone": lambda x, y, z, d: z**2 + y**2 + 1 - d * (3.5 - x) ** 2 / 4,
    "cone of a product": lambda x, y, z, d: (z - 1) ** 2 + y**2 - 0.2 * d * x * x,
    "negative factors": lambda x, y, z, d: 1 + z**2 - (y - d) * (x - 3),
    "delay": lambda x, y, z, d: (x + y) / (d + 3 - x - y) + z - 0.5,
    "production": lambda x, y, z, d: z + 2 - d / 5 * (x**-1 + (4 - y) ** -1) ** -1,
}


def staged(cost, limit, size=1.0):
    m = pyo.ConcreteModel()
    m.plan, m.react = sdro.Stage(), sdro.Stage()
    m.plan.x, m.react.y, m.react.z = (pyo.Var(bounds=(size * low, size * high)) for low, high in (X, Y, Z))
    m.react.d = sdro.RandomVar(distribution=list(DEMANDS))
    arguments = m.plan.x / size, m.react.y / size, m.react.z / size, m.react.d
    m.react.cost = pyo.Objective(expr=total(cost, *arguments))
    if limit:
        m.react.limit = pyo.Constraint(expr=limit(*arguments) <= 0)
    return m


def total(cost, x, y, z, d):
    return 20 - x - 1.2 * y - 0.1 * d * z + (cost(x, y, z, d) if cost else 0)


def optimum(cost, limit):
    def outcomes(point):
        return [(point[0], y, z, d) for y, z, d in zip(point[1:4].tolist(), point[4:].tolist(), DEMANDS, strict=True)]

    found = minimize(
        lambda point: np.mean([total(cost, *each) for each in outcomes(point)]),
        np.ones(7),
        bounds=[(low + 1e-10, high - 1e-10) for low, high in (X, Y, Y, Y, Z, Z, Z)],
        constraints=[{"type": "ineq", "fun": lambda at: [-limit(*each) for each in outcomes(at)]}] * bool(limit),
        method="SLSQP",
        options={"ftol": 1e-12, "maxiter": 500},
    )
    return found.fun


def check(cost, limit, size):
    results = solve("extensive", staged(cost, limit, size))
    assert [results.bound, results.objective] == pytest.approx([optimum(cost, limit)] * 2, rel=1e-5)


@pytest.mark.parametrize(("name", "size"), list(zip(COSTS, itertools.cycle(SIZES))))
def test_a_cost(name, size):
    check(COSTS[name], None, size)


@pytest.mark.parametrize(("name", "size"), list(zip(LIMITS, itertools.cycle(SIZES))))
def test_a_constraint(name, size):
    check(None, LIMITS[name], size)


@pytest.mark.parametrize(
    ("cost", "words"),
    [
        (lambda x, y, z, d: 1 / (d - x - y), "denominator may be negative"),
        (lambda x, y, z, d: y / (1 + y), "a product or ratio"),
        (lambda x, y, z, d: y / (1 + x), "multiply both sides by the denominator"),
        (lambda x, y, z, d: z * (1 + z**2), "a product or ratio"),
        (lambda x, y, z, d: z * abs(z), "a product or ratio"),
        (lambda x, y, z, d: -log(z**2), "base may be negative"),
        (lambda x, y, z, d: -log(x / y), "cannot be shown to be convex"),
        (lambda x, y, z, d: -((x**0.5 + y**0.5) ** 2.5), "cannot be shown to be convex"),
        (lambda x, y, z, d: (x**3 + y**3) ** 0.25, "cannot be shown to be convex"),
        (lambda x, y, z, d: (d - 7) * MaxExpression([y, z]), "weight is random, and may have either sign"),
    ],
)
def test_a_near_miss_is_refused(cost, words):
    with pytest.raises(sdro.UnsupportedError, match=words):
        sdro.decompose(staged(cost, None))


@pytest.mark.parametrize("solver", ["extensive", "lshaped"])
def test_a_cone_that_may_fail_by_chance(solver):
    limit = LIMITS["random cone"]
    m = staged(COSTS["delay"], limit)
    m.react.mostly = sdro.ChanceConstraint(m.react.limit, 0.6)
    best = min(optimum(COSTS["delay"], lambda *at, free=free: -1 if at[-1] == free else limit(*at)) for free in DEMANDS)
    assert solve(solver, m).objective == pytest.approx(best, rel=2e-4)


def queue(capacity=DEMANDS):
    """Two flows share a server, and only constraints keep their sum below its capacity."""
    m = pyo.ConcreteModel()
    m.plan, m.react = sdro.Stage(), sdro.Stage()
    m.plan.x, m.react.y, m.react.load = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(-9, None)), pyo.Var()
    m.react.c = sdro.RandomVar(distribution=capacity)
    m.react.both = pyo.Constraint(expr=m.react.load == m.plan.x + m.react.y)
    m.react.room = pyo.Constraint(expr=m.plan.x + m.react.y <= 0.9 * m.react.c)
    m.react.cost = pyo.Objective(expr=4 / (m.react.c - m.react.load) - m.react.load)
    return m


def test_a_sign_may_follow_from_several_constraints_and_a_support():
    assert solve("lshaped", queue()).objective == pytest.approx(4 - np.mean(DEMANDS), rel=1e-4)
    sdro.decompose(queue(stats.lognorm(1)))
    robust = queue()
    robust.doubt = sdro.Wasserstein(0.5, bounds=(3, 9))
    assert solve("lshaped", robust).objective == pytest.approx(4.5 - np.mean(DEMANDS), rel=1e-4)
    searched = queue()
    searched.doubt = sdro.Wasserstein(0.1, bounds=(-1, 9))
    by_chance = queue()
    by_chance.react.mostly = sdro.ChanceConstraint(by_chance.react.room, 0.6)
    for model in (queue(stats.norm(6, 1)), searched, by_chance):
        with pytest.raises(sdro.UnsupportedError, match="denominator may be negative"):
            sdro.decompose(model)


def test_a_sign_must_hold_in_every_round_of_a_cycle():
    m = pyo.ConcreteModel()
    m.start, m.later = sdro.Stage(), sdro.Stage()
    m.start.x, m.later.x = pyo.Var(bounds=(1, 2)), pyo.Var(bounds=(-1, 2))
    m.later.cost = pyo.Objective(expr=m.start.x**3)
    m.again = sdro.Cycle(discount=0.5)
    with pytest.raises(sdro.UnsupportedError, match="base may be negative"):
        sdro.decompose(m)
    m.later.x.setlb(0.5)
    assert solve("sddp", m).bound == pytest.approx(1 + 0.5**3, rel=1e-4)
