"""Bunching: batches of a tiny LP from the optimal bases seen so far, with the subsolver for the rest.

Every bound, row and cut is written as a constraint normal @ x >= side. A basis is as many of these as there are
columns. It is optimal for an outcome if its vertex breaks none of the others and its multipliers are not negative, and
both are checked for each answer. A tiny LP has few optimal bases, so nearly all outcomes are answered by matrix
products, and no compiled code is needed.

A free column that no constraint holds gets a *pin*: an artificial constraint that keeps it at zero, and whose
multiplier must be zero.
"""

import numpy as np

from pyomo_sdro.backends.warm_model import Check
from pyomo_sdro.common import work
from pyomo_sdro.common.arrays import Array, BoolArray, IntArray
from pyomo_sdro.common.tolerances import LOOSE, NEGLIGIBLE, ROUNDING
from pyomo_sdro.engine.lp.backend import SUBSOLVER_ONLY, Backends, Hints, KernelBackend
from pyomo_sdro.engine.lp.batch import OPTIMAL, Batch, BatchSolver, LinearProgram, Solutions, of_members
from pyomo_sdro.engine.lp.cut_pool import CutPool

_MOST_SIZE = 16  # rows and columns of a stage whose bases are worth storing
_MOST_MISSES = 400  # solves by the subsolver. They take about as long as loading the kernel does.
_PIECE = 256  # outcomes at a time
_MOST_BASES = 128
_PRIMAL_TOLERANCE = 1e-9
_DUAL_TOLERANCE = 1e-11
_TIE = 1e-12  # the relative difference within which two bases prove the same bound
_PIN_PREFERENCE = 1e-6  # of a pin against a real constraint, when a basis is completed


def is_tiny(rows: int, columns: int) -> bool:
    return rows + columns <= _MOST_SIZE


class StoredBasesBackend:
    compiled = False

    def takes(self, program: LinearProgram, pool: CutPool) -> bool:
        pattern = program.pattern
        return not (program.mixed or pattern.convex or len(pattern.entry_rows))

    def open(self, program: LinearProgram, pool: CutPool, hints: Hints) -> BatchSolver:
        return StoredBases(program, pool, hints.check)


