"""The certainty equivalent of exponential utility."""

from dataclasses import dataclass

import numpy as np

from pyomo_sdro.common.arrays import Array
from pyomo_sdro.common.checks import check_number
from pyomo_sdro.risk.measure import Measure
from pyomo_sdro.risk.oracle import Weights, coherent


@dataclass(frozen=True)
class Entropic(Measure):
    """log E[exp(aversion Z)] / aversion, which is the mean at aversion zero."""

    aversion: float

    linear = False

    def __post_init__(self) -> None:
        check_number(self, "aversion", 0)

    def weigh(self, costs: Array, probabilities: Array) -> Weights:
        if self.aversion == 0:
            return coherent(probabilities, costs)
        top = costs[probabilities > 0].max()
        below = np.minimum(costs - top, 0.0)
        tilted = probabilities * np.exp(self.aversion * below)
        # Leaving outcomes out gives a minorant too. A vanishing weight would keep an LP unbounded where F is flat.
        tilted[(tilted < 1e-7 * tilted.max()) & (self.aversion * below < -10)] = 0.0
        total = tilted.sum()
        # Near one, the sum has lost the digits that a small aversion divides by.
        logarithm = np.log(total) if total < 0.5 else np.log1p(probabilities @ np.expm1(self.aversion * below))
        weights, premium = tilted / total, logarithm / self.aversion
        return Weights(weights, float(premium - weights @ below), float(top + premium))

    def in_units(self, unit: float) -> "Entropic":
        return Entropic(self.aversion * unit)
