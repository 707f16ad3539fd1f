"""An interval for the policy's gap, from walks here or on workers."""

import contextlib
from collections.abc import Callable, Generator
from dataclasses import dataclass

import numpy as np

from pyomo_sdro.common.arrays import Array
from pyomo_sdro.common.interval import Interval
from pyomo_sdro.engine.control.verdicts import Stopped
from pyomo_sdro.engine.multistage.passes import TrialPoint
from pyomo_sdro.engine.multistage.residuals import Layer, Walk, walk_all, walk_paths
from pyomo_sdro.engine.multistage.sampled_passes import recipe_of
from pyomo_sdro.engine.multistage.teams import TEAM
from pyomo_sdro.engine.parallel.workers import Replicas, WorkerPool
from pyomo_sdro.engine.stages.decider import Decider
from pyomo_sdro.engine.stages.value_model import ValueModel
from pyomo_sdro.graph.outcomes import Stream, generator

_UNSEEN = 0.01  # of the bound: the least sum of residuals that is allowed for on paths that were not drawn
_FEWEST_TO_CORRECT = 5  # teams, below which the others say too little of the residual per length
_ROUNDING = 1e-8  # of a gap that was found on all paths
_Task = tuple[Layer, Array, int, np.random.Generator]


@dataclass(frozen=True)
class Measurement:
    gap: Interval  # relative to `scale`
    scale: float
    exact: bool  # whether every state was visited
    paths: int  # that were drawn
    trials: list[TrialPoint]  # where the cuts fall short most, from the first stage to the last


def measure(
    decider: Decider,
    bound: float,
    paths: int,
    enough: Callable[[Interval, int], bool],
    worker_pool: WorkerPool | None = None,
    hurried: bool = False,
) -> Measurement:
    """Draw this many paths, or fewer if they are `enough` or a limit is met. They are not those that made the cuts.

    If `hurried`, the first blocks of paths are small, so that some end before the time limit.
    """
    model, scale = decider.model, max(abs(bound), 1e-3)
    widest = max(map(len, model.graph.layers))  # a chain reaches each of its nodes, each with a few states
    beginning = walk_all(decider, bound, max(min(paths, 200), min(4 * widest, 400), 20))
    known, trials, totals = max(beginning.excess, 0.0) / scale, beginning.trials, np.zeros(0)
    exact, lengths = beginning.frontier is None, np.zeros(0)
    gap = Interval(known, max(known - _ROUNDING, 0.0), known + _ROUNDING if exact else np.inf)
    if beginning.frontier is not None and paths:
        blocks_wanted, settings = max(paths // 60, 2), model.settings
        rng = generator(settings.seed, Stream.EVALUATION, 3, settings.replication, model.cut_count, paths)
        teams = max(paths // (TEAM * blocks_wanted), 2)
        sizes = (_doubling(teams) if hurried else [teams]) + [teams] * (blocks_wanted - 1)
        streams = rng.spawn(len(sizes))
        tasks = [(beginning.frontier, beginning.masses, *block) for block in zip(sizes, streams, strict=True)]
        try:
            with contextlib.closing(_blocks(decider, tasks, worker_pool)) as blocks:
                for walk in blocks:
                    totals, trials = np.append(totals, np.maximum(walk.sums, 0.0) / scale), trials + walk.trials
                    lengths, feasible = np.append(lengths, walk.lengths), np.isfinite(walk.sums).all()
                    gap = _interval(totals, lengths).plus(known) if feasible else Interval.around(np.inf, 0)
                    if not feasible or enough(gap, TEAM * len(totals)):
                        break
        except Stopped:
            if not len(totals):
                raise
    return Measurement(gap, scale, exact, TEAM * len(totals), sorted(trials, key=lambda trial: trial[0]))


def _doubling(teams: int) -> list[int]:
    """Split a block into parts, of which the first has two or three teams and each later one doubles the count."""
    return [teams] if teams < 4 else [*_doubling(teams // 2), teams - teams // 2]


def _interval(totals: Array, lengths: Array) -> Interval:
    """On a cycle most of a total's variance comes from the length of its paths, which serves as a control variate.

    The residual per length is taken from the other teams, so that each corrected total stays unbiased.
    """
    rates = (totals.sum() - totals) / (lengths.sum() - lengths)
    corrected = totals - rates * (lengths - 1)
    usable = len(totals) >= _FEWEST_TO_CORRECT and corrected.mean() > 0
    return Interval.of_skewed(corrected if usable else totals, _UNSEEN)


def _blocks(decider: Decider, tasks: list[_Task], worker_pool: WorkerPool | None) -> Generator[Walk, None, None]:
    if worker_pool is None:
        yield from (walk_paths(decider, *task) for task in tasks)
        return
    with Replicas(worker_pool, lambda: recipe_of(decider.model), decider.model.check) as replicas:
        for start in range(0, len(tasks), worker_pool.size):
            for block, solves in replicas.each(_on_worker, tasks[start : start + worker_pool.size]):
                decider.model.lp_solves += solves
                yield block


def _on_worker(model: ValueModel, task: _Task) -> tuple[Walk, int]:
    solves = model.lp_solves
    return walk_paths(Decider(model), *task), model.lp_solves - solves
