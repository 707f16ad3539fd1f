"""The one representation of two stages, independent stages, Markov chains and trees."""

from dataclasses import dataclass
from functools import cached_property

from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.graph.criterion import Criterion
from pyomo_sdro.graph.stage import StageProblem

ROOT = 0


@dataclass(frozen=True)
class Node:
    """A stage together with what is known of its history, beside the state. It has one future cost function.

    Independent stages have one node each, a Markov chain one for each stage and state, a tree one for each node.
    """

    name: str  # distinct within its stage; empty for the only node of an independent stage
    stage: int  # -1 for the root, which decides nothing
    values: Array  # what the node puts at its stage's `dependent` positions
    children: IntArray  # nodes of the next stage; none in the last stage, and at least one before it
    transition: Array  # (children,) positive, and summing to one
    criterion: Criterion  # applied to the outcomes of all children together


@dataclass(frozen=True)
class PolicyGraph:
    """Stages, and nodes sorted by stage. Node 0 is a root before the first stage, and reaches every node."""

    stages: tuple[StageProblem, ...]
    nodes: tuple[Node, ...]
    sense: int = 1  # -1 if the user maximises: their objective is sense times the cost

    @cached_property
    def layers(self) -> tuple[list[int], ...]:
        """The nodes of each stage."""
        layers: tuple[list[int], ...] = tuple([] for _ in self.stages)
        for index, node in enumerate(self.nodes[1:], start=1):
            layers[node.stage].append(index)
        return layers

    def __repr__(self) -> str:
        return f"<PolicyGraph: {len(self.stages)} stages, {len(self.nodes) - 1} nodes>"
