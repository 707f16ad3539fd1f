"""What a model says about its variables, read for the proofs of signs."""

import math
from collections.abc import Iterator
from typing import Any

import pyomo.core as pyo

from pyomo_sdro.modeling.constraints import AcrossOutcomes, ChanceConstraint
from pyomo_sdro.transform.layout import Layout
from pyomo_sdro.transform.linear import Linear, Walker, total
from pyomo_sdro.transform.ownership import sides
from pyomo_sdro.transform.polynomial import Polynomial, Scalar, multiply

_UNKNOWN = 0  # a key that no variable has


class Premises:
    """Has a walker of its own, so that what it reads does not count as used.

    Args:
        used: The variables that the model's expressions have mentioned so far, by key.
    """

    def __init__(self, layout: Layout, used: dict[int, Any]) -> None:
        self._layout = layout
        self._used = used
        self._walker = Walker(layout)

    def _variable(self, key: int) -> Any:
        return self._used.get(key, self._walker.variables.get(key))

    def bounds(self, key: int) -> tuple[Scalar, Scalar] | None:
        """A variable's bounds, with those of its domain. None for any other key."""
        if (variable := self._variable(key)) is None:
            return None
        return self._bound(variable.lower, -math.inf, variable), self._bound(variable.upper, math.inf, variable)

    def _bound(self, bound: Any, absent: float, variable: Any) -> Scalar:
        form = Linear(absent, {}) if bound is None else self._walker.linear(bound, variable)
        return absent if form.terms else form.constant

    def inequalities(self) -> Iterator[Linear]:
        """Each form that a linear constraint or a random bound holds at zero or above in every outcome."""
        places = range(len(self._layout.stages) + 1)
        across = [each for place in places for each in self._layout.components(place, AcrossOutcomes)]
        may_fail = {id(member) for each in across if isinstance(each, ChanceConstraint) for member in each.members()}
        for place in places:
            for constraint in self._layout.data(place, pyo.Constraint):
                if id(constraint) not in may_fail:
                    yield from self._of_constraint(constraint)
        for key in list(self._used | self._walker.variables):
            for bound, sign in zip(self.bounds(key) or (), (1.0, -1.0), strict=True):
                if isinstance(bound, Polynomial):
                    yield Linear(multiply(-sign, bound), {key: sign})

    def _of_constraint(self, constraint: Any) -> Iterator[Linear]:
        lower, body, upper = sides(constraint)
        if body is None:
            return
        form, nodes = self._walker.nonlinear(body, constraint)
        for bound, sign in ((lower, 1.0), (upper, -1.0)) if form.terms and not nodes else ():
            if (end := self._bound(bound, math.inf, constraint)) not in (-math.inf, math.inf):
                yield total([form, Linear(multiply(-1.0, end), {})]).times(sign)

    def in_each_round(self, form: Linear) -> list[Linear]:
        """The form, and what becomes of it as a cycle puts later variables in the place of those before it."""
        forms = [form]
        while self._layout.cycle is not None:
            parts = [Linear(0.0, {self._successor(key): factor}) for key, factor in forms[-1].terms.items()]
            if (renewed := total([Linear(form.constant, {}), *parts])) in forms:
                break
            forms.append(renewed)
        return forms

    def _successor(self, key: int) -> int:
        cycle = self._layout.cycle
        variable = self._variable(key)
        if cycle is None or variable is None or self._layout.place(variable) >= cycle.start:
            return key
        if (successor := cycle.successor(variable)) is None:
            return key
        if not successor.is_variable_type():
            return _UNKNOWN
        self._walker.variables[id(successor)] = successor
        return id(successor)
