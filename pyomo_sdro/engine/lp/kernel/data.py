"""The records that the kernel works on, and the words for their parts.

The *variables* are the columns, followed by one *logical* for each row: matrix @ x - logicals = 0. After the program's
rows come *slots*: rows that hold the cuts which are in use.

The *working LP* has only the rows that have been needed so far. Its basis matrix B is square. A row of the working LP
has a *basis row*, which is its row in B. A basic variable has a *position*, which is its column in B. FTRAN solves B x
= b, and so takes a vector by basis row to one by position. BTRAN solves with the transpose, and goes the other way.

A sparse vector is a dense array that is zero outside its *support*, which is a list of indices with a count.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.common.records import Indices, Record, opener
from pyomo_sdro.engine.lp.batch import LinearProgram
from pyomo_sdro.engine.lp.convex.tangents import steepest_slopes
from pyomo_sdro.engine.lp.kernel.tolerances import PRIMAL_TOLERANCE
from pyomo_sdro.graph.convex.terms import ConvexTerms
from pyomo_sdro.reductions.units import equilibrate

# The values of `Work.status`. At a bound, it is the direction in which the variable can move.
BASIC_OR_FIXED = 0.0
AT_LOWER = 1.0
AT_UPPER = -1.0
FREE = 2.0

# The parts of `Factors.index` and `Factors.value`. The first four are triangles.
L, U, L_BY_ROW, U_BY_ROW, SLACK_ROWS, UPDATES = range(6)
TRIANGLES = 4
PARTS = 6

MOST_INVERTED_ROWS = 250  # A larger basis has LU factors, and no explicit inverse.
LEAST_FOR_LAZY_ROWS = 60  # rows of a program
SLACK_TANGENTS = 3  # for each term, that keep their slots. With fewer, the next answer strays and they are made again.
MOST_UPDATES = 500  # of one factorisation
MARKS_IN_BLOCK = 16  # words of `Factors.marks`, which vector instructions pass over at once if all are zero

_DENSE_SHARE = 0.25  # of a pivot row's entries
_LEAST_FOR_VECTORS = 100  # variables
_FILL_PER_ROW = 4  # entries that the factors have room for, beyond the program's own
_DENSE_CUTS = 40  # that the factors have room for


class Problem(Record):
    """The LP that is being solved. The kernel has its own units, and checks its answers in the original ones."""

    columns: int
    rows: int
    slots: int
    unit: Array  # (variables,) an original value is this times the kernel's. Each is a power of two.
    cost: Array  # (variables,) in the original units
    lower: Array  # (variables,) in the original units
    upper: Array  # (variables,) in the original units
    dense_rho_count: int  # the nonzeros of rho from which on a pivot row is treated as dense

    # The matrix, by row
    row_start: Indices  # (rows + 1,)
    row_column: Indices  # (entries,)
    row_value: Array  # (entries,)
    original_value: Array  # (entries,) in the original units
    column_start: Indices  # (columns + 1,) where each column begins in the `Work`'s copy by column

    # The columns that a cut or a tangent can have
    cut_width: int  # how many they are
    dense_width: int  # how many of them, at the front, are the pool's shared columns
    first_helper: int  # the column at which the pool's helpers begin
    cut_column: Indices  # (cut_width,)
    cut_index: Indices  # (columns,) where each column stands in cut_column, or -1

    # The program's `ConvexTerms`, each (terms,)
    terms: int
    term_function: Indices
    term_exponent: Array
    term_column: Indices
    term_form: Indices
    term_second_form: Indices
    term_weight: Array
    term_gain: Array
    term_is_cost: Indices  # whether its column only has a cost, and stands in no row and no other term
    term_steepest: Array  # the largest slope that a tangent may have

    # The program's `Pattern`: what a batch sets
    given_rows: Indices
    given_columns: Indices
    cost_columns: Indices
    given_entries: Indices  # where each random coefficient stands in row_value
    given_entry_rows: Indices


class Work(Record):
    """The state of the simplex method, in the kernel's units. `capacity` is rows + slots + 1."""

    cancelled: int  # Another thread sets this to make the kernel give up.
    has_basis: int
    dual_feasible: int  # whether each nonbasic variable is at a true bound, the one that its reduced cost points to
    new_costs: int  # whether the costs have changed since the reduced costs were computed
    lazy_rows: int  # whether an inequality joins the working LP only once it is violated
    pivots: int  # since the values and reduced costs were last computed from scratch
    clock: int  # counts all pivots

    # The basis
    size: int  # its number of rows
    basis_row: Indices  # (capacity,) of each row, or -1 outside the working LP
    row_of: Indices  # (capacity,) the row behind each basis row
    basic: Indices  # (capacity,) the variable at each position
    position: Indices  # (variables,) or -1 if it is nonbasic
    weight: Array  # (capacity,) by position: the squared length of the inverse's row, for steepest-edge pricing

    # By variable
    status: Array
    value: Array
    reduced_cost: Array
    lower: Array
    upper: Array
    tolerance: Array  # by how much it may pass a bound

    # The working LP's own rows, by column
    column_end: Indices  # (columns,)
    column_row: Indices  # (entries,) basis rows
    column_value: Array  # (entries,)
    column_entry: Indices  # (entries,) where each entry of the `Problem` stands here

    # The same by row, with the nonbasic columns first, since only they count in a pivot row
    nonbasic_end: Indices  # (rows,)
    row_column: Indices  # (entries,)
    row_value: Array  # (entries,)
    to_column: Indices  # (entries,) where each of these entries stands in the copy by column
    to_row: Indices  # (entries,) the reverse

    # The cuts in the working LP
    used_slots: int
    cut_value: Array  # (slots, cut_width)
    cut_support: Indices  # (slots, cut_width - dense_width + 1) a count, then the nonzeros beyond the dense part
    cut_last_used: IntArray  # (slots,) the clock when each last entered or was binding

    # The positions whose variables may be outside their bounds
    infeasible_count: int
    infeasible: Indices  # (capacity,)
    is_listed: Indices  # (capacity,) by position
    infeasibility: Array  # (capacity,) by position: how far above its upper bound, or if negative below its lower

    # Sparse vectors
    rhs: Array  # (capacity,) by basis row: the input of FTRAN
    rhs_support: Indices
    rhs_count: int
    column: Array  # (capacity,) by position: the result of FTRAN, and the input of BTRAN
    column_support: Indices
    column_count: int
    rho: Array  # (capacity,) by basis row: the result of BTRAN, such as a row of the inverse
    rho_support: Indices
    rho_count: int
    pivot_row: Array  # (variables,) rho times the columns
    pivot_row_support: Indices

    # The ratio test's breakpoints, each (variables,)
    candidate: Indices  # the variable. Outside the ratio test this array is free for other lists.
    candidate_pivot: Array  # the size of its entry in the pivot row
    ratio: Array  # the dual step at which its reduced cost reaches zero
    harris_ratio: Array  # the same, with the tolerance
    flip_gain: Array  # the infeasibility that is removed by flipping it to its other bound

    # The answer, in the original units
    primal: Array  # (variables,)
    dual: Array  # (variables,)

    # Scratch
    cut_point: Array  # (cut_width,) the values of the cuts' columns
    cut_sum: Array  # (cut_width,) a weighted sum of cuts
    helper_value: Array  # (helpers,)


