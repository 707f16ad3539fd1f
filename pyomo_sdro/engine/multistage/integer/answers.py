"""The decisions that a node's MIPs have found, which spare most later solves.

A decision stays feasible for its outcome and its copy of the state, unless a feasibility cut forbids it. So its value
under the present cuts caps the height of every Lagrangian cut. Cuts only rise, so a decision that was optimal at a
state still is if no cut has risen where it leads.
"""

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray, grown
from pyomo_sdro.engine.multistage.integer.future import Future
from pyomo_sdro.engine.stages.mixed.lagrangian import Priced

_MOST = 400  # answers of one outcome
_MOST_NUMBERS = 2_000_000  # of all together


class Answers:
    """Outcomes are known by numbers. `future` is None in the last stage."""

    def __init__(self, width: int, future: Future | None) -> None:
        self._future, self._seen = future, 0
        self._copies, self._handed = np.zeros((0, width)), np.zeros((0, len(future.encoding.free) if future else 0))
        self._costs, self._futures, self._bounds = np.zeros(0), np.zeros(0), np.zeros(0)
        self._count = 0
        self._of: dict[int, list[int]] = {}
        self._optimal: dict[tuple[int, bytes], int] = {}

    def refresh(self) -> None:
        """Take account of the cuts that have come since the last call."""
        if self._count * (self._copies.shape[1] + self._handed.shape[1] + 50) > _MOST_NUMBERS:
            self._count, self._of, self._optimal = 0, {}, {}
        if (future := self._future) is None or self._seen == future.pool.count:
            return
        used = slice(self._count)
        self._futures[used] = np.maximum(self._futures[used], future.at(self._handed[used], self._seen))
        self._seen = future.pool.count
        if not future.complete:
            self._optimal.clear()

    def add(self, outcomes: IntArray, copies: Array, priced: Priced, held: Array | None = None) -> None:
        """`held` is the state at which the answers are optimal, if the copies were held at one."""
        start, end = self._count, self._count + len(outcomes)
        arrays = self._copies, self._handed, self._costs, self._futures, self._bounds
        self._copies, self._handed, self._costs, self._futures, self._bounds = (grown(each, end) for each in arrays)
        new, futures = slice(start, end), np.zeros(len(outcomes))
        if self._future is not None:
            self._handed[new] = self._future.points_of(priced.handed)
            futures = priced.handed[:, len(self._future.encoding.linear)]
        self._copies[new], self._costs[new], self._futures[new] = copies, priced.values - futures, futures
        self._bounds[new], self._count = priced.intercepts, end
        for place, outcome in enumerate(outcomes.tolist(), start):
            self._of.setdefault(outcome, []).append(place)
            if held is not None:
                self._optimal[outcome, held.tobytes()] = place

    def at(self, outcomes: IntArray, state: Array) -> tuple[Array, Array]:
        """Proven bounds on the outcomes' values at a state, and the values of their last decisions there."""
        key = state.tobytes()
        places = np.array([self._optimal.get((outcome, key), -1) for outcome in outcomes.tolist()])
        bounds, values, known = np.full(len(places), -np.inf), np.full(len(places), np.inf), places >= 0
        places = places[known]
        bounds[known], values[known] = self._bounds[places], self._costs[places] + self._futures[places]
        return bounds, values

    def of(self, outcome: int) -> tuple[Array, Array]:
        """The copies of an outcome's latest answers that are still feasible, and their values."""
        places = np.array(self._of.get(outcome, [])[-_MOST:], dtype=np.int64)
        values = self._costs[places] + self._futures[places]
        return self._copies[places[values < np.inf]], values[values < np.inf]
