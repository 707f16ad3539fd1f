"""Show the scenarios to the dating rules as one model, and read what `first` and mpi-sppy's node lists state."""

from collections import defaultdict
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.set import SetData

from pyomo_sdro.conversion.dating.outline import Outline, Row
from pyomo_sdro.conversion.members import Member, Step, as_tuple, named
from pyomo_sdro.conversion.merging.readings import Key, Reading, Relation
from pyomo_sdro.conversion.merging.table import Places, Table
from pyomo_sdro.errors import ModelError
from pyomo_sdro.modeling.pyomo_internals import IndexedComponent_slice
from pyomo_sdro.transform.ownership import made_blocks


def outline_of_scenarios(readings: list[Reading], table: Table, params: list[Member]) -> Outline:
    """The `readings` have the terms of fixed variables, which the table may have folded into its constants."""
    first, pattern = readings[0], readings[0].pattern
    places = table.places if table.readings is readings else Places.of(readings)
    coefficients = table.values if table.readings is readings else np.array([places.numbers(r)[0] for r in readings])
    coefficients = coefficients[:, : len(places.rows)]
    factors = coefficients[np.abs(coefficients).argmax(axis=0), np.arange(len(places.rows))].tolist()
    variables, starts = places.variables.tolist(), places.starts()
    terms = [dict(zip(variables[a:b], factors[a:b], strict=True)) for a, b in zip(starts, starts[1:], strict=False)]
    for row, fixed in first.mentions.items():
        terms[row] = dict.fromkeys(fixed, float("nan")) | terms[row]
    for row, curves in table.curves.items():
        curved = dict.fromkeys((each for curve in curves.values() for each in curve.variables), float("nan"))
        terms[row] = curved | terms[row] if row == places.row_count - 1 else terms[row] | curved
    varies = np.bincount(table.places.rows, table.differs[: len(table.places.rows)], places.row_count) > 0
    for start in table.places.ends(0):
        varies |= table.differs[start : start + places.row_count]
    varies[_rows_whose_curves_differ(table)] = True
    paths = _Paths(first.model)
    rows = []
    for at, (key, relation) in enumerate(zip(pattern.constraints, pattern.relations.tolist(), strict=True)):
        side = 0 if relation == Relation.RANGE else relation
        member = paths.member(first.owners[at], key)
        rows.append(
            Row(member, terms[at], [], side, relation == Relation.EQUATION, bool(varies[at]), paths.is_made(key))
        )
    quadratic = [each for pair in first.products for each in pair]
    fixed = np.all([reading.fixed for reading in readings], axis=0)
    lower = table.places.bounds(0)[0]
    return Outline(
        variables=[paths.member(data, key) for data, key in zip(first.variables, pattern.variables, strict=True)],
        fixed=fixed.tolist(),
        params=params,
        random=set(),
        rows=rows,
        objective=dict.fromkeys(quadratic, float("nan")) | terms[-1],
        is_random=bool(table.differs.any() or varies.any()),
        observed=set(np.flatnonzero(fixed & table.differs[lower : lower + len(fixed)]).tolist()),
        made={at for at, key in enumerate(pattern.variables) if paths.is_made(key)},
    )


def _rows_whose_curves_differ(table: Table) -> list[int]:
    def numbers(reading: Reading, row: int) -> dict[Any, float]:
        return dict(reading.curves[row].numbers(row)) if row in reading.curves else {}

    first, *others = table.readings
    own = {row: numbers(first, row) for row in table.curves}
    return [row for row in own if any(numbers(other, row) != own[row] for other in others)]


class _Paths:
    """The steps from the model to its members, by their keys."""

    def __init__(self, model: Any) -> None:
        self._blocks: dict[Key, tuple[Any, tuple[Step, ...], bool, bool]] = {(): (model, (), True, False)}
        self._made = {id(model): set(map(id, made_blocks(model)))}

    def member(self, data: Any, key: Key) -> Member:
        _, path, active, _ = self._block(key[:-2])
        return Member(data, (*path, Step(data.parent_component(), as_tuple(key[-1]))), active)

    def is_made(self, key: Key) -> bool:
        """Whether it lies in a block that Pyomo made for itself."""
        return self._block(key[:-2])[3]

    def _block(self, key: Key) -> tuple[Any, tuple[Step, ...], bool, bool]:
        if key not in self._blocks:
            parent, path, active, made = self._block(key[:-2])
            component = parent.component(key[-2])
            block = component[key[-1]]
            self._made[id(block)] = set(map(id, made_blocks(block)))
            made = made or id(block) in self._made[id(block)] or id(block) in self._made[id(parent)]
            self._blocks[key] = block, (*path, Step(component, as_tuple(key[-1]))), active and block.active, made
        return self._blocks[key]


