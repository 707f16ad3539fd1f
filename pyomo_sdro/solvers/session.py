"""One call of `solve`, from the policy graph to the results."""

import contextlib
import time
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_sdro.backends.subsolver import chosen_subsolver, using
from pyomo_sdro.backends.warm_model import Check
from pyomo_sdro.common import compiled
from pyomo_sdro.common.arrays import Array
from pyomo_sdro.common.interval import Interval
from pyomo_sdro.drivers.execution import CUT_SHORT, NO_POLICY, RunResult
from pyomo_sdro.drivers.job import first_decision
from pyomo_sdro.drivers.replications import Replicated, replicate
from pyomo_sdro.drivers.request import has_one_start
from pyomo_sdro.engine.control.run import Findings, Row, Run
from pyomo_sdro.engine.control.verdicts import Stopped
from pyomo_sdro.engine.parallel.workers import one_thread, start_workers
from pyomo_sdro.engine.stages.value_model import ValueModel
from pyomo_sdro.errors import NumericalError, listing
from pyomo_sdro.graph.outcomes import without_quantiles
from pyomo_sdro.graph.policy_graph import PolicyGraph
from pyomo_sdro.policy import snapshot
from pyomo_sdro.policy.estimation import estimate
from pyomo_sdro.policy.policy import Policy
from pyomo_sdro.policy.premises import Premises
from pyomo_sdro.reductions.chain import prepare
from pyomo_sdro.solvers import constraint_report, report
from pyomo_sdro.solvers.checkpoints import Checkpoints
from pyomo_sdro.solvers.log import Log
from pyomo_sdro.solvers.method import method_for
from pyomo_sdro.solvers.results import Results
from pyomo_sdro.solvers.set_notes import set_notes
from pyomo_sdro.solvers.signals import StopSignals

_MOST_NAMED = 3  # random variables that a message lists


