"""The points solved at one state, each with a plane below the cost, on which the best move is known entry by entry."""

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray, distinct_rows
from pyomo_sdro.engine.ball.budget import Moves
from pyomo_sdro.engine.ball.reach import SIGNS
from pyomo_sdro.engine.ball.recourse import Recourse
from pyomo_sdro.engine.stages.stage_solver import StageSolutions

_MOST_SHARED = 200  # planes that every observation tries, beside its own


class Solved:
    """The observations, and after them the moves that have been solved."""

    def __init__(self, recourse: Recourse, state: Array, nominal: StageSolutions) -> None:
        self.recourse, self.state, reach = recourse, state, recourse.reach
        self.rows, self.points = reach.rows, reach.points
        self.values, self.slopes = nominal.values[reach.rows], nominal.slopes[reach.rows]
        self.solutions = [nominal]

    def find(self, rows: IntArray, signs: IntArray) -> IntArray:
        """The place of each move. Those that are new are solved."""
        recourse, known = self.recourse, len(self.rows)
        points = recourse.reach.moved(rows, signs)
        first, group = distinct_rows(np.column_stack([np.append(self.rows, rows), np.vstack([self.points, points])]))
        if len(new := first[known:] - known):
            nodes = recourse.reach.outcomes.nodes[rows[new]]
            solutions = recourse.solve(recourse.data.fill(points[new]), nodes, self.state)
            self.rows, self.points = np.append(self.rows, rows[new]), np.vstack([self.points, points[new]])
            self.values = np.append(self.values, solutions.values)
            self.slopes = np.vstack([self.slopes, solutions.slopes])
            self.solutions.append(solutions)
        return group[known:]


class Planes:
    """An offer by the planes of an observation's own moves, and of others' where all have the same LP."""

    def __init__(self, solved: Solved) -> None:
        reach = self._reach = solved.recourse.reach
        self._gradients = np.vstack([solved.recourse.gradients(part, solved.state) for part in solved.solutions])
        self._levels = solved.values - (self._gradients * solved.points).sum(axis=1)
        self._order = np.argsort(solved.rows, kind="stable")
        self._owners = solved.rows[self._order]
        self._shared = np.zeros(0, dtype=np.int64)
        if len(reach.anchors) == 1:
            # The latest come first, since they lie nearest to the worst case.
            first = distinct_rows(self._gradients[::-1].astype(np.float32).astype(float))[0]
            self._shared = len(self._levels) - 1 - first[:_MOST_SHARED]
        self._on_shared = reach.points @ self._gradients[self._shared].T + self._levels[self._shared]
        self._on_own = (reach.points[self._owners] * self._gradients[self._order]).sum(axis=1) + self._levels[
            self._order
        ]

    def _margins(self, planes: IntArray, price: float) -> Array:
        """What a unit towards each end gains (2, planes, dimension), if anything."""
        return np.maximum(SIGNS[:, None, None] * self._gradients[planes] - price * self._reach.unit, 0.0)

    def __call__(self, price: float) -> Moves:
        reach = self._reach
        own = self._on_own + np.einsum("spe,spe->p", self._margins(self._order, price), reach.rooms[:, self._owners])
        best = np.lexsort((-own, self._owners))[np.searchsorted(self._owners, reach.rows)]
        planes = self._order[best]
        if len(self._shared):
            shared = self._on_shared + (reach.rooms @ self._margins(self._shared, price).transpose(0, 2, 1)).sum(axis=0)
            planes = np.where(shared.max(axis=1) > own[best] + 1e-9, self._shared[shared.argmax(axis=1)], planes)
        down, up = self._margins(planes, price) * reach.rooms > 1e-9
        signs = up.astype(np.int64) - down
        points = reach.moved(reach.rows, signs)
        values = self._levels[planes] + (self._gradients[planes] * points).sum(axis=1)
        return Moves(values, np.abs(points - reach.points) @ reach.unit, signs)
