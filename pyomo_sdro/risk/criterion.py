"""A risk measure and an ambiguity set together: what a node applies to the costs of its children."""

from dataclasses import dataclass
from typing import Any

from pyomo_sdro.arrays import Array
from pyomo_sdro.risk.oracle import Epigraph, Oracle, Weights


@dataclass(frozen=True)
class Criterion:
    """The worst value of `risk` (None: the mean) over `ambiguity` (None: the nominal distribution alone).

    Costs are minimised. Raises UnsupportedError, naming both, for a pair that is not supported.
    """

    risk: Any = None
    ambiguity: Any = None

    @property
    def neutral(self) -> bool:
        """Whether this is the plain mean."""
        return self.risk is None and self.ambiguity is None

    @property
    def shifts(self) -> bool:
        """Whether F(Z + c) = F(Z) + c for every constant c."""
        return True

    @property
    def mass(self) -> float:
        """The factor m for which F(Z) >= m E[Z] holds whenever the set holds the nominal distribution."""
        return 1.0

    @property
    def support(self) -> Array | None:
        """Points (extra, dimension) of nominal weight zero that the set can move weight to."""
        return None

    def mixes(self, points: Array) -> bool:
        """Whether a minorant stays valid when the sample grows within `points`.

        That is, whether F under l p + (1 - l) r is at least l (F under p) + (1 - l) mass (the mean under r).
        """
        return True

    def in_units(self, unit: float) -> "Criterion":
        """Return G with G(Z / unit) = F(Z) / unit, for a positive unit."""
        return self

    def oracle(self, points: Array) -> Oracle:
        """Prepare for many calls on these points (outcomes, dimension)."""

        def mean(costs: Array, probabilities: Array) -> Weights:
            return Weights(probabilities, 0.0, float(probabilities @ costs))

        return mean

    @property
    def linear(self) -> bool:
        """Whether `epigraph` exists."""
        return True

    def epigraph_size(self, outcomes: int) -> int:
        """About how many rows `epigraph` has."""
        return 0

    def epigraph(self, points: Array, probabilities: Array) -> Epigraph:
        """Write the criterion as a linear program. Raises UnsupportedError unless it is `linear`."""
        raise NotImplementedError

    def describe(self) -> str:
        """One line that holds every argument, such as 'CVaR(alpha=0.9, weight=1) over Wasserstein(radius=2)'."""
        return "the mean"
