"""A subproblem in MathOptFormat, as linear rows whose numbers stand under keys."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

from pyomo_sdro.formats.json_value import Json

Term = tuple[str, ...]  # a product of no, one or two names
Function = dict[Term, float]
_SIDES = {
    "LessThan": (None, "upper"),
    "GreaterThan": ("lower", None),
    "EqualTo": ("value", "value"),
    "Interval": ("lower", "upper"),
}
_CONES = {
    "Nonnegatives": (0.0, math.inf),
    "Nonpositives": (-math.inf, 0.0),
    "Zeros": (0.0, 0.0),
    "Reals": (-math.inf, math.inf),
}


@dataclass
class Row:
    name: str
    function: Function
    lower: float
    upper: float


@dataclass
class Subproblem:
    source: Json
    states: dict[str, tuple[str, str]]  # with the names of the incoming and the outgoing variable
    random: list[str]
    variables: dict[str, None]
    sense: str
    objective: Function = field(default_factory=dict)
    rows: list[Row] = field(default_factory=list)
    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)
    integer: set[str] = field(default_factory=set)

    @property
    def decisions(self) -> list[str]:
        others = {*self.random, *(incoming for incoming, _ in self.states.values())}
        return [name for name in self.variables if name not in others]

    def known(self, name: Json) -> str:
        if name.text() not in self.variables:
            raise name.error(f"there is no variable {name.text()!r}.")
        return name.text()


def read_subproblem(source: Json) -> Subproblem:
    model = source.only("state_variables", "random_variables", "subproblem").get("subproblem")
    if model.get("version").get("major").number() != 1:
        raise model.get("version").error("only MathOptFormat 1 is supported.")
    names, objective = [variable.get("name").text() for variable in model.get("variables")], model.get("objective")
    if len(set(names)) < len(names):
        raise model.get("variables").error("two variables have the same name.")
    problem = Subproblem(source, {}, [], dict.fromkeys(names), objective.get("sense").text())
    problem.states = {
        name: (problem.known(ends.get("in")), problem.known(ends.get("out")))
        for name, ends in source.get("state_variables").items()
    }
    problem.random = [problem.known(name) for name in source.get("random_variables", [])]
    special = [*problem.random, *(name for ends in problem.states.values() for name in ends)]
    if len(set(special)) < len(special):
        raise source.error("a variable has two roles among the incoming states, outgoing states and random variables.")
    if problem.sense not in ("min", "max", "feasibility"):
        raise objective.error("the sense must be min, max or feasibility.")
    if problem.sense != "feasibility":
        problem.objective = _scalar(problem, objective.get("function"), is_objective=True)
    decisions = set(problem.decisions)
    for number, constraint in enumerate(model.get("constraints"), start=1):
        _add_constraint(problem, constraint, constraint.get("name", "").text() or f"c{number}", decisions)
    return problem


def _add(function: Function, term: Term, value: float) -> None:
    function[term] = function.get(term, 0.0) + value


def _scalar(problem: Subproblem, source: Json, is_objective: bool = False) -> Function:
    kind, function = source.get("type").text(), Function()
    if kind == "Variable":
        return {(problem.known(source.get("name")),): 1.0}
    if kind not in ("ScalarAffineFunction", "ScalarQuadraticFunction"):
        raise source.error(f"a {kind} is not supported here: the model must be linear.")
    function[()] = source.get("constant").number()
    for term in source.get("terms" if kind == "ScalarAffineFunction" else "affine_terms"):
        _add(function, (problem.known(term.get("variable")),), term.get("coefficient").number())
    for term in source.get("quadratic_terms") if kind == "ScalarQuadraticFunction" else ():
        pair = tuple(sorted(problem.known(term.get(key)) for key in ("variable_1", "variable_2")))
        if not (is_objective or set(pair) & set(problem.random)):
            raise term.error(
                f"the product of {pair[0]} and {pair[1]} is not linear. Outside the objective, one of them must be a "
                "random variable."
            )
        _add(
            function, pair, term.get("coefficient").number() / (2 if pair[0] == pair[1] else 1)
        )  # the format's x'Qx / 2
    return function


def _vector(problem: Subproblem, source: Json) -> list[Function]:
    kind = source.get("type").text()
    if kind == "VectorOfVariables":
        return [{(problem.known(name),): 1.0} for name in source.get("variables")]
    if kind != "VectorAffineFunction":
        raise source.error(f"a {kind} is not supported here: the model must be linear.")
    functions: list[Function] = [{(): constant.number()} for constant in source.get("constants")]
    for term in source.get("terms"):
        if (output := term.get("output_index").number()) not in range(1, len(functions) + 1):
            raise term.error("the output index is out of range.")
        scalar = term.get("scalar_term")
        _add(functions[int(output) - 1], (problem.known(scalar.get("variable")),), scalar.get("coefficient").number())
    return functions


def _add_constraint(problem: Subproblem, constraint: Json, name: str, decisions: set[str]) -> None:
    source, allowed = constraint.get("function"), constraint.get("set")
    kind = allowed.get("type").text()
    if kind in _CONES:
        problem.rows += [
            Row(f"{name}_{at}", each, *_CONES[kind]) for at, each in enumerate(_vector(problem, source), start=1)
        ]
        return
    if kind not in (*_SIDES, "Integer", "ZeroOne"):
        raise allowed.error(
            f"the set {kind} is not supported. These are: {', '.join([*_SIDES, *_CONES])}, Integer, ZeroOne."
        )
    function, lower, upper = _scalar(problem, source), -math.inf, math.inf
    variable = source.get("name").text() if source.get("type").text() == "Variable" else None
    if kind in _SIDES:
        lower, upper = (
            allowed.get(key).number(infinite=True) if key else absent
            for key, absent in zip(_SIDES[kind], (lower, upper), strict=True)
        )
        if lower >= 1e20 or upper <= -1e20:
            raise allowed.error("nothing meets this infinite bound.")
        if lower > upper:
            raise allowed.error(f"nothing meets {name}, for its lower end {lower:g} is above its upper end {upper:g}.")
    elif variable in decisions:
        problem.integer.add(str(variable))
        lower, upper = (0.0, 1.0) if kind == "ZeroOne" else (lower, upper)
    else:
        raise constraint.error(f"{kind} is supported only for a single variable that the node decides.")
    if variable is not None and variable in decisions:
        before = problem.bounds.get(variable, (lower, upper))
        problem.bounds[variable] = max(before[0], lower), min(before[1], upper)
    else:
        problem.rows.append(Row(name, function, lower, upper))


def in_order_of(model: list[Row], rows: list[Row]) -> list[Row]:
    """Put each row in the place of the row of `model` that it is most like. Any order states the same problem."""

    def sides(row: Row) -> tuple[bool, bool]:
        return row.lower > -1e20, row.upper < 1e20

    likenesses: tuple[Callable[[Row], Hashable], ...] = (
        lambda row: (sides(row), frozenset(row.function.items()), row.lower, row.upper),
        lambda row: (sides(row), frozenset(row.function), row.name),
        lambda row: (sides(row), frozenset(row.function)),
        lambda row: (sides(row), row.name),
        sides,
        lambda row: None,
    )
    placed: dict[int, Row] = {}
    for likeness in likenesses:
        waiting: dict[Hashable, list[Row]] = {}
        for row in reversed(rows):
            waiting.setdefault(likeness(row), []).append(row)
        for at, row in enumerate(model):
            if at not in placed and (alike := waiting.get(likeness(row))):
                placed[at] = alike.pop()
        rows = [row for alike in waiting.values() for row in reversed(alike)]
    return [placed[at] for at in range(len(model))]
