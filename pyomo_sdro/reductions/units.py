"""Choose units in which the solvers' absolute tolerances mean the same for every model.

All units are powers of two, so changing to them and back loses nothing. Rows and columns are first equilibrated. Then
one unit of quantity brings the bounds near ten, and one unit of cost brings the prices near four. Numbers that are too
small drown in the tolerances, so a low quantile sets each unit, and not the mean.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pyomo_sdro.backends.warm_model import Check
from pyomo_sdro.common.arrays import Array, BoolArray, IntArray
from pyomo_sdro.common.tolerances import ORDINARY
from pyomo_sdro.graph.convex.terms import ConvexTerms
from pyomo_sdro.graph.policy_graph import PolicyGraph
from pyomo_sdro.graph.sizes import Sizes, sizes
from pyomo_sdro.reductions.convex_units import TermUnits, without_terms

_LOW_QUANTILE = 0.2
_LOW_QUANTITY = ORDINARY  # what that quantile of the bounds becomes
_LARGEST_QUANTITY = 1e6  # what a bound that forces the solution becomes at most
_LOW_PRICE = 4  # what that quantile of the prices becomes
_LEAST_LOW_PRICE = 1e-3  # or at least, where the largest price needs a larger unit
_LARGEST_PRICE = 1e5

# Numbers fall into groups where two neighbours are this far apart. The group nearest to ten is the ordinary one.
_GROUP_GAP = 1e3
_ORDINARY_SIZE = 10
_ROOM_FOR_QUANTITIES = 10  # times the ordinary numbers, which the unit never exceeds
_ROOM_FOR_PRICES = 100
_NO_LIMIT = 1e100

_SWEEPS = 8  # of equilibration
_NEARLY_RIGHT = 3  # powers of two, within which a column keeps its unit
_NEGLIGIBLE_COEFFICIENT = 1e-13  # beside the largest of its row

_FINEST_STEP = 256  # times smaller than the unit of a square's form


@dataclass(frozen=True)
class Units:
    """What one of each variable, each row and the cost is in the user's units."""

    columns: tuple[Array, ...]
    rows: tuple[Array, ...]
    cost: float
    magnitude: float  # of the largest quantity that the data force or draw, in the new units


def choose_units(graph: PolicyGraph, lifted: PolicyGraph, check: Check = None) -> Units:
    """The units of `lifted`. They follow from the numbers of `graph`, and a cost that is handed on has the cost's."""
    found = sizes(graph)
    integer = np.concatenate([stage.integer for stage in graph.stages])
    row_starts = np.cumsum([0, *(len(stage.rows) for stage in graph.stages)])
    column_starts = np.cumsum([0, *(len(stage.columns) for stage in graph.stages)])
    terms = _all_terms(graph, column_starts)
    coefficients = found.coefficients
    if terms:
        found = without_terms(found, terms)

    rows, columns = equilibrate(*found.coefficients, (row_starts[-1], len(integer)))
    quantity, largest = _unit_of_quantity(found, rows, columns, integer)
    prices = found.costs.sizes * np.where(integer, 1 / quantity, columns)[found.costs.columns]
    rows = rows * quantity
    columns = np.where(integer, 1.0, columns * quantity)
    _keep_integer_rows(found, rows, columns, integer)
    _share_units_of_states(graph, column_starts, columns, integer)

    if terms:
        steps = _steps(graph, found, columns)
        term_units = TermUnits(terms, coefficients, found.costs, rows, columns, steps)
        cost = term_units.choose(graph, quantity * prices, lambda own: _unit_of_cost(own / quantity, quantity), check)
    else:
        cost = _unit_of_cost(prices, quantity)

    def by_stage(units: Array, starts: IntArray) -> tuple[Array, ...]:
        parts = zip(split(units, starts), lifted.stages, strict=True)
        return tuple(np.append(part, cost) if stage.hands_on_cost else part for part, stage in parts)

    magnitude = max(largest / quantity, _LOW_QUANTITY)
    return Units(by_stage(columns, column_starts), by_stage(rows, row_starts), cost, magnitude)


def split(array: Array, starts: IntArray) -> list[Array]:
    """The parts of an array from each start to the next."""
    return [array[start:end] for start, end in pairwise(starts.tolist())]


def equilibrate(rows: IntArray, columns: IntArray, values: Array, shape: tuple[int, int]) -> tuple[Array, Array]:
    """Geometric scaling: units for rows and columns that bring coefficients near one, in the mean of the logarithms."""
    row_count, column_count = shape
    largest = np.zeros(row_count)
    np.maximum.at(largest, rows, np.abs(values))
    counted = np.abs(values) > _NEGLIGIBLE_COEFFICIENT * largest[rows]
    rows = rows[counted]
    columns = columns[counted]
    logs = np.log2(np.abs(values[counted]))
    in_row = np.maximum(np.bincount(rows, minlength=row_count), 1)
    in_column = np.maximum(np.bincount(columns, minlength=column_count), 1)
    column_logs = np.zeros(column_count)
    for _ in range(_SWEEPS):
        row_logs = np.bincount(rows, logs + column_logs[columns], row_count) / in_row
        column_logs = np.bincount(columns, row_logs[rows] - logs, column_count) / in_column
    column_logs = np.where(np.abs(column_logs) < _NEARLY_RIGHT, 0.0, np.round(column_logs))
    row_logs = np.round(np.bincount(rows, logs + column_logs[columns], row_count) / in_row)
    return 2.0**row_logs, 2.0**column_logs


