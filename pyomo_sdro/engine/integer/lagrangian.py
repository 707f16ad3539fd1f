"""Cuts that see a stage's integers, after Zou, Ahmed and Sun, "Stochastic dual dynamic integer programming".

The stage may choose its own copy z of the incoming state, within a box, and is paid slope @ z for it. If the least
net cost is L, then the stage's value at every state s of the box is at least L + slope @ s, whatever the slope.
With the LP's slope that is the strengthened Benders cut, and with the best slope the Lagrangian cut.
"""

from collections.abc import Callable
from typing import NamedTuple

import daqp
import numpy as np
from scipy import sparse

from pyomo_sdro.common.arrays import Array, BoolArray, IntArray
from pyomo_sdro.engine.integer.mixed_solver import MixedSolver
from pyomo_sdro.engine.lp.batch import Batch, LinearProgram, Pattern
from pyomo_sdro.engine.lp.cut_pool import CutPool
from pyomo_sdro.engine.stages.stage_data import Realisations, StageData


class StateBox(NamedTuple):
    lower: Array  # (states,)
    upper: Array  # (states,)


class Priced(NamedTuple):
    """Each outcome's best answer to its slope."""

    intercepts: Array  # (members,) the least net cost, proven. Infinite if infeasible, minus that if unbounded.
    states: Array  # (members, incoming) the copy chosen
    values: Array  # (members,) the cost of that choice, before it is paid. Infinite if nothing beats the cutoff.


def constraining(data: StageData) -> BoolArray:
    """Which incoming states appear in the stage's rows. Its value is linear in the others."""
    appears = np.zeros(data.stage.incoming, dtype=bool)
    appears[data.stage.technology.indices] = appears[data.crossed_states[: len(data.crossed_rows)]] = True
    return appears


class Lagrangian:
    """One node's stage with its cuts, and with a copy of the incoming state, of which `integer` are integers.

    Values are the stage's cost plus its future cost by the pool, which must bound that cost unless the stage is the
    last. They hold for states in the box alone.
    """

    def __init__(
        self, data: StageData, pool: CutPool, integer: BoolArray, kernel: bool, check: Callable[[], None]
    ) -> None:
        self._data, self._pool, self._kernel, self._check = data, pool, kernel, check
        self._integer, self._constraining = integer, constraining(data)
        self._copies = len(data.stage.cost) + np.arange(data.stage.incoming)
        self._built: tuple[tuple[bool, int], MixedSolver] | None = None

    def _solver(self) -> MixedSolver:
        pool, shape = self._pool, (self._pool.bounding, self._pool.helpers)
        if self._built is None or self._built[0] != shape:
            self._built = shape, MixedSolver(self._program(), pool, self._kernel, self._check)
        return self._built[1]

    def _program(self) -> LinearProgram:
        """The columns are the stage's, the copies, the future cost and the pool's helpers."""
        data, pool, copies = self._data, self._pool, self._copies
        stage, own, zeros, free = data.stage, data.pattern, np.zeros(len(copies)), np.inf if pool.bounding else 0.0
        pattern = Pattern(
            own.rows,
            np.append(own.columns, copies),
            np.append(own.cost_columns, copies),
            np.append(own.entry_rows, own.rows[data.crossed_rows]),
            np.append(own.entry_columns, copies[data.crossed_states[: len(data.crossed_rows)]]),
        )
        empty = sparse.csr_array((len(stage.rows), 1 + pool.helpers))
        return LinearProgram(
            np.concatenate([stage.cost, zeros, [float(pool.bounding)], np.zeros(pool.helpers)]),
            np.concatenate([stage.lower, zeros, [-free], pool.helper_lower]),
            np.concatenate([stage.upper, zeros, [free], pool.helper_upper]),
            sparse.hstack([stage.matrix, stage.technology, empty], format="csr"),
            stage.row_lower,
            stage.row_upper,
            pattern,
            np.append(stage.state, len(stage.cost) + len(copies)),
            np.concatenate([stage.integer, self._integer, np.zeros(1 + pool.helpers, dtype=bool)]),
        )

    def price(
        self, realisations: Realisations, members: IntArray, slopes: Array, box: StateBox, cutoffs: Array | None = None
    ) -> Priced:
        """Answer the slopes (members, incoming). A cutoff is a net cost that is known to be within reach."""
        data, count, constant = self._data, len(members), realisations.constant[members]
        own = Batch._make(part[members] for part in realisations.batch)
        net_costs = data.slopes(realisations, members, np.zeros((count, len(data.pattern.rows)))) - slopes
        net_costs[(np.abs(net_costs) <= 1e-9) & ~self._constraining & np.isinf(box.upper - box.lower)] = 0.0
        batch = own._replace(
            lower=np.hstack([own.lower, np.tile(box.lower, (count, 1))]),
            upper=np.hstack([own.upper, np.tile(box.upper, (count, 1))]),
            cost=np.hstack([own.cost, net_costs]),
            coefficients=np.hstack([own.coefficients, realisations.crossed[members, : len(data.crossed_rows)]]),
        )
        unmoved = np.zeros((1, len(data.pattern.rows)))
        found = self._solver().solve(batch, np.arange(count), unmoved, None if cutoffs is None else cutoffs - constant)
        states = found.primal[:, self._copies].clip(box.lower, box.upper)
        return Priced(found.bounds + constant, states, found.values + constant + (slopes * states).sum(axis=1))

    def values(self, realisations: Realisations, members: IntArray, state: Array) -> Priced:
        """Solve with the copy held at the state. The intercepts are then proven bounds on the values."""
        return self.price(realisations, members, np.zeros((len(members), len(state))), StateBox(state, state))

    def strengthened(
        self, realisations: Realisations, members: IntArray, state: Array, slopes: Array, box: StateBox
    ) -> Array:
        """The heights at the state of the highest valid cuts with these slopes."""
        return self.price(realisations, members, slopes, box).intercepts + slopes @ state

    def cuts(
        self,
        realisations: Realisations,
        members: IntArray,
        state: Array,
        slopes: Array,
        box: StateBox,
        tolerance: float = 1e-6,
        rounds: int = 100,
    ) -> tuple[Array, Array]:
        """The heights at the state and the slopes of Lagrangian cuts, by a level method that starts from `slopes`.

        At a corner of the box, as every binary state is, a cut meets the stage's value within the relative
        tolerance. Elsewhere it meets the value's convex envelope. An outcome that is infeasible at the state keeps
        its strengthened cut. All cuts are valid, also when the rounds run out.
        """
        exact, priced = self.values(realisations, members, state), self.price(realisations, members, slopes, box)
        corner = bool(((state == box.lower) | (state == box.upper))[self._constraining].all())
        ascents = [
            _Ascent(state, slope, ceiling, self._constraining, 1.0 if corner else 0.6, tolerance)
            for slope, ceiling in zip(slopes, exact.intercepts.tolist(), strict=True)
        ]
        active, trials = np.arange(len(members)), slopes
        for remaining in range(rounds, -1, -1):
            for place, trial, *answer in zip(active.tolist(), trials, *priced, strict=True):
                ascents[place].learn(trial, *answer)
            proposed = {place: trial for place in active.tolist() if (trial := ascents[place].propose()) is not None}
            if not proposed or not remaining:
                break
            active, trials = np.array(list(proposed)), np.array(list(proposed.values()))
            priced = self.price(realisations, members[active], trials, box)
        return np.array([ascent.height for ascent in ascents]), np.array([ascent.slope for ascent in ascents])


