"""The adversaries that send each observation to its own worst point, and then weigh those costs by the criterion."""

from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_sdro.ambiguity.wasserstein import Wasserstein
from pyomo_sdro.common.arrays import Array, IntArray, distinct_rows
from pyomo_sdro.engine.robust.adversary import Adversary, LastStageAdversary, WorstDistribution
from pyomo_sdro.engine.robust.ball.geometry import BLAME, require_inside
from pyomo_sdro.engine.robust.points.neighbourhoods import BallNeighbourhoods, RegionNeighbourhoods
from pyomo_sdro.engine.robust.points.search import PointSearch, WorstPoints
from pyomo_sdro.engine.robust.recourse import Recourse
from pyomo_sdro.engine.stages.stage_data import Realisations
from pyomo_sdro.engine.stages.stage_solver import StageSolutions
from pyomo_sdro.engine.stages.value_model import ValueModel
from pyomo_sdro.graph.outcomes import Outcomes
from pyomo_sdro.graph.searched import KEPT_SEARCHES, lists_vertices

REGION_BLAME = "The region lets"
_LEAST_GAIN = 1e-9  # relative, for which a point becomes an outcome
_MOST_NUMBERS = 10_000_000  # in the minorants that the last stage keeps
_LEAST_LAYERS = 4  # of those minorants, each with one point for every observation
_MOST_LAYERS = 100


class Searches(NamedTuple):
    """A node's searches, of which one may be absent."""

    recourse: Recourse
    cost: PointSearch | None  # of the entries whose worst cost counts
    feasibility: PointSearch | None  # of all entries with regions, where some of them are weighed by a distribution

    @property
    def all(self) -> list[PointSearch]:
        return [search for search in (self.feasibility, self.cost) if search is not None]


def point_adversary(model: ValueModel, node: int, outcomes: Outcomes) -> Adversary:
    ambiguity = model.graph.nodes[node].criterion.ambiguity
    if isinstance(ambiguity, Wasserstein) and ambiguity.searched:
        recourse = Recourse(model, node, outcomes, BLAME)
        require_inside(recourse.stage, outcomes.points, ambiguity)
        searches = Searches(recourse, PointSearch(recourse, BallNeighbourhoods(outcomes, ambiguity), True), None)
    else:
        searches = _region_searches(model, node, outcomes)
    if searches.recourse.last:
        return LastStagePoints(searches)
    worth_listing = any(search.varies for search in searches.all) and lists_vertices(
        model.graph, node, len(outcomes.points)
    )
    if worth_listing and all(np.isfinite(search.sets.vertex_count) for search in searches.all):
        return ListedPoints(searches)
    return ShiftingPoints(searches)


def _region_searches(model: ValueModel, node: int, outcomes: Outcomes) -> Searches:
    stage = model.graph.stages[model.graph.next_stage(node)]
    regions = model.graph.nodes[node].criterion.regions
    costly = [region for region in regions if not region.has_distribution]
    observations = _merged(replace(outcomes, points=RegionNeighbourhoods(stage, outcomes, costly).points))
    recourse = Recourse(model, node, observations, REGION_BLAME)
    cost = PointSearch(recourse, RegionNeighbourhoods(stage, observations, costly), True) if costly else None
    if len(costly) == len(regions):
        return Searches(recourse, cost, None)
    centred = _merged(replace(observations, points=RegionNeighbourhoods(stage, observations, regions).points))
    return Searches(recourse, cost, PointSearch(recourse, RegionNeighbourhoods(stage, centred, regions), False))


def _merged(outcomes: Outcomes) -> Outcomes:
    first, group = distinct_rows(np.column_stack([outcomes.points, outcomes.nodes]))
    return Outcomes(
        outcomes.points[first], np.bincount(group, outcomes.probabilities).astype(float), outcomes.nodes[first]
    )


class _Points(Adversary):
    def __init__(self, searches: Searches) -> None:
        super().__init__(searches.recourse)
        self.searches = searches
        self.outcomes = self.nominal
        criterion = self.recourse.criterion.on_listed_points()
        self._oracle = criterion.oracle(self.nominal.points)

    def _distribution(self, members: IntArray, worst: WorstPoints) -> WorstDistribution:
        """Weigh each observation's point, given the outcome that stands for it."""
        weighed = self._oracle(worst.values, self.nominal.probabilities)
        weights = np.bincount(members, weighed.weights, len(self.outcomes.points)).astype(float)
        slope = weighed.weights @ worst.slopes
        return WorstDistribution(
            replace(weighed, weights=weights), slope, worst.points, self.nominal.nodes, weighed.weights
        )

    def table(self, worst: WorstDistribution, state: Array) -> tuple[Outcomes, Array]:
        """The points at which rows without recourse bind are shown too, without weight."""
        search = self.searches.all[0]
        points, rows = search.binding_points(state)
        with_binding = replace(
            worst,
            points=np.vstack([worst.points, points]),
            nodes=np.append(worst.nodes, search.sets.nodes[rows]),
            point_weights=np.append(worst.point_weights, np.zeros(len(rows))),
        )
        return super().table(with_binding, state)


class _BeforeLastStage(_Points):
    """Each observation has some of the outcomes as its options, so that paths lead through the worst points."""

    _options: IntArray  # (options, observations)

    def require_finite(self, state: Array) -> None:
        for search in self.searches.all:
            search.require_finite(state)

    def worst(self, state: Array, values: Array, slopes: Array) -> WorstDistribution:
        members = self._options[values[self._options].argmax(axis=0), self.recourse.rows]
        return self._distribution(members, WorstPoints(self.outcomes.points[members], values[members], slopes[members]))


