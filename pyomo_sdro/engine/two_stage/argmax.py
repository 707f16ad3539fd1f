"""The argmax step of stochastic decomposition, over a short list of duals for each outcome.

Trial decisions move slowly, so the duals that were among the best for an outcome lately nearly always hold the best
now. Work and memory are linear in the sample. Whichever dual is chosen, its bound is valid.
"""

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray, grown
from pyomo_sdro.common.compiled import compiled
from pyomo_sdro.engine.stages.dual_pool import DualPool
from pyomo_sdro.engine.two_stage.sample import Sample

_LENGTH = 16
_RECENT = 5000  # how many of the newest duals a list is filled from


@compiled
def _scan(
    listed: IntArray,
    bases: Array,
    lifts: Array,
    products: Array,
    crossed: Array,
    offered: int,
    offer: Array,
    young: int,
) -> tuple[IntArray, Array, Array]:
    """Find each outcome's best dual with its value, and the best value among the duals numbered below `young`.

    An offered dual, with its bases, replaces the worst of each list that it beats.
    """
    count = len(products)
    chosen, values, old_values = np.empty(count, np.int64), np.empty(count), np.empty(count)
    for outcome in range(count):
        best, old, worst, best_dual, worst_place, present = -np.inf, -np.inf, np.inf, 0, 0, False
        for place in range(_LENGTH + (offered >= 0)):
            dual = np.uint64(listed[outcome, place] if place < _LENGTH else offered)
            base = bases[outcome, place] if place < _LENGTH else offer[outcome]
            value = base + lifts[dual]
            for entry in range(products.shape[1]):
                value += products[outcome, entry] * crossed[dual, entry]
            best_dual = int(dual) if value > best else best_dual
            best, old = max(best, value), max(old, value if dual < young else -np.inf)
            if place < _LENGTH:
                worst_place = place if value < worst else worst_place
                worst = min(worst, value)
                present |= (dual == offered) & (base > -np.inf)
            elif value > worst and not present:
                listed[outcome, worst_place], bases[outcome, worst_place] = offered, base
        chosen[outcome], values[outcome], old_values[outcome] = best_dual, best, old
    return chosen, values, old_values


@compiled
def _list_best(
    values: Array, bases: Array, first: int, members: IntArray, listed: IntArray, listed_bases: Array
) -> None:
    """Fill the members' lists from the values and bases (members, duals) of the duals numbered from `first`."""
    kept = np.empty(_LENGTH)
    for at in range(len(members)):
        member, worst = members[at], 0
        for place in range(_LENGTH):
            kept[place], listed[member, place], listed_bases[member, place] = -np.inf, 0, -np.inf
        floor = -np.inf
        for dual in range(values.shape[1] - 1, -1, -1):  # newer duals tend to be better, and raise the floor early
            if values[at, dual] > floor:
                kept[worst], listed[member, worst], listed_bases[member, worst] = (
                    values[at, dual],
                    first + dual,
                    bases[at, dual],
                )
                floor = np.inf
                for place in range(_LENGTH):
                    if kept[place] < floor:
                        worst, floor = place, kept[place]


@compiled
def _weighted_rows(table: Array, chosen: IntArray, weights: Array) -> Array:
    """The sum of weights[j] times table[chosen[j]], without copying the rows."""
    totals, result = np.zeros(len(table)), np.zeros(table.shape[1])
    for place in range(len(chosen)):
        totals[chosen[place]] += weights[place]
    for row in range(len(table)):
        if totals[row] != 0:
            for column in range(table.shape[1]):
                result[column] += totals[row] * table[row, column]
    return result


class Shortlists:
    def __init__(self, duals: DualPool, sample: Sample) -> None:
        self._duals, self._sample = duals, sample
        self._listed, self._bases = np.zeros((0, _LENGTH), dtype=np.int64), np.zeros((0, _LENGTH))

    def fill(self, members: IntArray, state: Array) -> None:
        """List the best of the recent duals at the state, for these outcomes."""
        duals, sample = self._duals, self._sample
        self._listed, self._bases = grown(self._listed, sample.count), grown(self._bases, sample.count)
        recent = slice(max(duals.count - _RECENT, 0) if duals.universal else 0, duals.count)
        piece = max(200_000 // (recent.stop - recent.start), 16)
        for start in range(0, len(members), piece):
            some = members[start : start + piece]
            bases = duals.bases(sample.realisations, sample.features, some, recent)
            values = bases + duals.lifts(sample.realisations, some, recent, state)
            _list_best(values, bases, recent.start, some, self._listed, self._bases)

    def best(self, state: Array, offered: int = -1, young: int = 0) -> tuple[IntArray, Array, Array]:
        """Each outcome's best dual at the state, its value, and the value from duals numbered below `young`."""
        duals, sample, everyone = self._duals, self._sample, slice(0, self._sample.count)
        offer = np.zeros(0)
        if offered >= 0:
            offer = duals.bases(sample.realisations, sample.features, everyone, slice(offered, offered + 1)).ravel()
        lifts, products = duals.slopes[: duals.count] @ state, duals.products(sample.realisations, everyone, state)
        return _scan(self._listed, self._bases, lifts, products, duals.crossed, offered, offer, young)

    def weighted_slope(self, chosen: IntArray, weights: Array) -> Array:
        duals = self._duals
        if duals.crossed.shape[1]:
            return weights @ duals.slopes_of(self._sample.realisations, slice(0, len(chosen)), chosen)
        return _weighted_rows(duals.slopes[: duals.count], chosen, weights)

    def best_of_each(self, member: int, states: Array) -> tuple[Array, Array]:
        """For one outcome, the intercept and slope of its best dual at each of the states."""
        listed, bases = self._listed[member], self._bases[member]
        slopes = self._duals.slopes_of(self._sample.realisations, np.full(_LENGTH, member), listed)
        best = (states @ slopes.T + bases).argmax(axis=1)
        return bases[best], slopes[best]
