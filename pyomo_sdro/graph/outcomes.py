"""List, count and draw what can happen after a node."""

import math
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from pyomo_sdro.ambiguity.wasserstein import Wasserstein
from pyomo_sdro.common.arrays import Array, IntArray, distinct_rows
from pyomo_sdro.distributions.law import FiniteLaw
from pyomo_sdro.errors import ModelError, TooLargeError
from pyomo_sdro.graph.policy_graph import ROOT, PolicyGraph
from pyomo_sdro.graph.stage import Factor, StageProblem

MOST_OUTCOMES = 10_000  # of a stage's independent randomness, for it to be solved as declared
MOST_NUMBERS = 200_000_000  # in the draws of all stages, or in one list of outcomes
_MOST_GRID, _MOST_LAST_GRID = 1000, 100  # points of a whole ball that are listed, beyond three an observation


class Stream(IntEnum):
    """Uses of randomness that must be independent of each other under one seed."""

    SAMPLE = 0
    SEARCH = 1
    EVALUATION = 2
    SIMULATION = 3
    BOOTSTRAP = 4


def generator(seed: int, stream: Stream, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(stream), *key)))


@dataclass(frozen=True)
class Outcomes:
    """What can happen after a node. Points that only an ambiguity set can reach come last, with probability zero."""

    points: Array  # (outcomes, dimension)
    probabilities: Array  # (outcomes,)
    nodes: IntArray  # (outcomes,) the child that each outcome leads to


def noise_size(stage: StageProblem) -> float:
    """How many outcomes the stage's independent randomness has; infinity if they cannot be listed."""
    laws = [factor.law.finite() for factor in stage.noise]
    return math.prod(math.inf if law is None else float(len(law.points)) for law in laws)


def listable(graph: PolicyGraph) -> bool:
    """Whether the declared distribution is small enough to be solved as it is."""
    return all(noise_size(stage) <= MOST_OUTCOMES for stage in graph.stages)


def ball_grid(graph: PolicyGraph, index: int, observations: float) -> float | None:
    """At most how many points a node's whole ball gives each child, or None if they are searched for, not listed."""
    node = graph.nodes[index]
    assert isinstance(ball := node.criterion.ambiguity, Wasserstein)
    last, ends = graph.is_last(graph.following(node.stage)), ball.bounds[:, ball.bounds[0] < ball.bounds[1]]
    closed = np.isfinite(ends).sum(axis=0).tolist()
    patterns, corners = math.prod(1 + count for count in closed), math.prod(closed)
    if patterns > _MOST_GRID or math.isinf(observations):
        return None
    size = observations * (patterns - corners) + corners  # the observations share the corners of the box
    if size > 3 * observations + (_MOST_LAST_GRID if last else _MOST_GRID):
        return None
    return size + (0 if last else int(np.isinf(ends).sum()))


def tree_sizes(graph: PolicyGraph, start: int = ROOT) -> list[float]:
    """How many histories lead from a node to each later stage. The last is the number of paths."""
    if graph.cycle is not None:
        return [math.inf] * len(graph.stages)
    sizes, reach = [], {start: 1.0}
    for stage in graph.stages[graph.nodes[start].stage + 1 :]:
        noise, following = noise_size(stage), dict[int, float]()
        for index, count in reach.items():
            node = graph.nodes[index]
            each = noise
            if node.criterion.whole_ball:
                each = ball_grid(graph, index, noise) or (noise if stage is graph.stages[-1] else 3 * noise)
            for child in node.children.tolist():
                following[child] = following.get(child, 0.0) + count * each
            if (support := node.criterion.support) is not None:
                following[int(node.children[0])] += count * len(support)
        reach = following
        sizes.append(sum(reach.values()))
    return sizes


