"""The worst outcome."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_sdro.common.arrays import Array
from pyomo_sdro.risk.measure import Measure
from pyomo_sdro.risk.oracle import Epigraph, Weights, coherent


@dataclass(frozen=True)
class WorstCase(Measure):
    """The largest Z among the outcomes of positive probability."""

    def weigh(self, costs: Array, probabilities: Array) -> Weights:
        weights = np.zeros(len(costs))
        weights[np.argmax(np.where(probabilities > 0, costs, -np.inf))] = 1.0
        return coherent(weights, costs)

    def epigraph(self, probabilities: Array) -> Epigraph:
        count = len(probabilities)
        matrix = sparse.hstack([-sparse.eye_array(count), np.ones((count, 1))], format="csr")[probabilities > 0]
        free = np.array([np.inf])
        return Epigraph(np.append(np.zeros(count), 1.0), -free, free, matrix, np.zeros(matrix.shape[0]))
