"""The in-sample rule of Sen and Liu: stable duals, and then a small gap in nearly all bootstrap samples."""

import numpy as np

from pyomo_sdro.common.arrays import Array
from pyomo_sdro.engine.two_stage.bundle import Cut
from pyomo_sdro.engine.two_stage.stochastic_decomposition import StochasticDecomposition
from pyomo_sdro.graph.outcomes import Stream, generator

_RESAMPLES = 100


class InSampleRule:
    def __init__(self, decomposition: StochasticDecomposition) -> None:
        self._decomposition, self._settings = decomposition, decomposition.problem.model.settings
        self._next = max(self._settings.window, decomposition.sample.size)
        self._held_at = np.inf  # the sample's size when the rule last held
        self.negligible = 0.0  # an error in the objective that the tolerance or the sampling error hides
        # Most sets cost far more than linear time in the sample.
        self._most = self._settings.window * (200 if decomposition.problem.criterion.ambiguity is None else 20)

    def verdict(self) -> str:
        """The rule that ends the sampling, or nothing."""
        size = self._decomposition.sample.size
        if size >= self._most:
            return "sample_limit"
        # A driver goes on after the rule has held if solving its sample finds better duals. Those unsettle the ratio
        # for a whole window, which in batches is most of the sample. The driver's check is the sharper one anyway.
        if size < self._next or not (size >= 1.3 * self._held_at or self._duals_are_stable()):
            return ""
        self._next = size + size // 25
        if not self._gap_is_stable():
            return ""
        self._held_at = size
        return "in_sample"

    def _duals_are_stable(self) -> bool:
        """The duals from the first nine tenths of the run have lately done nearly as well as all of them."""
        decomposition, window = self._decomposition, self._settings.window
        # Early iterations have too few duals to tell anything.
        recent = np.array(decomposition.stabilities[-min(window, max(len(decomposition.stabilities) // 2, 1)) :])
        return bool(recent.mean() >= 0.95 and recent.var() <= 1e-5)

    def _gap_is_stable(self) -> bool:
        """Resample the observations within each cut, and keep the master's primal and dual solution.

        The gap of that pair then changes by a linear and a quadratic term, so no resampled master is solved.
        """
        decomposition, settings = self._decomposition, self._settings
        problem, sample, bundle = decomposition.problem, decomposition.sample, decomposition.bundle
        incumbent, nominal, state = (
            decomposition.incumbent,
            sample.probabilities,
            problem.state(decomposition.incumbent),
        )
        places = np.union1d([0], np.flatnonzero(decomposition.multipliers > 0))
        cuts = [bundle.form(bundle.states[place].copy()) for place in places]
        deviations = [self._deviations(cut, state) for cut in cuts]
        levels, slopes = problem.whole_cuts(
            np.array([cut.value - cut.slope @ cut.state for cut in cuts]), np.array([cut.slope for cut in cuts])
        )
        # The gap depends on the proximal term, whose weight has units. The objective's own curvature stands in for
        # it: costs that spread by s, with slopes that spread by g, curve by about g² / s.
        heights, tilts = deviations[0]
        spread = float(np.sqrt(nominal @ heights**2))
        proximal_weight = max(
            decomposition.proximal_weight, float(nominal @ (tilts**2).sum(axis=1)) / max(spread, 1e-9)
        )
        move = problem.master.step(incumbent, levels, slopes, proximal_weight)
        rng = generator(settings.seed, Stream.BOOTSTRAP, settings.replication, sample.size)
        changes = rng.multinomial(sample.size, nominal, _RESAMPLES) / sample.size - nominal
        shifts = np.column_stack([changes @ heights for heights, _ in deviations])
        tilts = problem.master.widen(
            changes @ sum(share * tilts for share, (_, tilts) in zip(move.multipliers, deviations, strict=True))
        )
        step, curvature = move.decision - incumbent, proximal_weight * problem.master.metric
        dual = (levels + slopes @ move.decision).max() + curvature @ step**2 / 2
        duals = dual + shifts @ move.multipliers + tilts @ step - (tilts**2 / curvature).sum(axis=1) / 2
        at_incumbent = levels + slopes @ incumbent
        # An objective near zero has no relative gap, so the spread of the costs stands in.
        allowed = settings.sampling_tolerance * max(abs(at_incumbent.max()), spread / 3, 1e-4)
        self.negligible = max(allowed, spread / np.sqrt(sample.size) / 3)
        return bool(((at_incumbent + shifts).max(axis=1) - duals <= allowed).mean() >= 0.95)

    def _deviations(self, cut: Cut, state: Array) -> tuple[Array, Array]:
        """What each observation adds to the cut's height at the state, and to its slope, beyond the average one."""
        decomposition = self._decomposition
        sample, nominal = decomposition.sample, decomposition.sample.probabilities
        slopes = decomposition.bundle.duals.slopes_of(sample.realisations, slice(0, sample.count), cut.chosen)
        values = cut.values + slopes @ (state - cut.state)
        # A risk measure weighs an observation by its cost. What a set moves does not depend on one observation.
        influence = (
            cut.weights / nominal if decomposition.problem.criterion.ambiguity is None else np.ones(sample.count)
        )
        centre = influence * nominal / (influence @ nominal)
        return influence * (values - centre @ values), influence[:, None] * (slopes - centre @ slopes)
