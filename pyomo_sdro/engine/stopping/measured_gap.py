"""The rule for trees too large to walk: stop when the bound has settled and the policy is measured to be near it."""

from typing import NamedTuple

import numpy as np

from pyomo_sdro.common.interval import Interval, percent
from pyomo_sdro.engine.control.run import RESOLUTION, Run
from pyomo_sdro.engine.control.stopping import Progress, StoppingRule
from pyomo_sdro.engine.multistage.passes import Passes
from pyomo_sdro.engine.stopping.gap_meter import LEAST_PATHS, MOST_PATHS, PATHS_FOR_PRECISION, SHARE, GapMeter
from pyomo_sdro.engine.stopping.measuring import Measurement
from pyomo_sdro.engine.stopping.settling import Settling
from pyomo_sdro.engine.traversal.walk import TrialPoint

# Checks of a settled run against `policy_gap`.
_CHECK_SPACING = 1.2  # times the iterations of the check before
_MORE_PATHS = 1.3  # times those of a check whose interval was too wide to tell
_PATHS_TO_REFUTE = 100  # before a check may end because the gap is clearly too large

# A run has stalled if this many times the iterations left more than this share of its gap.
_STALL_FACTOR = 4
_STALL_SHARE = 0.8
_LEAST_CLOSING = 0.25  # of a gap that cuts cannot close, by which the last third of a run must have raised the bound

# Looks for a gap of zero, which need not wait for the bound to settle.
_FREE_LOOKS = 5  # before they too must wait for their share of the effort
_LOOK_BUDGET = 3 * LEAST_PATHS  # that must then be affordable
_PATHS_IF_UNMOVED = 1000  # that confirm a gap of zero where the bound may be waiting for a rare path
_MANY_NODES = 500  # then a look takes longer than several iterations, and so waits until the bound rests
_RESTING = 0.01  # of the tolerance, for one iteration's rise of the bound


class _Check(NamedTuple):
    """A measurement that found the gap too large."""

    iteration: int
    cuts: int
    gap: float


