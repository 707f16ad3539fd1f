"""The few cuts of stochastic decomposition, kept below a sample function that changes."""

import time
from dataclasses import dataclass

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.engine.lp.lagrangian import rounding_at
from pyomo_sdro.engine.stages.dual_pool import DualPool
from pyomo_sdro.engine.two_stage.argmax import Shortlists
from pyomo_sdro.engine.two_stage.problem import TwoStage
from pyomo_sdro.engine.two_stage.sample import Sample
from pyomo_sdro.errors import EmptySetError
from pyomo_sdro.risk.oracle import Weights, coherent


@dataclass(frozen=True)
class Cut:
    state: Array
    value: float
    slope: Array
    chosen: IntArray  # (outcomes,) the dual that bounds each
    values: Array  # (outcomes,) their bounds at the state
    weights: Array  # (outcomes,)
    stability: float  # the share of the mean bound that the older duals reach alone


class Bundle:
    """Cut i is intercepts[i] + slopes[i] @ state, and was formed at states[i]. Cut 0 is the incumbent's."""

    def __init__(self, problem: TwoStage, sample: Sample) -> None:
        self._problem, self.sample, self.duals = problem, sample, DualPool(problem.recourse)
        self.lists = Shortlists(self.duals, sample, problem.model.kernel)
        self.intercepts = np.zeros(0)
        self.slopes = self.states = np.zeros((0, len(problem.stage.state)))
        self.argmax_seconds = 0.0

    def form(self, state: Array, offered: int = -1, young: int = 0) -> Cut:
        """Bound every outcome by its best stored dual, and weigh the bounds."""
        sample, started = self.sample, time.perf_counter()
        chosen, values, old_values = self.lists.best(state, offered, young)
        self.argmax_seconds += time.perf_counter() - started
        weights = self._weigh(values)
        slope = self.lists.weighted_slope(chosen, weights.weights)
        # An outcome that no old dual serves counts as bounded by nothing of its size.
        lost = sample.probabilities @ np.where(old_values > -np.inf, values - old_values, np.abs(values))
        stability = 1 - float(lost) / max(float(sample.probabilities @ np.abs(values)), 1e-9)
        return Cut(state, weights.value, slope, chosen, values, weights.weights, stability)

    def _weigh(self, values: Array) -> Weights:
        try:
            return self.sample.oracle(values, self.sample.probabilities)
        except EmptySetError:
            # A set with given moments may hold nothing on the first observations. These weights then only steer:
            # such a set never mixes, so its cuts are formed anew as the sample grows.
            if self.sample.exhausted or self.sample.size >= 1000:
                raise
            return coherent(self.sample.probabilities, values)

    def put(self, cut: Cut, place: int | None = None) -> None:
        if place is None or place == len(self.intercepts):
            place, self.intercepts = len(self.intercepts), np.append(self.intercepts, 0.0)
            self.slopes, self.states = np.vstack([self.slopes, cut.slope]), np.vstack([self.states, cut.state])
        self.intercepts[place], self.slopes[place], self.states[place] = (
            cut.value - cut.slope @ cut.state - rounding_at(cut.slope, cut.state),
            cut.slope,
            cut.state,
        )

    def keep(self, places: IntArray) -> None:
        self.intercepts, self.slopes, self.states = self.intercepts[places], self.slopes[places], self.states[places]

    def mix_in(self, member: int, share: float) -> None:
        """Let a new observation, of this share of the sample, enter every cut through a minorant of its own cost."""
        intercepts, slopes = self.lists.best_of_each(member, self.states)
        weight = share * self._problem.criterion.mass
        self.intercepts = (1 - share) * self.intercepts + weight * intercepts
        self.slopes = (1 - share) * self.slopes + weight * slopes

    def form_again(self) -> list[Cut]:
        """Form every cut anew from the stored duals, at its own state."""
        cuts = [self.form(state.copy()) for state in self.states]
        for place, cut in enumerate(cuts):
            self.put(cut, place)
        return cuts

    def height(self, decision: Array) -> float:
        """The model of the whole objective."""
        return self._problem.own_cost(decision) + float(
            (self.intercepts + self.slopes @ self._problem.state(decision)).max()
        )
