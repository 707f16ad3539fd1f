"""A checked HiGHS model with squares, which it meets by adding tangents until none is violated."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_sdro.common import highs
from pyomo_sdro.common.arrays import Array, BoolArray, IntArray
from pyomo_sdro.engine.lp.checked_model import Answer, CheckedModel
from pyomo_sdro.engine.lp.tangents import tangent_rows, violated
from pyomo_sdro.errors import NumericalError
from pyomo_sdro.graph.squares import Squares

_MOST_ROUNDS = 500
_FARTHEST = 1e10  # the last tangent that is tried against a ray
_UNSEEN = 1e-5  # the most that a square may fall short by where HiGHS's tolerance hides its tangent


def checked_model(squares: Squares | None, *program: Any, **options: Any) -> CheckedModel:
    """The other arguments are those of a `CheckedModel`."""
    return CurvedModel(squares, *program, **options) if squares else CheckedModel(*program, **options)


class CurvedModel(CheckedModel):
    """Its answers do not show the tangents among the rows, and its cuts are numbered without them.

    Tangents lie below the squares, so every bound holds. In an answer, no column is below its square by more than the
    tolerance of `tangents`.
    """

    def __init__(self, squares: Squares, *program: Any, **options: Any) -> None:
        super().__init__(*program, **options | {"primal_feasibility_tolerance": 1e-9})
        self._squares = squares
        self._tangent = np.zeros(0, dtype=bool)  # for each added row, whether it is a tangent rather than a cut
        self._slack = np.zeros(0, dtype=bool)  # likewise, whether it is a tangent that the last LP did not rest on

    def add_cuts(self, matrix: sparse.csr_array, lower: Array, tangents: bool = False) -> None:
        super().add_cuts(matrix, lower)
        self._tangent = np.append(self._tangent, np.full(len(lower), tangents))
        self._slack = np.append(self._slack, np.zeros(len(lower), dtype=bool))

    def delete_cuts(self, cuts: IntArray) -> None:
        self._delete(np.flatnonzero(~self._tangent)[cuts])

    def _delete(self, added: IntArray) -> None:
        super().delete_cuts(added)
        self._tangent, self._slack = np.delete(self._tangent, added), np.delete(self._slack, added)

    def solve(self, check: Callable[[], None] | None) -> Any:
        if self._slack.sum() > 30 * len(self._squares):
            self._delete(np.flatnonzero(self._slack))
        return self._solve_continuous(check) if self._integer is None else self._solve_mixed(self._integer, check)

    def _solve_continuous(self, check: Callable[[], None] | None) -> Any:
        reach, last = 1.0, np.zeros(0)
        for _ in range(_MOST_ROUNDS):
            verdict = super().solve(check)
            if verdict == highs.UNBOUNDED and reach < _FARTHEST and not self._has_flat_ray(check):
                reach, every = 16 * reach, np.arange(len(self._squares))
                self._add_tangents(np.tile(every, 2), np.repeat([-reach, reach], len(every)))
                continue
            if (answer := self.answer) is None:
                return verdict
            values, true = answer.values[: self.columns], self._squares.at(answer.values)
            unseen = (
                np.array_equal(values, last) and (values[self._squares.columns] > true - _UNSEEN * (1 + true)).all()
            )
            self._slack = self._tangent & (answer.values[self._own :] > self._lower[self._own :] + 1e-7)
            self.answer, last = self._without_tangents(answer), values
            if unseen or not self._cut_off(values):
                return verdict
        raise NumericalError("The tangents of the quadratic cost do not settle. Give its variables bounds.")

    def _solve_mixed(self, integer: BoolArray, check: Callable[[], None] | None) -> Any:
        """Outer approximation: a MIP chooses the integers and gives the bound, and LPs find the tangents for them."""
        self._solve_relaxed(integer, None, check)
        best, least, bound, tried = None, np.inf, -np.inf, set[bytes]()
        try:
            while (verdict := super().solve(check)) == highs.OPTIMAL:
                assert self.answer is not None
                bound, chosen = max(bound, self.answer.certificate.bound), self.answer.values[: self.columns]
                found, whole = self._without_tangents(self.answer), chosen[integer].round() + 0.0
                if whole.tobytes() in tried or self._closes(bound, least):
                    break
                tried.add(whole.tobytes())
                if self._cut_off(chosen):
                    found = self._solve_relaxed(integer, whole, check) or found
                if (value := float(self._cost @ self._raised(found.values[: self.columns]))) < least:
                    best, least = found, value
                if self._closes(bound, least):
                    break
        finally:  # an interrupted search leaves the best answer so far
            if best is None and self.answer is not None and np.isnan(self.answer.certificate.reduced_costs).all():
                best, bound = self._without_tangents(self.answer), self.answer.certificate.bound
            self.answer = None if best is None else _as_mixed(best, bound)
        return verdict

    def _closes(self, bound: float, value: float) -> bool:
        gap = self._options.get("mip_rel_gap", 0.0)
        return value < np.inf and value - bound <= 1e-7 + gap * abs(value + self._offset)

    def _raised(self, values: Array) -> Array:
        return np.maximum(values, self._squares.made_true(values))

    def _solve_relaxed(self, integer: BoolArray, held: Array | None, check: Callable[[], None] | None) -> Answer | None:
        """Solve with the integers continuous, and held at these values if any."""
        columns = np.flatnonzero(integer)
        bounds = self._lower[columns], self._upper[columns]
        try:
            self._set_integer(columns, None)
            if held is not None:
                self.set_bounds(columns, held, held)
            self._solve_continuous(check)
            return self.answer
        finally:
            self.set_bounds(columns, *bounds)
            self._set_integer(columns, integer)
            self.answer = None

    def _set_integer(self, columns: IntArray, integer: BoolArray | None) -> None:
        self._integer, kinds = integer, np.full(len(columns), integer is not None, dtype=np.uint8)
        highs.accept(self._model.changeColsIntegrality(len(columns), highs.indices(columns), kinds))

    def _cut_off(self, values: Array) -> bool:
        """Add tangents at the violated squares, and halfway to those that the values rest on, which saves rounds."""
        squares = self._squares
        short, points = violated(squares, values)
        if len(short):
            missing = (squares.at(values) - values[squares.columns])[short]
            half = np.minimum(np.sqrt(missing / squares.curvature[short]), np.abs(points)) / 2
            self._add_tangents(np.tile(short, 3), np.concatenate([points, points - half, points + half]))
        return bool(len(short))

    def _add_tangents(self, some: IntArray, points: Array) -> None:
        self.add_cuts(*tangent_rows(self._squares, some, points, self.columns), tangents=True)

    def _has_flat_ray(self, check: Callable[[], None] | None) -> bool:
        """Whether the objective falls along a ray that moves no form whose square counts, so that no tangent helps."""
        (row, column, value), columns = self._entries, self.columns
        lower, upper = (np.where(np.isfinite(side), 0.0, side) for side in (self._lower, self._upper))
        held = self._squares.costly_forms(self._cost, column[(row < self._own - columns) & (value != 0)])
        lower[held] = upper[held] = 0.0
        lower[self._own :][self._tangent] = -np.inf
        matrix = sparse.csr_array((value, (row, column)), shape=(len(lower) - columns, columns))
        box = lower[:columns].clip(-1, 1), upper[:columns].clip(-1, 1)
        rays = highs.create(self._cost, *box, matrix, lower[columns:], upper[columns:])
        return highs.run(rays, check) == highs.OPTIMAL and rays.getObjectiveValue() < -1e-7

    def _without_tangents(self, answer: Answer) -> Answer:
        shown = np.append(np.ones(self._own, dtype=bool), ~self._tangent)
        duals = answer.certificate.row_duals[shown[self.columns :]]
        return Answer(answer.values[shown], answer.certificate._replace(row_duals=duals))


def _as_mixed(answer: Answer, bound: float) -> Answer:
    """With the search's bound, and without the duals of the LP that may have given it."""
    found = answer.certificate
    duals = {"row_duals": np.nan * found.row_duals, "reduced_costs": np.nan * found.reduced_costs}
    return replace(answer, certificate=found._replace(bound=bound, gap=0.0, residual=0.0, **duals))