def in_first_scenario(given: Any, readings: list[Reading]) -> Any:
    """A Set of any scenario stands for its namesake in the first. So do the sets in a list, and the keys of a dict."""
    if isinstance(given, SetData):
        owner = next((reading.model for reading in readings[1:] if given.model() is reading.model.model()), None)
        return given if owner is None else given.getname(fully_qualified=True, relative_to=owner)
    if isinstance(given, dict):
        return {in_first_scenario(key, readings): value for key, value in given.items()}
    if isinstance(given, list | tuple) and any(isinstance(part, SetData) for part in given):
        return [in_first_scenario(part, readings) for part in given]
    return given


def listed_stages(readings: list[Reading], first: Any, has_periods: bool) -> list[list[int]]:
    """The variables of each stage that `first` lists. The last stage needs no list."""
    if first is None:
        return []
    nested = isinstance(first, list | tuple) and any(isinstance(part, list | tuple) for part in first)
    groups = [_positions(readings, group) for group in (first if nested else [first])]
    if has_periods and len(groups) > 1:
        raise ModelError("With over=, first= is one list, of what is decided at the start. Date the rest with when=.")
    if len(groups) > 1 and len(set().union(*groups)) == len(readings[0].variables):
        earlier = set().union(*groups[:-1])
        return groups[:-1] if earlier.isdisjoint(groups[-1]) else groups
    return groups


def _positions(readings: list[Reading], group: Any) -> list[int]:
    """A component may be that of any scenario."""
    positions = []
    for part in group if isinstance(group, list | tuple | IndexedComponent_slice) else [group]:
        if isinstance(part, IndexedComponent_slice):
            positions += _positions(readings, part)
            continue
        owner = part.model() if hasattr(type(part), "parent_block") else None
        reading = next((each for each in readings if each.model is owner), readings[0])
        positions += [reading.positions[id(variable)] for variable in named(reading.model, part, pyo.Var, "first")]
    return positions


def annotated_stages(readings: list[Reading]) -> tuple[list[list[int]], list[list[str]]]:
    """From mpi-sppy's node lists, which leave out the leaves: each stage's variables, and each scenario's nodes."""
    if bare := [reading.label for reading in readings if not getattr(reading.model, "_mpisppy_node_list", None)]:
        raise ModelError(
            f"Nothing says what is decided at the start, for scenario {bare[0]} has no node list of mpi-sppy. Pass "
            "first=, the names of those variables, or over=, the set of periods."
        )
    pattern, stage_of = readings[0], _annotated_stage_of(readings[0])
    paths = [[str(node.name) for node in reading.model._mpisppy_node_list] for reading in readings]
    parents: dict[str, list[str]] = {}
    for reading, path in zip(readings, paths, strict=True):
        if len(path) != len(paths[0]):
            raise ModelError(
                f"Scenario {reading.label} has {len(path) + 1} stages, but scenario {pattern.label} has "
                f"{len(paths[0]) + 1}. Give all scenarios the same number of nodes."
            )
        if (own := _annotated_stage_of(reading)) != stage_of:
            at = next(at for at, stage in enumerate(own) if stage != stage_of[at])
            raise ModelError(
                f"{reading.variables[at].name} is in stage {own[at] + 1} of scenario {reading.label}, "
                f"but in stage {stage_of[at] + 1} of scenario {pattern.label}. List the same variables in each."
            )
        for depth, name in enumerate(path):
            if parents.setdefault(name, path[:depth]) != path[:depth] or path[0] != paths[0][0]:
                raise ModelError(f"The node lists form no tree: see node {name} of scenario {reading.label}.")
    groups = defaultdict(list)
    for variable, stage in enumerate(stage_of):
        groups[stage].append(variable)
    return [groups[stage] for stage in range(len(paths[0]))], paths


def _annotated_stage_of(reading: Reading) -> list[int]:
    nodes = reading.model._mpisppy_node_list
    stage_of = [len(nodes)] * len(reading.variables)
    for stage, node in reversed(list(enumerate(nodes))):
        for variable in [*node.nonant_vardata_list, *getattr(node, "nonant_ef_suppl_vardata_list", ())]:
            if id(variable) not in reading.positions:
                raise ModelError(f"Node {node.name} lists {variable.name}, which is not in scenario {reading.label}.")
            stage_of[reading.positions[id(variable)]] = stage
    return stage_of
