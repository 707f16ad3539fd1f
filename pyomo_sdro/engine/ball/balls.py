"""One node's ball, in the three ways in which its points are kept."""

from abc import ABC, abstractmethod
from collections import deque
from dataclasses import dataclass

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray, distinct_rows
from pyomo_sdro.engine.ball.budget import Menu, Spending, spend
from pyomo_sdro.engine.ball.planes import Solved
from pyomo_sdro.engine.ball.rays import Rays, Steepest
from pyomo_sdro.engine.ball.recourse import Recourse
from pyomo_sdro.engine.ball.search import Search
from pyomo_sdro.engine.stages.stage_data import Realisations
from pyomo_sdro.engine.stages.stage_solver import StageSolutions
from pyomo_sdro.graph.outcomes import Outcomes
from pyomo_sdro.risk.oracle import Weights

_MOST_NUMBERS = 10_000_000  # in the minorants that a ball keeps
_RECENT = 8  # states whose worst distribution is kept


@dataclass(frozen=True)
class Worst:
    """A distribution in the ball with the cut that it gives."""

    weights: Weights  # of the ball's outcomes, and good only for drawing them. Its value is that of the cut.
    slope: Array
    points: Array  # (moves, dimension)
    nodes: IntArray  # (moves,)
    point_weights: Array  # (moves,)
    escape: tuple[str, float]  # the open end that takes what is left of the radius, and the share that it takes


class Ball(ABC):
    """`outcomes` are the observations, followed by any points that drivers are to solve with them."""

    outcomes: Outcomes

    def __init__(self, recourse: Recourse) -> None:
        self.recourse, self.reach, self.rays = recourse, recourse.reach, Rays(recourse)

    @property
    @abstractmethod
    def exact(self) -> bool:
        """Whether `worst` is the worst in the whole ball, given the values of the outcomes."""

    def become_exact(self) -> bool:
        """Search exactly from now on, whatever that costs. Return whether there is a way."""
        return self.exact

    @abstractmethod
    def explore(self, state: Array, realisations: Realisations, solutions: StageSolutions) -> None:
        """Look beyond the observations, whose solutions are optimal. May change `outcomes`, or raise `Unserved`."""

    @abstractmethod
    def worst(self, state: Array, values: Array, slopes: Array) -> Worst:
        """Weigh minorants of the outcomes' values."""

    def _worst(
        self, spending: Spending, steepest: Steepest, members: IntArray, values: Array, slopes: Array, points: Array
    ) -> Worst:
        """For each move, the outcome that stands for it, and its own minorant and point."""
        value = float(spending.weights @ values) + spending.offset + spending.escape * steepest.rise
        weights = np.bincount(members, spending.weights, len(self.outcomes.points)).astype(float)
        discount = self.reach.discount
        return Worst(
            Weights(weights, discount * spending.offset, discount * value),
            discount * (spending.weights @ slopes + spending.escape * steepest.slope),
            points,
            self.outcomes.nodes[members],
            spending.weights,
            (steepest.direction, spending.escape_share),
        )


