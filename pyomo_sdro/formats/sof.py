"""Read StochOptFormat 1 into an ordinary model."""

import math
from dataclasses import dataclass
from typing import Any

import pyomo.core as pyo
from pyomo.core.expr import LinearExpression

from pyomo_sdro.common.checks import normalised
from pyomo_sdro.common.text import PathLike
from pyomo_sdro.distributions.discrete import Discrete
from pyomo_sdro.errors import DataError
from pyomo_sdro.formats.export import Unique
from pyomo_sdro.formats.json_value import Json
from pyomo_sdro.formats.mof import Function, Subproblem, in_order_of, read_subproblem
from pyomo_sdro.formats.sof_graph import Staged, staged
from pyomo_sdro.modeling.cycle import Cycle
from pyomo_sdro.modeling.markov_chain import MarkovChain
from pyomo_sdro.modeling.random_var import RandomVar
from pyomo_sdro.modeling.stage import Stage


@dataclass
class _Node:
    name: str
    source: Json
    problem: Subproblem
    outcomes: list[tuple[float, dict[str, float]]]  # a probability, and the random variables' values


def read_sof(path: PathLike) -> Any:
    """Return the model of a StochOptFormat file, whose policy graph must fall into stages, with at most one cycle.

    Stage t, counted from one, is `m.stage[t]`, with the variables `x[name]`, the constraints `row[name]`, the
    objective `cost` and the RandomVar `random[name]`. Several nodes in a stage become the MarkovChain `m.chain`.

    A cycle becomes `m.cycle`. The stage before it and the last one then hand on `state[name]`. If the cycle starts
    with the first stage, `m.stage[0]` holds the initial state.
    """
    top = Json.read(path)
    if (
        major := (version := top.get("version")).get("major").number()
    ) != 1:  # first, since other versions' keys differ
        raise version.error(
            f"this is StochOptFormat {major:g}.{version.get('minor', 0.0).number():g}, but only StochOptFormat 1 "
            "is supported. Write the file again in that version."
        )
    top.only("version", "name", "author", "date", "description", "root", "nodes", "subproblems", "validation_scenarios")
    root = top.get("root").only("state_variables", "successors")
    graph, problems = staged(top.get("nodes"), root), dict[str, Subproblem]()
    layers = [[_node(name, source, top, problems) for name, source in layer.items()] for layer in graph.layers]
    senses = {node.problem.sense for layer in layers for node in layer} - {"feasibility"}
    if len(senses) > 1:
        raise top.get("subproblems").error("some subproblems minimise and others maximise.")
    model = pyo.ConcreteModel(name=top.get("name", "StochOptFormat problem").text())
    model.stage = Stage(range(int(graph.start != 0), len(layers) + 1))
    states: dict[str, Any] = {name: value.number() for name, value in root.get("state_variables").items()}
    regimes: list[dict[str, Any]] = []
    for at, (layer, discount) in enumerate(zip(layers, graph.discounts, strict=True)):
        if at == graph.start:
            states = _named_states(model.stage[at], layer[0].problem, states)
        builder = _StageBuilder(model.stage[at + 1], layer)
        states = builder.build(states, discount, pyo.maximize if senses == {"max"} else pyo.minimize)
        regimes.append(builder.regimes)
    if graph.start is not None:
        _named_states(model.stage[len(layers)], layers[graph.start][0].problem, states)
        model.cycle = Cycle(graph.discount, model.stage[graph.start + 1])
    if any(len(layer) > 1 for layer in layers):
        model.chain = _chain(graph, regimes)
    return model


def _named_states(stage: Any, start: Subproblem, states: dict[str, Any]) -> dict[str, Any]:
    """A cycle knows a state by its local name, and the variables of two subproblems need not have the same."""
    _require_states(start, states)
    stage.state = pyo.Var(list(start.states))
    stage.handed_on = pyo.Constraint(list(start.states), rule=lambda block, name: block.state[name] == states[name])
    return dict(stage.state.items())


def _require_states(problem: Subproblem, states: dict[str, Any]) -> None:
    if missing := [name for name in problem.states if name not in states]:
        raise problem.source.error(f"the state {missing[0]!r} has no value from the root or the stage before.")


def _chain(graph: Staged, regimes: list[dict[str, Any]]) -> MarkovChain:
    root: dict[str, Any] = {"": {"": (1.0, {})}}
    following = regimes if graph.start is None else [*regimes, regimes[graph.start]]
    steps = [
        {source: _spread(edge[name], after) for name, own in before.items() for source in own}
        for before, after, edge in zip([root, *regimes], following, graph.edges, strict=False)
    ]
    states = [{name: values for own in layer.values() for name, (_, values) in own.items()} for layer in regimes]
    if graph.start == 0:
        return MarkovChain([{"": {}}, *states], steps, "")
    return MarkovChain(states, steps[1:], steps[0][""])


def _spread(successors: dict[str, float], regimes: dict[str, dict[str, tuple[float, Any]]]) -> dict[str, float]:
    return {name: chance * share for node, chance in successors.items() for name, (share, _) in regimes[node].items()}


