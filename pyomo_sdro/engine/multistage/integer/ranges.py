"""The values that each state can take, found from the first stage on.

Bounds follow from the rows by interval arithmetic. A state is counted if it moves in equal steps: an integer does, and
so does a continuous variable that an equation makes a sum of counted ones, such as a capacity that is built in units.
"""

import itertools
import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from scipy import sparse

from pyomo_sdro.common.arrays import Array, BoolArray, IntArray, distinct_rows
from pyomo_sdro.engine.stages.mixed.digits import WIDEST
from pyomo_sdro.engine.stages.value_model import ValueModel
from pyomo_sdro.graph.stage import Kind, StageProblem

_FAR = 1e5  # times the data's magnitude. A bound beyond it stands for none.
_ROUNDS = 8


@dataclass(frozen=True)
class Ranges:
    """A counted value is offset + a whole number of steps. A constant has a step of zero, and any other value NaN."""

    lower: Array
    upper: Array
    offset: Array
    step: Array

    def __getitem__(self, places: IntArray | slice) -> "Ranges":
        return Ranges(self.lower[places], self.upper[places], self.offset[places], self.step[places])

    @property
    def counted(self) -> BoolArray:
        """Which of them take few enough values to be written in digits."""
        return self.upper - self.lower <= WIDEST * self.step

    def either(self, other: "Ranges") -> "Ranges":
        steps = map(_common_step, np.column_stack([self.step, other.step, self.offset - other.offset]))
        lower, upper = np.minimum(self.lower, other.lower), np.maximum(self.upper, other.upper)
        return Ranges(lower, upper, self.offset, np.fromiter(steps, float, len(lower)))


def state_ranges(model: ValueModel, last: int) -> list[Ranges]:
    """Of the state that each stage hands on, up to this one. They hold in all listed outcomes."""
    graph, none = model.graph, np.zeros(0)
    stages = [_Intervals(model, at) for at in range(last + 1 if graph.cycle is None else len(graph.stages))]
    found = [Ranges(none, none, none, none)]
    for stage in stages:
        found.append(stage.outgoing(found[-1]))
    if graph.cycle is None:
        return found[1:]
    # A cycle may start from what the stages before it hand on, or from what it has handed on itself. Whatever grows
    # from round to round is let go, until the assumption holds.
    start = graph.cycle.start

    def go_round(incoming: Ranges) -> None:
        for at in range(start, len(stages)):
            found[at + 1] = stages[at].outgoing(found[at] if at > start else incoming)

    assumed = found[start] if start else found[-1]
    for attempt in itertools.count():
        widened = assumed.either(found[-1])
        below, above = widened.lower < assumed.lower, widened.upper > assumed.upper
        finer = ~np.isclose(widened.step, assumed.step, rtol=1e-12, atol=0.0, equal_nan=True)
        if attempt and not (below | above | finer).any():
            break
        step = np.where(finer & (attempt >= _ROUNDS), np.nan, widened.step)
        lower, upper = np.where(below, -np.inf, assumed.lower), np.where(above, np.inf, assumed.upper)
        go_round(assumed := Ranges(lower, upper, assumed.offset, step))
    if start:
        go_round(found[start].either(found[-1]))
        found[start] = found[-1] = found[start].either(found[-1])  # nodes with the same children share their cuts
    return found[1:]


