"""What a node's cuts say at points, digits and all."""

import numpy as np

from pyomo_sdro.common.arrays import Array, grown
from pyomo_sdro.engine.lp.cut_pool import CutPool
from pyomo_sdro.engine.multistage.integer.encoding import Encoding
from pyomo_sdro.engine.stages.mixed.pool_digits import digit_helpers


class Future:
    """A dense copy of a pool, without the rows that a multi-cut variant adds."""

    def __init__(self, pool: CutPool, encoding: Encoding) -> None:
        self.pool, self.encoding, self._count = pool, encoding, 0
        self._slopes = np.zeros((8, len(encoding.free)))
        self._intercepts, self._optimality = np.zeros(8), np.zeros(8, dtype=bool)

    @property
    def complete(self) -> bool:
        """Whether no row of the pool is left out."""
        digits = digit_helpers(self.pool.helper_groups)
        return self.pool.helpers == len(digits) + bool(digits)

    def at(self, points: Array, first: int = 0) -> Array:
        """The highest cut from this one on, at points (points, states + digits). Infinite where they are cut off."""
        self._follow_pool()
        cuts = slice(first, self._count)
        heights, optimality = self._intercepts[cuts] + points @ self._slopes[cuts].T, self._optimality[cuts]
        if not optimality.all():
            heights[:, ~optimality] = np.where(heights[:, ~optimality] > 1e-6, np.inf, -np.inf)
        return heights.max(axis=1, initial=-np.inf)

    def points_of(self, handed: Array) -> Array:
        """The points of answers, given as `Priced.handed`."""
        states, digits = len(self.encoding.linear), digit_helpers(self.pool.helper_groups)
        if not digits:
            return self.encoding.points(handed[:, :states])
        return np.hstack([handed[:, :states], handed[:, states + 1 :][:, digits].round()])

    def _follow_pool(self) -> None:
        pool, new, states = self.pool, slice(self._count, self.pool.count), len(self.encoding.linear)
        if self._count == pool.count:
            return
        self._slopes, self._intercepts, self._optimality = (
            grown(array, pool.count) for array in (self._slopes, self._intercepts, self._optimality)
        )
        self._slopes[new] = 0.0
        self._slopes[new, :states], self._intercepts[new] = -pool.shared[:-1, new].T, pool.lower[new]
        self._optimality[new] = pool.shared[-1, new] > 0
        if pool.rest_start[pool.count] > pool.rest_start[self._count]:
            rest, digits = pool.cuts(self._count).rest, digit_helpers(pool.helper_groups)
            others = np.diff(rest.indptr) > 0
            if digits:
                self._slopes[new, states:] = -rest[:, digits.start : digits.stop].toarray()
                others &= rest[:, [digits.stop]].toarray()[:, 0] == 0
            self._intercepts[new][others] = -np.inf
        self._count = pool.count
