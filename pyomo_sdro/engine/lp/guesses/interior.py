"""A first guess, by Clarabel's interior point method."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from pyomo_sdro.common.arrays import Array
from pyomo_sdro.engine.lp.lagrangian import LOOSE, Entries
from pyomo_sdro.graph.squares import Squares

_ORDINARY = 16.0  # a form's value in the graph's units, around which its cone is balanced


def interior_forms(
    squares: Squares, cost: Array, lower: Array, upper: Array, entries: Entries, check: Callable[[], None] | None
) -> Array | None:
    """The forms at the optimum, or None. `lower` and `upper` are those of the columns and then of the rows.

    A square goes into the objective, unless it stands in a row, which takes a cone.
    """
    import clarabel

    columns, (row, column, value) = len(cost), entries
    coned = np.isin(squares.columns, column[value != 0])
    forms, plain = squares.forms[~coned], squares.columns[~coned]
    curvature = np.bincount(forms, 2 * (cost[squares.columns] * squares.curvature)[~coned], columns)
    cost, lower, upper = cost.copy(), lower.copy(), upper.copy()
    cost[plain] = upper[plain] = 0.0

    every = np.arange(columns)
    body = sparse.csr_array(
        (np.append(np.ones(columns), value), (np.append(every, columns + row), np.append(every, column))),
        (len(lower), columns),
    )
    equal = lower == upper
    capped, floored = ~equal & (upper < LOOSE), ~equal & (lower > -LOOSE)
    parts, sides = [body[equal], body[capped], -body[floored]], [lower[equal], upper[capped], -lower[floored]]
    cones = [clarabel.ZeroConeT(len(sides[0])), clarabel.NonnegativeConeT(len(sides[1]) + len(sides[2]))]
    if count := int(coned.sum()):  # with t = square / curvature / k, the length of (t - k, 2 form) is at most t + k
        own, factor = squares.columns[coned], -1 / (_ORDINARY * squares.curvature[coned])
        values = np.column_stack([factor, factor, np.full(count, -2.0)]).ravel()
        places = np.column_stack([own, own, squares.forms[coned]]).ravel()
        parts.append(sparse.csr_array((values, places, np.arange(3 * count + 1)), (3 * count, columns)))
        sides.append(np.tile([_ORDINARY, -_ORDINARY, 0.0], count))
        cones += [clarabel.SecondOrderConeT(3)] * count

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.max_iter = False, 1, 100
    settings.tol_gap_rel = settings.tol_feas = 1e-11
    size = max(np.abs(cost).max(), curvature.max(), 1e-100)
    hessian = sparse.csc_array((curvature / size, every, np.arange(columns + 1)), (columns, columns))
    matrix = sparse.vstack(parts, format="csr").tocsc()
    solver = clarabel.DefaultSolver(hessian, cost / size, matrix, np.concatenate(sides), cones, settings)
    stops = list[BaseException]()
    if check is not None:
        solver.set_termination_callback(lambda _: _raises(check, stops))
    solution = solver.solve()
    if stops:
        raise stops[0]
    found = np.array(solution.x)[squares.forms]
    return found if "Infeasible" not in str(solution.status) and np.isfinite(found).all() else None


def _raises(check: Callable[[], None], stops: list[BaseException]) -> bool:
    """Clarabel would print an exception and go on."""
    try:
        check()
    except BaseException as stop:
        stops.append(stop)
    return bool(stops)
