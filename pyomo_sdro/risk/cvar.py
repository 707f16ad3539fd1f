"""Conditional value at risk, mixed with the mean or added to it."""

import math
from dataclasses import dataclass

from pyomo_sdro.common.checks import check_number
from pyomo_sdro.errors import ModelError
from pyomo_sdro.risk.kinked import Kinked


@dataclass(frozen=True)
class CVaR(Kinked):
    """(1 - weight) E + weight CVaR, where CVaR is the mean of the worst 1 - alpha. Additive: E + weight CVaR."""

    alpha: float
    weight: float = 1
    additive: bool = False

    def __post_init__(self) -> None:
        if self.additive not in (True, False):
            raise ModelError(f"CVaR: additive must be True or False, not {self.additive!r}.")
        check_number(self, "alpha", 0, 1)
        check_number(self, "weight", 0, math.inf if self.additive else 1)
        if self.alpha == 1:
            raise ModelError("CVaR: alpha must be below 1. For the worst outcome alone, use WorstCase().")

    @property
    def mass(self) -> float:
        return 1.0 + self.weight if self.additive else 1.0

    @property
    def slopes(self) -> tuple[float, float]:
        low = 1.0 if self.additive else 1.0 - self.weight
        return low, low + self.weight / (1 - self.alpha)
