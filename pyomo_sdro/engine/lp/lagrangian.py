"""The bound that any row duals prove, however inexact the solve was that gave them.

It is the sum of each dual, and of each reduced cost, times the bound that it points to. The reduced costs are computed
from the duals, so a cut with this value and these duals' slope is valid at every state. The kernel follows the same
rules in `kernel.check`.
"""

from typing import NamedTuple

import numpy as np

from pyomo_sdro.common.arrays import Array, BoolArray, IntArray
from pyomo_sdro.common.tolerances import LOOSE, NEGLIGIBLE, ROUNDING

# A reduced cost is only rounding below the first, plus the second times the sizes of its terms.
DUAL_NOISE = 1e-11
_NOISE_OF_TERMS = 100 * ROUNDING
ROUNDINGS_IN_GAP = 10  # that a duality gap is forgiven
LEAST_PAID = 10.0  # so that the relative gap of an LP which costs nothing has a meaning


class Entries(NamedTuple):
    """The coefficients of a matrix."""

    row: IntArray
    column: IntArray
    value: Array

    def only(self, kept: BoolArray) -> "Entries":
        return Entries(self.row[kept], self.column[kept], self.value[kept])

    def followed_by(self, other: "Entries") -> "Entries":
        return Entries._make(np.append(mine, theirs) for mine, theirs in zip(self, other, strict=True))


class Certificate(NamedTuple):
    """A lower bound, the duals that prove it, and how far they are from proving the answer optimal."""

    bound: float
    row_duals: Array  # zero where they point to no bound
    reduced_costs: Array  # likewise
    gap: float  # between the bound and the primal value, beyond rounding and relative to the costs paid
    residual: float  # the largest reduced cost that points to no bound, beyond rounding


def certify(cost: Array, lower: Array, upper: Array, entries: Entries, values: Array, duals: Array) -> Certificate:
    """The Lagrangian bound of these row duals. `lower`, `upper` and `values` are the columns' and then the rows'."""
    columns = len(cost)
    primal = values[:columns]
    column_lower = lower[:columns]
    column_upper = upper[:columns]
    magnitudes = np.abs(values)
    prices = np.abs(cost)
    # A loose bound counts only where the answer rests on it. Rounding times such a bound would leave no proof.
    reach = np.maximum(magnitudes + magnitudes, LOOSE)

    sides = np.where(duals > 0.0, lower[columns:], upper[columns:])
    has_side = np.abs(sides) < reach[columns:]
    duals = duals * has_side
    sides = np.where(has_side, sides, 0.0)

    terms = entries.value * duals[entries.row]
    reduced = cost - np.bincount(entries.column, terms, columns)
    sizes = prices + np.bincount(entries.column, np.abs(terms), columns)
    beyond_rounding = np.abs(reduced) - _NOISE_OF_TERMS * sizes
    matters = beyond_rounding > DUAL_NOISE
    bounds = np.where(reduced > 0.0, column_lower, column_upper)
    at_bound = matters & (np.abs(bounds) < reach[:columns])
    # The other reduced costs are charged at the answer or near zero, whichever proves less. An answer far out then
    # gives a cut that still holds where the values are ordinary.
    charged_at = np.minimum(np.maximum(column_lower, 0.0), column_upper)
    np.copyto(charged_at, primal, where=reduced * (primal - charged_at) < 0.0)
    np.copyto(charged_at, bounds, where=at_bound)

    objective = float(cost.dot(primal))
    bound = float(duals.dot(sides)) + float(reduced.dot(charged_at))
    rounding = ROUNDING * (float(np.abs(duals).dot(np.abs(sides))) + float(sizes.dot(np.abs(charged_at))))
    paid = LEAST_PAID + float(prices.dot(magnitudes[:columns]))
    gap = max(abs(objective - bound) - ROUNDINGS_IN_GAP * rounding, 0.0) / paid
    bound = objective if abs(objective - bound) + rounding <= NEGLIGIBLE else bound - rounding
    residual = 0.0
    if np.count_nonzero(matters) > np.count_nonzero(at_bound):
        residual = float(beyond_rounding[~at_bound].max())
    return Certificate(bound, duals, reduced * at_bound, gap, residual)


def rounding_at(slopes: Array, states: Array) -> Array:
    """What the intercept value - slope @ state may gain by rounding, for one slope or rows of them."""
    if states.ndim == 1 or len(states) == 1:
        rounding = ROUNDING * np.abs(slopes).dot(np.abs(states).ravel())
    else:
        rounding = ROUNDING * np.abs(slopes * states).sum(axis=-1)
    return rounding * (rounding > NEGLIGIBLE)
