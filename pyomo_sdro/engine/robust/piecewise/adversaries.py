"""The adversaries that distribute weight over the affine pieces of the cost."""

from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_sdro.ambiguity.base import deviations
from pyomo_sdro.ambiguity.moment_set import MomentSet
from pyomo_sdro.ambiguity.wasserstein import Wasserstein
from pyomo_sdro.common.arrays import Array, distinct_rows
from pyomo_sdro.engine.robust.adversary import FAR_WEIGHT, Adversary, Escape, LastStageAdversary, WorstDistribution
from pyomo_sdro.engine.robust.ball.geometry import Geometry
from pyomo_sdro.engine.robust.piecewise.atoms import Distributor
from pyomo_sdro.engine.robust.piecewise.moments import MomentProgram
from pyomo_sdro.engine.robust.piecewise.search import LEAST_WEIGHT, Found, PieceSearch
from pyomo_sdro.engine.robust.piecewise.transport import BoxTransport, RegionTransport
from pyomo_sdro.engine.robust.recession import direction_in_words
from pyomo_sdro.engine.robust.recourse import Recourse
from pyomo_sdro.engine.stages.stage_data import Realisations
from pyomo_sdro.engine.stages.stage_solver import StageSolutions
from pyomo_sdro.engine.stages.value_model import ValueModel
from pyomo_sdro.graph.outcomes import Outcomes
from pyomo_sdro.graph.searched import KEPT_SEARCHES, atom_count
from pyomo_sdro.risk.oracle import Weights

_SAME_POINT = 1e-6  # the share of an entry's spread by which two atoms of a conic solver's answer may differ


def piecewise_adversary(model: ValueModel, node: int, outcomes: Outcomes) -> Adversary:
    criterion = model.graph.nodes[node].criterion
    ambiguity = criterion.ambiguity
    distributor: Distributor
    if isinstance(ambiguity, Wasserstein):
        geometry = Geometry(model, node, outcomes)
        recourse = geometry.recourse
        domain = ambiguity.domain(geometry.dimension)
        in_box = domain.is_box
        distributor = (
            BoxTransport(geometry, ambiguity.norm) if in_box else RegionTransport(geometry, ambiguity.norm, domain)
        )
        spreads = np.maximum(np.ptp(outcomes.points, axis=0), ambiguity.radius / geometry.unit)
    else:
        names = model.graph.stages[model.graph.next_stage(node)].random_names
        moments = MomentSet.of(ambiguity, outcomes.points, outcomes.probabilities, names, criterion.where)
        # The observations only give the moments, and may lie anywhere. A point mass in the set stands in for them.
        mean = Outcomes(moments.mean[None], np.ones(1), outcomes.nodes[:1])
        recourse = Recourse(model, node, mean, f"The bounds of {type(ambiguity).__name__} let")
        distributor = MomentProgram(moments, criterion.risk)
        domain = moments.domain
        spreads = np.linalg.norm(moments.axes, axis=1)
        spreads = np.where(spreads > 0, spreads, deviations(outcomes.points, outcomes.probabilities))
    search = PieceSearch(recourse, distributor, domain, spreads)
    if recourse.last:
        return LastStagePieces(recourse, search, outcomes, spreads)
    return ShiftingPieces(recourse, search, outcomes, spreads, atom_count(criterion, outcomes.points.shape))


class _Minorant(NamedTuple):
    """An affine function of the state."""

    intercept: float
    slope: Array

    def __call__(self, state: Array) -> float:
        return self.intercept + float(self.slope @ state)


class _Pieces(Adversary):
    def __init__(self, recourse: Recourse, search: PieceSearch, nominal: Outcomes, spreads: Array) -> None:
        super().__init__(recourse)
        self.nominal = nominal
        self.outcomes = recourse.observations
        self._search = search
        self._spreads = spreads
        self._discount = recourse.criterion.discount

    def require_finite(self, state: Array) -> None:
        self._search.require_finite(state)

    def _minorant(self, found: Found, state: Array, counted: Array | float = 1.0) -> _Minorant:
        """What the counted atoms and the offset add to the criterion, by their planes.

        A plane's slope in the state is affine in the point, so the atoms of a piece can be summed first.
        """
        pieces, atoms = found
        count = len(pieces.heights)
        weights = np.bincount(atoms.pieces, counted * atoms.weights, count)
        moments = np.zeros(pieces.gradients.shape)
        np.add.at(moments, atoms.pieces, np.reshape(counted, (-1, 1)) * atoms.moments)
        value = float(weights @ pieces.heights + (moments * pieces.gradients).sum()) + atoms.offset
        at_origin = self.recourse.state_slopes(np.tile(pieces.origin, (count, 1)), pieces.duals)
        moved = self.recourse.state_slopes(pieces.origin + moments, pieces.duals)
        slope = weights @ at_origin + (moved - at_origin).sum(axis=0)
        return _Minorant(value - float(slope @ state), slope)

    def _atoms(self, found: Found) -> tuple[Array, Array, Escape]:
        """The distinct points that have weight, their weights, and where a vanishing weight goes."""
        atoms = found.atoms
        heavy = atoms.weights > LEAST_WEIGHT
        points = self._search.inside(found.points[heavy])
        both = np.vstack([self.nominal.points, points])
        first, group = distinct_rows(np.round(both / self._spreads / _SAME_POINT) + 0.0)
        points = both[first[group[len(self.nominal.points) :]]]
        direction = direction_in_words(self.recourse.stage, atoms.moments[-1]) if atoms.escape_share else ""
        return points, atoms.weights[heavy], Escape(direction, atoms.escape_share)


