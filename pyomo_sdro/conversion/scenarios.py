"""One staged model from a model for each scenario."""

import math
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC

from pyomo_sdro.common.arrays import Array
from pyomo_sdro.common.checks import normalised
from pyomo_sdro.conversion.differences import Difference, declare, give_distribution, tree_of
from pyomo_sdro.conversion.histories import Histories, from_annotations, from_lists
from pyomo_sdro.conversion.late_costs import late_costs
from pyomo_sdro.conversion.members import free_name, require_concrete
from pyomo_sdro.conversion.readings import Key, Reading, Terms, domain_of, read
from pyomo_sdro.distributions.inputs import in_rows, numbers, plain
from pyomo_sdro.errors import DataError, ModelError
from pyomo_sdro.modeling.stage import Stage

Number = float | Difference


def from_scenarios(models: Any, first: Any = None, probabilities: Any = None) -> pyo.ConcreteModel:
    """Return a new model with the scenarios' variables, constraints and objective, and the stages 1, 2 and so on.

    Whatever number differs between the scenarios is random. They stay as they are.

    Args:
        models: A list or dict of ordinary models of one structure.
        first: The variables that are decided at the start, or their names. A list of such lists gives a stage for
            each, and one for all other variables. Scenarios then share a node as long as their data agree. By
            default, the stages and the tree are those of mpi-sppy's node lists.
        probabilities: One for each scenario, in order or by its key. By default they are mpi-sppy's, or else equal.
    """
    labelled = _labelled(models)
    weights = _probabilities(labelled, probabilities)
    with PauseGC():
        readings: list[Reading] = []
        for label, model in labelled.items():
            readings.append(read(str(label), model, readings[0] if readings else None))
        histories = from_annotations(readings) if first is None else from_lists(readings, first)
        return _Merger(readings, histories).model(weights)


def _labelled(models: Any) -> dict[Any, Any]:
    if hasattr(models, "parent_block") or isinstance(models, str) or not isinstance(models, Iterable):
        raise ModelError(f"from_scenarios takes a list or dict of models, not a {type(models).__name__}.")
    labelled = dict(models.items() if isinstance(models, Mapping | pd.Series) else enumerate(models))
    if not labelled:
        raise ModelError("from_scenarios needs at least one scenario.")
    for label, model in labelled.items():
        require_concrete(model, f"Scenario {label}")
    return labelled


def _probabilities(models: dict[Any, Any], given: Any) -> Array:
    what = "The probabilities of the scenarios"
    if given is None:
        marks = {label: getattr(model, "_mpisppy_probability", "uniform") for label, model in models.items()}
        unmarked = [label for label, mark in marks.items() if isinstance(mark, str) and mark == "uniform"]
        if 0 < len(unmarked) < len(marks):
            raise DataError(f"Scenario {unmarked[0]} has no probability, but others do. Give one to all or to none.")
        given = [1 / len(marks)] * len(marks) if unmarked else list(marks.values())
    weights = numbers(in_rows(plain(given, what), list(models), "The list of the scenarios' probabilities"), what)
    if weights.shape != (len(models),):
        raise DataError(f"There are {len(models)} scenarios and {weights.size} probabilities.")
    return normalised(weights, "the scenarios")


