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
_MANY = 2000  # sources, from which on a first guess of the price is taken from some of them


class Geometry(Protocol):
    def prepare(self, costs: Array) -> None:
        """For calls of `best` with these costs, some of which may then be barred."""

    def best(self, costs: Array, price: float, sources: IntArray, hints: IntArray) -> tuple[IntArray, Array]:
        """Each source's best target among the first len(costs) points, and the distance to it.

        A cost of minus infinity bars a target. `hints` (2, sources) are targets that may well be good.
        """


class _Plan(NamedTuple):
    targets: IntArray  # (points,)
    distances: Array  # (points,)
    value: float  # the mean cost at the targets
    length: float  # the mean distance


class _Bracket:
    """The two plans of one search, and what the prices tried so far have ruled out."""

    def __init__(self, geometry: Geometry, radius: float, costs: Array, probabilities: Array) -> None:
        self._geometry, self._radius, self._costs, self._probabilities = geometry, radius, costs, probabilities
        self._sources, self._offered = np.flatnonzero(probabilities > 0), costs.copy()
        self.near = self._settled = self._plan(np.arange(len(costs)), np.zeros(len(costs)))
        self.far: _Plan | None = None
        self.low, self.high = -np.inf, np.inf  # prices at which `far` and `near` are the best of all plans

    def _plan(self, targets: IntArray, distances: Array) -> _Plan:
        chances = self._probabilities
        return _Plan(targets, distances, float(chances @ self._costs[targets]), float(chances @ distances))

    def recall(self, old: _Plan) -> None:
        """Take up a plan for other costs, in which later points stay."""
        known, stay = len(old.targets), self._settled
        if known <= len(self._costs):
            old = self._plan(
                np.append(old.targets, stay.targets[known:]), np.append(old.distances, stay.distances[known:])
            )
            if old.value > self.near.value:
                self.near, self.far = (old, self.far) if old.length <= self._radius else (self.near, old)

    def _best(self, price: float) -> _Plan:
        sources, costs = self._sources, self._costs
        hints = np.array([self.near.targets[sources], (self.far or self.near).targets[sources]])
        found, lengths = self._geometry.best(self._offered, price, sources, hints)
        moves = costs[found] - costs[sources] > price * lengths
        targets, distances = self._settled.targets.copy(), self._settled.distances.copy()
        targets[sources], distances[sources] = np.where(moves, found, sources), lengths * moves
        return self._plan(targets, distances)

    def _narrow(self, price: float, best: _Plan) -> None:
        sources, self._settled = self._sources, best
        moves = best.targets[sources] != sources
        if best.length > self._radius:  # later prices are higher, and a source that stays now stays then
            self.far, self.low, sources = best, price, sources[moves]
        else:  # later prices are lower, and then a mover's own target serves everyone as well as the mover does
            self.near, self.high, self._offered[sources[moves]] = best, price, -np.inf
        if self.far is not None and self.low >= 0 and self.high < np.inf:  # a target best at both ends is so between
            sources = sources[self.near.targets[sources] != self.far.targets[sources]]
        self._sources = sources

    def surround(self, guess: float, doubt: float) -> None:
        """Try prices near the guess, lower ones first, for only their movers need another look."""
        while doubt < 1 and (self.low < 0 or self.high == np.inf):
            price = guess * (1 - doubt) if self.low < 0 else guess / (1 - doubt)
            was_open = self.low < 0
            self._narrow(price, self._best(price))
            doubt *= 1 if was_open and self.low >= 0 else 4

    def close(self) -> float:
        """Return the price at which both plans are the best, or zero if `near` leaves nothing to gain."""
        while True:
            near, far = self.near, self.far if self.far is not None and self.far.value > self.near.value else None
            self.far, price = far, 0.0 if far is None else (far.value - near.value) / (far.length - near.length)
            if not self.low < price < self.high:
                return price
            best = self._best(price)
            terms = np.abs(self._costs[best.targets]) + np.abs(self._costs[near.targets])
            noise = _ROUNDING * (float(self._probabilities @ terms) + price * best.length)
            if not best.value - near.value - price * (best.length - near.length) > noise:
                return price
            self._narrow(price, best)

    def weights(self) -> Array:
        near, far, chances = self.near, self.far, self._probabilities
        weights = np.bincount(near.targets, chances, len(chances)).astype(float)
        if far is None:
            return weights
        share = (self._radius - near.length) / (far.length - near.length)
        return (1 - share) * weights + share * np.bincount(far.targets, chances, len(chances))


class PriceSearch:
    """It starts from the plans and the price of its last call."""

    def __init__(self, geometry: Geometry, radius: float) -> None:
        self._geometry, self._radius = geometry, radius
        self._plans: list[_Plan] = []
        self._price, self._doubt = 0.0, 0.05

    def __call__(self, costs: Array, probabilities: Array) -> Array:
        costs, guess = costs - probabilities @ costs, 0.0
        self._geometry.prepare(costs)
        bracket = _Bracket(self._geometry, self._radius, costs, probabilities)
        for plan in self._plans:
            bracket.recall(plan)
        near, far = bracket.near, bracket.far
        if far is None or far.length - near.length < 0.1 * self._radius:  # else their crossing is the better guess
            guess = self._guess(costs, probabilities, far or near)
        if guess > 0:
            bracket.surround(guess, self._doubt)
        self._price = bracket.close()
        if guess > 0:
            self._doubt = float(np.clip(max(1.5 * abs(self._price / guess - 1), self._doubt / 2), 1e-3, 0.2))
        self._plans = [bracket.near] if bracket.far is None else [bracket.near, bracket.far]
        return bracket.weights()

    def _guess(self, costs: Array, probabilities: Array, recalled: _Plan) -> float:
        """The price has changed about as the mean slope of the last plan has."""
        if self._price > 0 and recalled.length > 0 and (last := self._plans[-1]).value > 0:
            return self._price * (recalled.value / recalled.length) / (last.value / last.length)
        some = probabilities * (np.arange(len(costs)) % 16 == 0)
        if len(costs) < _MANY or not some.any():
            return 0.0
        return _Bracket(self._geometry, self._radius, costs, some / some.sum()).close()
