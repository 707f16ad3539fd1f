"""Each scenario's own program over all stages, solved here or on workers."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_sdro.backends.warm_model import Check
from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.engine.control.run import Run
from pyomo_sdro.engine.hedging.tree import Tree
from pyomo_sdro.engine.lp.backend import Backends
from pyomo_sdro.engine.lp.batch import Batch, BatchSolver, LinearProgram, Pattern, Solutions
from pyomo_sdro.engine.lp.cut_pool import CutPool
from pyomo_sdro.engine.parallel.workers import Replicas
from pyomo_sdro.graph.policy_graph import PolicyGraph
from pyomo_sdro.graph.stage import Kind

FIRST_GAP = 0.01  # of a scenario's MIP


class Task(NamedTuple):
    """Some scenarios, with the costs and the bounds of all their columns."""

    scenarios: IntArray
    cost: Array
    lower: Array
    upper: Array


class Scenarios:
    """One program whose columns are those of all stages, and the numbers that each scenario puts into it.

    Attributes:
        columns: For each stage, its place among the columns.
        states: For each stage but the last, the columns that it hands on.
        shared: For each of those stages, the columns on which scenarios must agree: the states and the integers.
            The states alone would give a valid bound, but a weaker one, since each scenario could then mix its own
            integers. All other columns follow from these.
        cost, lower, upper: (scenarios, columns).
        constant: (scenarios,).
    """

    def __init__(self, graph: PolicyGraph, tree: Tree) -> None:
        stages = graph.stages
        ends = np.cumsum([len(stage.columns) for stage in stages])
        self.columns = [np.arange(end - len(stage.columns), end) for stage, end in zip(stages, ends, strict=True)]
        self.states = [columns[stage.state] for stage, columns in zip(stages[:-1], self.columns, strict=False)]
        self.integer = np.concatenate([stage.integer for stage in stages])
        self.shared = [
            np.union1d(states, columns[self.integer[columns]])
            for states, columns in zip(self.states, self.columns, strict=False)
        ]
        entries = [
            stage.fill(histories.points)[history]
            for stage, histories, history in zip(stages, tree.stages, tree.history_of, strict=True)
        ]
        self.cost, self.lower, self.upper, row_lower, row_upper = (
            np.hstack([stage.filled(values, kind) for stage, values in zip(stages, entries, strict=True)])
            for kind in (Kind.COST, Kind.LOWER, Kind.UPPER, Kind.ROW_LOWER, Kind.ROW_UPPER)
        )
        self.constant = np.zeros(tree.count)
        fixed, random = [], []
        first_row = 0
        incoming = [np.zeros(0, dtype=np.int64), *self.states]
        for stage, values, own, handed in zip(stages, entries, self.columns, incoming, strict=True):
            self.cost[:, handed] += stage.filled(values, Kind.STATE_COST)
            self.constant += stage.constant + values[:, stage.entries.of[Kind.CONSTANT]].sum(axis=1)
            rows = first_row + np.arange(len(stage.rows))
            triples = stage.triples(values, rows[None], own[None], handed[None])
            fixed += [(row[0], column[0], value) for row, column, value in triples[::2]]
            random += [(row[0], column[0], value) for row, column, value in triples[1::2]]
            first_row += len(stage.rows)

        row, column, value = (np.concatenate(part) for part in zip(*fixed, strict=True))
        matrix = sparse.csr_array((value, (row, column)), shape=(first_row, ends[-1]))
        matrix.eliminate_zeros()
        entry_rows, entry_columns, coefficients = (np.hstack(part) for part in zip(*random, strict=True))
        varying = np.flatnonzero(((row_lower != row_lower[0]) | (row_upper != row_upper[0])).any(axis=0))
        every = np.arange(ends[-1])
        pattern = Pattern(varying, every, every, entry_rows, entry_columns)
        bounds = self.lower.min(axis=0), self.upper.max(axis=0)
        integer = self.integer if self.integer.any() else None
        sides = row_lower[0], row_upper[0]
        self.program = LinearProgram(self.cost[0], *bounds, matrix, *sides, pattern, every[:0], integer)
        self.outcomes = row_lower[:, varying], row_upper[:, varying], coefficients

    def total_costs(self, scenarios: IntArray, primal: Array) -> Array:
        return (self.cost[scenarios] * primal).sum(axis=1) + self.constant[scenarios]


class _Solver:
    """The program in a backend. Each worker has one."""

    def __init__(self, program: LinearProgram, outcomes: tuple[Array, Array, Array], backends: Backends) -> None:
        self.check: Check = None
        self._program = program
        self._outcomes = outcomes
        self._backends = backends
        self._linear: BatchSolver | None = None
        self._mixed: BatchSolver | None = None
        self._gap = 0.0

    def _opened(self, gap: float | None) -> BatchSolver:
        if gap is None or not self._program.mixed:
            if self._linear is None:
                self._linear = self._backends.open(replace(self._program, integer=None), CutPool(0), self.check)
            return self._linear
        if self._mixed is None or gap != self._gap:
            self._mixed = self._backends.open(self._program, CutPool(0), self.check, gap)
            self._gap = gap
        return self._mixed

    def solve(self, request: tuple[Task, float | None]) -> Solutions:
        """The request is a task and the gap of its MIPs, or None for their linear relaxations."""
        task, gap = request
        row_lower, row_upper, coefficients = (part[task.scenarios] for part in self._outcomes)
        batch = Batch(row_lower, row_upper, task.lower, task.upper, task.cost, coefficients)
        batch = Batch._make(np.ascontiguousarray(part) for part in batch)
        return self._opened(gap).solve(batch, np.arange(len(task.scenarios)), np.zeros((1, row_lower.shape[1])), True)


class ScenarioSolver:
    """Solves tasks, and counts the programs. A MIP's `objective` is its bound, and its solution is within `gap`."""

    def __init__(self, scenarios: Scenarios, here: _Solver, replicas: Replicas | None, pieces: int) -> None:
        self._scenarios = scenarios
        self._here = here
        self._replicas = replicas
        self._pieces = pieces
        self.solves = 0
        self.gap = FIRST_GAP

    def solve(self, task: Task, relaxed: bool = False) -> Solutions:
        gap = None if relaxed else self.gap
        count = len(task.scenarios)
        self.solves += count
        if self._replicas is None or count == 1:
            found = self._here.solve((task, gap))
        else:
            shares = np.array_split(np.arange(count), min(self._pieces, count))
            requests = [(Task._make(part[share] for part in task), gap) for share in shares]
            parts = self._replicas.each(_Solver.solve, requests)
            found = Solutions._make(np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        found.primal[:] = found.primal.clip(task.lower, task.upper)
        if not relaxed:
            integer = self._scenarios.integer
            found.primal[:, integer] = found.primal[:, integer].round()
        return found


@contextlib.contextmanager
def scenario_solver(scenarios: Scenarios, backends: Backends, run: Run) -> Iterator[ScenarioSolver]:
    """Each worker gets its own share of the scenarios, so that a run is the same whichever worker is faster."""
    arguments = scenarios.program, scenarios.outcomes, backends
    here = _Solver(*arguments)
    here.check = run.check
    if run.worker_pool is None:
        yield ScenarioSolver(scenarios, here, None, 1)
        return
    with Replicas(run.worker_pool, lambda: (_Solver, *arguments), run.check) as replicas:
        yield ScenarioSolver(scenarios, here, replicas, run.worker_pool.size)
