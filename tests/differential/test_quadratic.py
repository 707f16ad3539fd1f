"""Every driver against cvxpy, on random models with quadratic costs."""

from functools import cache

import pyomo.environ as pyo
import pytest

from tests.differential.quadratic_cases import Case

CRITERIA = ("mean", "cvar", "additive", "set")


@cache
def case(seed, stages, integer=()):
    found = Case(seed, stages, CRITERIA[seed % 4], (-1) ** (seed // 2), seed % 3 == 0, integer, outcomes=3)
    return found, found.optimum()


def check(found, optimum, solver, **options):
    results = pyo.SolverFactory(solver).solve(found.model(), **options)
    slack = 1e-7 * abs(optimum)  # of cvxpy
    assert found.sense * (results.bound - optimum) <= slack
    assert found.sense * (results.objective - optimum) >= -slack
    assert results.objective == pytest.approx(optimum, rel=1e-4)
    assert results.bound == pytest.approx(optimum, rel=1e-4)
    return results


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("solver", "lp_solver"), [("extensive", "highs"), ("lshaped", "highs"), ("lshaped", "kernel"), ("drsd", "kernel")]
)
def test_two_stages(seed, solver, lp_solver):
    check(*case(seed, 2), solver, lp_solver=lp_solver)


@pytest.mark.parametrize("seed", range(6, 10))
@pytest.mark.parametrize(
    ("solver", "lp_solver"), [("extensive", "highs"), ("nested_benders", "highs"), ("sddp", "kernel")]
)
def test_three_stages(seed, solver, lp_solver):
    check(*case(seed, 3), solver, lp_solver=lp_solver)


@pytest.mark.parametrize(("seed", "integer"), [(0, (0, 1)), (2, (0,)), (3, (0,))])
@pytest.mark.parametrize("solver", ["extensive", "lshaped", "nested_benders"])
def test_integers(seed, integer, solver):
    check(*case(seed, 2, integer), solver)


@pytest.mark.parametrize("solver", ["sd", "msd"])
def test_a_sampling_driver_comes_near(solver):
    found, optimum = case(1, 2)
    results = pyo.SolverFactory(solver).solve(found.model(), lp_solver="kernel", iteration_limit=150)
    assert results.objective == pytest.approx(optimum, rel=0.02)
