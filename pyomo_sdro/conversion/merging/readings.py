"""Read one scenario's model into plain numbers, and say where its structure differs from another's."""

import math
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import partial
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr.compare import compare_expressions
from pyomo.repn import generate_standard_repn

from pyomo_sdro.common.arrays import Array, BoolArray, IntArray
from pyomo_sdro.conversion.forms import Form
from pyomo_sdro.conversion.merging.curves import Curve, CurveReader, Sum, Unreadable
from pyomo_sdro.errors import ModelError, UnsupportedError
from pyomo_sdro.modeling.declaration import Declaration
from pyomo_sdro.modeling.pyomo_internals import index_repr
from pyomo_sdro.modeling.stage import Stage
from pyomo_sdro.transform.layout import HARMLESS
from pyomo_sdro.transform.ownership import sides
from pyomo_sdro.transform.summands import summands

Key = tuple[Any, ...]  # a local name and an index for each block on the way, and then for the member itself


class Relation(IntEnum):
    LOWER_LIMIT = -1
    EQUATION = 0
    UPPER_LIMIT = 1
    RANGE = 2

    @property
    def words(self) -> str:
        return ("a lower limit", "an equation", "an upper limit", "a range")[self + 1]


@dataclass(frozen=True)
class Pattern:
    """The structure that all scenarios share. A variable or a constraint is known by its position here."""

    label: str  # of the scenario that it was taken from
    variables: list[Key]
    constraints: list[Key]
    objective: Key
    sense: int
    integer: BoolArray  # (variables,)
    relations: IntArray  # (constraints,)


@dataclass(frozen=True)
class Reading:
    """The objective is the last row, and its constant is that row's lower and upper end.

    A fixed variable is a column whose bounds are its value.
    """

    label: str
    model: Any
    pattern: Pattern
    variables: list[Any]
    owners: list[Any]  # the constraints, and then the objective
    positions: dict[int, int]  # by the id of a variable
    fixed: BoolArray  # (variables,)
    lower: Array
    upper: Array
    rows: IntArray  # (terms,) in rising order, each with a column at most once
    columns: IntArray
    factors: Array
    row_lower: Array  # (constraints + 1,)
    row_upper: Array
    mentions: dict[int, list[int]]  # by row, the fixed variables that serve as factors in it
    products: dict[tuple[int, int], float]  # in the objective
    curves: dict[int, Sum]  # by row, all other nonlinear terms

    def with_data_in_curves(self, kept: BoolArray | None = None) -> "Reading":
        """The same reading, with the values of the fixed variables in its curves, except of those that are kept."""
        if not self.curves:
            return self
        gone = np.flatnonzero(self.fixed if kept is None else self.fixed & ~kept)
        values = dict(zip(gone.tolist(), self.lower[gone].tolist(), strict=True))
        return replace(self, curves={row: own.with_values(values) for row, own in self.curves.items()})

    def folded(self) -> "Reading":
        """The same reading, with the terms of fixed variables counted among the constants."""
        gone = self.fixed[self.columns]
        amounts = self.factors[gone] * self.lower[self.columns[gone]]
        shift = np.bincount(self.rows[gone], amounts, len(self.owners)).astype(float)
        shift[-1] *= -1
        return replace(
            self.with_data_in_curves(),
            rows=self.rows[~gone],
            columns=self.columns[~gone],
            factors=self.factors[~gone],
            row_lower=self.row_lower - shift,
            row_upper=self.row_upper - shift,
        )


def read(label: str, model: Any, pattern: Reading | Pattern | None, staged: bool = False) -> Reading:
    """Read a scenario in the order of the first one, which is the pattern for all others.

    If it may be `staged`, its stages, measures and other declarations are passed over.
    """
    found: dict[type, dict[Key, Any]] = {pyo.Var: {}, pyo.Constraint: {}, pyo.Objective: {}}
    _collect(model, (), found, label, staged)
    by_key, constraints_by_key, objectives = found.values()
    if len(objectives) != 1:
        raise ModelError(f"Scenario {label} has {len(objectives)} active objectives. It needs exactly one.")
    ((key, objective),) = objectives.items()
    shared = pattern.pattern if isinstance(pattern, Reading) else pattern
    variables, constraints = list(by_key.values()), list(constraints_by_key.values())
    if shared is not None:
        variables = _in_order(by_key, shared.variables, "variable", label, shared.label)
        constraints = _in_order(constraints_by_key, shared.constraints, "constraint", label, shared.label)
    rows = _Rows(label, {id(variable): position for position, variable in enumerate(variables)})
    relations = np.array([rows.add_constraint(constraint) for constraint in constraints], dtype=np.int64)
    products = rows.add_objective(objective)
    integer = np.array([is_integer(variable) for variable in variables], dtype=bool)
    own = Pattern(label, list(by_key), list(constraints_by_key), key, int(objective.sense), integer, relations)
    bounds = np.array([_bounds(variable, label) for variable in variables], dtype=float).reshape(-1, 2)
    ends = np.array(rows.ends, dtype=float)
    reading = Reading(
        label=label,
        model=model,
        pattern=shared or own,
        variables=variables,
        owners=[*constraints, objective],
        positions=rows.positions,
        fixed=np.array([variable.fixed for variable in variables], dtype=bool),
        lower=bounds[:, 0],
        upper=bounds[:, 1],
        rows=np.repeat(np.arange(len(rows.counts)), rows.counts),
        columns=np.array(rows.columns, dtype=np.int64),
        factors=np.array(rows.factors, dtype=float),
        row_lower=ends[:, 0],
        row_upper=ends[:, 1],
        mentions=rows.mentions,
        products=products,
        curves=rows.curves,
    )
    if shared is not None:
        _conform(reading, own, pattern if isinstance(pattern, Reading) else None)
    return reading