class LastStagePieces(_Pieces, LastStageAdversary):
    """On the last stage no path need lead anywhere, so the planes alone give the cut."""

    def __init__(self, recourse: Recourse, search: PieceSearch, nominal: Outcomes, spreads: Array) -> None:
        super().__init__(recourse, search, nominal, spreads)
        self._latest: tuple[_Minorant, WorstDistribution] | None = None

    @property
    def _searches(self) -> list[PieceSearch]:
        return [self._search]

    def _searched(self, state: Array, observed: Realisations, nominal: StageSolutions) -> WorstDistribution:
        found = self._search(state, nominal)
        cut = self._minorant(found, state)
        points, weights, escape = self._atoms(found)
        worst = WorstDistribution(
            weights=Weights(self._discount * self.outcomes.probabilities, 0.0, self._discount * cut(state)),
            slope=self._discount * cut.slope,
            points=points,
            nodes=np.full(len(points), self.outcomes.nodes[0]),
            point_weights=weights,
            escape=escape,
        )
        self._latest = cut, worst
        return worst

    def _unsearched(self, state: Array, values: Array, slopes: Array) -> WorstDistribution:
        """The latest cut is given again."""
        assert self._latest is not None
        cut, worst = self._latest
        return replace(worst, weights=replace(worst.weights, value=self._discount * cut(state)))


class _Kept(NamedTuple):
    """A distribution whose heaviest atoms are outcomes."""

    weights: Array  # of all outcomes
    rest: _Minorant  # what its other atoms add


class ShiftingPieces(_Pieces):
    """Before the last stage, the atoms of the latest worst distributions are outcomes, for paths to lead through."""

    def __init__(self, recourse: Recourse, search: PieceSearch, nominal: Outcomes, spreads: Array, atoms: int) -> None:
        super().__init__(recourse, search, nominal, spreads)
        count = KEPT_SEARCHES * atoms
        # Paths lead far out at the open ends, too, since the cuts must show how the future cost rises there.
        points = np.vstack([self.outcomes.points[[0] * count], search.far_points()])
        self.outcomes = recourse.with_points(points, self.outcomes.nodes[[0] * len(points)])
        self._far = slice(len(recourse.rows) + count, None)
        self._places = len(recourse.rows) + np.arange(count).reshape(KEPT_SEARCHES, atoms)
        self._kept: deque[_Kept] = deque(maxlen=KEPT_SEARCHES)
        self._searches = 0

    @property
    def exact(self) -> bool:
        """Never, for the search sees the cuts, which may fall short at points that no path has led through."""
        return False

    def search(self, state: Array, observed: Realisations, nominal: StageSolutions) -> None:
        found = self._search(state, nominal)
        places = self._places[self._searches % KEPT_SEARCHES]
        self._searches += 1
        heaviest = np.argsort(-found.atoms.weights)[: len(places)]
        heaviest = heaviest[found.atoms.weights[heaviest] > LEAST_WEIGHT]
        points = self.outcomes.points.copy()
        points[places] = points[0]
        points[places[: len(heaviest)]] = self._search.inside(found.points[heaviest])
        weights = np.zeros(len(points))
        weights[places[: len(heaviest)]] = found.atoms.weights[heaviest]
        others = np.ones(len(found.atoms.weights))
        others[heaviest] = 0.0
        self._kept.append(_Kept(weights, self._minorant(found, state, others)))
        self.outcomes = replace(self.outcomes, points=points)

    def worst(self, state: Array, values: Array, slopes: Array) -> WorstDistribution:
        weights, rest = max(self._kept, key=lambda kept: kept.weights @ values + kept.rest(state))
        value = float(weights @ values) + rest(state)
        used = weights > 0
        for_drawing = self._discount * weights
        for_drawing[self._far] = FAR_WEIGHT / max(len(for_drawing[self._far]), 1)
        return WorstDistribution(
            weights=Weights(for_drawing, self._discount * rest(state), self._discount * value),
            slope=self._discount * (weights @ slopes + rest.slope),
            points=self.outcomes.points[used],
            nodes=self.outcomes.nodes[used],
            point_weights=weights[used],
        )
