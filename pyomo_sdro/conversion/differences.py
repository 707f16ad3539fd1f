"""Turn the numbers that differ between scenarios into RandomVars, and give those their values."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo

from pyomo_sdro.common.arrays import Array
from pyomo_sdro.common.checks import is_number
from pyomo_sdro.conversion.histories import Histories
from pyomo_sdro.conversion.members import as_index, as_tuple, free_name
from pyomo_sdro.conversion.readings import Key, Reading
from pyomo_sdro.distributions.discrete import Discrete
from pyomo_sdro.modeling.random_var import RandomVar
from pyomo_sdro.modeling.scenario_tree import ScenarioTree


@dataclass(eq=False)
class Difference:
    """One number of the model that is not the same in all scenarios."""

    values: Array  # (scenarios,)
    keys: tuple[Key, ...]  # the members that it belongs to, and is named after
    role: str  # the end of that name
    stage: int  # that sees it
    expression: Any = None  # what stands for it in the staged model


def declare(stages: list[Any], differences: list[Difference], readings: list[Reading]) -> list[dict[Any, Array]]:
    """Set each difference's expression. Return each stage's RandomVars by name, with values (scenarios, entries).

    Numbers that are equal in all scenarios, but for their sign, are one random value. Where they are those of a Param,
    it bears the Param's name.
    """
    params = _Params(readings)
    groups: dict[tuple[int, str, bool], dict[Any, tuple[Array, list[Difference]]]] = defaultdict(dict)
    users: dict[tuple[int, bytes], list[Difference]] = {}
    for difference in differences:
        values = difference.values
        alike = difference.stage, (values * np.sign(values[np.flatnonzero(values)[0]]) + 0.0).tobytes()
        users.setdefault(alike, []).append(difference)
    for (stage, _), alike_differences in users.items():
        first = alike_differences[0]
        keys, role, values = first.keys, first.role, first.values
        if (param := params.find(values)) is not None:
            keys, role, values = (param[0],), "", param[1]
        name = "_".join([*(part for key in keys for part in key[::2]), *[role] * bool(role)])
        index = as_index(tuple(part for key in keys for index in key[1::2] for part in as_tuple(index)))
        while index in groups[stage, name, index is None]:
            name += "_"
        groups[stage, name, index is None][index] = values, alike_differences
    tables: list[dict[Any, Array]] = [{} for _ in stages]
    for (stage, name, scalar), group in groups.items():
        variable = RandomVar() if scalar else RandomVar(pyo.Set(initialize=list(group), dimen=None))
        stages[stage].add_component(free_name(stages[stage], name), variable)
        tables[stage][variable.local_name] = np.column_stack([values for values, _ in group.values()])
        for index, (values, alike_differences) in group.items():
            for difference in alike_differences:
                same = np.array_equal(values, difference.values)
                difference.expression = variable[index] if same else -variable[index]
    return tables


class _Params:
    """Finds the Param that has given values. Only those that fit two scenarios are read in the others."""

    def __init__(self, readings: list[Reading]) -> None:
        self._models = [reading.model for reading in readings]
        self._by_size: dict[float, list[Key]] = defaultdict(list)
        for key, number in _numbers(self._models[0], ()):
            self._by_size[abs(number)].append(key)

    def find(self, values: Array) -> tuple[Key, Array] | None:
        """The Param with these values or their negatives, and which of the two."""
        other = int(np.flatnonzero(values != values[0])[0])
        for key in self._by_size.get(abs(values[0]), ()):
            if abs(_value(self._models[other], key)) == abs(values[other]):
                own = np.array([_value(model, key) for model in self._models])
                if np.array_equal(own, values) or np.array_equal(own, -values):
                    return key, own
        return None


def _numbers(block: Any, path: Key) -> Iterator[tuple[Key, float]]:
    for component in block.component_objects((pyo.Param, pyo.Block), descend_into=False):
        for index in component.keys() if not component.is_reference() and component.index_set().isfinite() else ():
            if component.ctype is pyo.Block:
                yield from _numbers(component[index], (*path, component.local_name, index))
            elif not np.isnan(number := _value(block, (component.local_name, index))):
                yield (*path, component.local_name, index), number


def _value(member: Any, key: Key) -> float:
    """A Param's number, or nan where it has none."""
    try:
        for name, index in zip(key[::2], key[1::2], strict=True):
            member = getattr(member, name)[index]
    except (AttributeError, KeyError, ValueError):
        return np.nan
    number = member(exception=False) if hasattr(member, "is_parameter_type") else member
    return float(number) if is_number(number) else np.nan


def give_distribution(stage: Any, tables: dict[Any, Array], probabilities: Array) -> None:
    """Draw all of a stage's RandomVars together, from one table with a row for each scenario."""
    table, start = Discrete(np.hstack(list(tables.values())), probabilities, name="the scenarios"), 0
    for name, values in tables.items():
        variable = stage.component(name)
        variable.store_values(dict(zip(variable, (probabilities @ values).tolist(), strict=True)))  # for printing
        variable.distribution = table[list(range(start, start + values.shape[1]))]
        start += values.shape[1]


def tree_of(
    histories: Histories, tables: list[dict[Any, Array]], probabilities: Array, labels: list[str]
) -> ScenarioTree:
    """Each leaf bears its scenario's label."""
    tree = ScenarioTree()
    level = [(tree.root, np.flatnonzero(probabilities))]
    for stage in range(1, len(tables)):
        following = []
        for node, scenarios in level:
            branches: dict[int, list[int]] = defaultdict(list)
            for scenario in scenarios.tolist():
                branches[histories.nodes[stage][scenario]].append(scenario)
            total = probabilities[scenarios].sum()
            for branch in branches.values():
                values = {name: table[branch[0]].tolist() for name, table in tables[stage].items()}
                names = labels if stage == len(tables) - 1 else histories.names and histories.names[stage]
                child = node.add(probabilities[branch].sum() / total, values, name=names[branch[0]] if names else None)
                following.append((child, np.array(branch)))
        level = following
    return tree
