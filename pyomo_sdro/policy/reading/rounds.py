"""Given paths that run round a cycle, or begin in a later stage, are read on a graph of just their steps."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sdro.distributions.paths import is_tidy, read_paths
from pyomo_sdro.errors import DataError
from pyomo_sdro.graph.names import split
from pyomo_sdro.graph.paths import Start
from pyomo_sdro.graph.policy_graph import ROOT, Node, PolicyGraph
from pyomo_sdro.policy.reading.arguments import random_names

_MOST_RETURNS = 10**7


def written_out(graph: PolicyGraph, table: Any, start: Start) -> tuple[PolicyGraph, Any]:
    """A finite graph that is as long as the paths, and the table to read on it.

    A table has one entry for each random step, unless it has a column `cycle`, or starts with a stage before them.
    """
    if graph.cycle is None:
        return (graph if start.parent == ROOT else _finite(graph, len(graph.stages) - start.stage, start)), table
    names = [stage.name for stage in graph.stages]
    if isinstance(table, pd.Series) and table.index.nlevels == 1:
        table = table.to_numpy()
    if isinstance(table, pd.DataFrame) and not is_tidy(table) and _names_values(graph, table.columns):
        table = table.reset_index(drop=True).assign(path=0, stage=[f"step {at}" for at in range(len(table))])
    if is_tidy(table) and "cycle" in table.columns and set(table["stage"].astype(str)) <= set(names):
        rounds = _returns(table["cycle"])
        rounds -= 0 if start.parent == ROOT else rounds.min()
        steps = table["stage"].astype(str).map(names.index) + rounds * (len(names) - graph.cycle.start) - start.stage
        if steps.min() < 0:
            raise DataError(f"The paths begin before stage {names[start.stage]}. Leave their earlier rows out.")
        finite = _finite(graph, int(steps.max()) + 1, start)
        return finite, table.drop(columns="cycle").assign(stage=[finite.stages[step].name for step in steps])
    named = is_tidy(table) and {"path", "stage"} <= set(table.columns) and set(table["stage"].astype(str)) <= set(names)
    if named and table.duplicated(["path", "stage"]).any():
        raise DataError("A path passes a stage more than once. Count its returns in a column 'cycle', as `frame` does.")
    labels, first = _labels(table), graph.stages[0]
    random = np.array([bool(stage.random_names) for stage in graph.stages])
    if not random[graph.cycle.start :].any():
        raise DataError("No stage of the cycle is random, so there are no paths to give. Pass a number, and stages=.")
    if start.parent == ROOT and is_tidy(table):
        if _continues_history(graph, table, labels[0]):
            finite = _finite(graph, len(labels), start)
            return finite, table.assign(stage=[finite.stages[labels.index(label)].name for label in table["stage"]])
        if str(labels[0]) in (first.name, split(first.name)[1]) and _is_blank(graph, table, labels[0]):
            return _finite(graph, len(labels), start), table
    random = random[graph.unrolled(len(names) * (len(labels) + 1), start.stage)[0]]
    if start.parent == ROOT:
        random[0] = bool(first.noise) or len(graph.nodes[ROOT].children) > 1
    return _finite(graph, int(np.flatnonzero(random)[len(labels) - 1]) + 1, start), table


def _returns(column: pd.Series) -> pd.Series:
    """A file may hold them as floats."""
    counts = pd.to_numeric(column, errors="coerce").astype(float)
    if (bad := ~(counts.between(0, _MOST_RETURNS) & (counts % 1 == 0))).any():
        raise DataError(f"The column 'cycle' counts a path's returns from 0, but holds '{column[bad].iloc[0]}'.")
    return counts.astype(np.int64)


def _continues_history(graph: PolicyGraph, table: pd.DataFrame, label: Any) -> bool:
    """Whether the rows with this label are stage 0 of a fitted process's `sample`: the history's last row."""
    if graph.fit is None or "stage" not in table.columns or label != 0:
        return False
    rows, latest = table[table["stage"] == label], graph.fit.latest
    own = [column for column in rows.columns if str(column) in latest]
    return bool(own) and all((rows[column] == latest[str(column)]).all() for column in own)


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


def _finite(graph: PolicyGraph, steps: int, start: Start) -> PolicyGraph:
    """Stages that are numbered go on counting, so that a table's labels can name them."""
    stages, nodes, before = [], list[Node](), [start.parent]
    component, index = split(graph.stages[-1].name)
    for step, (at, returns) in enumerate(zip(*graph.unrolled(steps, start.stage), strict=True)):
        stage, following = graph.stages[at], len(nodes) + len(before) - graph.layers[at][0]
        nodes += [replace(graph.nodes[n], stage=step - 1, children=graph.nodes[n].children + following) for n in before]
        before = graph.layers[at]
        if returns:
            number = int(index) + start.stage + step + 1 - len(graph.stages) if index and index.isdigit() else None
            name = f"{stage.name} in cycle {returns}" if number is None else f"{component}[{number}]"
            local = (each.replace(f"{stage.name}.", f"{name}.", 1) for each in stage.random_names)
            stage = replace(stage, name=name, random_names=tuple(local))
        stages.append(stage)
    nodes += [replace(graph.nodes[n], stage=steps - 1, children=graph.nodes[n].children[:0]) for n in before]
    return PolicyGraph(tuple(stages), tuple(nodes), graph.sense, fit=graph.fit)
