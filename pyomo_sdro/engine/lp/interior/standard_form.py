"""The numbering of a program's nodes, entries and inequalities, and the layout that follows from it."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_sdro.common.arrays import Array, BoolArray, IntArray
from pyomo_sdro.engine.lp.batch import LinearProgram
from pyomo_sdro.engine.lp.interior.data import CONE_ROWS, Layout
from pyomo_sdro.engine.lp.interior.elimination import Factors, stable_order
from pyomo_sdro.graph.convex.cones import second_order_rows
from pyomo_sdro.graph.convex.terms import NO_COLUMN, ConvexTerms


class Sides(NamedTuple):
    """Which limits the columns, and then the rows, have. An equation has neither of the first two."""

    has_lower: BoolArray
    has_upper: BoolArray
    is_equation: BoolArray


class _Nodes(NamedTuple):
    """The nodes by what they stand for."""

    columns: IntArray  # the program's
    row_slacks: IntArray  # of the rows that are no equations
    tangent_slacks: IntArray
    rows: IntArray  # the program's
    tangents: IntArray  # the rows of the smooth terms


class _Entries(NamedTuple):
    rows: IntArray  # nodes
    columns: IntArray  # nodes
    values: Array


class StandardForm:
    """It holds no cost and no bound, so programs that differ only in those can share it.

    Attributes:
        floored: The program's columns, and then rows, that have a lower bound. Their inequalities follow the cones.
        capped: Those with an upper bound. Their inequalities follow the bounds of the tangents' slacks.
        entries: The first are those that the program's pattern fills.
        cone_constants: What each row of a cone has beside its columns.
    """

    def __init__(self, program: LinearProgram, sides: Sides) -> None:
        self._program = program
        terms = program.pattern.convex or ConvexTerms()
        rows, columns = program.matrix.shape
        in_use = np.concatenate([program.matrix.indices, program.pattern.entry_columns, terms.arguments])
        self._only_costs = ~(sides.has_lower | sides.has_upper)[:columns] & ~np.isin(np.arange(columns), in_use)
        # A square is met more exactly as a smooth term, but in a constraint only its cone keeps the steps short enough.
        is_cone = terms.is_second_order | (terms.is_square & ~self._only_costs[terms.columns])
        self.cones = terms[is_cone]
        self.smooth = terms[~is_cone]
        self._cone_coefficients, self.cone_constants = second_order_rows(self.cones)
        self._inequality_rows = np.flatnonzero(~sides.is_equation[columns:])

        counts = columns, len(self._inequality_rows), len(self.smooth), rows, len(self.smooth)
        self.nodes = _Nodes(*np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1]))
        order = stable_order(self._pattern(), self._signs() < 0, np.isin(np.arange(sum(counts)), program.shared))
        self.nodes = _Nodes(*(order[part] for part in self.nodes))
        self.entries = self._entries()
        self.factors = Factors(self._pattern())

        self.floored = np.flatnonzero(sides.has_lower)
        self.capped = np.flatnonzero(sides.has_upper)
        self.first_floor = CONE_ROWS * len(self.cones)
        self.first_cap = self.first_floor + len(self.floored) + len(self.smooth)
        self.first_cut = self.first_cap + len(self.capped)

    def _signs(self) -> Array:
        signs = np.ones(sum(map(len, self.nodes)))
        signs[np.append(self.nodes.rows, self.nodes.tangents)] = -1.0
        return signs

    def _entries(self) -> _Entries:
        """A tangent's row is t - slope * u - second_slope * v - slack, and an inequality's is its body - slack."""
        nodes = self.nodes
        pattern = self._program.pattern
        matrix = self._program.matrix.tocoo()
        forms = np.column_stack([self.smooth.forms, self.smooth.second_forms]).ravel()
        blocks = [
            (nodes.rows[pattern.entry_rows], nodes.columns[pattern.entry_columns], 0.0),
            (np.repeat(nodes.tangents, 2)[forms != NO_COLUMN], nodes.columns[forms[forms != NO_COLUMN]], 0.0),
            (nodes.tangents, nodes.columns[self.smooth.columns], 1.0),
            (nodes.tangents, nodes.tangent_slacks, -1.0),
            (nodes.rows[matrix.row], nodes.columns[matrix.col], matrix.data),
            (nodes.rows[self._inequality_rows], nodes.row_slacks, -1.0),
        ]
        return _Entries(
            np.concatenate([rows for rows, _, _ in blocks]),
            np.concatenate([columns for _, columns, _ in blocks]),
            np.concatenate([np.broadcast_to(values, len(rows)) for rows, _, values in blocks]),
        )

    def _nodes_of(self, terms: ConvexTerms) -> IntArray:
        """(terms, 3). Where a term has no second form, its first stands in, with coefficients of zero."""
        seconds = np.where(terms.has_second, terms.second_forms, terms.forms)
        return self.nodes.columns[np.column_stack([terms.columns, terms.forms, seconds])]

    def _pattern(self) -> sparse.csr_array:
        """Which nodes meet in the Newton system."""
        pairs = [
            self._entries()[:2],
            _pairs(self._nodes_of(self.smooth)[:, 1:]),
            _pairs(self._nodes_of(self.cones)),
            _pairs(self.nodes.columns[self._program.shared][None]),
        ]
        first, second = (np.concatenate(part) for part in zip(*pairs, strict=True))
        places = np.append(first, second), np.append(second, first)
        size = sum(map(len, self.nodes))
        return sparse.csr_array((np.ones(len(places[0])), places), (size, size))

    def layout(self, room: int) -> Layout:
        """A layout without cuts, but with room for so many."""
        nodes = self.nodes
        factors = self.factors
        return Layout.of(
            nodes=factors.nodes,
            sign=self._signs(),
            first_slot=factors.first_slot,
            slot_node=factors.slot_node,
            updated_slots=factors.updated_slots,
            entries=len(self.entries.rows),
            entry_row=self.entries.rows,
            entry_column=self.entries.columns,
            entry_slot=factors.slots(self.entries.rows, self.entries.columns),
            slacks=len(nodes.row_slacks) + len(nodes.tangent_slacks),
            slack_row=np.append(nodes.rows[self._inequality_rows], nodes.tangents),
            slack_column=np.append(nodes.row_slacks, nodes.tangent_slacks),
            **self._inequalities(room),
            **self._smooth_terms(),
        )

    def _inequalities(self, room: int) -> dict[str, Any]:
        nodes = self.nodes
        of_limit = np.append(nodes.columns, nodes.rows)
        of_limit[len(nodes.columns) + self._inequality_rows] = nodes.row_slacks
        bounds = np.concatenate([of_limit[self.floored], nodes.tangent_slacks, of_limit[self.capped]])
        signs = np.where(self.first_floor + np.arange(len(bounds)) < self.first_cap, 1.0, -1.0)
        _, range_lower, range_upper = np.intersect1d(self.floored, self.capped, return_indices=True)
        cone_nodes = self._nodes_of(self.cones)
        cone_slots = self.factors.slots(*_pairs(cone_nodes))
        shared = nodes.columns[self._program.shared]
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
            "coefficient_node": np.concatenate([np.tile(cone_nodes, CONE_ROWS).ravel(), bounds, np.tile(shared, room)]),
            "first_pair": np.concatenate(first_pairs),
            "pair_slots": np.concatenate([cone_slots, bounds, self.factors.slots(*_pairs(shared[None]))]),
            "ranges": len(range_lower),
            "range_lower": self.first_floor + range_lower,
            "range_upper": self.first_cap + range_upper,
        }

    def _smooth_terms(self) -> dict[str, Any]:
        smooth = self.smooth
        own, forms, second_forms = self._nodes_of(smooth).T
        entries = 1 + smooth.has_second
        return {
            "terms": len(smooth),
            "term_function": smooth.functions,
            "term_exponent": smooth.exponents,
            "term_weight": smooth.weights,
            "term_gain": smooth.gains,
            "term_row": self.nodes.tangents,
            "term_free_column": np.where(self._only_costs[smooth.columns], own, NO_COLUMN),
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