def list_outcomes(graph: PolicyGraph, index: int) -> Outcomes:
    """List the outcomes after a node: each child with each outcome of its stage's independent randomness."""
    node = graph.nodes[index]
    stage = graph.stages[graph.following(node.stage)]
    count = noise_size(stage) * len(node.children)
    if count * max(len(stage.random_names), 1) > MOST_NUMBERS:
        raise TooLargeError(f"Stage {stage.name} has too many outcomes to list. Pass samples=N, or a smaller N.")
    points = np.zeros((len(node.children), len(stage.random_names)))
    points[:, stage.dependent] = [graph.nodes[child].values for child in node.children]
    probabilities = node.transition
    for factor in stage.noise:
        law = factor.law.finite()
        assert law is not None
        points = np.repeat(points, len(law.points), axis=0)
        points[:, factor.positions] = np.tile(law.points, (len(probabilities), 1))
        probabilities = np.outer(probabilities, law.probabilities).ravel()
    outcomes = Outcomes(points, probabilities, np.repeat(node.children, len(points) // len(node.children)))
    return with_support(graph, index, outcomes)


def with_support(graph: PolicyGraph, index: int, outcomes: Outcomes) -> Outcomes:
    """Add the extra points of the node's ambiguity set that are not outcomes already."""
    support = graph.nodes[index].criterion.support
    if support is None:
        return outcomes
    known = len(outcomes.points)
    first, _ = distinct_rows(np.vstack([outcomes.points, support]))
    extra = support[first[first >= known] - known]
    return Outcomes(
        np.vstack([outcomes.points, extra]),
        np.concatenate([outcomes.probabilities, np.zeros(len(extra))]),
        np.concatenate([outcomes.nodes, np.array([_child_of(graph, index, point) for point in extra], dtype=np.int64)]),
    )


def _child_of(graph: PolicyGraph, index: int, point: Array) -> int:
    node = graph.nodes[index]
    stage = graph.stages[graph.following(node.stage)]
    if len(node.children) == 1 or graph.is_last(graph.following(node.stage)):
        return int(node.children[0])
    matches = [int(c) for c in node.children if np.array_equal(graph.nodes[c].values, point[stage.dependent])]
    if len(matches) != 1:
        raise ModelError(
            f"The support point {stage.describe(point)} of stage {stage.name} does not single out one node of the "
            "tree or Markov chain, so its future is undefined. Give it the values of one of the nodes."
        )
    return matches[0]


def draw_noise(stage: StageProblem, rng: np.random.Generator, size: int) -> Array:
    """Draw points (size, dimension) whose dependent positions are left zero."""
    points = np.zeros((size, len(stage.random_names)))
    for factor in stage.noise:
        points[:, factor.positions] = factor.law.sample(rng, size)
    return points


def draw(graph: PolicyGraph, parents: IntArray, rng: np.random.Generator) -> tuple[IntArray, Array]:
    """Draw a child and a point for each of the parents, which are nodes of one stage."""
    stage = graph.stages[graph.following(graph.nodes[parents[0]].stage)]
    points = draw_noise(stage, rng, len(parents))
    uniform, children = rng.random(len(parents)), np.empty(len(parents), dtype=np.int64)
    for parent in np.unique(parents):
        node, here = graph.nodes[parent], parents == parent
        children[here] = node.children[np.searchsorted(np.cumsum(node.transition)[:-1], uniform[here], side="right")]
    distinct, which = np.unique(children, return_inverse=True)
    points[:, stage.dependent] = np.array([graph.nodes[child].values for child in distinct])[which]
    return children, points


def with_draws(stage: StageProblem, points: Array) -> StageProblem:
    """Replace a stage's independent randomness by equally likely points (draws, dimension)."""
    if not stage.noise:
        return stage
    positions = np.sort(np.concatenate([factor.positions for factor in stage.noise]))
    return replace(stage, noise=(Factor(positions, FiniteLaw(points[:, positions])),))


def sampled(graph: PolicyGraph, samples: int, seed: int, replication: int = 0) -> PolicyGraph:
    """Replace each stage's independent randomness by draws that depend on the seed and replication alone."""
    width = sum(len(stage.random_names) + len(stage.entries.kind) for stage in graph.stages if stage.noise)
    width += sum(8 + 2 * stage.incoming for stage in graph.stages if stage.noise)  # what solving keeps of each
    if samples * width > MOST_NUMBERS:
        raise TooLargeError(
            f"samples={samples:,} is more than this model can hold: the limit is {MOST_NUMBERS // width:,}. "
            "Use fewer, with replications=M for an interval, or leave it out, and let 'sdro' choose."
        )
    stages = tuple(
        with_draws(stage, draw_noise(stage, generator(seed, Stream.SAMPLE, replication, position), samples))
        if stage.noise
        else stage
        for position, stage in enumerate(graph.stages)
    )
    return replace(graph, stages=stages)
