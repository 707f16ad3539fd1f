"""Which scenarios share a node in each stage, and which variables are decided there."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from pyomo_sdro.common.arrays import Array, IntArray, distinct_rows
from pyomo_sdro.conversion.members import named
from pyomo_sdro.conversion.readings import Reading
from pyomo_sdro.errors import ModelError


@dataclass
class Histories:
    """Stages count from zero."""

    stage_of: list[int]  # (variables,)
    nodes: list[IntArray]  # for each stage, the node of each scenario
    names: list[list[str]] | None = None  # for each stage, the name of each scenario's node, if the user gave a tree

    def split(self, stage: int, numbers: list[Array]) -> None:
        """Part the scenarios of a node that differ in these numbers, or that parted in the stage before."""
        self.nodes[stage] = distinct_rows(np.column_stack([self.nodes[stage - 1], *numbers]).astype(float))[1]

    def first_known(self, numbers: Array, earliest: int) -> int:
        """The first stage from `earliest` on in which all scenarios of a node agree on a number."""
        for stage in range(earliest, len(self.nodes) - 1):
            of_node = np.zeros(len(numbers))
            of_node[self.nodes[stage]] = numbers
            if np.array_equal(of_node[self.nodes[stage]], numbers):
                return stage
        return len(self.nodes) - 1


def from_lists(readings: list[Reading], first: Any) -> Histories:
    """The stages that `first` names. The nodes of those between the first and the last are still to be split."""
    nested = isinstance(first, list | tuple) and any(isinstance(part, list | tuple) for part in first)
    groups = list(first) if nested else [first]
    stage_of = [len(groups)] * len(readings[0].variables)
    for stage, group in enumerate(groups):
        for position in _positions(readings, group):
            if stage_of[position] < stage:
                twice = list(readings[0].variables.values())[position]
                raise ModelError(f"first names {twice.name} for two stages. Leave it in one of the lists.")
            stage_of[position] = stage
    if nested and len(groups) > 1 and len(groups) not in stage_of:  # the lists include the last stage's
        groups.pop()
    together = np.zeros(len(readings), dtype=np.int64)
    return Histories(stage_of, [*[together] * len(groups), np.arange(len(readings))])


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


def from_annotations(readings: list[Reading]) -> Histories:
    """The tree of mpi-sppy's node lists, which leave out the leaves."""
    if bare := [reading.label for reading in readings if not getattr(reading.model, "_mpisppy_node_list", None)]:
        raise ModelError(
            f"Nothing says what is decided at the start, for scenario {bare[0]} has no node list of mpi-sppy. Pass "
            "first=, the names of those variables."
        )
    pattern, stage_of = readings[0], _annotated_stages(readings[0])
    lists = [reading.model._mpisppy_node_list for reading in readings]
    parents: dict[str, list[str]] = {}
    for reading, nodes in zip(readings, lists, strict=True):
        if len(nodes) != len(lists[0]):
            raise ModelError(
                f"Scenario {reading.label} has {len(nodes) + 1} stages, but scenario {pattern.label} has "
                f"{len(lists[0]) + 1}. Give all scenarios the same number of nodes."
            )
        if (own := _annotated_stages(reading)) != stage_of:
            at = next(at for at, stage in enumerate(own) if stage != stage_of[at])
            raise ModelError(
                f"{list(reading.variables.values())[at].name} is in stage {own[at] + 1} of scenario {reading.label}, "
                f"but in stage {stage_of[at] + 1} of scenario {pattern.label}. List the same variables in each."
            )
        path = [node.name for node in nodes]
        for depth, name in enumerate(path):
            if parents.setdefault(name, path[:depth]) != path[:depth] or path[0] != lists[0][0].name:
                raise ModelError(f"The node lists form no tree: see node {name} of scenario {reading.label}.")
    names = [[str(nodes[stage].name) for nodes in lists] for stage in range(len(lists[0]))]
    numbered = [np.unique(stage, return_inverse=True)[1] for stage in names]
    return Histories(stage_of, [*numbered, np.arange(len(readings))], [*names, [each.label for each in readings]])


def _annotated_stages(reading: Reading) -> list[int]:
    nodes = reading.model._mpisppy_node_list
    stage_of = [len(nodes)] * len(reading.variables)
    for stage, node in reversed(list(enumerate(nodes))):
        for variable in [*node.nonant_vardata_list, *getattr(node, "nonant_ef_suppl_vardata_list", ())]:
            if id(variable) not in reading.positions:
                raise ModelError(f"Node {node.name} lists {variable.name}, which is not in scenario {reading.label}.")
            stage_of[reading.positions[id(variable)]] = stage
    return stage_of