class ListedPoints(_BeforeLastStage):
    """Every vertex is an outcome. The first vertex of an observation takes its place, which keeps the tree small."""

    def __init__(self, searches: Searches) -> None:
        super().__init__(searches)
        cost_points = self.nominal.points
        options = self.recourse.rows[None]
        if searches.cost is not None:
            cost_points, options = searches.cost.sets.all_vertices()
        points = [cost_points[options[0]], cost_points[options[1:].ravel()]]
        nodes = [np.tile(self.nominal.nodes, len(options))]
        if searches.feasibility is not None:
            vertices, places = searches.feasibility.sets.all_vertices()
            points.append(vertices[places.ravel()])
            nodes.append(np.tile(searches.feasibility.sets.nodes, len(places)))
        everything = Outcomes(np.vstack(points), np.zeros(sum(map(len, nodes))), np.concatenate(nodes))
        everything.probabilities[self.recourse.rows] = self.nominal.probabilities
        first, group = distinct_rows(np.column_stack([everything.points, everything.nodes]))
        kept = np.union1d(self.recourse.rows, first)
        self._options = np.searchsorted(kept, first[group[: options.size]]).reshape(options.shape)
        self.outcomes = Outcomes(everything.points[kept], everything.probabilities[kept], everything.nodes[kept])

    @property
    def exact(self) -> bool:
        return all(search.rays_are_exact for search in self.searches.all)

    def search(self, state: Array, observed: Realisations, nominal: StageSolutions) -> None:
        self.require_finite(state)


class ShiftingPoints(_BeforeLastStage):
    """With too many vertices to list, each observation has further outcomes that hold its latest worst points."""

    def __init__(self, searches: Searches) -> None:
        super().__init__(searches)
        copies = KEPT_SEARCHES if searches.cost is not None and searches.cost.varies else 0
        self.outcomes = self.recourse.with_points(
            np.tile(self.nominal.points, (copies, 1)), np.tile(self.nominal.nodes, copies)
        )
        self._options = np.arange(len(self.outcomes.points)).reshape(1 + copies, -1)
        self._replaced = np.zeros(len(self.recourse.rows), dtype=np.int64)  # how often, for each observation

    @property
    def exact(self) -> bool:
        """Only if the point cannot change the decision. Else the cuts may fall short where no path has led."""
        return all(not search.varies and search.rays_are_exact for search in self.searches.all)

    def require_finite(self, state: Array) -> None:
        for search in self.searches.all:
            search.require_finite(state)
            search.require_conditions(state)

    def worst(self, state: Array, values: Array, slopes: Array) -> WorstDistribution:
        cost = self.searches.cost
        if cost is None or cost.varies:
            return super().worst(state, values, slopes)
        rows = self.recourse.rows
        return self._distribution(rows, cost.shifted(state, values[rows], slopes[rows]))

    def search(self, state: Array, observed: Realisations, nominal: StageSolutions) -> None:
        if self.searches.feasibility is not None:
            self.searches.feasibility(state)
        if self.searches.cost is None or not self.searches.cost.varies:
            self.require_finite(state)
            return
        found = self.searches.cost(state)
        known = nominal.values[self._options].max(axis=0)
        rows = np.flatnonzero(found.values > known + _LEAST_GAIN * (1 + np.abs(known)))
        if len(rows):
            points = self.outcomes.points.copy()
            points[self._options[1 + self._replaced[rows] % KEPT_SEARCHES, rows]] = found.points[rows]
            self._replaced[rows] += 1
            self.outcomes = replace(self.outcomes, points=points)


class LastStagePoints(_Points, LastStageAdversary):
    """The worst points are solved apart from the observations.

    At a state that has not been searched, the minorants of earlier worst points give a cut without any LP.
    """

    latest: WorstPoints  # of the last state that was searched

    def __init__(self, searches: Searches) -> None:
        super().__init__(searches)
        layer_size = self.nominal.points.size + len(self.recourse.rows) * (self.recourse.stage.incoming + 1)
        layer_count = int(np.clip(_MOST_NUMBERS // layer_size, _LEAST_LAYERS, _MOST_LAYERS))
        self._layers: deque[WorstPoints] = deque(maxlen=layer_count)  # whose values are those at the state zero

    @property
    def _searches(self) -> list[PointSearch]:
        return self.searches.all

    def upper_bound(self, state: Array) -> float:
        _, cost, feasibility = self.searches
        if cost is None or not (feasibility is None or feasibility.exact):
            return np.inf
        limits = cost.upper_bounds(state)
        return np.inf if limits is None else self._oracle(limits, self.nominal.probabilities).value

    def _searched(self, state: Array, observed: Realisations, nominal: StageSolutions) -> WorstDistribution:
        if self.searches.feasibility is not None:
            self.searches.feasibility(state)
        found = WorstPoints(self.nominal.points, nominal.values, nominal.slopes)
        if self.searches.cost is not None:
            found = self.searches.cost(state)
            self._layers.append(found._replace(values=found.values - found.slopes @ state))
        self.latest = found
        return self._distribution(self.recourse.rows, found)

    def _unsearched(self, state: Array, values: Array, slopes: Array) -> WorstDistribution:
        best = WorstPoints(self.nominal.points.copy(), values.copy(), slopes.copy())
        for layer in self._layers:
            heights = layer.values + layer.slopes @ state
            higher = heights > best.values
            best.points[higher] = layer.points[higher]
            best.values[higher] = heights[higher]
            best.slopes[higher] = layer.slopes[higher]
        return self._distribution(self.recourse.rows, best)
