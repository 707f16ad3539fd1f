"""A stage's outgoing state as the cuts see it: the states, followed by their binary digits."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_sdro.common.arrays import Array, BoolArray
from pyomo_sdro.engine.lp.cut_pool import CutPool
from pyomo_sdro.engine.multistage.integer.ranges import Ranges
from pyomo_sdro.engine.stages.mixed.digits import Digits
from pyomo_sdro.engine.stages.mixed.lagrangian import StateBox
from pyomo_sdro.engine.stages.mixed.pool_digits import add_digit_rows, add_digits, has_digits
from pyomo_sdro.graph.stage import StageProblem

_HAIR = 1e-5  # by how much a solver's tolerances may move a state
_CELL_DIGITS = {1: 5, 2: 3}  # for each continuous state, by their number. More states would need too many cuts.


class Encoding:
    """Of the states in which the future cost is not `linear`.

    A counted state is lower + step * count, and the count is written in digits unless it is only zero or one. The
    range of a continuous state is split into cells of one step, whose number is written in digits likewise.
    """

    def __init__(self, ranges: Ranges, linear: BoolArray, magnitude: float) -> None:
        self.ranges, self.linear, widths = ranges, linear, ranges.upper - ranges.lower
        self._counted = ranges.counted & ~linear & (widths > 0)
        self.uncounted = ~(self._counted | linear) & (widths > 0)  # the states that may keep the gap open
        cells = 2 ** _CELL_DIGITS.get(int(self.uncounted.sum()), 0)
        self._celled = self.uncounted & np.isfinite(widths) & (cells > 1)
        written = self._counted | self._celled
        self._origin = np.where(written, ranges.lower, 0.0)
        self._step = np.where(self._counted, ranges.step, np.where(self._celled, widths / cells, 1.0))
        self._highest = np.where(written, (widths / self._step).round() - self._celled, 0.0)
        self._digits = Digits(StateBox(np.zeros(len(widths)), self._highest), written)
        self.digits = self._digits.count
        self.whole = np.append(
            (ranges.step == 1) & (ranges.offset % 1 == 0) & self._counted, np.ones(self.digits, bool)
        )
        self.free = np.append(~linear & (widths > 0), np.ones(self.digits, dtype=bool))  # whose slopes are searched
        lengths = np.maximum(np.minimum(widths, 4 * magnitude) / 8, np.where(self._counted, self._step, 1e-6))
        self.lengths = np.append(lengths, np.ones(self.digits))  # of a typical move

    def holds(self, states: Array) -> BoolArray:
        """Whether a policy can reach these states (..., states), as far as their ranges tell."""
        ranges, counts = self.ranges, (states - self._origin) / self._step
        inside = (states >= ranges.lower - _HAIR) & (states <= ranges.upper + _HAIR)
        return np.asarray(
            ((inside | self.linear) & ((np.abs(counts - counts.round()) <= _HAIR) | ~self._counted)).all(axis=-1)
        )

    def snapped(self, states: Array) -> Array:
        nearest = self._origin + self._step * self._counts(states)
        return np.where(self._counted & (np.abs(nearest - states) <= _HAIR * self._step), nearest, states)

    def _counts(self, states: Array, nudge: Array | float = 0.0) -> Array:
        counts = np.floor((states - self._origin) / self._step + 0.5 * self._counted + nudge)
        return np.minimum(np.maximum(counts, 0.0), self._highest)

    def points(self, states: Array) -> Array:
        """The states (..., states) with their digits."""
        return np.concatenate([states, self._digits.of(self._counts(states))], axis=-1) if self.digits else states

    def readings(self, state: Array) -> Array:
        """All points of one state. On the border of two cells it lies in both."""
        nudges = np.zeros((1, len(state)))
        for move in 1e-6 * np.eye(len(state))[self._celled]:
            nudges = np.vstack([nudges + move, nudges - move])
        counts = np.unique(self._counts(state, nudges), axis=0) if len(nudges) > 1 else self._counts(state, nudges)
        return np.hstack([np.tile(state, (len(counts), 1)), self._digits.of(counts)])

    def box(self, point: Array) -> StateBox:
        """For a point with or without its digits. A linear state stays where it is, since its slope is known."""
        state, digits = point[: len(self.linear)], np.zeros(len(point) - len(self.linear))
        lower, upper = (np.where(self.linear, state, side) for side in (self.ranges.lower, self.ranges.upper))
        return StateBox(np.append(lower, digits), np.append(upper, digits + 1))

    def distance_from(self, state: Array) -> Array:
        """The slope of the number of digits in which a point differs from this state. All states must be counted."""
        slope = self._digits.distance_from(self._counts(state))[1]
        slope[: len(state)] /= self._step
        return slope

    def _links(self) -> tuple[Array, Array, Array]:
        """The rows lower <= matrix @ point <= upper, which tie the digits to their states."""
        wide = self._digits.wide
        on_states = np.eye(len(self._step))[wide] / self._step[wide, None]
        least = (self._origin / self._step)[wide]
        return np.hstack([on_states, -self._digits.definition()[0].toarray()]), least, least + self._celled[wide]

    def write_into(self, pool: CutPool) -> None:
        """Give a pool the digits, unless it has them."""
        if not has_digits(pool):
            matrix, lower, upper = self._links()
            add_digits(pool, self.digits)
            add_digit_rows(pool, np.append(lower, -upper), np.vstack([-matrix, matrix]), future=False)

    def with_digits(self, stage: StageProblem) -> StageProblem:
        """The following stage, with the digits among its incoming states."""
        matrix, lower, upper = self._links()
        technology = sparse.hstack([stage.technology, sparse.csr_array((len(stage.rows), self.digits))])
        return replace(
            stage,
            rows=(*stage.rows, *["the digits of a state"] * len(lower)),
            matrix=sparse.vstack([stage.matrix, sparse.csr_array((len(lower), len(stage.columns)))], format="csr"),
            technology=sparse.vstack([technology, sparse.csr_array(matrix)], format="csr"),
            row_lower=np.append(stage.row_lower, lower),
            row_upper=np.append(stage.row_upper, upper),
            state_cost=np.append(stage.state_cost, np.zeros(self.digits)),
        )
