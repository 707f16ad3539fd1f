"""The worst case by a search for the price of transport.

At a price, each source sends its weight to the target with the highest cost less price times distance. The worst mean
is the least, over all prices, of that mean gain plus price times radius. Each plan of targets is a line below this
convex function of the price. A plan within the budget and one beyond it are improved at the price where their lines
cross, until none is better there. Their mixture that spends the whole budget is then a worst case.
"""

from typing import NamedTuple, Protocol

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray

_ROUNDING = 1e-14  # of a plan's worth, relative to its terms


class Geometry(Protocol):
    def best(self, costs: Array, price: float, sources: IntArray, hints: IntArray) -> tuple[IntArray, Array]:
        """Each source's best target among the first len(costs) points, and the distance to it.

        A cost of minus infinity bars a target. `hints` (2, sources) are targets that may well be good.
        """


class _Plan(NamedTuple):
    targets: IntArray  # (points,)
    distances: Array  # (points,)
    value: float  # the mean cost at the targets
    length: float  # the mean distance


class PriceSearch:
    """It starts from the plans of its last call, which is often all that it needs."""

    def __init__(self, geometry: Geometry, radius: float) -> None:
        self._geometry, self._radius = geometry, radius
        self._last: list[_Plan] = []

    def __call__(self, costs: Array, probabilities: Array) -> Array:
        count, radius, costs = len(costs), self._radius, costs - probabilities @ costs
        everyone, sizes = np.arange(count), np.abs(costs)

        def plan(targets: IntArray, distances: Array) -> _Plan:
            return _Plan(targets, distances, float(probabilities @ costs[targets]), float(probabilities @ distances))

        near, far = plan(everyone, np.zeros(count)), None
        for old in self._last:
            if (known := len(old.targets)) <= count:
                old = plan(np.append(old.targets, everyone[known:]), np.append(old.distances, np.zeros(count - known)))
                if old.value > near.value:
                    near, far = (old, far) if old.length <= radius else (near, old)
        sources, offered = np.flatnonzero(probabilities > 0), costs
        while True:
            far = far if far is not None and far.value > near.value else None
            price = 0.0 if far is None else (far.value - near.value) / (far.length - near.length)
            targets, distances = everyone.copy(), np.zeros(count)
            hints = np.array([near.targets[sources], (far or near).targets[sources]])
            found, lengths = self._geometry.best(offered, price, sources, hints)
            moves = costs[found] - costs[sources] > price * lengths
            movers = sources[moves]
            targets[movers], distances[movers] = found[moves], lengths[moves]
            new = plan(targets, distances)
            noise = _ROUNDING * (float(probabilities @ (sizes + sizes[targets])) + price * new.length)
            if not new.value - near.value - price * (new.length - near.length) > noise:
                break
            if new.length > radius:  # later prices are higher, and a source that stays now stays then
                far, sources = new, movers
                continue
            near, offered = new, offered.copy()
            offered[movers] = -np.inf  # later prices are lower, and then its own target serves everyone as well
            if far is None:
                break
        self._last = [near] if far is None else [near, far]
        weights = np.bincount(near.targets, probabilities, count).astype(float)
        if far is None:
            return weights
        share = (radius - near.length) / (far.length - near.length)
        return (1 - share) * weights + share * np.bincount(far.targets, probabilities, count)
