"""What the chi-squared and Kullback-Leibler sets share."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import sparse

from pyomo_sdro.ambiguity.base import Ambiguity, Search
from pyomo_sdro.ambiguity.region import Curve, Region, standardised
from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.common.checks import check_number


@dataclass(frozen=True)
class Divergence(Ambiguity):
    """A ball around the nominal weights that gives no weight to an outcome that has none."""

    radius: float
    negligible: ClassVar[float] = 0.0  # a probability that the ball cannot raise to what a conic solver resolves

    def __post_init__(self) -> None:
        check_number(self, "radius", 0)

    @property
    def linear(self) -> bool:
        return False

    @abstractmethod
    def of_conditioning(self, probability: float) -> float:
        """The divergence of the nominal weights, conditioned on an event of this probability."""

    @abstractmethod
    def tilt(self, costs: Array, probabilities: Array) -> Array:
        """The worst weights on the ball's boundary, for costs from -1 to 0 and positive probabilities."""

    @abstractmethod
    def curve(self, places: IntArray, probabilities: Array, radius: float) -> Curve:
        """The ball as a constraint on the weights at these places."""

    def search(self, points: Array) -> Search:
        return self._worst

    def _worst(self, costs: Array, probabilities: Array) -> Array:
        if self.radius == 0:
            return probabilities
        weights, possible = np.zeros(len(costs)), probabilities > 0
        costs, nominal = standardised(costs[possible]), probabilities[possible]
        top = nominal * (costs > -1e-12)
        within = top.all() or self.of_conditioning(top.sum()) <= self.radius
        weights[possible] = top / top.sum() if within else self.tilt(costs, nominal)
        return weights

    def region(self, points: Array, probabilities: Array) -> Region:
        if self.radius == 0:
            return Region(sparse.eye_array(len(points), format="csr"), probabilities, probabilities)
        allowed = probabilities * max(self.radius, 1.0) > self.negligible
        if self.radius >= self.of_conditioning(probabilities[allowed].min()):
            return Region.curved(allowed)
        return Region.curved(allowed, self.curve(np.flatnonzero(allowed), probabilities[allowed], self.radius))
