"""What the policy graph needs to know about a distribution."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from pyomo_sdro.common.arrays import Array, distinct_rows


class Law(ABC):
    """The distribution of a random vector with `dimension` entries. Its values are finite numbers."""

    dimension: int

    @abstractmethod
    def sample(self, rng: np.random.Generator, size: int) -> Array:
        """Return independent draws, of shape (size, dimension)."""

    def finite(self) -> "FiniteLaw | None":
        """Return the list of outcomes, or None if there is none."""
        return None

    def scipy(self) -> Any:
        """Return the SciPy distribution behind this law, or None."""
        return None


class FiniteLaw(Law):
    """Distinct `points` (outcomes, dimension) with positive `probabilities` (outcomes,) that sum to one.

    Equal points are merged, in order of first appearance. Without probabilities, all rows are equally likely.
    """

    def __init__(self, points: Array, probabilities: Array | None = None) -> None:
        weights = np.ones(len(points)) if probabilities is None else probabilities
        points, weights = points[weights > 0], weights[weights > 0]
        first, group = distinct_rows(points)
        self.observations = points if np.ptp(weights) <= 1e-12 * weights.max() else None  # as given, if equally likely
        self.points = points[first]
        self.probabilities: Array = np.bincount(group, weights) / weights.sum()
        self.dimension = points.shape[1]
        self._cumulative = np.cumsum(self.probabilities)[:-1]

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return self.points[np.searchsorted(self._cumulative, rng.random(size), side="right")]

    def finite(self) -> "FiniteLaw":
        return self