class _Merger:
    """Lays the scenarios' numbers side by side. Stages count from zero."""

    def __init__(self, readings: list[Reading], histories: Histories) -> None:
        self._readings, self._pattern, self._histories = readings, readings[0], histories
        self._keys, self._differences = list(self._pattern.variables), list[Difference]()
        self._bounds = [
            self._ends([reading.bounds[at] for reading in readings], key, variable, histories.stage_of[at])
            for at, (key, variable) in enumerate(self._pattern.variables.items())
        ]
        self._rows = []
        for at, (key, constraint) in enumerate(self._pattern.constraints.items()):
            rows = [reading.rows[at] for reading in readings]
            terms, stage = self._terms([row.terms for row in rows], key, constraint)
            self._rows.append((terms, *self._ends([row[1:3] for row in rows], key, constraint, stage)))
        key, objective = self._pattern.objective_key, self._pattern.objective
        inferred = histories.names is None and len(histories.nodes) > 2  # whether the data decide the tree
        late, costs = late_costs(readings, histories.stage_of) if inferred else ([], [each.cost for each in readings])
        self._cost = self._terms(costs, key, objective, together=False)[0]
        self._late = [
            (self._number(prices, (key, self._keys[min(terms)]), "price", objective, stage), terms)
            for prices, terms, stage in late
            if terms
        ]
        self._constant = self._number([reading.constant for reading in readings], (key,), "constant", objective, 0)
        written = dict.fromkeys(square for reading in readings for square in reading.squares)
        self._squares = [self._square(square, key, objective) for square in written]
        self._settle_stages()

    def _square(self, which: Hashable, key: Key, owner: Any) -> tuple[dict[Any, Number], Number, Number]:
        """The terms, constant and weight of a square. A scenario that lacks it gives it no weight."""
        model = next(reading.squares[which] for reading in self._readings if which in reading.squares)
        squares = [reading.squares.get(which, model._replace(weight=0.0)) for reading in self._readings]
        terms, stage = self._terms([square.terms for square in squares], key, owner)
        keys = (key, self._keys[next(iter(terms))[0]])
        constant = self._number([square.constant for square in squares], keys, "offset", owner, stage)
        return terms, constant, self._number([square.weight for square in squares], keys, "weight", owner, stage)

    def _number(self, values: list[float], keys: tuple[Key, ...], role: str, owner: Any, stage: int) -> Number:
        if values.count(values[0]) == len(values) and not math.isnan(values[0]):
            return float(values[0])
        column = np.array(values, dtype=float)
        if len(bad := np.flatnonzero(~np.isfinite(column))):
            label = self._readings[bad[0]].label
            if role in ("lower", "upper") and np.isinf(column[bad[0]]):
                raise ModelError(
                    f"The scenarios differ in structure: {owner.name} has no {role} bound in scenario {label}, but "
                    "has one in another. Give it a finite one in all."
                )
            raise DataError(f"In scenario {label}, {owner.name} holds the number {column[bad[0]]}. Correct the data.")
        self._differences.append(Difference(column, keys, role, stage))
        return self._differences[-1]

    def _ends(self, pairs: list[tuple[float, float]], key: Key, owner: Any, stage: int) -> tuple[Number, Number]:
        lower, upper = (list(side) for side in zip(*pairs, strict=True))
        if lower == upper:
            value = self._number(lower, (key,), "value", owner, stage)
            return value, value
        return self._number(lower, (key,), "lower", owner, stage), self._number(upper, (key,), "upper", owner, stage)

    def _terms(self, rows: list[Terms], key: Key, owner: Any, together: bool = True) -> tuple[dict[Any, Number], int]:
        """The coefficients, and the stage of the latest variable. A term that a scenario lacks is zero there."""
        factors = {term: term if isinstance(term, tuple) else (term,) for term in _union(rows)}
        stages = {term: max(self._histories.stage_of[at] for at in each) for term, each in factors.items()}
        latest, terms = max(stages.values(), default=0), {}
        for term, positions in factors.items():
            keys, stage = (key, *(self._keys[at] for at in positions)), latest if together else stages[term]
            terms[positions] = self._number([row.get(term, 0.0) for row in rows], keys, "", owner, stage)
        return terms, latest

    def _settle_stages(self) -> None:
        """A number that a stage's nodes do not know waits for one that does, and the rest of its row with it."""
        histories = self._histories
        if histories.names is None:
            for stage in range(1, len(histories.nodes) - 1):
                histories.split(stage, [each.values for each in self._differences if each.stage == stage])
        for difference in self._differences:
            difference.stage = histories.first_known(difference.values, max(difference.stage, 1))
        for terms, *ends in [*self._rows, *self._squares]:
            random = [number for number in [*terms.values(), *ends] if isinstance(number, Difference)]
            latest = max((difference.stage for difference in random), default=0)
            for difference in random:
                difference.stage = latest

    def model(self, probabilities: Array) -> pyo.ConcreteModel:
        pattern, histories = self._pattern, self._histories
        model = pyo.ConcreteModel()
        _declare_components(model, pattern)
        model.add_component(free_name(model, "stage"), staged := Stage(range(1, len(histories.nodes) + 1)))
        stages = list(staged.values())
        tables = declare(stages, self._differences, self._readings)
        variables = [_component(model, key)[key[-1]] for key in self._keys]
        self._write_variables(model, variables)
        for key, (terms, lower, upper) in zip(pattern.constraints, self._rows, strict=True):
            _component(model, key)[key[-1]] = _relation(lower, _sum(terms, variables), upper)
        key = pattern.objective_key
        squares = pyo.quicksum(
            _written(weight) * (_sum(terms, variables) + _written(constant)) ** 2
            for terms, constant, weight in self._squares
        )
        late = pyo.quicksum(
            _written(price) * factor * variables[at] for price, terms in self._late for at, factor in terms.items()
        )
        _component(model, key)[key[-1]] = _sum(self._cost, variables) + _written(self._constant) + late + squares
        _component(model, key)[key[-1]].sense = pattern.objective.sense
        for at, stage in enumerate(stages):
            if own := [each for each, home in zip(variables, histories.stage_of, strict=True) if home == at]:
                stage.add_component(free_name(stage, "variables"), pyo.Reference(own))
        if len(stages) > 2:
            tree = tree_of(histories, tables, probabilities, [reading.label for reading in self._readings])
            model.add_component(free_name(model, "tree"), tree)
            if histories.names is None:
                tree._warn_of_a_fan()
        elif tables[1]:
            give_distribution(stages[1], tables[1], probabilities)
        return model

    def _write_variables(self, model: Any, variables: list[Any]) -> None:
        late = pyo.ConstraintList()
        for at, (variable, original) in enumerate(zip(variables, self._pattern.variables.values(), strict=True)):
            variable.domain, bounds = domain_of(original), self._bounds[at]
            if original.fixed and isinstance(bounds[0], float) and bounds[0] == bounds[1]:
                variable.fix(bounds[0], skip_validation=True)
                continue
            for side, bound in zip(("lower", "upper"), bounds, strict=True):
                if isinstance(bound, float) or bound.stage == self._histories.stage_of[at]:
                    setattr(variable, side, _written(bound))
                else:  # the variable is decided before its bound is known, so it keeps that of every scenario
                    if late.parent_block() is None:
                        model.add_component(free_name(model, "random_bounds"), late)
                    late.add(variable >= bound.expression if side == "lower" else variable <= bound.expression)


