"""Read one scenario's model into plain numbers, and say where its structure differs from another's."""

import math
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyomo.core as pyo
from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr.compare import compare_expressions
from pyomo.repn import generate_standard_repn

from pyomo_sdro.errors import ModelError, UnsupportedError
from pyomo_sdro.transform.layout import HARMLESS
from pyomo_sdro.transform.ownership import sides
from pyomo_sdro.transform.summands import summands

Key = tuple[Any, ...]  # a local name and an index for each block on the way, and then for the member itself
Terms = dict[Hashable, float]  # by the position of a variable, or by a pair of positions for a product


class Row(NamedTuple):
    """lower <= the sum of the terms <= upper."""

    terms: Terms
    lower: float
    upper: float
    form: str


class Square(NamedTuple):
    """weight * (the sum of the terms + constant) ** 2."""

    weight: float
    terms: Terms
    constant: float


@dataclass
class Reading:
    """A variable's position is that in `variables`, whose order is the same for all scenarios."""

    label: str
    model: Any
    variables: dict[Key, Any]
    constraints: dict[Key, Any]
    objective_key: Key
    objective: Any
    positions: dict[int, int]  # by the id of a variable
    bounds: list[tuple[float, float]]
    rows: list[Row]
    cost: Terms
    constant: float
    squares: dict[Hashable, Square]  # by their variables, and a count of those with the same


def read(label: str, model: Any, pattern: Reading | None) -> Reading:
    """Read a scenario in the order of the first one, which is the pattern for all others."""
    found: dict[type, dict[Key, Any]] = {pyo.Var: {}, pyo.Constraint: {}, pyo.Objective: {}}
    _collect(model, (), found, label)
    variables, constraints, objectives = found.values()
    if len(objectives) != 1:
        raise ModelError(f"Scenario {label} has {len(objectives)} active objectives. It needs exactly one.")
    ((key, objective),) = objectives.items()
    if pattern is not None:
        variables = _in_order(variables, pattern.variables, "variable", label, pattern.label)
        constraints = _in_order(constraints, pattern.constraints, "constraint", label, pattern.label)
    positions = {id(variable): position for position, variable in enumerate(variables.values())}
    bounds = [_bounds(variable, label) for variable in variables.values()]
    rows = [_row(constraint, positions, label) for constraint in constraints.values()]
    cost = _cost(objective, positions, label)
    reading = Reading(label, model, variables, constraints, key, objective, positions, bounds, rows, *cost)
    if pattern is not None:
        _conform(reading, pattern)
    return reading


def _collect(block: Any, path: Key, found: dict[type, dict[Key, Any]], label: str, active: bool = True) -> None:
    """A deactivated block counts for its variables, which active constraints may use."""
    for name, component in block.component_map().items():
        kind = component.ctype
        if kind in found:
            if not component.is_reference() and (active or kind is pyo.Var):
                found[kind].update(((*path, name, index), each) for index, each in component.items() if each.active)
            elif active and kind is not pyo.Var and not all(each.parent_block().active for each in component.values()):
                raise UnsupportedError(
                    f"In scenario {label}, {component.name} refers to a deactivated block. Activate that block."
                )
            continue
        if kind.__name__ not in HARMLESS and active and component.active:
            parts = component.values() if component.is_indexed() else [component]
            if any(part.active for part in parts):
                raise UnsupportedError(
                    f"In scenario {label}, {component.name} is a {kind.__name__}. Scenarios are ordinary linear "
                    "models: transform it into constraints first, or declare it on the staged model."
                )
        if isinstance(component, pyo.Block) and not component.is_reference():
            for index, inner in component.items():
                _collect(inner, (*path, name, index), found, label, active and inner.active)


def _in_order(own: dict[Key, Any], wanted: dict[Key, Any], noun: str, label: str, other: str) -> dict[Key, Any]:
    if own.keys() != wanted.keys():
        members, has, lacks = (own, label, other) if own.keys() - wanted.keys() else (wanted, other, label)
        member = next(member for key, member in members.items() if key not in own or key not in wanted)
        raise _differs(f"scenario {has} has the {noun} {member.name}, and scenario {lacks} does not")
    return {key: own[key] for key in wanted}


def _differs(difference: str) -> ModelError:
    return ModelError(f"The scenarios differ in structure: {difference}. Only their numbers may differ.")


