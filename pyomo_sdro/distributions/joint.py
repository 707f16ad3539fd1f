"""From the distributions that a stage's random variables declare to independent laws."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sdro.common.checks import finite_array, is_number
from pyomo_sdro.distributions.discrete import Columns, Discrete
from pyomo_sdro.distributions.labels import find
from pyomo_sdro.distributions.law import FiniteLaw, Law
from pyomo_sdro.distributions.sampler import DrawnLaw, Sampler, ScipyDraws
from pyomo_sdro.errors import DataError


class Joint:
    """Collects the random variables of one stage."""

    def __init__(self) -> None:
        self._laws: list[tuple[list[int], Law]] = []
        self._tables: dict[int, tuple[Discrete, list[int], list[int]]] = {}  # with its positions and columns in use
        self._spread: dict[int, str] = {}  # tables of which one column was drawn anew for each index

    def add(self, name: str, distribution: Any, index: Sequence[Hashable], positions: list[int]) -> None:
        """Add a random variable whose entries, named by `index`, stand at these positions of the random vector."""
        if not positions:
            return
        if isinstance(distribution, Mapping) and distribution and not any(map(is_number, distribution.values())):
            chosen = find(list(distribution), index, f"The dict of distributions for {name}")
            parts = list(distribution.values())
            for label, position, part in zip(index, positions, chosen, strict=True):
                self.add(f"{name}[{label}]", parts[part], [None], [position])
        elif isinstance(distribution, Discrete | Columns):
            self._add_table(name, distribution, index, positions)
        elif isinstance(
            distribution, Mapping | list | tuple | range | np.ndarray | pd.Series | pd.DataFrame | pd.Index
        ):
            self._add_table(name, Discrete(distribution, name=name), index, positions)
        elif isinstance(distribution, Sampler):
            self._add_drawn(name, distribution.function, index, positions)
        elif ScipyDraws.fits(distribution):
            draws = ScipyDraws(distribution, name)
            if (law := draws.listed()) is None:
                self._add_drawn(name, draws, index, positions)
            else:
                self._laws += [([position], law) for position in positions]
        else:
            raise DataError(
                f"The distribution of {name} cannot be {distribution!r}. Give a {{value: probability}} dict, "
                "observations, a SciPy distribution, Discrete(values, probabilities) or Sampler(function)."
            )

    def _add_table(self, name: str, given: Discrete | Columns, index: Sequence[Hashable], positions: list[int]) -> None:
        table = given.table if isinstance(given, Columns) else given
        chosen = list(given.chosen if isinstance(given, Columns) else range(table.values.shape[1]))
        single = isinstance(given, Columns) and not given.several
        labels = None if table.columns is None or single else [table.columns[column] for column in chosen]
        if len(chosen) == 1 and len(positions) > 1 and (labels is None or labels[0] not in index):
            law = FiniteLaw(table.take(chosen), table.probabilities)
            self._laws += [([position], law) for position in positions]
            if isinstance(given, Columns):
                self._spread[id(table)] = name
            return
        columns = [chosen[place] for place in _matched(name, labels, len(chosen), index)]
        _, joined, used = self._tables.setdefault(id(table), (table, [], []))
        if isinstance(given, Columns) or set(used).isdisjoint(columns):
            joined += positions
            used += columns
        else:  # the same whole table again is another, independent draw from it
            self._laws.append((positions, FiniteLaw(table.take(columns), table.probabilities)))

    def _add_drawn(self, name: str, function: Any, index: Sequence[Hashable], positions: list[int]) -> None:
        probe = function(np.random.default_rng(0), 3)
        shape = finite_array(probe, f"The draws for {name}").shape
        if len(shape) not in (1, 2) or shape[0] != 3:
            raise DataError(
                f"Asked for 3 draws for {name}, its distribution gave shape {shape}. Return one draw a row."
            )
        if shape[1:] in ((), (1,)):
            self._laws += [([position], DrawnLaw(function, name, [0], 1)) for position in positions]
            return
        labelled = isinstance(probe, pd.DataFrame) and not isinstance(probe.columns, pd.RangeIndex)
        columns = _matched(name, list(probe.columns) if labelled else None, shape[1], index)
        self._laws.append((positions, DrawnLaw(function, name, columns, shape[1])))

    def laws(self) -> list[tuple[list[int], Law]]:
        """Return each independent law with the positions that it fills."""
        for key in self._spread.keys() & self._tables.keys():
            raise DataError(
                f"{self._spread[key]} is indexed but has one column of a table, so it cannot be drawn together with "
                "the table's other columns. Give it one column for each index, as in data[['north', 'south']]."
            )
        tables = [(at, FiniteLaw(table.take(used), table.probabilities)) for table, at, used in self._tables.values()]
        return sorted([*self._laws, *tables], key=lambda pair: pair[0][0])


def _matched(name: str, labels: list[Hashable] | None, width: int, index: Sequence[Hashable]) -> list[int]:
    """Choose a column for each index: by label where there are labels, else by position."""
    if labels is not None and list(index) != [None]:
        local = name.rsplit(".", 1)[-1]
        spelled = [f"{local}[{','.join(map(str, key)) if isinstance(key, tuple) else key}]" for key in index]
        return find(labels, spelled if spelled[0] in labels else index, f"The table for {name}")
    if width != len(index):
        advice = "Select one, as in Discrete(frame)['price']." if len(index) == 1 else "Give one column for each index."
        raise DataError(f"The distribution of {name} has {width} columns, but {name} needs {len(index)}. {advice}")
    return list(range(width))
