"""Batches by warm HiGHS, with a small working set of cuts."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from pyomo_sdro.common import highs
from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.engine.lp.batch import INFEASIBLE, OPTIMAL, UNBOUNDED, Batch, LinearProgram, Solutions
from pyomo_sdro.engine.lp.cut_pool import CutPool

_STATUS = {highs.OPTIMAL: OPTIMAL, highs.INFEASIBLE: INFEASIBLE, highs.UNBOUNDED: UNBOUNDED}
_IDLE = 30  # calls after which a cut that has not been binding leaves the working set


class HighsSolver:
    """With integers, `gap` is HiGHS's relative gap, and `check` is called now and then and may raise."""

    def __init__(
        self, program: LinearProgram, pool: CutPool, gap: float = 1e-9, check: Callable[[], None] | None = None
    ):
        self._program, self._pool, self._check = program, pool, check
        self._mixed = program.integer is not None and bool(program.integer.any())
        options = {"mip_rel_gap": gap, "mip_abs_gap": 1e-9} if self._mixed else {"presolve": "off"}
        arrays = program.cost, program.lower, program.upper, program.matrix, program.row_lower, program.row_upper
        self._model = highs.create(*arrays, program.integer, **options)
        self._rows, self._columns, self._cost_columns = map(highs.indices, program.pattern[:3])
        self._entries = list(
            zip(program.pattern.entry_rows.tolist(), program.pattern.entry_columns.tolist(), strict=True)
        )
        self._in_cuts = np.append(program.shared, np.arange(len(program.cost) - pool.helpers, len(program.cost)))
        self._known = 0
        self._working = np.zeros(0, dtype=np.int64)
        self._last_bound = np.zeros(0, dtype=np.int64)
        self._calls = 0

    def solve(self, batch: Batch, members: IntArray, shift: Array, primal: bool) -> Solutions:
        model, program, found = self._model, self._program, Solutions.blank(self._program, len(members), primal)
        self._follow_pool()
        row_lower, row_upper = batch.row_lower[members] - shift, batch.row_upper[members] - shift
        for place, member in enumerate(members.tolist()):
            if self._check is not None:
                self._check()
            if len(self._rows):
                highs.set_row_bounds(model, self._rows, row_lower[place], row_upper[place])
            if len(self._columns):
                model.changeColsBounds(len(self._columns), self._columns, batch.lower[member], batch.upper[member])
            if len(self._cost_columns):
                model.changeColsCost(len(self._cost_columns), self._cost_columns, batch.cost[member])
            for (row, column), value in zip(self._entries, batch.coefficients[member].tolist(), strict=True):
                model.changeCoeff(row, column, value)
            found.status[place] = self._run()
            if found.status[place] != OPTIMAL:
                continue
            solution = model.getSolution()
            found.objective[place] = model.getInfo().mip_dual_bound if self._mixed else model.getObjectiveValue()
            if primal:
                found.primal[place] = solution.col_value[: len(program.cost)]
            if not self._mixed:
                duals = np.array(solution.row_dual)
                found.row_duals[place] = duals[program.pattern.rows]
                self._last_bound[duals[len(program.row_lower) :] != 0] = self._calls
                if len(self._columns):
                    found.reduced_costs[place] = np.array(solution.col_dual)[program.pattern.columns]
        return found

    def _run(self) -> int:
        while True:
            mixed = self._program.integer if self._mixed else None
            verdict = highs.run(self._model) if mixed is None else highs.run_mixed(self._model, mixed, self._check)
            if verdict == highs.INFEASIBLE or len(self._working) == self._known:
                return _STATUS[verdict]
            if verdict == highs.UNBOUNDED:
                self._activate(np.setdiff1d(np.arange(self._known), self._working))
                continue
            violation = self._pool.violations(np.array(self._model.getSolution().col_value)[self._in_cuts])
            violation[self._working] = 0.0
            violated = np.flatnonzero(violation > 1e-8 + 1e-12 * np.abs(self._pool.lower[: self._known]))
            if not len(violated):
                return OPTIMAL
            self._activate(violated[np.argsort(-violation[violated])[: 5 + 2 * self._pool.helpers]])

    def _follow_pool(self) -> None:
        """Take in the pool's new cuts, and let go of those that have been slack for long."""
        self._calls += 1
        pool, idle = self._pool, np.flatnonzero(self._last_bound < self._calls - _IDLE)
        if len(idle) > 20 and not self._mixed:
            self._model.deleteRows(len(idle), highs.indices(len(self._program.row_lower) + idle))
            self._working, self._last_bound = np.delete(self._working, idle), np.delete(self._last_bound, idle)
        if self._known < pool.count:
            first = self._known if self._mixed else max(self._known, pool.count - 50 - 2 * pool.helpers)
            self._activate(np.arange(first, pool.count))
            self._known = pool.count

    def _activate(self, cuts: IntArray) -> None:
        values, places, starts = self._pool.rows(cuts)
        # A steep cut is divided so that its slopes and the future cost's coefficient lie equally far from one.
        steepest = np.abs(self._pool.shared[:, cuts]).max(axis=0)
        unit = np.where(
            (steepest > 1e4) & (self._pool.shared[-1, cuts] > 0), 2.0 ** np.round(np.log2(steepest + 1) / 2), 1.0
        )
        values /= np.repeat(unit, np.diff(starts))
        wide = sparse.csr_array((values, self._in_cuts[places], starts), (len(cuts), len(self._program.cost)))
        highs.add_rows(self._model, wide, self._pool.lower[cuts] / unit, np.full(len(cuts), np.inf))
        self._working = np.append(self._working, cuts)
        self._last_bound = np.append(self._last_bound, np.full(len(cuts), self._calls))
