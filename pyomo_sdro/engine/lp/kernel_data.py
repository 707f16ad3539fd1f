"""The arrays that the batch kernel works on.

Variables are the columns, then one logical for each row: matrix @ x - logicals = 0. Cuts that are in use are
further rows. The kernel works in its own units, and checks its answers in the original ones.
"""

from typing import Any, NamedTuple

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.engine.lp.batch import LinearProgram
from pyomo_sdro.graph.scaling import equilibrate
from pyomo_sdro.graph.squares import Squares

ROWS, PIVOTS, FRESH = 0, 1, 2  # of `Work.counts`: rows in use, pivots on this inverse, and whether there is none yet
IN_COLUMN, IN_LINE = 3, 4  # of `Work.counts`: the nonzeros of `Work.column` and of `Work.line`
HELD, AT_LOWER, AT_UPPER, FREE = 0, 1, -1, 2  # of `Work.side`. A variable is held if it is basic or fixed.

PRIMAL_TOLERANCE, DUAL_TOLERANCE, LEAST_PIVOT, ZERO = 1e-9, 1e-9, 1e-9, 1e-11
ACCEPTED = 1e-7  # the error allowed in the check, which is HiGHS's default tolerance
FAR = 1e9  # stands in for an infinite bound that a reduced cost points to. An answer that rests on it fails the check.
FAILED, CLEAN, PERTURBED = 0, 1, 2  # how a run of pivots ends


class Problem(NamedTuple):
    row_start: IntArray
    row_column: IntArray
    row_value: Array
    original: Array  # row_value in the original units
    column_start: IntArray
    column_row: IntArray
    column_value: Array
    entry_in_rows: IntArray  # where each random coefficient stands in row_value
    entry_in_columns: IntArray
    unit: Array  # (variables,) an original value is unit times the kernel's
    cost: Array  # (variables,) this and the next two in the original units, for the member being solved
    lower: Array
    upper: Array
    shared: IntArray
    forms: IntArray  # this and the next two are the program's `Squares`
    squares: IntArray
    curvature: Array


class PoolView(NamedTuple):
    cuts: int
    first_helper: int
    shared: Array
    lower: Array
    rest_start: IntArray
    rest_helper: IntArray
    rest_value: Array
    slack: Array  # (cuts,) scratch


class Work(NamedTuple):
    counts: IntArray
    inverse: Array  # (capacity, capacity) of the basis, transposed: by row, then by place in the basis
    weight: Array  # (capacity,) the squared length of each row of the inverse, for steepest-edge pricing
    basis: IntArray  # (capacity,)
    place: IntArray  # (variables,) in the basis, or -1
    side: IntArray  # (variables,)
    value: Array  # (variables,)
    reduced: Array  # (variables,)
    lower: Array  # (variables,)
    upper: Array  # (variables,)
    cut_row: Array  # (slots, columns)
    cut_columns: IntArray  # (slots, columns + 1) how many columns the cut has, then which
    alpha: Array  # (variables,) scratch: the pivot row, zero between pivots
    touched: IntArray  # (variables,) scratch
    candidates: IntArray  # (variables,) scratch
    column: Array  # (capacity,) scratch
    load: Array  # (capacity,) scratch
    line: Array  # (capacity,) scratch
    column_support: IntArray  # (capacity,) scratch
    line_support: IntArray  # (capacity,) scratch
    spare: Array  # (variables,) scratch
    answer: Array  # (variables,) scratch


def slots(program: LinearProgram, helpers: int) -> int:
    """No more cuts can bind than they have columns. As many again may be waiting. A square has two, and one."""
    return len(program.shared) + 2 * helpers + 2 + 3 * len(program.pattern.squares or ())


def build(program: LinearProgram, helpers: int, typical: Array) -> tuple[Problem, Work]:
    """`typical` holds values of the random coefficients to choose the units by."""
    (rows, columns), pattern, fixed = program.matrix.shape, program.pattern, program.matrix.tocoo()
    row = np.concatenate([fixed.row, pattern.entry_rows]).astype(np.int64)
    column = np.concatenate([fixed.col, pattern.entry_columns]).astype(np.int64)
    original = np.concatenate([fixed.data, typical])
    row_unit, column_unit = equilibrate(row, column, original, (rows, columns))
    value = original * column_unit[column] / row_unit[row]
    by_row, by_column, room = np.lexsort((column, row)), np.lexsort((row, column)), slots(program, helpers)
    capacity, variables = rows + room, columns + rows + room
    squares = pattern.squares or Squares()
    problem = Problem(
        np.searchsorted(row[by_row], np.arange(rows + 1)),
        column[by_row],
        value[by_row],
        original[by_row],
        np.searchsorted(column[by_column], np.arange(columns + 1)),
        row[by_column],
        value[by_column],
        np.argsort(by_row)[fixed.nnz :].copy(),
        np.argsort(by_column)[fixed.nnz :].copy(),
        np.concatenate([column_unit, row_unit, np.ones(room)]),
        np.concatenate([program.cost, np.zeros(capacity)]),
        np.concatenate([program.lower, program.row_lower, np.zeros(room)]),
        np.concatenate([program.upper, program.row_upper, np.full(room, np.inf)]),
        program.shared,
        squares.forms,
        squares.columns,
        squares.curvature,
    )
    shapes: dict[str, Any] = dict.fromkeys(Work._fields, variables)
    shapes |= dict.fromkeys(("weight", "basis", "column", "load", "line", "column_support", "line_support"), capacity)
    shapes |= {
        "counts": 5,
        "inverse": (capacity, capacity),
        "cut_row": (room, columns),
        "cut_columns": (room, columns + 1),
    }
    whole = (
        "counts",
        "basis",
        "place",
        "side",
        "cut_columns",
        "touched",
        "candidates",
        "column_support",
        "line_support",
    )
    work = Work(**{name: np.zeros(shape, np.int64 if name in whole else float) for name, shape in shapes.items()})
    work.counts[FRESH] = 1
    return problem, work
