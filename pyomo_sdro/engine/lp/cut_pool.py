"""The cuts of one node."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_sdro.common.arrays import Array, IntArray, grown

_FIRST_ROOM = 8  # cuts


@dataclass(frozen=True)
class Cuts:
    """Rows shared @ (state, future cost) + rest @ helpers >= lower, as they travel and are saved."""

    shared: Array  # (cuts, states + 1)
    rest: sparse.csr_array  # (cuts, helpers)
    lower: Array  # (cuts,)
    reasons: dict[int, str]  # for each feasibility cut, what would go wrong beyond it
    bounding: bool  # whether, with these, the future cost has a lower bound


class _Selection(NamedTuple):
    """Minorants that, at every feasible state, are as high as all of a pool's first cuts."""

    covered: int  # how many of the pool's cuts
    intercepts: Array
    slopes: Array


class CutPool:
    """Cuts are only ever added, so a bound never falls. The LP solvers keep few of them in their matrices.

    A cut is a row shared @ (state, future cost) + rest @ helpers >= lower. *Helpers* are further columns of the node's
    LP, such as one for each outcome's value. The arrays have room for more than `count` cuts.
    """

    def __init__(self, states: int) -> None:
        self.count = 0
        self.bounding = False  # whether the cuts give the future cost a lower bound
        self.reasons: dict[int, str] = {}  # for each feasibility cut, what would go wrong beyond it
        self.helper_lower = np.zeros(0)
        self.helper_upper = np.zeros(0)
        self.helper_groups: dict[str, int] = {}  # the first helper of each variant that has some
        self.shared = np.zeros((states + 1, _FIRST_ROOM))  # one column a cut, so that a scan runs along memory
        self.lower = np.zeros(_FIRST_ROOM)
        # The coefficients on the helpers, as compressed rows.
        self.rest_start = np.zeros(_FIRST_ROOM + 1, np.int64)
        self.rest_helper = np.zeros(0, np.int64)
        self.rest_value = np.zeros(0)
        self._selection: _Selection | None = None

    @property
    def helpers(self) -> int:
        return len(self.helper_lower)

    def add_helpers(self, group: str, lower: Array, upper: Array) -> None:
        """Add helper columns with these bounds, under a name by which their first index can be found."""
        self.helper_groups[group] = self.helpers
        self.helper_lower = np.append(self.helper_lower, lower)
        self.helper_upper = np.append(self.helper_upper, upper)

    def add(self, shared: Array, lower: Array, rest: sparse.csr_array | None = None) -> None:
        """Add cuts, given as in `Cuts`."""
        start = self.count
        end = self.count + len(lower)
        if end > len(self.lower):
            self._make_room(end)
        self.shared[:, start:end] = shared.T
        self.lower[start:end] = lower
        used = self.rest_start[start]
        self.rest_start[start + 1 : end + 1] = used if rest is None else used + rest.indptr[1:]
        if rest is not None:
            self.rest_helper = grown(self.rest_helper, used + rest.nnz)
            self.rest_value = grown(self.rest_value, used + rest.nnz)
            self.rest_helper[used : used + rest.nnz] = rest.indices
            self.rest_value[used : used + rest.nnz] = rest.data
        self.count = end

    def _make_room(self, cuts: int) -> None:
        self.shared = grown(self.shared, cuts, axis=1)
        self.lower = grown(self.lower, cuts)
        self.rest_start = grown(self.rest_start, len(self.lower) + 1)

    def add_minorant(self, intercept: float, slope: Array) -> None:
        """The future cost is at least intercept + slope @ state."""
        if self.count == len(self.lower):
            self._make_room(self.count + 1)
        cut = self.count
        self.count += 1
        self.shared[:-1, cut] = -slope
        self.shared[-1, cut] = 1.0
        self.lower[cut] = intercept
        self.rest_start[cut + 1] = self.rest_start[cut]
        self.bounding = True

    def add_minorants(self, intercepts: Array, slopes: Array) -> None:
        """As `add_minorant`, for one or more intercepts (cuts,) and slopes (cuts, states)."""
        self.add(np.column_stack([-slopes, np.ones(len(slopes))]), intercepts)
        self.bounding = True

    def add_feasibility(self, intercept: float, slope: Array, reason: str) -> None:
        """A feasible state has intercept + slope @ state <= 0."""
        self.add(np.append(-slope, 0.0)[None], np.array([intercept]))
        self.reasons[self.count - 1] = reason

    def adopt_feasibility(self, other: "CutPool") -> None:
        """Add the feasibility cuts of another pool."""
        for row, lower, reason in zip(*other.feasibility(), other.reasons.values(), strict=True):
            self.add_feasibility(lower, -row, reason)

    def only_feasibility(self) -> "CutPool":
        """A new pool with the feasibility cuts alone."""
        kept = CutPool(len(self.shared) - 1)
        kept.adopt_feasibility(self)
        return kept

    def minorants(self) -> tuple[Array, Array]:
        """The intercepts and slopes of the cuts that bound the future cost by the state alone."""
        plain = self._plain()
        return self.lower[plain].copy(), -self.shared[:-1, plain].T

    def minorant_at(self, state: Array) -> float:
        """The highest of the `minorants` at a state."""
        return self._highest_from(0, state)

    def note_selection(self, shared: Array, lower: Array) -> None:
        """Be told of cuts without helpers that imply all those so far, within the bounds of the state."""
        cuts = np.flatnonzero(shared[-1] > 0)
        self._selection = _Selection(self.count, lower[cuts], -shared[:-1, cuts].T)

    def minorant_at_feasible(self, state: Array) -> float:
        """As `minorant_at`, for a state that the node can hand on. It skips the cuts that a selection has dropped."""
        if self._selection is None:
            return self._highest_from(0, state)
        covered, intercepts, slopes = self._selection
        return max(float((intercepts + slopes @ state).max(initial=-np.inf)), self._highest_from(covered, state))

    def _highest_from(self, start: int, state: Array) -> float:
        plain = self._plain(start)
        return float((self.lower[plain] - state @ self.shared[:-1, plain]).max(initial=-np.inf))

    def _plain(self, start: int = 0) -> slice | IntArray:
        """The cuts from `start` on that have the future cost, and no helper."""
        if not (self.reasons or self.helpers):
            return slice(start, self.count)
        has_future_cost = self.shared[-1, start : self.count] > 0
        has_no_helper = np.diff(self.rest_start[start : self.count + 1]) == 0
        return start + np.flatnonzero(has_future_cost & has_no_helper)

    def violations(self, values: Array) -> Array:
        """By how much each cut is broken by these values of the states, the future cost and the helpers."""
        width = len(self.shared)
        violations = self.lower[: self.count] - values[:width] @ self.shared[:, : self.count]
        if self.rest_start[self.count]:  # Some cut has a helper.
            starts = self.rest_start[: self.count + 1]
            terms = self.rest_value[: starts[-1]] * values[width + self.rest_helper[: starts[-1]]]
            cut_of_term = np.repeat(np.arange(self.count), np.diff(starts))
            violations -= np.bincount(cut_of_term, terms, self.count)
        return violations

    def rows(self, cuts: IntArray) -> tuple[Array, IntArray, IntArray]:
        """These cuts as compressed rows over the states, the future cost and the helpers: values, places and starts."""
        dense = self.shared[:, cuts].T
        lengths = self.rest_start[cuts + 1] - self.rest_start[cuts]
        row, place = np.nonzero(dense)
        # The ranges from rest_start[cut] to rest_start[cut + 1] of all these cuts, joined.
        entries = np.arange(lengths.sum()) + np.repeat(self.rest_start[cuts] - np.cumsum(lengths) + lengths, lengths)
        values = np.append(dense[row, place], self.rest_value[entries])
        places = np.append(place, len(self.shared) + self.rest_helper[entries])
        rows = np.append(row, np.repeat(np.arange(len(cuts)), lengths))
        order = np.argsort(rows, kind="stable")
        return values[order], places[order], np.searchsorted(rows[order], np.arange(len(cuts) + 1))

    def feasibility(self) -> tuple[Array, Array]:
        """The feasibility cuts, as matrix @ state >= lower."""
        return self.shared[:-1, list(self.reasons)].T, self.lower[list(self.reasons)]

    def cuts(self, start: int = 0) -> Cuts:
        """A copy of the cuts from the index `start` on."""
        starts = self.rest_start[start : self.count + 1]
        span = slice(starts[0], starts[-1])
        parts = self.rest_value[span].copy(), self.rest_helper[span].copy(), starts - starts[0]
        rest = sparse.csr_array(parts, shape=(self.count - start, self.helpers))
        reasons = {cut - start: reason for cut, reason in self.reasons.items() if cut >= start}
        shared = self.shared[:, start : self.count].T.copy()
        lower = self.lower[start : self.count].copy()
        return Cuts(shared, rest, lower, reasons, self.bounding)

    def extend(self, cuts: Cuts) -> None:
        """Add cuts from another pool that has the same helpers."""
        start = self.count
        self.add(cuts.shared, cuts.lower, cuts.rest)
        self.reasons |= {start + cut: reason for cut, reason in cuts.reasons.items()}
        self.bounding |= cuts.bounding
