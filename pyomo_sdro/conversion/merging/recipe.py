"""How to read a merged model's random values off one more model of the scenarios' structure."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.conversion.merging.constants import written_constants
from pyomo_sdro.conversion.merging.curves import Slot
from pyomo_sdro.conversion.merging.differences import Number, RandomValue
from pyomo_sdro.conversion.merging.processes import Regions
from pyomo_sdro.conversion.merging.readings import Key, Pattern, Reading, read
from pyomo_sdro.conversion.merging.table import Place, Places, Table, absent_number, nonlinear_numbers, owner_of
from pyomo_sdro.conversion.merging.timing import Timing
from pyomo_sdro.conversion.merging.written import PricedSum, Written, share
from pyomo_sdro.errors import DataError

_ROUNDING = 1e-12  # relative, below which a number has not changed


@dataclass(frozen=True)
class Recipe:
    """With x the model's row of the table, its random values are gather @ x. They give back base + spread @ values."""

    pattern: Pattern
    places: Places
    folded: bool  # whether the terms of fixed variables count among the constants
    constants: list[bool]  # whether each variable is fixed in the merged model
    extras: list[Any]  # the keys of the columns after the places
    sums: dict[int, dict[Hashable, list[PricedSum]]]
    stages: list[int]  # that each variable is about
    param_stages: dict[Key, int]
    names: list[str]  # of the random values
    gather: sparse.csr_array
    spread: sparse.csr_array
    base: Array
    value_stages: IntArray  # of the random values
    regions: list[tuple[str, Regions | None]]  # for each stage of a chain, with its name

    @classmethod
    def of(
        cls,
        table: Table,
        timing: Timing,
        numbers: dict[int, Number],
        values: list[RandomValue],
        folded: bool,
        variables: list[Any],
        regions: list[tuple[str, Regions | None]],
    ) -> "Recipe":
        size = table.places.size + len(table.extras)
        base = np.append(table.values[0], [table.column(column)[0] for column in table.extras.values()])
        base[list(numbers)] = [number.constant for number in numbers.values()]
        position = {value: at for at, value in enumerate(values)}
        gather = [(factor, at, column) for at, value in enumerate(values) for column, factor in value.source.items()]
        spread = [(sign, column, position[each]) for column, number in numbers.items() for each, sign in number.random]
        return cls(
            pattern=table.readings[0].pattern,
            places=table.places,
            folded=folded,
            constants=[variable.fixed for variable in variables],
            extras=list(table.extras),
            sums=timing.sums,
            stages=timing.stages,
            param_stages=timing.param_stages,
            names=[value.data.name for value in values],
            gather=_matrix(gather, (len(values), size)),
            spread=_matrix(spread, (size, len(values))),
            base=base,
            value_stages=np.array([value.stage for value in values], dtype=np.int64),
            regions=regions,
        )

    def apply(self, label: str, model: Any) -> tuple[Reading, Array, dict[Place, float]]:
        """The model's reading and random values, and by how much its other numbers differ from what those give."""
        reading = read(label, model, self.pattern)
        tabled = reading.folded() if self.folded else reading.with_data_in_curves(np.array(self.constants))
        own, changes = self.places.numbers(tabled)
        nonlinear = nonlinear_numbers(tabled)
        written: dict[tuple[str, int], Any] = {}
        for kind, row in {key[:2] for key in self.extras if _is_written(key)}:
            written[kind, row] = (
                Written(reading, row, self.stages)
                if kind == "sum"
                else written_constants(reading, row, self.stages, self.param_stages)
            )
        extras = [self._extra(key, at, nonlinear, written) for at, key in enumerate(self.extras, self.places.size)]
        values = self.gather @ np.append(own, extras)
        expected = self.base + self.spread @ values
        odd = [key for key, new, old in zip(self.extras, extras, expected[len(own) :], strict=True) if differ(new, old)]
        odd += [key for key in nonlinear.keys() - set(self.extras) if _is_weight(key) and nonlinear[key]]
        changes |= changed(self.places, own, expected[: len(own)])
        moved = {place.variable for place in changes if place.row is None and self.constants[place.variable or 0]}
        owners = [owner_of(key, reading) for key in odd if not _is_written(key)]
        owners += [reading.owners[row] for row, curves in tabled.curves.items() if moved.intersection(curves.variables)]
        if owners:
            raise DataError(
                f"In scenario {label}, a nonlinear term of {owners[0].name} has a number that never varied in "
                "training, so the policy cannot use it. Add such a scenario to those that it is trained on."
            )
        return reading, values, changes

    def _extra(self, key: Any, column: int, nonlinear: dict[Any, float], written: dict[Any, Any]) -> float:
        if key[0] == "sum":
            _, row, which, variable = key
            return share(written[key[:2]], which, self.sums[row][which], variable)
        if key[0] == "constant":
            return written[key[:2]].get(key[2], 0.0)
        return nonlinear.get(key, absent_number(key, self.base[column]))


def differ(new: Any, old: Any) -> Any:
    return ~np.isclose(new, old, rtol=_ROUNDING, atol=_ROUNDING)


def changed(places: Places, new: Array, old: Array) -> dict[Place, float]:
    return {
        places.place(column): float(new[column] - old[column]) for column in np.flatnonzero(differ(new, old)).tolist()
    }


def _is_weight(key: Any) -> bool:
    return not isinstance(key, Slot) or len(key.path) == 1


def _is_written(key: Any) -> bool:
    return key[0] in ("sum", "constant")


def _matrix(triples: list[tuple[float, int, int]], shape: tuple[int, int]) -> sparse.csr_array:
    factors, rows, columns = np.array(triples).reshape(-1, 3).T
    return sparse.csr_array((factors, (rows.astype(np.int64), columns.astype(np.int64))), shape=shape)
