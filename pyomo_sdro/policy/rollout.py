"""Follow a policy along paths."""

import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise, takewhile

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.engine.control.verdicts import Stopped
from pyomo_sdro.engine.parallel.workers import WorkerPool, spread
from pyomo_sdro.engine.traversal.walk import Branches, Decisions, Layer, Step, traverse
from pyomo_sdro.graph.paths import Scenarios
from pyomo_sdro.graph.policy_graph import ROOT
from pyomo_sdro.policy.controller import Controller, DecisionRule
from pyomo_sdro.reductions.chain import Prepared

_BLOCK = 1000  # paths. Each block starts from new LPs, so the answer does not depend on who runs it.
_EARLY = (5, 20, 100, 400)  # where further blocks start, so that a rollout that is cut short has finished some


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

    def with_paths(self, paths: IntArray, other: "Trace") -> "Trace":
        """A copy in which these paths are those of the other trace."""
        whole = copy.deepcopy(self)
        for mine, theirs in zip(whole._arrays(), other._arrays(), strict=True):
            mine[paths] = theirs
        for path in paths.tolist():
            whole.reasons.pop(path, None)
        whole.reasons.update({int(paths[place]): why for place, why in other.reasons.items()})
        return whole

    def _arrays(self) -> list[Array]:
        return [self.costs, *self.decisions, *self.duals]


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


class _GivenPaths:
    """The sampler of a simulation, whose outcomes are fixed beforehand. A path ends where it has no decision."""

    def __init__(self, scenarios: Scenarios, steps: int) -> None:
        self._scenarios = scenarios
        self._steps = steps
        self.step = 0
        self.running = np.arange(len(scenarios))  # the paths that have not ended

    def branch(self, layer: Layer) -> Branches | None:
        if self.step == self._steps:
            return None
        each = np.arange(len(self.running))
        nodes = self._scenarios.nodes[self.step][self.running]
        return Branches(layer, each, each, nodes, self._scenarios.points[self.step][self.running])

    def follow(self, step: Step) -> Layer:
        solved = np.flatnonzero(step.decided.solved)
        self.running = self.running[solved]
        self.step += 1
        return step.reached(solved)


def _decide(prepared: Prepared, controller: Controller, duals: bool, branches: Branches) -> Decisions:
    """The outgoing states are in the graph's units, and all else in the user's."""
    at = prepared.graph.nodes[branches.children[0]].stage
    stage = prepared.declared.stages[at]
    made = controller.decide(at, branches.children, branches.points, branches.layer.states, duals)
    columns = prepared.user_decisions(at, made.decisions)
    incoming = prepared.user_incoming(at, branches.layer.states)
    costs = stage.cost_of(columns, incoming, stage.fill(branches.points))
    solved = np.ones(len(costs), dtype=bool)
    solved[list(made.reasons)] = False
    prices = prepared.user_duals(at, made.duals)[:, : stage.declared_rows] if duals else None
    outgoing = made.decisions[:, prepared.graph.stages[at].state]
    unknown = np.full(len(costs), np.nan)
    return Decisions(solved, outgoing, unknown, np.where(solved, costs, np.nan), columns, prices, made.reasons)


def _block(
    rule: DecisionRule, task: tuple[Scenarios, list[IntArray], bool], check: Callable[[], None] = lambda: None
) -> Trace:
    scenarios, kept, duals = task
    prepared = rule.prepared
    count = len(scenarios)
    first = scenarios.start.stage
    stages = [prepared.declared.stages[at] for at in prepared.graph.unrolled(len(kept), first)[0]]
    trace = Trace(
        np.full((count, len(kept)), np.nan),
        [np.full((count, len(columns)), np.nan) for columns in kept],
        [np.full((count, stage.declared_rows if duals else 0), np.nan) for stage in stages],
        {},
    )
    states = np.tile(scenarios.start.state / prepared.state_units(first - 1), (count, 1))
    start = Layer(np.full(count, ROOT), states, np.full(count, np.nan))  # the paths say which nodes come next
    paths = _GivenPaths(scenarios, len(kept))
    for step in traverse(start, paths, functools.partial(_decide, prepared, Controller(rule, check), duals)):
        decided = step.decided
        trace.costs[paths.running, paths.step] = decided.costs
        trace.decisions[paths.step][paths.running] = decided.columns[:, kept[paths.step]]
        if decided.duals is not None:
            trace.duals[paths.step][paths.running] = decided.duals
        trace.reasons.update({int(paths.running[place]): why for place, why in decided.reasons.items()})
    trace.costs[:] *= prepared.graph.discounts(len(kept), first)
    return trace
