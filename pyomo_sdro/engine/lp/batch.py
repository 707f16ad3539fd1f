"""One linear program, solved for a batch of changes to its data."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from pyomo_sdro.backends.warm_model import DOUBTFUL, INFEASIBLE, OPTIMAL, UNBOUNDED
from pyomo_sdro.common.arrays import Array, BoolArray, IntArray
from pyomo_sdro.graph.convex.terms import ConvexTerms

__all__ = [
    "DOUBTFUL",
    "INFEASIBLE",
    "OPTIMAL",
    "UNBOUNDED",
    "Batch",
    "BatchSolver",
    "LinearProgram",
    "Pattern",
    "Solutions",
    "of_members",
]


class Pattern(NamedTuple):
    """The places that differ between solves."""

    rows: IntArray  # whose bounds are given, and whose duals are returned
    columns: IntArray  # whose bounds are given, and whose reduced costs are returned
    cost_columns: IntArray  # whose costs are given
    entry_rows: IntArray  # with entry_columns, the coefficients that are given. The matrix has none there.
    entry_columns: IntArray
    convex: ConvexTerms | None = None  # which get tangents, until an answer violates none


class Batch(NamedTuple):
    """The values at the places of a `Pattern`, one row for each outcome. Those that are solved are its members."""

    row_lower: Array  # (outcomes, pattern.rows)
    row_upper: Array  # (outcomes, pattern.rows)
    lower: Array  # (outcomes, pattern.columns)
    upper: Array  # (outcomes, pattern.columns)
    cost: Array  # (outcomes, pattern.cost_columns)
    coefficients: Array  # (outcomes, pattern.entry_rows)


@dataclass(frozen=True)
class LinearProgram:
    """Minimise cost @ x subject to row_lower <= matrix @ x <= row_upper, lower <= x <= upper and a pool of cuts."""

    cost: Array  # (columns,)
    lower: Array  # (columns,)
    upper: Array  # (columns,)
    matrix: sparse.csr_array  # (rows, columns)
    row_lower: Array  # (rows,)
    row_upper: Array  # (rows,)
    pattern: Pattern
    shared: IntArray  # the columns that the pool's dense part refers to. Its helpers are the last columns.
    integer: BoolArray | None = None

    @property
    def mixed(self) -> bool:
        """Whether some columns are integer."""
        return self.integer is not None and bool(self.integer.any())


class Solutions(NamedTuple):
    """The answers to a batch. Only `status` has a meaning for a member that is not optimal.

    A dual is the derivative of the optimal value in the bound that holds: positive at a lower bound.
    """

    status: IntArray  # (members,) OPTIMAL, INFEASIBLE or UNBOUNDED. DOUBTFUL never leaves a solver.
    objective: Array  # (members,) the lower bound that the duals prove, or with integers the search
    row_duals: Array  # (members, pattern.rows)
    reduced_costs: Array  # (members, pattern.columns)
    primal: Array  # (members, columns) if asked for, else (members, 0)

    @staticmethod
    def blank(program: LinearProgram, members: int, primal: bool) -> "Solutions":
        return Solutions(
            np.zeros(members, dtype=np.int64),
            np.zeros(members),
            np.zeros((members, len(program.pattern.rows))),
            np.zeros((members, len(program.pattern.columns))),
            np.zeros((members, len(program.cost) * primal)),
        )

    def raise_terms(self, terms: ConvexTerms | None) -> None:
        """Leave no column below its term's true value, so that no cost of these decisions rests on a tangent."""
        if terms and self.primal.shape[1]:
            np.maximum(self.primal, terms.made_true(self.primal), out=self.primal)

    def put(self, places: IntArray | slice, others: "Solutions") -> None:
        for mine, theirs in zip(self, others, strict=True):
            mine[places] = theirs


class BatchSolver(Protocol):
    """Stays warm between calls, and follows its pool of cuts. It may hold cuts back, but answers as if it had all."""

    def solve(self, batch: Batch, members: IntArray, shift: Array, primal: bool) -> Solutions:
        """Solve these outcomes in this order, with `shift` (1 or members, pattern.rows) taken off their row bounds."""


def of_members(rows: Array, some: IntArray | slice) -> Array:
    """Some members' part of an array that has a row for each member, or one row for all."""
    return rows[some] if len(rows) > 1 else rows
