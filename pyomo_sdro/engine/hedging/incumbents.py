"""Decisions that all scenarios can live with, from points on which they do not yet agree.

A proposal is a pair of bounds on the shared columns. Stage by stage, one scenario of each history completes the
decision within them, and it is then fixed for all others. The last solve of every scenario gives the plan's exact
value.
"""

from collections.abc import Iterator

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.engine.control.plan import Plan, Step
from pyomo_sdro.engine.control.run import Run
from pyomo_sdro.engine.hedging.hedging import Hedging
from pyomo_sdro.engine.hedging.scenarios import Scenarios, ScenarioSolver, Task
from pyomo_sdro.engine.hedging.tree import Tree
from pyomo_sdro.graph.outcomes import Outcomes

NEARLY_WHOLE = 0.01  # A consensus this near to a whole number is taken for it.
DIGITS = 9  # to which the shared columns of two plans agree if they count as one

Proposal = tuple[Array, Array]  # lower and upper bounds, (scenarios, shared)


class Incumbents:
    def __init__(self, tree: Tree, scenarios: Scenarios, solver: ScenarioSolver, hedging: Hedging, run: Run) -> None:
        self._tree = tree
        self._scenarios = scenarios
        self._solver = solver
        self._hedging = hedging
        self._run = run
        self._integer = scenarios.integer[hedging.shared]
        self._tried: set[tuple[bytes, float]] = set()
        self._rounds = 0

    def improve(self) -> None:
        """Try the rounded consensus, and then one other proposal, of a kind that changes from round to round.

        The consensus of relaxations is seldom near a whole decision, so the best of its roundings is tried first.
        """
        self._rounds += 1
        consensus = self._hedging.consensus[:, :-1]
        if self._hedging.relaxed and self._try(self._roundings(consensus)):
            return
        rounded = np.where(self._integer, consensus.round(), consensus)
        is_feasible = self._try((rounded, rounded))
        if self._run.closed:
            return
        if not self._scenarios.integer.any() and len(self._integer):
            if is_feasible:
                return
            if (common := self._hedging.hulls.common_point(self._groups(), consensus, self._run.check)) is not None:
                self._try((common, common))
                return
        others = list(self._other_proposals(consensus))
        has_none = self._run.found.objective == np.inf
        for proposal in others if self._rounds == 1 or has_none else [others[self._rounds % len(others)]]:
            self._try(proposal)

    def _roundings(self, consensus: Array) -> Proposal:
        """The neighbourhood that Berthold's RENS searches."""
        lower = np.where(self._integer, np.floor(consensus + NEARLY_WHOLE), -np.inf)
        upper = np.where(self._integer, np.ceil(consensus - NEARLY_WHOLE), np.inf)
        return lower, upper

    def _other_proposals(self, consensus: Array) -> Iterator[Proposal]:
        """Keep the integers that are agreed on. Or take the most that any scenario wants, or the least."""
        none = np.full(consensus.shape, np.inf)
        agreed = self._integer & (np.abs(consensus - consensus.round()) <= NEARLY_WHOLE)
        yield np.where(agreed, consensus.round(), -none), np.where(agreed, consensus.round(), none)
        points = self._hedging.points[:, :-1]
        yield np.where(self._integer, np.ceil(consensus - NEARLY_WHOLE), self._highest(points)), none
        yield -none, np.where(self._integer, np.floor(consensus + NEARLY_WHOLE), -self._highest(-points))

    def _groups(self) -> IntArray:
        """For each scenario and shared column, a number that those with the same history share."""
        histories = np.transpose(self._tree.history_of)[:, self._hedging.stage_of_shared]
        counts = histories.max(axis=0) + 1
        return histories + np.cumsum(counts) - counts

    def _highest(self, points: Array) -> Array:
        groups = self._groups()
        highest = np.full(groups.max(initial=0) + 1, -np.inf)
        np.maximum.at(highest, groups, points)
        return highest[groups]

    def _try(self, proposal: Proposal) -> bool:
        """Keep the plan that follows from a proposal if it is the best. Return whether the proposal held throughout."""
        scenarios = self._scenarios
        lower = scenarios.lower.copy()
        upper = scenarios.upper.copy()
        has_held = True
        for stage, columns in enumerate(scenarios.columns[:-1]):
            decisions, within = self._decide(stage, proposal, lower, upper)
            if decisions is None:
                return False
            has_held &= within
            lower[:, columns] = upper[:, columns] = decisions[self._tree.history_of[stage]]
        key = (lower[:, self._hedging.shared].round(DIGITS) + 0.0).tobytes(), self._solver.gap
        if key in self._tried:
            return False
        self._tried.add(key)
        found = self._solver.solve(Task(np.arange(self._tree.count), scenarios.cost, lower, upper))
        if found.status.any():
            return False
        vertices = self._hedging.vertices_of(found.primal)
        self._hedging.hulls.add(vertices)
        self._offer(found.primal, vertices[:, -1])
        return has_held

    def _decide(self, stage: int, proposal: Proposal, lower: Array, upper: Array) -> tuple[Array | None, bool]:
        """Each history's decision, and whether all are within the proposal. Its scenarios take turns in deciding."""
        hedging = self._hedging
        sizes = np.bincount(self._tree.history_of[stage])
        deciders = np.cumsum(sizes) - sizes + self._rounds % sizes
        own = np.flatnonzero(hedging.stage_of_shared == stage)
        shared = hedging.shared[own]
        cost = self._scenarios.cost[deciders]
        free = Task(deciders, cost, lower[deciders], upper[deciders])
        held = Task._make(part.copy() for part in free)
        held.cost[:, shared] += hedging.multipliers[deciders][:, own]
        held.lower[:, shared] = proposal[0][deciders][:, own].clip(free.lower[:, shared], free.upper[:, shared])
        held.upper[:, shared] = proposal[1][deciders][:, own].clip(free.lower[:, shared], free.upper[:, shared])
        found = self._solver.solve(held)
        if len(failed := np.flatnonzero(found.status)):
            found.put(failed, self._solver.solve(Task._make(part[failed] for part in free)))
        return None if found.status.any() else found.primal[:, self._scenarios.columns[stage]], not len(failed)

    def _offer(self, primal: Array, costs: Array) -> None:
        found = self._run.found
        value, weights = self._tree.value(costs)
        if value >= found.objective:
            return
        found.objective = value
        found.plan = self._plan(primal)
        if weights is not None:
            second = self._tree.stages[1]
            found.worst = Outcomes(second.points, second.chances, second.nodes), weights

    def _plan(self, primal: Array) -> Plan:
        """It has the last stage too, so that the policy takes the very decisions that were valued."""
        scenarios = self._scenarios
        incoming = [self._hedging.shared[:0], *scenarios.states]
        plan = {}
        for stage, histories in enumerate(self._tree.stages):
            paths = primal[np.unique(self._tree.history_of[stage], return_index=True)[1]]
            situations = Step.situations_of(histories.nodes, histories.points, paths[:, incoming[stage]])
            plan[stage] = Step(situations, paths[:, scenarios.columns[stage]])
        return plan
