"""One node's ball, in the three ways in which its points are kept.

After Mohajerin Esfahani and Kuhn, "Data-driven distributionally robust optimization using the Wasserstein metric".
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.engine.robust.adversary import FAR_WEIGHT, Adversary, Escape, LastStageAdversary, WorstDistribution
from pyomo_sdro.engine.robust.ball.geometry import Geometry
from pyomo_sdro.engine.robust.ball.open_ends import OpenEnds, Steepest
from pyomo_sdro.engine.robust.ball.search import Search
from pyomo_sdro.engine.robust.ball.transport import MoveTable, TransportPlan, worst_plan
from pyomo_sdro.engine.stages.stage_data import Realisations
from pyomo_sdro.engine.stages.stage_solver import StageSolutions
from pyomo_sdro.engine.stages.value_model import ValueModel
from pyomo_sdro.graph.outcomes import Outcomes
from pyomo_sdro.graph.searched import ball_grid
from pyomo_sdro.risk.oracle import Weights

_MOST_NUMBERS = 10_000_000  # in the minorants that a ball keeps
_LEAST_LAYERS = 4  # of those minorants, each with one move for every observation
_MOST_LAYERS = 24


def ball_adversary(model: ValueModel, node: int, outcomes: Outcomes) -> Adversary:
    geometry = Geometry(model, node, outcomes)
    if ball_grid(model.graph, node, geometry.group_size) is not None:
        return ListedBall(geometry)
    return LastStageBall(geometry) if geometry.recourse.last else ShiftingBall(geometry)


class _Ball(Adversary):
    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry.recourse)
        self._geometry = geometry
        self._open_ends = OpenEnds(geometry)

    def require_finite(self, state: Array) -> None:
        self._open_ends.steepest(state)

    def _distribution(
        self, plan: TransportPlan, steepest: Steepest, members: IntArray, values: Array, slopes: Array, points: Array
    ) -> WorstDistribution:
        """Weigh a plan, given for each move the outcome that stands for it, and its own minorant and point."""
        discount = self.recourse.criterion.discount
        value = float(plan.weights @ values) + plan.offset + plan.escape_weight * steepest.rise
        weights = np.bincount(members, plan.weights, len(self.outcomes.points)).astype(float)
        return WorstDistribution(
            weights=Weights(weights, discount * plan.offset, discount * value),
            slope=discount * (plan.weights @ slopes + plan.escape_weight * steepest.slope),
            points=points,
            nodes=self.outcomes.nodes[members],
            point_weights=plan.weights,
            escape=Escape(steepest.direction, plan.escape_share),
        )


class ListedBall(_Ball):
    """A ball in which every point that can be a worst one is an outcome."""

    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry)
        self.outcomes, self._options = self._list()  # (options, rows) the outcomes that each observation can reach
        self._far = slice(len(self.outcomes.points), None)
        if not self._open_ends.exact:
            self._add_far_points()

    def _list(self) -> tuple[Outcomes, IntArray]:
        one_block = np.zeros(self._geometry.dimension, dtype=np.int64)
        return self._geometry.grid(self._geometry.patterns(one_block))

    def _add_far_points(self) -> None:
        """Let paths lead far out at the open ends, since the cuts must show how the future cost rises there."""
        geometry = self._geometry
        listed = self.outcomes
        points, nodes = self._open_ends.far_points()
        others = slice(len(geometry.rows), None)
        self.outcomes = self.recourse.with_points(
            np.vstack([listed.points[others], points]), np.append(listed.nodes[others], nodes)
        )
        by_group = len(listed.points) + np.arange(len(points)).reshape(len(geometry.group_starts), -1)
        self._options = np.vstack([self._options, np.repeat(by_group.T, geometry.group_size, axis=1)])

    @property
    def exact(self) -> bool:
        return self._open_ends.exact

    def search(self, state: Array, observed: Realisations, nominal: StageSolutions) -> None:
        self._open_ends.steepest(state)

    def worst(self, state: Array, values: Array, slopes: Array) -> WorstDistribution:
        geometry = self._geometry
        points = self.outcomes.points
        steepest = self._open_ends.known(state)
        distances = np.abs(points[self._options] - geometry.points) @ geometry.unit
        plan = worst_plan(geometry, MoveTable.of_one_block(values[self._options], distances), steepest.rise)
        members = self._options[plan.choices[:, 0], plan.rows]
        worst = self._distribution(plan, steepest, members, values[members], slopes[members], points[members])
        far_weights = worst.weights.weights[self._far]
        far_weights += FAR_WEIGHT / max(len(far_weights), 1)
        return worst


class ShiftingBall(ListedBall):
    """A ball before the last stage, with too many points to list.

    Each observation has two more outcomes, which the search at a state fills. So paths lead through the worst points.
    """

    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry)
        self._search = Search(geometry)

    def _list(self) -> tuple[Outcomes, IntArray]:
        observations = self.recourse.observations
        listed = self.recourse.with_points(np.tile(observations.points, (2, 1)), np.tile(observations.nodes, 2))
        return listed, np.arange(len(listed.points)).reshape(3, -1)

    @property
    def exact(self) -> bool:
        """Never, for the search sees the cuts, which may fall short at points that no path has led through."""
        return False

    def search(self, state: Array, observed: Realisations, nominal: StageSolutions) -> None:
        found = self._search(state, observed, nominal, self._open_ends.steepest(state).rise)
        places, _ = found.solved.nearest_and_farthest(found.places)
        points = self.outcomes.points.copy()
        points[self._options[1:3]] = found.solved.points[places]
        self.outcomes = Outcomes(points, self.outcomes.probabilities, self.outcomes.nodes)


class _Layer(NamedTuple):
    """One move for each observation, with a minorant of its cost as a function of the state."""

    intercepts: Array
    slopes: Array
    distances: Array
    points: Array


class LastStageBall(_Ball, LastStageAdversary):
    """A ball on the last stage, with too many points to list. Its moves are solved apart from the observations.

    At a state that has not been searched, the minorants of earlier moves give a cut without any LP.
    """

    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry)
        self.outcomes = self.recourse.observations
        self._search = Search(geometry)
        layer_size = len(geometry.rows) * (self.recourse.stage.incoming + geometry.dimension + 2)
        layer_count = int(np.clip(_MOST_NUMBERS // layer_size, _LEAST_LAYERS, _MOST_LAYERS))
        self._layers: deque[_Layer] = deque(maxlen=layer_count)

    @property
    def _searches(self) -> list[Search]:
        return [self._search]

    def _searched(self, state: Array, observed: Realisations, nominal: StageSolutions) -> WorstDistribution:
        steepest = self._open_ends.steepest(state)
        plan, solved, places = self._search(state, observed, nominal, steepest.rise)
        worst = self._distribution(
            plan, steepest, plan.rows, solved.values[places], solved.slopes[places], solved.points[places]
        )
        for at, distances in zip(*solved.nearest_and_farthest(places), strict=True):
            if distances.any():
                intercepts = solved.values[at] - solved.slopes[at] @ state
                self._layers.append(_Layer(intercepts, solved.slopes[at], distances, solved.points[at]))
        return worst

    def _unsearched(self, state: Array, values: Array, slopes: Array) -> WorstDistribution:
        geometry = self._geometry
        steepest = self._open_ends.known(state)
        staying = _Layer(values - slopes @ state, slopes, np.zeros(len(values)), geometry.points)
        layers = [staying, *self._layers]
        heights = np.array([layer.intercepts + layer.slopes @ state for layer in layers])
        distances = np.array([layer.distances for layer in layers])
        plan = worst_plan(geometry, MoveTable.of_one_block(heights, distances), steepest.rise)
        choices = plan.choices[:, 0]
        move_slopes = np.empty((len(choices), len(state)))
        move_points = np.empty((len(choices), geometry.dimension))
        for number, layer in enumerate(layers):
            here = np.flatnonzero(choices == number)
            move_slopes[here] = layer.slopes[plan.rows[here]]
            move_points[here] = layer.points[plan.rows[here]]
        return self._distribution(plan, steepest, plan.rows, heights[choices, plan.rows], move_slopes, move_points)