class Factors(Record):
    """The explicit inverse of a small basis, or the factors L U D of a large one with updates in product form.

    A *slack row* is a row of the program whose logical was basic when the basis was factorised. It stays out of the
    factors, since its logical's value follows from the other values and changes none of them. The other basis rows and
    positions are paired by the *step* of Gaussian elimination at which they gave the pivot. L and U have unit
    diagonals, and are indexed by step.
    """

    is_sparse: int  # whether it has LU factors, and not the inverse
    stale: int  # whether the basis has to be factorised before the next solve

    inverse_stride: int
    inverse: Array  # (stride, stride) transposed: by basis row, then by position

    capacity: int  # the most basis rows, plus one
    room: int  # the most entries of each part
    out_of_room: int  # whether a factorisation has needed more
    index: Indices  # (PARTS, room)
    value: Array  # (PARTS, room)

    # The triangles
    steps: int
    row_step: Indices  # (capacity,)
    position_step: Indices  # (capacity,)
    step_row: Indices  # (capacity,)
    step_position: Indices  # (capacity,)
    reciprocal: Array  # (capacity,) of D
    start: Indices  # (TRIANGLES, capacity) of each step's entries
    nonempty: IntArray  # (TRIANGLES, capacity) bits, for the steps that have entries
    entry_step: Indices  # (2, room) the column of each entry of L and U
    lower_end: int  # of the entries of L
    upper_end: int  # of the entries of U

    # The slack rows
    slack_position: Indices  # (capacity,) by basis row: that of its logical
    slack_row: Indices  # (capacity,) by position: the row of the program whose logical stands there
    slack_start: Indices  # (capacity,) by position: of the entries that its column has in slack rows
    factorised_position: Indices  # (columns,) when the basis was factorised. If nonbasic, one that is never used.

    # The updates
    updates: int
    update_budget: int  # the work that they may still cause, before factorising anew is cheaper
    update_start: Indices  # (MOST_UPDATES + 1,)
    update_position: Indices  # (MOST_UPDATES + 1,)
    update_pivot: Array  # (MOST_UPDATES + 1,) the reciprocal of a new column's pivot, or zero for a new row

    # Scratch, each (capacity,). All but the support are zero between uses.
    by_step: Array  # the vector that is being solved for
    marks: IntArray  # bits, for its nonzeros, with room for a last whole block
    scratch: Array
    scratch_support: Indices

    # The basis during elimination, as linked lists of entries
    stable_pivots: int  # whether pivots are chosen for stability rather than for sparsity
    entries: int
    entry_row: Indices  # (room,)
    entry_position: Indices  # (room,)
    entry_value: Array  # (room,)
    next_in_row: Indices  # (room,)
    next_in_column: Indices  # (room,)
    first_in_row: Indices  # (capacity,)
    first_in_column: Indices  # (capacity,)
    row_length: Indices  # (capacity,) within the active submatrix
    column_length: Indices  # (capacity,) within the active submatrix

    # The search for pivots, with lists of (capacity,)
    row_singleton_count: int
    row_singletons: Indices  # rows whose length may be one
    column_singleton_count: int
    column_singletons: Indices  # positions whose length may be one
    active_count: int
    active: Indices  # positions that may have no step yet
    search_from: int  # where in that list the search goes on
    tolerated_fill: int  # the Markowitz count at which the search ends


