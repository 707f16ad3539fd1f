"""The mean plus the expected excess over a target."""

from dataclasses import dataclass, replace

from pyomo_sdro.common.checks import check_number
from pyomo_sdro.risk.kinked import Kinked


@dataclass(frozen=True)
class ExpectedExcess(Kinked):
    """E + weight E[(Z - target)+]."""

    target: float
    weight: float = 1

    def __post_init__(self) -> None:
        check_number(self, "target")
        check_number(self, "weight", 0)

    @property
    def slopes(self) -> tuple[float, float]:
        return 1.0, 1.0 + self.weight

    @property
    def fixed_threshold(self) -> float:
        return self.target

    def in_units(self, unit: float) -> "ExpectedExcess":
        return replace(self, target=self.target / unit)

    def for_profits(self) -> "ExpectedExcess":
        return replace(self, target=-self.target)
