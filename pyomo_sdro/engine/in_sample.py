"""The in-sample rule of Sen and Liu: stable duals, and then a small gap in nearly all bootstrap samples."""

import numpy as np

from pyomo_sdro.engine.decomposer import Decomposer
from pyomo_sdro.graph.outcomes import Stream, generator

_RESAMPLES = 100


class InSampleRule:
    def __init__(self, decomposer: Decomposer) -> None:
        self._decomposer, self._settings = decomposer, decomposer.problem.model.settings
        self._next = max(self._settings.window, decomposer.sample.size)
        # Most sets cost far more than linear time in the sample.
        self._most = self._settings.window * (200 if decomposer.problem.criterion.ambiguity is None else 20)

    def verdict(self) -> str:
        """The rule that ends the sampling, or nothing."""
        size = self._decomposer.sample.size
        if size >= self._most:
            return "sample_limit"
        if size < self._next or not self._duals_are_stable():
            return ""
        self._next = size + size // 25
        return "in_sample" if self._gap_is_stable() else ""

    def _duals_are_stable(self) -> bool:
        """The duals from the first nine tenths of the run have lately done nearly as well as all of them."""
        decomposer, window = self._decomposer, self._settings.window
        # Early iterations have too few duals to tell anything, and iterations in batches are few.
        recent = np.array(decomposer.stabilities[-min(window, max(len(decomposer.stabilities) // 2, 1)) :])
        return bool(recent.mean() >= 0.95 and recent.var() <= 1e-5)

    def _gap_is_stable(self) -> bool:
        """Resample the observations within each cut, and keep the master's primal and dual solution.

        The gap of that pair then changes by a linear and a quadratic term, so no resampled master is solved.
        """
        decomposer, settings = self._decomposer, self._settings
        problem, sample, bundle, incumbent = (
            decomposer.problem,
            decomposer.sample,
            decomposer.bundle,
            decomposer.incumbent,
        )
        bundle.keep(np.union1d([0], np.flatnonzero(decomposer.multipliers > 0)))
        cuts = bundle.form_again()
        levels, slopes = problem.whole_cuts(bundle.intercepts, bundle.slopes)
        move = problem.master.step(incumbent, levels, slopes, decomposer.stiffness)
        decomposer.multipliers, nominal, state = move.multipliers, sample.probabilities, problem.state(incumbent)
        rng = generator(settings.seed, Stream.BOOTSTRAP, settings.replication, sample.size)
        changes = rng.multinomial(sample.size, nominal, _RESAMPLES) / sample.size - nominal
        heights, pull = np.empty((sample.count, len(cuts))), np.zeros((sample.count, len(state)))
        for place, cut in enumerate(cuts):
            each = bundle.duals.slopes_of(sample.filled, slice(0, sample.count), cut.chosen)
            values = cut.values + each @ (state - cut.state)
            # A risk measure weighs an observation by its cost. What a set moves does not depend on one observation.
            influence = cut.weights / nominal if problem.criterion.ambiguity is None else np.ones(sample.count)
            centre = influence * nominal / (influence @ nominal)
            heights[:, place] = influence * (values - centre @ values)
            pull += move.multipliers[place] * influence[:, None] * (each - centre @ each)
        step, stiffness = move.decision - incumbent, decomposer.stiffness * problem.master.metric
        at_incumbent, shifts, tilts = (
            levels + slopes @ incumbent,
            changes @ heights,
            problem.master.widen(changes @ pull),
        )
        dual = (levels + slopes @ move.decision).max() + stiffness @ step**2 / 2
        duals = dual + shifts @ move.multipliers + tilts @ step - (tilts**2 / stiffness).sum(axis=1) / 2
        gaps = (at_incumbent + shifts).max(axis=1) - duals
        # An objective near zero has no relative gap, so the spread of the costs stands in.
        spread = np.sqrt(nominal @ (cuts[0].values - nominal @ cuts[0].values) ** 2)
        return bool(
            (gaps <= settings.sampling_tolerance * max(abs(at_incumbent.max()), spread / 3, 1e-4)).mean() >= 0.95
        )
