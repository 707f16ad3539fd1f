"""Cheap lower models of each outcome's cost, for use between exact passes."""

import numpy as np

from pyomo_sdro.common.arrays import Array
from pyomo_sdro.engine.stages.stage_solver import StageSolutions
from pyomo_sdro.engine.two_stage.bundle import Bundle

_MOST_NUMBERS = 30_000_000


class Minorants:
    """One affine minorant for each outcome and recent pass: a multi-cut model, kept outside the master."""

    def __init__(self, most: int = 60) -> None:
        self._most, self._passes = most, 0
        self._intercepts, self._slopes = np.zeros((0, 0)), np.zeros((0, 0, 0))  # by pass, then by outcome

    def keep(self, intercepts: Array, slopes: Array) -> None:
        if not self._passes:  # memory is only taken up as it is written
            self._most = int(np.clip(_MOST_NUMBERS // (slopes.size + 1), 3, self._most))
            self._intercepts = np.empty((self._most, len(intercepts)))
            self._slopes = np.empty((self._most, *slopes.shape))
        oldest, self._passes = self._passes % self._most, self._passes + 1
        self._intercepts[oldest], self._slopes[oldest] = intercepts, slopes

    def add(self, state: Array, solutions: StageSolutions) -> None:
        self.keep(solutions.values - solutions.slopes @ state, solutions.slopes)

    def at(self, state: Array) -> tuple[Array, Array]:
        """Each outcome's highest minorant: its value (outcomes,) and slope (outcomes, states)."""
        intercepts, slopes = self._intercepts[: self._passes], self._slopes[: self._passes]
        heights = intercepts + (slopes.reshape(intercepts.size, len(state)) @ state).reshape(intercepts.shape)
        best, outcomes = heights.argmax(axis=0), np.arange(heights.shape[1])
        return heights[best, outcomes], slopes[best, outcomes]


class PooledMinorants(Minorants):
    """The higher of each outcome's own minorants and those from the duals of all outcomes."""

    def __init__(self, bundle: Bundle) -> None:
        super().__init__()
        self._bundle, sample = bundle, bundle.sample
        self._places = np.argsort(sample.order) if sample.listed else np.arange(sample.count)  # of each, in the sample

    def add(self, state: Array, solutions: StageSolutions) -> None:
        super().add(state, solutions)
        duals, sample = self._bundle.duals, self._bundle.sample
        if sample.count <= 5000:
            duals.add(sample.realisations, sample.features, self._places, state, solutions)
            self._bundle.lists.fill(np.arange(sample.count), state)

    def at(self, state: Array) -> tuple[Array, Array]:
        (values, slopes), bundle = super().at(state), self._bundle
        chosen, pooled, _ = bundle.lists.best(state)
        higher = np.flatnonzero(pooled[self._places] > values)
        places = self._places[higher]
        values[higher], slopes[higher] = (
            pooled[places],
            bundle.duals.slopes_of(bundle.sample.realisations, places, chosen[places]),
        )
        return values, slopes
