"""Units for the columns of convex terms, and for the rows that hold nothing else.

The coefficient of a term's column says nothing about its size: a square of 1,000 is a million. So such columns take no
part in the equilibration. Each gets the unit in which its function has a slope near one at an ordinary argument.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_sdro.backends.warm_model import Check
from pyomo_sdro.common.arrays import Array, BoolArray, IntArray
from pyomo_sdro.common.tolerances import ORDINARY
from pyomo_sdro.graph.convex.functions import STEEP, Function, derivative
from pyomo_sdro.graph.convex.terms import ConvexTerms
from pyomo_sdro.graph.policy_graph import PolicyGraph
from pyomo_sdro.graph.sizes import Coefficients, Costs, Limits, Sizes
from pyomo_sdro.reductions.mean_path import MOST_COLUMNS, MeanPath, PathOptimum

_SQUARE_STEPS = 16  # A square is flat at its minimum, so its price is taken from so much less than a unit of its form.
_MOST_NESTING = 40

# What the mean path may change.
_MOST_SOLVES = 8
_SETTLED = 3  # powers of two, by which a solve has moved no unit
_FARTHEST_FORM = 4096  # times larger or smaller than its unit by the data
_LARGEST_EXPONENT = 500
_LEAST_PRICE_SHARE = 1e-2
_HEADROOM_ON_CYCLES = 2.0**12  # for a pure utility. Paths can grow poorer without end, which one round does not show.
_MOST_HEADROOM = 2.0**20  # times as large a unit of cost. The mean path's costs must stay above the tolerances.


def without_terms(found: Sizes, terms: ConvexTerms) -> Sizes:
    """The sizes of the linear part."""
    row, column, _ = found.coefficients
    curved = _rows_of_terms(terms, found.coefficients, len(found.spreads))
    linear = ~curved[row] & ~np.isin(column, terms.columns)
    return replace(
        found,
        coefficients=Coefficients._make(part[linear] for part in found.coefficients),
        row_bounds=Limits._make(part[~curved[found.row_bounds.places]] for part in found.row_bounds),
    )


def _rows_of_terms(terms: ConvexTerms, coefficients: Coefficients, count: int) -> BoolArray:
    """The rows that hold terms' columns, and otherwise only a helper that stands for their sum in another term."""
    row, column, _ = coefficients
    is_term = np.isin(column, terms.columns)
    plain = ~is_term & ~_nested_forms(terms, coefficients)
    return (np.bincount(row, is_term, count) > 0) & (np.bincount(row, plain, count) == 0)


def _nested_forms(terms: ConvexTerms, coefficients: Coefficients) -> BoolArray:
    """For each coefficient, whether it is the only one of a form, in a row with a term's column."""
    row, column, _ = coefficients
    alone = np.bincount(column)[column] == 1
    beside_term = np.isin(row, row[np.isin(column, terms.columns)])
    return alone & beside_term & np.isin(column, np.setdiff1d(terms.arguments, terms.columns))


