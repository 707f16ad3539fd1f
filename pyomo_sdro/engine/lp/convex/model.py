"""A checked model with convex terms, which it meets by adding tangents until none is violated.

That is Kelley's cutting-plane method. Tangents at its own answers would converge slowly, so two guesses place further
ones: the optimum that a conic solver finds, and the points at which the terms have the slopes that the duals ask for.
With many terms those LPs are slow. The conic solver then goes first, and its answer stands if it passes the same check.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_sdro.backends.warm_model import INFEASIBLE, OPTIMAL, UNBOUNDED, Check
from pyomo_sdro.common.arrays import Array, BoolArray, IntArray
from pyomo_sdro.common.tolerances import FEASIBILITY, ORDINARY
from pyomo_sdro.engine.lp.checked_model import Answer, CheckedModel
from pyomo_sdro.engine.lp.convex import tangents
from pyomo_sdro.engine.lp.convex.conic_answer import ConicGuess, conic_guess
from pyomo_sdro.errors import NumericalError
from pyomo_sdro.graph.convex.functions import NONNEGATIVE
from pyomo_sdro.graph.convex.terms import ConvexTerms

_SHORTFALL = 2 * FEASIBILITY  # by how much a column may fall short of its term. The solver would not see less.
_UNSEEN = 50  # times that: what is accepted where a new tangent has not moved the answer
_MOST_ROUNDS = 500
_MANY_TERMS = 30
_FAN = np.array([-300.0, -1.0, 1.0, 300.0])  # in spacings. The outer tangents hold a form whose guess was a little off.
_BOXES = 100.0 ** np.arange(1, 7)  # on the forms, within which an unbounded LP collects tangents
_LAST_SUBLINEAR_BOX = 1e6  # beyond it, the slope of a logarithm is lost in the solver's tolerance

# Tangents that have been slack for some LPs are deleted, once there are enough of them to be worth it.
_IDLE_ROUNDS = 2
_ROUNDS_PER_PATIENCE = 10  # A solve that takes long keeps its tangents for longer, so that it cannot cycle.
_LEAST_DELETED = 100
_MIP_TANGENTS_PER_TERM = 30

_CUT = -1  # in the place of a term's number, for an added row that is no tangent
_ADDED_ROW = np.dtype([("term", np.int64), ("slope", float), ("second_slope", float), ("idle", np.int64)])


def checked_model(terms: ConvexTerms | None, *program: Any, **options: Any) -> CheckedModel:
    """A model that meets these terms, if there are any. The other arguments are those of a `CheckedModel`."""
    return ConvexModel(terms, *program, **options) if terms else CheckedModel(*program, **options)


class ConvexModel(CheckedModel):
    """Its answers do not show the tangents among the rows, and its cuts are numbered without them."""

    def __init__(self, terms: ConvexTerms, *program: Any, **options: Any) -> None:
        super().__init__(*program, **options)
        self._terms = terms
        self._is_mip = self._integer is not None  # also while its integers are relaxed
        self._asks_cones_first = terms.is_curved.sum() >= _MANY_TERMS and not self._is_mip  # A MIP needs tangents.
        self._added = np.zeros(0, _ADDED_ROW)  # for each added row. `idle` counts the LPs in a row that left it slack.
        absolute = np.flatnonzero(~terms.is_curved)
        self._add_tangents(np.tile(absolute, 2), np.repeat([0.0, np.pi], len(absolute)))
        bottomless = np.flatnonzero(~np.isin(terms.functions, NONNEGATIVE))  # whose columns have no lower bound
        self._add_tangents(bottomless, (terms.gains * np.where(terms.has_second, 1.0, ORDINARY))[bottomless])
        self._permanent = len(self._added)

    def add_cuts(self, matrix: sparse.csr_array, lower: Array) -> None:
        super().add_cuts(matrix, lower)
        rows = np.zeros(len(lower), _ADDED_ROW)
        rows["term"] = _CUT
        self._added = np.append(self._added, rows)

    def delete_cuts(self, cuts: IntArray) -> None:
        self._delete(np.flatnonzero(~self._is_tangent)[cuts])

    @property
    def _is_tangent(self) -> BoolArray:
        return self._added["term"] != _CUT

    def _add_tangents(self, some: IntArray, points: Array) -> None:
        if not len(some):
            return
        terms = self._terms[some]
        planes = tangents.planes_at(terms, tangents.within_reach(terms, points))
        super().add_cuts(*tangents.tangent_rows(terms, planes, self.columns))
        rows = np.zeros(len(some), _ADDED_ROW)
        rows["term"] = some
        rows["slope"], rows["second_slope"] = planes
        self._added = np.append(self._added, rows)

    def _delete(self, added: IntArray) -> None:
        added = added[added >= self._permanent]
        super().delete_cuts(added)
        self._added = np.delete(self._added, added)

    def solve(self, check: Check) -> int:
        if self._integer is not None:
            return self._solve_mixed(self._integer, check)
        self.answer = None
        guess = self._guess(check) if self._asks_cones_first else None
        if guess is not None:
            answer = guess.proven(_SHORTFALL)
            if answer is not None and answer.error <= self._accuracy:
                self.answer = answer
                return OPTIMAL
            self._start_near(guess.values)
        status = self._solve_continuous(check, guessed=self._asks_cones_first)
        return self._solve_in_boxes(check) if status == UNBOUNDED else status

    def _solve_continuous(self, check: Check, guessed: bool = False) -> int:
        """UNBOUNDED says only that the tangents so far do not bound the LP."""
        last = np.zeros(0)
        for done in range(_MOST_ROUNDS):
            idle = np.flatnonzero(self._added["idle"] > _IDLE_ROUNDS + done // _ROUNDS_PER_PATIENCE)
            if not self._is_mip and len(idle) > _LEAST_DELETED + 2 * len(self._terms):
                self._delete(idle)
            status = super().solve(check)
            answer, self.answer = self.answer, None
            if status == INFEASIBLE:
                return status
            if answer is not None:
                values = answer.values[: self.columns]
                slack = answer.values[self._first_cut :] > self._lower[self._first_cut :] + FEASIBILITY
                self._added["idle"] = (self._added["idle"] + 1) * (slack & self._is_tangent)
                tolerance = _SHORTFALL * (_UNSEEN if np.array_equal(values, last) else 1)
                short, points = tangents.violated(self._terms, values, tolerance)
                if not len(short):
                    self.answer = self._without_tangents(answer)
                    return status
                last = values
            if not guessed:
                guessed = True
                if (guess := self._guess(check)) is not None:
                    self._start_near(guess.values)
                    continue
            if answer is None:
                return status
            aimed = self._aimed_by_duals(answer, short)
            self._add_tangents(np.append(short, aimed[0]), np.append(points, aimed[1]))
        raise NumericalError("The tangents of the convex terms do not settle. Give their variables bounds.")

    def _solve_in_boxes(self, check: Check) -> int:
        """Hold the forms within growing boxes, until the optimum lies inside one."""
        forms = self._terms.arguments
        lower, upper = self._lower[forms], self._upper[forms]
        for size in _BOXES:
            box = np.clip(-size, lower, upper), np.clip(size, lower, upper)
            try:
                self.set_bounds(forms, *box)
                status = self._solve_continuous(check)
            finally:
                self.set_bounds(forms, lower, upper)
                answer, self.answer = self.answer, None
            if status == UNBOUNDED:  # along a ray that moves no form
                return status
            if answer is not None:
                values = answer.values[forms]
                priced = np.abs(answer.certificate.reduced_costs[forms]) > 0
                held = priced & (((values <= box[0]) & (box[0] > lower)) | ((values >= box[1]) & (box[1] < upper)))
                if not held.any() and (status := self._solve_continuous(check)) != UNBOUNDED:
                    return status
                sublinear = np.isin(forms, self._terms[self._terms.is_sublinear].arguments)
                if size >= _LAST_SUBLINEAR_BOX and (held & sublinear).any():
                    return UNBOUNDED
        return INFEASIBLE if status == INFEASIBLE else UNBOUNDED

    def _guess(self, check: Check) -> ConicGuess | None:
        kept = np.append(np.ones(self._first_cut, dtype=bool), ~self._is_tangent)
        matrix = self._matrix()[kept[self.columns :]]
        return conic_guess(self._terms, self._cost, matrix, self._lower[kept], self._upper[kept], check)

    def _start_near(self, guess: Array) -> None:
        """Put tangents around these values, in the place of all others."""
        terms = self._terms
        if not self._is_mip:
            self._delete(np.flatnonzero(self._is_tangent))
        curved = np.flatnonzero(self._terms.is_curved)
        points = tangents.within_reach(terms[curved], tangents.points_at(terms[curved], guess))
        self._add_tangents(*self._around(curved, points, terms.made_true(guess), _FAN))

    def _around(self, some: IntArray, points: Array, values: Array, steps: Array) -> tuple[IntArray, Array]:
        """Tangents at so many spacings from a point of each of some terms."""
        spacings = tangents.spacings(self._terms[some], points, values, _SHORTFALL)
        spread = points + steps[:, None] * spacings
        # A step that leaves a domain would give the steepest tangent there is.
        inside = tangents.within_reach(self._terms[some], spread) == spread
        inside[np.abs(steps) == 1] = True
        return np.broadcast_to(some, spread.shape)[inside], spread[inside]

    def _aimed_by_duals(self, answer: Answer, short: IntArray) -> tuple[IntArray, Array]:
        """A term's binding tangents, weighed by their duals, make a plane with the slope that the optimum asks for.

        If the linear part sets that slope, a pair of tangents around the point that has it settles the term at once.
        """
        rows = self._added[self._is_tangent]
        duals = answer.certificate.row_duals[self._first_cut - self.columns :][self._is_tangent]
        duals = duals / tangents.row_units(rows["slope"])

        def summed(weights: Any) -> Array:
            return np.bincount(rows["term"], weights, len(self._terms)).astype(float)

        of_bound = answer.certificate.reduced_costs[self._terms.columns].clip(min=0.0)  # which is a flat tangent
        some = short[(summed(duals > 0) + (of_bound > 0) > 1)[short] & self._terms.is_curved[short]]
        total = (summed(duals) + of_bound)[some]
        mean = tangents.Planes(*(summed(duals * rows[name])[some] / total for name in ("slope", "second_slope")))
        terms = self._terms[some]
        points = tangents.within_reach(terms, tangents.points_of_planes(terms, mean))
        return self._around(some, points, answer.values, np.array([-1.0, 1.0]))

    def _solve_mixed(self, integer: BoolArray, check: Check) -> int:
        """Outer approximation: a MIP chooses the integers and gives the bound, and LPs find the tangents for them.

        After Duran and Grossmann. A MIP needs the tangents of all the integers that it has tried, so few are deleted.
        """
        idle = np.flatnonzero(self._added["idle"] > 0)
        if len(idle) > _MIP_TANGENTS_PER_TERM * len(self._terms):
            self._delete(idle)
        self._solve_relaxed(integer, None, check)
        best: Answer | None = None
        least = np.inf
        bound = -np.inf
        settled: set[bytes] = set()  # the integers whose best continuous part is known
        try:
            for _ in range(_MOST_ROUNDS * len(self._terms)):
                status = super().solve(check)
                if self.answer is None:
                    return status if best is None else OPTIMAL
                found: Answer | None = self._without_tangents(self.answer)
                bound = max(bound, self.answer.certificate.bound)
                chosen = self.answer.values[: self.columns]
                self.answer = None
                whole = chosen[integer].round() + 0.0
                if whole.tobytes() in settled or self._closes(bound, least):
                    return status
                short, points = tangents.violated(self._terms, chosen, _SHORTFALL)
                if len(short):
                    self._add_tangents(short, points)
                    found = self._solve_relaxed(integer, whole, check)
                if found is not None:
                    settled.add(whole.tobytes())
                    if (value := float(self._cost @ self._raised(found.values[: self.columns]))) < least:
                        best, least = found, value
                if self._closes(bound, least):
                    return status
            raise NumericalError("The tangents of the convex terms do not settle. Give the integer variables bounds.")
        finally:  # an interrupted search leaves the best answer so far
            if best is None and self.answer is not None and self._is_feasible_once_raised(self.answer):
                best, bound = self._without_tangents(self.answer), self.answer.certificate.bound
            self.answer = None if best is None else _as_mixed(best, bound)

    def _closes(self, bound: float, value: float) -> bool:
        gap = self._tuning.get("relative_gap", 0.0)
        return value < np.inf and value - bound <= FEASIBILITY + gap * abs(value + self._offset)

    def _raised(self, values: Array) -> Array:
        return np.maximum(values, self._terms.made_true(values))

    def _is_feasible_once_raised(self, answer: Answer) -> bool:
        """Whether the terms that fall short only have a cost, so that the decision stands with their true values."""
        short, _ = tangents.violated(self._terms, answer.values, _SHORTFALL)
        own = self._entries.only(self._entries.row < self._first_cut - self.columns)
        return not np.isin(self._terms.columns[short], np.append(own.column, self._terms.arguments)).any()

    def _solve_relaxed(self, integer: BoolArray, held: Array | None, check: Check) -> Answer | None:
        """Solve with the integers continuous, and held at these values if any."""
        columns = np.flatnonzero(integer)
        bounds = self._lower[columns], self._upper[columns]
        try:
            self._set_integer(None)
            if held is not None:
                self.set_bounds(columns, held, held)
            self.solve(check)
            return self.answer
        finally:
            self.set_bounds(columns, *bounds)
            self._set_integer(integer)
            self.answer = None

    def _without_tangents(self, answer: Answer) -> Answer:
        shown = np.append(np.ones(self._first_cut, dtype=bool), ~self._is_tangent)
        duals = answer.certificate.row_duals[shown[self.columns :]]
        return Answer(answer.values[shown], answer.certificate._replace(row_duals=duals))


def _as_mixed(answer: Answer, bound: float) -> Answer:
    """With the search's bound, and without the duals of the LP that may have given it."""
    found = answer.certificate
    duals = {"row_duals": np.nan * found.row_duals, "reduced_costs": np.nan * found.reduced_costs}
    return replace(answer, certificate=found._replace(bound=bound, gap=0.0, residual=0.0, **duals))
