"""A set that a user wrote."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_sdro.ambiguity.base import Ambiguity, Search
from pyomo_sdro.ambiguity.region import Curve, Region
from pyomo_sdro.common.arrays import Array
from pyomo_sdro.common.checks import returned_weights
from pyomo_sdro.errors import UnsupportedError

_TRIALS = 16  # outcomes at which a constraint is measured. Only its order of magnitude is needed.


@dataclass(frozen=True, eq=False)
class CustomSet(Ambiguity):
    """Given by worst_case(costs, probabilities, points), by constraints(weights, probabilities, points), or by both."""

    label: str
    worst_case: Callable[[Array, Array, Array], Any] | None
    constraints: Callable[[Any, Array, Array], list[Any]] | None

    @property
    def linear(self) -> bool:
        return False

    def mixes(self, points: Array) -> bool:
        return False

    def fast(self, points: Array) -> bool:
        return False

    def search(self, points: Array) -> Search:
        if (worst_case := self.worst_case) is None:
            return super().search(points)

        def checked(costs: Array, probabilities: Array) -> Array:
            answer = worst_case(costs.copy(), probabilities.copy(), points[: len(costs)].copy())
            return returned_weights(answer, len(costs), self.label)

        return checked

    def region(self, points: Array, probabilities: Array) -> Region:
        import cvxpy as cp

        if (constraints := self.constraints) is None:
            raise UnsupportedError(f"{self.label} needs a method constraints() to be intersected with another set.")
        posed: list[Any] = []
        variables: list[Any] = []

        def pose(weights: Any) -> list[Any]:
            variables.append(cp.Variable(len(points)))
            written = constraints(variables[0], probabilities.copy(), points.copy())
            posed.extend(_of_order_one(constraint, variables[0], probabilities) for constraint in written)
            return [variables[0] == weights, *posed]

        def excess(weights: Array) -> float:
            variables[0].value = weights
            if any(variable.value is None for constraint in posed for variable in constraint.variables()):
                return np.inf  # the user's own variables have no values before a solve
            with np.errstate(divide="ignore", invalid="ignore"):  # cvxpy divides by a cone's norm, also at its tip
                return max((float(np.max(constraint.violation())) for constraint in posed), default=0.0)

        return Region.curved(np.ones(len(points), dtype=bool), Curve(pose, excess))

    def describe(self) -> str:
        return self.label


def _of_order_one(constraint: Any, weights: Any, nominal: Array) -> Any:
    """The same constraint, in units in which an absolute tolerance means what the solvers' relative one does.

    A second moment of values near 1e5 cannot be met to 1e-7, and one of values near 1e-4 is met by any weights.
    """
    import cvxpy as cp
    from cvxpy.constraints import PSD, SOC, Equality, Inequality

    if not isinstance(constraint, Equality | Inequality | PSD | SOC) or not constraint.is_dcp():
        return constraint
    if isinstance(constraint, Equality | Inequality) and constraint.expr.is_affine():
        level, size = _affine_measures(constraint.expr, weights, nominal)
        # The weights sum to one, so what their coefficients have in common belongs on the other side.
        centred = constraint.expr - level * (cp.sum(weights) - 1) if level.any() else constraint.expr
        scaled = cp.multiply(1 / size, centred)
        return scaled == 0 if isinstance(constraint, Equality) else scaled <= 0
    if isinstance(constraint, Inequality):
        size = _curved_size(constraint.expr, weights, nominal)
        return cp.multiply(1 / size, _with_arguments_of_order_one(constraint.expr, weights, nominal)) <= 0
    sizes = [_curved_size(part, weights, nominal) for part in constraint.args]
    if isinstance(constraint, PSD):  # scaling rows and columns alike keeps a matrix semidefinite
        roots = np.sqrt(np.diagonal(sizes[0], axis1=-2, axis2=-1))
        return PSD(cp.multiply(1 / (roots[..., :, None] * roots[..., None, :]), constraint.expr))
    return constraint.copy([part / np.max(sizes[0]) for part in constraint.args])


def _with_arguments_of_order_one(expression: Any, weights: Any, nominal: Array) -> Any:
    """cvxpy gives each norm or power a variable of its own, which would otherwise be in the user's units."""
    import cvxpy as cp

    if expression.is_affine() or not expression.args:
        return expression
    arguments = [_with_arguments_of_order_one(argument, weights, nominal) for argument in expression.args]
    # With f(s x) = s ** degree f(x) in the first few arguments.
    if isinstance(expression, cp.abs | cp.maximum | cp.minimum | cp.max | cp.min | cp.norm1 | cp.norm_inf | cp.Pnorm):
        degree, scaled = 1.0, len(arguments)
    elif isinstance(expression, type(cp.square(weights))):
        degree, scaled = float(expression.p.value), 1
    elif isinstance(expression, cp.quad_over_lin | cp.QuadForm):
        degree, scaled = 2.0, 1
    else:
        return expression.copy(arguments)
    sizes = [_magnitudes(argument, weights, nominal).max(axis=0) for argument in expression.args[:scaled]]
    size = np.max(np.broadcast_arrays(*sizes), axis=0)
    size = np.where(size > 0, size, 1.0) if size.shape == expression.shape else size.max() or 1.0
    smaller = [cp.multiply(1 / size, argument) for argument in arguments[:scaled]]
    return cp.multiply(size**degree, expression.copy([*smaller, *arguments[scaled:]]))


