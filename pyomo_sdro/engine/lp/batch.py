"""One linear program, solved for a batch of changes to its data."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Protocol

from scipy import sparse

from pyomo_sdro.arrays import Array, IntArray


class Status(IntEnum):
    OPTIMAL = 0
    INFEASIBLE = 1
    UNBOUNDED = 2  # feasible, and without a finite optimum


@dataclass(frozen=True)
class LinearProgram:
    """Minimise cost @ x subject to row_lower <= matrix @ x <= row_upper and lower <= x <= upper."""

    cost: Array  # (columns,)
    lower: Array  # (columns,)
    upper: Array  # (columns,)
    matrix: sparse.csr_array  # (rows, columns)
    row_lower: Array  # (rows,)
    row_upper: Array  # (rows,)


@dataclass(frozen=True)
class Pattern:
    """The places that differ between the members of a batch. A bound is infinite in all members or in none."""

    rows: IntArray  # whose bounds are given, sorted
    columns: IntArray  # whose bounds are given, and whose reduced costs are returned, sorted
    cost_columns: IntArray  # whose costs are given, sorted
    entry_rows: IntArray  # with entry_columns, the coefficients that are given; the matrix is zero there
    entry_columns: IntArray


@dataclass(frozen=True)
class Batch:
    """The values at the places of a `Pattern`, one row for each member."""

    row_lower: Array  # (members, pattern.rows)
    row_upper: Array  # (members, pattern.rows)
    lower: Array  # (members, pattern.columns)
    upper: Array  # (members, pattern.columns)
    cost: Array  # (members, pattern.cost_columns)
    coefficients: Array  # (members, pattern.entry_rows)
    keys: IntArray | None = None  # (members,) a hint: members with one key, in any call, have similar solutions

    def __len__(self) -> int:
        return len(self.row_lower)


@dataclass(frozen=True)
class Solutions:
    """Answers in the order of the batch. Only `status` has a meaning for a member that is not optimal.

    A dual is the derivative of the optimal value in the bound that holds: positive at a lower bound.
    """

    status: IntArray  # (members,)
    objective: Array  # (members,)
    row_duals: Array  # (members, rows), without the cuts
    reduced_costs: Array  # (members, pattern.columns)
    primal: Array | None  # (members, columns), if asked for


class BatchSolver(Protocol):
    """Stays warm between calls. The same calls in the same order give the same answers."""

    def add_cuts(self, columns: IntArray, coefficients: Array, lower: Array) -> None:
        """Add the rows coefficients[i] @ x[columns[i]] >= lower[i], for good. The first two are (cuts, width).

        Zero coefficients are padding. A solver may hold cuts back, but every answer is optimal with all of them.
        """

    def solve(self, batch: Batch, primal: bool) -> Solutions:
        """Solve each member. Raises NumericalError if one fails in every way tried."""
