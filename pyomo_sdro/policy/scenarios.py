"""The paths to simulate on: drawn from a distribution, or read from a table."""

import warnings
from collections.abc import Hashable, Mapping
from functools import singledispatch
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sdro.common.arrays import Array, BoolArray, IntArray
from pyomo_sdro.distributions.discrete import Discrete
from pyomo_sdro.distributions.joint import Joint
from pyomo_sdro.distributions.paths import ONLY, read_paths
from pyomo_sdro.errors import DataError, SdroWarning, listing
from pyomo_sdro.graph.names import Names, split
from pyomo_sdro.graph.paths import Scenarios, drawn
from pyomo_sdro.graph.policy_graph import ROOT, PolicyGraph
from pyomo_sdro.graph.stage import StageProblem


@singledispatch
def graph_of(model: Any) -> PolicyGraph | None:
    """The policy graph of a model, if it is one. The `transform` package registers Pyomo's."""
    return model if isinstance(model, PolicyGraph) else None


def random_names(stage: StageProblem) -> Names:
    return Names(stage.random_names, stage.name, f"the random values of stage {stage.name}")


def relocated(scenarios: Scenarios, source: PolicyGraph, graph: PolicyGraph) -> Scenarios:
    """Paths of one graph as paths of another that has the same random values."""
    if [stage.random_names for stage in source.stages] != [stage.random_names for stage in graph.stages]:
        raise DataError("The model to draw from must have the same stages and RandomVars as the policy's.")
    alike = [(node.stage, node.name, node.values.tolist()) for node in source.nodes] == [
        (node.stage, node.name, node.values.tolist()) for node in graph.nodes
    ]
    return scenarios if alike else located(graph, scenarios.points, None)


def drawn_from(graph: PolicyGraph, distribution: Any, count: int, rng: np.random.Generator) -> Scenarios:
    """Draw from another model with the same random values, or with some of them given other distributions by name."""
    if (other := graph_of(distribution)) is not None:
        return relocated(drawn(other, count, rng), other, graph)
    if not isinstance(distribution, Mapping):
        raise DataError("distribution takes another model, or a dict such as {'demand': stats.norm(100, 20)}.")
    scenarios, unused, moved = drawn(graph, count, rng), dict.fromkeys(map(str, distribution)), False
    for stage, points in zip(graph.stages, scenarios.points, strict=True):
        names, joint = random_names(stage), Joint()
        for key, law in distribution.items():
            if key in names:
                positions = names.positions(key)
                labels = [split(stage.random_names[at])[1] if len(positions) > 1 else None for at in positions]
                joint.add(str(key), law, labels, positions)
                unused.pop(str(key), None)
                moved |= bool(np.isin(positions, stage.dependent).any())
        for positions, law in joint.laws():
            points[:, positions] = law.sample(rng, count)
    if unused:
        raise DataError(f"No stage has a RandomVar called {listing(list(unused))}.")
    return located(graph, scenarios.points, None) if moved else scenarios


def given(graph: PolicyGraph, table: Any) -> Scenarios:
    """Read paths that cover all stages, or the random ones. With one random stage, a row may be one observation."""
    table = (
        table.to_frame()
        if isinstance(table, Discrete)
        else pd.DataFrame(table)
        if isinstance(table, Mapping)
        else table
    )
    table = table.to_numpy() if isinstance(table, pd.Series) else table
    stages = graph.stages
    having = [at for at, stage in enumerate(stages) if stage.random_names]
    random = [at for at in having if at > 0 or stages[0].noise or len(graph.layers[0]) > 1]
    labels = {*table.columns, *table.index.names} if isinstance(table, pd.DataFrame) else set()
    staged = "stage" in {str(label).strip().lower() for label in labels} or isinstance(
        getattr(table, "columns", None), pd.MultiIndex
    )
    tables: dict[int, pd.DataFrame]
    if len(random) == 1 and not staged and np.ndim(table) < 3:
        observations = random_names(stages[random[0]]).table(table)
        tables, count = {random[0]: pd.DataFrame(observations)}, len(observations)
    elif not staged and (wide := _by_full_names(graph, table, random)):
        tables, count = wide, len(table)
    else:
        paths = read_paths(table)
        tables, count = (
            dict(zip(_places(graph, paths.stages, (having, random)), paths.tables, strict=True)),
            paths.count,
        )
    if not count:
        raise DataError("There are no paths to simulate.")
    points, names = [], []
    for at, stage in enumerate(stages):
        if at in tables and stage.random_names and (at in random or tables[at].shape[1]):
            columns = tables[at].drop(columns="node", errors="ignore")
            points.append(random_names(stage).table(columns.to_numpy() if list(columns) == [ONLY] else columns))
        elif at in random:
            raise DataError(f"The paths have no values for stage {stage.name}.")
        else:
            points.append(np.tile(graph.nodes[graph.layers[at][0]].values, (count, 1)))
        names.append(tables[at]["node"].astype(str).to_numpy() if at in tables and "node" in tables[at] else None)
    return located(graph, points, names)


