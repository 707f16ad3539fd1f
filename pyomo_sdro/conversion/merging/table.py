"""The numbers of all scenarios side by side: a row for each scenario, and a column for each place of a number."""

from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.conversion.merging.curves import Curve, Slot, Which
from pyomo_sdro.conversion.merging.readings import Reading
from pyomo_sdro.errors import DataError, ModelError

_ROUNDING = 1e-13  # relative to the largest of the numbers that are added up

Combination = dict[int, float]  # a sum of the table's columns, each with its factor


class Place(NamedTuple):
    """Where a number stands. A bound has no row, and the end of a row no variable."""

    row: int | None
    variable: int | None
    side: str  # "lower" or "upper", or empty for a coefficient


@dataclass(frozen=True)
class Places:
    """The columns are the coefficients, the rows' lower and upper ends, the lower and upper bounds, and the extras."""

    rows: IntArray  # of each coefficient, in rising order
    variables: IntArray
    row_count: int
    variable_count: int

    @classmethod
    def of(cls, readings: list[Reading]) -> "Places":
        """All coefficients that are not zero in some scenario, in the order in which they are first written."""
        count = len(readings[0].variables)
        codes = [(each.rows * count + each.columns)[each.factors != 0] for each in readings]
        distinct = [codes[0], *(own for own in codes[1:] if not np.array_equal(own, codes[0]))]
        union, first = np.unique(np.concatenate(distinct), return_index=True)
        rows, variables = np.divmod(union, max(count, 1))
        order = np.lexsort((first, rows))
        return cls(rows[order], variables[order], len(readings[0].owners), count)

    @property
    def size(self) -> int:
        return len(self.rows) + 2 * (self.row_count + self.variable_count)

    def ends(self, row: int) -> tuple[int, int]:
        return len(self.rows) + row, len(self.rows) + self.row_count + row

    def bounds(self, variable: int) -> tuple[int, int]:
        lower = len(self.rows) + 2 * self.row_count + variable
        return lower, lower + self.variable_count

    def starts(self) -> list[int]:
        """The first coefficient of each row, and then their number."""
        return np.searchsorted(self.rows, np.arange(self.row_count + 1)).tolist()

    def place(self, column: int) -> Place:
        if column < len(self.rows):
            return Place(int(self.rows[column]), int(self.variables[column]), "")
        if (at := column - len(self.rows)) < 2 * self.row_count:
            return Place(at % self.row_count, None, "lower" if at < self.row_count else "upper")
        at -= 2 * self.row_count
        return Place(None, at % self.variable_count, "lower" if at < self.variable_count else "upper")

    def numbers(self, reading: Reading) -> tuple[Array, dict[Place, float]]:
        """A scenario's row of the table, and those of its coefficients that have no column."""
        codes = self.rows * self.variable_count + self.variables
        own = reading.rows * self.variable_count + reading.columns
        factors, strays = reading.factors, {}
        if not np.array_equal(codes, own):
            known = np.isin(own, codes)
            order = np.argsort(codes)
            factors = np.zeros(len(codes))
            factors[order[np.searchsorted(codes[order], own[known])]] = reading.factors[known]
            for at in np.flatnonzero(~known & (reading.factors != 0)).tolist():
                strays[Place(int(reading.rows[at]), int(reading.columns[at]), "")] = float(reading.factors[at])
        return np.concatenate([factors, reading.row_lower, reading.row_upper, reading.lower, reading.upper]), strays


