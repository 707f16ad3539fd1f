"""The decisions of the policy that a value model's cuts define.

A stage's LP can have several optima, and those that hand on different states can differ greatly in their true future
cost. Training, measuring, simulating and deciding must all take the same one. So a tiny cost, which depends on the
stage and its cuts alone, is put on the outgoing states, and a tinier one on the other variables. No cut and no bound
comes from an LP with that cost.
"""

from dataclasses import replace

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.engine.lp.batch import OPTIMAL, UNBOUNDED
from pyomo_sdro.engine.lp.cut_pool import CutPool
from pyomo_sdro.engine.stages.stage_data import Realisations
from pyomo_sdro.engine.stages.stage_solver import StageSolutions, StageSolver
from pyomo_sdro.engine.stages.value_model import MIP_GAP, ValueModel
from pyomo_sdro.graph.stage import StageProblem

_TIE = 1e-5  # a hundred times the LP solvers' tolerance, and far below the ordinary costs, which are scaled to about 4
_FAR = 1e4  # times the data's magnitude. A bound beyond it stands for none.


class _Leaning:
    """For each column, how much more of it is preferred: 1 or -1 for a state, less for another, or 0."""

    def __init__(self, stage: StageProblem, pool: CutPool, far: float) -> None:
        floored, capped, state = np.abs(stage.lower) < far, np.abs(stage.upper) < far, stage.state
        strength = np.full(len(floored), 0.0 if stage.integer.any() else 0.2)  # odd costs slow a MIP down
        strength[state] = 1.0
        self.towards_bounds = strength * np.where(floored, -1.0, 1.0 * capped)  # which can make no LP unbounded
        self._signs, self._open = self.towards_bounds.copy(), np.ones(len(state), dtype=bool)
        self._signs[state[capped[state]]] = 1.0
        self._pool, self._state, self._seen = pool, state, 0

    def by_cuts(self) -> Array:
        """A state goes the way that the first cut to tell says is better. Until then, keep what can be kept."""
        if self._seen < self._pool.count and np.count_nonzero(self._open):
            gains = self._pool.shared[:-1, self._seen : self._pool.count]
            telling = np.abs(gains) > 1e-9
            told = np.flatnonzero(self._open & telling.any(axis=1))
            self._signs[self._state[told]] = np.sign(gains[told, telling[told].argmax(axis=1)])
            self._open[told], self._seen = False, self._pool.count
        return self._signs


class Decider:
    """Integer variables get integer values."""

    def __init__(self, model: ValueModel) -> None:
        self.model, self._far = model, _FAR * model.magnitude
        self.breaks_ties = True  # may be turned off where the decisions are kept in a plan
        self._leanings: dict[int, _Leaning] = {}
        self._solvers: dict[tuple[int, bool], tuple[tuple[bytes, bool], StageSolver, Array]] = {}

    def decide(self, node: int, realisations: Realisations, members: IntArray, states: Array) -> StageSolutions:
        """Decide for these outcomes from states (1 or members, incoming).

        The future cost by the cuts follows the stage's own columns in `primal`. The values and duals bound nothing.
        """
        model, stage = self.model, self.model.graph.stages[self.model.graph.nodes[node].stage]
        model.check()
        model.lp_solves += len(members)
        if not self.breaks_ties:
            return self.plain_solver(node).solve(realisations, members, states, True)
        if model.is_last(node):  # where all nodes have the same LP
            node = model.graph.layers[-1][0]
        if node not in self._leanings:
            self._leanings[node] = _Leaning(stage, self.plain_solver(node).pool, self._far)
        leaning = self._leanings[node]
        solutions = self._solve((node, False), leaning.by_cuts(), realisations, members, states)
        far = np.abs(solutions.primal.take(stage.state, axis=1)) >= self._far
        ordinary = not (np.count_nonzero(far) or np.count_nonzero(solutions.status))
        if ordinary or np.array_equal(leaning.by_cuts(), leaning.towards_bounds):
            return solutions
        # A state that is free to grow may have been drawn out by the tie-breaking cost alone.
        drawn_out = np.flatnonzero((solutions.status == UNBOUNDED) | (far.any(axis=1) & (solutions.status == OPTIMAL)))
        if len(drawn_out):
            starts = states[drawn_out] if len(states) > 1 else states
            again = self._solve((node, True), leaning.towards_bounds, realisations, members[drawn_out], starts)
            solutions.status[drawn_out], solutions.primal[drawn_out] = again.status, again.primal
            solutions.reasons.update({int(drawn_out[at]): reason for at, reason in again.reasons.items()})
        return solutions

    def plain_solver(self, node: int) -> StageSolver:
        """The node's solver without the tie-breaking cost."""
        return self.model.whole_solver(node)

    def _solve(
        self, key: tuple[int, bool], signs: Array, realisations: Realisations, members: IntArray, states: Array
    ) -> StageSolutions:
        kind = signs.tobytes(), self.model.is_mixed(key[0])
        if key not in self._solvers or self._solvers[key][0] != kind:
            self._solvers[key] = kind, *self._tilted(key[0], signs)
        _, solver, tilt = self._solvers[key]
        if np.count_nonzero(tilt):  # the outcomes give these costs
            realisations = replace(realisations, batch=realisations.batch._replace(cost=realisations.batch.cost + tilt))
        return solver.solve(realisations, members, states, True)

    def _tilted(self, node: int, signs: Array) -> tuple[StageSolver, Array]:
        """A solver with the tie-breaking costs, and those of them that belong on the random costs."""
        model, place = self.model, self.model.graph.nodes[node]
        stage = model.graph.stages[place.stage]
        # The sizes bear no simple ratios, so that trading one variable for another is no tie either.
        tilt = -_TIE * signs * (1 + 2 * (0.6180339887 * np.arange(len(signs)) ** 1.5 % 1))
        data, pool = model.data[place.stage].of(replace(stage, cost=stage.cost + tilt)), self.plain_solver(node).pool
        mip = (MIP_GAP, model.check) if model.is_mixed(node) else None
        name = "" if model.is_last(node) else place.name
        solver = model.solver_kind(node)(data, pool, name, model.kernel, mip, model.check)
        solver.share_basis(self.plain_solver(node))
        return solver, tilt[data.pattern.cost_columns]
