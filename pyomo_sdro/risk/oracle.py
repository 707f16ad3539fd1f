"""The one thing that drivers know about risk measures and ambiguity sets."""

from dataclasses import dataclass
from typing import Protocol

from scipy import sparse

from pyomo_sdro.common.arrays import Array


@dataclass(frozen=True)
class Weights:
    """An affine minorant of a measure F that is tight at the costs given: F(Z) >= weights @ Z + offset for all Z.

    The weights are non-negative. They sum to one, and the offset is zero, for a coherent measure.
    """

    weights: Array  # (outcomes,)
    offset: float
    value: float  # weights @ costs + offset


class Oracle(Protocol):
    """A measure over a fixed list of points."""

    def __call__(self, costs: Array, probabilities: Array) -> Weights:
        """Weigh the costs of the first len(costs) points, whose nominal probabilities are given and may be zero."""


@dataclass(frozen=True)
class Epigraph:
    """A measure as a linear program in the outcome costs Z and its own variables u:

    F(Z) = min over lower <= u <= upper of objective @ (Z, u), subject to matrix @ (Z, u) >= row_lower.
    """

    objective: Array  # (outcomes + own,)
    lower: Array  # (own,)
    upper: Array  # (own,)
    matrix: sparse.csr_array  # (rows, outcomes + own)
    row_lower: Array  # (rows,)


def coherent(weights: Array, costs: Array) -> Weights:
    return Weights(weights, 0.0, float(weights @ costs))
