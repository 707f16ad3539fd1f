"""What every risk measure offers."""

from abc import ABC, abstractmethod
from typing import ClassVar

from pyomo_sdro.common.arrays import Array
from pyomo_sdro.common.checks import spelled
from pyomo_sdro.risk.oracle import Epigraph, Weights


class Measure(ABC):
    """A convex function F of the outcome costs Z that rises with each of them. Subclasses are frozen dataclasses."""

    linear: ClassVar[bool] = True  # whether `epigraph` exists
    concave_in_weights: ClassVar[bool] = True  # and never below `mass` times the mean

    @property
    def shifts(self) -> bool:
        """Whether F(Z + c) = F(Z) + c."""
        return True

    @property
    def mass(self) -> float:
        """F(Z) is at least this multiple of the mean."""
        return 1.0

    @abstractmethod
    def weigh(self, costs: Array, probabilities: Array) -> Weights:
        """Return the value at these costs, with a subgradient."""

    def epigraph(self, probabilities: Array) -> Epigraph:
        raise NotImplementedError

    def in_units(self, unit: float) -> "Measure":
        """Return G with G(Z / unit) = F(Z) / unit."""
        return self

    def for_profits(self) -> "Measure":
        """Restate arguments that the user of a maximising model gave as profits."""
        return self

    def describe(self) -> str:
        return spelled(self)
