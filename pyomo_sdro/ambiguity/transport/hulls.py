"""The worst case as a continuous multiple-choice knapsack, by compiled code that looks at most pairs of points."""

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.common.compiled import compiled


@compiled
def _distance(points: Array, first: int, second: int, norm: float) -> float:
    total = 0.0
    if norm == 1:
        for entry in range(points.shape[1]):
            total += abs(points[first, entry] - points[second, entry])
    elif norm == 2:
        for entry in range(points.shape[1]):
            total += (points[first, entry] - points[second, entry]) ** 2
        total = np.sqrt(total)
    else:
        for entry in range(points.shape[1]):
            total = max(total, abs(points[first, entry] - points[second, entry]))
    return total


@compiled
def measure(points: Array, norm: float, table: Array) -> Array:
    """Return each point's distance to its nearest neighbour, and fill the table of distances unless it is empty."""
    nearest = np.full(len(points), np.inf)
    for first in range(len(points)):
        for second in range(first):
            distance = _distance(points, first, second, norm)
            nearest[first] = min(nearest[first], distance)
            nearest[second] = min(nearest[second], distance)
            if len(table):
                table[first, second] = table[second, first] = distance
    return nearest


@compiled
def hull_steps(
    costs: Array, probabilities: Array, order: IntArray, points: Array, norm: float, table: Array, nearest: Array,
    floor: float,
) -> tuple[Array, IntArray]:  # fmt: skip
    """List the steps steeper than `floor` on each source's upper concave hull of (distance, cost).

    `order` sorts the costs downwards. A step is (slope, length) and (source, from, to), nearest step first.
    """
    count = len(costs)
    numbers, places, steps = np.empty((4 * count, 2)), np.empty((4 * count, 3), np.int64), 0
    hull, reach = np.empty(count + 1, np.int64), np.empty(count + 1)
    for source in range(count):
        if probabilities[source] <= 0:
            continue
        size, base = 0, costs[source]
        least = base + floor * nearest[source] if floor > 0 else base
        for place in range(count + 1):
            # The targets come by falling cost, so only one that is nearer than all before it can be on the hull.
            final = place == count or costs[order[place]] <= least
            target = source if final else order[place]
            distance = (
                0.0 if final else table[source, target] if len(table) else _distance(points, source, target, norm)
            )
            if (size == 0 or distance < reach[size - 1]) and (final or costs[target] - base >= floor * distance):
                while size >= 2 and (costs[hull[size - 1]] - costs[target]) * (reach[size - 2] - distance) <= (
                    costs[hull[size - 2]] - costs[target]
                ) * (reach[size - 1] - distance):
                    size -= 1
                hull[size], reach[size] = target, distance
                size += 1
            if final:
                break
        if steps + size > len(numbers):
            numbers, places = np.concatenate((numbers, numbers)), np.concatenate((places, places))
        at, distance, slope = source, 0.0, np.inf
        for corner in range(size - 1, -1, -1):
            target, length = hull[corner], reach[corner] - distance
            if target == source:
                continue
            if length > 0:
                slope = min(slope, (costs[target] - costs[at]) / length)
            if slope <= floor:
                break
            numbers[steps, 0], numbers[steps, 1] = slope, length
            places[steps, 0], places[steps, 1], places[steps, 2] = source, at, target
            at, distance, steps = target, reach[corner], steps + 1
    return numbers[:steps], places[:steps]


@compiled
def spend(
    probabilities: Array, numbers: Array, places: IntArray, order: IntArray, budget: float
) -> tuple[Array, float]:
    """Take steps in order until the budget ends. Return the weights and the last slope, or zero if budget is left."""
    weights = probabilities.copy()
    for step in order:
        mass, length = probabilities[places[step, 0]], numbers[step, 1]
        short = mass * length > budget
        moved = budget / length if short else mass
        weights[places[step, 1]] = max(weights[places[step, 1]] - moved, 0.0)
        weights[places[step, 2]] += moved
        budget -= mass * length
        if short:
            return weights, numbers[step, 0]
    return weights, 0.0


class HullSearch:
    """It holds the n² distances only while they are few."""

    def __init__(self, points: Array, norm: float, radius: float) -> None:
        self._points, self._norm, self._radius = np.ascontiguousarray(points), float(norm), float(radius)
        self._table = np.zeros((len(points),) * 2 if len(points) <= 1200 else (0, 0))
        self._nearest = measure(self._points, self._norm, self._table)
        self._price = 0.0

    def __call__(self, costs: Array, probabilities: Array) -> Array:
        costs, probabilities, order = np.array(costs), np.array(probabilities), np.argsort(-costs)
        # If the steps above a floor use up the budget, those below it do not matter. The last price is a good guess.
        for floor in (0.7 * self._price, 0.2 * self._price, 0.0):
            geometry = self._points, self._norm, self._table, self._nearest
            numbers, places = hull_steps(costs, probabilities, order, *geometry, floor)
            steepest = np.argsort(-numbers[:, 0], kind="stable")
            weights, self._price = spend(probabilities, numbers, places, steepest, self._radius)
            if self._price > 0 or floor == 0:
                break
        return weights
