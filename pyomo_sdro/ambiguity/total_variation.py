"""Distributions within a total variation of the nominal one."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_sdro.ambiguity.base import Ambiguity, Search
from pyomo_sdro.ambiguity.region import Region
from pyomo_sdro.common.arrays import Array
from pyomo_sdro.common.checks import check_number


@dataclass(frozen=True)
class TotalVariation(Ambiguity):
    """The sum of |q - p| is at most the radius, so half the radius in weight can move."""

    radius: float

    def __post_init__(self) -> None:
        check_number(self, "radius", 0)

    def search(self, points: Array) -> Search:
        return self._move_cheapest

    def _move_cheapest(self, costs: Array, probabilities: Array) -> Array:
        order = np.argsort(costs)
        ordered = probabilities[order]
        taken = np.clip(self.radius / 2 - (np.cumsum(ordered) - ordered), 0.0, ordered)
        weights = probabilities.copy()
        weights[order] -= taken
        weights[order[-1]] += taken.sum()
        return weights

    def own_variables(self, outcomes: int) -> int:
        return outcomes

    def region(self, points: Array, probabilities: Array) -> Region:
        """The own variables are each outcome's gain in weight."""
        count, identity = len(points), sparse.eye_array(len(points))
        matrix = sparse.block_array([[identity, -identity], [None, np.ones((1, count))]], format="csr")
        upper = np.append(probabilities, min(self.radius / 2, 1.0))
        return Region(matrix, np.full(count + 1, -np.inf), upper, starting=np.ones(count, dtype=bool))
