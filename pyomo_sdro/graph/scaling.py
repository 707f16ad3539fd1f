"""Choose units in which the solvers' absolute tolerances mean the same for every model.

All units are powers of two, so changing to them and back loses nothing.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pyomo_sdro.common.arrays import Array, BoolArray, IntArray
from pyomo_sdro.graph.criterion import Criterion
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

    def square_error(self) -> float:
        """About how far tangents may leave a path's cost below its true squares, in the user's units.

        That grows with the squares. Where those were multiplied out, the objective's constants show their size.
        """
        graph, constants = self.declared, 0.0
        if not (count := sum(len(stage.squares) for stage in graph.stages)):
            return 0.0
        for stage, layer in zip(graph.stages, graph.layers, strict=True):
            points = draw_noise(stage, np.random.default_rng(0), 4)
            points[:, stage.dependent] = graph.nodes[layer[0]].values
            constants += np.abs(stage.constant + stage.fill(points)[:, stage.entries.of[Kind.CONSTANT]].sum(1)).mean()
        return 1e-7 * count * self.units.cost + 1e-10 * constants

    def state_units(self, stage: int) -> Array:
        """The units of the state that a stage hands on."""
        return self.units.columns[stage][self.graph.stages[stage].state] if stage >= 0 else np.zeros(0)


def prepare(declared: PolicyGraph) -> Prepared:
    graph = lifted(declared)
    units = _choose(declared, graph)
    nodes, criteria = list(graph.nodes), dict[int, Criterion]()
    for at, node in enumerate(nodes):
        if node.criterion.risk is not None:
            if id(node.criterion) not in criteria:
                criteria[id(node.criterion)] = node.criterion.in_units(units.cost)
            nodes[at] = replace(node, criterion=criteria[id(node.criterion)])
    return Prepared(declared, replace(graph, stages=_in_units(graph.stages, units), nodes=tuple(nodes)), units)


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
    spreads: Array  # (rows,) between the draws of a random lower side, else zero


class _Stacked:
    """All stages' arrays end to end, so that a long horizon takes few calls. Rows and columns count across stages."""

    def __init__(self, stages: Sequence[StageProblem]) -> None:
        self._stages = stages
        self.row_starts, self.column_starts, self.state_starts, self.entry_starts = (
            np.cumsum([0, *(len(part(stage)) for stage in stages)])
            for part in map(attrgetter, ("rows", "columns", "state_cost", "entries.kind"))
        )
        handed = [start + stage.state for start, stage in zip(self.column_starts, stages[:-1], strict=False)]
        self.incoming = np.concatenate([np.zeros(0, dtype=np.int64), *handed])  # the column behind each state
        self.kind, owner = self.all("entries.kind"), np.repeat(np.arange(len(stages)), np.diff(self.entry_starts))
        # Of each random entry. Where its kind has no row or no column, that number has no meaning.
        self.row, self.column = (self.all(f"entries.{name}") for name in ("row", "column"))
        on_state = self.of(Kind.TECHNOLOGY, Kind.STATE_COST)
        states = self.incoming[(self.column + self.state_starts[owner])[on_state]]
        self.row, self.column = self.row + self.row_starts[owner], self.column + self.column_starts[owner]
        self.column[on_state] = states

    def all(self, name: str) -> NDArray[Any]:
        return np.concatenate(list(map(attrgetter(name), self._stages)))

    def of(self, *kinds: Kind) -> BoolArray:
        return np.isin(self.kind, kinds)

    def triples(self, name: str, column_starts: IntArray) -> tuple[IntArray, IntArray, Array]:
        matrices = [getattr(stage, name) for stage in self._stages]
        counts = np.concatenate([matrix.indptr[1:] - matrix.indptr[:-1] for matrix in matrices])
        offsets = np.repeat(column_starts[:-1], [len(matrix.data) for matrix in matrices])
        return (
            np.repeat(np.arange(len(counts)), counts),
            offsets + self.all(f"{name}.indices"),
            self.all(f"{name}.data"),
        )


def sizes(graph: PolicyGraph) -> Sizes:
    rng, drawn, stacked = np.random.default_rng(0), [], _Stacked(graph.stages)
    for stage, layer in zip(graph.stages, graph.layers, strict=True):
        points = draw_noise(stage, rng, 16)
        if len(layer) > 1 or len(stage.dependent):
            points[:, stage.dependent] = [graph.nodes[node].values for node in rng.choice(layer, 16)]
        drawn.append(stage.fill(points))
    typical, row, column = _typical(np.abs(values := np.hstack(drawn))), stacked.row, stacked.column
    rows, own = np.arange(stacked.row_starts[-1]), np.arange(stacked.column_starts[-1])
    in_rows, states, factors = stacked.triples("technology", stacked.state_starts)
    in_matrix, in_cost = stacked.of(Kind.MATRIX, Kind.TECHNOLOGY), stacked.of(Kind.COST, Kind.STATE_COST)
    coefficients = [stacked.triples("matrix", stacked.column_starts), (in_rows, stacked.incoming[states], factors)]
    coefficients.append((row[in_matrix], column[in_matrix], typical[in_matrix]))
    costs = [(own, stacked.all("cost")), (stacked.incoming, stacked.all("state_cost"))]
    costs.append((column[in_cost], typical[in_cost]))

    def joined(parts: list, size: int) -> tuple:
        arrays = [np.concatenate(part) for part in zip(*parts, strict=True)]
        arrays[size] = np.abs(arrays[size])
        return tuple(array[(arrays[size] > 0) & (arrays[size] < np.inf)] for array in arrays)

    def limits(places: IntArray, at: IntArray, *kinds: Kind) -> tuple:
        (lower, upper), random = (stacked.all(kind.name.lower()) for kind in kinds), stacked.of(*kinds)
        parts = [(places, lower, lower > 0), (places, upper, upper < 0), (at[random], typical[random], random[random])]
        return joined(parts, 1)

    row_bounds, bounds = limits(rows, row, Kind.ROW_LOWER, Kind.ROW_UPPER), limits(own, column, Kind.LOWER, Kind.UPPER)
    spreads, sides = np.zeros(len(rows)), stacked.of(Kind.ROW_LOWER) & np.isfinite(values).all(axis=0)
    spreads[row[sides]] = np.ptp(values[:, sides], axis=0)
    return Sizes(joined(coefficients, 2), joined(costs, 1), row_bounds, bounds, spreads)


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
    if squares:
        squared[squares.columns] = _steps(declared, found, columns)[squares.forms] ** 2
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
        parts = zip(_split(units, np.append(0, ends)), graph.stages, strict=True)
        return tuple(np.append(part, cost) if stage.hands_on_cost else part for part, stage in parts)

    magnitude = max(forced.max(initial=0.0) / quantity, 8.0)
    return Units(by_stage(columns, column_ends), by_stage(rows, row_ends), cost, magnitude)


