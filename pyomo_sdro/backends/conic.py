"""Conic programs given as arrays, by Clarabel's interior point method."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_sdro.backends.warm_model import DOUBTFUL, INFEASIBLE, OPTIMAL, UNBOUNDED, Check
from pyomo_sdro.common import work
from pyomo_sdro.common.arrays import Array

_STATUSES = {"Solved": OPTIMAL, "PrimalInfeasible": INFEASIBLE, "DualInfeasible": UNBOUNDED}
# With its defaults, Clarabel gives up on thousands of exponential or power cones after one short step.
_CAUTIOUS = {"max_step_fraction": 0.9, "min_switch_step_length": 1e-3, "min_terminate_step_length": 1e-6}


class Cones(NamedTuple):
    """A product of cones, in this order."""

    zero: int = 0  # rows
    nonnegative: int = 0  # rows
    second_order: tuple[int, ...] = ()  # the rows of each: the first is at least the length of the others
    exponential: int = 0  # cones of three rows (x, y, z), with y * exp(x / y) <= z
    power: tuple[float, ...] = ()  # the exponent a of each cone of three rows, with x**a * y**(1 - a) >= |z|


class ConicSolution(NamedTuple):
    """The tolerances are relative, so `bound` proves nothing beyond them. A DOUBTFUL answer may still be near."""

    status: int  # UNBOUNDED says only that the dual is infeasible
    primal: Array
    duals: Array  # in the dual cones. The optimal value falls by duals @ (a change of the sides).
    objective: float
    bound: float  # the dual objective
    near: bool  # whether the answer met the tolerances, or Clarabel's looser ones


def solve_conic(
    cost: Array,
    matrix: sparse.sparray,
    sides: Array,
    cones: Cones,
    check: Check = None,
    *,
    hessian: sparse.sparray | None = None,
    tolerance: float = 1e-8,
    iteration_limit: int = 200,
) -> ConicSolution:
    """Minimise x @ hessian @ x / 2 + cost @ x with sides - matrix @ x in the cones. `check` is called at each step."""
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.max_iter = iteration_limit
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
    if cones.exponential or cones.power:
        for name, value in _CAUTIOUS.items():
            setattr(settings, name, value)
    listed = [clarabel.ZeroConeT(cones.zero), clarabel.NonnegativeConeT(cones.nonnegative)]
    listed += [clarabel.SecondOrderConeT(size) for size in cones.second_order]
    listed += [clarabel.ExponentialConeT()] * cones.exponential
    listed += [clarabel.PowerConeT(exponent) for exponent in cones.power]
    upper_triangle = sparse.csc_array((len(cost),) * 2) if hessian is None else sparse.triu(hessian, format="csc")
    solver = clarabel.DefaultSolver(upper_triangle, cost, sparse.csc_array(matrix), sides, listed, settings)
    raised: list[BaseException] = []

    def after_step() -> None:
        work.charge(work.INTERIOR_POINT_ITERATION, matrix.nnz + len(sides))
        if check is not None:
            check()

    solver.set_termination_callback(lambda _: _raises(after_step, raised))
    solution = solver.solve()
    if raised:
        raise raised[0]
    words = str(solution.status)
    primal, duals = np.array(solution.x), np.array(solution.z)
    status = _STATUSES.get(words, DOUBTFUL)
    return ConicSolution(status, primal, duals, solution.obj_val, solution.obj_val_dual, words.endswith("Solved"))


def _raises(call: Callable[[], None], raised: list[BaseException]) -> bool:
    """Clarabel would print an exception and go on."""
    try:
        call()
    except BaseException as stop:
        raised.append(stop)
    return bool(raised)
