"""What a run has found so far, and the limits that end it."""

import contextlib
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pyomo_sdro.common.arrays import Array
from pyomo_sdro.common.interval import Interval
from pyomo_sdro.common.waiting import impatient
from pyomo_sdro.engine.control.plan import Plan
from pyomo_sdro.engine.control.settings import Settings
from pyomo_sdro.engine.control.verdicts import Stopped
from pyomo_sdro.engine.parallel.workers import WorkerPool
from pyomo_sdro.graph.outcomes import Outcomes

RESOLUTION = 1e-9  # no gap smaller than this is asked for


class Row(NamedTuple):
    iteration: int
    seconds: float
    bound: float
    objective: float
    lp_solves: int


def relative_gap(lower: float, upper: float) -> float:
    """Relative to the larger of the two. Values that are zero to the LPs' tolerances have no gap."""
    if not np.isfinite([lower, upper]).all():
        return np.inf
    return 0.0 if upper - lower <= 1e-7 else (upper - lower) / max(abs(lower), abs(upper))


@dataclass
class Findings:
    """In the graph's units. Drivers keep this current, so that a run can end at any moment."""

    bound: float = -np.inf  # proven, on the problem solved
    objective: float = np.inf
    exact: bool = True  # whether `objective` is the plan's exact value, or else an in-sample estimate
    plan: Plan = field(default_factory=dict)
    worst: tuple[Outcomes, Array] | None = None  # the second stage's outcomes and worst weights
    sample_size: int | None = None  # if the driver drew its own sample. Its cuts then hold for that sample alone.
    memory: Callable[[], dict[str, Array]] = dict  # gives what a sampling driver needs to resume
    stopped_by: str = ""
    note: str = ""
    history: list[Row] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)  # by step, where a driver times them
    columns: Mapping[str, Any] = field(default_factory=dict)  # the driver's own figures, of the last iteration
    gap_estimate: Interval | None = None  # of (the policy's value - bound) / |bound|, on the problem solved
    gap_errs_low: bool = False  # whether its paths were drawn by worst-case weights
    estimate: Interval | None = None  # of the policy's value on the problem solved, if the driver has measured it
    inner_bound: float = np.inf  # proven, on the pessimistic side
    proof_note: str = ""  # which policy the inner bound is for, or why there is none


class Run:
    def __init__(self, settings: Settings, deadline: float = np.inf, started: float | None = None) -> None:
        """Times are those of `time.monotonic`."""
        self.settings, self.deadline, self.found = settings, deadline, Findings()
        self.started = time.monotonic() if started is None else started
        self.interrupted: Callable[[], bool] = lambda: False
        self.watch: Callable[[Row], Any] = lambda row: None  # stops the run by returning True
        self.worker_pool: WorkerPool | None = None
        self.start: Array | None = None  # a first decision to begin at
        self.memory: dict[str, Array] = {}  # of an earlier run, to go on from
        self._latest = deadline + 0.4 * max(0.1 * (deadline - self.started), 2.0)

    def allow_overtime(self) -> None:
        """Let closing work use part of the tenth, or the two seconds, by which a solve may pass its time limit."""
        self.deadline = self._latest

    @contextlib.contextmanager
    def until(self, deadline: float) -> Iterator[None]:
        """Keep a part of the work, its overtime included, to an earlier deadline."""
        kept, self.deadline, self._latest = (self.deadline, self._latest), deadline, deadline
        try:
            yield
        finally:
            self.deadline, self._latest = kept

    def limiting_compilation(self) -> contextlib.AbstractContextManager[None]:
        """Within this, the time limit also ends a wait for the compiler."""
        return impatient(self.check if self.deadline < np.inf else None)

    def check(self) -> None:
        if self.interrupted():
            raise Stopped("interrupt")
        if time.monotonic() > self.deadline:
            raise Stopped("time_limit")

    @property
    def iteration(self) -> int:
        return len(self.found.history)

    def within_tolerance(self, lower: float, upper: float) -> bool:
        return relative_gap(lower, upper) <= max(self.settings.tolerance, RESOLUTION)

    @property
    def closed(self) -> bool:
        return self.found.exact and self.within_tolerance(self.found.bound, self.found.objective)

    def raise_bound(self, bound: float, cold: Callable[[], float] | None = None) -> None:
        """A bound that closes the gap is first confirmed by `cold`."""
        if bound > self.found.bound or self.closed:
            closes = cold is not None and self.found.exact and self.within_tolerance(bound, self.found.objective)
            self.found.bound = max(self.found.bound, min(bound, cold()) if cold and closes else bound)

    def end_iteration(self, lp_solves: int, done: str = "", columns: Mapping[str, Any] | None = None) -> bool:
        """Record the iteration. Return whether the driver's rule `done` holds, and raise at a limit."""
        found = self.found
        found.history.append(
            Row(self.iteration + 1, time.monotonic() - self.started, found.bound, found.objective, lp_solves)
        )
        found.stopped_by, found.columns = done, columns or {}
        stop = self.watch(found.history[-1])
        if done:
            return True
        if stop:
            raise Stopped("callback")
        if self.iteration == self.settings.iteration_limit:
            raise Stopped("iteration_limit")
        self.check()
        return False
