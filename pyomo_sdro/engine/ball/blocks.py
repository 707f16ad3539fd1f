"""An exact search by enumeration, in which the independent blocks of the LP choose their moves apart.

One solve of the whole LP gives the cost of every block, so all blocks are enumerated at once.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.engine.ball.budget import Menu
from pyomo_sdro.engine.ball.recourse import Recourse
from pyomo_sdro.engine.stages.stage_data import Realisations
from pyomo_sdro.engine.stages.stage_solver import StageSolutions
from pyomo_sdro.graph.stage import Kind


class Blocks:
    def __init__(self, recourse: Recourse) -> None:
        self._recourse, self._reach = recourse, recourse.reach
        of_entries, of_columns = _components(recourse)
        labels, self._block = np.unique(of_entries, return_inverse=True)
        self._entries = 1.0 * (of_entries[:, None] == labels)  # (dimension, blocks)
        self._columns = sparse.csr_array(1.0 * (of_columns[:, None] == labels))  # (columns + 1, blocks)
        self.pattern_count = self._reach.pattern_count(self._block)
        self.count = len(labels)

    @cached_property
    def _patterns(self) -> IntArray:
        return self._reach.patterns(self._block)

    @cached_property
    def _layout(self) -> tuple[Realisations, IntArray, IntArray, Array]:
        """The points beside the observations, their nodes, the place of each pattern's point, and the distances."""
        reach = self._reach
        grid, places = reach.grid(self._patterns)
        distances = np.array([np.abs(grid.points[at] - reach.points) * reach.unit @ self._entries for at in places])
        others = slice(len(reach.rows), None)
        return self._recourse.data.fill(grid.points[others]), grid.nodes[others], places, distances.transpose(0, 2, 1)

    def menu(self, state: Array, observed: Realisations, nominal: StageSolutions) -> Menu:
        """The observations' solutions must hold their decisions."""
        realisations, nodes, places, distances = self._layout
        costs = self._costs(observed, nominal, state)[: len(self._reach.rows)]
        if len(nodes):
            solutions = self._recourse.solve(realisations, nodes, state, primal=True)
            costs = np.vstack([costs, self._costs(realisations, solutions, state)])
        gains = (costs[places] - costs[places[0]]).transpose(0, 2, 1)
        return Menu(nominal.values[places[0]], gains, distances)

    def signs(self, choices: IntArray) -> IntArray:
        """From a pattern for each block to the signs of the entries."""
        return np.take_along_axis(self._patterns, choices[:, self._block], axis=0)

    def _costs(self, realisations: Realisations, solutions: StageSolutions, state: Array) -> Array:
        """The cost (members, blocks) of each block, but for a constant."""
        data, count = self._recourse.data, len(solutions.values)
        prices = np.tile(np.append(data.stage.cost, float(not self._reach.last)), (count, 1))
        prices[:, data.pattern.cost_columns] = realisations.batch.cost[:count]
        direct = realisations.points[:count] * self._recourse.direct_slopes(state)
        return (prices * solutions.primal[:, : prices.shape[1]]) @ self._columns + direct @ self._entries


def _components(recourse: Recourse) -> tuple[IntArray, IntArray]:
    """Label the random values, and the columns with the future cost, alike where constraints link them."""
    stage, entries = recourse.data.stage, recourse.data.stage.entries
    matrix, random = stage.matrix.tocoo(), entries.of[Kind.MATRIX]
    future = len(stage.columns)
    first_row, first_value = future + 1, future + 1 + len(stage.rows)
    in_lp = (entries.row >= 0) | np.isin(entries.kind, (Kind.LOWER, Kind.UPPER))
    entry, value = np.nonzero((recourse.derivatives != 0) & in_lp[:, None] & recourse.reach.closed.any(axis=0))
    links = [
        (first_row + matrix.row, matrix.col),
        (first_row + entries.row[random], entries.column[random]),
        (np.full(len(stage.state), future), stage.state),
        (stage.squares.forms, stage.squares.columns),
        (first_value + value, np.where(entries.row >= 0, first_row + entries.row, entries.column)[entry]),
    ]
    ends, size = np.hstack(links).astype(np.int64), first_value + len(stage.random_names)
    labels = connected_components(sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (size, size)), False)[1]
    return labels[first_value:], labels[:first_row]
