"""The integer L-shaped method of Laporte and Louveaux, in one search tree whose nodes share all cuts.

A candidate meets the cheapest test first: the outcomes' stored minorants, then their LPs, and their MIPs only while it
can still win.
"""

import heapq
import itertools
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_sdro.common.arrays import Array, BoolArray
from pyomo_sdro.engine.control.run import Run
from pyomo_sdro.engine.control.verdicts import Infeasible
from pyomo_sdro.engine.integer.recourse import IntegerRecourse
from pyomo_sdro.engine.integer.state_box import state_box
from pyomo_sdro.engine.integer.tree_master import Relaxed, TreeMaster
from pyomo_sdro.engine.lp.lagrangian import rounding_at
from pyomo_sdro.engine.stages.mixed.digits import WIDEST, Digits
from pyomo_sdro.engine.stages.mixed.lagrangian import StateBox, constraining
from pyomo_sdro.engine.stages.mixed.solver import LEAK
from pyomo_sdro.engine.stages.stage_solver import StageSolutions
from pyomo_sdro.engine.two_stage.minorants import Minorants
from pyomo_sdro.engine.two_stage.problem import FIRST, TwoStage

_WHOLE = 1e-9  # how far an integer may be from a whole number, unless a big M multiplies it
_MOST_IDLE = 200_000  # nodes times the master's size


class Node(NamedTuple):
    bound: float
    number: int  # negative, so that the newest of equals comes first
    lower: Array  # (integers,)
    upper: Array  # (integers,)
    branch: tuple[int, int, float] | None = None  # the side, column and length of the branch that led to it


class Candidate(NamedTuple):
    value: float  # with the second stage's integers relaxed
    decision: Array
    solutions: StageSolutions


