"""What the search of any set offers to the cut generator."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.engine.robust.recourse import Recourse
from pyomo_sdro.engine.stages.stage_data import Realisations
from pyomo_sdro.engine.stages.stage_solver import StageSolutions
from pyomo_sdro.graph.outcomes import Outcomes
from pyomo_sdro.risk.oracle import Weights

FAR_WEIGHT = 0.1  # with which paths are drawn through the far points, whose true weights vanish


class Escape(NamedTuple):
    """A vanishing weight that moves ever further out, and so adds to the cost without being an outcome."""

    direction: str = ""  # in words, such as "demand rise without limit"
    share: float = 0.0  # of the radius


@dataclass(frozen=True)
class WorstDistribution:
    """A distribution in the set, with the cut that it gives."""

    weights: Weights  # of the adversary's outcomes, and good only for drawing them. Its value is that of the cut.
    slope: Array  # of the cut
    points: Array  # (atoms, dimension)
    nodes: IntArray  # (atoms,) the child that each point leads to
    point_weights: Array  # (atoms,)
    escape: Escape = Escape()


class Adversary(ABC):
    """Chooses the worst distribution in one node's set, at each state.

    Any distribution in the set gives a valid cut. Only the worst gives the value of a decision.
    """

    outcomes: Outcomes  # the observations, followed by any points that drivers are to solve with them

    def __init__(self, recourse: Recourse) -> None:
        self.recourse = recourse
        self.nominal = recourse.observations  # as the results show them

    @property
    @abstractmethod
    def exact(self) -> bool:
        """Whether `worst` is the worst in the whole set, given the values of the outcomes."""

    def become_exact(self) -> bool:
        """Search exactly from now on, whatever that costs. Return whether there is a way."""
        return self.exact

    def require_finite(self, state: Array) -> None:  # noqa: B027 (a bounded set has nothing to check)
        """Raise `InfeasiblePoint` if the worst case at this state is infinite far out at an open end."""

    def upper_bound(self, state: Array) -> float:
        """A proven limit on the worst case at this state, where the search is not exact."""
        return np.inf

    @abstractmethod
    def search(self, state: Array, observed: Realisations, nominal: StageSolutions) -> None:
        """Look beyond the outcomes, whose solutions are optimal. May change `outcomes`, or raise `InfeasiblePoint`."""

    @abstractmethod
    def worst(self, state: Array, values: Array, slopes: Array) -> WorstDistribution:
        """Weigh minorants of the outcomes' values."""

    def table(self, worst: WorstDistribution, state: Array) -> tuple[Outcomes, Array]:
        """The observations and the points that weight has moved to, with their worst weights."""
        count = len(self.nominal.points)
        points = np.vstack([self.nominal.points, worst.points])
        nodes = np.append(self.nominal.nodes, worst.nodes)
        first, group = self.recourse.distinct(points, nodes)
        probabilities = np.bincount(group[:count], self.nominal.probabilities, len(first)).astype(float)
        weights = np.bincount(group[count:], worst.point_weights, len(first)).astype(float)
        return Outcomes(points[first], probabilities, nodes[first]), weights


class RecentWorst:
    """The worst distributions at the last few states that were searched."""

    _KEPT = 8

    def __init__(self) -> None:
        self._by_state: dict[bytes, WorstDistribution] = {}

    def get(self, state: Array) -> WorstDistribution | None:
        return self._by_state.get(state.tobytes())

    def put(self, state: Array, worst: WorstDistribution) -> None:
        self._by_state[state.tobytes()] = worst
        if len(self._by_state) > self._KEPT:
            del self._by_state[next(iter(self._by_state))]

    def clear(self) -> None:
        self._by_state.clear()


class Refinable(Protocol):
    """A search that may be a heuristic until it is told to be exact."""

    @property
    def exact(self) -> bool: ...

    def become_exact(self) -> bool: ...


class LastStageAdversary(Adversary):
    """On the last stage the worst case at a state never changes, so a recent state is not searched again."""

    def __init__(self, recourse: Recourse) -> None:
        super().__init__(recourse)
        self._recent = RecentWorst()

    @property
    @abstractmethod
    def _searches(self) -> Sequence[Refinable]: ...

    @abstractmethod
    def _searched(self, state: Array, observed: Realisations, nominal: StageSolutions) -> WorstDistribution:
        """Search at a new state, with the arguments of `search`."""

    @abstractmethod
    def _unsearched(self, state: Array, values: Array, slopes: Array) -> WorstDistribution:
        """What earlier searches give at a new state, with the arguments of `worst`."""

    @property
    def exact(self) -> bool:
        return all(search.exact for search in self._searches)

    def become_exact(self) -> bool:
        self._recent.clear()
        able = [search.become_exact() for search in self._searches]
        return all(able)

    def search(self, state: Array, observed: Realisations, nominal: StageSolutions) -> None:
        if self._recent.get(state) is None:
            self._recent.put(state, self._searched(state, observed, nominal))

    def worst(self, state: Array, values: Array, slopes: Array) -> WorstDistribution:
        return self._recent.get(state) or self._unsearched(state, values, slopes)
