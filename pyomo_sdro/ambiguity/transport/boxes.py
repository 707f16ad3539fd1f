"""Best targets among many points, which are grouped into the boxes of a k-d tree's leaves.

Within a box the points come by falling cost. A source looks only at those whose cost, less the price of reaching the
box, would be a gain. The loops run along boxes and along points, so that they use vector instructions.
"""

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.common.compiled import compiled, inner


@inner
def _add_gaps(totals: Array, count: int, place: float, lows: Array, highs: Array, norm: float) -> None:
    """Add one entry's part to the distances from a place to some intervals. In norm 2 they stay squared."""
    if norm == 1:
        for at in range(count):
            totals[at] += max(max(lows[at] - place, place - highs[at]), 0.0)
    elif norm == 2:
        for at in range(count):
            totals[at] += max(max(lows[at] - place, place - highs[at]), 0.0) ** 2
    else:
        for at in range(count):
            totals[at] = max(max(lows[at] - place, place - highs[at]), totals[at])


@inner
def _distance(points: Array, first: int, second: int, norm: float) -> float:
    total = 0.0
    for entry in range(points.shape[1]):
        gap = abs(points[first, entry] - points[second, entry])
        total = total + gap if norm == 1 else total + gap * gap if norm == 2 else max(total, gap)
    return np.sqrt(total) if norm == 2 else total


@compiled
def _search(
    points: Array, ranked: IntArray, costs: Array, price: float, norm: float, sources: IntArray, hints: IntArray
) -> tuple[IntArray, Array]:
    """`ranked` (boxes, width) holds each box's points by falling cost, with numbers beyond the costs for none."""
    (boxes, width), dimension = ranked.shape, points.shape[1]
    low, high = np.full((dimension, boxes), 1e100), np.full((dimension, boxes), -1e100)
    held, heights = np.zeros((boxes, width), np.int64), np.full((boxes, width + 8), -np.inf)
    places, tops = np.zeros((boxes, dimension, width + 8)), np.empty(boxes)
    for box in range(boxes):  # drawn around the targets that are not barred
        size = 0
        for at in range(width):
            point = ranked[box, at]
            if point < len(costs) and costs[point] > -np.inf:
                held[box, size], heights[box, size] = point, costs[point]
                for entry in range(dimension):
                    place = places[box, entry, size] = points[point, entry]
                    low[entry, box], high[entry, box] = min(low[entry, box], place), max(high[entry, box], place)
                size += 1
        tops[box] = heights[box, 0]
    targets, distances = np.empty(len(sources), np.int64), np.empty(len(sources))
    reach, apart = np.empty(boxes), np.empty(width + 8)
    _look(points, costs, price, norm, sources, hints, low, high, tops, held, heights, places, reach, apart, targets)
    for at in range(len(sources)):
        distances[at] = _distance(points, sources[at], targets[at], norm)
    return targets, distances


@inner
def _look(
    points: Array, costs: Array, price: float, norm: float, sources: IntArray, hints: IntArray, low: Array, high: Array,
    tops: Array, held: IntArray, heights: Array, places: Array, reach: Array, apart: Array, targets: IntArray,
) -> None:  # fmt: skip
    boxes, dimension = len(tops), points.shape[1]
    for at in range(len(sources)):
        source = sources[at]
        best, chosen = costs[source], source
        for target in (hints[0, at], hints[1, at]):
            gain = costs[target] - price * _distance(points, source, target, norm)
            if gain > best:
                best, chosen = gain, target
        for box in range(boxes):
            reach[box] = 0.0
        for entry in range(dimension):
            _add_gaps(reach, boxes, points[source, entry], low[entry], high[entry], norm)
        if norm == 2:
            for box in range(boxes):
                reach[box] = np.sqrt(reach[box])
        for box in range(boxes):
            least = best + price * reach[box]
            if tops[box] <= least:
                continue
            count, height = 8, heights[box]
            while height[count] > least:
                count += 8
            for point in range(count):
                apart[point] = 0.0
            for entry in range(dimension):
                along = places[box, entry]
                _add_gaps(apart, count, points[source, entry], along, along, norm)
            if norm == 2:
                for point in range(count):
                    apart[point] = np.sqrt(apart[point])
            better = 0
            for point in range(count):
                better += height[point] - price * apart[point] > best
            if better:
                for point in range(count):
                    gain = height[point] - price * apart[point]
                    if gain > best:
                        best, chosen = gain, held[box, point]
        targets[at] = chosen


class Boxes:
    def __init__(self, points: Array, norm: float) -> None:
        self._points, self._norm = np.ascontiguousarray(points), float(norm)
        order, starts = np.arange(len(points)), np.array([0, len(points)])
        while 3 * (len(starts) - 1) ** 2 < len(points):  # halve every box across its longest side
            held, boxes = points[order], np.repeat(np.arange(len(starts) - 1), np.diff(starts))
            sides = np.maximum.reduceat(held, starts[:-1]) - np.minimum.reduceat(held, starts[:-1])
            order = order[np.lexsort((held[np.arange(len(held)), sides.argmax(axis=1)[boxes]], boxes))]
            starts = np.union1d(starts, (starts[:-1] + starts[1:]) // 2)
        sizes = np.diff(starts)
        self._ranked = np.full((len(sizes), 8 * -(-sizes.max() // 8)), len(points))
        self._ranked[np.arange(self._ranked.shape[1]) < sizes[:, None]] = order

    def prepare(self, costs: Array) -> None:
        heights = np.append(costs, -np.inf)[np.minimum(self._ranked, len(costs))]
        ranked = np.take_along_axis(self._ranked, np.argsort(-heights, axis=1), axis=1)
        self._ranked = ranked[np.argsort(-heights.max(axis=1))]  # good targets, met early, rule out more boxes

    def best(self, costs: Array, price: float, sources: IntArray, hints: IntArray) -> tuple[IntArray, Array]:
        return _search(self._points, self._ranked, costs, price, self._norm, sources, hints)
