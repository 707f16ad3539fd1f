"""The second stage's observations, as they arrive."""

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray, distinct_rows
from pyomo_sdro.engine.two_stage.problem import FIRST, TwoStage
from pyomo_sdro.graph.outcomes import Outcomes, Stream, draw, generator


class Sample:
    """Equal observations are merged. The first `count` of `points` have been seen, and the rest are yet to come.

    If `listed`, the observations are the listed outcomes themselves, each once with its probability, in a random
    order that favours the likely ones. Otherwise they are independent draws, without end.
    """

    def __init__(self, problem: TwoStage, listed: bool) -> None:
        settings = problem.model.settings
        self._problem, self.listed = problem, listed
        self._rng = generator(settings.seed, Stream.SEARCH, settings.replication)
        self.size = self.count = 0
        self.mass = np.zeros(0)
        if listed:
            outcomes = problem.model.branching(FIRST).outcomes
            with np.errstate(divide="ignore"):
                arrival = self._rng.exponential(size=len(outcomes.points)) / outcomes.probabilities
            self.order = np.argsort(np.where(outcomes.probabilities > 0, arrival, -1.0))
            self._draws, self._weights = outcomes.points[self.order], outcomes.probabilities[self.order]
            self._lay_out(self._draws, np.arange(len(self._draws)))
        else:
            support = problem.criterion.support
            self._draws = np.zeros((0, len(problem.recourse.stage.random_names))) if support is None else support
            self._weights = np.zeros(len(self._draws))
            self._draw_more()
        self._extra = int((self._weights == 0).sum())  # points of an ambiguity set's own, which come first

    def _draw_more(self) -> None:
        count = max(len(self._draws), 256)
        self._draws = np.vstack([self._draws, draw(self._problem.model.graph, np.full(count, FIRST), self._rng)[1]])
        self._weights = np.append(self._weights, np.ones(count))
        first, group = distinct_rows(self._draws)
        self._lay_out(self._draws[first], group)

    def _lay_out(self, points: Array, group: IntArray) -> None:
        recourse, criterion = self._problem.recourse, self._problem.criterion
        self.points, self._group = points, group
        self.realisations, self.features = recourse.fill(points), recourse.stage.entries.formulas.features(points)
        self.mass = np.append(self.mass, np.zeros(len(points) - len(self.mass)))
        self.oracle = criterion.oracle(points, self._problem.model.kernel)
        self.mixes, self.fast = criterion.mixes(points), criterion.fast(points)

    @property
    def exhausted(self) -> bool:
        return self.listed and self._extra + self.size >= len(self._draws)

    def upcoming(self, observations: int) -> tuple[IntArray, Array]:
        """The outcomes among the next observations, and the mass that each gains."""
        span = slice(self._extra + self.size if self.size else 0, self._extra + self.size + observations)
        while not self.listed and span.stop > len(self._draws):
            self._draw_more()
        if span.stop - span.start == 1:
            return self._group[span], self._weights[span]
        members, which = np.unique(self._group[span], return_inverse=True)
        return members, np.bincount(which, self._weights[span]).astype(float)

    def advance(self, observations: int) -> None:
        members, gained = self.upcoming(observations)
        self.mass[members] += gained
        self.size = min(self.size + observations, len(self._draws) - self._extra)
        self.count = max(self.count, int(members[-1]) + 1)
        self.total = float(self.mass[: self.count].sum())
        self.probabilities = self.mass[: self.count] / self.total

    def outcomes(self) -> Outcomes:
        return Outcomes(self.points[: self.count], self.probabilities, np.full(self.count, self._problem.second))