class SearchTree:
    """`recourse` is None if the second stage has no integers.

    Where cuts cannot single out a state, because it is continuous or unbounded, the search ends with the relaxed second
    stage's bound.
    """

    def __init__(
        self,
        problem: TwoStage,
        run: Run,
        cheap: Minorants,
        solve_all: Callable[[Array], StageSolutions],
        recourse: IntegerRecourse | None,
    ) -> None:
        self._problem, self._run, self._cheap, self._solve_all = problem, run, cheap, solve_all
        self._recourse, states = recourse, problem.stage.state
        box, counted = StateBox(np.zeros(len(states)), np.zeros(len(states))), np.zeros(len(states), dtype=bool)
        if recourse is not None:
            box, counted = state_box(problem), constraining(problem.recourse)
        countable = (problem.stage.integer[states] & (box.upper - box.lower <= WIDEST)) | (box.upper == box.lower)
        self.uncounted = counted & ~countable  # the states that keep the gap open
        self._master = TreeMaster(problem, Digits(box, counted & ~self.uncounted.any()))
        self._whole = np.minimum(_WHOLE, 0.1 * LEAK / np.maximum(self._master.leverage, 1.0))
        self._open, self._numbers = list[Node](), itertools.count(0, -1)
        self._least_left = np.inf  # the bound of the nodes that no cut can improve
        self._evaluated: set[bytes] = set()
        self._rises, self._branches = np.zeros((2, 2, len(self._master.lower)))  # pseudo-costs, by side
        self._idle, self._mixed, self._excluded = 0, False, ""
        self._favourite: Candidate | None = None  # the best one whose MIPs have not been solved
        self._due = 500, run.started + (run.deadline - run.started) / 5  # the iteration or time at which they will be

    @property
    def _target(self) -> float:
        """About the value to beat. It steers the search, but only the incumbent's value prunes."""
        return min(self._run.found.objective, self._favourite.value if self._favourite else np.inf)

    def search(self, start: Array | None) -> None:
        """Try `start` first, if it is a decision of the model."""
        integer = self._problem.stage.integer
        if start is not None and self._problem.master.feasible(start) and not (start[integer] % 1).any():
            self._try(start)
        node: Node | None = self._root()
        while node is not None or self._open:
            node = node or heapq.heappop(self._open)
            self._raise_bound(node.bound)
            if self._run.closed:
                return
            self._run.check()
            self._secure()
            node, self._idle = self._process(node), self._idle + 1
            if self._idle > _MOST_IDLE // (self._master.size + 10) and not self._mixed:
                node = self._hand_over()
        if self._least_left == np.inf == self._run.found.objective:
            raise Infeasible(self._why_infeasible())
        self._raise_bound(np.inf)

    def _root(self) -> Node:
        return Node(self._run.found.bound, next(self._numbers), self._master.lower, self._master.upper)

    def _hand_over(self) -> Node:
        """Many nodes without a candidate show a first stage that is hard by itself, and needs HiGHS's own cuts."""
        self._master.keep_integrality()
        self._open, self._mixed = [], True
        return self._root()

    def _raise_bound(self, current: float) -> None:
        waiting = self._open[0].bound if self._open else np.inf
        self._run.raise_bound(min(current, waiting, self._least_left, self._run.found.objective))

    def _process(self, node: Node) -> Node | None:
        """Solve a node. Return the node to go on with, unless the best open one is due."""
        relaxed = self._relax(node)
        if relaxed.bound >= self._run.found.objective:
            return None
        node = node._replace(bound=max(relaxed.bound, node.bound), branch=None)
        parts = np.abs(relaxed.integers - relaxed.integers.round())
        if self._run.within_tolerance(node.bound, self._run.found.objective):
            self._least_left = min(self._least_left, node.bound)
            return None
        if not self._mixed and (parts > self._whole).any():
            return self._dive(self._branch(node, relaxed, parts > self._whole), 0.25)
        if self._dive(node, 0.5) is None:
            return None
        self._raise_bound(node.bound)
        if self._try(self._master.rounded(relaxed.decision)):
            return node
        self._least_left = min(self._least_left, node.bound)
        return None

    def _relax(self, node: Node) -> Relaxed:
        """Solve the node's master, and again if the stored minorants give a cut that closes much of its gap."""
        upper, relaxed = self._target, self._master.solve(node.lower, node.upper)
        worthwhile = 0.3 * (upper - relaxed.bound) if np.isfinite(upper) else 0.01 * abs(relaxed.bound)
        if relaxed.bound < upper and not self._mixed and self._cheap_cut(relaxed.decision, worthwhile):
            relaxed = self._master.solve(node.lower, node.upper)
        if node.branch is not None and np.isfinite(rise := min(relaxed.bound, upper) - node.bound):
            side, column, length = node.branch
            self._rises[side, column] += max(rise, 0.0) / max(length, 0.01)
            self._branches[side, column] += 1
        return relaxed

    def _cheap_cut(self, decision: Array, worthwhile: float = 0.0) -> bool:
        model, state = self._problem.model, self._problem.state(decision)
        weights, slope = model.minorant(FIRST, state, *self._cheap.at(state))
        height = weights.value - float(rounding_at(slope, state))
        if height - self._problem.pool.minorant_at(state) <= worthwhile + 1e-7 + 1e-10 * abs(height):
            return False
        self._problem.pool.add_minorant(height - float(slope @ state), slope)
        if self._problem.stage.declared_rows <= 1:  # with a budget at most, only the cuts can make it hard
            self._idle = 0
        return True

    def _dive(self, node: Node, share: float) -> Node | None:
        """Go on with a node if its bound is within this share of the gap from the best one. Else let it wait."""
        upper = self._target
        if self._open and np.isfinite(upper):
            least = self._open[0].bound
            if node.bound > least + share * max(upper - least, 0.0):
                heapq.heappush(self._open, node._replace(number=next(self._numbers)))
                return None
        return node

    def _branch(self, node: Node, relaxed: Relaxed, fractional: BoolArray) -> Node:
        """Split on the column whose pseudo-costs promise most. One child waits, and the other is returned."""
        typical = (self._rises.sum(axis=1, keepdims=True) + 1e-6) / (self._branches.sum(axis=1, keepdims=True) + 1)
        rates = np.where(self._branches > 0, self._rises / np.maximum(self._branches, 1), typical) + 1e-3 * typical
        parts = relaxed.integers % 1
        column = int(np.argmax(np.where(fractional, rates[0] * rates[1] * parts * (1 - parts), -1.0)))
        lower, upper = self._fixed_by_reduced_costs(node, relaxed)
        down = Node(node.bound, next(self._numbers), lower, upper.copy(), (0, column, parts[column]))
        up = Node(node.bound, next(self._numbers), lower.copy(), upper, (1, column, 1 - parts[column]))
        down.upper[column], up.lower[column] = np.floor(relaxed.integers[column]), np.ceil(relaxed.integers[column])
        first, other = (up, down) if parts[column] > 0.1 else (down, up)  # choosing settles more than ruling out
        heapq.heappush(self._open, other)
        return first

    def _fixed_by_reduced_costs(self, node: Node, relaxed: Relaxed) -> tuple[Array, Array]:
        """No integer can move further from its bound than the room below the incumbent pays for."""
        reduced, room = relaxed.reduced_costs, self._run.found.objective - relaxed.bound
        steps, at = np.floor(room / np.maximum(np.abs(reduced), 1e-6) + 1e-6), relaxed.integers.round()
        return (
            np.where(reduced < -1e-6, np.maximum(node.lower, at - steps), node.lower),
            np.where(reduced > 1e-6, np.minimum(node.upper, at + steps), node.upper),
        )

    def _try(self, decision: Array) -> bool:
        """Test a decision. Return whether that led to a cut or to a better incumbent."""
        if self._cheap_cut(decision):
            return True
        problem, found, state = self._problem, self._run.found, self._problem.state(decision)
        solutions, before, cut = self._solve_all(state), found.objective, True
        if problem.accept(decision, solutions, problem.model.branching(FIRST).outcomes.points):
            self._cheap.add(state, solutions)
            weights, gain = problem.model.add_cut(FIRST, state, solutions.values, solutions.slopes)
            candidate, cut = Candidate(problem.own_cost(decision) + weights.value, decision, solutions), gain > 0
            if self._recourse is None:
                problem.offer(found, decision, weights)
            elif candidate.value < before and not cut:
                cut = self._evaluate(candidate)
            elif candidate.value < self._target:
                self._favourite = candidate
                self._guess(decision)
        self._idle = 0
        self._run.end_iteration(problem.model.lp_solves)
        return cut or found.objective < before

    def _guess(self, decision: Array | None) -> None:
        """Until some decision's value is known, a run that is cut short returns this one."""
        if self._run.found.objective == np.inf:
            self._run.found.plan = {} if decision is None else self._problem.plan(decision)

    def _secure(self) -> None:
        """Evaluate the favourite now and then, so that a run which is cut short has a decision with its value."""
        run, now = self._run, time.monotonic()
        if self._favourite is not None and (run.iteration >= self._due[0] or now >= self._due[1]):
            self._due = 2 * max(run.iteration, self._due[0]), now + (run.deadline - now) / 2
            self._evaluate(self._favourite)

    def _evaluate(self, candidate: Candidate) -> bool:
        """Solve the MIPs, and return whether that led to a cut.

        The LPs' cuts hold everywhere. Raised at this state alone to the MIPs' values, they still do.
        """
        recourse, (_, decision, solutions), self._favourite = self._recourse, candidate, None
        assert recourse is not None
        state = self._problem.state(decision)
        if decision.tobytes() in self._evaluated:
            return False
        self._evaluated.add(decision.tobytes())
        self._guess(decision)
        evaluation = recourse.evaluate(decision, solutions.values)
        if evaluation.reason:
            self._guess(None)
        if self.uncounted.any():
            return False
        if evaluation.reason:
            self._master.exclude(state, evaluation.reason)
            self._excluded = evaluation.reason
            return True
        weights = recourse.branching.weigh(evaluation.bounds)
        rise = float(weights.weights @ (evaluation.bounds - solutions.values))
        self._master.lift_cut(state, weights.value - rise, weights.weights @ solutions.slopes, rise)
        return True

    def _why_infeasible(self) -> str:
        name, reasons = self._problem.stage.name, [*self._problem.pool.reasons.values()]
        if cause := self._excluded or (reasons and reasons[-1]):
            return f"in stage {name}, no integer decision is feasible now and later. After one that was tried, {cause}"
        return f"in stage {name}, no integer decision meets the constraints."
