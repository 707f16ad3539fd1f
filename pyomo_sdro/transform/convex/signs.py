"""Prove that a linear form is never negative, from bounds, from the model's linear constraints and from supports."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_sdro.backends.highs import HighsModel
from pyomo_sdro.backends.warm_model import OPTIMAL, TIGHTEST, Program
from pyomo_sdro.transform.convex.premises import Premises
from pyomo_sdro.transform.convex.supports import ANY, Range, Support, Supports, times
from pyomo_sdro.transform.linear import Linear
from pyomo_sdro.transform.polynomial import Monomial, Polynomial, Scalar, add, collect, monomials
from pyomo_sdro.transform.running_sums import signature

_ROUNDING = 1e-12  # of a sum of bounds, as a share of its terms
_CANCELLED = 1e-9  # likewise, of a sum of constraints with an LP's duals as their multipliers
_MOST_ROWS = 100  # of the constraints nearest to a form, from which its sign may follow

# A random factor, and the key of the variable that it multiplies if there is one. The number one is `_ONE`.
Summand = tuple[Monomial, int | None]
Expanded = dict[Summand, float]
_ONE: Summand = ((), None)


class Signs:
    """Knows the range of each variable, helper column and random number."""

    def __init__(self, premises: Premises, supports: Supports) -> None:
        self._premises = premises
        self._supports = supports
        self.ranges: dict[int, Range] = {}  # of the helper columns

    def is_nonnegative(self, form: Linear) -> bool:
        return all(map(self._is_proven, self._premises.in_each_round(form)))

    def _is_proven(self, form: Linear) -> bool:
        """The constraints are read only if the bounds do not tell."""
        if self._by_ranges(form, self._declared):
            return True
        return bool(form.terms) and (self._by_ranges(form, self._implied) or self._stated(form) or self._follows(form))

    def sign(self, number: Scalar) -> int:
        """One if it is never negative, minus one if it is never positive, and else zero."""
        least, most = self._supports.range(number)
        return 1 if least >= 0 else -1 if most <= 0 else 0

    def has_floor(self, key: int) -> bool:
        """Whether it is a variable whose own lower bound is at least zero, whatever the random values are."""
        bounds = self._premises.bounds(key)
        return bounds is not None and Supports(lambda number: None).range(bounds[0])[0] >= 0

    def _by_ranges(self, form: Linear, range_of: Callable[[int], Range]) -> bool:
        least = [self._supports.range(form.constant)[0]]
        least += [times(self._supports.range(factor), range_of(key))[0] for key, factor in form.terms.items()]
        return _reaches_zero(least, _ROUNDING) or self._in_each_outcome(form, range_of)

    def _in_each_outcome(self, form: Linear, range_of: Callable[[int], Range]) -> bool:
        """Random numbers that are drawn together need not all take their worst values at once."""
        scalars = [form.constant, *form.terms.values()]
        listed = {at: self._supports.outcomes(each) for at, each in enumerate(scalars) if isinstance(each, Polynomial)}
        known = {at: each for at, each in listed.items() if each is not None}
        if len(known) < max(len(listed), 2) or len({id(support) for support, _ in known.values()}) > 1:
            return False
        values: list[Any] = [known[at][1] if at in known else each for at, each in enumerate(scalars)]
        numbers = np.array(np.broadcast_arrays(*values))
        lower, upper = np.array([(1.0, 1.0), *map(range_of, form.terms)]).T[:, :, None]
        least = numbers * np.where(numbers > 0, lower, np.where(numbers < 0, upper, 0.0))
        return all(_reaches_zero(parts, _ROUNDING) for parts in least.T.tolist())

    def _declared(self, key: int) -> Range:
        if (bounds := self._premises.bounds(key)) is None:
            return self.ranges.get(key, ANY)
        return self._supports.range(bounds[0])[0], self._supports.range(bounds[1])[1]

    def _implied(self, key: int) -> Range:
        above = self._least_values.get(_direction(Linear(0.0, {key: 1.0}))[0], -math.inf)
        below = -self._least_values.get(_direction(Linear(0.0, {key: -1.0}))[0], -math.inf)
        lower, upper = self._declared(key)
        return max(lower, above), min(upper, below)

    def _stated(self, form: Linear) -> bool:
        direction, constant = _direction(form)
        return self._least_values.get(direction, -math.inf) + constant >= -_ROUNDING * abs(constant)

    @cached_property
    def _inequalities(self) -> list[Linear]:
        return list(self._premises.inequalities())

    @cached_property
    def _least_values(self) -> dict[Hashable, float]:
        least: dict[Hashable, float] = {}
        for form in self._inequalities:
            direction, constant = _direction(form)
            least[direction] = max(least.get(direction, -math.inf), -constant)
        return least

    @cached_property
    def _rows_of(self) -> dict[int, list[int]]:
        rows = defaultdict(list)
        for at, form in enumerate(self._inequalities):
            for key in form.terms:
                rows[key].append(at)
        return rows

    # Several constraints together.

    def _follows(self, form: Linear) -> bool:
        """Whether the form is a sum of constraints and of a rest that the bounds keep from being negative.

        An LP finds the multipliers. The rest is then checked without it, so no proof rests on its tolerances.
        """
        rows = [_expanded(row) for row in self._rows_near(form)]
        if not rows:
            return False
        goal = _expanded(form)
        parts = defaultdict(list, {summand: [factor] for summand, factor in goal.items()})
        for multiplier, row in zip(self._multipliers(goal, rows), rows, strict=True):
            for summand, factor in row.items():
                parts[summand].append(-multiplier * factor)
        rest = {summand: math.fsum(own) for summand, own in parts.items()}
        rest = {each: factor for each, factor in rest.items() if abs(factor) > _CANCELLED * max(map(abs, parts[each]))}
        constant = collect((monomial, factor) for (monomial, key), factor in rest.items() if key is None)
        least = [times((factor, factor), self._range(each))[0] for each, factor in rest.items() if each[1] is not None]
        return _reaches_zero([self._supports.range(constant)[0], *least], _CANCELLED)

    def _rows_near(self, form: Linear) -> list[Linear]:
        """A breadth-first search through the variables that constraints share."""
        keys = list(form.terms)
        seen = set(keys)
        found: dict[int, Linear] = {}
        for key in keys:
            for at in self._rows_of.get(key, ()):
                if len(found) == _MOST_ROWS:
                    return list(found.values())
                found[at] = self._inequalities[at]
                keys += [other for other in found[at].terms if other not in seen]
                seen.update(found[at].terms)
        return list(found.values())

    def _range(self, summand: Summand) -> Range:
        monomial, key = summand
        return times(
            self._supports.range(collect([(monomial, 1.0)])), (1.0, 1.0) if key is None else self._implied(key)
        )

    def _multipliers(self, goal: Expanded, rows: list[Expanded]) -> list[float]:
        """The rows' duals where the goal is least, with each summand a column. They are zero without an optimum."""
        summands = list(dict.fromkeys([_ONE, *goal, *(summand for row in rows for summand in row)]))
        place: dict[Hashable, int] = {summand: at for at, summand in enumerate(summands)}
        hulls = self._hulls(summands)
        entries = [
            (factor, at, place.setdefault(column, len(place)))
            for at, row in enumerate([*rows, *hulls])
            for column, factor in row.items()
        ]
        factors, row_of, column_of = map(np.array, zip(*entries, strict=True))
        matrix = sparse.csr_array((factors, (row_of, column_of)), shape=(len(rows) + len(hulls), len(place)))
        lower, upper = np.array([*map(self._range, summands), *[(0.0, 1.0)] * (len(place) - len(summands))]).T.copy()
        cost = np.zeros(len(place))
        cost[: len(summands)] = [goal.get(summand, 0.0) for summand in summands]
        size = np.abs(cost).max()
        row_upper = np.repeat([np.inf, 0.0], [len(rows), len(hulls)])
        program = Program(cost / size, lower, upper, matrix, np.zeros(len(row_upper)), row_upper)
        model = HighsModel(program, dual_tolerance=TIGHTEST)
        duals = model.row_duals()[: len(rows)] if model.attempt() == OPTIMAL else np.zeros(len(rows))
        return (size * duals.clip(min=0.0)).tolist()

    def _hulls(self, summands: list[Summand]) -> list[dict[Any, float]]:
        """Equations that keep random numbers which are drawn together within the convex hull of their outcomes."""
        together: dict[int, list[tuple[Summand, Support, Any]]] = defaultdict(list)
        for summand in summands:
            listed = self._supports.outcomes(collect([(summand[0], 1.0)])) if summand[1] is None else None
            if listed is not None and np.isfinite(listed[1]).all():
                together[id(listed[0])].append((summand, *listed))
        equations: list[dict[Any, float]] = []
        for group, members in together.items():
            if len(members) > 1:
                weights = [("weight", group, outcome) for outcome in range(len(members[0][1].points))]
                equations.append(dict.fromkeys(weights, 1.0) | {_ONE: -1.0})
                equations += [dict(zip(weights, values, strict=True)) | {each: -1.0} for each, _, values in members]
        return equations


def _reaches_zero(parts: list[float], rounding: float) -> bool:
    return -math.inf not in parts and math.fsum(parts) >= -rounding * sum(map(abs, parts))


def _expanded(form: Linear) -> Expanded:
    scalars = [(None, form.constant), *form.terms.items()]
    return {(monomial, key): factor for key, scalar in scalars for monomial, factor in monomials(scalar) if factor}


def _direction(form: Linear) -> tuple[Hashable, float]:
    """What positive multiples of a form share once its plain constant is taken off, and that constant."""
    largest = max((abs(factor) for value in form.terms.values() for _, factor in monomials(value)), default=1.0)
    form = form.times(1 / largest)
    constant = dict(monomials(form.constant)).get((), 0.0)
    return signature(Linear(add(form.constant, -constant), dict(sorted(form.terms.items())))), constant
