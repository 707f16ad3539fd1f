"""The mean plus the upper semideviation."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_sdro.common.arrays import Array
from pyomo_sdro.common.checks import check_number
from pyomo_sdro.risk.measure import Measure
from pyomo_sdro.risk.oracle import Epigraph, Weights, coherent


@dataclass(frozen=True)
class SemiDeviation(Measure):
    """E + weight E[(Z - E Z)+]."""

    weight: float = 1

    concave_in_weights = False

    def __post_init__(self) -> None:
        check_number(self, "weight", 0, 1)

    def weigh(self, costs: Array, probabilities: Array) -> Weights:
        above = costs > probabilities @ costs
        return coherent(probabilities * (1 + self.weight * (above - probabilities @ above)), costs)

    def epigraph(self, probabilities: Array) -> Epigraph:
        """The own variables are m <= E Z and the excesses e >= Z - m."""
        count = len(probabilities)
        identity, ones = sparse.eye_array(count), np.ones((count, 1))
        matrix = sparse.block_array([[probabilities[None], -ones[:1], None], [-identity, ones, identity]], format="csr")
        objective = np.concatenate([probabilities, [0.0], self.weight * probabilities])
        lower = np.concatenate([[-np.inf], np.zeros(count)])
        return Epigraph(objective, lower, np.full(count + 1, np.inf), matrix, np.zeros(count + 1))