class Session:
    """One solve. The constructor chooses the driver and checks the options, and `solve` runs it and reports.

    Args:
        solver: The name of a driver, or `AUTOMATIC`.
        given: The options that the user gave, both those common to all drivers and the driver's own.
        started: When the call began, by `time.monotonic`. The time limit counts from then.
        check: Is called while the graph is prepared, and may raise to end that.
    """

    def __init__(
        self, solver: str, graph: PolicyGraph, given: dict[str, Any], started: float, check: Check = None
    ) -> None:
        self._method = method_for(solver, graph, given)
        options = self._options = self._method.options
        self._subsolver = chosen_subsolver(options.subsolver, any(stage.integer.any() for stage in graph.stages))
        prepared = prepare(graph, check)
        self._premises = Premises(graph, options.samples, options.seed, options.sampling)
        self._job = self._method.job(prepared, self._premises)
        self._run = Run(self._job.settings, started + options.time_limit, started)
        self._run.worker_pool = start_workers(options.workers)
        self._run.watch = self._watch
        self._run.interrupted = self._poll
        progress_total = options.replications if options.replications > 1 else options.iteration_limit
        self._log = Log(options.tee, options.progress, progress_total, self._method.driver.columns)
        self._checkpoints = Checkpoints(options.checkpoint)
        self._rows: list[Row] = []
        self._columns: list[dict[str, Any]] = []  # the driver's own figures, for each row
        self._gap_shown: Interval | None = None  # the last estimate of the gap that a row has shown
        self._so_far: Callable[[], Policy] | None = None  # makes the policy as it stands, for a checkpoint
        self._signals = StopSignals(has_checkpoint=options.checkpoint is not None)

    def solve(self) -> Results:
        """Run the driver once, or once for each replication, and return the results."""
        job = self._job
        options = self._options
        replicated = None
        compiled.begin_run()
        if options.tee:
            self._log.describe(job.driver.name, job.graph(0), job.prepared.declared, self._method.reason)
        with self._signals, one_thread(), using(self._subsolver), contextlib.closing(self._log):
            if options.replications > 1:
                replicated = replicate(job, options.replications, self._run, self._follow_replications)
            run_result = replicated.chosen if replicated else job.run(self._run, self._follow_model)
            assert run_result is not None
            results = self._results(run_result, replicated)
        results.solver.name = results.solver_name
        results.solver.termination_message = results.message
        results.seconds = time.monotonic() - self._run.started
        results.solver.time = results.seconds
        self._log.say(str(results))
        return results

    def _poll(self) -> bool:
        """Keep the progress bar moving, and return whether a signal has asked the run to stop."""
        self._log.tick()
        return self._signals.received is not None

    def _watch(self, row: Row) -> bool:
        """Record and log an iteration, and offer a checkpoint. Return whether the user's callback asks to stop."""
        proven = self._run.found.sample_size is None  # A driver's bound on its own sample proves nothing.
        row = report.user_row(row, self._job.prepared, proven)
        self._rows.append(row)
        self._columns.append(dict(self._run.found.columns) | self._new_gap(self._run.found))
        self._log.iteration(row, self._columns[-1])
        if self._so_far is not None:
            self._checkpoints.offer(self._so_far)
        stop = None if self._options.callback is None else self._options.callback(row)
        return isinstance(stop, bool | np.bool_) and bool(stop)

    def _new_gap(self, found: Findings) -> dict[str, Interval]:
        """A column with the estimate of the gap, unless an earlier row has shown that estimate."""
        if found.gap_estimate is None or found.gap_estimate is self._gap_shown:
            return {}
        self._gap_shown = found.gap_estimate
        return {"gap_estimate": found.gap_estimate}

    def _follow_model(self, model: ValueModel) -> None:
        """Let checkpoints save this model's cuts."""
        self._so_far = lambda: self._policy(RunResult.of(model, self._run), None)

    def _follow_replications(self, replicated: Replicated) -> None:
        """Let checkpoints save the first replication that has finished."""
        first, run_result = next(iter(replicated.run_results.items()))
        self._so_far = lambda: self._policy(run_result, replace(replicated, replication=first))

    def _policy(self, run_result: RunResult, replicated: Replicated | None) -> Policy:
        """The policy of one run. It also keeps what each replication needs to resume."""
        job = self._job
        run_results = list(replicated.run_results.values()) if replicated and replicated.run_results else [run_result]
        proven = run_result.found.sample_size is None
        replication = replicated.replication if replicated else 0
        origin = snapshot.Origin(
            job.winner(run_result).name,
            job.samples,
            job.settings.seed,
            replication,
            proven,
            job.looks_ahead(run_result),
            self._premises.record(replication),
            job.sampling,
            self._method.growing,
        )
        memories: list[dict[str, Array]] = [each.memory for each in run_results if each.memory]
        return Policy(
            job.prepared,
            snapshot.take(
                job.prepared, origin, run_result.pools, run_result.found.plan, memories, run_result.found.terms
            ),
            follows_plan=True,
            lp_solver=job.settings.lp_solver,
            subsolver=self._subsolver,
        )

    def _results(self, run_result: RunResult, replicated: Replicated | None) -> Results:
        """Put what the run has found into the user's names and units, with a message that explains it."""
        job = self._job
        found = run_result.found
        prepared = job.prepared
        if self._columns:  # a run that met a limit is measured after its last iteration
            self._columns[-1] |= self._new_gap(found)
        results = report.base(found, prepared, self._rows, self._columns)
        results.solver_name = job.winner(run_result).name
        results.samples = job.samples or found.sample_size
        if found.stopped_by == "improvement":
            results.samples = found.sample_size
        if found.stopped_by not in NO_POLICY:
            report.add_values(results, found, prepared)
            results.policy = self._policy(run_result, replicated)
            if replicated and replicated.run_results:
                report.add_replications(results, replicated, prepared, job.samples)
            if 0 in found.plan and has_one_start(prepared.graph):
                results.first_stage = report.by_name(first_decision(run_result), prepared)
            elif has_one_start(prepared.graph):
                results.message += " It has no first decision yet."
            else:
                results.message += " The first stage is random, so policy.decide gives its decision."
            results.message += self._checkpoints.finish(results.policy)
            if self._method.sampled_unasked:
                report.mark_as_sampled(results)
            has_cuts = bool(found.history) or np.isfinite(found.bound)
            if found.stopped_by not in CUT_SHORT or (found.stopped_by == "time_limit" and has_cuts):
                self._add_estimate(results, run_result, replicated)
            if prepared.graph.constraints:
                self._add_constraints(results, run_result)
        results.message += job.resumed.note if job.resumed else ""
        results.message += set_notes(job.prepared.declared)
        results.message += self._scope(found, replicated.run_results.values() if replicated else ())
        results.message += self._choice(run_result)
        return results

    def _add_constraints(self, results: Results, run_result: RunResult) -> None:
        job = self._job
        run = self._run
        results.constraints = constraint_report.table(job.prepared, run_result.found.constraints)
        if run_result.found.constraints is not None:
            run.allow_overtime()
            samples = job.samples if job.is_sampled else None
            with contextlib.suppress(Stopped, KeyboardInterrupt, NumericalError), run.limiting_compilation():
                results.message += constraint_report.add_estimates(
                    results.constraints, job.rule(run_result, 0), job.settings.seed, samples, run.worker_pool, run.check
                )

    def _add_estimate(self, results: Results, run_result: RunResult, replicated: Replicated | None) -> None:
        """Estimate the policy's objective on fresh draws, unless it is exact or the run has measured it well enough."""
        job = self._job
        options = self._options
        sense = job.prepared.declared.sense
        if results.objective_kind == "exact" and options.precision is None and not job.is_sampled:
            return
        measured = None if results.samples else run_result.found.estimate
        if measured is not None and measured.half_width <= (options.precision or np.inf) * abs(measured.mean):
            in_user_units = measured.times(job.prepared.user_value(1.0))
            report.add_estimate(results, in_user_units, sense, is_objective=False)
            return
        self._run.allow_overtime()
        rule = job.rule(run_result, replicated.replication if replicated else 0)
        solves = self._rows[-1].lp_solves if self._rows else 0
        # An estimate that only stands beside an exact objective gets work in proportion to the run's own.
        beside_exact = results.objective_kind == "exact" and options.precision is None
        try:
            with self._run.limiting_compilation():
                interval, remark, fails = estimate(
                    rule,
                    options.seed,
                    options.precision,
                    results.samples,
                    self._run.worker_pool,
                    self._run.check,
                    solves if beside_exact else None,
                )
        except (Stopped, KeyboardInterrupt, NumericalError):
            results.message += " The estimate on fresh draws was not finished."
            return
        if fails:
            results.feasibility = "violated"
        if interval is not None:
            # The objective of a single sampled problem is that problem's, and fresh draws must not replace it.
            on_declared = options.samples is None or replicated is not None
            is_objective = results.objective_kind == "estimate" and on_declared
            report.add_estimate(results, interval, sense, is_objective)
            if options.precision is not None and interval.half_width > options.precision * abs(interval.mean):
                remark = " The estimate is less precise than asked for."
        results.message += remark

    def _scope(self, found: Findings, replications: Collection[RunResult]) -> str:
        """Say which problem the figures are about."""
        job = self._job
        count = len(replications)
        text = ""
        if count > 1 and found.stopped_by in CUT_SHORT:
            text = f" {count} replications were finished."
        elif count > 1:
            alike = sum(each.found.stopped_by == found.stopped_by for each in replications)
            text = f" That holds for {'each' if alike == count else alike} of {count} replications."
        elif job.is_sampled and found.stopped_by != "improvement":
            text = f" The problem solved has {job.samples} draws in place of each stage's distribution."
            if self._method.sampled_unasked:
                text += " The bound and the gap are that problem's."
        elif found.sample_size is not None:
            text = f" The sample has {found.sample_size} draws."
        if self._method.asked_to_stratify and job.is_sampled and (names := without_quantiles(job.prepared.declared)):
            text += f" The draws of {listing(names, _MOST_NAMED)} are not stratified, for want of a quantile function."
        return text

    def _choice(self, run_result: RunResult) -> str:
        """Say which driver `sdro` took, and why."""
        if not self._method.reason:
            return ""
        job = self._job
        if run_result.by_rival:
            return (
                f" sdro began with {job.driver.name}, because {self._method.reason}. That was slow, so "
                f"{job.winner(run_result).name} took turns with it, and did better."
            )
        return f" sdro chose {job.driver.name}, because {self._method.reason}."