def _steps(graph: PolicyGraph, found: Sizes, columns: Array) -> Array:
    """The columns' units. But the miss of a random target may be as small as its spread, however large it is itself."""
    (row, column, _), steps = found.coefficients, columns.copy()
    helper = np.concatenate([np.arange(len(stage.columns)) >= stage.declared for stage in graph.stages])
    missing = helper[column] & (found.spreads[row] > 0)
    steps[column[missing]] = found.spreads[row[missing]]
    return steps.clip(columns / 256, columns)


def _all_squares(graph: PolicyGraph) -> Squares:
    """With the columns counted across stages."""
    starts = pairwise(np.cumsum([0, *(len(stage.columns) for stage in graph.stages)]))
    pairs = zip(graph.stages, starts, strict=True)
    return Squares.joined(
        [Squares(), *(stage.squares.copies(np.arange(*at)[None]) for stage, at in pairs if stage.squares)]
    )


def _share_units(graph: PolicyGraph, columns: Array, integer: BoolArray) -> None:
    """The start of a cycle takes its state from the stage before it and from the last one, in the same units."""
    assert graph.cycle is not None
    starts = np.cumsum([0, *(len(stage.columns) for stage in graph.stages)])
    before, last = (starts[at] + graph.stages[at].state for at in (graph.cycle.start - 1, len(graph.stages) - 1))
    columns[before] = columns[last] = np.where(integer[before], 1.0, columns[last])


def rescaled(matrix: sparse.csr_array, rows: Array, columns: Array) -> sparse.csr_array:
    data = matrix.data * columns[matrix.indices] / np.repeat(rows, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def _in_units(stages: Sequence[StageProblem], units: Units) -> tuple[StageProblem, ...]:
    """Stages that share their matrices go on sharing them, if they have the same units."""
    stacked, rows, columns = _Stacked(stages), np.concatenate(units.rows), np.concatenate(units.columns)
    incoming, factor, cost = columns[stacked.incoming], stacked.all("entries.formulas.factor"), units.cost
    bounding, paying = stacked.of(Kind.LOWER, Kind.UPPER), stacked.of(Kind.COST, Kind.STATE_COST, Kind.CONSTANT)
    in_row, times = ~bounding & ~paying, stacked.of(Kind.COST, Kind.MATRIX, Kind.STATE_COST, Kind.TECHNOLOGY)
    factor[bounding] /= columns[stacked.column[bounding]]
    factor[paying] /= cost
    factor[in_row] /= rows[stacked.row[in_row]]
    factor[times] *= columns[stacked.column[times]]
    arrays = {
        "cost": _split(stacked.all("cost") * columns / cost, stacked.column_starts),
        "state_cost": _split(stacked.all("state_cost") * incoming / cost, stacked.state_starts),
        **{name: _split(stacked.all(name) / columns, stacked.column_starts) for name in ("lower", "upper")},
        **{name: _split(stacked.all(name) / rows, stacked.row_starts) for name in ("row_lower", "row_upper")},
    }
    states, factors = _split(incoming, stacked.state_starts), _split(factor, stacked.entry_starts)
    scaled, structures = [], dict[Hashable, dict[str, Any]]()
    for at, stage in enumerate(stages):
        own = units.rows[at], units.columns[at], states[at]
        if (key := (stage.structure, *(part.tobytes() for part in own))) not in structures:
            structures[key] = _structure_in_units(stage, *own)
        entries = replace(stage.entries, formulas=replace(stage.entries.formulas, factor=factors[at]))
        numbers: dict[str, Any] = {name: parts[at] for name, parts in arrays.items()} | structures[key]
        scaled.append(replace(stage, constant=stage.constant / cost, entries=entries, **numbers))
    return tuple(scaled)


def _structure_in_units(stage: StageProblem, rows: Array, columns: Array, incoming: Array) -> dict[str, Any]:
    squares = stage.squares
    curvature = squares.curvature * columns[squares.forms] ** 2 / columns[squares.columns]
    return {
        "matrix": rescaled(stage.matrix, rows, columns),
        "technology": rescaled(stage.technology, rows, incoming),
        "squares": replace(squares, curvature=curvature),
    }


def _split(array: Array, starts: IntArray) -> list[Array]:
    return [array[start:end] for start, end in pairwise(starts.tolist())]
