"""Distributions that are given by a way to draw from them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_sdro.common.arrays import Array
from pyomo_sdro.common.checks import finite_array
from pyomo_sdro.distributions.law import FiniteLaw, Law
from pyomo_sdro.errors import DataError

_MOST_LISTED = 100_000


class Sampler:
    """A distribution given by `function(rng, size)`, which returns `size` draws from a NumPy `Generator`.

    The draws are a sequence of numbers, or an array or DataFrame with one joint outcome a row. Use `rng` for all
    randomness, so that a seed fixes the answer.
    """

    def __init__(self, function: Callable[[np.random.Generator, int], Any]) -> None:
        if not callable(function):
            raise DataError(f"Sampler takes a function(rng, size) that returns draws, not {function!r}.")
        self.function = function


class DrawnLaw(Law):
    """Some columns of what a function draws, checked at every call."""

    def __init__(self, function: Callable[[np.random.Generator, int], Any], name: str, columns: list[int], width: int):
        self._function, self._name, self._columns, self._width = function, name, columns, width
        self.dimension = len(columns)

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        draws = finite_array(self._function(rng, size), f"The draws for {self._name}")
        flat = draws.ndim < 2 and 1 in (size, self._width) and draws.size == size * self._width
        if not flat and draws.shape != (size, self._width):
            raise DataError(
                f"{size} draws for {self._name} should have shape {(size, self._width)}, but have {draws.shape}. "
                "Return one draw a row."
            )
        return draws.reshape(size, self._width)[:, self._columns]

    def scipy(self) -> Any:
        return self._function.distribution if isinstance(self._function, ScipyDraws) else None


class ScipyDraws:
    """A SciPy distribution, old style or new, as a function(rng, size)."""

    def __init__(self, distribution: Any, name: str) -> None:
        self.distribution = distribution
        try:
            self._shape = np.shape(distribution.support()[0]) if hasattr(distribution, "support") else ()
            self(np.random.default_rng(0), 2)
        except (TypeError, ValueError) as error:
            raise DataError(
                f"The SciPy distribution of {name} cannot be drawn from. Check its parameters: {error}"
            ) from None

    @staticmethod
    def fits(candidate: Any) -> bool:
        new_style = hasattr(candidate, "sample") and hasattr(candidate, "icdf")
        return new_style or hasattr(candidate, "rvs") or (hasattr(candidate, "resample") and hasattr(candidate, "pdf"))

    def __call__(self, rng: np.random.Generator, size: int) -> Any:
        if hasattr(self.distribution, "rvs"):
            return self.distribution.rvs(size=(size, *self._shape) if self._shape else size, random_state=rng)
        if hasattr(self.distribution, "resample"):
            return self.distribution.resample(size, rng).T
        return self.distribution.sample(size, rng=rng)

    def listed(self) -> FiniteLaw | None:
        """The outcomes of a univariate discrete distribution with a short support."""
        if self._shape or not (hasattr(self.distribution, "pmf") and hasattr(self.distribution, "support")):
            return None
        low, high = self.distribution.support()
        table = getattr(self.distribution, "dist", self.distribution)
        if hasattr(table, "xk"):
            return FiniteLaw(np.asarray(table.xk + (low - table.xk.min()), dtype=float)[:, None], table.pk)
        if not high - low < _MOST_LISTED:
            return None
        values = np.arange(low, high + 0.5, dtype=float)
        weights = self.distribution.pmf(values)
        return FiniteLaw(values[:, None], weights) if abs(weights.sum() - 1) < 1e-9 else None