class _Intervals:
    """A stage whose random numbers are intervals. Its variables are the columns, and then the incoming states."""

    def __init__(self, model: ValueModel, at: int) -> None:
        self._stage = stage = model.graph.stages[at]
        self._far = _FAR * model.magnitude
        points = np.vstack([model.branching(node).outcomes.points for node in model.graph.parents_of(at)])
        self._drawn = stage.fill(points[distinct_rows(points)[0]])
        ends = np.vstack([self._drawn.min(axis=0), self._drawn.max(axis=0)])
        self._row_lower, self._lower = (stage.filled(ends, kind)[0] for kind in (Kind.ROW_LOWER, Kind.LOWER))
        self._row_upper, self._upper = (stage.filled(ends, kind)[1] for kind in (Kind.ROW_UPPER, Kind.UPPER))
        self._fixed = sparse.hstack([stage.matrix, stage.technology], format="csr")
        self._fixed.eliminate_zeros()
        fixed, entries = self._fixed.tocoo(), stage.entries
        random = np.concatenate([entries.of[Kind.MATRIX], entries.of[Kind.TECHNOLOGY]])
        shift = len(stage.columns) * (entries.kind[random] == Kind.TECHNOLOGY)
        self._row = np.append(fixed.row, entries.row[random])
        self._column = np.append(fixed.col, entries.column[random] + shift)
        self._coefficients = np.hstack([np.tile(fixed.data, (2, 1)), ends[:, random]])  # (2, terms) least and most
        self._random_rows = entries.row[random]

    def outgoing(self, incoming: Ranges) -> Ranges:
        stage = self._stage
        lower, upper = np.append(self._lower, incoming.lower), np.append(self._upper, incoming.upper)
        constant = lower == upper
        offset = np.where(constant, lower, np.append(np.zeros(len(stage.columns)), incoming.offset))
        step = np.where(constant, 0.0, np.append(np.where(stage.integer, 1.0, np.nan), incoming.step))
        if np.isnan(step[stage.state]).any():
            self._follow_equations(offset, step)
        found = Ranges(lower, upper, offset, step)
        for _ in range(_ROUNDS):
            before = np.append(lower, upper)
            self._round(found)
            self._tighten(lower, upper)
            if np.allclose(before, np.append(lower, upper), rtol=1e-6):
                break
        self._round(found)
        return found[stage.state]

    def _round(self, found: Ranges) -> None:
        """Bounds move in to the nearest step. Those that cross, in a model that is infeasible, meet instead."""
        lower, upper, offset, step = found.lower, found.upper, found.offset, found.step
        lower[lower < -self._far], upper[upper > self._far], at = -np.inf, np.inf, step > 0
        lower[at] = offset[at] + step[at] * np.ceil((lower[at] - offset[at]) / step[at] - 1e-6)
        upper[at] = offset[at] + step[at] * np.floor((upper[at] - offset[at]) / step[at] + 1e-6)
        lower[step == 0] = upper[step == 0] = offset[step == 0]
        np.maximum(lower, upper, out=upper)

    def _tighten(self, lower: Array, upper: Array) -> None:
        row, column, coefficients = self._row, self._column, self._coefficients
        with np.errstate(invalid="ignore"):
            products = np.vstack([coefficients * lower[column], coefficients * upper[column]])
        products[np.isnan(products)] = 0.0
        most = self._row_upper[row] - _others(products.min(axis=0), row, -np.inf)
        least = self._row_lower[row] - _others(products.max(axis=0), row, np.inf)
        signed = coefficients.prod(axis=0) > 0
        quotients = np.vstack([side[signed] / coefficients[:, signed] for side in (least, most)])
        np.maximum.at(lower, column[signed], quotients.min(axis=0))
        np.minimum.at(upper, column[signed], quotients.max(axis=0))

    def _follow_equations(self, offset: Array, step: Array) -> None:
        """An equation in which all variables but one are counted makes that one counted too."""
        stage, matrix, open_rows = self._stage, self._fixed, np.ones(len(self._row_lower), dtype=bool)
        open_rows[self._random_rows] = False
        while len(rows := np.flatnonzero(open_rows & ((matrix != 0) @ np.isnan(step).astype(float) == 1))):
            open_rows[rows] = False
            for row in rows.tolist():
                span = slice(matrix.indptr[row], matrix.indptr[row + 1])
                columns, factors = matrix.indices[span], matrix.data[span]
                unknown, sides = np.isnan(step[columns]), _equal_sides(stage, self._drawn, row)
                if len(sides) and unknown.any():
                    (column,), (factor,), known = columns[unknown], factors[unknown], columns[~unknown]
                    steps = np.append(factors[~unknown] * step[known], sides - sides[0])
                    offset[column] = (sides[0] - factors[~unknown] @ offset[known]) / factor
                    step[column] = _common_step(steps) / abs(factor)


def _others(terms: Array, row: IntArray, infinity: float) -> Array:
    """For each term, the sum of the others in its row."""
    endless = np.isinf(terms)
    finite = np.where(endless, 0.0, terms)
    return np.where(np.bincount(row, endless)[row] > endless, infinity, np.bincount(row, finite)[row] - finite)


def _equal_sides(stage: StageProblem, drawn: Array, row: int) -> Array:
    """The row's right-hand sides if it is an equation in every outcome, and else none."""
    sides = []
    for kind, fixed in ((Kind.ROW_LOWER, stage.row_lower), (Kind.ROW_UPPER, stage.row_upper)):
        at = np.flatnonzero((stage.entries.kind == kind) & (stage.entries.row == row))
        sides.append(drawn[:, at[0]] if len(at) else fixed[[row]])
    return np.unique(sides[0]) if (sides[0] == sides[1]).all() else np.zeros(0)


def _common_step(numbers: Array) -> float:
    """The largest number of which all are multiples, or NaN if there is none of a useful size."""
    if not np.isfinite(numbers).all():
        return np.nan
    sizes = np.unique(np.abs(numbers[np.abs(numbers) > 1e-11]))
    if not len(sizes):
        return 0.0
    parts = 1
    for ratio in (sizes / sizes[0]).tolist():
        fraction = Fraction(ratio).limit_denominator(1000)
        parts = math.lcm(parts, fraction.denominator)
        if abs(fraction - ratio) > 1e-12 * ratio or parts > 1000:
            return np.nan
    return float(sizes[0] / parts)
