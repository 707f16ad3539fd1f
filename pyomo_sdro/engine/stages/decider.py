"""The decisions of the policy that a value model's cuts define.

A stage's LP can have several optima, and those that hand on different states can differ greatly in their true future
cost. Training, measuring, simulating and deciding must all take the same one. So a tiny tie-breaking cost, which
depends on the stage and its cuts alone, is put on the outgoing states, and a tinier one on the other variables. No cut
and no bound comes from an LP with that cost.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.common.tolerances import NEGLIGIBLE, TIE_BREAK
from pyomo_sdro.engine.lp.batch import OPTIMAL, UNBOUNDED, Pattern, of_members
from pyomo_sdro.engine.lp.cut_pool import CutPool
from pyomo_sdro.engine.stages.stage_data import Realisations
from pyomo_sdro.engine.stages.stage_solver import StageSolutions, StageSolver
from pyomo_sdro.engine.stages.value_model import ValueModel
from pyomo_sdro.errors import NumericalError
from pyomo_sdro.graph.stage import StageProblem, is_steep_utility

_FAR = 1e4  # times the data's magnitude. A bound beyond it stands for none.
_OTHER_VARIABLES = 0.2  # their tie-breaking cost, as a share of a state's
_BESIDE_UTILITIES = 1 / 32  # of the usual cost. On rich paths, a steep utility's own slopes are as small as that.
_GOLDEN = 0.6180339887  # its multiples spread evenly over the unit interval


class _Preferences:
    """For each column, how much more of it is preferred: 1 or -1 for a state, less for another, or 0."""

    def __init__(self, stage: StageProblem, pool: CutPool, far: float) -> None:
        has_lower = np.abs(stage.lower) < far
        has_upper = np.abs(stage.upper) < far
        strength = np.full(len(has_lower), 0.0 if stage.integer.any() else _OTHER_VARIABLES)  # odd costs slow a MIP
        strength[stage.state] = 1.0
        self.towards_bounds = strength * np.where(has_lower, -1.0, 1.0 * has_upper)  # which can make no LP unbounded
        self._by_cuts = self.towards_bounds.copy()
        self._by_cuts[stage.state[has_upper[stage.state]]] = 1.0
        self._undecided = np.ones(len(stage.state), dtype=bool)
        self._pool = pool
        self._state = stage.state
        self._cuts_seen = 0

    def by_cuts(self) -> Array:
        """A state goes the way that the first cut with a slope in it says is better. Until then, it is kept high."""
        if self._cuts_seen < self._pool.count and np.count_nonzero(self._undecided):
            gains = self._pool.shared[:-1, self._cuts_seen : self._pool.count]
            sloped = np.abs(gains) > NEGLIGIBLE
            decided = np.flatnonzero(self._undecided & sloped.any(axis=1))
            first_cut = sloped[decided].argmax(axis=1)
            self._by_cuts[self._state[decided]] = np.sign(gains[decided, first_cut])
            self._undecided[decided] = False
            self._cuts_seen = self._pool.count
        return self._by_cuts


def _has_same_rays(pattern: Pattern) -> bool:
    """Whether an LP that is unbounded once is so for all states and outcomes in which it is feasible."""
    return not (len(pattern.cost_columns) or len(pattern.entry_rows))


class _TieBreaker(NamedTuple):
    """A node's solver with tie-breaking costs."""

    preferences: bytes
    plain: StageSolver  # the solver without them, which changes when the node's program becomes mixed-integer
    solver: StageSolver
    on_random_costs: Array  # the tie-breaking costs of the columns whose costs the outcomes give


