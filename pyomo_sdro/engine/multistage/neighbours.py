"""Cuts for the states of a Markov chain that a path did not visit.

Where transitions are sparse, as fitted ones are, a path seldom meets a given node, and its loose cuts hold the bound
back. But a node that shares children with the visited one needs only its other children solved to get a cut too.
"""

import numpy as np

from pyomo_sdro.common.arrays import Array
from pyomo_sdro.engine.stages.stage_solver import StageSolutions
from pyomo_sdro.engine.stages.value_model import ValueModel
from pyomo_sdro.graph.policy_graph import ROOT

_Minorants = dict[int, tuple[Array, Array]]  # by child, the values and slopes of its outcomes


class Neighbours:
    def __init__(self, model: ValueModel) -> None:
        self._model = model

    def of(self, node: int) -> list[int]:
        """The nodes that have some of this one's children, and others. Those without others share its cuts anyway."""
        family = self._model.kin.family(node)
        return [] if family is None or node == ROOT else family.neighbours

    def cut(self, node: int, state: Array, solutions: StageSolutions) -> None:
        """Give each neighbour a cut at this state, from the node's own solutions and those of the further children."""
        if not (neighbours := self.of(node)):
            return
        model, reached = self._model, self._model.branching(node).outcomes.nodes
        known: _Minorants = {
            child: (solutions.values[reached == child], solutions.slopes[reached == child])
            for child in model.graph.nodes[node].children.tolist()
        }
        for neighbour in neighbours:
            children = model.graph.nodes[neighbour].children.tolist()
            if all(child in known or self._solve(neighbour, child, state, known) for child in children):
                values, slopes = (np.concatenate([known[child][part] for child in children]) for part in (0, 1))
                model.add_cut(neighbour, state, values, slopes, share=False)

    def _solve(self, parent: int, child: int, state: Array, known: _Minorants) -> bool:
        """A child that is infeasible or unbounded here waits for a path that comes to it."""
        model, branching = self._model, self._model.branching(parent)
        if not model.has_lower_bound(child):
            return False
        members = np.flatnonzero(branching.outcomes.nodes == child)
        solutions = model.solve(child, branching.realisations, members, state[None])
        if not solutions.status.any():
            known[child] = solutions.values, solutions.slopes
        return child in known
