"""Choose trial decisions for exact passes: a level method with on-demand accuracy.

A trial is the decision nearest to the incumbent at which the cuts promise a given share of the gap. It is first put
to a cheap lower model. Only if that model does not rule it out is it worth an exact pass.
"""

from collections.abc import Callable

import numpy as np

from pyomo_sdro.common.arrays import Array
from pyomo_sdro.engine.control.run import Run, relative_gap
from pyomo_sdro.engine.control.verdicts import Unbounded
from pyomo_sdro.engine.stages.box import FALLING
from pyomo_sdro.engine.stages.stage_solver import StageSolutions
from pyomo_sdro.engine.two_stage.minorants import Minorants
from pyomo_sdro.engine.two_stage.problem import FIRST, TwoStage


class LevelSearch:
    """Integrality is relaxed, so that on a model with integers it finds cuts and a bound, but no decision."""

    def __init__(
        self,
        problem: TwoStage,
        run: Run,
        cheap: Minorants,
        solve_all: Callable[[Array], StageSolutions],
    ):
        self._problem, self._run, self._cheap, self._solve_all = problem, run, cheap, solve_all
        self._counts = not any(stage.integer.any() for stage in problem.model.graph.stages)
        self._incumbent, self.upper = np.zeros(0), np.inf
        self._master_solution = problem.solve_master()
        self._share, self._promised = 0.5, -np.inf
        self._working = np.zeros(0, dtype=np.int64)
        self._polished = self._stalled = False

    def exact_pass(self, decision: Array) -> None:
        problem, state = self._problem, self._problem.state(decision)
        solutions, outcomes = self._solve_all(state), problem.model.branching(FIRST).outcomes
        if problem.accept(decision, solutions, outcomes.points):
            self._cheap.add(state, solutions)
            weights, gain = problem.model.add_cut(
                FIRST, state, solutions.values, solutions.slopes, force=not self._master_solution.proven
            )
            value = problem.own_cost(decision) + weights.value
            if np.isfinite(self.upper):
                kept = (self.upper - value) / max(self.upper - self._promised, 1e-300)
                self._share = (
                    1 - (1 - self._share) / (4 if kept > 0.97 else 2) if kept > 0.75 else 0.5 if kept > 0 else 0.35
                )
            self._stalled = gain == 0 and value >= self.upper - 1e-12 * abs(value)
            if value < self.upper:
                self._incumbent, self.upper = decision, value
            if self._counts:
                problem.offer(self._run.found, decision, weights)
        self._minimise()

    def _minimise(self) -> None:
        self._master_solution = self._problem.solve_master()
        if self._master_solution.proven:
            self._run.raise_bound(self._master_solution.value, self._problem.model.cold_bound)

    def _near(self) -> bool:
        if self._master_solution.proven and self._counts:
            return self._run.closed
        return relative_gap(self._master_solution.value, self.upper) <= max(self._run.settings.tolerance, 1e-3)

    def next_trial(self) -> Array | None:
        """None once the gap is closed, or cannot be closed any further."""
        problem, last = self._problem, np.zeros(0)
        while np.isfinite(self.upper):
            master_solution = self._master_solution
            if self._near() or (self._stalled and self._share == 1):
                if master_solution.proven:
                    return self._polish()
                if problem.box.largest:
                    problem.box.expect_fall(master_solution.value, problem.stage.name)
                    raise Unbounded(f"in stage {problem.stage.name}, {FALLING}.")
                problem.box.grow(master_solution.value)
                self._stalled = False
                self._minimise()
                return self._master_solution.decision
            if self._stalled:
                self._share, self._stalled = 1.0, False
            level = self.upper - self._share * (self.upper - master_solution.value)
            trial = master_solution.decision if self._share > 0.99 else self._projection(level)
            self._promised, gain = self._cheap_cut(trial)
            if self._promised <= level + 0.3 * (self.upper - level) or gain == 0 or np.array_equal(trial, last):
                return trial
            last = trial  # a steep cut may gain something that the master's tolerance does not see
            self._minimise()
        return self._master_solution.decision

    def _polish(self) -> Array | None:
        """The master's minimiser is a vertex, and often the exact optimum. Try it once if the cheap model agrees."""
        master_solution, polished, self._polished = self._master_solution, self._polished, True
        if polished or not self._counts or relative_gap(master_solution.value, self.upper) <= 1e-9:
            return None
        promising = self._cheap_cut(master_solution.decision)[0] <= master_solution.value + 0.1 * (
            self.upper - master_solution.value
        )
        return master_solution.decision if promising else None

    def _cheap_cut(self, decision: Array) -> tuple[float, float]:
        state = self._problem.state(decision)
        weights, gain = self._problem.model.add_cut(FIRST, state, *self._cheap.at(state))
        return self._problem.own_cost(decision) + weights.value, gain

    def _projection(self, level: float) -> Array:
        """Project on a working set of cuts until no other is violated. Failing that, go straight for the minimiser."""
        problem = self._problem
        levels, slopes = problem.whole_cuts(*problem.minorants())
        working = np.union1d(self._working, np.arange(max(len(levels) - 20, 0), len(levels)))
        while move := problem.master.project(self._incumbent, slopes[working], level - levels[working]):
            excess = levels + slopes @ move.decision - level - 0.01 * (self.upper - level)
            self._working = working[move.multipliers > 0]
            if excess.max() <= 0:
                return move.decision
            if (excess[working] > 0).any():
                break
            working = np.union1d(working, np.argsort(-excess)[:50])
        return self._incumbent + self._share * (self._master_solution.decision - self._incumbent)

    def close(self, trial: Array | None = None, rule: str = "gap") -> None:
        """Make one exact pass an iteration, until the gap is closed."""
        trial = self._master_solution.decision if trial is None else trial
        while trial is not None:
            self.exact_pass(trial)
            trial = self.next_trial()
            done = "" if trial is not None or not self._counts else rule if self._run.closed else "stalled"
            self._run.end_iteration(self._problem.model.lp_solves, done)
