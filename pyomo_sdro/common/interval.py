"""Confidence intervals."""

from typing import NamedTuple

import numpy as np

from pyomo_sdro.common.arrays import Array


class Interval(NamedTuple):
    """An estimate `mean`, with the 95% confidence interval from `low` to `high`."""

    mean: float
    low: float
    high: float

    @staticmethod
    def of(values: Array, centre: float | None = None) -> "Interval":
        """Student's interval for the mean of independent values, or of that width around another centre."""
        from scipy.special import stdtrit

        centre = float(np.mean(values)) if centre is None else centre
        if not np.isfinite(centre):
            return Interval(centre, centre, centre)
        half = np.inf
        if len(values) > 1:
            half = float(
                stdtrit(len(values) - 1, 0.975)
                * np.sqrt(((values - centre) ** 2).sum() / (len(values) - 1) / len(values))
            )
        return Interval(centre, centre - half, centre + half)

    @property
    def half_width(self) -> float:
        return (self.high - self.low) / 2

    def times(self, factor: float) -> "Interval":
        return Interval(factor * self.mean, *sorted((factor * self.low, factor * self.high)))

    def __str__(self) -> str:
        return f"{self.mean:.7g} ± {self.half_width:.2g}"
