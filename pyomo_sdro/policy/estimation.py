"""A policy's value under the declared distribution: on all paths if they are few, else on fresh draws."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from textwrap import shorten
from typing import NamedTuple

import numpy as np

from pyomo_sdro.common.arrays import Array, distinct_rows
from pyomo_sdro.common.interval import Interval, percent
from pyomo_sdro.engine.control.verdicts import Stopped
from pyomo_sdro.engine.parallel.workers import WorkerPool
from pyomo_sdro.graph.criterion import Criterion
from pyomo_sdro.graph.listed_tree import ListedTree
from pyomo_sdro.graph.outcomes import Stream, generator, tree_sizes
from pyomo_sdro.graph.paths import drawn
from pyomo_sdro.graph.policy_graph import PolicyGraph
from pyomo_sdro.graph.rare_paths import drawn_with_rare
from pyomo_sdro.policy.controller import DecisionRule
from pyomo_sdro.policy.learned_cuts import LearnedCuts
from pyomo_sdro.policy.rollout import Trace, roll_out
from pyomo_sdro.policy.tails import takes_worst_case, unbounded_worst_case
from pyomo_sdro.risk.kinked import Kinked
from pyomo_sdro.risk.worst_case import WorstCase

_SECTIONS = 20  # into which the draws are split for a criterion that is no mean
_FEWEST_SECTIONS = 5
_ROUNDING = 1e-9  # the relative error of a value that was summed over all paths
_UNFINISHED = " The estimate on fresh draws was not finished."

_LONGEST_NAME = 80  # of a criterion, in a message

_PILOT = 1000  # draws, under the mean
_RISK_PILOT = 4000
_DEFAULT_PRECISION = 0.005
_SAFETY = 1.3  # times the draws that the pilot predicts
_AFTER_CONSTANT_PILOT = 20  # times its draws, if they all gave one value
_DRAWS_FOR_UNSEEN = 4  # over the precision: so many equal draws leave an unseen outcome no more room than that
_EXPECTED_FAILURES = 0.1  # among plain draws, from which on infeasible paths are too likely to be left out

# What an estimate may cost, unless a precision is asked for.
_FEWEST_DRAWS = 200
_MOST_NUMBERS = 20_000_000  # drawn or solved for
_MULTISTAGE_DECISIONS = 30_000
_MULTISTAGE_DRAWS = 1000
_TWO_STAGE_DRAWS = 1000, 50_000
_NUMBERS_BESIDE_EXACT = 200_000  # rows and columns, where the objective is exact for its sample anyway
_SHARE_OF_SOLVES = 8  # the run's LP solves over those of such an estimate
_LISTED_PATHS = 1000  # that are followed one by one in preference to draws
_SHARED_BEGINNINGS = 20  # times as many listed paths as draws cost the same, on many stages


class Estimate(NamedTuple):
    """What following a policy on the declared distribution has shown."""

    interval: Interval | None
    remark: str = ""  # for the user. It is empty if all is well.
    fails: bool = False  # whether the policy has no decision on some path


def criterion_of_totals(graph: PolicyGraph) -> Criterion | None:
    """The criterion that the objective applies to a path's total cost. A nested one is no function of the totals."""
    applied = [node for node in graph.nodes if not node.criterion.neutral]
    if graph.total is not None:
        return None if applied else Criterion(graph.total.measure)
    if not applied:
        return Criterion()
    single_start = len(graph.unrolled()[0]) == 2 and len(graph.layers[0]) == 1 and not graph.stages[0].noise
    return applied[0].criterion if single_start and len(applied) == 1 and applied[0].stage == 0 else None


def measured(criterion: Criterion, costs: Array, points: Array, weights: Array | None = None) -> float:
    """The criterion's value on observations, which are equally likely unless they have weights."""
    chances = np.full(len(costs), 1 / len(costs)) if weights is None else weights / weights.sum()
    if criterion.ambiguity is None:
        return criterion.oracle(points)(costs, chances).value
    first, group = distinct_rows(points)
    return criterion.oracle(points[first])(costs[first], np.bincount(group, chances).astype(float)).value


def interval_of(
    criterion: Criterion, costs: Array, points: Array, weights: Array, section_count: int = _SECTIONS
) -> Interval:
    """Under a set, the value depends on the number of outcomes, so it is that of one section of the draws."""
    chances = weights / weights.sum()
    if criterion.ambiguity is None and isinstance(criterion.risk, Kinked):  # at the best threshold it is a plain mean
        costs = criterion.risk.kinked(costs, criterion.risk.threshold(costs, chances))
    elif not criterion.neutral:
        parts = [slice(at, None, section_count) for at in range(min(section_count, len(costs)))]
        sections = np.array([measured(criterion, costs[part], points[part], weights[part]) for part in parts])
        whole = measured(criterion, costs, points, weights) if criterion.ambiguity is None else None
        return Interval.of(sections, whole)
    mean = float(chances @ costs)
    return Interval.of(mean + len(costs) * chances * (costs - mean), mean)


