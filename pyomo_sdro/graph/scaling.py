"""Choose units in which the solvers' absolute tolerances mean the same for every model.

All units are powers of two, so changing to them and back loses nothing.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import sparse

from pyomo_sdro.common.arrays import Array, BoolArray, IntArray
from pyomo_sdro.graph.lifting import lifted
from pyomo_sdro.graph.outcomes import draw_noise
from pyomo_sdro.graph.policy_graph import PolicyGraph
from pyomo_sdro.graph.squares import Squares
from pyomo_sdro.graph.stage import Kind, StageProblem


@dataclass(frozen=True)
class Units:
    """What one of each variable, each row and the cost is in the user's units."""

    columns: tuple[Array, ...]
    rows: tuple[Array, ...]
    cost: float
    magnitude: float  # of the largest quantity that the data force or draw, in the new units


@dataclass(frozen=True)
class Prepared:
    declared: PolicyGraph
    graph: PolicyGraph  # lifted and scaled: what drivers solve
    units: Units

    def user_value(self, cost: float) -> float:
        return self.declared.sense * self.units.cost * cost + 0.0

    def state_units(self, stage: int) -> Array:
        """The units of the state that a stage hands on."""
        return self.units.columns[stage][self.graph.stages[stage].state] if stage >= 0 else np.zeros(0)


def prepare(declared: PolicyGraph) -> Prepared:
    graph = lifted(declared)
    units = _choose(declared, graph)
    stages, incoming = [], np.zeros(0)
    for stage, columns, rows in zip(graph.stages, units.columns, units.rows, strict=True):
        stages.append(_in_units(stage, columns, rows, incoming, units.cost))
        incoming = columns[stage.state]
    nodes = tuple(replace(node, criterion=node.criterion.in_units(units.cost)) for node in graph.nodes)
    return Prepared(declared, replace(graph, stages=tuple(stages), nodes=nodes), units)


def power_of_two(value: float) -> float:
    return float(2.0 ** np.round(np.log2(value)))


def equilibrate(rows: IntArray, columns: IntArray, values: Array, shape: tuple[int, int]) -> tuple[Array, Array]:
    """Units for rows and columns that bring coefficients near one, in the mean of their logarithms.

    A column that is nearly right already keeps its unit.
    """
    row_count, column_count = shape
    largest = np.zeros(row_count)
    np.maximum.at(largest, rows, np.abs(values))
    counted = np.abs(values) > 1e-13 * largest[rows]
    rows, columns, size = rows[counted], columns[counted], np.log2(np.abs(values[counted]))
    in_row = np.maximum(np.bincount(rows, minlength=row_count), 1)
    in_column = np.maximum(np.bincount(columns, minlength=column_count), 1)
    column = np.zeros(column_count)
    for _ in range(8):
        row = np.bincount(rows, size + column[columns], row_count) / in_row
        column = np.bincount(columns, row[rows] - size, column_count) / in_column
    column = np.where(np.abs(column) < 3, 0.0, np.round(column))
    return 2.0 ** np.round(np.bincount(rows, size + column[columns], row_count) / in_row), 2.0**column


@dataclass(frozen=True)
class Sizes:
    """The magnitudes of all numbers of a graph, with rows and columns counted across stages."""

    coefficients: tuple[IntArray, IntArray, Array]
    costs: tuple[IntArray, Array]
    row_bounds: tuple[IntArray, Array, BoolArray]  # the last says whether a bound is random or excludes zero
    bounds: tuple[IntArray, Array, BoolArray]