def _node(name: str, source: Json, top: Json, problems: dict[str, Subproblem]) -> _Node:
    key = source.only("subproblem", "realizations", "successors").get("subproblem").text()
    if key not in problems:
        problems[key] = read_subproblem(top.get("subproblems").get(key))
    problem, realizations = problems[key], list(source.get("realizations", []))
    if not realizations and problem.random:
        raise source.error(f"there are no realizations for {problem.random[0]}.")
    points = [
        {name: each.get("support").only(*problem.random).get(name).number() for name in problem.random}
        for each in realizations
    ]
    try:
        weights = normalised(
            [each.get("probability").number() for each in realizations] or [1.0], f"the realizations of node {name}"
        )
    except DataError as error:
        raise source.error(str(error)) from None
    return _Node(name, source, problem, list(zip(weights.tolist(), points or [{}], strict=True)))


class _StageBuilder:
    """Nodes of one stage may differ in their numbers. Each number that does becomes a value of the chain."""

    def __init__(self, stage: Any, layer: list[_Node]) -> None:
        self._stage, self._layer, self._first = stage, layer, layer[0].problem
        self._problems = list({id(node.problem): node.problem for node in layer}.values())
        for node in layer:
            if _shape(node.problem) != _shape(self._first):
                raise node.source.error(
                    f"its subproblem has other variables or constraints than that of {layer[0].name} in the same stage."
                )
        self._shared = all(node.outcomes == layer[0].outcomes for node in layer)
        self._data: dict[int, dict[str, Any]] = {id(problem): {} for problem in self._problems}
        self.regimes: dict[str, dict[str, tuple[float, Any]]] = {}  # by node, its states of the chain with their shares

    def _number(self, values: list[float]) -> Any:
        """One number from its values in the subproblems."""
        if len(set(values)) == 1:
            return values[0]
        if not all(abs(value) < 1e20 for value in values):
            raise self._first.source.error("a bound is infinite in some nodes of its stage, and finite in others.")
        name = f"datum_{len(self._data[id(self._first)]) + 1}"
        for problem, value in zip(self._problems, values, strict=True):
            self._data[id(problem)][name] = value
        self._stage.add_component(name, datum := RandomVar())
        return datum

    def _point(self, values: dict[str, float]) -> list[float]:
        return [values[name] for name in self._first.random]

    def _sides(self, pairs: list[tuple[float, float]]) -> tuple[Any, Any]:
        lower, upper = map(list, zip(*pairs, strict=True))
        return (side := self._number(lower)), side if lower == upper else self._number(upper)

    def _expression(self, functions: list[Function], symbols: dict[str, Any]) -> Any:
        terms = dict.fromkeys(term for function in functions for term in function)
        numbers = {term: self._number([function.get(term, 0.0) for function in functions]) for term in terms}
        return pyo.quicksum(math.prod((symbols[name] for name in term), start=numbers[term]) for term in terms)

    def build(self, states: dict[str, Any], discount: float, sense: Any) -> dict[str, Any]:
        """Return the outgoing states."""
        stage, first, outcomes = self._stage, self._first, self._layer[0].outcomes
        _require_states(first, states)
        stage.x = pyo.Var(first.decisions)
        symbols = dict(stage.x.items()) | {incoming: states[name] for name, (incoming, _) in first.states.items()}
        if first.random:
            law = (
                Discrete([self._point(point) for _, point in outcomes], [weight for weight, _ in outcomes])
                if self._shared
                else None
            )
            stage.random = RandomVar(first.random, distribution=law)
            symbols |= dict(stage.random.items())
        for name, variable in stage.x.items():
            variable.domain = pyo.Integers if name in first.integer else pyo.Reals
            variable.bounds = self._sides(
                [problem.bounds.get(name, (-math.inf, math.inf)) for problem in self._problems]
            )
        unique = Unique()
        names = [unique(row.name) for row in first.rows]
        ordered = [first.rows, *(in_order_of(first.rows, problem.rows) for problem in self._problems[1:])]
        stage.row = pyo.Constraint(names)
        for name, *rows in zip(names, *ordered, strict=True):
            body = self._expression([row.function for row in rows], symbols)
            lower, upper = self._sides([(row.lower, row.upper) for row in rows])
            stage.row[name] = (lower, LinearExpression([body]) if isinstance(body, int | float) else body, upper)
        objective = self._expression([problem.objective for problem in self._problems], symbols)
        stage.cost = pyo.Objective(expr=discount * objective, sense=sense)
        unique = Unique()
        for node in self._layer:
            data = self._data[id(node.problem)]
            parts = (
                [(1.0, {})]
                if self._shared or not first.random
                else [(weight, {"random": self._point(point)}) for weight, point in node.outcomes]
            )
            self.regimes[node.name] = {unique(node.name): (weight, data | values) for weight, values in parts}
        return {name: symbols[outgoing] for name, (_, outgoing) in first.states.items()}


def _shape(problem: Subproblem) -> tuple[Any, ...]:
    return problem.states, set(problem.random), set(problem.variables), problem.integer, len(problem.rows)