def _most_draws(rule: DecisionRule, asked: bool) -> int:
    """Unless a precision is asked for, the estimate must not take much longer than the solve."""
    stages = [rule.prepared.graph.stages[at] for at in rule.prepared.graph.unrolled()[0]]
    if asked:
        return max(_MOST_NUMBERS // sum(len(stage.random_names) + 2 for stage in stages), _FEWEST_DRAWS)
    if len(stages) <= 2:
        size = len(stages[-1].rows) + len(stages[-1].columns) + 1
        return int(np.clip(_MOST_NUMBERS // size, *_TWO_STAGE_DRAWS))
    if rule.solved is not None:
        return _FEWEST_DRAWS
    return int(np.clip(_MULTISTAGE_DECISIONS // len(stages), _FEWEST_DRAWS, _MULTISTAGE_DRAWS))


def _affordable_draws(rule: DecisionRule, solves: int | None) -> int:
    """Beside an objective that is exact for its sample, the estimate gets a share of the run's LP solves."""
    most = _most_draws(rule, False)
    if solves is None:
        return most
    stages = [rule.prepared.graph.stages[at] for at in rule.prepared.graph.unrolled()[0]]
    size = 1 + sum(len(stage.rows) + len(stage.columns) for stage in stages[1:] or stages)
    fewest = np.clip(_NUMBERS_BESIDE_EXACT // size, _FEWEST_DRAWS, _RISK_PILOT)
    return int(min(max(solves // (_SHARE_OF_SOLVES * max(len(stages) - 1, 1)), fewest), most))


def _most_listed(rule: DecisionRule, most: int) -> int:
    """How many paths are worth following one by one, whatever precision is asked for."""
    graph = rule.prepared.graph
    integer = any(stage.integer.any() for stage in graph.stages[1:])
    if len(graph.stages) > 2:
        return most if integer or rule.solved is not None else _SHARED_BEGINNINGS * most
    return _LISTED_PATHS if integer or any(node.criterion.ambiguity is not None for node in graph.nodes) else most


@dataclass(frozen=True)
class _Estimator:
    """Follows a policy on listed or on drawn paths. Its intervals are of the cost, in the user's units."""

    rule: DecisionRule
    seed: int
    worker_pool: WorkerPool | None
    check: Callable[[], None]
    affordable: int  # paths, unless a precision is asked for
    learned: LearnedCuts

    def listed(self) -> Estimate:
        tree = ListedTree(self.rule.prepared.declared)
        trace = roll_out(self.rule, tree.scenarios, worker_pool=self.worker_pool, check=self.check)
        if trace.reasons:
            return _infeasible(trace, f"{len(trace.reasons)} of all {len(tree.scenarios)} paths")
        value = tree.value(trace.costs)
        return Estimate(Interval.around(value, _ROUNDING * abs(value)))

    def sampled(self, criterion: Criterion, count: int, stream: int, sections: int = _SECTIONS) -> tuple[Estimate, int]:
        """Also return the number of paths that were finished."""
        graph = self.rule.prepared.declared
        rng = generator(self.seed, Stream.EVALUATION, stream)
        unweighted = criterion.ambiguity is not None
        if unweighted:
            scenarios = drawn(graph, count, rng)
            weights = np.ones(count)
        else:
            scenarios, weights = drawn_with_rare(graph, count, rng, self.check)
        trace = self.learned.roll_out(scenarios, is_declared=True, worker_pool=self.worker_pool, partial=True)
        finished = len(trace.costs)
        if unweighted and finished < count:  # its sections would be smaller than the sample that was solved
            return Estimate(None, _UNFINISHED), finished
        good = np.isfinite(trace.totals)
        weights = weights[:finished]
        found = Estimate(None)
        if trace.reasons:
            lost = weights[~good].sum() / weights.sum()
            if lost * finished > _EXPECTED_FAILURES:
                return _infeasible(trace, f"{percent(lost, 2)} of {finished} fresh draws"), finished
            found = _infeasible(trace, f"rare outcomes, of probability {lost:.0e}, which the estimate leaves out")
        points = scenarios.points[-1][:finished]
        interval = interval_of(criterion, trace.totals[good], points[good], weights[good], sections)
        return found._replace(interval=interval), finished

    def to_precision(self, criterion: Criterion, precision: float | None, samples: int) -> Estimate:
        """A pilot chooses the number of draws. New ones give the interval, so that stopping does not narrow it."""
        most = self.affordable if precision is None else _most_draws(self.rule, True)
        if criterion.ambiguity is not None:  # each section is as large as the sample, so there is nothing to choose
            sections = int(np.clip(most // samples, _FEWEST_SECTIONS, _SECTIONS))
            return self._allowing_for_unseen(*self.sampled(criterion, sections * samples, 0, sections))
        count = min(_PILOT if criterion.neutral else _RISK_PILOT, most)
        found, finished = self.sampled(criterion, count, 0)
        if found.interval is None:
            return found
        with contextlib.suppress(Stopped):  # then the pilot stands
            wanted = _draws_wanted(found.interval, count, precision or _DEFAULT_PRECISION, most)
            if tree_sizes(self.rule.prepared.declared)[-1] <= max(wanted, _most_listed(self.rule, self.affordable)):
                return self.listed()
            if wanted > count / 2 and count < most:
                again, finished_again = self.sampled(criterion, max(wanted, count), 1)
                if finished_again >= finished:
                    return self._allowing_for_unseen(again, finished_again)
        return self._allowing_for_unseen(found, finished)

    def _allowing_for_unseen(self, found: Estimate, draws: int) -> Estimate:
        if found.interval is None or not found.interval.is_point:
            return found
        interval = found.interval.allowing_for_unseen(draws, self.rule.prepared.units.cost)
        remark = f" All {draws} fresh draws gave one value, so a rarer outcome may lie beyond the estimate."
        return found._replace(interval=interval, remark=found.remark + remark)

    def without_interval(self, remark: str) -> Estimate:
        """For a criterion that draws cannot estimate. They still show whether a policy from a sample can fail."""
        found, _ = self.sampled(Criterion(), min(_PILOT, self.affordable), 0)
        if takes_worst_case(self.rule.prepared.declared):
            unbounded = unbounded_worst_case(self.rule, generator(self.seed, Stream.EVALUATION, 0), self.check)
            remark += unbounded or " The worst case is the sample's, and the true one may be worse."
        return Estimate(None, remark + found.remark, found.fails)


def _draws_wanted(pilot: Interval, count: int, precision: float, most: int) -> int:
    if pilot.is_point:  # it has seen nothing of the spread
        return min(max(_AFTER_CONSTANT_PILOT * count, int(_DRAWS_FOR_UNSEEN / precision)), most)
    allowed = precision * abs(pilot.mean)
    if pilot.half_width >= most * allowed:
        return most
    return int(min(_SAFETY * count * (pilot.half_width / allowed) ** 2, most))


def _infeasible(trace: Trace, where: str) -> Estimate:
    return Estimate(None, f" It has no feasible decision on {where}: {next(iter(trace.reasons.values()))}", True)


def estimate(
    rule: DecisionRule,
    seed: int,
    precision: float | None,
    samples: int | None,
    worker_pool: WorkerPool | None,
    check: Callable[[], None],
    solves: int | None = None,
) -> Estimate:
    """Estimate the policy's objective, in the user's units and sense.

    If `check` stops it, the interval is that of the paths which were finished. `solves` is the number of LPs that
    the run solved, where the estimate is only an addition to an exact objective.
    """
    graph = rule.prepared.declared
    estimator = _Estimator(rule, seed, worker_pool, check, _affordable_draws(rule, solves), LearnedCuts(rule, check))
    criterion = criterion_of_totals(graph)
    expected = samples is not None or precision is not None  # whether the user needs to hear that there is no interval
    if any(node.criterion.searched for node in graph.nodes):
        return Estimate(None, " Fresh draws give no interval for a worst case over a whole region." * expected)
    drawable = criterion is not None and criterion.support is None and not isinstance(criterion.risk, WorstCase)
    most_listed = min(_most_listed(rule, estimator.affordable), _LISTED_PATHS if drawable else np.inf)
    try:
        if tree_sizes(graph)[-1] <= most_listed:
            found = estimator.listed()
        elif criterion is not None and drawable:
            found = estimator.to_precision(criterion, precision, samples or _PILOT)
        else:
            name = "a nested measure or set" if criterion is None else shorten(criterion.describe(), _LONGEST_NAME)
            remark = f" Fresh draws give no interval for {name}." * expected
            found = Estimate(None, remark) if samples is None else estimator.without_interval(remark)
    except Stopped:
        return Estimate(None, _UNFINISHED)
    return found._replace(interval=found.interval and found.interval.times(graph.sense))
