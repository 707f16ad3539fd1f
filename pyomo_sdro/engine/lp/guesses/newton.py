"""A better guess from the answer of an LP with tangents, by one step of Newton's method."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_sdro.common.arrays import Array, BoolArray
from pyomo_sdro.engine.lp.checked_model import Answer
from pyomo_sdro.engine.lp.lagrangian import Entries
from pyomo_sdro.graph.squares import Squares


def newton_forms(
    squares: Squares, answer: Answer, entries: Entries, tangent: BoolArray, fixed: BoolArray
) -> Array | None:
    """The forms at the true optimum, if the bounds and rows that have a price in this answer bind there too.

    `tangent` marks rows. `fixed` marks the columns and then the rows whose two bounds are the same.
    The duals of its tangents give each square a weight and a slope. With those slopes, no move that keeps the binding
    rows changes the cost. So only the difference to the true slopes is left to be minimised.
    """
    found, (row, column, value) = answer.certificate, entries
    columns = len(found.reduced_costs)
    primal = answer.values[:columns]
    priced = np.bincount(column, value * found.row_duals[row] * tangent[row], columns)
    curvature, gradient = np.zeros((2, columns))
    curvature[squares.forms] = 2 * squares.curvature * (priced + found.reduced_costs)[squares.columns].clip(min=0.0)
    gradient[squares.forms] = (curvature * primal + priced)[squares.forms]

    held = fixed | (np.abs(np.append(found.reduced_costs, found.row_duals)) > 1e-9)
    held[squares.columns] = False
    free, binding = ~held[:columns], held[columns:] & ~tangent
    kept, count = free[column] & binding[row], int(binding.sum())
    row, column, value = columns + np.cumsum(binding)[row[kept]] - 1, column[kept], value[kept]
    every, diagonal = np.arange(columns + count), np.append(curvature + 1e-9, np.full(count, -1e-11))
    places = np.concatenate([row, column, every]), np.concatenate([column, row, every])
    system = sparse.csc_array((np.concatenate([value, value, diagonal]), places))
    try:
        factors = splu(system, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
    except RuntimeError:  # singular
        return None
    forms = primal[squares.forms] - factors.solve(np.append(gradient * free, np.zeros(count)))[squares.forms]
    return forms if np.isfinite(forms).all() else None