def sizes(graph: PolicyGraph) -> Sizes:
    coefficients, costs, row_bounds, bounds = (list[tuple]() for _ in range(4))
    first_row, first_column, incoming = 0, 0, np.zeros(0, dtype=np.int64)
    rng = np.random.default_rng(0)
    for stage, layer in zip(graph.stages, graph.layers, strict=True):
        points = draw_noise(stage, rng, 16)
        points[:, stage.dependent] = [graph.nodes[node].values for node in rng.choice(layer, 16)]
        drawn, entries = np.abs(stage.fill(points)), stage.entries
        typical = _typical(drawn)
        own, rows = first_column + np.arange(len(stage.columns)), first_row + np.arange(len(stage.rows))
        for matrix, cost, columns, kinds in (
            (stage.matrix.tocoo(), stage.cost, own, (Kind.MATRIX, Kind.COST)),
            (stage.technology.tocoo(), stage.state_cost, incoming, (Kind.TECHNOLOGY, Kind.STATE_COST)),
        ):
            in_matrix, in_cost = entries.of[kinds[0]], entries.of[kinds[1]]
            coefficients.append((rows[matrix.row], columns[matrix.col], np.abs(matrix.data)))
            coefficients.append((rows[entries.row[in_matrix]], columns[entries.column[in_matrix]], typical[in_matrix]))
            costs += [(columns, np.abs(cost)), (columns[entries.column[in_cost]], typical[in_cost])]
        for found, places, at, lower, upper, kinds in (
            (row_bounds, rows, entries.row, stage.row_lower, stage.row_upper, (Kind.ROW_LOWER, Kind.ROW_UPPER)),
            (bounds, own, entries.column, stage.lower, stage.upper, (Kind.LOWER, Kind.UPPER)),
        ):
            random = np.concatenate([entries.of[kind] for kind in kinds])
            found += [(places, np.abs(lower), lower > 0), (places, np.abs(upper), upper < 0)]
            found.append((places[at[random]], typical[random], np.ones(len(random), dtype=bool)))
        first_row, first_column, incoming = first_row + len(rows), first_column + len(own), own[stage.state]

    def joined(parts: list, size: int) -> tuple:
        arrays = [np.concatenate(part) for part in zip(*parts, strict=True)]
        return tuple(array[(arrays[size] > 0) & (arrays[size] < np.inf)] for array in arrays)

    return Sizes(joined(coefficients, 2), joined(costs, 1), joined(row_bounds, 1), joined(bounds, 1))


def _typical(drawn: Array) -> Array:
    """The mean size of each random entry, without the outcomes in which a huge number stands for "no limit"."""
    least = np.where(drawn > 0, drawn, np.inf).min(axis=0)
    counted = (drawn < np.inf) & ((drawn <= 1e6 * least) | (drawn < 1e7))
    return np.where(counted, drawn, 0.0).sum(axis=0) / np.maximum(counted.sum(axis=0), 1)


def _ordinary(sizes: Array) -> float:
    """A small number of the group that is nearest to one, where sizes fall into groups far apart. Else huge.

    The others are penalties, tie-breakers or stand-ins for infinity. However many they are, they must not drown it.
    """
    sizes = np.sort(sizes)
    groups = np.split(sizes, np.flatnonzero(sizes[1:] > 1e3 * sizes[:-1]) + 1)
    if len(groups) == 1:
        return 1e100
    return float(np.quantile(min(groups, key=lambda group: np.abs(np.log(group / 10)).min()), 0.2))


