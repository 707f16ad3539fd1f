"""Cuts that stand in for the look-ahead of a policy without cuts, so that it simulates as fast as one with them.

Off its plan, such a policy solves the rest of the tree in every situation. Before many paths are followed, SDDP is
therefore run along such paths, with backward passes over the problem that was solved. Each path is new to the cuts, so
what its backward pass gains measures their Bellman residuals, whose sum bounds what their decisions lose in the mean.
Cuts that do not get close enough, within a share of the work that they would save, are not used.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_sdro.common import work
from pyomo_sdro.common.arrays import Array, IntArray, distinct_rows
from pyomo_sdro.engine.assembly import value_model
from pyomo_sdro.engine.control.plan import Step
from pyomo_sdro.engine.control.settings import Settings
from pyomo_sdro.engine.control.verdicts import Infeasible, Unbounded
from pyomo_sdro.engine.extensive.form import count_numbers
from pyomo_sdro.engine.multistage.passes import Passes
from pyomo_sdro.engine.parallel.workers import WorkerPool
from pyomo_sdro.errors import NumericalError
from pyomo_sdro.graph.outcomes import Stream, generator
from pyomo_sdro.graph.paths import Scenarios, drawn
from pyomo_sdro.graph.policy_graph import PolicyGraph
from pyomo_sdro.graph.stage import StageProblem
from pyomo_sdro.policy.controller import Controller, DecisionRule
from pyomo_sdro.policy.rollout import Trace, roll_out

MOST_LOSS = 1e-3  # in the mean, as a share of the cost from where a path leaves the plan
RESIDUALS = (MOST_LOSS, MOST_LOSS / 10)  # that are aimed at in turn, until the probes are passed
LEAST_WINDOW = 50  # of the latest paths, over which that loss is measured
WINDOW_SHARE = 0.25  # of all paths so far, if that is more
PROBES = 10  # paths on which decisions are also compared with the look-ahead, where residuals do not bound the loss
OWN_PATHS = 2000  # that are drawn to learn on

# In counted work, which is about seconds.
LEAST_SAVING = 0.5  # A look-ahead that costs less is simply done.
LEARNING_SHARE = 0.5  # of the look-ahead's work
# The prices of one look-ahead, by the numbers in the rest of the tree. Only a linear one stays warm.
LINEAR_LOOK_AHEAD = work.Price(1e-5, 3e-7)
CONVEX_LOOK_AHEAD = work.Price(5e-3, 2e-5)
INTEGER_LOOK_AHEAD = work.Price(2e-2, 1e-4)
PASS_STEP = work.Price(3e-4)  # the Python around one stage of a path


class _Learned(NamedTuple):
    rule: DecisionRule
    work: float


class _Visit(NamedTuple):
    """One stage of one path, and what the cuts decide there."""

    stage: int
    node: int
    points: Array  # (1, dimension)
    states: Array  # (1, incoming)
    decisions: Array  # (1, columns)
    outgoing: Array  # (outgoing,)
    value: float  # with the future cost by the cuts


class LearnedCuts:
    """Follows paths by a rule, or by cuts in the place of its look-ahead. No result depends on earlier calls."""

    def __init__(self, rule: DecisionRule, check: Callable[[], None] = lambda: None) -> None:
        self._rule = rule
        self._check = check
        self._for_declared: _Learned | None = None
        self._budget_tried = 0.0

    def roll_out(
        self,
        scenarios: Scenarios,
        is_declared: bool,
        kept: list[IntArray] | None = None,
        worker_pool: WorkerPool | None = None,
        partial: bool = False,
    ) -> Trace:
        """A path on which the cuts find no decision is followed again, with the look-ahead.

        `is_declared` says that the paths are drawn from the model's own distribution, from the first stage on. The
        cuts are then learned on other such draws, and are kept.
        """
        rule = self._rule_for(scenarios, is_declared)
        trace = roll_out(rule, scenarios, kept, False, worker_pool, self._check, partial)
        if rule is self._rule or not trace.reasons:
            return trace
        failed = np.array(sorted(trace.reasons))
        return trace.with_paths(failed, roll_out(self._rule, scenarios[failed], kept, False, worker_pool, self._check))

    def _rule_for(self, scenarios: Scenarios, is_declared: bool) -> DecisionRule:
        """A rule with cuts if they pay on these paths and lose next to nothing, and else the policy's own."""
        rule = self._rule
        graph = rule.prepared.graph
        if rule.solved is None or graph.constraints or len(graph.stages) <= 2:
            return rule
        saving = _OffPlan(rule, scenarios).look_ahead_work()
        if saving < LEAST_SAVING:
            return rule
        budget = LEARNING_SHARE * 2.0 ** round(np.log2(saving))  # so that like calls do not repeat a failure
        if is_declared:
            if self._for_declared is None and budget > self._budget_tried:
                own = drawn(rule.prepared.declared, OWN_PATHS, generator(0, Stream.SEARCH))
                self._for_declared = _learn(rule, own, budget, self._check)
                self._budget_tried = budget
            learned = self._for_declared
        else:
            learned = _learn(rule, scenarios, budget, self._check)
        return learned.rule if learned is not None and learned.work <= budget else rule


