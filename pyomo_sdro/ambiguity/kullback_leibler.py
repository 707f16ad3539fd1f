"""Distributions within a relative entropy of the nominal one."""

from dataclasses import dataclass

import numpy as np

from pyomo_sdro.ambiguity.divergence import Divergence
from pyomo_sdro.ambiguity.region import Curve
from pyomo_sdro.common.arrays import Array, IntArray


@dataclass(frozen=True)
class KullbackLeibler(Divergence):
    """The sum of q log(q / p) is at most the radius."""

    def of_conditioning(self, probability: float) -> float:
        return -float(np.log(probability))

    def tilt(self, costs: Array, probabilities: Array) -> Array:
        """The weights are p exp(t Z), normalised. Their divergence rises with t, so t is a root."""
        from scipy.optimize import brentq

        def excess(logarithm: float) -> float:
            exponent = np.exp(logarithm) * costs
            tilted = probabilities * np.exp(exponent)
            return float(tilted @ exponent / tilted.sum() - np.log(tilted.sum()) - self.radius)

        low, high = np.log(self.radius) / 2, 40.0  # for costs in a unit range, the divergence is at most t² / 8
        root = low if excess(low) >= 0 else high if excess(high) <= 0 else brentq(excess, low, high, xtol=1e-12)
        tilted = probabilities * np.exp(np.exp(root) * costs)
        return tilted / tilted.sum()

    def curve(self, places: IntArray, probabilities: Array, radius: float) -> Curve:
        import cvxpy as cp
        from scipy.special import rel_entr

        # Inside a cone, a probability of 1e-9 would drown in the solvers' tolerances. Its logarithm does not.
        return Curve(
            lambda q: [-cp.sum(cp.entr(q[places])) - np.log(probabilities) @ q[places] <= radius],
            lambda q: float(rel_entr(q[places], probabilities).sum() - radius),
        )
