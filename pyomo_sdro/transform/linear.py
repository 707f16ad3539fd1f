"""Walk a Pyomo expression once, into a linear form whose numbers may be random.

Each nonlinear part of a constraint or an objective counts as one more variable, and is kept as a node.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from pyomo.common.numeric_types import native_types
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr import relational_expr as relational
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor

from pyomo_sdro.errors import ModelError, UnsupportedError, listing
from pyomo_sdro.graph.formula import OPERATIONS
from pyomo_sdro.modeling.pyomo_internals import private
from pyomo_sdro.modeling.random_var import RandomData
from pyomo_sdro.transform.layout import Layout
from pyomo_sdro.transform.polynomial import Polynomial, Scalar, add, apply, multiply, random_value

_NAMES = {
    numeric.PowExpression: "power",
    numeric.DivisionExpression: "divide",
    numeric.MaxExpression: "max",
    numeric.MinExpression: "min",
    relational.EqualityExpression: "equal",
}


@dataclass
class Linear:
    """constant + the sum of terms[key] times the variable with that id."""

    constant: Scalar
    terms: dict[int, Scalar]

    def times(self, factor: Scalar) -> "Linear":
        terms = {key: multiply(factor, coefficient) for key, coefficient in self.terms.items()}
        return Linear(multiply(factor, self.constant), {key: value for key, value in terms.items() if value != 0})


class Product(NamedTuple):
    left: Linear
    right: Linear


class Call(NamedTuple):
    name: str
    arguments: list[Linear]


class Nodes(dict[int, Product | Call]):
    """The nonlinear parts of one expression, by their ids. Their own forms may hold the keys of others."""

    def __init__(self) -> None:
        self._sources: dict[int, Any] = {}

    def add(self, node: Product | Call, source: Any) -> Linear:
        self[id(node)] = node
        self._sources[id(node)] = source
        return Linear(0.0, {id(node): 1.0})

    def text(self, key: int) -> str:
        """A node as the user wrote it."""
        return _short(self._sources[key])

    def variables_in(self, key: int) -> list[int]:
        if (node := self.get(key)) is None:
            return [key]
        forms = node.arguments if isinstance(node, Call) else node
        return list(
            dict.fromkeys(found for form in forms for inner in form.terms for found in self.variables_in(inner))
        )


def total(parts: list[Linear]) -> Linear:
    terms: dict[int, Scalar] = {}
    for part in parts:
        for key, coefficient in part.terms.items():
            terms[key] = add(terms[key], coefficient) if key in terms else coefficient
    return Linear(add(*(part.constant for part in parts)), {key: value for key, value in terms.items() if value != 0})


class Walker(StreamBasedExpressionVisitor):
    """Records the variables and the random values that it meets."""

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self._layout = layout
        self._owner: Any = None
        self.variables: dict[int, Any] = {}
        self.random_seen: set[int] = set()
        self._nodes: Nodes | None = None  # while an expression is walked that may be nonlinear

    def nonlinear(self, expression: Any, owner: Any) -> tuple[Linear, Nodes]:
        """A linear form in the variables and in these nodes."""
        self._nodes = Nodes()
        try:
            return self.linear(expression, owner), self._nodes
        finally:
            self._nodes = None

    def linear(self, expression: Any, owner: Any) -> Linear:
        """The owner is the constraint, objective or variable to name in errors."""
        self._owner = owner
        self._layout.check()
        if expression.__class__ in native_types or not expression.is_expression_type():
            return self._leaf(expression)
        return self._plain_sum(expression) or self.walk_expression(expression)

    def _plain_sum(self, node: Any) -> Linear | None:
        """Read a sum of numbers times free variables, as most expressions are, without walking its terms."""
        if node.__class__ not in (numeric.LinearExpression, numeric.MonomialTermExpression):
            return None
        constant, terms = 0.0, dict[int, Any]()
        for term in node.args if node.__class__ is numeric.LinearExpression else (node,):
            if isinstance(term, (int, float)):
                constant += float(term)
                continue
            factor, variable = term.args if term.__class__ is numeric.MonomialTermExpression else (1.0, term)
            if not (isinstance(factor, (int, float)) and math.isfinite(factor) and isinstance(variable, VarData)):
                return None
            if variable.fixed:
                return None
            self.variables[key := id(variable)] = variable
            if factor:
                terms[key] = terms.get(key, 0.0) + float(factor)
        return Linear(constant, terms if all(terms.values()) else {key: at for key, at in terms.items() if at})

    def _inner(self, expression: Any) -> Linear:
        """Walk an expression in the middle of another's walk."""
        walker = Walker(self._layout)
        walker.variables, walker.random_seen, walker._nodes = self.variables, self.random_seen, self._nodes
        return walker.linear(expression, self._owner)

    def beforeChild(self, node: Any, child: Any, position: int) -> tuple[bool, Linear | None]:
        if position and isinstance(node, numeric.Expr_ifExpression) and self._is_not_taken(node, position):
            return False, Linear(0.0, {})
        if child.__class__ in native_types or not child.is_expression_type():
            return False, self._leaf(child)
        plain = self._plain_sum(child)
        return plain is None, plain

    def _is_not_taken(self, choice: Any, position: int) -> bool:
        """A branch that a known condition rules out may be undefined, as a guarded division is."""
        condition = self._inner(choice.arg(0))
        known = not condition.terms and not isinstance(condition.constant, Polynomial)
        return known and bool(condition.constant) != (position == 1)

    def _leaf(self, leaf: Any) -> Linear:
        value = leaf
        if leaf.__class__ not in native_types:
            is_variable = leaf.is_variable_type()
            if is_variable and (not leaf.fixed or ((cycle := self._layout.cycle) and cycle.varies(leaf))):
                self.variables[id(leaf)] = leaf
                return Linear(0.0, {id(leaf): 1.0})
            if isinstance(leaf, RandomData) or (is_variable and self._layout.is_replaced(leaf)):
                stage, number = self._layout.random_place(leaf, self._owner)
                self.random_seen.add(number)
                return Linear(random_value(stage, number), {})
            if id(leaf) in self._layout.frozen:
                raise ModelError(self._layout.frozen[id(leaf)])
            value = leaf(exception=False)
            if hasattr(value, "is_expression_type"):  # Param.set_value keeps an expression as it is
                return self._inner(value)
        try:
            return Linear(float(value), {})
        except (TypeError, ValueError):
            raise ModelError(f"{self._owner.name} uses {leaf}, which has no numeric value. Give it one.") from None

    def exitNode(self, node: Any, parts: list[Linear]) -> Linear:
        if node.is_named_expression_type():
            return parts[0]
        if isinstance(node, numeric.SumExpression | numeric.NPV_SumExpression):
            return total(parts)
        if isinstance(node, numeric.NegationExpression):
            return parts[0].times(-1.0)
        if isinstance(node, numeric.ProductExpression) and not (parts[0].terms and parts[1].terms):
            return parts[0].times(parts[1].constant) if parts[0].terms else parts[1].times(parts[0].constant)
        if isinstance(node, numeric.DivisionExpression) and not parts[1].terms:
            divisor = parts[1].constant
            if divisor == 0:
                raise ModelError(f"{self._owner.name} divides by zero in {_short(node)}.")
            return parts[0].times(apply("divide", 1.0, divisor) if isinstance(divisor, Polynomial) else 1 / divisor)
        if isinstance(node, numeric.Expr_ifExpression) and not parts[0].terms:
            return self._choice(*parts)
        if isinstance(node, numeric.PowExpression) and not parts[1].terms and parts[1].constant in (0, 1):
            return parts[0] if parts[1].constant == 1 else Linear(1.0, {})
        if any(part.terms for part in parts):
            return self._node(node, parts)
        return Linear(self._function(node, [part.constant for part in parts]), {})

    def _node(self, node: Any, parts: list[Linear]) -> Linear:
        if self._nodes is None:
            names = list(dict.fromkeys(self.variables[key].name for part in parts for key in part.terms))
            raise UnsupportedError(
                f"{self._owner.name} is not linear in {listing(names)}: it holds {_short(node)}. Fix one of the "
                "variables, or write it in linear form. A variable can stand for a convex term, if a Constraint keeps "
                "it above that term."
            )
        squared = isinstance(node, numeric.PowExpression) and parts[1] == Linear(2.0, {})
        if squared or isinstance(node, numeric.ProductExpression):
            return self._nodes.add(Product(parts[0], parts[0 if squared else 1]), node)
        name = next((name for kind, name in _NAMES.items() if isinstance(node, kind)), None)
        if name is None:
            name = node.getname() if isinstance(node, numeric.UnaryFunctionExpression) else "other"
        return self._nodes.add(Call(name, parts), node)

    def _choice(self, condition: Linear, then: Linear, otherwise: Linear) -> Linear:
        if not isinstance(condition.constant, Polynomial):
            return then if condition.constant else otherwise

        def either(left: Scalar, right: Scalar) -> Scalar:
            return apply("if", condition.constant, left, right)

        keys = then.terms | otherwise.terms
        terms = {key: either(then.terms.get(key, 0.0), otherwise.terms.get(key, 0.0)) for key in keys}
        return Linear(either(then.constant, otherwise.constant), terms)

    def _function(self, node: Any, arguments: list[Scalar]) -> Scalar:
        if not any(isinstance(argument, Polynomial) for argument in arguments):
            try:
                return float(private(node, "_apply_operation")(arguments))
            except (ArithmeticError, TypeError, ValueError) as error:
                raise ModelError(f"In {self._owner.name}, {_short(node)} cannot be evaluated: {error}.") from None
        if isinstance(node, relational.InequalityExpression):
            return apply("less" if node.strict else "less_equal", *arguments)
        if isinstance(node, relational.RangedExpression):
            tests = [apply("less" if node.strict[at] else "less_equal", *arguments[at : at + 2]) for at in (0, 1)]
            return apply("multiply", *tests)
        name = next((name for kind, name in _NAMES.items() if isinstance(node, kind)), None)
        if name is None and isinstance(node, numeric.UnaryFunctionExpression) and node.getname() in OPERATIONS:
            name = node.getname()
        if name is None:
            raise UnsupportedError(
                f"In {self._owner.name}, {node.getname()} cannot be applied to a RandomVar. "
                "Apply it to the data, and declare the result as the RandomVar."
            )
        return apply(name, *arguments)


def _short(node: Any) -> str:
    text = str(node)
    return text if len(text) <= 100 else f"{text[:100]}..."
