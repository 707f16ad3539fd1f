"""A policy's value on fresh draws, to a stated precision."""

from collections.abc import Callable

import numpy as np

from pyomo_sdro.common.arrays import Array, distinct_rows
from pyomo_sdro.common.interval import Interval
from pyomo_sdro.engine.parallel.workers import WorkerPool
from pyomo_sdro.graph.criterion import Criterion
from pyomo_sdro.graph.outcomes import Stream, generator
from pyomo_sdro.graph.paths import Scenarios, drawn
from pyomo_sdro.graph.policy_graph import PolicyGraph
from pyomo_sdro.policy.controller import DecisionRule
from pyomo_sdro.policy.rollout import roll_out
from pyomo_sdro.risk.kinked import Kinked
from pyomo_sdro.risk.worst_case import WorstCase

_SECTIONS = 20


def criterion_of_totals(graph: PolicyGraph) -> Criterion | None:
    """The criterion that the objective applies to a path's total cost. A nested one is no function of the totals."""
    applied = [node for node in graph.nodes if not node.criterion.neutral]
    if not applied:
        return Criterion()
    single_start = len(graph.stages) == 2 and len(graph.layers[0]) == 1 and not graph.stages[0].noise
    return applied[0].criterion if single_start and len(applied) == 1 and applied[0].stage == 0 else None


def measured(criterion: Criterion, costs: Array, points: Array) -> float:
    """The criterion's value on equally likely observations."""
    if criterion.ambiguity is None:
        return criterion.oracle(points)(costs, np.full(len(costs), 1 / len(costs))).value
    first, group = distinct_rows(points)
    return criterion.oracle(points[first])(costs[first], np.bincount(group) / len(costs)).value


def interval(criterion: Criterion, costs: Array, points: Array) -> Interval:
    """Under a set, the value depends on the number of outcomes, so it is that of one section of the draws."""
    if criterion.neutral:
        return Interval.of(costs)
    if isinstance(criterion.risk, Kinked) and criterion.ambiguity is None:  # at the best threshold it is a plain mean
        return Interval.of(
            criterion.risk.kinked(costs, criterion.risk.threshold(costs, np.full(len(costs), 1 / len(costs))))
        )
    sections = np.array([measured(criterion, costs[at::_SECTIONS], points[at::_SECTIONS]) for at in range(_SECTIONS)])
    return Interval.of(sections, measured(criterion, costs, points) if criterion.ambiguity is None else None)


def _most_draws(rule: DecisionRule, asked: bool) -> int:
    """Unless a precision is asked for, the estimate must not take much longer than the solve."""
    stages = rule.prepared.graph.stages
    if asked:
        return max(20_000_000 // sum(len(stage.random_names) + 2 for stage in stages), 200)
    if len(stages) > 2:
        return int(np.clip(30_000 // len(stages), 200, 1000)) if rule.solved is None else 200
    return int(np.clip(20_000_000 // (len(stages[-1].rows) + len(stages[-1].columns) + 1), 1000, 50_000))


def estimate(
    rule: DecisionRule,
    seed: int,
    precision: float | None,
    samples: int,
    worker_pool: WorkerPool | None,
    check: Callable[[], None],
) -> tuple[Interval | None, str]:
    """Return the interval in the user's units, or None with the reason.

    A pilot chooses the number of draws. The interval comes from new ones, so that stopping does not narrow it.
    """
    graph = rule.prepared.declared
    if (criterion := criterion_of_totals(graph)) is None:
        return None, ""
    if criterion.support is not None or isinstance(criterion.risk, WorstCase):
        return None, f" Fresh draws give no interval for {criterion.describe()[:80]}."
    most, precision = _most_draws(rule, precision is not None), precision or 0.005
    count = _SECTIONS * samples if criterion.ambiguity is not None else min(1000 if criterion.neutral else 4000, most)
    for stream in (0, 1):
        scenarios: Scenarios = drawn(graph, count, generator(seed, Stream.EVALUATION, stream))
        trace = roll_out(rule, scenarios, worker_pool=worker_pool, check=check)
        if trace.reasons:
            return (
                None,
                f" It has no feasible decision on {len(trace.reasons)} of {count} fresh draws: "
                f"{next(iter(trace.reasons.values()))}",
            )
        found = interval(criterion, trace.totals, scenarios.points[-1])
        wanted = (
            count * (found.half_width / max(precision * abs(found.mean), 1e-300)) ** 2
            if found.half_width < 1e100 * abs(found.mean)
            else most
        )
        if criterion.ambiguity is not None or wanted <= count / 2 or count == most:
            break
        count = int(np.clip(1.3 * wanted, count, most))
    return found.times(graph.sense), ""