class Decider:
    """Makes the policy's decisions. Integer variables get integer values."""

    def __init__(self, model: ValueModel) -> None:
        self.model = model
        self.breaks_ties = True  # may be turned off where the decisions are kept in a plan
        self._far = _FAR * model.magnitude
        self._tie_cost = TIE_BREAK * (_BESIDE_UTILITIES if is_steep_utility(model.graph.stages) else 1.0)
        self._preferences: dict[int, _Preferences] = {}
        self._by_cuts: dict[int, _TieBreaker] = {}
        self._towards_bounds: dict[int, _TieBreaker] = {}
        self._unbounded_with: dict[int, tuple[CutPool, int]] = {}  # the cuts with which the cost `by_cuts` met a ray

    def decide(self, node: int, realisations: Realisations, members: IntArray, states: Array) -> StageSolutions:
        """Decide for these outcomes from states (1 or members, incoming).

        The future cost by the cuts follows the stage's own columns in `primal`. The values and duals bound nothing.
        """
        model = self.model
        model.check()
        model.lp_solves += len(members)
        if not self.breaks_ties:
            return self.plain_solver(node).solve(realisations, members, states, True)
        if model.is_last(node):  # where all nodes have the same LP
            node = model.graph.layers[-1][0]
        stage = model.graph.stages[model.graph.nodes[node].stage]
        if node not in self._preferences:
            self._preferences[node] = _Preferences(stage, self.plain_solver(node).pool, self._far)
        preferences = self._preferences[node]
        safe = preferences.towards_bounds
        if node in self._unbounded_with and self._unbounded_with[node] == self._cuts_of(node):
            return self._solve(self._towards_bounds, node, safe, realisations, members, states)
        solutions = self._solve(self._by_cuts, node, preferences.by_cuts(), realisations, members, states)
        far = np.abs(solutions.primal.take(stage.state, axis=1)) >= self._far
        ordinary = not (np.count_nonzero(far) or np.count_nonzero(solutions.status))
        if ordinary or np.array_equal(preferences.by_cuts(), safe):
            return solutions
        # A state that is free to grow may have been drawn out by the tie-breaking cost alone.
        unbounded = solutions.status == UNBOUNDED
        if unbounded.any() and _has_same_rays(model.data[model.graph.nodes[node].stage].pattern):
            self._unbounded_with[node] = self._cuts_of(node)
        drawn_out = np.flatnonzero(unbounded | (far.any(axis=1) & (solutions.status == OPTIMAL)))
        if len(drawn_out):
            starts = of_members(states, drawn_out)
            again = self._solve(self._towards_bounds, node, safe, realisations, members[drawn_out], starts)
            solutions.status[drawn_out] = again.status
            solutions.primal[drawn_out] = again.primal
            solutions.reasons.update({int(drawn_out[at]): reason for at, reason in again.reasons.items()})
        return solutions

    def plain_solver(self, node: int) -> StageSolver:
        """The node's solver without the tie-breaking cost."""
        return self.model.exact_solver(node)

    def _cuts_of(self, node: int) -> tuple[CutPool, int]:
        pool = self.plain_solver(node).pool
        return pool, pool.count

    def _solve(
        self,
        breakers: dict[int, _TieBreaker],
        node: int,
        preferences: Array,
        realisations: Realisations,
        members: IntArray,
        states: Array,
    ) -> StageSolutions:
        breaker = breakers.get(node)
        plain = self.plain_solver(node)
        if breaker is None or breaker.plain is not plain or breaker.preferences != preferences.tobytes():
            breaker = breakers[node] = self._tie_breaker(node, plain, preferences)
        tilted = realisations
        if np.count_nonzero(breaker.on_random_costs):
            batch = realisations.batch
            tilted = replace(realisations, batch=batch._replace(cost=batch.cost + breaker.on_random_costs))
        try:
            return breaker.solver.solve(tilted, members, states, True)
        except NumericalError:  # the tiny cost can make a ray too flat to classify, and any optimum is better than none
            return plain.solve(realisations, members, states, True)

    def _tie_breaker(self, node: int, plain: StageSolver, preferences: Array) -> _TieBreaker:
        # The sizes bear no simple ratios, so that trading one variable for another is no tie either.
        sizes = 1 + 2 * (_GOLDEN * np.arange(len(preferences)) ** 1.5 % 1)
        costs = -self._tie_cost * preferences * sizes
        backends = self.model.backends.for_deciding(self.model.graph.nodes[node].stage)
        solver = plain.with_costs(plain.data.stage.cost + costs, backends)
        return _TieBreaker(preferences.tobytes(), plain, solver, costs[plain.data.pattern.cost_columns])