class _OffPlan:
    """The paths that leave the plan before the last stage, which needs no look-ahead.

    Attributes:
        paths: Their places among the scenarios.
    """

    def __init__(self, rule: DecisionRule, scenarios: Scenarios) -> None:
        assert rule.solved is not None
        self._solved: PolicyGraph = rule.solved
        self._scenarios = scenarios
        self._stages = [at for at in scenarios.stages(rule.solved) if not rule.solved.is_last(at)]
        self._first_steps = np.full(len(scenarios), len(self._stages))  # that are not in the plan
        self._states: list[Array] = []  # incoming, by step. Only those of the paths still on the plan have a meaning.
        start = scenarios.start
        states = np.tile(start.state / rule.prepared.state_units(start.stage - 1), (len(scenarios), 1))
        planned = np.arange(len(scenarios))
        for step, stage in enumerate(self._stages):
            self._states.append(states)
            if stage not in rule.plan:
                self._first_steps[planned] = step
                break
            situations = Step.situations_of(scenarios.nodes[step], scenarios.points[step], states)
            entries = rule.plan[stage].find(situations)
            self._first_steps[planned[entries[planned] < 0]] = step
            planned = planned[entries[planned] >= 0]
            states = rule.plan[stage].decisions[:, rule.solved.stages[stage].state][entries]
        self.paths = np.flatnonzero(self._first_steps < len(self._stages))

    def look_ahead_work(self) -> float:
        """The counted work of solving the rest of the tree once for each distinct history."""
        graph = self._solved
        scenarios = self._scenarios[self.paths]
        histories = np.zeros(len(self.paths), dtype=np.int64)
        total = 0.0
        for step, stage in enumerate(self._stages if len(self.paths) else []):
            _, histories = distinct_rows(np.column_stack([histories, scenarios.nodes[step], scenarios.points[step]]))
            solves = len(np.unique(histories[self._first_steps[self.paths] <= step]))
            price = _price_of_look_ahead(graph.stages[stage:])
            total += solves * (price.fixed + price.per_size * count_numbers(graph, int(scenarios.nodes[step][0])))
        return total

    def follow(self, path: int, passes: Passes) -> Iterator[_Visit]:
        """Follow the cuts from where the path leaves the plan, for as long as they find a decision."""
        first = self._first_steps[path]
        states = self._states[first][[path]]
        for step in range(first, len(self._stages)):
            stage = self._stages[step]
            node = int(self._scenarios.nodes[step][path])
            points = self._scenarios.points[step][[path]]
            work.charge(PASS_STEP)
            made = passes.decider.decide(node, passes.model.data[stage].fill(points), np.zeros(1, np.int64), states)
            if made.status[0]:
                return
            decisions = made.primal[:, : len(self._solved.stages[stage].columns)]
            outgoing = passes.model.outgoing(node, decisions[0])
            yield _Visit(stage, node, points, states, decisions, outgoing, float(made.values[0]))
            states = outgoing[None]


