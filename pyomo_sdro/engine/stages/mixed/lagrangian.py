"""Cuts that see a stage's integers, after Zou, Ahmed and Sun, "Stochastic dual dynamic integer programming".

The stage may choose its own copy z of the incoming state, within a box, and is paid slope @ z for it. If the least
net cost is L, then the stage's value at every state s of the box is at least L + slope @ s, whatever the slope.
With the LP's slope that is the strengthened Benders cut, and with the best slope the Lagrangian cut.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_sdro.common.arrays import Array, BoolArray, IntArray
from pyomo_sdro.engine.lp.batch import Batch, LinearProgram, Pattern
from pyomo_sdro.engine.lp.cut_pool import CutPool
from pyomo_sdro.engine.stages.mixed.pool_digits import with_whole_digits
from pyomo_sdro.engine.stages.mixed.solver import MixedSolver
from pyomo_sdro.engine.stages.stage_data import Realisations, StageData


class StateBox(NamedTuple):
    lower: Array  # (states,)
    upper: Array  # (states,)


class Priced(NamedTuple):
    """Each outcome's best answer to its slope."""

    intercepts: Array  # (members,) the least net cost, proven. Infinite if infeasible, minus that if unbounded.
    states: Array  # (members, incoming) the copy chosen
    values: Array  # (members,) the cost of that choice, before it is paid. Infinite if nothing beats the cutoff.
    handed: Array  # (members, outgoing + 1 + helpers) its outgoing state, its future cost and the pool's helpers


def constraining(data: StageData) -> BoolArray:
    """Which incoming states appear in the stage's rows. Its value is linear in the others."""
    appears = np.zeros(data.stage.incoming, dtype=bool)
    appears[data.stage.technology.indices] = appears[data.crossed_states[: len(data.crossed_rows)]] = True
    return appears


class Lagrangian:
    """One node's stage with its cuts, and with a copy of the incoming state, of which `integer` are integers.

    Values are the stage's cost plus its future cost by the pool, which must bound that cost unless the stage is the
    last. They hold for states in the box alone. Without `future`, only the pool's feasibility cuts count.
    """

    def __init__(
        self,
        data: StageData,
        pool: CutPool,
        integer: BoolArray,
        kernel: bool,
        check: Callable[[], None],
        future: bool = True,
    ) -> None:
        self._data, self._pool, self._kernel, self._check = data, pool, kernel, check
        self._integer, self._constraining, self._future = integer, constraining(data), future
        self._copies = len(data.stage.cost) + np.arange(data.stage.incoming)
        self._built: tuple[tuple[bool, int], MixedSolver] | None = None

    def _solver(self) -> MixedSolver:
        pool, shape = self._pool, (self._pool.bounding, self._pool.helpers)
        if self._built is None or self._built[0] != shape:
            self._built = shape, MixedSolver(with_whole_digits(self._program(), pool), pool, self._kernel, self._check)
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
            own.squares,
        )
        empty = sparse.csr_array((len(stage.rows), 1 + pool.helpers))
        return LinearProgram(
            np.concatenate([stage.cost, zeros, [float(pool.bounding and self._future)], np.zeros(pool.helpers)]),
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
        handed = np.hstack(
            [found.primal[:, data.stage.state], found.primal[:, len(data.stage.cost) + len(box.lower) :]]
        )
        return Priced(found.bounds + constant, states, found.values + constant + (slopes * states).sum(axis=1), handed)

    def values(self, realisations: Realisations, members: IntArray, state: Array) -> Priced:
        """Solve with the copy held at the state. The intercepts are then proven bounds on the values."""
        return self.price(realisations, members, np.zeros((len(members), len(state))), StateBox(state, state))