class MeasuredGap(StoppingRule):
    """Ends a run as "settled" once its measured gap is below `policy_gap`, or as "stalled" if that stops falling.

    Attributes:
        credit: LP solves that measurements may take in all beyond their share, if that pays for too few paths.
    """

    def __init__(self, passes: Passes, run: Run, settling: Settling, tolerance: float) -> None:
        self._model = passes.model
        self._run = run
        self._settling = settling
        self._meter = GapMeter(passes.decider, run)
        self._zero = max(tolerance, RESOLUTION)  # a gap that counts as none
        self._wanted = run.settings.policy_gap
        self.credit = 0.0
        self._paths_needed = LEAST_PATHS  # for the next check
        self._checks: list[_Check] = []
        self._audited = False
        self._looks = 0
        self._next_look = 0  # an iteration
        self._few_states = True  # until a measurement has met too many to visit all
        self._worst_states: list[TrialPoint] = []  # of the last measurement

    def verdict(self, progress: Progress) -> str:
        self._settling.record(self._run.found.bound, progress)
        return self.review(self._settling.holds(), idle=not progress.gain)

    def review(self, settled: bool, idle: bool) -> str:
        """The verdict, given whether the bound has settled, and whether the last pass improved no cut."""
        found = self._run.found
        audited_now = (settled or idle) and not self._audited  # before any measurement is spent on a policy that fails
        if audited_now and not self._passes_audit():
            return ""
        verdict = self._by_measuring(settled, idle)
        if verdict and not audited_now and not self._passes_audit():
            found.note = ""
            self._checks.clear()
            return ""
        return "stalled" if verdict and found.feasibility == "violated" else verdict

    def _passes_audit(self) -> bool:
        self._audited = self._model.cuts.audit(self._run.found)
        return self._audited

    def go_on(self) -> None:
        """Forget the measurement, and cut where it found the largest residuals, for sampling may be slow to."""
        self._run.found.gap_estimate = None
        self._run.found.estimate = None
        if self._worst_states:
            Passes(self._model, self._model.search_generator()).backward(self._worst_states)
            self._worst_states = []

    def at_limit(self, limit: str) -> None:
        self._meter.measure_at_limit(limit)

    def _by_measuring(self, settled: bool, idle: bool) -> str:
        run = self._run
        if not self._meter.can_measure:
            run.found.note = "The policy's gap is not estimated, because the worst outcomes are searched for."
            return "settled" if settled else ""
        # Under an iteration limit, half of the effort is kept for the policy that is returned.
        share = SHARE / 2 if run.settings.iteration_limit else SHARE
        paths = self._meter.affordable(share)
        if settled and self.credit:
            paths = max(paths, min(self._meter.affordable(share, self.credit), self._paths_needed))
        due = not self._checks or run.iteration >= _CHECK_SPACING * self._checks[-1].iteration
        if settled and due and paths >= self._paths_needed and not run.is_last_iteration:
            return self._check(paths)
        may_look = run.iteration >= self._next_look and (self._looks < _FREE_LOOKS or paths >= _LOOK_BUDGET)
        promising = idle or (self._few_states and not self._is_early())
        return self._look_for_zero(idle) if may_look and promising else ""

    def _note(self, measured: Measurement) -> Measurement:
        self._few_states = measured.exact
        self._worst_states = measured.trial_points if measured.exact or measured.paths else []
        return measured

    def _check(self, paths: int) -> str:
        """Measure a settled run's gap against `policy_gap`."""

        def enough(gap: Interval, drawn: int) -> bool:
            return self._meter.is_precise(gap, drawn) or (drawn >= _PATHS_TO_REFUTE and gap.low > self._wanted)

        measured = self._note(self._meter.measure(paths, enough))
        self._meter.publish(measured)
        gap = measured.gap
        if gap.high <= self._wanted:
            return "settled"
        undecided = gap.mean <= self._wanted and not measured.exact  # then more paths may be all that it takes
        self._paths_needed = int(np.clip(measured.paths * (_MORE_PATHS if undecided else 1), LEAST_PATHS, MOST_PATHS))
        self._checks.append(_Check(self._run.iteration + 1, self._model.cut_count, gap.mean))
        if (undecided and measured.paths < MOST_PATHS / 2) or self._is_falling():
            return ""
        self._run.found.note = "The policy still meets outcomes without a feasible decision."
        if np.isfinite(gap.mean):
            self._run.found.note = (
                f"The policy is {percent(gap.mean)} from the bound ({percent(gap.low)} to {percent(gap.high)}), "
                f"which is more than policy_gap={self._wanted:g}."
            )
        return "stalled"

    def _is_falling(self) -> bool:
        """Whether the checks so far give hope that more iterations will take much off the gap."""
        *earlier, latest = self._checks
        if not self._model.cuts.closes_gap:
            history = self._run.found.history
            rise = history[-1].bound - history[2 * len(history) // 3].bound
            if rise < _LEAST_CLOSING * latest.gap * abs(history[-1].bound) < np.inf:
                return False
        if earlier and earlier[-1].cuts == latest.cuts:
            return False
        old = [check for check in earlier if _STALL_FACTOR * check.iteration <= latest.iteration]
        return not old or min(check.gap for check in self._checks[len(old) :]) < _STALL_SHARE * old[-1].gap

    def _is_early(self) -> bool:
        """Whether nodes are many, and the bound is still rising."""
        found = self._run.found
        if len(self._model.graph.nodes) <= _MANY_NODES:
            return False
        return not found.history or found.bound - found.history[-1].bound > _RESTING * self._zero * abs(found.bound)

    def _look_for_zero(self, idle: bool) -> str:
        """Visit all states if they are few. Paths are drawn only under the mean, for others cannot show a zero."""

        def refuted(gap: Interval, drawn: int) -> bool:
            return gap.mean > self._zero

        self._looks += 1
        self._next_look = 2 * self._run.iteration
        drawing = idle and self._meter.neutral
        measured = self._note(self._meter.measure(LEAST_PATHS if drawing else 0, refuted, spread=False))
        if drawing and not measured.exact and measured.gap.mean <= self._zero:
            paths = _PATHS_IF_UNMOVED if self._settling.unmoved else PATHS_FOR_PRECISION
            measured = self._note(self._meter.measure(paths, refuted))
        if measured.gap.mean > self._zero or measured.gap.high > self._wanted:
            return ""
        self._meter.publish(measured)
        return "settled"