class StoredBases:
    """A `BatchSolver` for programs without integers, convex terms or random coefficients.

    One that turns out to have many bases goes to the kernel, after a number of solves that no clock has a part in.
    """

    def __init__(self, program: LinearProgram, pool: CutPool, check: Check = None) -> None:
        self._program = program
        self._pool = pool
        self._check = check
        self._subsolver = SUBSOLVER_ONLY.open(program, pool, check)
        self._successor: BatchSolver | None = None
        self.missed = 0

        # The constraints: the lower sides of columns and rows, their upper sides, the pins, and the cuts.
        columns = len(program.cost)
        own = np.vstack([np.eye(columns), program.matrix.toarray()])
        self._first_upper = len(own)
        self._first_pin = 2 * len(own)
        self._first_cut = 2 * len(own) + columns
        self._normals = np.vstack([own, -own, np.eye(columns)])
        self._sides = np.concatenate(
            [program.lower, program.row_lower, -program.upper, -program.row_upper, np.full(columns, -np.inf)]
        )
        self._varying = np.append(program.pattern.columns, columns + program.pattern.rows)  # lower sides of a batch
        self._fixed_cost = program.cost.copy()
        self._fixed_cost[program.pattern.cost_columns] = 0.0

        self._bases = np.zeros((0, columns), dtype=np.int64)  # (bases, columns) the constraints of each
        self._inverses = np.zeros((0, columns, columns))  # of their normals
        self._multipliers = np.zeros((0, columns))  # under the costs that are not random

    def solve(self, batch: Batch, members: IntArray, shift: Array, primal: bool) -> Solutions:
        if self.missed > _MOST_MISSES or self._pool.helpers:
            if self._successor is None:
                self._successor = Backends(KernelBackend()).open(self._program, self._pool, self._check)
            return self._successor.solve(batch, members, shift, primal)
        work.charge(work.BATCH)
        work.charge(work.BATCH_MEMBER, self._inverses.size, len(members))
        self._follow_pool()
        found = Solutions.blank(self._program, len(members), True)
        for start in range(0, len(members), _PIECE):
            if self._check is not None and start:
                self._check()
            if self.missed > _MOST_MISSES:
                rest = slice(start, None)
                found.put(rest, self.solve(batch, members[rest], of_members(shift, rest), True))
                break
            piece = slice(start, start + _PIECE)
            views = Solutions._make(array[piece] for array in found)
            self._solve_piece(batch, members[piece], of_members(shift, piece), views)
        return found if primal else found._replace(primal=found.primal[:, :0])

    def _follow_pool(self) -> None:
        new = slice(len(self._sides) - self._first_cut, self._pool.count)
        if new.start < new.stop:
            normals = np.zeros((new.stop - new.start, len(self._program.cost)))
            normals[:, self._program.shared] = self._pool.shared[:, new].T
            self._normals = np.vstack([self._normals, normals])
            self._sides = np.append(self._sides, self._pool.lower[new])

    def _solve_piece(self, batch: Batch, members: IntArray, shift: Array, found: Solutions) -> None:
        """Answer from stored bases. The first outcome that is left goes to the subsolver, and teaches a new one."""
        costs = batch.cost[members]
        sides = np.tile(self._sides, (len(members), 1))
        lower = [batch.lower[members], batch.row_lower[members] - shift]
        negated_upper = [-batch.upper[members], shift - batch.row_upper[members]]
        sides[:, self._varying] = np.concatenate(lower, axis=1)
        sides[:, self._first_upper + self._varying] = np.concatenate(negated_upper, axis=1)
        left = self._answer(np.arange(len(members)), sides, costs, 0, found)
        while len(left):
            place = int(left[0])
            left = left[1:]
            one = slice(place, place + 1)
            found.put(one, self._subsolver.solve(batch, members[one], of_members(shift, one), True))
            if found.status[place] == OPTIMAL:  # the kernel would leave the others to the subsolver too
                self.missed += 1
                if self._learn(found.primal[place], sides[place], costs[place]):
                    left = self._answer(left, sides, costs, len(self._bases) - 1, found)

    def _answer(self, places: IntArray, sides: Array, costs: Array, first: int, found: Solutions) -> IntArray:
        """Answer those of the places that a basis from `first` on is optimal for. Return the others."""
        bases = self._bases[first:]
        if not (len(bases) and len(places)):
            return places
        sides = sides[places]
        basic_sides, multipliers = self._dual_feasible(first, sides, costs[places])

        # Each dual feasible basis proves a bound, so only one with the highest bound can be optimal.
        bounds = np.fmax(np.einsum("...i,...i", basic_sides, multipliers), -np.inf)
        highest = bounds.max(axis=1, keepdims=True)
        outcome, basis = np.nonzero(bounds > highest - _TIE * (1 + np.abs(highest)))
        basic_sides = basic_sides[outcome, basis]
        multipliers = multipliers[outcome if len(multipliers) > 1 else 0, basis]
        vertices = (self._inverses[first:][basis] @ basic_sides[:, :, None])[:, :, 0]
        optimal = (vertices @ self._normals.T >= sides[outcome] - _PRIMAL_TOLERANCE).all(axis=1)
        optimal &= ROUNDING * np.abs(basic_sides * multipliers).sum(axis=1) <= NEGLIGIBLE

        winner = np.full(len(places), -1)  # for each place, one of the pairs above that is optimal
        winner[outcome[optimal]] = np.flatnonzero(optimal)
        pairs = winner[winner >= 0]
        answered = places[winner >= 0]
        found.objective[answered] = bounds[outcome[pairs], basis[pairs]]
        found.primal[answered] = vertices[pairs]
        self._write_duals(found, answered, bases[basis[pairs]], multipliers[pairs])
        return places[winner < 0]

    def _dual_feasible(self, first: int, sides: Array, costs: Array) -> tuple[Array, Array]:
        """The sides (outcomes, bases, columns) and the multipliers (1 or outcomes, bases, columns) of the bases.

        The sides are NaN where a basis is not dual feasible. So are loose ones, which are left to the subsolver.
        """
        bases = self._bases[first:]
        cost_columns = self._program.pattern.cost_columns
        sides = np.where(np.abs(sides) < LOOSE, sides, np.nan)
        sides[:, self._first_pin : self._first_cut] = 0.0
        basic_sides = sides[:, bases]
        multipliers = self._multipliers[None, first:]
        if len(cost_columns):
            multipliers = multipliers + np.tensordot(costs, self._inverses[first:, cost_columns], (1, 1))
            basic_sides[self._wrong_signs(bases, multipliers).any(axis=2)] = np.nan
        return basic_sides, multipliers

    def _wrong_signs(self, bases: IntArray, multipliers: Array) -> BoolArray:
        pinned = (bases >= self._first_pin) & (bases < self._first_cut)
        return (multipliers < -_DUAL_TOLERANCE) | (pinned & (multipliers > _DUAL_TOLERANCE))

    def _write_duals(self, found: Solutions, answered: IntArray, bases: IntArray, multipliers: Array) -> None:
        of_constraints = np.zeros((len(answered), len(self._sides)))
        of_constraints[np.arange(len(answered))[:, None], bases] = multipliers * (multipliers > _DUAL_TOLERANCE)
        duals = of_constraints[:, self._varying] - of_constraints[:, self._first_upper + self._varying]
        columns = len(self._program.pattern.columns)
        found.reduced_costs[answered] = duals[:, :columns]
        found.row_duals[answered] = duals[:, columns:]

    def _learn(self, vertex: Array, sides: Array, costs: Array) -> bool:
        """Store a basis of this optimal vertex, if it has a well-conditioned one."""
        cost = self._fixed_cost.copy()
        cost[self._program.pattern.cost_columns] = costs
        tight = np.flatnonzero(self._normals @ vertex <= sides + _PRIMAL_TOLERANCE)
        if len(tight) == len(vertex) and self._store(tight, cost):
            return True
        return self._store(self._basis_among(tight, vertex, cost), cost)

    def _store(self, basis: IntArray, cost: Array) -> bool:
        normals = self._normals[basis]
        try:
            inverse = np.linalg.inv(normals)
        except np.linalg.LinAlgError:
            return False
        multipliers = cost @ inverse
        error = max(np.abs(normals @ inverse - np.eye(len(cost))).max(), np.abs(multipliers @ normals - cost).max())
        if not error <= _DUAL_TOLERANCE / 10 or self._wrong_signs(basis, multipliers).any():
            return False
        newest = slice(1 - _MOST_BASES, None)
        self._bases = np.vstack([self._bases[newest], basis])
        self._inverses = np.vstack([self._inverses[newest], [inverse]])
        self._multipliers = np.vstack([self._multipliers[newest], self._fixed_cost @ inverse])
        return True

    def _basis_among(self, tight: IntArray, vertex: Array, cost: Array) -> IntArray:
        """At a degenerate vertex: the tight constraints with a multiplier, then independent ones, and pins last."""
        from scipy.linalg import qr
        from scipy.optimize import nnls

        normals = self._normals
        try:
            priced = tight[nnls(normals[tight].T, cost)[0] > 0] if len(tight) else tight
        except RuntimeError:  # it has not converged
            return tight[:0]
        if len(priced) >= len(vertex):
            return priced
        null_space = np.eye(len(cost))
        if len(priced):
            null_space = qr(normals[priced].T, check_finite=False)[0][:, len(priced) :]
        candidates = np.append(tight, self._first_pin + np.flatnonzero(vertex == 0))
        preference = np.where(np.arange(len(candidates)) < len(tight), 1.0, _PIN_PREFERENCE)
        projected = (normals[candidates] @ null_space).T * preference
        order = qr(projected, mode="r", pivoting=True, check_finite=False)[1]
        return np.append(priced, candidates[order[: null_space.shape[1]]])