def _union(rows: list[Terms]) -> Terms:
    terms: Terms = {}
    for row in rows:
        terms |= row
    return terms


def _written(number: Number) -> Any:
    return number.expression if isinstance(number, Difference) else number


def _sum(terms: dict[Any, Number], variables: list[Any]) -> Any:
    if not terms and variables:  # Pyomo takes no constraint between plain numbers, though it may be violated
        return 0.0 * variables[0]
    return pyo.quicksum(
        _written(factor) * pyo.prod(variables[at] for at in positions) for positions, factor in terms.items()
    )


def _relation(lower: Number, body: Any, upper: Number) -> tuple[Any, ...]:
    return (body, _written(lower)) if lower is upper else (_written(lower), body, _written(upper))


def _declare_components(model: Any, pattern: Reading) -> None:
    """Give the model the scenarios' blocks and components, under their names and as yet without content."""
    kinds = dict.fromkeys(pattern.variables, pyo.Var) | dict.fromkeys(pattern.constraints, pyo.Constraint)
    components: dict[Key, tuple[Any, dict[Any, None]]] = {}
    for key in [*kinds, pattern.objective_key]:
        for end in range(1, len(key), 2):
            kind = pyo.Block if end < len(key) - 1 else kinds.get(key, pyo.Objective)
            components.setdefault(key[:end], (kind, {}))[1][key[end]] = None
    for path, (kind, indices) in components.items():
        sizes = {len(index) if isinstance(index, tuple) else 1 for index in indices}
        index = (
            []
            if None in indices
            else [pyo.Set(initialize=list(indices), dimen=sizes.pop() if len(sizes) == 1 else None)]
        )
        _block(model, path[:-1]).add_component(path[-1], kind(*index))


def _block(model: Any, path: Key) -> Any:
    for name, index in zip(path[::2], path[1::2], strict=True):
        model = model.component(name)[index]
    return model


def _component(model: Any, key: Key) -> Any:
    return _block(model, key[:-2]).component(key[-2])