def _power_of_two(values: Array | float) -> Array:
    return np.asarray(2.0 ** np.round(np.log2(values)), dtype=float)


def _unit_of_quantity(found: Sizes, rows: Array, columns: Array, integer: BoolArray) -> tuple[float, float]:
    """The unit, and the largest bound that forces the solution. Both are after equilibration."""
    sides = found.row_bounds.sizes / rows[found.row_bounds.places]
    bounds = found.bounds.sizes / columns[found.bounds.places]
    continuous = ~integer[found.bounds.places]
    forcing = np.concatenate([sides[found.row_bounds.forcing], bounds[found.bounds.forcing & continuous]])
    largest = float(forcing.max(initial=0.0))
    # Loose bounds, which are often huge on purpose, may lower the unit but never raise it.
    kinds = [kind for kind in (forcing, sides, bounds[continuous]) if len(kind)]
    kinds = kinds or [bounds if len(bounds) else np.ones(1)]
    low = min(np.quantile(kind, _LOW_QUANTILE) for kind in kinds)
    unit = max(low / _LOW_QUANTITY, largest / _LARGEST_QUANTITY)
    most = _ROOM_FOR_QUANTITIES * _ordinary(np.concatenate([forcing, sides, bounds[continuous]]))
    return float(_power_of_two(min(unit, most))), largest


def _unit_of_cost(prices: Array, quantity: float) -> float:
    """The unit, given the cost of one of each column before the unit of quantity is applied."""
    scaled = quantity * prices
    low = float(np.quantile(scaled, _LOW_QUANTILE)) if len(scaled) else float(_LOW_PRICE)
    unit = max(low / _LOW_PRICE, scaled.max(initial=0.0) / _LARGEST_PRICE)
    return float(_power_of_two(min(unit, low / _LEAST_LOW_PRICE, _ROOM_FOR_PRICES * quantity * _ordinary(prices))))


def _ordinary(numbers: Array) -> float:
    """A low number of the ordinary group, where the numbers fall into groups far apart. Else a huge one.

    The other groups are penalties, tie-breakers or stand-ins for infinity. However many, they must not drown it.
    """
    numbers = np.sort(numbers)
    groups = np.split(numbers, np.flatnonzero(numbers[1:] > _GROUP_GAP * numbers[:-1]) + 1)
    if len(groups) == 1:
        return _NO_LIMIT
    ordinary = min(groups, key=lambda group: np.abs(np.log(group / _ORDINARY_SIZE)).min())
    return float(np.quantile(ordinary, _LOW_QUANTILE))


def _keep_integer_rows(found: Sizes, rows: Array, columns: Array, integer: BoolArray) -> None:
    """A row of integers alone is best left near their units."""
    if not integer.any():
        return
    coefficients = found.coefficients
    largest = np.zeros(len(rows))
    np.maximum.at(largest, coefficients.rows, coefficients.sizes * columns[coefficients.columns])
    continuous_terms = np.bincount(coefficients.rows, ~integer[coefficients.columns], len(rows))
    alone = (continuous_terms == 0) & (largest > 0)
    rows[alone] = 2.0 ** np.floor(np.log2(largest[alone]) / 2)


def _share_units_of_states(graph: PolicyGraph, starts: IntArray, columns: Array, integer: BoolArray) -> None:
    """If the last stage leads on to a stage, it hands on its state in the same units as the stage before that one."""
    last = len(graph.stages) - 1
    if graph.is_last(last) or graph.following(last) == 0:
        return
    before = graph.following(last) - 1
    entering = starts[before] + graph.stages[before].state
    returning = starts[last] + graph.stages[last].state
    columns[entering] = columns[returning] = np.where(integer[entering], 1.0, columns[returning])


def _all_terms(graph: PolicyGraph, starts: IntArray) -> ConvexTerms:
    """With the columns counted across the stages."""
    copies = [
        stage.convex.copies(np.arange(*span)[None])
        for stage, span in zip(graph.stages, pairwise(starts), strict=True)
        if stage.convex
    ]
    return ConvexTerms.joined([ConvexTerms(), *copies])


def _steps(graph: PolicyGraph, found: Sizes, columns: Array) -> Array:
    """A small step of each column: its unit. But the miss of a random target may be as small as its spread."""
    row, column, _ = found.coefficients
    helper = np.concatenate([np.arange(len(stage.columns)) >= stage.declared for stage in graph.stages])
    is_miss = helper[column] & (found.spreads[row] > 0)
    steps = columns.copy()
    steps[column[is_miss]] = found.spreads[row[is_miss]]
    return steps.clip(columns / _FINEST_STEP, columns)