class _Ascent:
    """The search for one outcome's best slope. Each answer (z, value) caps the height at value + slope @ (s - z)."""

    def __init__(
        self, state: Array, slope: Array, ceiling: float, free: BoolArray, share: float, tolerance: float
    ) -> None:
        self.height, self.slope = -np.inf, slope
        self._state, self._ceiling, self._free, self._share, self._tolerance = state, ceiling, free, share, tolerance
        self._directions: list[Array] = []
        self._values: list[float] = []

    def learn(self, trial: Array, intercept: float, copy: Array, value: float) -> None:
        if (height := intercept + float(trial @ self._state)) > self.height:
            self.height, self.slope = height, trial
        if np.isfinite(value):
            self._directions.append(self._state - copy)
            self._values.append(value)
        else:  # the slope is too steep for a box without end, so aim lower
            self._ceiling = self.height + (self._ceiling - self.height) / 2 if self._values else -np.inf

    def propose(self) -> Array | None:
        """The slope nearest to the best one at which no answer caps the height below a level. None at the end."""
        if not np.isfinite([self._ceiling, self.height]).all() or not self._free.any():
            return None
        allowed, directions = 1e-6 + self._tolerance * abs(self._ceiling), np.array(self._directions)
        caps = np.array(self._values) + directions @ self.slope
        rows, count = np.ascontiguousarray(directions[:, self._free]), int(self._free.sum())
        while self._ceiling - self.height > allowed:
            level = self.height + self._share * (self._ceiling - self.height) - allowed / 4
            sides = np.full(len(caps), 1e30), level - caps
            step, _, flag, _ = daqp.solve(np.eye(count), np.zeros(count), rows, *sides, np.zeros(len(caps), np.intc))
            if flag > 0 and step.any():
                trial = self.slope.copy()
                trial[self._free] += step
                return trial
            self._ceiling = level
        return None
