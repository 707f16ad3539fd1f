"""The choice among the searches, which are all exact."""

from collections.abc import Callable

import numpy as np

from pyomo_sdro.ambiguity.transport.geometries import Line, Table
from pyomo_sdro.ambiguity.transport.prices import PriceSearch
from pyomo_sdro.common.arrays import Array

_FEW = 512  # points, for which looking at all pairs is the fastest
_MOST_BOX_ENTRIES = 32  # in more dimensions, no box is far from any point


class Transport:
    """With `compiled`, it uses compiled code wherever that is faster, and else only for many points in a space."""

    def __init__(self, points: Array, norm: float, radius: float, compiled: bool = False) -> None:
        self._points, self._norm, self._radius, self._compiled = points, norm, radius, compiled
        self._ready: tuple[int, Callable[[Array, Array], Array]] | None = None

    def __call__(self, costs: Array, probabilities: Array) -> Array:
        if self._ready is None or self._ready[0] < len(costs):  # a sample that grows is prepared for in doublings
            count = _FEW if len(costs) <= _FEW else 2 * len(costs)
            self._ready = count, self._search(self._points[:count])
        return self._ready[1](costs, probabilities)

    def _search(self, points: Array) -> Callable[[Array, Array], Array]:
        varying = np.ptp(points, axis=0) > 0
        points, few = points[:, varying] if varying.any() else np.zeros((len(points), 1)), len(points) <= _FEW
        if self._compiled if few else points.shape[1] > _MOST_BOX_ENTRIES:
            from pyomo_sdro.ambiguity.transport.hulls import HullSearch

            return HullSearch(points, self._norm, self._radius)
        if points.shape[1] == 1:
            return PriceSearch(Line(points[:, 0]), self._radius)
        if few:
            return PriceSearch(Table(points, self._norm), self._radius)
        from pyomo_sdro.ambiguity.transport.boxes import Boxes

        return PriceSearch(Boxes(points, self._norm), self._radius)
