"""Batches of mixed-integer programs. The subsolver takes those that the compiled search gives up on."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.engine.lp.backend import SUBSOLVER_ONLY, Hints
from pyomo_sdro.engine.lp.batch import INFEASIBLE, OPTIMAL, Batch, BatchSolver, LinearProgram, Solutions
from pyomo_sdro.engine.lp.cut_pool import CutPool
from pyomo_sdro.engine.lp.mip.elastic_search import ElasticSearch, MipSolution

_MOST_ROWS = 300  # beyond which the subsolver's presolve and cutting planes are worth their set-up


class MipSolutions(NamedTuple):
    """A `MipSolution` for each member."""

    status: IntArray  # (members,)
    bounds: Array  # (members,)
    values: Array  # (members,)
    primal: Array  # (members, columns)


class BranchAndBoundBackend:
    """Branch and bound on the kernel, for the many small MIPs whose set-up would cost the subsolver more."""

    compiled = True

    def takes(self, program: LinearProgram, pool: CutPool) -> bool:
        return program.mixed and _is_small(program, pool)

    def open(self, program: LinearProgram, pool: CutPool, hints: Hints) -> BatchSolver:
        return MipSolver(program, pool, True, hints.check or (lambda: None))


class MipSolver:
    """Solves to optimality, by compiled code if that is allowed. `check` is called between solves, and may raise."""

    def __init__(self, program: LinearProgram, pool: CutPool, compiled: bool, check: Callable[[], None]) -> None:
        self._program = program
        self._pool = pool
        self._check = check
        self._compiled = compiled and _is_small(program, pool)
        self._search: ElasticSearch | None = None
        self._subsolver: BatchSolver | None = None

    def solve(self, batch: Batch, members: IntArray, shift: Array, primal: bool) -> Solutions:
        """Answer as a `BatchSolver`, with duals of zero."""
        mixed = self.solve_with_cutoffs(batch, members, shift, np.full(len(members), np.inf))
        found = Solutions.blank(self._program, len(members), primal)
        found.status[:] = mixed.status
        found.objective[:] = np.where(mixed.status == OPTIMAL, mixed.bounds, 0.0)
        found.primal[:] = mixed.primal[:, : found.primal.shape[1]]
        return found

    def solve_with_cutoffs(self, batch: Batch, members: IntArray, shift: Array, cutoffs: Array) -> MipSolutions:
        """A member's cutoff is a value that is known to be within reach, so that only better ones are looked for."""
        count = len(members)
        batch = Batch._make(part[members] for part in batch)
        shift = np.broadcast_to(shift, (count, shift.shape[1])).copy()
        if self._compiled and self._search is None:
            self._search = ElasticSearch(self._program, self._pool, batch)
        searched = self._search.each(batch, shift, cutoffs) if self._search else itertools.repeat(None)
        primal = np.zeros((count, len(self._program.cost)))
        found = MipSolutions(np.full(count, OPTIMAL), np.zeros(count), np.zeros(count), primal)
        for place in range(count):
            self._check()
            solution = next(searched) or self._by_subsolver(batch, place, shift)
            for array, part in zip(found, solution, strict=True):
                array[place] = np.asarray(part)
        if terms := self._program.pattern.convex:
            np.maximum(primal, terms.made_true(primal), out=primal)
        return found

    def _by_subsolver(self, batch: Batch, member: int, shift: Array) -> MipSolution:
        program = self._program
        if self._subsolver is None:
            self._subsolver = SUBSOLVER_ONLY.open(program, self._pool, self._check)
        found = self._subsolver.solve(batch, np.array([member]), shift[[member]], True)
        status = int(found.status[0])
        primal = found.primal[0]
        if status != OPTIMAL:
            value = np.inf if status == INFEASIBLE else -np.inf
            return MipSolution(status, value, value, primal)
        cost = program.cost.copy()
        cost[program.pattern.cost_columns] = batch.cost[member]
        value = float(cost @ primal)
        return MipSolution(status, min(float(found.objective[0]), value), value, primal)


def _is_small(program: LinearProgram, pool: CutPool) -> bool:
    return len(program.row_lower) + len(program.shared) + 2 * pool.helpers <= _MOST_ROWS
