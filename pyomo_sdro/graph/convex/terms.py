"""The convex part of a program."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np

from pyomo_sdro.common.arrays import Array, BoolArray, IntArray
from pyomo_sdro.common.tolerances import INFINITE_TERM
from pyomo_sdro.graph.convex.functions import SUBLINEAR, TINY, Function, derivative

NO_COLUMN = -1
_LARGEST_QUOTIENT = 1e6  # times the numerator. It keeps u ** 2 / v small where both are zero but for rounding.


def _no_indices() -> IntArray:
    return np.zeros(0, dtype=np.int64)


def _no_numbers() -> Array:
    return np.zeros(0)


@dataclass(frozen=True)
class ConvexTerms:
    """For each term, with t = x[columns], u = x[forms] and v = x[second_forms],

        t >= weight * v * f(gain * u / v)          where v is one if there is no second form, or
        t >= weight * |(gain * u, v)|              for a norm, where v is then zero.

    The first is the perspective of f, which is convex in u and v >= 0 together. A form is a variable, another term's
    column, or a helper column that a row ties to variables, states and random values. So a tangent of a term holds in
    every outcome, at every state and at every node. The column t stands only where a smaller value does no harm.
    """

    functions: IntArray = field(default_factory=_no_indices)  # each a `Function`
    exponents: Array = field(default_factory=_no_numbers)
    columns: IntArray = field(default_factory=_no_indices)
    forms: IntArray = field(default_factory=_no_indices)
    second_forms: IntArray = field(default_factory=_no_indices)  # or NO_COLUMN
    weights: Array = field(default_factory=_no_numbers)  # one in the user's units
    gains: Array = field(default_factory=_no_numbers)  # likewise

    def __len__(self) -> int:
        return len(self.columns)

    def __getitem__(self, some: IntArray | BoolArray) -> "ConvexTerms":
        return ConvexTerms(*(getattr(self, part.name)[some] for part in fields(self)))

    @cached_property
    def has_second(self) -> BoolArray:
        return self.second_forms != NO_COLUMN

    @cached_property
    def is_norm(self) -> BoolArray:
        return self.functions == Function.NORM

    @cached_property
    def is_curved(self) -> BoolArray:
        """All but the absolute values, which two tangents describe exactly."""
        return ~self.is_norm | self.has_second

    @cached_property
    def is_square(self) -> BoolArray:
        return (self.functions == Function.POWER) & (self.exponents == 2) & ~self.has_second

    @cached_property
    def is_second_order(self) -> BoolArray:
        """The norms and the quotients u ** 2 / v, whose cones have an apex at which they are not smooth."""
        return self.is_norm | ((self.functions == Function.POWER) & (self.exponents == 2) & self.has_second)

    @cached_property
    def is_sublinear(self) -> BoolArray:
        return np.isin(self.functions, SUBLINEAR)

    @cached_property
    def arguments(self) -> IntArray:
        """All columns that are a first or a second form."""
        return np.union1d(self.forms, self.second_forms[self.has_second])

    @cached_property
    def _depth(self) -> int:
        """The longest chain of terms in which each has the column of the one before as a form."""
        depth = 0
        level = self.columns
        while len(level):
            depth += 1
            level = self.columns[np.isin(self.forms, level) | np.isin(self.second_forms, level)]
        return depth

    def seconds(self, decisions: Array) -> Array:
        """The values v (..., terms)."""
        return np.where(self.has_second, decisions[..., self.second_forms], 1.0 * ~self.is_norm)

    def at(self, decisions: Array) -> Array:
        """The true values (..., terms) at decisions (..., columns)."""
        firsts = self.gains * decisions[..., self.forms]
        if self.is_square.all():
            return self.weights * firsts**2
        seconds = self.seconds(decisions)
        with np.errstate(all="ignore"):
            positive = np.maximum(seconds, np.sqrt(TINY))
            values = positive * derivative(self.functions, self.exponents, firsts / positive, 0)
        values = np.where(self.has_second, np.minimum(values, _LARGEST_QUOTIENT * np.abs(firsts)), values)
        values = np.where(self.is_norm, np.hypot(firsts, seconds), values)
        values = np.where((self.functions == Function.NEGATIVE_LOG) & (firsts <= 0), np.inf, values)
        return np.minimum(values, INFINITE_TERM / self.weights) * self.weights

    def made_true(self, decisions: Array) -> Array:
        """The same decisions, with the true values in the terms' columns."""
        if len(self):
            decisions = decisions.copy()
            for _ in range(self._depth):
                decisions[..., self.columns] = self.at(decisions)
        return decisions

    def receding(self, lower: Array, upper: Array) -> "ConvexTerms":
        """Tighten the bounds of a ray, in place, to the directions along which the terms stay met.

        Return the terms that the ray must meet itself, which are those that are homogeneous.
        """
        homogeneous = self.has_second | self.is_norm
        functions = np.where(homogeneous, Function.NORM, self.functions)
        superlinear = np.isin(functions, (Function.POWER, Function.ENTROPY))
        lower[self.forms[superlinear]] = 0.0
        upper[self.forms[superlinear | (functions == Function.EXP)]] = 0.0
        lower[self.columns[~homogeneous]] = 0.0
        return self[homogeneous]

    def in_units(self, units: Array) -> "ConvexTerms":
        """The same terms, where one of each column stands for so many of the present ones."""
        second_units = np.where(self.has_second, units[self.second_forms], 1.0)
        weights = self.weights * second_units / units[self.columns]
        return replace(self, weights=weights, gains=self.gains * units[self.forms] / second_units)

    def copies(self, places: IntArray) -> "ConvexTerms":
        """The terms of all copies of a stage, given the places (copies, columns) of their columns in a program."""
        return replace(
            self[np.tile(np.arange(len(self)), len(places))],
            columns=places[:, self.columns].ravel(),
            forms=places[:, self.forms].ravel(),
            second_forms=np.where(self.has_second, places[:, self.second_forms], NO_COLUMN).ravel(),
        )

    @staticmethod
    def joined(parts: list["ConvexTerms"]) -> "ConvexTerms":
        names = [part.name for part in fields(ConvexTerms)]
        return ConvexTerms(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))
