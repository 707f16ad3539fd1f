"""Cut selection: the kernel stops scanning the cuts that are proven redundant.

The test is exact. One small LP minimises a cut's slack over the bounds of the state, subject to the cuts. If the least
slack is positive, no decision can ever violate that cut alone. Cuts are only ever added, so the proof holds for good.

No LP's optimum changes, and the pool itself keeps every cut. So no bound falls, and workers, saved policies and other
backends need not know of the selection.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_sdro.backends.warm_model import Check
from pyomo_sdro.common.arrays import Array, BoolArray, IntArray
from pyomo_sdro.common.tolerances import FEASIBILITY, NEGLIGIBLE
from pyomo_sdro.engine.lp.batch import OPTIMAL, Batch, LinearProgram, Pattern, Solutions
from pyomo_sdro.engine.lp.cut_pool import CutPool
from pyomo_sdro.engine.lp.kernel.entry import solve_batch
from pyomo_sdro.engine.lp.kernel.memory import Memory, view_of

GROUP = 256  # cuts that are tested together, against each other and the newer ones that have passed
_GROWTH = 2  # of the cuts that are scanned, from one selection to the next
_USEFUL_SHARE = 0.75  # A selection or a group that keeps more of its cuts was not worth its work.
_PRICE_GROWTH = 4  # after such a selection

# Scans pay for the tests. Work is counted in the coefficients that a scan could have passed in the same time.
_WORK_OF_SELECTION = 1_000_000
_WORK_OF_PIVOT = 1500
_WORK_PER_ENTRY_OF_BASIS = 4
_PIVOTS_PER_COLUMN = 2.5  # of one test


class CutSelection:
    """Follows a pool, for the solvers of programs with the same bounds. It takes only pools without helpers."""

    def __init__(self, program: LinearProgram, pool: CutPool) -> None:
        self._program = program
        self._pool = pool
        self._selected = pool  # or, after the first selection, a copy of some of its cuts
        self._copied = 0  # how many of the pool's cuts that copy has been offered
        self._next_count = GROUP  # of selected cuts, from which on to select again
        self._scan_work = 0.0  # since the last selection
        self._price = 1.0  # in the work of scans, for each unit of the work of tests

    def cuts(self) -> CutPool:
        """Cuts that imply all of the pool's."""
        pool = self._pool
        if self._selected is not pool and self._copied < pool.count:
            new = slice(self._copied, pool.count)
            self._selected.add(pool.shared[:, new].T, pool.lower[new])
            self._copied = pool.count
        return self._selected

    def note_solves(self, solves: int, check: Check) -> None:
        """Count the scans of so many LPs, and select anew once that is paid for. No clock has a part in it."""
        count = self._selected.count
        self._scan_work += solves * count * len(self._program.shared)
        if count < self._next_count or self._pool.helpers:
            return
        budget = self._scan_work / self._price - _WORK_OF_SELECTION
        if budget >= count * self._work_of_test(GROUP):
            self._select(budget, check)

    @cached_property
    def _slack_program(self) -> LinearProgram:
        return _slack_program(self._program)

    @cached_property
    def _tester(self) -> Memory:
        """The kernel's memory for the tests. The cuts that stay in its slots are the pool's, so they spoil no proof."""
        return Memory(self._slack_program, 0, np.zeros(0))

    def _work_of_test(self, cuts: int) -> float:
        width = len(self._program.shared)
        pivot = _WORK_OF_PIVOT + _WORK_PER_ENTRY_OF_BASIS * width**2 + cuts * width
        return _PIVOTS_PER_COLUMN * width * pivot

    def _select(self, budget: float, check: Check) -> None:
        """Test from the newest cuts to the oldest, since it is mostly new cuts that make old ones redundant."""
        cuts = self._selected
        kept = np.zeros(0, dtype=np.int64)
        untested = cuts.count
        while untested:
            if check is not None:
                check()
            group = np.arange(max(untested - GROUP, 0), untested)
            untested -= len(group)
            budget -= len(group) * self._work_of_test(len(group) + len(kept))
            redundant = self._are_redundant(_some_of(cuts, np.append(group, kept)), len(group))
            kept = np.append(group[~redundant], kept)
            if budget < 0 and np.mean(~redundant) > _USEFUL_SHARE:
                break
        self._selected = _some_of(cuts, np.append(np.arange(untested), kept))
        self._copied = self._pool.count
        count = self._selected.count
        self._pool.note_selection(self._selected.shared[:, :count], self._selected.lower[:count])
        self._next_count = max(_GROWTH * count, GROUP)
        self._scan_work = 0.0
        was_useful = count <= _USEFUL_SHARE * cuts.count
        self._price = 1.0 if was_useful else _PRICE_GROWTH * self._price

    def _are_redundant(self, cuts: CutPool, count: int) -> BoolArray:
        """Test the first so many cuts. One whose LP the kernel doubts counts as needed."""
        program = self._slack_program
        nothing = np.zeros((count, 0))
        batch = Batch(nothing, nothing, nothing, nothing, np.ascontiguousarray(cuts.shared[:, :count].T), nothing)
        tester = self._tester
        found = Solutions.blank(program, count, False)
        records = tester.problem.memory, tester.work.memory, tester.factors.memory
        view = view_of(cuts, np.zeros(cuts.count))
        solve_batch(*records, view, tuple(batch), np.arange(count), np.zeros((1, 0)), tuple(found))
        lower = cuts.lower[:count]
        return (found.status == OPTIMAL) & (found.objective - lower > FEASIBILITY + NEGLIGIBLE * np.abs(lower))


def _some_of(cuts: CutPool, some: IntArray) -> CutPool:
    pool = CutPool(len(cuts.shared) - 1)
    pool.add(cuts.shared[:, some].T, cuts.lower[some])
    return pool


def _slack_program(program: LinearProgram) -> LinearProgram:
    """The columns of the cuts alone, with their costs to be given. A bound that outcomes give is left out."""
    shared = program.shared
    width = len(shared)
    varies = np.isin(shared, program.pattern.columns)
    none = np.zeros(0, dtype=np.int64)
    no_rows: Array = np.zeros(0)
    return LinearProgram(
        cost=np.zeros(width),
        lower=np.where(varies, -np.inf, program.lower[shared]),
        upper=np.where(varies, np.inf, program.upper[shared]),
        matrix=sparse.csr_array((0, width)),
        row_lower=no_rows,
        row_upper=no_rows,
        pattern=Pattern(none, none, np.arange(width), none, none),
        shared=np.arange(width),
    )