def _collect(
    block: Any, path: Key, found: dict[type, dict[Key, Any]], label: str, staged: bool, active: bool = True
) -> None:
    """A deactivated block counts for its variables, which active constraints may use."""
    for name, component in block.component_map().items():
        kind = component.ctype
        if staged and isinstance(component, Stage | Declaration):
            continue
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
                    f"In scenario {label}, {component.name} is a {kind.__name__}. Scenarios are ordinary "
                    "models: transform it into constraints first, or declare it on the staged model."
                )
        if isinstance(component, pyo.Block) and not component.is_reference():
            for index, inner in component.items():
                _collect(inner, (*path, name, index), found, label, staged, active and inner.active)


def name_of(key: Key) -> str:
    pairs = zip(key[::2], key[1::2], strict=True)
    return ".".join(name + ("" if index is None else index_repr(index)) for name, index in pairs)


def _in_order(own: dict[Key, Any], wanted: list[Key], noun: str, label: str, other: str) -> list[Any]:
    if list(own) == wanted:
        return list(own.values())
    if len(own) == len(wanted) and all(key in own for key in wanted):
        return [own[key] for key in wanted]
    # A framework may index by objects of its own, which are made anew for each model and agree only by name.
    by_name = {name_of(key): member for key, member in own.items()}
    names = dict.fromkeys(map(name_of, wanted))
    if extra := next((name for name in by_name if name not in names), None):
        raise _differs(f"scenario {label} has the {noun} {extra}, and scenario {other} does not")
    if missing := next((name for name in names if name not in by_name), None):
        raise _differs(f"scenario {other} has the {noun} {missing}, and scenario {label} does not")
    if not len(own) == len(by_name) == len(wanted):
        raise _differs(f"the {noun}s of scenario {label} have other indices than those of scenario {other}")
    return [by_name[name] for name in names]


def _differs(difference: str) -> ModelError:
    return ModelError(f"The scenarios differ in structure: {difference}. Only their numbers may differ.")


def _bounds(variable: Any, label: str) -> tuple[float, float]:
    if variable.fixed and variable.value is None:
        raise ModelError(f"In scenario {label}, {variable.name} is fixed without a value. Give it one.")
    lower, upper = (variable.value, variable.value) if variable.fixed else variable.bounds
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


