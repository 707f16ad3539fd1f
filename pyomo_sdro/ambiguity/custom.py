"""A set that a user wrote."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_sdro.ambiguity.base import Ambiguity, Search
from pyomo_sdro.ambiguity.region import Curve, Region
from pyomo_sdro.common.arrays import Array
from pyomo_sdro.common.checks import returned_weights
from pyomo_sdro.errors import UnsupportedError


@dataclass(frozen=True, eq=False)
class CustomSet(Ambiguity):
    """Given by worst_case(costs, probabilities, points), by constraints(weights, probabilities, points), or by both."""

    label: str
    worst_case: Callable[[Array, Array, Array], Any] | None
    constraints: Callable[[Any, Array, Array], list[Any]] | None

    @property
    def linear(self) -> bool:
        return False

    def mixes(self, points: Array) -> bool:
        return False

    def fast(self, points: Array) -> bool:
        return False

    def search(self, points: Array) -> Search:
        if (worst_case := self.worst_case) is None:
            return super().search(points)

        def checked(costs: Array, probabilities: Array) -> Array:
            answer = worst_case(costs.copy(), probabilities.copy(), points[: len(costs)].copy())
            return returned_weights(answer, len(costs), self.label)

        return checked

    def region(self, points: Array, probabilities: Array) -> Region:
        import cvxpy as cp

        if (constraints := self.constraints) is None:
            raise UnsupportedError(f"{self.label} needs a method constraints() to be intersected with another set.")
        posed: list[Any] = []
        variables: list[Any] = []

        def pose(weights: Any) -> list[Any]:
            variables.append(cp.Variable(len(points)))
            posed.extend(constraints(variables[0], probabilities.copy(), points.copy()))
            return [variables[0] == weights, *posed]

        def excess(weights: Array) -> float:
            variables[0].value = weights
            if any(variable.value is None for constraint in posed for variable in constraint.variables()):
                return np.inf  # the user's own variables have no values before a solve
            return max((float(np.max(constraint.violation())) for constraint in posed), default=0.0)

        return Region.curved(np.ones(len(points), dtype=bool), Curve(pose, excess))

    def describe(self) -> str:
        return self.label
