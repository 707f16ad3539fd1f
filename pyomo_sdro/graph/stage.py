"""One stage as sparse arrays."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from pyomo_sdro.common.arrays import Array, BoolArray, IntArray
from pyomo_sdro.distributions.law import Law
from pyomo_sdro.errors import DataError, UnsupportedError
from pyomo_sdro.graph.convex.functions import STEEP
from pyomo_sdro.graph.convex.terms import ConvexTerms
from pyomo_sdro.graph.formula import Formulas

_INFINITY = np.nextafter(1e20, 0)  # beyond it, solvers take a number for infinity
_WEIGHT_ROUNDING = 1e-12  # by which a convex term's random weight may have the wrong sign


class Kind(IntEnum):
    """Which array of a `StageProblem` a random entry fills."""

    ROW_LOWER = 0  # [row]
    ROW_UPPER = 1  # [row]
    LOWER = 2  # [column]
    UPPER = 3  # [column]
    COST = 4  # [column]
    MATRIX = 5  # [row, column]
    TECHNOLOGY = 6  # [row, column], where the column counts incoming states
    STATE_COST = 7  # [column], likewise
    CONSTANT = 8


@dataclass(frozen=True)
class RandomEntries:
    """The places of a stage that an outcome fills. Each is listed once, and the stage's own array is zero there."""

    kind: IntArray  # (entries,)
    row: IntArray  # (entries,), -1 where the kind has none
    column: IntArray  # (entries,), -1 where the kind has none
    formulas: Formulas

    @cached_property
    def of(self) -> dict[Kind, IntArray]:
        """The entries of each kind."""
        return _by_kind(self.kind.astype(np.int8).tobytes())


@lru_cache(maxsize=32)
def _by_kind(kinds: bytes) -> dict[Kind, IntArray]:
    return {kind: np.flatnonzero(np.frombuffer(kinds, np.int8) == kind) for kind in Kind}


@dataclass(frozen=True)
class Factor:
    """Entries of the random vector that are drawn together, independently of all else."""

    positions: IntArray  # (law.dimension,)
    law: Law


