"""The mean plus the deviation from a quantile."""

from dataclasses import dataclass

from pyomo_sdro.common.checks import check_number
from pyomo_sdro.errors import ModelError
from pyomo_sdro.risk.kinked import Kinked


@dataclass(frozen=True)
class QuantileDeviation(Kinked):
    """E + weight times the minimum over t of E[under (t - Z)+ + over (Z - t)+]."""

    under: float
    over: float
    weight: float = 1

    def __post_init__(self) -> None:
        for name in ("under", "over", "weight"):
            check_number(self, name, 0)
        if self.weight * self.under > 1 + 1e-12:
            raise ModelError(
                f"QuantileDeviation: weight * under is {self.weight * self.under:g}, and must be at most 1. "
                "Above that, a higher cost could count as better."
            )

    @property
    def slopes(self) -> tuple[float, float]:
        return max(1.0 - self.weight * self.under, 0.0), 1.0 + self.weight * self.over
