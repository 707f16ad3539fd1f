"""Best targets among many points, by branch and bound on a k-d tree."""

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.common.compiled import compiled, inner

_LEAF = 16


@inner
def _joined(total: float, gap: float, norm: float) -> float:
    return total + gap if norm == 1 else total + gap * gap if norm == 2 else max(total, gap)


@inner
def _to_box(points: Array, source: int, low: Array, high: Array, box: int, norm: float) -> float:
    total = 0.0
    for entry in range(points.shape[1]):
        place = points[source, entry]
        total = _joined(total, max(max(low[box, entry] - place, place - high[box, entry]), 0.0), norm)
    return np.sqrt(total) if norm == 2 else total


@compiled
def _search(
    points: Array, order: IntArray, starts: IntArray, costs: Array, price: float, norm: float, sources: IntArray,
    hints: IntArray,
) -> tuple[IntArray, Array]:  # fmt: skip
    """Node k has the children 2k and 2k + 1. Leaf k holds order[starts[k]:starts[k + 1]], and is node leaves + k."""
    leaves, dimension = len(starts) - 1, points.shape[1]
    low, high = np.full((2 * leaves, dimension), np.inf), np.full((2 * leaves, dimension), -np.inf)
    top, ends, kept = np.full(2 * leaves, -np.inf), np.empty(leaves, np.int64), np.empty(len(order), np.int64)
    for leaf in range(leaves):  # the boxes are drawn around the targets that are not barred
        node, end = leaves + leaf, starts[leaf]
        for place in range(starts[leaf], starts[leaf + 1]):
            point = order[place]
            if point < len(costs) and costs[point] > -np.inf:
                kept[end], end, top[node] = point, end + 1, max(top[node], costs[point])
                for entry in range(dimension):
                    low[node, entry] = min(low[node, entry], points[point, entry])
                    high[node, entry] = max(high[node, entry], points[point, entry])
        ends[leaf] = end
    for node in range(leaves - 1, 0, -1):
        top[node] = max(top[2 * node], top[2 * node + 1])
        for entry in range(dimension):
            low[node, entry] = min(low[2 * node, entry], low[2 * node + 1, entry])
            high[node, entry] = max(high[2 * node, entry], high[2 * node + 1, entry])
    targets, distances = np.empty(len(sources), np.int64), np.empty(len(sources))
    stack, promises = np.empty(64, np.int64), np.empty(64)
    for at in range(len(sources)):
        source = sources[at]
        best, chosen = costs[source], source
        for target in (hints[0, at], hints[1, at]):
            gain = costs[target] - price * _to_box(points, source, points, points, target, norm)
            if gain > best:
                best, chosen = gain, target
        stack[0], promises[0], size = 1, top[1], 1
        while size:
            size -= 1
            node = stack[size]
            if promises[size] <= best:
                continue
            if node >= leaves:
                for place in range(starts[node - leaves], ends[node - leaves]):
                    target = kept[place]
                    if costs[target] > best:
                        gain = costs[target] - price * _to_box(points, source, points, points, target, norm)
                        if gain > best:
                            best, chosen = gain, target
                continue
            first = size
            for child in range(2 * node, 2 * node + 2):
                if top[child] > best:
                    stack[size] = child
                    promises[size] = top[child] - price * _to_box(points, source, low, high, child, norm)
                    size += promises[size] > best
            if size == first + 2 and promises[first] > promises[first + 1]:
                stack[first], stack[first + 1] = stack[first + 1], stack[first]
                promises[first], promises[first + 1] = promises[first + 1], promises[first]
        targets[at], distances[at] = chosen, _to_box(points, source, points, points, chosen, norm)
    return targets, distances


class Tree:
    """A box is skipped if its highest cost, less the price of reaching the box, is no gain."""

    def __init__(self, points: Array, norm: float) -> None:
        self._points, self._norm = np.ascontiguousarray(points), float(norm)
        order, starts = np.arange(len(points)), np.array([0, len(points)])
        while len(points) > _LEAF * (len(starts) - 1):  # halve every box across its longest side
            held, boxes = points[order], np.repeat(np.arange(len(starts) - 1), np.diff(starts))
            sides = np.maximum.reduceat(held, starts[:-1]) - np.minimum.reduceat(held, starts[:-1])
            order = order[np.lexsort((held[np.arange(len(held)), sides.argmax(axis=1)[boxes]], boxes))]
            starts = np.union1d(starts, (starts[:-1] + starts[1:]) // 2)
        self._order, self._starts = order, starts

    def best(self, costs: Array, price: float, sources: IntArray, hints: IntArray) -> tuple[IntArray, Array]:
        return _search(self._points, self._order, self._starts, costs, price, self._norm, sources, hints)