class ListedBall(Ball):
    """Every point that can be a worst one is an outcome."""

    def __init__(self, recourse: Recourse) -> None:
        super().__init__(recourse)
        listed, self._places = self._list()
        self._far = slice(len(listed.points), None)
        self.outcomes = listed
        if not self.rays.exact:
            (points, nodes), others = self.rays.far_points(), slice(len(self.reach.rows), None)
            self.outcomes = self.reach.extended(
                np.vstack([listed.points[others], points]), np.append(listed.nodes[others], nodes)
            )
            far = len(listed.points) + np.arange(len(points)).reshape(len(self.reach.anchors), -1)
            self._places = np.vstack([self._places, np.repeat(far.T, len(self.reach.rows) // len(far), axis=1)])

    def _list(self) -> tuple[Outcomes, IntArray]:
        return self.reach.grid(self.reach.patterns(np.zeros(len(self.reach.unit), dtype=np.int64)))

    @property
    def exact(self) -> bool:
        return self.rays.exact

    def explore(self, state: Array, realisations: Realisations, solutions: StageSolutions) -> None:
        self.rays.steepest(state)

    def _distances(self, points: Array) -> Array:
        return np.abs(points[self._places] - self.reach.points) @ self.reach.unit

    def worst(self, state: Array, values: Array, slopes: Array) -> Worst:
        steepest, points = self.rays.known(state), self.outcomes.points
        spending = spend(self.reach, Menu.of(values[self._places], self._distances(points)), steepest.rise)
        members = self._places[spending.choices[:, 0], spending.rows]
        worst = self._worst(spending, steepest, members, values[members], slopes[members], points[members])
        if len(far := worst.weights.weights[self._far]):  # their true weights are too small to be drawn
            far += 0.1 / len(far)
        return worst


class ShiftingBall(ListedBall):
    """For a stage before the last with too many points to list.

    Each observation has two more outcomes, which the search at a state fills. So paths lead through the worst points.
    """

    def __init__(self, recourse: Recourse) -> None:
        super().__init__(recourse)
        self._search = Search(recourse)

    def _list(self) -> tuple[Outcomes, IntArray]:
        reach = self.reach
        listed = reach.extended(np.tile(reach.points, (2, 1)), np.tile(reach.outcomes.nodes, 2))
        return listed, np.arange(len(listed.points)).reshape(3, -1)

    @property
    def exact(self) -> bool:
        """The search sees the cuts, which may fall short at points that no path has led through."""
        return False

    def explore(self, state: Array, realisations: Realisations, solutions: StageSolutions) -> None:
        _, solved, places = self._search(state, realisations, solutions, self.rays.steepest(state).rise)
        points = self.outcomes.points.copy()
        points[self._places[1:3]] = solved.points[_outermost(solved, places)[0]]
        self.outcomes = Outcomes(points, self.outcomes.probabilities, self.outcomes.nodes)


class SearchedBall(Ball):
    """For the last stage. The outcomes are the observations, and the moves are solved apart from them.

    At a state that has not been explored, the minorants of earlier moves give a cut without any LP.
    """

    def __init__(self, recourse: Recourse) -> None:
        super().__init__(recourse)
        self.outcomes, self._search, self._found = self.reach.outcomes, Search(recourse), dict[bytes, Worst]()
        size = len(self.reach.rows) * (self.reach.stage.incoming + len(self.reach.unit) + 2)
        # Of one move for each observation: intercepts, slopes, distances and points.
        self._layers: deque[tuple[Array, ...]] = deque(maxlen=int(np.clip(_MOST_NUMBERS // size, 4, 24)))

    @property
    def exact(self) -> bool:
        return self._search.exact

    def become_exact(self) -> bool:
        self._found.clear()
        return self._search.become_exact()

    def explore(self, state: Array, realisations: Realisations, solutions: StageSolutions) -> None:
        if state.tobytes() in self._found:
            return
        steepest = self.rays.steepest(state)
        spending, solved, places = self._search(state, realisations, solutions, steepest.rise)
        moves = solved.values[places], solved.slopes[places], solved.points[places]
        self._found[state.tobytes()] = self._worst(spending, steepest, spending.rows, *moves)
        if len(self._found) > _RECENT:
            del self._found[next(iter(self._found))]
        for at, distances in zip(*_outermost(solved, places), strict=True):
            if distances.any():
                intercepts = solved.values[at] - solved.slopes[at] @ state
                self._layers.append((intercepts, solved.slopes[at], distances, solved.points[at]))

    def worst(self, state: Array, values: Array, slopes: Array) -> Worst:
        if state.tobytes() in self._found:
            return self._found[state.tobytes()]
        steepest, reach = self.rays.known(state), self.reach
        layers = [(values - slopes @ state, slopes, np.zeros(len(values)), reach.points), *self._layers]
        heights = np.array([layer[0] + layer[1] @ state for layer in layers])
        spending = spend(reach, Menu.of(heights, np.array([layer[2] for layer in layers])), steepest.rise)
        rows, choices = spending.rows, spending.choices[:, 0]
        own_slopes, points = np.empty((len(rows), len(state))), np.empty((len(rows), len(reach.unit)))
        for which, layer in enumerate(layers):
            here = np.flatnonzero(choices == which)
            own_slopes[here], points[here] = layer[1][rows[here]], layer[3][rows[here]]
        return self._worst(spending, steepest, rows, heights[choices, rows], own_slopes, points)


def _outermost(solved: Solved, places: IntArray) -> tuple[IntArray, Array]:
    """Of these moves, each observation's nearest and farthest (2, rows), with their distances. Else it stays."""
    reach, places = solved.recourse.reach, np.unique(places)
    distances = np.abs(solved.points - reach.points[solved.rows]) @ reach.unit
    places = places[distances[places] > 0]
    chosen, ordered = np.tile(reach.rows, (2, 1)), places[np.argsort(distances[places])]
    for layer, order in zip(chosen, (ordered, ordered[::-1]), strict=True):
        rows, first = np.unique(solved.rows[order], return_index=True)
        layer[rows] = order[first]
    return chosen, distances[chosen]


def distribution(ball: Ball, worst: Worst) -> tuple[Outcomes, Array]:
    """The observations and the points that weight has moved to, with their weights."""
    reach, count = ball.reach, len(ball.reach.rows)
    both = reach.extended(worst.points, worst.nodes)
    first, group = distinct_rows(np.column_stack([both.points, both.nodes * (not reach.last)]))
    probabilities = np.bincount(group, both.probabilities).astype(float)
    weights = np.bincount(group[count:], worst.point_weights, len(first)).astype(float)
    return Outcomes(both.points[first], probabilities, both.nodes[first]), weights