def _by_full_names(graph: PolicyGraph, table: Any, random: list[int]) -> dict[int, pd.DataFrame]:
    """One row a path, with a column for each random value under its full name."""
    names = {at: list(graph.stages[at].random_names) for at in random}
    if isinstance(table, pd.DataFrame) and all(set(wanted) <= set(table.columns) for wanted in names.values()):
        return {at: table[wanted] for at, wanted in names.items()}
    return {}


def _places(graph: PolicyGraph, labels: list[Hashable], options: tuple[list[int], ...]) -> list[int]:
    names = {stage.name: at for at, stage in enumerate(graph.stages)}
    if all(label in names for label in labels):
        return [names[str(label)] for label in labels]
    for places in (list(range(len(names))), *options):
        if len(places) == len(labels):
            return places
    raise DataError(
        f"The paths have {len(labels)} stages, but the model has {len(names)}, of which {len(options[-1])} are random. "
        f"Give one of those numbers, or name the stages: {listing(list(names))}."
    )


def located(graph: PolicyGraph, points: list[Array], names: list[Any] | None) -> Scenarios:
    """Find each path's node in each stage: by its name, else by its values, else the nearest, with a warning."""
    scenarios, parents, strays = Scenarios([], points), np.full(len(points[0]), ROOT), 0
    for at, (stage, layer) in enumerate(zip(graph.stages, graph.layers, strict=True)):
        nodes = np.full(len(parents), layer[0])
        if len(layer) > 1 and names is not None and names[at] is not None:
            nodes = np.array([node_named(graph, at, name) for name in names[at]])
        elif len(layer) > 1:
            values = np.array([graph.nodes[node].values for node in layer])
            for parent in np.unique(parents):
                here = parents == parent
                nodes[here], exact = _nearest(
                    graph, layer, values, graph.nodes[parent].children, points[at][here][:, stage.dependent]
                )
                strays += int((~exact).sum()) * (at < len(graph.stages) - 1)
        scenarios.nodes.append(parents := nodes)
    if strays:
        message = (
            f"{strays} of the values given match no node of the tree or chain. The nearest node's future cost is used."
        )
        warnings.warn(message, SdroWarning, stacklevel=4)
    return scenarios


def _nearest(
    graph: PolicyGraph, layer: list[int], values: Array, children: IntArray, seen: Array
) -> tuple[IntArray, BoolArray]:
    scale = np.where(np.ptp(values, axis=0) > 0, np.ptp(values, axis=0), 1.0)
    distances = (((seen[:, None] - values[children - layer[0]]) / scale) ** 2).sum(axis=2)
    matches = (distances < 1e-18).sum(axis=1)
    if (matches > 1).any() and graph.nodes[layer[0]].stage < len(graph.stages) - 1:
        tied = [graph.nodes[node].name for node in children[distances[matches.argmax()] < 1e-18]]
        raise DataError(f"The nodes {listing(tied)} have the same values. Say which is meant, in a column 'node'.")
    return children[distances.argmin(axis=1)], matches > 0


def node_named(graph: PolicyGraph, stage: int, name: Any) -> int:
    name, layer = str(getattr(name, "name", name)), graph.layers[stage]
    for node in layer:
        if graph.nodes[node].name == name:
            return node
    known = listing([graph.nodes[node].name for node in layer])
    raise DataError(f"Stage {graph.stages[stage].name} has no node {name!r}. It has {known}.")
