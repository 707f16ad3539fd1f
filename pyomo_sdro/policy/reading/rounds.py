"""Given paths on a cycle, which may be of any length: they are read as paths of the cycle written out."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sdro.common.arrays import IntArray
from pyomo_sdro.distributions.paths import is_tidy, read_paths
from pyomo_sdro.errors import DataError
from pyomo_sdro.graph.names import split
from pyomo_sdro.graph.policy_graph import ROOT, Node, PolicyGraph
from pyomo_sdro.policy.reading.arguments import random_names


def written_out(graph: PolicyGraph, table: Any) -> tuple[PolicyGraph, IntArray, Any]:
    """A finite graph that is as long as the paths, the original of each of its nodes, and the table to read on it.

    A table has one entry for each random step, unless it has a column `cycle`, or starts with a stage before them.
    """
    assert graph.cycle is not None
    names = [stage.name for stage in graph.stages]
    if isinstance(table, pd.Series) and table.index.nlevels == 1:
        table = table.to_numpy()
    if isinstance(table, pd.DataFrame) and not is_tidy(table) and _names_values(graph, table.columns):
        table = table.reset_index(drop=True).assign(path=0, stage=[f"step {at}" for at in range(len(table))])
    if is_tidy(table) and "cycle" in table.columns and set(table["stage"].astype(str)) <= set(names):
        positions = table["stage"].astype(str).map(names.index) + table["cycle"] * (len(names) - graph.cycle.start)
        finite, originals = _finite(graph, int(positions.max()) + 1)
        labels = [finite.stages[position].name for position in positions]
        return finite, originals, table.drop(columns="cycle").assign(stage=labels)
    labels = _labels(table)
    first = graph.stages[0]
    random = np.array([bool(stage.random_names) for stage in graph.stages])
    random[0] = bool(first.noise) or len(graph.layers[0]) > 1
    if not random[graph.cycle.start :].any():
        raise DataError("No stage of the cycle is random, so there are no paths to give. Pass a number, and stages=.")
    if is_tidy(table) and str(labels[0]) in (first.name, split(first.name)[1]) and _is_blank(graph, table, labels[0]):
        return *_finite(graph, len(labels)), table
    stages = graph.unrolled(len(names) * (len(labels) + 1))[0]
    return *_finite(graph, int(np.flatnonzero(random[stages])[len(labels) - 1]) + 1), table


def _names_values(graph: PolicyGraph, columns: pd.Index) -> bool:
    """Whether a table is one history, with a row for each step."""
    return columns.dtype.kind not in "iuf" and any(
        stage.random_names and len(random_names(stage).columns(list(columns))) == len(stage.random_names)
        for stage in graph.stages
    )


def _is_blank(graph: PolicyGraph, table: pd.DataFrame, label: Any) -> bool:
    """Whether the rows with this label can be the first stage's, which has values only if it has RandomVars."""
    rows = table.reset_index()
    rows = rows[rows["stage"] == label].dropna(axis=1, how="all") if "stage" in rows else rows
    return bool(graph.stages[0].random_names) or not _names_values(graph, rows.columns)


def _labels(table: Any) -> list[Any]:
    """One for each point in time that a table holds."""
    if isinstance(table, Mapping) and table:
        table = pd.DataFrame(table) if "stage" in table else next(iter(table.values()))
    paths = read_paths(table if isinstance(table, pd.DataFrame) else np.atleast_2d(table))
    return list(paths.stages or range(len(paths.tables)))


def _finite(graph: PolicyGraph, steps: int) -> tuple[PolicyGraph, IntArray]:
    """Stages that are numbered go on counting, so that a table's labels can name them."""
    stages, nodes, originals, before = [], list[Node](), list[int](), [ROOT]
    component, index = split(graph.stages[-1].name)
    for step, (at, returns) in enumerate(zip(*graph.unrolled(steps), strict=True)):
        stage, following = graph.stages[at], len(nodes) + len(before) - graph.layers[at][0]
        nodes += [replace(graph.nodes[n], stage=step - 1, children=graph.nodes[n].children + following) for n in before]
        originals, before = originals + before, graph.layers[at]
        if returns:
            number = int(index) + step + 1 - len(graph.stages) if index and index.isdigit() else None
            name = f"{stage.name} in cycle {returns}" if number is None else f"{component}[{number}]"
            local = (each.replace(f"{stage.name}.", f"{name}.", 1) for each in stage.random_names)
            stage = replace(stage, name=name, random_names=tuple(local))
        stages.append(stage)
    nodes += [replace(graph.nodes[n], stage=steps - 1, children=graph.nodes[n].children[:0]) for n in before]
    return PolicyGraph(tuple(stages), tuple(nodes), graph.sense), np.array(originals + before)
