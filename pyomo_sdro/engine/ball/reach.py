"""Where each observation's weight can go, and how far that is.

The cost is convex in the random vector, and the distance is a sum over its entries. So a worst point has each entry
at an end of the box or unchanged, and is written as signs: -1 for the low end, 1 for the high end, and 0.
"""

import numpy as np

from pyomo_sdro.ambiguity.wasserstein import Wasserstein
from pyomo_sdro.common.arrays import Array, IntArray, distinct_rows
from pyomo_sdro.errors import DataError
from pyomo_sdro.graph.outcomes import Outcomes
from pyomo_sdro.graph.policy_graph import PolicyGraph

SIGNS = np.array([-1, 1])


class Reach:
    """Entries without bounds keep to the nodes of a tree or chain, between which weight may hop.

    Each such node is an anchor. The observations are then listed anchor by anchor, in the same order for each.
    """

    def __init__(self, graph: PolicyGraph, node: int, outcomes: Outcomes) -> None:
        criterion, self.place = graph.nodes[node].criterion, graph.following(graph.nodes[node].stage)
        ball, self.risk, self.discount = criterion.ambiguity, criterion.risk, criterion.discount
        assert isinstance(ball, Wasserstein)
        self.stage, self.last = graph.stages[self.place], graph.is_last(self.place)
        self.radius, self.ends = ball.radius, ball.bounds  # (2, dimension)
        self._check_inside(outcomes.points)
        self.pinned, self.movable = np.isnan(self.ends[0]), self.ends[0] < self.ends[1]
        self.closed, self.open = np.isfinite(self.ends) & self.movable, np.isinf(self.ends)
        self.unit = 1 / ball.scales(outcomes.points, outcomes.probabilities)  # the distance of one of each entry
        self.outcomes, self.anchors = self._by_anchor(outcomes)
        self.points, self.rows = self.outcomes.points, np.arange(len(self.outcomes.points))
        values = self.points[self.anchors][:, self.pinned] * self.unit[self.pinned]
        self.hops = np.abs(values[:, None] - values).sum(axis=2)  # (anchors, anchors)
        # (2, observations, dimension): the way to each closed end
        self.rooms = np.where(self.closed[:, None], np.abs(self.ends[:, None] - self.points), 0.0)

    def _check_inside(self, points: Array) -> None:
        slack = 1e-12 * np.abs(points)
        outside = np.array([points + slack < self.ends[0], points - slack > self.ends[1]])
        if outside.any():
            side, row, entry = np.argwhere(outside)[0]
            raise DataError(
                f"In stage {self.stage.name}, {self.stage.random_names[entry]} takes the value "
                f"{points[row, entry]:.6g}, which is {('below the low', 'above the high')[side]} end "
                f"{self.ends[side, entry]:.6g} of Wasserstein's bounds. Widen them, or give None for that end."
            )

    def _by_anchor(self, outcomes: Outcomes) -> tuple[Outcomes, IntArray]:
        points = outcomes.points
        nodes = np.full(len(points), outcomes.nodes[0]) if self.last else outcomes.nodes
        anchors, anchor = distinct_rows(np.column_stack([nodes, points[:, self.pinned]]))
        if len(anchors) == 1:
            return outcomes, anchors
        firsts, which = distinct_rows(points[:, ~self.pinned])
        count = len(firsts)
        product = np.where(self.pinned, points[anchors][:, None], points[firsts]).reshape(len(anchors) * count, -1)
        probabilities = np.bincount(anchor * count + which, outcomes.probabilities, len(product)).astype(float)
        return Outcomes(product, probabilities, np.repeat(nodes[anchors], count)), count * np.arange(len(anchors))

    def moved(self, rows: IntArray, signs: IntArray) -> Array:
        """The points (moves, dimension) that these observations reach."""
        return np.where(signs == 0, self.points[rows], np.where(signs < 0, *self.ends))

    def distances(self, rows: IntArray, signs: IntArray) -> Array:
        return np.abs(self.moved(rows, signs) - self.points[rows]) @ self.unit

    def patterns(self, blocks: IntArray) -> IntArray:
        """Signs (patterns, dimension) that show each block of entries every combination. The first moves nothing."""
        counts, strides = np.ones(blocks.max(initial=0) + 1, dtype=np.int64), []
        options = [np.append(0, SIGNS[closed]) for closed in self.closed.T]
        for block, own in zip(blocks, options, strict=True):
            strides.append(counts[block])
            counts[block] *= len(own)
        numbers = np.arange(counts.max())
        return np.column_stack(
            [own[numbers // stride % len(own)] for own, stride in zip(options, strides, strict=True)]
        )

    def pattern_count(self, blocks: IntArray) -> float:
        """How many rows `patterns` has, up to 1e18."""
        logarithms = np.bincount(blocks, np.log(1 + self.closed.sum(axis=0)))
        return float(np.round(np.exp(min(logarithms.max(), 41.0))))

    def grid(self, patterns: IntArray) -> tuple[Outcomes, IntArray]:
        """The observations, then the other points that the patterns give, and the place (patterns, rows) of each."""
        count = len(self.rows)
        rows = np.tile(self.rows, len(patterns))
        points, nodes = self.moved(rows, np.repeat(patterns, count, axis=0)), self.outcomes.nodes[rows]
        first, group = distinct_rows(np.column_stack([points, nodes * (not self.last)]))
        kept = np.union1d(self.rows, first)
        places = np.searchsorted(kept, first[group]).reshape(len(patterns), count)
        places[0] = self.rows
        return self.extended(points[kept[count:]], nodes[kept[count:]]), places

    def extended(self, points: Array, nodes: IntArray) -> Outcomes:
        """The observations, followed by these points without probability."""
        return Outcomes(
            np.vstack([self.points, points]),
            np.append(self.outcomes.probabilities, np.zeros(len(points))),
            np.append(self.outcomes.nodes, nodes),
        )
