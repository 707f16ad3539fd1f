"""The nonlinear terms of a scenario, in a form whose numbers can be compared with another scenario's.

Pyomo drops a factor of one and a summand of zero, so the expressions of two scenarios may differ where only their
numbers do. Here every argument of a function is a sum that has a factor for each of its terms, and a constant.
"""

import operator
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import pyomo.core as pyo
from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr.compare import compare_expressions

from pyomo_sdro.conversion.forms import Form, factored

_OPERATIONS: dict[str, Callable[..., Any]] = {
    "square": lambda base: base**2,
    "product": operator.mul,
    "quotient": operator.truediv,
    "power": operator.pow,
    "abs": abs,
    "max": lambda *terms: numeric.MaxExpression(terms),
    "min": lambda *terms: numeric.MinExpression(terms),
}
_FUNCTIONS = numeric.PowExpression, numeric.UnaryFunctionExpression, numeric.MaxExpression, numeric.MinExpression


class Unreadable(Exception):
    """An expression that is no sum, product, power or named function."""


class Shape(NamedTuple):
    """A curve without its numbers."""

    operation: str
    arguments: tuple[frozenset["Atom"], ...]
    exponent: float | None  # of a power, if it has no variables

    @property
    def is_quadratic(self) -> bool:
        atoms = (atom for argument in self.arguments for atom in argument)
        return self.operation in ("square", "product") and all(isinstance(atom, int) for atom in atoms)


Which = tuple[Shape, int]  # a curve in a sum: its shape, and how many with that shape come before it
Atom = int | Which  # a variable's position, or a curve


class Slot(NamedTuple):
    """Where a number stands in the curves of a row."""

    row: int
    path: tuple[Any, ...]  # a curve, and on the way inwards the position of an argument and an atom of it
    role: str  # "factor" of the last atom, or "offset" of the last argument, or "number" if that has no atoms

    @property
    def curve(self) -> Which:
        return self.path[0]

    def if_absent(self, elsewhere: float) -> float:
        """A scenario that lacks a curve gives it no weight, and arguments that lie within every domain."""
        if len(self.path) == 1:
            return 0.0
        if self.curve[0].is_quadratic or self.role == "number":
            return elsewhere
        return 1.0 if self.role == "offset" else 0.0


class Curve(NamedTuple):
    operation: str
    arguments: tuple["Sum", ...]

    @property
    def shape(self) -> Shape:
        last = self.arguments[-1]
        exponent = last.constant if self.operation == "power" and not last.factors else None
        return Shape(self.operation, tuple(frozenset(each.factors) for each in self.arguments), exponent)

    @property
    def variables(self) -> list[int]:
        return [variable for argument in self.arguments for variable in argument.variables]


class Sum:
    """A constant, and factors times variables and curves, in their written order."""

    def __init__(self, constant: float = 0.0) -> None:
        self.constant = constant
        self.factors: dict[Atom, float] = {}
        self.curves: dict[Atom, Curve] = {}
        self._counts = Counter[Shape]()

    def add_curve(self, weight: float, curve: Curve) -> None:
        shape = curve.shape
        which = shape, self._counts[shape]
        self._counts[shape] += 1
        self.factors[which] = weight
        self.curves[which] = curve

    @property
    def variables(self) -> list[int]:
        nested = ([atom] if isinstance(atom, int) else self.curves[atom].variables for atom in self.factors)
        return [variable for own in nested for variable in own]

    def with_values(self, values: dict[int, float]) -> "Sum":
        """The same sum, with numbers in the place of these variables."""
        found = Sum(self.constant)
        for atom, factor in self.factors.items():
            if not isinstance(atom, int):
                operation, arguments = self.curves[atom]
                found.add_curve(factor, Curve(operation, tuple(each.with_values(values) for each in arguments)))
            elif atom in values:
                found.constant += factor * values[atom]
            else:
                found.factors[atom] = factor
        return found

    def numbers(self, row: int, path: tuple[Any, ...] = ()) -> Iterator[tuple[Slot, float]]:
        """All but its own constant."""
        for atom, factor in self.factors.items():
            for at, argument in enumerate(self.curves[atom].arguments) if atom in self.curves else ():
                yield from argument.numbers(row, (*path, atom, at))
                yield argument.slot_of_constant(row, (*path, atom, at)), argument.constant
            yield Slot(row, (*path, atom), "factor"), factor

    def slot_of_constant(self, row: int, path: tuple[Any, ...]) -> Slot:
        return Slot(row, path, "offset" if self.factors else "number")


