"""Whole paths through a policy graph."""

from dataclasses import dataclass, field

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.errors import TooLargeError
from pyomo_sdro.graph.outcomes import MOST_NUMBERS, draw, list_outcomes, tree_sizes
from pyomo_sdro.graph.policy_graph import ROOT, PolicyGraph


@dataclass(frozen=True)
class Start:
    """Where paths begin: in `stage`, after the node `parent` has handed on `state`."""

    stage: int = 0
    parent: int = ROOT
    state: Array = field(default_factory=lambda: np.zeros(0))  # in the user's units


@dataclass(frozen=True)
class Scenarios:
    nodes: list[IntArray]  # by step, (paths,). Without a cycle, the steps are the stages.
    points: list[Array]  # by step, (paths, dimension)
    probabilities: Array | None = None  # (paths,) where they are not equally likely. A selection of paths has none.
    start: Start = field(default_factory=Start)

    def __len__(self) -> int:
        return len(self.nodes[0])

    def __getitem__(self, paths: slice | IntArray) -> "Scenarios":
        return Scenarios(
            [nodes[paths] for nodes in self.nodes], [points[paths] for points in self.points], None, self.start
        )


def drawn(graph: PolicyGraph, count: int, rng: np.random.Generator, steps: int | None = None) -> Scenarios:
    stages = graph.unrolled(steps)[0]
    width = sum(len(graph.stages[at].random_names) + 1 for at in stages)
    if count * width > MOST_NUMBERS:
        raise TooLargeError(
            f"{count:,} paths are more than the limit of {MOST_NUMBERS // width:,}. Simulate in parts, "
            "with other seeds."
        )
    scenarios, parents = Scenarios([], []), np.full(count, ROOT)
    for _ in stages:
        parents, points = draw(graph, parents, rng)
        scenarios.nodes.append(parents)
        scenarios.points.append(points)
    return scenarios


def listed_or_drawn(graph: PolicyGraph, most: int, rng: np.random.Generator) -> tuple[Scenarios, Array, bool]:
    """All paths if they are at most so many, else that many draws; their weights; and whether they are all."""
    if tree_sizes(graph)[-1] > most:
        return drawn(graph, most, rng), np.full(most, 1 / most), False
    scenarios, weights, parents = Scenarios([], []), np.ones(1), np.array([ROOT])
    for _ in graph.stages:
        known = {node: list_outcomes(graph, node) for node in set(parents.tolist())}
        after = [known[node] for node in parents.tolist()]
        extended = np.repeat(np.arange(len(after)), [len(outcomes.nodes) for outcomes in after])
        parents, points, chances = (
            np.concatenate([getattr(each, part) for each in after]) for part in ("nodes", "points", "probabilities")
        )
        possible = chances > 0
        parents, scenarios, weights = (
            parents[possible],
            scenarios[extended[possible]],
            (weights[extended] * chances)[possible],
        )
        scenarios.nodes.append(parents)
        scenarios.points.append(points[possible])
    return scenarios, weights, True