class TermUnits:
    """Given the units of the linear part, sets the others in place.

    Args:
        coefficients: All of them, with those of the terms' columns.
        steps: For each column, the least change that matters.
    """

    def __init__(
        self, terms: ConvexTerms, coefficients: Coefficients, costs: Costs, rows: Array, columns: Array, steps: Array
    ) -> None:
        self._terms = terms
        self._coefficients = coefficients
        self._costs = costs
        self._rows = rows
        self._columns = columns
        self._steps = steps
        self._in_rows = np.isin(np.arange(len(columns)), np.append(coefficients.columns, terms.arguments))
        self._exponents = np.zeros(len(terms))  # the ordinary argument of each exponential

    def choose(self, graph: PolicyGraph, prices: Array, unit_of_cost: Callable[[Array], float], check: Check) -> float:
        """Return the unit of cost, which `unit_of_cost` makes of the prices: what one of each column costs."""
        functions = self._terms.functions
        helper = np.concatenate([np.arange(len(stage.columns)) >= stage.declared for stage in graph.stages])
        exponents = self._terms.forms[(functions == Function.EXP) & helper[self._terms.forms]]
        self._columns[exponents] = np.minimum(self._columns[exponents], 1.0)  # a step of one already multiplies by e
        self._propagate()
        cost = self._price(prices, unit_of_cost)
        if not np.isin(functions, STEEP).any() or len(self._columns) > MOST_COLUMNS:
            return cost
        path = MeanPath(graph, self._terms, check)
        inverse = self._terms.forms[functions == Function.INVERSE]  # each of which is a helper
        only_costs = (functions == Function.EXP) & ~self._in_rows[self._terms.columns]
        limits = self._columns[inverse] / _FARTHEST_FORM, self._columns[inverse] * _FARTHEST_FORM
        for _ in range(_MOST_SOLVES):
            if (optimum := path.optimum(self._rows, self._columns, cost)) is None:
                break
            decisions = optimum.decisions
            before = self._columns.copy()
            self._columns[inverse] = _power_of_two((decisions[inverse] / ORDINARY).clip(*limits))
            self._exponents = only_costs * decisions[self._terms.forms].clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)
            self._propagate(inverse)
            cost = self._price(prices, unit_of_cost)
            if np.abs(np.log2(self._columns / before)).max() <= _SETTLED:
                break
        headroom = 1.0 if optimum is None else self._headroom(path, optimum, cost)
        if not graph.finite and np.isin(self._costs.columns, self._terms.columns).all():
            headroom = max(headroom, _HEADROOM_ON_CYCLES)
        self._propagate(inverse)
        return self._price(prices, lambda own: headroom * unit_of_cost(own))

    def _headroom(self, path: MeanPath, optimum: PathOptimum, cost: float) -> float:
        """How many times larger the costs are on a poor path. No tangent could follow them in the mean path's unit."""
        poor = path.tilted(optimum)
        ordinary = path.sizes_of_costs(optimum)[0]
        if not ordinary or (found := poor.optimum(self._rows, self._columns, cost)) is None:
            return 1.0
        return float(_power_of_two(np.clip(poor.sizes_of_costs(found)[0] / ordinary, 1.0, _MOST_HEADROOM)))

    def _propagate(self, held: IntArray | None = None) -> None:
        """Set the units from the innermost terms outwards. The `held` forms keep theirs."""
        terms, rows, columns = self._terms, self._rows, self._columns
        row, column, size = self._coefficients
        own_rows = _rows_of_terms(terms, self._coefficients, len(rows))
        is_term = np.isin(column, terms.columns)
        nested = (
            _nested_forms(terms, self._coefficients) & own_rows[row] & ~np.isin(column, [] if held is None else held)
        )
        sets_row = is_term & own_rows[row]
        beside_linear = is_term & ~own_rows[row]
        for _ in range(_MOST_NESTING):
            before = columns.copy()
            columns[terms.columns] = _power_of_two(self._ordinary_changes())
            # A larger coefficient would multiply the tolerance to which the term is met.
            np.minimum.at(columns, column[beside_linear], _power_of_two(rows[row] / size)[beside_linear])
            largest = np.zeros(len(rows))
            np.maximum.at(largest, row[sets_row], (size * columns[column])[sets_row])
            rows[own_rows] = _power_of_two(largest[own_rows])
            columns[column[nested]] = _power_of_two(rows[row] / size)[nested]
            if np.array_equal(before, columns):
                return

    def _price(self, prices: Array, unit_of_cost: Callable[[Array], float]) -> float:
        """A term's price is what a step of its form costs. Its column then gets the unit in which it costs one."""
        terms = self._terms
        changes = np.zeros(len(self._columns))
        squared_steps = self._steps[terms.forms] ** 2 / _SQUARE_STEPS
        changes[terms.columns] = np.where(terms.is_square, squared_steps, self._ordinary_changes())
        of_term = changes[self._costs.columns] > 0
        priced = self._costs.columns[of_term]
        prices = prices.copy()
        prices[of_term] = self._costs.sizes[of_term] * changes[priced]
        # An exponential that is all but zero on the mean path may still matter in other outcomes.
        vanishing = np.isin(self._costs.columns, terms.columns[self._exponents < 0])
        prices[vanishing] = np.maximum(prices[vanishing], _LEAST_PRICE_SHARE * prices.max(initial=0.0))
        cost = unit_of_cost(prices)
        costing_one = _power_of_two(cost / self._costs.sizes[of_term])
        finer = np.minimum(self._columns[priced], costing_one)
        self._columns[priced] = np.where(self._in_rows[priced], finer, costing_one)
        return cost

    def _ordinary_changes(self) -> Array:
        """How much each term changes with one unit of its form, from an ordinary value of that."""
        terms = self._terms
        first = self._columns[terms.forms]
        second = np.where(terms.has_second, self._columns[terms.second_forms], 0.0)
        points = np.where(terms.has_second, first / np.where(terms.has_second, second, 1.0), ORDINARY * first)
        slopes = np.abs(derivative(terms.functions, terms.exponents, points, 1))
        slopes[terms.functions == Function.ENTROPY] = 1.0
        changes = np.where(terms.is_norm, np.maximum(first, second), slopes * first)
        of_exponential = np.exp(self._exponents) * np.minimum(first, 1 / ORDINARY)
        return np.where(terms.functions == Function.EXP, of_exponential, changes)


def _power_of_two(values: Array) -> Array:
    return np.exp2(np.round(np.log2(values)))
