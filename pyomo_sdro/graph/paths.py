"""Whole paths through a policy graph."""

from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.errors import TooLargeError
from pyomo_sdro.graph.outcomes import MOST_NUMBERS, draw, list_outcomes, noise_size, tree_sizes
from pyomo_sdro.graph.policy_graph import ROOT, PolicyGraph


@dataclass(frozen=True)
class Start:
    """Where paths begin: in `stage`, after the node `parent` has handed on `state`."""

    stage: int = 0
    parent: int = ROOT
    state: Array = field(default_factory=lambda: np.zeros(0))  # in the user's units


FROM_ROOT = Start()


@dataclass(frozen=True)
class Scenarios:
    nodes: list[IntArray]  # by step, (paths,). Without a cycle, the steps are the stages.
    points: list[Array]  # by step, (paths, dimension)
    probabilities: Array | None = None  # (paths,) where they are not equally likely. A selection of paths has none.
    start: Start = FROM_ROOT

    def __len__(self) -> int:
        return len(self.nodes[0])

    def __getitem__(self, paths: slice | IntArray) -> "Scenarios":
        return Scenarios(
            [nodes[paths] for nodes in self.nodes], [points[paths] for points in self.points], None, self.start
        )

    def stages(self, graph: PolicyGraph) -> list[int]:
        """The stage of each step."""
        return graph.unrolled(len(self.points), self.start.stage)[0].tolist()

    def values(self, graph: PolicyGraph) -> list[Array]:
        """The points, with an autoregression's values in the place of its shocks."""
        return self.points if graph.fit is None else graph.fit.values(self.points, self.stages(graph), self.start.state)


def drawn(
    graph: PolicyGraph, count: int, rng: np.random.Generator, steps: int | None = None, start: Start = FROM_ROOT
) -> Scenarios:
    stages = graph.unrolled(steps, start.stage)[0]
    width = sum(len(graph.stages[at].random_names) + 1 for at in stages)
    if count * width > MOST_NUMBERS:
        raise TooLargeError(
            f"{count:,} paths are more than the limit of {MOST_NUMBERS // width:,}. Simulate in parts, "
            "with other seeds."
        )
    scenarios, parents = Scenarios([], [], start=start), np.full(count, start.parent)
    for _ in stages:
        parents, points = draw(graph, parents, rng)
        scenarios.nodes.append(parents)
        scenarios.points.append(points)
    return scenarios


def listed_or_drawn(graph: PolicyGraph, most: int, rng: np.random.Generator) -> tuple[Scenarios, Array, bool]:
    """All paths if they are at most so many, else that many draws; their weights; and whether they are all."""
    if tree_sizes(graph)[-1] > most or (scenarios := listed(graph, most)) is None:
        return drawn(graph, most, rng), np.full(most, 1 / most), False
    assert scenarios.probabilities is not None
    return replace(scenarios, probabilities=None), scenarios.probabilities, True


def listed(graph: PolicyGraph, most: int, steps: int | None = None, start: Start = FROM_ROOT) -> Scenarios | None:
    """Each path of positive probability once, or None if there are more than so many."""
    scenarios, weights, parents = Scenarios([], [], start=start), np.ones(1), np.array([start.parent])
    for at in graph.unrolled(steps, start.stage)[0]:
        if noise_size(graph.stages[at]) > most:
            return None
        known = {node: list_outcomes(graph, node) for node in set(parents.tolist())}
        counts = {node: np.count_nonzero(outcomes.probabilities) for node, outcomes in known.items()}
        if sum(counts[node] for node in parents.tolist()) > most:
            return None
        after = [known[node] for node in parents.tolist()]
        extended = np.repeat(np.arange(len(after)), [len(outcomes.nodes) for outcomes in after])
        parents, points, chances = (
            np.concatenate([getattr(each, part) for each in after]) for part in ("nodes", "points", "probabilities")
        )
        possible = chances > 0
        parents, scenarios = parents[possible], scenarios[extended[possible]]
        weights = (weights[extended] * chances)[possible]
        scenarios.nodes.append(parents)
        scenarios.points.append(points[possible])
    return replace(scenarios, probabilities=weights)
