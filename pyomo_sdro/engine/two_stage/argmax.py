"""The argmax step of stochastic decomposition, over a short list of duals for each outcome.

Trial decisions move slowly, so the duals that were among the best for an outcome lately nearly always hold the best
now. Work and memory are linear in the sample. Whichever dual is chosen, its bound is valid.
"""

from types import ModuleType

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray, grown
from pyomo_sdro.engine.stages.dual_pool import DualPool
from pyomo_sdro.engine.two_stage import argmax_arrays
from pyomo_sdro.engine.two_stage.argmax_arrays import LENGTH
from pyomo_sdro.engine.two_stage.sample import Sample

_RECENT = 5000  # how many of the newest duals a list is filled from


class Shortlists:
    def __init__(self, duals: DualPool, sample: Sample, compiled: bool) -> None:
        self._duals, self._sample = duals, sample
        self._steps: ModuleType = argmax_arrays
        if compiled:
            from pyomo_sdro.engine.two_stage import argmax_loops

            self._steps = argmax_loops
        self._listed, self._bases = np.zeros((0, LENGTH), dtype=np.int64), np.zeros((0, LENGTH))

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
            self._steps.list_best(values, bases, recent.start, some, self._listed, self._bases)

    def best(self, state: Array, offered: int = -1, young: int = 0) -> tuple[IntArray, Array, Array]:
        """Each outcome's best dual at the state, its value, and the value from duals numbered below `young`."""
        duals, sample, everyone = self._duals, self._sample, slice(0, self._sample.count)
        offer = np.zeros(0)
        if offered >= 0:
            offer = duals.bases(sample.realisations, sample.features, everyone, slice(offered, offered + 1)).ravel()
        lifts, products = duals.slopes[: duals.count] @ state, duals.products(sample.realisations, everyone, state)
        return self._steps.scan(self._listed, self._bases, lifts, products, duals.crossed, offered, offer, young)

    def weighted_slope(self, chosen: IntArray, weights: Array) -> Array:
        duals = self._duals
        if duals.crossed.shape[1]:
            return weights @ duals.slopes_of(self._sample.realisations, slice(0, len(chosen)), chosen)
        return self._steps.weighted_rows(duals.slopes[: duals.count], chosen, weights)

    def best_of_each(self, member: int, states: Array) -> tuple[Array, Array]:
        """For one outcome, the intercept and slope of its best dual at each of the states."""
        listed, bases = self._listed[member], self._bases[member]
        slopes = self._duals.slopes_of(self._sample.realisations, np.full(LENGTH, member), listed)
        best = (states @ slopes.T + bases).argmax(axis=1)
        return bases[best], slopes[best]
