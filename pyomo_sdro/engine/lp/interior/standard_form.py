"""The numbering of a program's unknowns, entries and inequalities, and the layout that follows from it."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_sdro.common.arrays import Array, BoolArray, IntArray
from pyomo_sdro.engine.lp.batch import LinearProgram
from pyomo_sdro.engine.lp.interior.data import CONE_ROWS, Layout
from pyomo_sdro.engine.lp.interior.elimination import ANY_TURN, Factors, stable_order
from pyomo_sdro.graph.convex.cones import second_order_rows
from pyomo_sdro.graph.convex.terms import NO_COLUMN, ConvexTerms


class BoundKinds(NamedTuple):
    """Which limits the columns, and then the rows, have. An equation has neither of the first two."""

    has_lower: BoolArray
    has_upper: BoolArray
    is_equation: BoolArray


class _Unknowns(NamedTuple):
    """The unknowns by what they stand for."""

    columns: IntArray  # the program's
    row_slacks: IntArray  # of the rows that are no equations
    tangent_slacks: IntArray
    rows: IntArray  # the program's
    tangents: IntArray  # the rows of the smooth terms


class _Entries(NamedTuple):
    rows: IntArray  # unknowns
    columns: IntArray  # unknowns
    values: Array


class StandardForm:
    """It holds no cost and no bound, so programs that differ only in those can share it.

    Attributes:
        floored: The program's columns, and then rows, that have a lower bound. Their inequalities follow the cones.
        capped: Those with an upper bound. Their inequalities follow the bounds of the tangents' slacks.
        entries: The first are those that the program's pattern fills.
        cone_constants: What each row of a cone has beside its columns.
    """

    def __init__(self, program: LinearProgram, kinds: BoundKinds) -> None:
        self._program = program
        terms = program.pattern.convex or ConvexTerms()
        rows, columns = program.matrix.shape
        in_use = np.concatenate([program.matrix.indices, program.pattern.entry_columns, terms.arguments])
        has_bound = (kinds.has_lower | kinds.has_upper)[:columns]
        self._is_only_in_objective = ~has_bound & ~np.isin(np.arange(columns), in_use)
        # A square is met more exactly as a smooth term. But in a constraint with a small dual, its steps overshoot.
        is_cone = terms.is_second_order | (terms.is_square & ~self._is_only_in_objective[terms.columns])
        self.cones = terms[is_cone]
        self.smooth = terms[~is_cone]
        self._cone_coefficients, self.cone_constants = second_order_rows(self.cones)
        curved = np.append(terms.arguments, self.cones.columns)
        self._is_bare = ~has_bound & ~np.isin(np.arange(columns), curved)
        self._inequality_rows = np.flatnonzero(~kinds.is_equation[columns:])

        counts = columns, len(self._inequality_rows), len(self.smooth), rows, len(self.smooth)
        self.unknowns = _Unknowns(*np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1]))
        order = stable_order(self._pattern(), self._turns())
        self.unknowns = _Unknowns(*(order[part] for part in self.unknowns))
        self.entries = self._entries()
        self.factors = Factors(self._pattern())

        self.floored = np.flatnonzero(kinds.has_lower)
        self.capped = np.flatnonzero(kinds.has_upper)
        self.first_floor = CONE_ROWS * len(self.cones)
        self.first_cap = self.first_floor + len(self.floored) + len(self.smooth)
        self.first_cut = self.first_cap + len(self.capped)

    def _signs(self) -> Array:
        signs = np.ones(sum(map(len, self.unknowns)))
        signs[np.append(self.unknowns.rows, self.unknowns.tangents)] = -1.0
        return signs

    def _turns(self) -> IntArray:
        """Columns with a bound or with curvature go first, then their rows, the *bare* columns, and the other rows."""
        unknowns = self.unknowns
        turns = np.zeros(sum(map(len, unknowns)), dtype=np.int64)
        turns[np.append(unknowns.rows, unknowns.tangents)] = 3
        turns[unknowns.columns[self._is_bare]] = 2
        turns[unknowns.columns[self._program.shared]] = ANY_TURN  # which cuts make dense
        entries = self._entries()
        turns[entries.rows[turns[entries.columns] == 0]] = 1
        return turns

    def _entries(self) -> _Entries:
        """A tangent's row is t - slope * u - second_slope * v - slack, and an inequality's is its body - slack."""
        unknowns = self.unknowns
        pattern = self._program.pattern
        matrix = self._program.matrix.tocoo()
        forms = np.column_stack([self.smooth.forms, self.smooth.second_forms]).ravel()
        blocks = [
            (unknowns.rows[pattern.entry_rows], unknowns.columns[pattern.entry_columns], 0.0),
            (np.repeat(unknowns.tangents, 2)[forms != NO_COLUMN], unknowns.columns[forms[forms != NO_COLUMN]], 0.0),
            (unknowns.tangents, unknowns.columns[self.smooth.columns], 1.0),
            (unknowns.tangents, unknowns.tangent_slacks, -1.0),
            (unknowns.rows[matrix.row], unknowns.columns[matrix.col], matrix.data),
            (unknowns.rows[self._inequality_rows], unknowns.row_slacks, -1.0),
        ]
        return _Entries(
            np.concatenate([rows for rows, _, _ in blocks]),
            np.concatenate([columns for _, columns, _ in blocks]),
            np.concatenate([np.broadcast_to(values, len(rows)) for rows, _, values in blocks]),
        )

    def _unknowns_of(self, terms: ConvexTerms) -> IntArray:
        """(terms, 3). Where a term has no second form, its first stands in, with coefficients of zero."""
        seconds = np.where(terms.has_second, terms.second_forms, terms.forms)
        return self.unknowns.columns[np.column_stack([terms.columns, terms.forms, seconds])]

    def _pattern(self) -> sparse.csr_array:
        """Which unknowns meet in the Newton system."""
        pairs = [
            self._entries()[:2],
            _pairs(self._unknowns_of(self.smooth)[:, 1:]),
            _pairs(self._unknowns_of(self.cones)),
            _pairs(self.unknowns.columns[self._program.shared][None]),
        ]
        first, second = (np.concatenate(part) for part in zip(*pairs, strict=True))
        places = np.append(first, second), np.append(second, first)
        size = sum(map(len, self.unknowns))
        return sparse.csr_array((np.ones(len(places[0])), places), (size, size))

    def layout(self, room: int) -> Layout:
        """A layout without cuts, but with room for so many."""
        unknowns = self.unknowns
        factors = self.factors
        return Layout.of(
            unknowns=factors.unknowns,
            sign=self._signs(),
            first_slot=factors.first_slot,
            slot_unknown=factors.slot_unknown,
            updated_slots=factors.updated_slots,
            entries=len(self.entries.rows),
            entry_row=self.entries.rows,
            entry_column=self.entries.columns,
            entry_slot=factors.slots(self.entries.rows, self.entries.columns),
            slacks=len(unknowns.row_slacks) + len(unknowns.tangent_slacks),
            slack_row=np.append(unknowns.rows[self._inequality_rows], unknowns.tangents),
            slack_column=np.append(unknowns.row_slacks, unknowns.tangent_slacks),
            **self._inequalities(room),
            **self._smooth_terms(),
        )

    def _inequalities(self, room: int) -> dict[str, Any]:
        unknowns = self.unknowns
        of_limit = np.append(unknowns.columns, unknowns.rows)
        of_limit[len(unknowns.columns) + self._inequality_rows] = unknowns.row_slacks
        bounds = np.concatenate([of_limit[self.floored], unknowns.tangent_slacks, of_limit[self.capped]])
        signs = np.where(self.first_floor + np.arange(len(bounds)) < self.first_cap, 1.0, -1.0)
        _, range_lower, range_upper = np.intersect1d(self.floored, self.capped, return_indices=True)
        cone_unknowns = self._unknowns_of(self.cones)
        cone_slots = self.factors.slots(*_pairs(cone_unknowns))
        shared = unknowns.columns[self._program.shared]
        widths = np.repeat([CONE_ROWS, 1, len(shared)], [self.first_floor, len(bounds), room])
        pairs_of_cone = CONE_ROWS * (CONE_ROWS + 1) // 2
        first_pairs = [
            np.repeat(pairs_of_cone * np.arange(len(self.cones)), CONE_ROWS),
            len(cone_slots) + np.arange(len(bounds)),
            np.full(room, len(cone_slots) + len(bounds)),
        ]
        return {
            "cones": len(self.cones),
            "first_bound": self.first_floor,
            "first_cut": self.first_cut,
            "inequalities": self.first_cut,
            "first_coefficient": np.append(0, np.cumsum(widths)),
            "coefficient": np.concatenate([self._cone_coefficients.ravel(), signs, np.zeros(room * len(shared))]),
            "coefficient_unknown": np.concatenate(
                [np.tile(cone_unknowns, CONE_ROWS).ravel(), bounds, np.tile(shared, room)]
            ),
            "first_pair": np.concatenate(first_pairs),
            "pair_slots": np.concatenate([cone_slots, bounds, self.factors.slots(*_pairs(shared[None]))]),
            "ranges": len(range_lower),
            "range_lower": self.first_floor + range_lower,
            "range_upper": self.first_cap + range_upper,
        }

    def _smooth_terms(self) -> dict[str, Any]:
        smooth = self.smooth
        own, forms, second_forms = self._unknowns_of(smooth).T
        entries = 1 + smooth.has_second
        return {
            "terms": len(smooth),
            "term_function": smooth.functions,
            "term_exponent": smooth.exponents,
            "term_weight": smooth.weights,
            "term_gain": smooth.gains,
            "term_row": self.unknowns.tangents,
            "term_column": own,
            "term_is_only_in_objective": self._is_only_in_objective[smooth.columns],
            "term_slack_column": self.unknowns.tangent_slacks,
            "term_form": forms,
            "term_second_form": np.where(smooth.has_second, second_forms, NO_COLUMN),
            "term_entry": len(self._program.pattern.entry_rows) + np.cumsum(entries) - entries,
            "term_pair_slot": self.factors.slots(forms, second_forms),
            "term_inequality": self.first_cap - len(smooth) + np.arange(len(smooth)),
        }


def _pairs(sets: IntArray) -> tuple[IntArray, IntArray]:
    """For each row, the pairs of its members, as the upper triangle by rows."""
    first, second = np.triu_indices(sets.shape[1])
    return sets[:, first].ravel(), sets[:, second].ravel()
