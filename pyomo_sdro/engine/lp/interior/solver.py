"""The interior point method as a `BatchSolver`, with a solver by tangents behind it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_sdro.backends.warm_model import Check
from pyomo_sdro.common.arrays import Array, BoolArray, IntArray
from pyomo_sdro.common.lanes import LANES
from pyomo_sdro.common.tolerances import CUT_VIOLATION, CUT_VIOLATION_SHARE, LOOSE
from pyomo_sdro.engine.lp.batch import DOUBTFUL, OPTIMAL, Batch, BatchSolver, LinearProgram, Solutions, of_members
from pyomo_sdro.engine.lp.cut_pool import CutPool
from pyomo_sdro.engine.lp.interior.standard_form import BoundKinds
from pyomo_sdro.engine.lp.interior.workspace import Numbers, Workspace
from pyomo_sdro.graph.convex.functions import NONNEGATIVE, ON_HALF_LINE
from pyomo_sdro.graph.convex.terms import ConvexTerms

_OPERATIONS_A_PIECE = 5_000_000  # of one iteration on each of the groups that are solved between two looks at the clock
_MOST_FORMS = 8  # of one program, whose outcomes may differ in which bounds they have

# Where the factors fill in, a warm basis is better after all. These are the multiplications of one factorisation.
_MOST_OPERATIONS = 10_000_000
_MOST_OPERATIONS_PER_TERM = 50_000

# The working set of cuts has the newest ones, and those that were among the highest at a recent answer.
_NEWEST_CUTS = 20
_HIGHEST_CUTS = 10  # beyond one for each column that cuts have
_IDLE_BATCHES = 10

# The tangents take over for good once this method has missed so many optima, plus this share of all that it tried.
_MISSES_FORGIVEN = 20
_SHARE_FORGIVEN = 0.75


class InteriorSolver:
    """The fallback solves whatever the method doubts, and so it is what finds a program infeasible or unbounded.

    Args:
        fallback: Opens a solver of the same program.
        shared: A place for workspaces, which serve all programs that differ from this one only in costs and bounds.
    """

    def __init__(
        self,
        program: LinearProgram,
        pool: CutPool,
        fallback: Callable[[], BatchSolver],
        check: Check = None,
        shared: dict[Any, Any] | None = None,
    ) -> None:
        self._program = program
        self._pool = pool
        self._open_fallback = fallback
        self._fallback: BatchSolver | None = None
        self._check = check
        self._shared = {} if shared is None else shared
        self._workspaces: dict[bytes, Workspace] = {}  # by the kinds of bounds at the pattern's places
        pattern = program.pattern
        self._limits = np.append(pattern.columns, len(program.cost) + pattern.rows)
        size = sum(program.matrix.shape)
        self._is_row = np.arange(size) >= len(program.cost)
        self._domain, self._implied = _floors(pattern.convex or ConvexTerms(), size)
        lower = np.maximum(np.append(program.lower, program.row_lower), self._domain)
        self._fixed = Numbers(program.cost, lower, np.append(program.upper, program.row_upper), np.zeros(0))
        self._most_operations = min(_MOST_OPERATIONS, _MOST_OPERATIONS_PER_TERM * len(pattern.convex or ()))
        self._last_high = np.zeros(0, dtype=np.int64)  # for each cut, the batch in which it last was among the highest
        self._batches = 0
        self.tried = 0
        self.missed = 0  # optima that the fallback had to find

    def solve(self, batch: Batch, members: IntArray, shift: Array, primal: bool) -> Solutions:
        if self.missed > _MISSES_FORGIVEN + _SHARE_FORGIVEN * self.tried:
            return self._by_tangents().solve(batch, members, shift, primal)
        self.tried += len(members)
        self._batches += 1
        found = Solutions.blank(self._program, len(members), primal)
        found.status[:] = DOUBTFUL
        numbers = self._numbers(batch, members, shift)
        for workspace, places in self._by_form(numbers):
            size = LANES * (1 + _OPERATIONS_A_PIECE // workspace.operations(self._pool.count))
            for piece in np.split(places, range(size, len(places), size)):
                answers = self._solve_with_all_cuts(workspace, _of_some(numbers, piece))
                found.put(piece, answers if primal else answers._replace(primal=found.primal[piece]))
        if len(doubtful := np.flatnonzero(found.status == DOUBTFUL)):
            again = self._by_tangents().solve(batch, members[doubtful], of_members(shift, doubtful), primal)
            found.put(doubtful, again)
            self.missed += int((again.status == OPTIMAL).sum())
        found.raise_terms(self._program.pattern.convex)
        return found

    def _numbers(self, batch: Batch, members: IntArray, shift: Array) -> Numbers:
        lower = np.hstack([batch.lower[members], batch.row_lower[members] - shift])
        upper = np.hstack([batch.upper[members], batch.row_upper[members] - shift])
        lower = np.maximum(lower, self._domain[self._limits])
        return Numbers(batch.cost[members], lower, upper, batch.coefficients[members])

    def _kinds(self, numbers: Numbers, limits: IntArray | slice) -> BoundKinds:
        """A loose bound is left out, and so is one that a term implies."""
        is_equation = (numbers.lower == numbers.upper) & self._is_row[limits]
        has_lower = (numbers.lower > self._implied[limits]) & ~is_equation
        return BoundKinds(has_lower, (numbers.upper < LOOSE) & ~is_equation, is_equation)

    def _by_form(self, numbers: Numbers) -> list[tuple[Workspace, IntArray]]:
        """The outcomes with the same kinds of bounds, and their workspace. Those without one are left out."""
        kinds = np.hstack(self._kinds(numbers, self._limits))
        waiting = np.arange(len(kinds))
        classes = []
        while len(waiting):
            own = kinds[waiting[0]]
            alike = (kinds[waiting] == own).all(axis=1)
            if own.tobytes() not in self._workspaces and len(self._workspaces) < _MOST_FORMS:
                self._workspaces[own.tobytes()] = self._workspace_for(own)
            workspace = self._workspaces.get(own.tobytes())
            if workspace is not None and workspace.form.factors.operations <= self._most_operations:
                classes.append((workspace, waiting[alike]))
            waiting = waiting[~alike]
        return classes

    def _workspace_for(self, of_outcome: BoolArray) -> Workspace:
        kinds = np.array(self._kinds(self._fixed, slice(None)))
        kinds[:, self._limits] = of_outcome.reshape(len(kinds), -1)
        if kinds.tobytes() not in self._shared:
            self._shared[kinds.tobytes()] = Workspace(self._program, BoundKinds(*kinds))
        workspace: Workspace = self._shared[kinds.tobytes()]
        return workspace

    def _solve_with_all_cuts(self, workspace: Workspace, numbers: Numbers) -> Solutions:
        """Solve with a working set of cuts, and again with a larger one for the outcomes that need it."""
        self._last_high = np.append(self._last_high, np.full(self._pool.count - len(self._last_high), -_IDLE_BATCHES))
        is_working = self._last_high > self._batches - _IDLE_BATCHES
        is_working[-_NEWEST_CUTS:] = True
        found = self._solve_with(workspace, numbers, is_working)
        waiting = np.arange(len(found.status))
        while self._pool.count:
            solved = waiting[found.status[waiting] == OPTIMAL]
            violating, wanted = self._separate(found.primal[np.ix_(solved, self._program.shared)], is_working)
            doubtful = waiting[(found.status[waiting] != OPTIMAL) & ~is_working.all()]
            waiting = np.append(solved[violating], doubtful)
            if not len(waiting):
                break
            is_working[wanted] = True
            if len(doubtful):  # It may be unbounded for want of any cut.
                is_working[:] = True
            found.put(waiting, self._solve_with(workspace, _of_some(numbers, waiting), is_working))
        return found

    def _separate(self, answers: Array, is_working: BoolArray) -> tuple[BoolArray, IntArray]:
        """Which answers violate a cut outside the working set, and the highest such cuts at those answers."""
        pool = self._pool
        sides = pool.lower[: pool.count]
        violations = sides - answers @ pool.shared[:, : pool.count]
        count = min(len(pool.shared) + _HIGHEST_CUTS, pool.count)
        self._last_high[_highest(violations, count)] = self._batches
        violations[:, is_working] = -np.inf
        violations -= CUT_VIOLATION + CUT_VIOLATION_SHARE * np.abs(sides)
        violating = violations.max(axis=1) > 0
        return violating, _highest(violations[violating], count)

    def _solve_with(self, workspace: Workspace, numbers: Numbers, is_working: BoolArray) -> Solutions:
        if self._check is not None:
            self._check()
        cuts = np.flatnonzero(is_working)
        return workspace.solve(self._fixed, numbers, self._pool.shared[:, cuts].T, self._pool.lower[cuts])

    def _by_tangents(self) -> BatchSolver:
        if self._fallback is None:
            self._fallback = self._open_fallback()
        return self._fallback


def _highest(values: Array, count: int) -> IntArray:
    """The places of so many highest values in each row."""
    return np.argpartition(-values, count - 1, axis=1)[:, :count]


def _of_some(numbers: Numbers, outcomes: IntArray) -> Numbers:
    return Numbers._make(part[outcomes] for part in numbers)


def _floors(terms: ConvexTerms, size: int) -> tuple[Array, Array]:
    """For each column and row: the lower bound that a term's domain sets, and the highest one that can be left out."""
    smooth = terms[~terms.is_second_order]
    domain = np.full(size, -np.inf)
    domain[smooth.forms[np.isin(smooth.functions, ON_HALF_LINE)]] = 0.0
    domain[smooth.second_forms[smooth.has_second]] = 0.0
    implied = np.full(size, -LOOSE)
    implied[terms.columns[np.isin(terms.functions, NONNEGATIVE)]] = 0.0
    implied[domain == 0] = -LOOSE  # The iterates must stay inside a domain, and not only the answer.
    return domain, implied
