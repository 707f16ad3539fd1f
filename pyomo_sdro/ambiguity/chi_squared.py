"""Distributions within a chi-squared distance of the nominal one."""

from dataclasses import dataclass

import numpy as np

from pyomo_sdro.ambiguity.divergence import Divergence
from pyomo_sdro.ambiguity.region import Curve, distribution
from pyomo_sdro.common.arrays import Array, IntArray


@dataclass(frozen=True)
class ChiSquared(Divergence):
    """The sum of (q - p)² / p is at most the radius."""

    negligible = 1e-16  # a weight exceeds p by at most the root of radius * p

    def of_conditioning(self, probability: float) -> float:
        return 1 / probability - 1

    def tilt(self, costs: Array, probabilities: Array) -> Array:
        """The ratio q / p is affine in the cost wherever it is positive. Drop the outcomes where it would not be."""
        kept = np.ones(len(costs), dtype=bool)
        while True:
            mass, dropped = probabilities[kept].sum(), probabilities[~kept].sum()
            conditional = probabilities * kept / mass
            centred = costs - conditional @ costs
            slope = np.sqrt(max(mass * self.radius - dropped, 0.0) / max(float(conditional @ centred**2), 1e-300))
            weights = conditional * (1 + slope * centred)
            if (weights >= 0).all():
                return distribution(weights)
            kept &= weights > 0

    def curve(self, places: IntArray, probabilities: Array, radius: float) -> Curve:
        import cvxpy as cp

        inverse, limit = probabilities**-0.5, np.sqrt(radius)
        return Curve(
            lambda q: [cp.norm(cp.multiply(inverse, q[places] - probabilities)) <= limit],
            lambda q: float(np.linalg.norm(inverse * (q[places] - probabilities)) - limit),
        )
