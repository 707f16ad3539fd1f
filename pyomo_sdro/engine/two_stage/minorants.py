"""Cheap lower models of each outcome's cost, for use between exact passes."""

import numpy as np

from pyomo_sdro.common.arrays import Array
from pyomo_sdro.engine.stages.stage_solver import StageSolutions
from pyomo_sdro.engine.two_stage.bundle import Bundle

_MOST_NUMBERS = 30_000_000


class Minorants:
    """One affine minorant for each outcome and recent pass: a multi-cut model, kept outside the master."""

    def __init__(self) -> None:
        self._intercepts: list[Array] = []
        self._slopes: list[Array] = []

    def add(self, state: Array, solutions: StageSolutions) -> None:
        kept = int(np.clip(_MOST_NUMBERS // (solutions.slopes.size + 1), 3, 60))
        self._intercepts = [*self._intercepts[1 - kept :], solutions.values - solutions.slopes @ state]
        self._slopes = [*self._slopes[1 - kept :], solutions.slopes]

    def at(self, state: Array) -> tuple[Array, Array]:
        """Each outcome's highest minorant: its value (outcomes,) and slope (outcomes, states)."""
        heights = np.array([slopes @ state for slopes in self._slopes]) + self._intercepts
        best, slopes = heights.argmax(axis=0), np.empty_like(self._slopes[0])
        for which, candidates in enumerate(self._slopes):
            chosen = np.flatnonzero(best == which)
            slopes[chosen] = candidates[chosen]
        return heights.max(axis=0), slopes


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
