"""Costs of earlier variables that are data of a later stage, as price[2] is in price[2] * (level[1] - level[2]).

Taken for data of the variable's own stage, such a price would part the scenarios one stage before it is known.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.expr import numeric_expr as numeric
from pyomo.repn import generate_standard_repn

from pyomo_sdro.common.arrays import Array
from pyomo_sdro.conversion.readings import Reading, Terms, number_of
from pyomo_sdro.transform.summands import summands

_ROUNDING = 1e-13


class LateCost(NamedTuple):
    """A price in each scenario, times terms that are the same in all."""

    prices: list[float]
    terms: dict[int, float]  # by the position of a variable before `stage`
    stage: int


class _PricedSum(NamedTuple):
    """outer * price * the sum of the terms."""

    outer: float
    price: float | None
    terms: dict[int, float]


def late_costs(readings: list[Reading], stage_of: Any) -> tuple[list[LateCost], list[Terms]]:
    """Those costs, and each scenario's cost without them."""
    sums = defaultdict[frozenset[int], list[tuple[int, _PricedSum]]](list)
    for scenario, reading in enumerate(readings):
        for each in _priced_sums(reading, stage_of):
            sums[frozenset(each.terms)].append((scenario, each))
    found, costs = [], [dict(reading.cost) for reading in readings]
    for key, written in sums.items():
        # Pyomo drops a price of one, and the sum may then have merged with its neighbours.
        written = [pair for pair in written if pair[1].price is not None] or written
        first, stage, weights = written[0][1], max(stage_of[at] for at in key), defaultdict[int, float](float)
        for scenario, each in written:
            weights[scenario] += each.outer * (1.0 if each.price is None else each.price)
        prices = [weights.get(scenario, first.outer) for scenario in range(len(readings))]
        if len(set(prices)) > 1 and all(each.terms == first.terms for _, each in written):
            found.append(LateCost(prices, {at: first.terms[at] for at in sorted(key) if stage_of[at] < stage}, stage))
    for at in {at for cost in found for at in cost.terms}:
        parts = np.array([[cost.get(at, 0.0) for cost in costs]] + [_part(late, at) for late in found])
        for cost, rest in zip(costs, _snapped(parts.sum(axis=0), _ROUNDING * np.abs(parts).max()), strict=True):
            cost[at] = float(rest)
    return found, costs


def _part(cost: LateCost, at: int) -> list[float]:
    return [-price * cost.terms.get(at, 0.0) for price in cost.prices]


def _priced_sums(reading: Reading, stage_of: Any) -> Iterator[_PricedSum]:
    """The objective's innermost sums over variables of two stages."""
    found: dict[int, tuple[float | None, dict[int, float]]] = {}

    def is_priced(node: Any) -> bool:
        price, inner = None, node
        if isinstance(node, numeric.ProductExpression):
            price, inner = node.args if _is_data(node.arg(0)) else node.args[::-1]
        if not isinstance(inner, numeric.SumExpression) or not _is_data(price) or any(map(_has_sum, inner.args)):
            return False
        form = generate_standard_repn(inner)
        positions = [reading.positions[id(variable)] for variable in form.linear_vars]
        if not form.is_linear() or len({stage_of[at] for at in positions}) != 2:
            return False
        found[id(node)] = None if price is None else pyo.value(price), dict(zip(positions, form.linear_coefs))  # noqa: B905
        return True

    for outer, term in summands(reading.objective.expr, number_of, is_priced):
        if id(term) in found:
            yield _PricedSum(outer, *found[id(term)])


def _is_data(node: Any) -> bool:
    return node.__class__ in native_types or not node.is_potentially_variable()


def _has_sum(node: Any) -> bool:
    return not _is_data(node) and (
        isinstance(node, numeric.SumExpression) or any(map(_has_sum, getattr(node, "args", ())))
    )


def _snapped(values: Array, rounding: float) -> Array:
    """Values that differ only by rounding become equal, so that they part no scenarios."""
    ordered = np.sort(values)
    firsts = ordered[np.diff(ordered, prepend=-np.inf) > rounding]
    snapped = firsts[np.searchsorted(firsts, values, side="right") - 1]
    return np.where(np.abs(snapped) > rounding, snapped, 0.0)
