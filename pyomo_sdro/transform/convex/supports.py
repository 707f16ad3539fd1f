"""The values that random numbers can take, as far as their distributions tell."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.distributions.law import Law
from pyomo_sdro.graph.formula import OPERATIONS, Program, run
from pyomo_sdro.transform.node_values import NodeValues
from pyomo_sdro.transform.polynomial import Polynomial, Scalar, program

Range = tuple[float, float]
ANY: Range = (-math.inf, math.inf)
_MONOTONE = ("exp", "log", "log10", "sqrt", "negative")


class Support(NamedTuple):
    """Of random values that are drawn together. Their numbers count across the model."""

    columns: dict[int, int]  # in `points`, by number
    points: Array  # (outcomes, values). Unless `listed`, they only give each value's range.
    listed: bool


def of_law(numbers: IntArray, law: Law) -> Support:
    columns = {number: at for at, number in enumerate(numbers.tolist())}
    if (finite := law.finite()) is not None:
        return Support(columns, finite.points, True)
    lower, upper = law.scipy().support() if hasattr(law.scipy(), "support") else ANY
    return Support(columns, np.tile([[np.min(lower)], [np.max(upper)]], len(columns)), False)


def of_nodes(numbers: IntArray, nodes: list[NodeValues]) -> Support:
    """Of the values that the nodes of a tree or chain give, themselves or by distributions of their own."""
    points = []
    listed = True
    for node in nodes:
        points += [node.values] * (not node.noise)
        for factor in node.noise:
            own = of_law(factor.positions, factor.law)
            points.append(np.tile(node.values, (len(own.points), 1)))
            points[-1][:, factor.positions] = own.points
            listed = listed and own.listed and len(node.noise) == 1
    return Support({number: at for at, number in enumerate(numbers.tolist())}, np.vstack(points), listed)


def widened(supports: dict[int, Support], numbers: IntArray, points: Array) -> dict[int, Support]:
    """The supports by number, where these numbers can also take the values of these points, and all between."""
    wider = dict(supports)
    for number, values in zip(numbers.tolist(), points.T, strict=True):
        if (own := supports.get(number)) is not None:
            wider[number] = Support({number: 0}, np.append(own.points[:, own.columns[number]], values)[:, None], False)
    return wider


class Supports:
    """`support_of` gives the support that holds the random value with a number, or None if that may be anything."""

    def __init__(self, support_of: Callable[[int], Support | None]) -> None:
        self._support_of = support_of

    def range(self, scalar: Scalar) -> Range:
        if not isinstance(scalar, Polynomial):
            return scalar, scalar
        if (listed := self.outcomes(scalar)) is not None:
            return _ends(listed[1])
        return self._by_intervals(program(scalar))

    def outcomes(self, scalar: Scalar) -> tuple[Support, Array] | None:
        """The number's value in each outcome, if one list of outcomes holds all its random values."""
        steps = program(scalar)
        supports = [self._support_of(int(number)) for name, number in steps if name == "random"]
        if not supports or (first := supports[0]) is None or not first.listed:
            return None
        if any(other is not first for other in supports):
            return None
        own = tuple((name, first.columns[int(at)] if name == "random" else at) for name, at in steps)
        return first, run(own, first.points)

    def _by_intervals(self, steps: Program) -> Range:
        stack: list[Range] = []
        for name, argument in steps:
            if name == "number":
                stack.append((argument, argument))
            elif name == "random":
                support = self._support_of(int(argument))
                stack.append(ANY if support is None else _ends(support.points[:, support.columns[int(argument)]]))
            else:
                stack[-int(argument) :] = [_applied(name, stack[-int(argument) :])]
        return stack[0]


def times(left: Range, right: Range) -> Range:
    """The range of a product. An infinite end is never reached, so zero times it is zero."""
    corners = [a * b if a and b else 0.0 for a in left for b in right]
    return min(corners), max(corners)


def _applied(name: str, ranges: list[Range]) -> Range:
    if name == "multiply":
        return times(*ranges)
    with np.errstate(all="ignore"):
        if name in ("sum", "max", "min", *_MONOTONE):
            return _ends(OPERATIONS[name](*map(np.array, ranges)))
        if name == "divide" and ranges[1][0] >= 0:
            return times(ranges[0], _ends(1 / np.abs(ranges[1])))
        if name == "power" and ranges[0][0] >= 0:
            return _ends(np.power.outer(np.array(ranges[0]), np.array(ranges[1])))
    return (0.0, math.inf) if name == "abs" else ANY


def _ends(values: Array) -> Range:
    return ANY if np.isnan(values).any() else (float(values.min()), float(values.max()))
