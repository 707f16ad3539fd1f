"""Where a square gets its next tangent. The kernel follows the same rules in `simplex.cuts`."""

import numpy as np
from scipy import sparse

from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.graph.squares import Squares

SHORT, SHORT_SHARE = 1e-8, 1e-10  # by how much a column may fall short of its square, in units of cost
NEAR = 1e3  # in the graph's units. Tangents beyond it are approached step by step, since their numbers are huge.


def violated(squares: Squares, values: Array) -> tuple[IntArray, Array]:
    """The squares whose columns fall short, and for each a point whose tangent cuts these values off."""
    true, given, forms = squares.at(values), values[squares.columns], values[squares.forms]
    short = np.flatnonzero(true - given > SHORT + SHORT_SHARE * true)
    reach = np.maximum(NEAR, 8 * given[short] / (squares.curvature[short] * np.abs(forms[short])))
    return short, forms[short].clip(-reach, reach)


def tangent_rows(squares: Squares, some: IntArray, points: Array, width: int) -> tuple[sparse.csr_array, Array]:
    """The tangents of some squares at a point each, as matrix @ x >= lower."""
    curvature = squares.curvature[some]
    values = np.column_stack([-2 * curvature * points, np.ones(len(some))])
    columns = np.column_stack([squares.forms[some], squares.columns[some]])
    matrix = sparse.csr_array((values.ravel(), columns.ravel(), 2 * np.arange(len(some) + 1)), (len(some), width))
    return matrix, -curvature * points**2
