"""A forecast of the next measurement of the gap, from the gains of the backward passes.

A cut gains about the residual at its trial point, and the gap is the expected sum of residuals. So the two fall in
proportion, and earlier measurements give the factor. The forecast only says when to measure. No result rests on it.
"""

import math

from pyomo_sdro.common.interval import Interval

_WINDOW = 0.25  # the latest share of the iterations, whose gains are averaged
_FALLING = 0.9  # Gains are falling if the last half of the run had less than this share of those of the quarter before.

# An interval's upper end lies above its mean by the mean times a *spread* over the root of the paths. On few paths,
# that is mostly the allowance for one more group, which fades faster. The spread that they give is therefore capped.
_FEW_PATHS = 100
_MOST_SPREAD_OF_FEW = 3.0


class GapForecast:
    """Follows the gains of a run's passes, and the measurements that have failed."""

    def __init__(self) -> None:
        self._gains = [0.0]  # in all, after each iteration
        self._solves = [0]  # likewise, since paths differ in length
        self._last_infeasible = 0  # the iteration of the latest feasibility cut
        self._paths = 0  # of all measurements
        self._factors = 0.0  # the sum over those paths, of their measurement's gap over the gains at its time
        self._spread = 0.0

    def record(self, gain: float, lp_solves: int) -> None:
        """Note an iteration's gain, and the LP solves so far."""
        if not math.isfinite(gain):
            self._last_infeasible = len(self._gains)
            gain = 0.0
        self._gains.append(self._gains[-1] + gain)
        self._solves.append(lp_solves)

    def calibrate(self, gap: Interval, paths: int) -> None:
        """Note a measurement of the present policy. One that drew no paths, or met no decision, ends the forecast."""
        gain = self._gain_rate(1 - _WINDOW, 1)
        if not (paths and gain > 0 and 0 < gap.mean < math.inf):
            self._paths = 0
            self._factors = 0.0
            return
        self._paths += paths
        self._factors += paths * gap.mean / gain
        self._spread = (gap.high / gap.mean - 1) * math.sqrt(paths)
        if paths < _FEW_PATHS:
            self._spread = min(self._spread, _MOST_SPREAD_OF_FEW)

    @property
    def is_available(self) -> bool:
        """Whether a measurement has given the factor, and the gains are still falling."""
        if not self._paths or not self._gain_rate(1 - _WINDOW, 1):
            return False
        return self._gain_rate(1 / 2, 1) < _FALLING * self._gain_rate(1 / 4, 1 / 2)

    def upper_end(self, paths: int) -> float:
        """Where the interval of a measurement on so many paths would now end."""
        gap = self._factors / self._paths * self._gain_rate(1 - _WINDOW, 1)
        return gap * (1 + self._spread / math.sqrt(paths))

    def _gain_rate(self, since: float, until: float) -> float:
        """The gain for each LP solve between these shares of the iterations so far, or zero if that is not known."""
        iterations = len(self._gains) - 1
        start = int(since * iterations)
        end = int(until * iterations)
        solves = self._solves[end] - self._solves[start]
        if start < self._last_infeasible or solves <= 0:
            return 0.0
        return (self._gains[end] - self._gains[start]) / solves