class PoolView(NamedTuple):
    """The arrays of a `CutPool`."""

    cuts: int
    stride: int  # the length of a row of `shared`
    shared: Array  # (dense_width, stride)
    lower: Array
    rest_start: IntArray
    rest_helper: IntArray
    rest_value: Array
    slack: Array  # (cuts,) scratch


open_problem = opener(Problem)
open_work = opener(Work)
open_factors = opener(Factors)


def problem_of(program: LinearProgram, helpers: int, typical_coefficients: Array) -> Problem:
    """The random coefficients start at typical values, by which the units are chosen."""
    rows, columns = program.matrix.shape
    pattern = program.pattern
    terms = pattern.convex or ConvexTerms()
    fixed = program.matrix.tocoo()
    row = np.concatenate([fixed.row, pattern.entry_rows]).astype(np.int64)
    column = np.concatenate([fixed.col, pattern.entry_columns]).astype(np.int64)
    value = np.concatenate([fixed.data, typical_coefficients])
    row_unit, column_unit = equilibrate(row, column, value, (rows, columns))
    by_row = np.lexsort((column, row))
    # No more cuts can bind than they have columns. Each helper may have one more waiting to bind, and so may the future
    # cost and the feasibility cuts. A term has two binding tangents.
    slots = len(program.shared) + 2 * helpers + 2 + (2 + SLACK_TANGENTS) * len(terms)
    sparse_columns = np.concatenate([np.arange(columns - helpers, columns), terms.arguments, terms.columns])
    cut_column = np.append(program.shared, np.setdiff1d(sparse_columns, program.shared))
    cut_index = np.full(columns, -1)
    cut_index[cut_column] = np.arange(len(cut_column))
    return Problem.of(
        columns=columns,
        rows=rows,
        slots=slots,
        dense_rho_count=_dense_rho_count(rows, columns, len(value)),
        unit=np.concatenate([column_unit, row_unit, np.ones(slots)]),
        cost=np.concatenate([program.cost, np.zeros(rows + slots)]),
        lower=np.concatenate([program.lower, program.row_lower, np.zeros(slots)]),
        upper=np.concatenate([program.upper, program.row_upper, np.full(slots, np.inf)]),
        row_start=np.searchsorted(row[by_row], np.arange(rows + 1)),
        row_column=column[by_row],
        row_value=(value * column_unit[column] / row_unit[row])[by_row],
        original_value=value[by_row],
        column_start=np.append(0, np.bincount(column, minlength=columns).cumsum()),
        cut_width=len(cut_column),
        dense_width=len(program.shared),
        first_helper=columns - helpers,
        cut_column=cut_column,
        cut_index=cut_index,
        terms=len(terms),
        term_function=terms.functions,
        term_exponent=terms.exponents,
        term_column=terms.columns,
        term_form=terms.forms,
        term_second_form=terms.second_forms,
        term_weight=terms.weights,
        term_gain=terms.gains,
        term_is_cost=~np.isin(terms.columns, np.append(column, terms.arguments)),
        term_steepest=steepest_slopes(terms),
        given_rows=pattern.rows,
        given_columns=pattern.columns,
        cost_columns=pattern.cost_columns,
        given_entries=np.argsort(by_row)[fixed.nnz :],
        given_entry_rows=pattern.entry_rows,
    )


