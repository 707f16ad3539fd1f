"""Orders of outcomes in which neighbours are alike, so that each LP starts near its answer."""

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray

_MOST_SHORTENED = 150  # outcomes, for each reversal compares all pairs


def tour_of(points: Array) -> IntArray:
    """From the least point, always on to the nearest one."""
    points = points - points.mean(axis=0)
    if len(points) < 4 or not points.any():
        return np.arange(len(points))
    if len(points) > 2000:
        from scipy.spatial import KDTree

        return KDTree(points, leafsize=2).indices.astype(np.int64)
    lengths = (points**2).sum(axis=1)
    distances, order = lengths - 2 * points @ points.T, [int(np.argmin(points.sum(axis=1)))]
    visited = np.zeros(len(points))
    for _ in range(len(points) - 1):
        visited[order[-1]] = np.inf
        order.append(int(np.argmin(distances[order[-1]] + visited)))
    return np.array(order)


def shortened(tour: IntArray, points: Array) -> IntArray:
    """Reverse stretches of the tour for as long as that shortens it.

    A change in the points' totals counts extra: entries often add up in the LP, as inflows or demands do.
    """
    count = len(tour)
    if not 4 <= count <= _MOST_SHORTENED:
        return tour
    points = points[tour] - points[tour].mean(axis=0)
    lengths, totals, distances = (points**2).sum(axis=1), points.sum(axis=1), np.zeros((count + 1, count + 1))
    squares = np.maximum(lengths[:, None] + lengths - 2 * points @ points.T, 0.0)
    distances[:count, :count] = np.sqrt(points.shape[1] * squares) + np.abs(totals[:, None] - totals)
    order = np.r_[count, :count, count]  # both ends are free
    for _ in range(count):
        between = distances[np.ix_(order, order)]
        steps = between.diagonal(1)
        changes = np.triu(between[:-1, :-1] + between[1:, 1:] - steps[:, None] - steps, 2)
        first, last = divmod(int(changes.argmin()), count + 1)
        if not changes[first, last] < -1e-6 * steps.mean():
            break
        order[first + 1 : last + 1] = order[last:first:-1].copy()
    return tour[order[1:-1]]