def _price_of_look_ahead(stages: Sequence[StageProblem]) -> work.Price:
    if any(stage.integer.any() for stage in stages):
        return INTEGER_LOOK_AHEAD
    return CONVEX_LOOK_AHEAD if any(stage.convex for stage in stages) else LINEAR_LOOK_AHEAD


def _learn(rule: DecisionRule, scenarios: Scenarios, budget: float, check: Callable[[], None]) -> _Learned | None:
    """Return None unless the cuts become good enough within the budget."""
    assert rule.solved is not None
    off_plan = _OffPlan(rule, scenarios)
    model = value_model(rule.solved, Settings(lp_solver=rule.lp_solver), rule.prepared.units.magnitude, check)
    passes = Passes(model, model.search_generator())
    with contextlib.suppress(Infeasible, Unbounded, NumericalError):  # which the look-ahead explains, path by path
        training = _Training(passes, off_plan)
        for residual in RESIDUALS:
            if not training.reach(residual, budget):
                break
            if _residuals_bound_loss(rule.solved) or _passes_probes(rule, passes, off_plan):
                return _Learned(replace(rule, solved=None, pools=model.pools), training.spent)
    return None


class _Training:
    """Forward passes along the paths, each followed by its backward pass."""

    def __init__(self, passes: Passes, off_plan: _OffPlan) -> None:
        self._passes = passes
        self._off_plan = off_plan
        self._paths = itertools.cycle(off_plan.paths.tolist())
        self._gains: list[float] = []
        self._costs: list[float] = []  # from where each path leaves the plan, by the cuts
        self.spent = 0.0
        with work.metered(self._pay):
            passes.model.cuts.start()
            passes.bound()

    def _pay(self, amount: float) -> None:
        self.spent += amount

    def reach(self, residual: float, budget: float) -> bool:
        """Whether the latest paths' gains fall to this share of their costs before the work passes the budget."""
        with work.metered(self._pay):
            for path in self._paths:
                self._pass_along(path)
                if self.spent > budget:
                    break
                window = max(LEAST_WINDOW, int(WINDOW_SHARE * len(self._gains)))
                if len(self._gains) >= window and sum(self._gains[-window:]) <= residual * sum(self._costs[-window:]):
                    return True
        return False

    def _pass_along(self, path: int) -> None:
        passes = self._passes
        visits = list(self._off_plan.follow(path, passes))
        if visits:
            self._costs.append(abs(visits[0].value))
            self._gains.append(passes.backward([(visit.node, visit.outgoing) for visit in visits]).gain)


def _residuals_bound_loss(graph: PolicyGraph) -> bool:
    """With integers a cut may fall short of the residual, and a measure weighs the paths otherwise than their draws."""
    is_neutral = all(node.criterion.neutral for node in graph.nodes)
    return is_neutral and not any(stage.integer.any() for stage in graph.stages[1:])


def _passes_probes(rule: DecisionRule, passes: Passes, off_plan: _OffPlan) -> bool:
    """Whether the cuts' decisions cost little more than those of the look-ahead, both with their exact future costs."""
    exact = Controller(rule, passes.model.check)

    def cost_of(visit: _Visit, decisions: Array) -> float:
        stage = rule.prepared.graph.stages[visit.stage]
        own = stage.cost_of(decisions, visit.states, stage.fill(visit.points))[0]
        return float(own + exact.future_cost(visit.node, decisions[0, stage.state])[0])

    loss = 0.0
    cost = 0.0
    for path in off_plan.paths[-PROBES:].tolist():
        visits = list(off_plan.follow(path, passes))
        cost += abs(visits[0].value) if visits else 0.0
        for visit in visits:
            best = exact.decide(visit.stage, np.array([visit.node]), visit.points, visit.states)
            if not best.reasons and not np.allclose(best.decisions, visit.decisions):
                loss += cost_of(visit, visit.decisions) - cost_of(visit, best.decisions)
    return loss <= MOST_LOSS * cost
