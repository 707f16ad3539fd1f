"""Batches by the compiled kernel, with HiGHS behind it."""

import time
from collections.abc import Callable

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray, grown
from pyomo_sdro.engine.lp import kernel, kernel_data
from pyomo_sdro.engine.lp.batch import DOUBTFUL, OPTIMAL, Batch, LinearProgram, Solutions
from pyomo_sdro.engine.lp.cut_pool import CutPool
from pyomo_sdro.engine.lp.highs_solver import HighsSolver

_BETWEEN_CHECKS = 0.1  # seconds


class KernelSolver:
    """HiGHS solves whatever the kernel doubts, and everything once the kernel has missed too many optima."""

    def __init__(self, program: LinearProgram, pool: CutPool, check: Callable[[], None] | None = None) -> None:
        self._check, self._piece = check, 1 + 200_000 // (len(program.row_lower) + len(program.shared) + 1) ** 2
        self._program, self._pool = program, pool
        self._pattern = tuple(program.pattern._replace(squares=None))  # the kernel has them in its problem
        self._arrays: tuple[tuple, tuple] | None = None
        self._slack = np.zeros(8)
        self._highs: HighsSolver | None = None
        self.tried = self.missed = 0

    def solve(self, batch: Batch, members: IntArray, shift: Array, primal: bool) -> Solutions:
        if self.missed > 20 + self.tried / 4:
            return self._fallback().solve(batch, members, shift, primal)
        found = Solutions.blank(self._program, len(members), primal)
        self.tried += len(members)
        if self._solve_in_pieces(self.arguments(batch), tuple(batch), members, shift, found):
            doubtful = np.flatnonzero(found.status == DOUBTFUL)
            again = self._fallback().solve(
                batch, members[doubtful], shift[doubtful] if len(shift) > 1 else shift, primal
            )
            found.put(doubtful, again)
            self.missed += int((again.status == OPTIMAL).sum())
        found.raise_squares(self._program.pattern.squares)
        return found

    def arguments(self, batch: Batch) -> tuple[tuple, tuple, tuple, tuple]:
        """The first four arguments of `kernel.solve_batch`. They hold until the pool changes."""
        program, pool = self._program, self._pool
        if self._arrays is None:
            problem, work = kernel_data.build(program, pool.helpers, np.abs(batch.coefficients).mean(axis=0))
            self._arrays = tuple(problem), tuple(work)
        self._slack = grown(self._slack, pool.count)
        rest = pool.rest_start, pool.rest_helper, pool.rest_value
        view = pool.count, len(program.cost) - pool.helpers, pool.shared, pool.lower, *rest, self._slack
        return *self._arrays, view, self._pattern

    def _solve_in_pieces(
        self,
        arguments: tuple[tuple, tuple, tuple, tuple],
        batch: tuple,
        members: IntArray,
        shift: Array,
        found: Solutions,
    ) -> int:
        """Return how many members are doubtful. The kernel keeps its basis, so where pieces end changes no answer."""
        if self._check is None or len(members) <= self._piece:
            return kernel.solve_batch(*arguments, batch, members, shift, tuple(found))
        doubts = start = 0
        while start < len(members):
            self._check()
            piece, began = slice(start, start + self._piece), time.monotonic()
            parts = members[piece], shift[piece] if len(shift) > 1 else shift, tuple(part[piece] for part in found)
            doubts += kernel.solve_batch(*arguments, batch, *parts)
            pace = len(members[piece]) / (time.monotonic() - began + 1e-6)
            start, self._piece = piece.stop, min(1 + int(_BETWEEN_CHECKS * pace), 4 * self._piece)
        return doubts

    def _fallback(self) -> HighsSolver:
        if self._highs is None:
            self._highs = HighsSolver(self._program, self._pool, check=self._check)
        return self._highs
