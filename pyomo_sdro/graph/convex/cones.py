"""A program with convex terms as a conic program. Each term is one cone of three rows."""

import numpy as np
from scipy import sparse

from pyomo_sdro.backends.conic import Cones, ConicSolution, solve_conic
from pyomo_sdro.backends.warm_model import Check
from pyomo_sdro.common.arrays import Array, BoolArray, IntArray
from pyomo_sdro.common.tolerances import LOOSE, ORDINARY
from pyomo_sdro.graph.convex.functions import Function
from pyomo_sdro.graph.convex.terms import ConvexTerms

_TOLERANCE = 1e-11
_ITERATIONS = 100
_SECOND_ORDER, _EXPONENTIAL, _POWER = range(3)  # in the order in which the solver takes them
_T, _U, _V = range(3)


class ConicForm:
    """The cones of some terms, to be joined with a linear part."""

    def __init__(self, terms: ConvexTerms, columns: int) -> None:
        blocks, kinds, exponents = _cones_of(terms)
        order = np.argsort(kinds, kind="stable")
        terms = terms[order]
        blocks = blocks[order]
        self._sides = _take_constants(terms, blocks).ravel()
        places = np.column_stack([terms.columns, terms.forms, terms.second_forms])
        term, row, argument = np.nonzero(blocks)
        entries = -blocks[term, row, argument], (3 * term + row, places[term, argument])
        self._matrix = sparse.csr_array(entries, (3 * len(terms), columns))
        self._cones = Cones(
            second_order=(3,) * int(np.sum(kinds == _SECOND_ORDER)),
            exponential=int(np.sum(kinds == _EXPONENTIAL)),
            power=tuple(exponents[kinds == _POWER].tolist()),
        )

    def solve(
        self,
        cost: Array,
        curvature: Array,
        matrix: sparse.sparray,
        lower: Array,
        upper: Array,
        check: Check = None,
        origin: Array | None = None,
    ) -> tuple[ConicSolution, Array]:
        """Minimise cost @ d + curvature @ d² / 2 over d, such that origin + d meets the terms.

        `lower` and `upper` are the limits of d and then of matrix @ d. Also return their duals, with the usual signs.
        """
        body = sparse.vstack([sparse.eye_array(len(cost), format="csr"), sparse.csr_array(matrix)], format="csr")
        is_equal = lower == upper
        equal = np.flatnonzero(is_equal)
        capped = np.flatnonzero(~is_equal & (upper < LOOSE))
        floored = np.flatnonzero(~is_equal & (lower > -LOOSE))
        places = np.concatenate([equal, capped, floored])
        signs = np.repeat([1.0, -1.0], [len(equal) + len(capped), len(floored)])
        rows = body[places]
        rows.data *= np.repeat(signs, np.diff(rows.indptr))
        cone_sides = self._sides if origin is None else self._sides - self._matrix @ origin
        size = max(np.abs(cost).max(), curvature.max(), 1e-100)
        solution = solve_conic(
            cost / size,
            sparse.vstack([rows, self._matrix], format="csr"),
            np.concatenate([lower[equal], upper[capped], -lower[floored], cone_sides]),
            self._cones._replace(zero=len(equal), nonnegative=len(capped) + len(floored)),
            check,
            hessian=sparse.diags_array(curvature / size, format="csc"),
            tolerance=_TOLERANCE,
            iteration_limit=_ITERATIONS,
        )
        solution = solution._replace(duals=size * solution.duals)
        return solution, np.bincount(places, -signs * solution.duals[: len(places)], len(lower)).astype(float)

    def planes(self, duals: Array) -> tuple[sparse.csr_array, Array]:
        """From a solution's duals, a row for each cone, as matrix @ x >= lower, that every point of the cone meets.

        That needs the duals to lie in the dual cones, which an interior point method never leaves.
        """
        rows = len(self._sides)
        of_cones = duals[len(duals) - rows :]
        sums = sparse.csr_array((of_cones, np.arange(rows), np.arange(0, rows + 1, 3)), (rows // 3, rows))
        return -(sums @ self._matrix), -(sums @ self._sides)


def second_order_rows(terms: ConvexTerms) -> tuple[Array, Array]:
    """For norms and squares: the matrices (terms, 3, 3) on (t, u, v), and the constants (terms, 3), of their cones."""
    blocks, _, _ = _cones_of(terms)
    return blocks, _take_constants(terms, blocks)


def _take_constants(terms: ConvexTerms, blocks: Array) -> Array:
    """Where a term has no second form, v is a constant. Remove its coefficients, and return what they add."""
    constants = blocks[:, :, _V] * ~(terms.has_second | terms.is_norm)[:, None]
    blocks[~terms.has_second, :, _V] = 0.0
    return constants


def _cones_of(terms: ConvexTerms) -> tuple[Array, IntArray, Array]:
    """For each term, the matrix (3, 3) that takes (t, u, v) into its cone, that cone's kind, and its exponent."""
    blocks = np.zeros((len(terms), 3, 3))
    kinds = np.full(len(terms), _POWER)
    exponents = np.zeros(len(terms))
    is_quadratic = (terms.functions == Function.POWER) & (terms.exponents == 2)

    def write(
        some: BoolArray, kind: int, *entries: tuple[int, int, Array | float], exponent: Array | float = 0.0
    ) -> None:
        for row, argument, values in entries:
            blocks[some, row, argument] = np.broadcast_to(values, len(terms))[some]
        kinds[some] = kind
        exponents[some] = np.broadcast_to(exponent, len(terms))[some]

    def of(function: Function) -> BoolArray:
        return np.asarray((terms.functions == function) & ~is_quadratic)

    weight, gain, power = terms.weights, terms.gains, terms.exponents
    with np.errstate(all="ignore"):
        # A cone is solved best where its rows are of one size. With v times this, they are at an ordinary u.
        balance = np.where(terms.has_second, 1.0, ORDINARY)
        # In those terms, a power is t >= factor * u ** p * (balance * v) ** (1 - p).
        per_factor = 1 / (weight * gain**power * balance ** (power - 1))
        rotated = (0, _T, per_factor), (0, _V, balance), (1, _T, per_factor), (1, _V, -balance), (2, _U, 2.0)
        write(is_quadratic, _SECOND_ORDER, *rotated)
        write(of(Function.NORM), _SECOND_ORDER, (0, _T, 1.0), (1, _U, weight * gain), (2, _V, weight))
        t, u, v = (_T, per_factor), (_U, 1.0), (_V, balance)
        write(of(Function.POWER), _POWER, (0, *t), (1, *v), (2, *u), exponent=1 / power)
        write(of(Function.ROOT), _POWER, (0, *u), (1, *v), (2, *t), exponent=power)
        write(of(Function.INVERSE), _POWER, (0, *t), (1, *u), (2, *v), exponent=1 / (1 - power))
        write(of(Function.EXP), _EXPONENTIAL, (0, _U, gain), (0, _V, np.log(weight)), (1, _V, 1.0), (2, _T, 1.0))
        logarithm = (0, _T, -1 / weight), (0, _V, -np.log(gain * balance)), (1, _V, 1.0), (2, _U, 1 / balance)
        write(of(Function.NEGATIVE_LOG), _EXPONENTIAL, *logarithm)
        entropy = (0, _T, -1 / (weight * gain)), (0, _U, np.log(gain * balance)), (1, *u), (2, *v)
        write(of(Function.ENTROPY), _EXPONENTIAL, *entropy)
    return blocks, kinds, exponents