class _Rows:
    """Collects the terms and the two ends of one row after another."""

    def __init__(self, label: str, positions: dict[int, int]) -> None:
        self._label = label
        self.positions = positions
        self.counts: list[int] = []
        self.columns: list[int] = []
        self.factors: list[float] = []
        self.ends: list[tuple[float, float]] = []
        self.mentions: dict[int, list[int]] = {}
        self.curves: dict[int, Sum] = {}

    def add_constraint(self, constraint: Any) -> Relation:
        lower, body, upper = sides(constraint)
        form = Form(body)
        self._take_curves(form, Sum(), constraint)
        low = -math.inf if lower is None else form.number(lower) - form.constant
        high = math.inf if upper is None else form.number(upper) - form.constant
        self._add(form, constraint, low, high)
        if lower is None or upper is None:
            return Relation.UPPER_LIMIT if lower is None else Relation.LOWER_LIMIT
        return Relation.EQUATION if lower is upper else Relation.RANGE

    def add_objective(self, objective: Any) -> dict[tuple[int, int], float]:
        """Squares stay as written. Multiplied out, they would hide their convexity and tell late data early."""
        form = Form(objective.expr)
        nonlinear = pyo.quicksum(weight * node for weight, node in form.rest)
        form.rest = []
        products: dict[tuple[int, int], float] = {}
        curves = Sum()
        for factor, term in summands(nonlinear, number_of) if form.complete else ():
            expanded = generate_standard_repn(factor * term, quadratic=True)
            if expanded.nonlinear_expr is not None:
                form.rest.append((factor, term))
                continue
            if factor * objective.sense >= 0 and (square := self._square(term, objective)) is not None:
                curves.add_curve(factor, square)
                continue
            form.constant += expanded.constant
            form.variables += expanded.linear_vars
            form.factors += expanded.linear_coefs
            for pair, weight in zip(expanded.quadratic_vars, expanded.quadratic_coefs, strict=True):
                first, second = sorted(self._places(pair, objective))
                products[first, second] = products.get((first, second), 0.0) + weight
        self._take_curves(form, curves, objective)
        self._add(form, objective, form.constant, form.constant)
        return products

    def _square(self, term: Any, owner: Any) -> Curve | None:
        """The term as the square of a linear form, if it is written as one."""
        if (base := _base_of_square(term)) is None or not generate_standard_repn(base).linear_vars:
            return None
        inner = CurveReader(partial(self._places, owner=owner)).sum(base)
        inner.factors = {atom: factor for atom, factor in inner.factors.items() if factor}
        return Curve("square", (inner,))

    def _take_curves(self, form: Form, curves: Sum, owner: Any) -> None:
        if form.rest and form.complete:
            try:
                CurveReader(partial(self._places, owner=owner)).take_curves(form, curves)
            except Unreadable:
                raise UnsupportedError(
                    f"In scenario {self._label}, {owner.name} is not linear, and holds more than products, powers "
                    "and functions such as exp and log. Write it with those."
                ) from None
        if curves.factors:
            self.curves[len(self.counts)] = curves

    def _add(self, form: Form, owner: Any, low: float, high: float) -> None:
        if not form.complete:
            raise ModelError(
                f"In scenario {self._label}, {owner.name} uses a Param that has no numeric value. Give it one."
            )
        terms: dict[int, float] = {}
        for column, factor in zip(self._places(form.variables, owner), form.factors, strict=True):
            terms[column] = terms.get(column, 0.0) + factor
        if form.data and (fixed := [leaf for leaf in form.data if leaf.is_variable_type()]):
            self.mentions[len(self.counts)] = self._places(fixed, owner)
        self.counts.append(len(terms))
        self.columns += terms
        self.factors += terms.values()
        self.ends.append((low, high))

    def _places(self, variables: Any, owner: Any) -> list[int]:
        try:
            return [self.positions[id(variable)] for variable in variables]
        except KeyError:
            raise ModelError(f"In scenario {self._label}, {owner.name} uses a variable of another model.") from None


def number_of(expression: Any) -> float | None:
    return pyo.value(expression) if pyo.is_fixed(expression) else None


def _base_of_square(term: Any) -> Any:
    if isinstance(term, numeric.PowExpression) and pyo.is_fixed(term.arg(1)) and pyo.value(term.arg(1)) == 2:
        return term.arg(0)
    return term.arg(0) if isinstance(term, numeric.ProductExpression) and compare_expressions(*term.args) else None


def _conform(reading: Reading, own: Pattern, first: Reading | None) -> None:
    """Refuse another structure. Pyomo may turn an inequality round when one side is zero, and that is turned back."""
    pattern = reading.pattern

    def differs(member: Any, here: str, there: str) -> ModelError:
        return _differs(f"{member.name} {here} in scenario {reading.label}, but {there} in scenario {pattern.label}")

    if own.sense != pattern.sense:
        senses = (f"has the sense {pyo.minimize if each.sense > 0 else pyo.maximize}" for each in (own, pattern))
        raise differs(reading.owners[-1], *senses)
    for at in np.flatnonzero(own.integer != pattern.integer)[:1]:
        variable = reading.variables[at]
        raise differs(variable, f"has the domain {variable.domain}", "is integer" if pattern.integer[at] else "is not")
    for at in np.flatnonzero(own.relations != pattern.relations).tolist():
        here, there = Relation(own.relations[at]), Relation(pattern.relations[at])
        span = slice(*np.searchsorted(reading.rows, [at, at + 1]))
        if here != -there or (first is not None and _has_the_same_signs(reading, first, at)):
            raise differs(reading.owners[at], f"is {here.words}", there.words)
        reading.factors[span] *= -1
        if (curves := reading.curves.get(at)) is not None:
            curves.factors = {which: -weight for which, weight in curves.factors.items()}
        reading.row_lower[at], reading.row_upper[at] = -reading.row_upper[at], -reading.row_lower[at]


def _has_the_same_signs(reading: Reading, other: Reading, row: int) -> bool:
    ours, theirs = (
        dict(zip(each.columns[span].tolist(), each.factors[span].tolist(), strict=True))
        for each in (reading, other)
        for span in [slice(*np.searchsorted(each.rows, [row, row + 1]))]
    )
    products = [product for column, factor in ours.items() if (product := factor * theirs.get(column, 0.0))]
    return bool(products) and min(products) > 0


def is_integer(variable: Any) -> bool:
    if variable.is_continuous():
        return False
    if not variable.is_integer():
        raise UnsupportedError(f"The domain of {variable.name} is neither an interval nor a range of integers.")
    return True
