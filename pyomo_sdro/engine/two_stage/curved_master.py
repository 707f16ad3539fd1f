"""The master of a first stage with a quadratic cost."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from pyomo_sdro.common.arrays import Array
from pyomo_sdro.engine.lp.batch import LinearProgram
from pyomo_sdro.engine.lp.cut_pool import CutPool
from pyomo_sdro.engine.lp.tangents import SHORT, tangent_rows
from pyomo_sdro.engine.two_stage.master import Master, Move
from pyomo_sdro.graph.stage import StageProblem

_MOST_ROUNDS = 12
_SHARE = 1e-3  # of a move's own curvature, which the tangents may miss


class CurvedMaster(Master):
    """Each move gets tangents of its own. It only proposes a decision, so they need not be exact."""

    def __init__(self, program: LinearProgram, pool: CutPool, metric: Array, stage: StageProblem) -> None:
        self._squares, metric = stage.squares, metric.copy()
        # A square's column only follows its form, and must not make that one's steps shorter.
        metric[stage.squares.columns] = 1 / np.maximum(32 * stage.squares.curvature, 1.0) ** 2
        self._cost_row = program.matrix[[-1]].toarray()[0] if stage.hands_on_cost else None
        super().__init__(program, pool, metric)

    def true(self, decision: Array) -> Array:
        """With the true squares, and with the true cost where the stage hands that on."""
        true = self._squares.made_true(decision)
        if self._cost_row is not None:
            true[-1] += (self.program.row_lower[-1] - self._cost_row @ true) / self._cost_row[-1]
        return true

    def project(self, centre: Array, slopes: Array, limits: Array) -> Move | None:
        centre = self.true(centre)
        return self._refined(centre, partial(super().project, centre, slopes, limits))

    def step(self, centre: Array, levels: Array, slopes: Array, proximal_weight: float) -> Move:
        centre = self.true(centre)
        move = self._refined(centre, partial(super().step, centre, levels, slopes, proximal_weight))
        assert move is not None
        return move

    def _refined(self, centre: Array, solve: Callable[[], Move | None]) -> Move | None:
        self._follow_pool()
        squares, own, start = self._squares, (self._rows, self._lower, self._upper), centre[self._squares.forms]
        points = start[None]
        try:
            for _ in range(_MOST_ROUNDS):
                self._add_tangents(points)
                if (move := solve()) is None:
                    return None
                missing = (squares.at(move.decision) - move.decision[squares.columns]).clip(min=0.0)
                reached, half = move.decision[squares.forms], np.sqrt(missing / squares.curvature) / 2
                if missing.sum() <= _SHARE * squares.curvature @ (reached - start) ** 2 + SHORT:
                    break
                points = np.where(missing > 0, [reached, reached - half, reached + half], np.nan)
        finally:
            self._rows, self._lower, self._upper = own
            self._binding = self._binding[: len(self._lower)]
        assert move is not None
        return Move(self.true(move.decision), move.multipliers)

    def _add_tangents(self, points: Array) -> None:
        """At these points (tangents, squares), of which NaN stands for none. The rows get a length of one."""
        wanted = ~np.isnan(points)
        matrix, lower = tangent_rows(self._squares, np.nonzero(wanted)[1], points[wanted], len(self.metric))
        lengths = np.hypot(matrix.data[::2], matrix.data[1::2])
        matrix.data /= np.repeat(lengths, 2)
        self._rows = np.vstack([self._rows, matrix.toarray()]) if self.dense else sparse.vstack([self._rows, matrix])
        self._lower = np.append(self._lower, lower / lengths)
        self._upper = np.append(self._upper, np.full(len(lower), np.inf))
