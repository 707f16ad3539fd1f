"""Nodes that have children in common, as those of a Markov chain do. One node's solutions give the others cuts."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.graph.outcomes import Outcomes
from pyomo_sdro.graph.policy_graph import ROOT, PolicyGraph

_LEAST_PROBABILITY = 1e-250  # below which a quotient of two probabilities may have lost its digits


@dataclass
class Family:
    """The nodes whose children are all among `children`, and the `neighbours`, which have some of them and others.

    A child has the same outcomes after each of these, in one block.
    """

    graph: PolicyGraph
    children: IntArray
    relatives: list[int]
    neighbours: list[int]

    def members(self, outcomes: Outcomes) -> list[IntArray]:
        """For each relative, where its own outcomes stand among these of all the children."""
        ends = np.flatnonzero(np.diff(outcomes.nodes)) + 1
        blocks = dict(zip(self.children.tolist(), np.split(np.arange(len(outcomes.nodes)), ends), strict=True))
        found: dict[bytes, IntArray] = {}
        for own in (lists := [self.graph.nodes[relative].children for relative in self.relatives]):
            if own.tobytes() not in found:
                found[own.tobytes()] = np.concatenate([blocks[child] for child in own.tolist()])
        return [found[own.tobytes()] for own in lists]

    def means(self, outcomes: Outcomes, table: Array) -> Array | None:
        """Each relative's criterion (relatives, columns) of a table (outcomes, columns), if all take the mean."""
        if self._transitions is None or outcomes.probabilities.min() < _LEAST_PROBABILITY:
            return None
        starts = np.flatnonzero(np.diff(outcomes.nodes, prepend=-1))
        sums = np.add.reduceat(outcomes.probabilities[:, None] * table, starts)
        return self._transitions @ (sums / np.add.reduceat(outcomes.probabilities, starts)[:, None])

    @cached_property
    def _transitions(self) -> Array | None:
        """From the relatives to the children, times the discounts."""
        nodes = [self.graph.nodes[relative] for relative in self.relatives]
        if not all(node.criterion.neutral for node in nodes):
            return None
        matrix, order = np.zeros((len(nodes), len(self.children))), np.argsort(self.children)
        rows = np.repeat(np.arange(len(nodes)), [len(node.children) for node in nodes])
        columns = order[self.children[order].searchsorted(np.concatenate([node.children for node in nodes]))]
        matrix[rows, columns] = np.concatenate([node.transition for node in nodes])
        return matrix * [[node.criterion.discount] for node in nodes]


class Kin:
    def __init__(self, graph: PolicyGraph) -> None:
        self._graph = graph
        self._families: dict[bytes, Family] = {}
        self._parents: dict[int, dict[int, list[list[int]]]] = {}

    def family(self, node: int) -> Family | None:
        """That of the node's children, among whose relatives it is. None if it shares nothing."""
        graph, place = self._graph, self._graph.nodes[node]
        stage = graph.following(place.stage)
        alone = graph.cycle is None and (node == ROOT or len(graph.layers[place.stage]) == 1)
        if alone or not self._has_plain_outcomes(node):
            return None
        if (key := place.children.tobytes()) not in self._families:
            children, parents = set(place.children.tolist()), self._parents_in(stage)
            relatives, neighbours = list[int](), list[int]()
            for twins in {id(twins): twins for child in children for twins in parents[child]}.values():
                (relatives if children.issuperset(graph.nodes[twins[0]].children.tolist()) else neighbours).extend(
                    twins
                )
            self._families[key] = Family(graph, place.children, sorted(relatives), sorted(set(neighbours) - {ROOT}))
        family = self._families[key]
        return family if len(family.relatives) > 1 or family.neighbours else None

    def _parents_in(self, stage: int) -> dict[int, list[list[int]]]:
        """For each node of the stage, its parents, in groups that have the same children."""
        if stage not in self._parents:
            groups, parents = defaultdict[bytes, list[int]](list), defaultdict[int, list[list[int]]](list)
            for parent in filter(self._has_plain_outcomes, self._graph.parents_of(stage)):
                groups[self._graph.nodes[parent].children.tobytes()].append(parent)
            for twins in groups.values():
                for child in self._graph.nodes[twins[0]].children.tolist():
                    parents[child].append(twins)
            self._parents[stage] = parents
        return self._parents[stage]

    def _has_plain_outcomes(self, node: int) -> bool:
        criterion = self._graph.nodes[node].criterion
        return criterion.support is None and not criterion.whole_ball
