"""Follow a policy along paths."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise, takewhile

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.engine.control.verdicts import Stopped
from pyomo_sdro.engine.parallel.workers import WorkerPool, spread
from pyomo_sdro.graph.paths import Scenarios
from pyomo_sdro.policy.controller import Controller, DecisionRule

_BLOCK = 1000  # paths. Each block starts from new LPs, so the answer does not depend on who runs it.
_EARLY = (20, 100, 400)  # where further blocks start, so that a rollout that is cut short has finished some


@dataclass(frozen=True)
class Trace:
    """In the user's units, with costs still minimised. A path is NaN from the stage where it has no decision."""

    costs: Array  # (paths, steps), discounted
    decisions: list[Array]  # by step, (paths, columns kept)
    duals: list[Array]  # by step, (paths, declared rows) if asked for
    reasons: dict[int, str]  # by path

    @property
    def totals(self) -> Array:
        return np.where(np.isnan(self.costs).any(axis=1), np.inf, self.costs.sum(axis=1))


def roll_out(
    rule: DecisionRule,
    scenarios: Scenarios,
    kept: list[IntArray] | None = None,
    duals: bool = False,
    worker_pool: WorkerPool | None = None,
    check: Callable[[], None] = lambda: None,
    partial: bool = False,
) -> Trace:
    """`check` is called between solves. If it stops a `partial` rollout, that returns the first paths, if any."""
    kept = kept or [np.zeros(0, dtype=np.int64)] * len(scenarios.nodes)
    count = len(scenarios)
    starts = sorted({*range(0, count, _BLOCK), *(start for start in _EARLY if partial and start < count)})
    tasks = [(scenarios[start:end], kept, duals) for start, end in pairwise([*starts, count])]
    finished: dict[int, Trace] = {}
    try:
        if worker_pool is None or count <= _BLOCK:
            finished.update((number, _block(rule, task, check)) for number, task in enumerate(tasks))
        else:
            finished.update(spread(worker_pool, rule, _block, tasks, check))
    except Stopped:
        if not partial or 0 not in finished:
            raise
    blocks = [finished[number] for number in takewhile(finished.__contains__, range(len(tasks)))]
    return Trace(
        np.vstack([block.costs for block in blocks]),
        [np.vstack(parts) for parts in zip(*(block.decisions for block in blocks), strict=True)],
        [np.vstack(parts) for parts in zip(*(block.duals for block in blocks), strict=True)],
        {starts[number] + path: why for number, block in enumerate(blocks) for path, why in block.reasons.items()},
    )


def _block(
    rule: DecisionRule, task: tuple[Scenarios, list[IntArray], bool], check: Callable[[], None] = lambda: None
) -> Trace:
    (scenarios, kept, duals), prepared, controller = task, rule.prepared, Controller(rule, check)
    count, units = len(scenarios), prepared.units
    trace = Trace(np.full((count, len(kept)), np.nan), [], [], {})
    first = scenarios.start.stage
    alive, states = np.arange(count), np.tile(scenarios.start.state / prepared.state_units(first - 1), (count, 1))
    for step, at in enumerate(prepared.graph.unrolled(len(kept), first)[0].tolist()):
        stage, lifted = prepared.declared.stages[at], prepared.graph.stages[at]
        trace.decisions.append(np.full((count, len(kept[step])), np.nan))
        trace.duals.append(np.full((count, stage.declared_rows * duals), np.nan))
        if not len(alive):
            continue
        points = scenarios.points[step][alive]
        made = controller.decide(at, scenarios.nodes[step][alive], points, states, duals)
        decisions, incoming = made.decisions * units.columns[at], states * prepared.state_units(at - 1)
        trace.costs[alive, step] = stage.cost_of(
            decisions[:, : len(stage.columns)], incoming[:, : stage.incoming], stage.fill(points)
        )
        trace.decisions[step][alive] = decisions[:, kept[step]]
        if duals:
            trace.duals[step][alive] = (made.duals * units.cost / units.rows[at])[:, : stage.declared_rows]
        trace.costs[alive[list(made.reasons)], step] = np.nan
        trace.reasons.update({int(alive[place]): why for place, why in made.reasons.items()})
        going_on = np.delete(np.arange(len(alive)), list(made.reasons))
        alive, states = alive[going_on], made.decisions[going_on][:, lifted.state]
    trace.costs[:] *= prepared.graph.discounts(len(kept), first)
    return trace
