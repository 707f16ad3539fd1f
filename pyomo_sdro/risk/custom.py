"""A coherent measure that a user wrote."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pyomo_sdro.common.arrays import Array
from pyomo_sdro.common.checks import returned_weights
from pyomo_sdro.risk.measure import Measure
from pyomo_sdro.risk.oracle import Weights, coherent


@dataclass(frozen=True, eq=False)
class CustomMeasure(Measure):
    """Given by weights(costs, probabilities): the distribution in its envelope with the highest mean cost."""

    label: str
    weights: Callable[[Array, Array], Any]

    linear = False
    concave_in_weights = False

    def weigh(self, costs: Array, probabilities: Array) -> Weights:
        answer = self.weights(costs.copy(), probabilities.copy())
        return coherent(returned_weights(answer, len(costs), self.label), costs)

    def describe(self) -> str:
        return self.label
