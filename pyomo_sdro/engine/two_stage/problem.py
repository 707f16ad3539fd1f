"""A graph with two stages and one first decision, as the two-stage drivers see it."""

from dataclasses import dataclass

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.engine.control.plan import Plan, Step
from pyomo_sdro.engine.control.run import Findings
from pyomo_sdro.engine.control.verdicts import Infeasible, Unbounded
from pyomo_sdro.engine.lp.batch import INFEASIBLE, UNBOUNDED
from pyomo_sdro.engine.stages.box import Box
from pyomo_sdro.engine.stages.elastic import situation
from pyomo_sdro.engine.stages.stage_solver import StageSolutions
from pyomo_sdro.engine.stages.value_model import NO_STATE, ValueModel
from pyomo_sdro.engine.two_stage.curved_master import CurvedMaster
from pyomo_sdro.engine.two_stage.master import Master
from pyomo_sdro.graph.policy_graph import ROOT
from pyomo_sdro.risk.oracle import Weights

FIRST = 1  # the first stage's only node
_ONLY = np.zeros(1, dtype=np.int64)


@dataclass(frozen=True)
class MasterSolution:
    """The minimum of the first stage's cost plus its cuts."""

    decision: Array
    value: float
    proven: bool  # not if there are no cuts yet, or if a box was needed


class TwoStage:
    def __init__(self, model: ValueModel) -> None:
        self.model, self.pool, self._root = model, model.pool(FIRST), model.branching(ROOT)
        self.stage, self.criterion = model.graph.stages[0], model.graph.nodes[FIRST].criterion
        self.recourse, self.second = model.data[1], int(model.graph.nodes[FIRST].children[0])
        program = model.data[0].instance(self._root.realisations)
        self.cost, self.constant = program.cost, float(self._root.realisations.constant[0])
        metric = np.ones(len(self.cost))
        if self.stage.hands_on_cost:  # that column only repeats the others, and must not make their steps shorter
            metric[-1] = 1 / max(float((program.matrix[[-1]].data ** 2).sum()), 1.0)
        squares, self.box = self.stage.squares, Box(model.magnitude)
        self.master = (
            CurvedMaster(program, self.pool, metric, self.stage) if squares else Master(program, self.pool, metric)
        )

    def true(self, decision: Array) -> Array:
        """With the true squares in their columns, whatever tangents the decision was found with."""
        return self.master.true(decision) if isinstance(self.master, CurvedMaster) else decision

    def state(self, decision: Array) -> Array:
        return self.true(decision)[self.stage.state]

    def own_cost(self, decision: Array) -> float:
        return float(self.cost @ self.true(decision)) + self.constant

    def whole_cuts(self, intercepts: Array, slopes: Array) -> tuple[Array, Array]:
        """From minorants of the future cost to minorants of the whole objective."""
        return intercepts + self.constant, self.master.widen(slopes) + self.cost

    def minorants(self) -> tuple[Array, Array]:
        """The intercepts and slopes of the cuts that bound the future cost by the state alone."""
        pool = self.pool
        cuts = np.flatnonzero((pool.shared[-1, : pool.count] > 0) & (np.diff(pool.rest_start[: pool.count + 1]) == 0))
        return pool.lower[cuts], -pool.shared[:-1, cuts].T

    def offer(self, found: Findings, decision: Array, weights: Weights) -> None:
        """Keep a decision whose outcomes were all solved, if it is the best so far."""
        value = self.own_cost(decision) + weights.value
        if value < found.objective or not found.exact:
            found.objective, found.exact, found.plan = value, True, self.plan(decision)
            found.worst = self.model.branching(FIRST).outcomes, weights.weights

    def plan(self, decision: Array) -> Plan:
        outcomes, decision = self._root.outcomes, self.true(decision)
        return {0: Step(Step.situations_of(outcomes.nodes, outcomes.points, NO_STATE[None]), decision[None].copy())}

    def solve_master(self) -> MasterSolution:
        self.model.check()
        solver, realisations = self.model.solver(FIRST), self._root.realisations
        solutions = solver.solve(realisations, _ONLY, NO_STATE[None], True)
        if solutions.status[0] == INFEASIBLE:
            raise Infeasible(solutions.reasons[0])
        if boxed := self.box.needed(solutions, self.stage.state):
            solutions = self.box.solve(solver, realisations, _ONLY, NO_STATE)
        if solutions.status[0] == UNBOUNDED:
            raise Unbounded(f"in stage {self.stage.name}, the objective improves without limit.")
        decision = self.true(solutions.primal[0, : len(self.cost)])
        return MasterSolution(decision, float(solutions.values[0]), self.pool.bounding and not boxed)

    def first_trial(self, suggested: Array | None) -> Array:
        if suggested is not None and self.master.feasible(suggested):
            return self.true(suggested)
        return self.solve_master().decision

    def nearest(self, point: Array) -> Array:
        """A decision that meets the feasibility cuts: the nearest, if DAQP finds it."""
        move = self.master.project(point, np.zeros((0, len(point))), np.zeros(0))
        return move.decision if move else self.solve_master().decision

    def accept(
        self, decision: Array, solutions: StageSolutions, points: Array, members: IntArray | None = None
    ) -> bool:
        """Whether all solutions are optimal. Infeasible ones become feasibility cuts."""
        if solutions.reasons:
            self.model.add_feasibility_cuts(FIRST, self.state(decision), solutions)
        elif solutions.status.any():
            unbounded = np.flatnonzero(solutions.status)
            where = situation(
                self.recourse.stage, points[unbounded[0] if members is None else members[unbounded[0]]], ""
            )
            raise Unbounded(
                f"{where}, the objective improves without limit.", FIRST, unbounded if members is None else None
            )
        return not solutions.reasons
