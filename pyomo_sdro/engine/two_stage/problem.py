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
from pyomo_sdro.engine.two_stage.conic_master import ConicMaster
from pyomo_sdro.engine.two_stage.master import Master
from pyomo_sdro.graph.policy_graph import ROOT
from pyomo_sdro.risk.oracle import Weights

FIRST = 1  # the first stage's only node
MOST_SUSPECTS = 8  # outcomes that were infeasible lately, and are solved before the others
LEAST_TO_SCREEN = 20  # outcomes
_ONLY_OUTCOME = np.zeros(1, dtype=np.int64)  # of the first stage


@dataclass(frozen=True)
class MasterSolution:
    """The minimum of the first stage's cost plus its cuts."""

    decision: Array
    value: float
    proven: bool  # not if there are no cuts yet, or if a box was needed


class TwoStage:
    """A *decision* has a value for each column of the first stage, and its *state* is the part that is handed on.

    Attributes:
        stage: The first stage.
        pool: The cuts on the expected, or worst, cost of the recourse.
        criterion: The measure and the set that weigh the second stage's outcomes.
        recourse: The second stage's LP.
        second: A node of the second stage. They all have the same LP.
        master: The first stage's quadratic programs.
        box: Holds the state while the first stage's LP is unbounded.
    """

    def __init__(self, model: ValueModel) -> None:
        first = model.graph.nodes[FIRST]
        self.model = model
        self.stage = model.graph.stages[0]
        self.pool = model.pool(FIRST)
        self.criterion = first.criterion
        self.recourse = model.data[1]
        self.second = int(first.children[0])
        self.box = Box(model.magnitude)
        self._root = model.branching(ROOT)
        self._suspects: list[int] = []
        program = model.data[0].instance(self._root.realisations)
        self.cost = program.cost
        self.constant = float(self._root.realisations.constant[0])
        metric = np.ones(len(self.cost))
        if self.stage.hands_on_cost:  # that column only repeats the others, and must not make their steps shorter
            metric[-1] = 1 / max(float((program.matrix[[-1]].data ** 2).sum()), 1.0)
        if self.stage.convex:
            self.master: Master = ConicMaster(program, self.pool, metric, self.stage, model.check)
        else:
            self.master = Master(program, self.pool, metric)

    def state(self, decision: Array) -> Array:
        return self.master.completed(decision)[self.stage.state]

    def own_cost(self, decision: Array) -> float:
        """The first stage's cost."""
        return float(self.cost @ self.master.completed(decision)) + self.constant

    def whole_cuts(self, intercepts: Array, slopes: Array) -> tuple[Array, Array]:
        """From minorants of the future cost, on the state, to minorants of the whole objective, on the decision."""
        return intercepts + self.constant, self.master.widen(slopes) + self.cost

    def minorants(self) -> tuple[Array, Array]:
        """The intercepts and slopes of the cuts that bound the future cost by the state alone."""
        return self.pool.minorants()

    def offer(self, found: Findings, decision: Array, weights: Weights) -> None:
        """Keep a decision whose outcomes were all solved, if it is the best so far."""
        value = self.own_cost(decision) + weights.value
        if value < found.objective or not found.exact:
            found.objective = value
            found.exact = True
            found.plan = self.plan(decision)
            found.worst = (self.model.branching(FIRST).outcomes, weights.weights)

    def plan(self, decision: Array) -> Plan:
        """The plan that takes this first decision."""
        outcomes = self._root.outcomes
        situations = Step.situations_of(outcomes.nodes, outcomes.points, NO_STATE[None])
        return {0: Step(situations, self.master.completed(decision)[None].copy())}

    def solve_master(self) -> MasterSolution:
        """Solve the first stage's LP with all cuts."""
        self.model.check()
        solver = self.model.solver(FIRST)
        realisations = self._root.realisations
        solutions = solver.solve(realisations, _ONLY_OUTCOME, NO_STATE[None], True)
        if solutions.status[0] == INFEASIBLE:
            raise Infeasible(solutions.reasons[0])
        if boxed := self.box.needed(solutions, self.stage.state):
            solutions = self.box.solve(solver, realisations, _ONLY_OUTCOME, NO_STATE)
        if solutions.status[0] == UNBOUNDED:
            raise Unbounded(f"in stage {self.stage.name}, the objective improves without limit.")
        decision = self.master.completed(solutions.primal[0, : len(self.cost)])
        return MasterSolution(decision, float(solutions.values[0]), self.pool.bounding and not boxed)

    def first_trial(self, suggested: Array | None) -> Array:
        """The suggested decision if it is feasible, else the master's."""
        if suggested is not None and self.master.feasible(suggested):
            return self.master.completed(suggested)
        return self.solve_master().decision

    def nearest(self, point: Array) -> Array:
        """A decision that meets the feasibility cuts: the nearest, if the projection finds it."""
        move = self.master.project(point, np.zeros((0, len(point))), np.zeros(0))
        return move.decision if move else self.solve_master().decision

    def passes_screening(self, decision: Array) -> bool:
        """Whether the outcomes that were infeasible lately are feasible now. If not, they give feasibility cuts.

        An infeasible LP takes many times as long as an optimal one, and a few of them cut about as deep as all.
        """
        if not self._suspects:
            return True
        state = self.state(decision)
        realisations = self.model.branching(FIRST).realisations
        solutions = self.model.solve(self.second, realisations, np.array(self._suspects), state[None])
        if solutions.reasons:
            self.model.add_feasibility_cuts(FIRST, state, solutions)
        return not solutions.reasons

    def _suspect(self, solutions: StageSolutions) -> None:
        """Remember the most violated of all listed outcomes."""
        if len(solutions.status) >= LEAST_TO_SCREEN and not self.model.cuts.searches_outcomes:
            newest = sorted(solutions.reasons, key=lambda member: -solutions.values[member])[: MOST_SUSPECTS // 2]
            self._suspects = list(dict.fromkeys(newest + self._suspects))[:MOST_SUSPECTS]

    def accept(
        self, decision: Array, solutions: StageSolutions, points: Array, members: IntArray | None = None
    ) -> bool:
        """Whether all solutions are optimal. Infeasible ones become feasibility cuts.

        They are for the `members` of a sample's `points`, or without `members` for all listed outcomes.
        """
        if solutions.reasons:
            self.model.add_feasibility_cuts(FIRST, self.state(decision), solutions)
            if members is None:
                self._suspect(solutions)
            return False
        if len(unbounded := np.flatnonzero(solutions.status)):
            point = points[unbounded[0] if members is None else members[unbounded[0]]]
            reason = f"{situation(self.recourse.stage, point, '')}, the objective improves without limit."
            raise Unbounded(reason, FIRST, unbounded if members is None else None)
        return True