def _choose(declared: PolicyGraph, graph: PolicyGraph) -> Units:
    found, integer = sizes(declared), np.concatenate([stage.integer for stage in declared.stages])
    row_ends = np.cumsum([len(stage.rows) for stage in declared.stages])
    rows, columns = equilibrate(*found.coefficients, (row_ends[-1], len(integer)))
    sides, bounds = found.row_bounds[1] / rows[found.row_bounds[0]], found.bounds[1] / columns[found.bounds[0]]
    continuous = ~integer[found.bounds[0]]
    forced = np.concatenate([sides[found.row_bounds[2]], bounds[found.bounds[2] & continuous]])
    # Numbers that are too small drown in the tolerances, so a low quantile sets the unit. Loose bounds, which are
    # often huge on purpose, may lower it but never raise it.
    pools = [pool for pool in (forced, sides, bounds[continuous]) if len(pool)] or [
        bounds if len(bounds) else np.ones(1)
    ]
    quantity = power_of_two(max(min(np.quantile(pool, 0.2) for pool in pools) / 8, forced.max(initial=0.0) / 1e6))
    quantity = min(quantity, power_of_two(10 * _ordinary(np.concatenate([forced, sides, bounds[continuous]]))))
    plain_prices = found.costs[1] * np.where(integer, 1 / quantity, columns)[found.costs[0]]
    rows, columns = rows * quantity, np.where(integer, 1.0, columns * quantity)
    if integer.any():  # a row of integers alone is best left in their units
        row, column, size = found.coefficients
        largest = np.zeros(len(rows))
        np.maximum.at(largest, row, size * columns[column])
        alone = (np.bincount(row, ~integer[column], len(rows)) == 0) & (largest > 0)
        rows[alone] = 2.0 ** np.floor(np.log2(largest[alone]) / 2)
    if declared.cycle is not None and declared.cycle.start:
        _share_units(declared, columns, integer)
    # A square's price is what a small step of its form costs, so that the tangents' tolerance resolves such steps.
    squares, squared = _all_squares(declared), np.zeros(len(columns))
    squared[squares.columns] = columns[squares.forms] ** 2
    of_square = squared[found.costs[0]] > 0
    plain_prices[of_square] = (found.costs[1] * squared[found.costs[0]])[of_square] / (16 * quantity)
    prices = quantity * plain_prices
    low = float(np.quantile(prices, 0.2)) if len(prices) else 4.0
    cost = power_of_two(
        min(max(low / 4, prices.max(initial=0.0) / 1e5), low * 1e3, 100 * quantity * _ordinary(plain_prices))
    )
    columns[found.costs[0][of_square]] = 2.0 ** np.round(np.log2(cost / found.costs[1][of_square]))  # one of cost
    column_ends = np.cumsum([len(stage.columns) for stage in declared.stages])

    def by_stage(units: Array, ends: IntArray) -> tuple[Array, ...]:
        parts = zip(np.split(units, ends[:-1]), graph.stages, strict=True)
        return tuple(np.append(part, [cost] * stage.hands_on_cost) for part, stage in parts)

    magnitude = max(forced.max(initial=0.0) / quantity, 8.0)
    return Units(by_stage(columns, column_ends), by_stage(rows, row_ends), cost, magnitude)


def _all_squares(graph: PolicyGraph) -> Squares:
    """With the columns counted across stages."""
    starts = np.cumsum([0, *(len(stage.columns) for stage in graph.stages)])
    places = (np.arange(start, end)[None] for start, end in pairwise(starts))
    return Squares.joined([stage.squares.copies(at) for stage, at in zip(graph.stages, places, strict=True)])


def _share_units(graph: PolicyGraph, columns: Array, integer: BoolArray) -> None:
    """The start of a cycle takes its state from the stage before it and from the last one, in the same units."""
    assert graph.cycle is not None
    starts = np.cumsum([0, *(len(stage.columns) for stage in graph.stages)])
    before, last = (starts[at] + graph.stages[at].state for at in (graph.cycle.start - 1, len(graph.stages) - 1))
    columns[before] = columns[last] = np.where(integer[before], 1.0, columns[last])


def rescaled(matrix: sparse.csr_array, rows: Array, columns: Array) -> sparse.csr_array:
    data = matrix.data * columns[matrix.indices] / np.repeat(rows, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def _in_units(stage: StageProblem, columns: Array, rows: Array, incoming: Array, cost: float) -> StageProblem:
    entries, factor = stage.entries, np.ones(len(stage.entries.kind))
    for kind, at in entries.of.items():
        if kind in (Kind.LOWER, Kind.UPPER):
            factor[at] /= columns[entries.column[at]]
            continue
        factor[at] /= cost if kind in (Kind.COST, Kind.STATE_COST, Kind.CONSTANT) else rows[entries.row[at]]
        if kind in (Kind.COST, Kind.MATRIX, Kind.STATE_COST, Kind.TECHNOLOGY):
            factor[at] *= (columns if kind in (Kind.COST, Kind.MATRIX) else incoming)[entries.column[at]]
    squares = stage.squares
    return replace(
        stage,
        squares=replace(squares, curvature=squares.curvature * columns[squares.forms] ** 2 / columns[squares.columns]),
        cost=stage.cost * columns / cost,
        lower=stage.lower / columns,
        upper=stage.upper / columns,
        matrix=rescaled(stage.matrix, rows, columns),
        row_lower=stage.row_lower / rows,
        row_upper=stage.row_upper / rows,
        technology=rescaled(stage.technology, rows, incoming),
        state_cost=stage.state_cost * incoming / cost,
        constant=stage.constant / cost,
        entries=replace(entries, formulas=replace(entries.formulas, factor=entries.formulas.factor * factor)),
    )
