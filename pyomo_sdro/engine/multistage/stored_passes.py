"""Backward passes that solve one outcome after each node, and bound the others by stored duals."""

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.engine.multistage.passes import Passes
from pyomo_sdro.engine.stages.dual_pool import DualPool
from pyomo_sdro.engine.stages.stage_solver import StageSolutions
from pyomo_sdro.engine.stages.value_model import ValueModel

_MOST_DUALS = 600  # of one node. As its cuts rise, its old duals stop being the best anywhere.


class StoredDualPasses(Passes):
    """A dual of a node's LP, cut multipliers included, stays feasible as cuts are added, so its bound stays valid."""

    def __init__(self, model: ValueModel, rng: np.random.Generator) -> None:
        super().__init__(model, rng)
        self._duals: dict[int, DualPool] = {}
        self._last_chosen: dict[int, dict[int, int]] = {}
        self._features: dict[int, Array] = {}
        self._steps = 0
        self.argmax_error = 0.0  # by how much the solved outcomes have exceeded their stored bounds

    def evaluate(self, node: int, state: Array) -> StageSolutions:
        model, branching = self.model, self.model.branching(node)
        if not all(model.has_lower_bound(child) for child, _ in branching.groups):
            return super().evaluate(node, state)
        count, drawn = len(branching.outcomes.points), self.drawn.pop(node, None)
        drawn = self.choose(node, state) if drawn is None else drawn
        values, slopes = np.empty(count), np.empty((count, len(state)))
        for child, members in branching.groups:
            values[members], slopes[members] = self._best(node, child, members, state)
            # The drawn outcome is solved, and so is one that no stored dual serves yet.
            wanted = members[members == drawn]
            while len(wanted) or len(wanted := members[values[members] == -np.inf][:1]):
                solutions = model.solve(child, branching.realisations, wanted, state[None])
                if solutions.status[0]:
                    return super().evaluate(node, state)
                if wanted[0] == drawn and values[drawn] > -np.inf:
                    self.argmax_error += max(solutions.values[0] - values[drawn], 0.0)
                self._pool(child).add(branching.realisations, self._features[node], wanted, state, solutions)
                values[members], slopes[members] = self._best(node, child, members, state)
                values[wanted], slopes[wanted], wanted = solutions.values, solutions.slopes, wanted[:0]
        nothing = np.zeros((count, 0))
        return StageSolutions(np.zeros(count, dtype=np.int64), values, slopes, nothing, nothing, nothing)

    def _key(self, child: int) -> int:
        return -1 if self.model.is_last(child) else child

    def _pool(self, child: int) -> DualPool:
        if self._key(child) not in self._duals:
            self._duals[self._key(child)] = DualPool(self.model.data[self.model.graph.nodes[child].stage])
        return self._duals[self._key(child)]

    def _best(self, node: int, child: int, members: IntArray, state: Array) -> tuple[Array | float, Array | float]:
        pool, realisations, used = (
            self._pool(child),
            self.model.branching(node).realisations,
            self._last_chosen.setdefault(self._key(child), {}),
        )
        if node not in self._features:
            self._features[node] = pool.data.stage.entries.formulas.features(realisations.points)
        if not pool.count:
            return -np.inf, 0.0
        if pool.count > _MOST_DUALS + 2 * len(realisations.points) * (not pool.universal):
            kept = np.array([*sorted(used, key=used.__getitem__)[-pool.count // 2 :], pool.count - 1])
            pool.keep(np.unique(kept))
            used.clear()
        duals = slice(0, pool.count)
        bounds = pool.bases(realisations, self._features[node], members, duals) + pool.lifts(
            realisations, members, duals, state
        )
        chosen, self._steps = bounds.argmax(axis=1), self._steps + 1
        used.update(dict.fromkeys(chosen.tolist(), self._steps))
        return bounds[np.arange(len(members)), chosen], pool.slopes_of(realisations, members, chosen)