def _dense_rho_count(rows: int, columns: int, entries: int) -> int:
    """How many rows of the mean length fill a pivot row so far that vector instructions over all of it are faster."""
    variables = rows + columns
    if variables < _LEAST_FOR_VECTORS:
        return np.iinfo(np.int64).max
    return math.ceil(_DENSE_SHARE * variables * (rows + 1) / (entries + rows + 1))


def work_for(problem: Problem) -> Work:
    capacity = problem.rows + problem.slots + 1
    variables = problem.columns + capacity
    return Work.of(
        **_shaped(Work, capacity)
        | _named("position status value reduced_cost lower upper pivot_row pivot_row_support primal dual", variables)
        | _named("candidate candidate_pivot ratio harris_ratio flip_gain", variables)
        | _named("column_row column_value column_entry row_column row_value to_column to_row", len(problem.row_value))
        | _named("cut_point cut_sum", problem.cut_width)
        | _named("cut_value", problem.slots, problem.cut_width)
        | _named("cut_support", problem.slots, problem.cut_width - problem.dense_width + 1)
        | _named("cut_last_used", problem.slots)
        | _named("helper_value", problem.columns - problem.first_helper)
        | _named("nonbasic_end", problem.rows)
        | _named("column_end", problem.columns)
        | {"tolerance": np.full(variables, PRIMAL_TOLERANCE), "lazy_rows": problem.rows >= LEAST_FOR_LAZY_ROWS}
    )


def factors_for(problem: Problem, times: int = 1) -> Factors:
    """With this many times the usual room for LU factors, or none if the basis cannot grow large enough for them."""
    most_rows = problem.rows + problem.slots
    may_be_sparse = most_rows > MOST_INVERTED_ROWS
    capacity = most_rows + 1 if may_be_sparse else 0
    usual_room = len(problem.row_value) + _FILL_PER_ROW * capacity + _DENSE_CUTS * problem.dense_width
    room = times * usual_room if may_be_sparse else 0
    stride = min(most_rows, MOST_INVERTED_ROWS)
    return Factors.of(
        **_shaped(Factors, capacity)
        | _named("inverse", stride, stride)
        | _named("index value", PARTS, room)
        | _named("start nonempty", TRIANGLES, capacity)
        | _named("entry_step", 2, room)
        | _named("marks", capacity + MARKS_IN_BLOCK if may_be_sparse else 0)
        | _named("factorised_position", problem.columns if may_be_sparse else 0)
        | _named("update_start update_position update_pivot", MOST_UPDATES + 1 if may_be_sparse else 0)
        | _named("entry_row entry_position entry_value next_in_row next_in_column", room)
        | {"inverse_stride": stride, "capacity": capacity, "room": room, "stale": True}
    )


def _shaped(kind: type[Record], length: int) -> dict[str, object]:
    """One length for all arrays of a record."""
    return {name: (length,) for name, field in kind.fields.items() if field.is_array}


def _named(names: str, *shape: int) -> dict[str, object]:
    """One shape for these arrays."""
    return dict.fromkeys(names.split(), shape)