class Table:
    """Further numbers, such as those of curves, get extra columns under keys of their own."""

    def __init__(self, readings: list[Reading]) -> None:
        self.readings = readings
        self.places = Places.of(readings)
        self.values = np.array([self.places.numbers(reading)[0] for reading in readings])
        self.differs = (self.values != self.values[0]).any(axis=0)
        self.extras: dict[tuple[Any, ...], int] = {}
        self._extra_values: list[Array] = []
        self.slots: dict[int, Slot] = {}  # by column, of the numbers in curves
        self.curves: dict[int, dict[Which, Curve]] = {}  # by row, as the first scenario that has each wrote it
        for reading in readings:
            for row, own in reading.curves.items():
                self.curves[row] = cast(dict[Which, Curve], own.curves) | self.curves.get(row, {})
        for column in np.flatnonzero(self.differs & ~np.isfinite(self.values).all(axis=0))[:1].tolist():
            raise self._not_finite(column)

    def add(self, key: tuple[Any, ...], values: list[float]) -> int:
        self.extras[key] = self.places.size + len(self._extra_values)
        self._extra_values.append(np.array(values, dtype=float))
        if isinstance(key, Slot):
            self.slots[self.extras[key]] = key
        if len(bad := np.flatnonzero(~np.isfinite(self._extra_values[-1]))):
            reading = self.readings[bad[0]]
            raise _bad_number(reading.label, owner_of(key, reading).name, values[bad[0]])
        return self.extras[key]

    def row_of(self, column: int) -> int | None:
        """The row of a coefficient, an end or a number in a curve."""
        if column < self.places.size:
            return self.places.place(column).row
        return self.slots[column].row if column in self.slots else None

    def column(self, column: int) -> Array:
        size = self.values.shape[1]
        return self.values[:, column] if column < size else self._extra_values[column - size]

    def sum(self, combination: Combination) -> Array:
        """Sums that differ only by rounding become equal, so that they part no scenarios."""
        parts = np.array([factor * self.column(column) for column, factor in combination.items()])
        return parts[0] if len(parts) == 1 else _snapped(parts.sum(axis=0), _ROUNDING * np.abs(parts).max())

    def are_equal(self, first: int, second: int) -> bool:
        if not (self.differs[first] or self.differs[second]):
            return bool(self.values[0, first] == self.values[0, second])
        return np.array_equal(self.values[:, first], self.values[:, second])

    def _not_finite(self, column: int) -> Exception:
        scenario = int(np.flatnonzero(~np.isfinite(self.values[:, column]))[0])
        reading, place, number = self.readings[scenario], self.places.place(column), self.values[scenario, column]
        owner = reading.variables[place.variable or 0] if place.row is None else reading.owners[place.row]
        if place.side and np.isinf(number) and owner is not reading.owners[-1]:
            return ModelError(
                f"The scenarios differ in structure: {owner.name} has no {place.side} bound in scenario "
                f"{reading.label}, but has one in another. Give it a finite one in all."
            )
        return _bad_number(reading.label, owner.name, number)


def nonlinear_numbers(reading: Reading) -> dict[tuple[Any, ...], float]:
    """The numbers of the objective's products and of all curves, under the keys of their extra columns."""
    numbers: dict[tuple[Any, ...], float] = {("product", pair): each for pair, each in reading.products.items()}
    for row, curves in reading.curves.items():
        numbers.update(curves.numbers(row))
    return numbers


def absent_number(key: tuple[Any, ...], elsewhere: float) -> float:
    """What stands for a number of a product or a curve, in a scenario that lacks it."""
    return key.if_absent(elsewhere) if isinstance(key, Slot) else 0.0


def owner_of(key: tuple[Any, ...], reading: Reading) -> Any:
    """The constraint or the objective that holds such a number."""
    return reading.owners[key.row if isinstance(key, Slot) else -1]


def _bad_number(label: str, owner: str, number: float) -> DataError:
    return DataError(f"In scenario {label}, {owner} holds the number {number}. Correct the data.")


def _snapped(values: Array, rounding: float) -> Array:
    ordered = np.sort(values)
    firsts = ordered[np.diff(ordered, prepend=-np.inf) > rounding]
    snapped = firsts[np.searchsorted(firsts, values, side="right") - 1]
    return np.where(np.abs(snapped) > rounding, snapped, 0.0)