@dataclass(frozen=True)
class StageProblem:
    """Given the incoming state s and an outcome,

        minimise    cost @ x + state_cost @ s + constant + the future cost of x[state]
        subject to  row_lower <= matrix @ x + technology @ s <= row_upper,  lower <= x <= upper,  and `convex`.

    A maximising model is stored negated. Absent bounds are infinite.
    """

    name: str
    columns: tuple[str, ...]  # the user's variables by full name, then helper columns
    declared: int  # how many columns are the user's variables
    rows: tuple[str, ...]  # the user's constraints by full name, then helper rows
    declared_rows: int
    cost: Array  # (columns,)
    lower: Array  # (columns,)
    upper: Array  # (columns,)
    integer: BoolArray  # (columns,)
    matrix: sparse.csr_array  # (rows, columns)
    row_lower: Array  # (rows,)
    row_upper: Array  # (rows,)
    technology: sparse.csr_array  # (rows, incoming)
    state_cost: Array  # (incoming,)
    constant: float
    state: IntArray  # (outgoing,) distinct columns. A helper column that carries a variable on bears its name.
    entries: RandomEntries
    random_names: tuple[str, ...]  # (dimension,) the stage's random vector, by full name
    dependent: IntArray  # positions in the random vector that a node of a tree or chain fills
    noise: tuple[Factor, ...]  # the laws of all other positions
    hands_on_cost: bool = False  # whether its last column, row and state are its own cost: see `reductions.lifting`
    aliases: Mapping[str, str] = field(default_factory=dict)  # a name within the stage, by full name: buy for buy[2]
    node_noise: Mapping[str, tuple[Factor, ...]] = field(default_factory=dict)  # laws of `dependent` positions, by node
    convex: ConvexTerms = field(default_factory=ConvexTerms)

    @property
    def squares(self) -> ConvexTerms:
        """Another name for `convex`, which users' drivers may read."""
        return self.convex

    @property
    def incoming(self) -> int:
        return len(self.state_cost)

    @property
    def state_names(self) -> tuple[str, ...]:
        return tuple(self.columns[column] for column in self.state)

    @property
    def nonlinear_columns(self) -> IntArray:
        """The columns whose feasible values the rows and bounds do not describe in full. Squared costs limit none."""
        limiting = self.has_convex_constraints or not self.convex.is_square.all()
        return self.convex.arguments if limiting else np.zeros(0, dtype=np.int64)

    @property
    def structure(self) -> Hashable:
        """The same for stages that share their matrices, random places and states, for as long as both exist."""
        parts = self.matrix, self.technology, self.entries.kind, self.entries.row, self.entries.column, self.convex
        return *map(id, parts), self.state.tobytes()

    @property
    def has_convex_constraints(self) -> bool:
        """Whether some convex term stands in a row, and not only in the cost."""
        in_rows = np.append(self.matrix.indices, self.entries.column[self.entries.of[Kind.MATRIX]])
        return bool(self.convex) and bool(np.isin(self.convex.columns, in_rows).any())

    def fill(self, points: Array) -> Array:
        """Return the random entries (outcomes, entries) at the points (outcomes, dimension).

        A bound is absent in an outcome where the user's number for it is 1e20 or more.
        """
        formulas = self.entries.formulas
        values = formulas(points)
        if self.convex:
            self._require_convex(points, values)
        ordinary = np.abs(values) <= _INFINITY * np.abs(formulas.factor)
        if ordinary.all():
            return values
        kind = self.entries.kind
        outwards = np.isin(kind, (Kind.ROW_UPPER, Kind.UPPER)) * 1.0 - np.isin(kind, (Kind.ROW_LOWER, Kind.LOWER))
        absent = ~ordinary & (np.sign(values) * outwards > 0) & np.isfinite(values)
        if not (ordinary | absent).all():
            outcome, entry = np.argwhere(~(ordinary | absent))[0]
            raise DataError(
                f"In stage {self.name}, {self.place(entry)} is {values[outcome, entry] / formulas.factor[entry]} when "
                f"{self.describe(points[outcome])}. Keep the random values where that expression is finite, and "
                "below 1e20."
            )
        return np.where(absent, np.copysign(np.inf, values), values)

    def _require_convex(self, points: Array, values: Array) -> None:
        """A term's random weight must be positive in a cost or under an upper limit, and negative over a lower one."""
        entries = self.entries
        weights = np.isin(entries.kind, (Kind.COST, Kind.MATRIX)) & np.isin(entries.column, self.convex.columns)
        if not weights.any():
            return
        signs = np.ones(len(weights))
        in_row = weights & (entries.kind == Kind.MATRIX)
        signs[in_row] = np.where(self.row_upper[entries.row[in_row]] == np.inf, -1.0, 1.0)
        if len(wrong := np.argwhere((values * signs < -_WEIGHT_ROUNDING) & weights)):
            outcome, entry = wrong[0]
            raise UnsupportedError(
                f"In stage {self.name}, the weight of {self.columns[entries.column[entry]]} has the wrong sign when "
                f"{self.describe(points[outcome])}. Costs and constraints must be convex in every outcome, and an "
                "objective that is maximised concave. Keep the random values where they are."
            )
        values[:, weights] = (signs * (values * signs).clip(min=0.0))[:, weights]

    def filled(self, values: Array, kind: Kind) -> Array:
        """The bounds or costs of one kind, with a row for each row of random entries (outcomes, entries)."""
        array, at = np.tile(getattr(self, kind.name.lower()), (len(values), 1)), self.entries.of[kind]
        array[:, np.maximum(self.entries.row[at], self.entries.column[at])] = values[:, at]
        return array

    def triples(
        self, values: Array, rows: IntArray, columns: IntArray, incoming: IntArray
    ) -> list[tuple[IntArray, IntArray, Array]]:
        """The coefficients of one copy for each row of random entries, as rows, columns and values that broadcast.

        The other arguments give, for each copy, the places of its rows, columns and incoming states in a larger matrix.
        """
        triples = []
        for fixed, kind, targets in ((self.matrix, Kind.MATRIX, columns), (self.technology, Kind.TECHNOLOGY, incoming)):
            fixed, at = fixed.tocoo(), self.entries.of[kind]
            triples.append((rows[:, fixed.row], targets[:, fixed.col], fixed.data))
            triples.append((rows[:, self.entries.row[at]], targets[:, self.entries.column[at]], values[:, at]))
        return triples

    def without_costs(self) -> "StageProblem":
        formulas = self.entries.formulas
        factor = formulas.factor * ~np.isin(self.entries.kind, (Kind.COST, Kind.STATE_COST, Kind.CONSTANT))
        entries = replace(self.entries, formulas=replace(formulas, factor=factor))
        terms = self.convex if self.has_convex_constraints else ConvexTerms()
        return replace(
            self, cost=0 * self.cost, state_cost=0 * self.state_cost, constant=0.0, entries=entries, convex=terms
        )

    def place(self, entry: int) -> str:
        """Say where a random entry stands, in the user's names."""
        row, column, kind = self.entries.row[entry], self.entries.column[entry], self.entries.kind[entry]
        if row >= 0:
            return f"a number in constraint {self.rows[row]}"
        if kind in (Kind.LOWER, Kind.UPPER):
            return f"a bound of {self.columns[column]}"
        return "a number in the objective"

    def describe(self, point: Array, most: int = 6) -> str:
        """Spell out an outcome."""
        pairs = [f"{name} = {value:.6g}" for name, value in zip(self.random_names[:most], point, strict=False)]
        return ", ".join(pairs) + (", ..." if len(point) > most else "")

    def cost_of(self, decisions: Array, states: Array, values: Array) -> Array:
        """The stage's own cost, for rows of decisions, incoming states and random entries. Convex terms are true."""
        return self.linear_cost_of(self.convex.made_true(decisions), states, values)

    def linear_cost_of(self, decisions: Array, states: Array, values: Array) -> Array:
        """The same, with the columns of the convex terms as they are."""
        total = decisions @ self.cost + states @ self.state_cost + self.constant
        of, column = self.entries.of, self.entries.column
        for kind, variables in ((Kind.COST, decisions), (Kind.STATE_COST, states)):
            total += (values[:, of[kind]] * variables[:, column[of[kind]]]).sum(axis=1)
        return total + values[:, of[Kind.CONSTANT]].sum(axis=1)


def is_steep_utility(stages: Sequence[StageProblem]) -> bool:
    """Whether negative powers and exponentials are all the costs that there are."""
    for stage in stages:
        terms = stage.convex
        priced = np.append(np.flatnonzero(stage.cost), stage.entries.column[stage.entries.of[Kind.COST]])
        if len(priced) and not (terms and np.isin(priced, terms.columns[np.isin(terms.functions, STEEP)]).all()):
            return False
    return any(stage.convex for stage in stages)
