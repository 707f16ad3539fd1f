"""Value iteration with cuts at a grid of states. The grid grows towards the states that its own decisions reach."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_sdro.common.arrays import Array
from pyomo_sdro.common.tolerances import INHERITED_VIOLATION
from pyomo_sdro.engine.lp.batch import OPTIMAL, UNBOUNDED
from pyomo_sdro.engine.stages.branching import BATCH_SIZE
from pyomo_sdro.engine.stages.tours import tour_of
from pyomo_sdro.engine.stages.value_model import ValueModel

_GROWTH = 1 / 12  # of its full size, that a grid may gain in one round


class Planes(NamedTuple):
    """A convex function as the highest of some planes."""

    intercepts: Array
    slopes: Array  # (planes, states)

    def at(self, states: Array) -> Array:
        return (self.intercepts + states @ self.slopes.T).max(axis=1)

    def highest_at(self, states: Array) -> "Planes":
        """Only the planes that are the highest at one of the states."""
        highest = np.unique((self.intercepts + states @ self.slopes.T).argmax(axis=1))
        return Planes(self.intercepts[highest], self.slopes[highest])


def spread_out(grid: Array, candidates: Array, count: int) -> Array:
    """The grid with up to so many candidates more, each the farthest from all points before it."""
    distances = np.full(len(candidates), np.inf)
    for point in grid:
        distances = np.minimum(distances, np.abs(candidates - point).sum(axis=1))
    chosen: list[int] = []
    while len(chosen) < count and distances.max(initial=0.0) > INHERITED_VIOLATION:
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, np.abs(candidates - candidates[chosen[-1]]).sum(axis=1))
    return np.vstack([grid, candidates[chosen]])


class GridIteration:
    """Rounds of value iteration in a model of its own, which keeps only the feasibility cuts of the given one.

    Attributes:
        grids: The states of each stage of the cycle, along a short tour. Each grows to at most `size`.
        has_grown: Whether the latest round added a state.
    """

    def __init__(self, model: ValueModel, grids: dict[int, Array], size: int) -> None:
        self._model = model
        self._scratch = model.without_cuts(settings=replace(model.settings, variant="single_cut"))
        for data in self._scratch.data:
            data.prototypes = {}  # since each round opens its solvers anew
        self._size = size
        self.grids = {stage: grid[tour_of(grid)] for stage, grid in grids.items()}
        self.has_grown = False

    def one_round(self, last: dict[int, Planes]) -> dict[int, Planes] | None:
        """The cuts of all nodes of the cycle at their grids, given the future costs of the last stage's nodes."""
        graph = self._model.graph
        for node, planes in last.items():
            self._install(node, planes)
        reached: dict[int, list[Array]] = {stage: [] for stage in self.grids}
        found = {}
        earlier = [node for node in reversed(graph.nodes_on_cycle) if node not in last]
        for node in [*earlier, *last]:
            cuts = self._cuts_at_grid(node, reached[graph.next_stage(node)])
            if cuts is None:
                return None
            found[node] = cuts
            if node not in last:
                self._install(node, cuts)
        self._grow(reached)
        return found

    def _install(self, node: int, planes: Planes) -> None:
        pool = self._model.pool(node).only_feasibility()
        pool.add_minorants(*planes)
        self._scratch.replace_pool(node, pool)

    def _cuts_at_grid(self, node: int, reached: list[Array]) -> Planes | None:
        """The node's cuts at the states from which all outcomes have an optimum, if there are any.

        While the next stage's grid has room, the states that the outcomes lead to are put into `reached`.
        """
        scratch = self._scratch
        branching = scratch.branching(node)
        grid = self.grids[scratch.graph.nodes[node].stage]
        has_room = len(self.grids[scratch.graph.next_stage(node)]) < self._size
        values = np.zeros((len(grid), len(branching.outcomes.nodes)))
        slopes = np.zeros((*values.shape, grid.shape[1]))
        solved = np.ones(values.shape, dtype=bool)
        there_and_back = np.r_[: len(grid), len(grid) - 1 : -1 : -1]
        for child, members in branching.groups:
            # Where one LP is unbounded, most are, and each of those takes as long as a whole batch.
            if scratch.solve(child, branching.realisations, members[:1], grid[:1]).status[0] == UNBOUNDED:
                return None
            origins = np.resize(there_and_back, len(members) * len(grid))
            outcomes = np.repeat(members, len(grid))
            for start in range(0, len(origins), BATCH_SIZE):
                origin = origins[start : start + BATCH_SIZE]
                outcome = outcomes[start : start + BATCH_SIZE]
                solutions = scratch.solve(child, branching.realisations, outcome, grid[origin], has_room)
                values[origin, outcome] = solutions.values
                slopes[origin, outcome] = solutions.slopes
                solved[origin, outcome] = solutions.status == OPTIMAL
                if has_room:
                    reached.append(scratch.outgoing(child, solutions.primal[solutions.status == OPTIMAL]))
        self._model.lp_solves += values.size
        usable = solved.all(axis=1)
        if not usable.any():
            return None
        states = grid[usable]
        cuts = [scratch.minorant(node, *each) for each in zip(states, values[usable], slopes[usable], strict=True)]
        heights = np.array([weights.value for weights, _ in cuts])
        cut_slopes = np.array([slope for _, slope in cuts])
        return Planes(heights - (cut_slopes * states).sum(axis=1), cut_slopes).highest_at(states)

    def _grow(self, reached: dict[int, list[Array]]) -> None:
        self.has_grown = False
        for stage, states in reached.items():
            if states:
                grid = self.grids[stage]
                count = min(round(_GROWTH * self._size), self._size - len(grid))
                grown = spread_out(grid, np.vstack(states), count)
                self.grids[stage] = grown[tour_of(grown)]
                self.has_grown |= len(grown) > len(grid)