def written(curve: Curve, slot: Slot, number: Callable[[Slot], Any], variables: list[Any]) -> Any:
    """The Pyomo expression of the curve whose weight stands in `slot`, with each of its numbers as `number` has it."""
    row, path, _ = slot
    arguments = []
    for at, argument in enumerate(curve.arguments):
        terms = []
        for atom in argument.factors:
            own = Slot(row, (*path, at, atom), "factor")
            if isinstance(atom, int):
                terms.append(number(own) * variables[atom])
            else:
                terms.append(written(argument.curves[atom], own, number, variables))
        arguments.append(pyo.quicksum(terms) + number(argument.slot_of_constant(row, (*path, at))))
    function = _OPERATIONS.get(curve.operation) or getattr(pyo, curve.operation)
    return number(slot) * function(*arguments)


class CurveReader:
    """`places` gives the positions of some variables."""

    def __init__(self, places: Callable[[list[Any]], list[int]]) -> None:
        self._places = places

    def take_curves(self, form: Form, into: Sum) -> None:
        """Move a form's nonlinear terms into a sum."""
        while form.rest:
            terms, form.rest = form.rest, []
            for weight, node in terms:
                if (inner := _without_idle_operation(node)) is not None:
                    form.add(inner, weight)
                else:
                    factor, curve = self.curve(node)
                    into.add_curve(weight * factor, curve)

    def sum(self, expression: Any) -> Sum:
        form = Form(expression)
        found = Sum()
        self.take_curves(form, found)
        found.constant = form.constant
        for position, factor in zip(self._places(form.variables), form.factors, strict=True):
            found.factors[position] = found.factors.get(position, 0.0) + factor
        return found

    def curve(self, node: Any) -> tuple[float, Curve]:
        """The numbers that multiply a product's parts are taken out, so that a * (x - d) * (x - d) is a square."""
        if isinstance(node, numeric.ProductExpression):
            (left_factor, left), (right_factor, right) = map(_without_factor, node.args)
            operation, parts = ("square", [left]) if compare_expressions(left, right) else ("product", [left, right])
            return left_factor * right_factor, Curve(operation, tuple(map(self.sum, parts)))
        if isinstance(node, numeric.DivisionExpression):
            factor, numerator = _without_factor(node.arg(0))
            return factor, Curve("quotient", (self.sum(numerator), self.sum(node.arg(1))))
        if not isinstance(node, _FUNCTIONS):
            raise Unreadable
        arguments = tuple(map(self.sum, node.args))
        if not isinstance(node, numeric.PowExpression):
            return 1.0, Curve(node.getname(), arguments)
        is_square = not arguments[1].factors and arguments[1].constant == 2
        return 1.0, Curve("square", arguments[:1]) if is_square else Curve("power", arguments)


def _without_idle_operation(node: Any) -> Any:
    """The branch that a fixed condition takes, or the base of a power of one. None for any other node."""
    if isinstance(node, numeric.Expr_ifExpression) and pyo.is_fixed(node.arg(0)):
        return node.arg(1 if pyo.value(node.arg(0)) else 2)
    is_power = isinstance(node, numeric.PowExpression) and pyo.is_fixed(node.arg(1))
    return node.arg(0) if is_power and pyo.value(node.arg(1)) == 1 else None


def _without_factor(node: Any) -> tuple[float, Any]:
    if pyo.is_fixed(node):
        return pyo.value(node), 1.0
    if isinstance(node, numeric.NegationExpression):
        number, inner = -1.0, node.arg(0)
    elif (product := factored(node)) is not None:
        number, inner = product
    else:
        return 1.0, node
    factor, rest = _without_factor(inner)
    return pyo.value(number) * factor, rest
