"""Paths drawn from another distribution than the policy's own."""

from collections.abc import Mapping
from dataclasses import replace
from functools import singledispatch
from typing import Any

import numpy as np

from pyomo_sdro.distributions.joint import Joint
from pyomo_sdro.errors import DataError, listing
from pyomo_sdro.graph.names import split
from pyomo_sdro.graph.paths import Scenarios, drawn
from pyomo_sdro.graph.policy_graph import PolicyGraph
from pyomo_sdro.policy.reading.arguments import random_names
from pyomo_sdro.policy.reading.nodes import located


@singledispatch
def graph_of(model: Any) -> PolicyGraph | None:
    """The policy graph of a model, if it is one. The `transform` package registers Pyomo's."""
    return model if isinstance(model, PolicyGraph) else None


def relocated(scenarios: Scenarios, source: PolicyGraph, graph: PolicyGraph) -> Scenarios:
    """Paths of one graph as paths of another that has the same random values."""
    if [stage.random_names for stage in source.stages] != [stage.random_names for stage in graph.stages]:
        raise DataError("The model to draw from must have the same stages and RandomVars as the policy's.")
    if getattr(source.cycle, "start", None) != getattr(graph.cycle, "start", None):
        raise DataError("The model to draw from must have the same Cycle as the policy's.")
    alike = [(node.stage, node.name, node.values.tolist()) for node in source.nodes] == [
        (node.stage, node.name, node.values.tolist()) for node in graph.nodes
    ]
    return scenarios if alike else replace(scenarios, nodes=located(graph, scenarios.points, None).nodes)


def drawn_from(
    graph: PolicyGraph, distribution: Any, count: int, rng: np.random.Generator, steps: int | None = None
) -> Scenarios:
    """Draw from another model with the same random values, or with some of them given other distributions by name."""
    stages = graph.unrolled(steps)[0]
    if (other := graph_of(distribution)) is not None:
        return relocated(drawn(other, count, rng, len(stages)), other, graph)
    if not isinstance(distribution, Mapping):
        raise DataError("distribution takes another model, or a dict such as {'demand': stats.norm(100, 20)}.")
    scenarios, unused, moved = drawn(graph, count, rng, steps), dict.fromkeys(map(str, distribution)), False
    for stage, points in zip((graph.stages[at] for at in stages), scenarios.points, strict=True):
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
