"""Many LPs against a hull of many points.

An LP costs in proportion to its columns, but LPs with like data use only the few points near their answers. Leaving
points out can only raise a value, so the bound holds however they are chosen.
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.engine.inner.hull import Hull
from pyomo_sdro.engine.inner.hull_solver import HullSolutions, HullSolver
from pyomo_sdro.engine.stages.stage_data import Realisations, StageData

_FEW_POINTS = 250
_PIECE = 1024  # LPs that share a choice of points
_PILOT = 16  # one in so many is solved against all points, to choose them
_AGAIN = 0.03  # the share that is solved again against all points


def hull_values(
    data: StageData,
    hull: Hull,
    solver_for: Callable[[Hull], HullSolver],
    realisations: Realisations,
    members: IntArray,
    states: Array,
) -> Array:
    """Upper bounds on the values of these outcomes, from states (members, incoming)."""
    whole, values = solver_for(hull), np.empty(len(members))
    order = _alike_together(data, realisations, members, states)
    for piece in np.array_split(order, -(-len(order) // _PIECE)):
        if len(hull.points) <= _FEW_POINTS or len(piece) < _PIECE / 4 or not hull.convex:
            values[piece] = whole.solve(realisations, members[piece], states[piece]).values
            continue
        pilots = piece[::_PILOT]
        near = hull.part(_points_near(hull, whole.solve(realisations, members[pilots], states[pilots])))
        found = solver_for(near).solve(realisations, members[piece], states[piece])
        values[piece] = found.values
        # No point left out can gain more than it lies below the plane that supports the others.
        gain = _heights(near, found.slopes).min(axis=1) - _heights(hull, found.slopes).min(axis=1)
        again = piece[(gain > np.quantile(gain, 1 - _AGAIN)) | np.isinf(found.values)]
        if len(again):
            values[again] = np.minimum(values[again], whole.solve(realisations, members[again], states[again]).values)
    return values


def _heights(hull: Hull, slopes: Array) -> Array:
    """Of each point (slopes, points) above a plane of each slope."""
    return np.column_stack([-slopes, np.ones(len(slopes))]) @ np.vstack([hull.points.T, hull.values])


def _points_near(hull: Hull, pilots: HullSolutions) -> IntArray:
    count = min(2 * (hull.points.shape[1] + 1), len(hull.points) - 1)
    lowest = np.argpartition(_heights(hull, pilots.slopes), count, axis=1)[:, :count]
    return np.union1d(lowest, np.flatnonzero(pilots.mixes.any(axis=0)))


def _alike_together(data: StageData, realisations: Realisations, members: IntArray, states: Array) -> IntArray:
    """An order in which neighbours have nearly the same LP, and the same matrix, whose change costs the most."""
    if len(members) < 32:
        return np.arange(len(members))
    batch = realisations.batch
    sides = np.where(np.isfinite(batch.row_lower), batch.row_lower, batch.row_upper)[members]
    others = np.hstack([batch.lower, batch.upper, batch.cost, 1e6 * batch.coefficients])
    features = np.hstack([sides - data.effect(realisations, members, states)[0], others[members]])
    features = features[:, np.isfinite(features).all(axis=0)]
    if not features.shape[1]:
        return np.arange(len(members))
    return KDTree(features, leafsize=2, compact_nodes=False).indices.astype(np.int64)