@contextlib.contextmanager
def _own_variables_at_zero(expression: Any) -> Iterator[None]:
    for variable in expression.variables():
        variable.save_value(np.zeros(variable.shape))
    with np.errstate(all="ignore"):
        yield
    for variable in expression.variables():
        variable.save_value(None)


def _affine_measures(expression: Any, weights: Any, nominal: Array) -> tuple[Array, Array]:
    """For each row, what the weights' coefficients have in common, and how large its terms are without that."""
    with _own_variables_at_zero(expression):
        weights.save_value(nominal)
        value, slopes = expression.value, expression.grad.get(weights)
    low = high = np.zeros(expression.shape)
    if slopes is not None:
        slopes = sparse.csc_array(slopes if sparse.issparse(slopes) else np.reshape(slopes, (len(nominal), -1)))
        low, high = (ends.toarray().reshape(expression.shape, order="F") for ends in (slopes.min(0), slopes.max(0)))
    level = np.clip(0.0, low, high)
    size = np.where(high - low > 1e-12 * np.abs(level), high - low, np.abs(level))
    if any(variable is not weights for variable in expression.variables()):
        size = np.maximum(size, np.abs(value))  # which the user's own variables have to make up
    return level, np.where(size > 0, size, 1.0)


def _magnitudes(expression: Any, weights: Any, nominal: Array) -> Array:
    """Its absolute value at the nominal weights, at equal weights, and half-way to each of a few outcomes."""
    outcomes, values = np.arange(len(nominal)), []
    corners = np.random.default_rng(0).permutation(outcomes)[:_TRIALS]
    with _own_variables_at_zero(expression):
        for trial in (
            nominal,
            np.full(len(nominal), 1 / len(nominal)),
            *(nominal + (outcomes == corners[:, None])) / 2,
        ):
            weights.save_value(trial)
            values.append(expression.value)
    return np.abs(np.nan_to_num(np.array(values, dtype=float), posinf=0.0, neginf=0.0))


def _curved_size(expression: Any, weights: Any, nominal: Array) -> Array:
    """For each entry, its room at the nominal weights or, if it has none, how far other weights take it."""
    values = _magnitudes(expression, weights, nominal)
    room, reach = values[0], values.max(axis=0)
    size = np.where(room > 1e-6 * reach, np.maximum(room, 1e-3 * reach), reach)
    return np.where(size > 0, size, 1.0)