def _bounds(variable: Any, label: str) -> tuple[float, float]:
    if variable.fixed and variable.value is None:
        raise ModelError(f"In scenario {label}, {variable.name} is fixed without a value. Give it one.")
    lower, upper = (variable.value, variable.value) if variable.fixed else variable.bounds
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def _row(constraint: Any, positions: dict[int, int], label: str) -> Row:
    lower, body, upper = sides(constraint)
    terms, constant = _terms(body, constraint, positions, label)
    try:
        low = -math.inf if lower is None else pyo.value(lower) - constant
        high = math.inf if upper is None else pyo.value(upper) - constant
    except ValueError:
        raise _without_value(constraint, label) from None
    if lower is None or upper is None:
        return Row(terms, low, high, "an upper limit" if lower is None else "a lower limit")
    return Row(terms, low, high, "an equation" if lower is upper else "a range")


def _cost(objective: Any, positions: dict[int, int], label: str) -> tuple[Terms, float, dict[Hashable, Square]]:
    """Squares stay as written. Multiplied out, they would hide their convexity and give late data to early stages."""
    terms, constant = _terms(objective.expr, objective, positions, label)
    if not any(isinstance(term, tuple) for term in terms):
        return terms, constant, {}
    squares, rest, counts = dict[Hashable, Square](), [], Counter[Hashable]()
    for factor, term in summands(objective.expr, number_of):
        base = _base_of_square(term)
        form, offset = ({}, 0.0) if base is None else _terms(base, objective, positions, label)
        if form and factor * objective.sense >= 0:
            counts[variables := frozenset(form)] += 1
            squares[variables, counts[variables]] = Square(factor, form, offset)
        else:
            rest.append(factor * term)
    return *_terms(pyo.quicksum(rest), objective, positions, label), squares


def number_of(expression: Any) -> float | None:
    return pyo.value(expression) if pyo.is_fixed(expression) else None


def _base_of_square(term: Any) -> Any:
    if isinstance(term, numeric.PowExpression) and pyo.is_fixed(term.arg(1)) and pyo.value(term.arg(1)) == 2:
        return term.arg(0)
    return term.arg(0) if isinstance(term, numeric.ProductExpression) and compare_expressions(*term.args) else None


def _terms(expression: Any, owner: Any, positions: dict[int, int], label: str) -> tuple[Terms, float]:
    try:
        form = generate_standard_repn(expression, quadratic=owner.ctype is pyo.Objective)
    except ValueError:
        raise _without_value(owner, label) from None
    if form.nonlinear_expr is not None:
        raise UnsupportedError(f"In scenario {label}, {owner.name} is not linear. Write it in linear form.")
    try:
        terms: Terms = {positions[id(each)]: factor for each, factor in zip(form.linear_vars, form.linear_coefs)}  # noqa: B905
        for pair, factor in zip(form.quadratic_vars, form.quadratic_coefs, strict=True):
            key = tuple(sorted(positions[id(each)] for each in pair))
            terms[key] = terms.get(key, 0.0) + factor
    except KeyError:
        raise ModelError(f"In scenario {label}, {owner.name} uses a variable of another model.") from None
    return terms, form.constant


def _without_value(owner: Any, label: str) -> ModelError:
    return ModelError(f"In scenario {label}, {owner.name} uses a Param that has no numeric value. Give it one.")


def _conform(reading: Reading, pattern: Reading) -> None:
    """Refuse another structure. Pyomo may turn an inequality round when one side is zero, and that is turned back."""

    def differs(member: Any, here: str, there: str) -> ModelError:
        return _differs(f"{member.name} {here} in scenario {reading.label}, but {there} in scenario {pattern.label}")

    if reading.objective.sense != pattern.objective.sense:
        raise differs(reading.objective, *(f"has the sense {each.objective.sense}" for each in (reading, pattern)))
    for variable, other in zip(reading.variables.values(), pattern.variables.values(), strict=True):
        if variable.domain is not other.domain and domain_of(variable) is not domain_of(other):
            raise differs(variable, f"has the domain {variable.domain}", str(other.domain))
    for at, (row, other) in enumerate(zip(reading.rows, pattern.rows, strict=True)):
        if row.form != other.form:
            alike = [factor * other.terms[key] > 0 for key, factor in row.terms.items() if key in other.terms]
            if {row.form, other.form} != {"an upper limit", "a lower limit"} or (alike and all(alike)):
                raise differs(list(reading.constraints.values())[at], f"is {row.form}", other.form)
            turned = {key: -factor for key, factor in row.terms.items()}
            reading.rows[at] = Row(turned, -row.upper, -row.lower, other.form)


def domain_of(variable: Any) -> Any:
    """The domain without its bounds."""
    if not (variable.is_continuous() or variable.is_integer()):
        raise UnsupportedError(f"The domain of {variable.name} is neither an interval nor a range of integers.")
    return pyo.Reals if variable.is_continuous() else pyo.Integers
