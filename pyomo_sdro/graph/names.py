"""Find variables and random values of a stage by the names that users give them."""

import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sdro.common.arrays import Array
from pyomo_sdro.distributions.inputs import (
    Labelled,
    as_table,
    entries,
    in_common_rows,
    index_in_columns,
    numbers,
    plain,
)
from pyomo_sdro.distributions.labels import columns_for, counted, folded, has_shape, same_labels
from pyomo_sdro.distributions.stage_labels import StageLabels
from pyomo_sdro.errors import DataError, listing

_INDEX = re.compile(r"""\[(?:'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|[^][\'"])*\]$""")
_BY_INDEX = 3  # the rank of an index alone


def relative(name: str, stage: str) -> str:
    return name.removeprefix(f"{stage}.")


def split(name: str) -> tuple[str, str | None]:
    """Split 'plant.output[3,north]' into the component and its index."""
    index = _INDEX.search(name)
    return (name, None) if index is None else (name[: index.start()], re.sub("['\"]", "", index.group()[1:-1]))


def stage_labels(names: Sequence[str]) -> StageLabels:
    return StageLabels(names, [split(name)[1] for name in names])


def _letters(text: str) -> list[str]:
    return re.findall(r"[^\W\d]", re.sub(r"(?<=\d)T(?=\d)", " ", text))


def _keys(name: str, stage: str) -> list[tuple[int, str]]:
    """The ways to ask for a name, each with its rank. The lowest rank wins a key."""
    component, label = split(name)
    forms = component, relative(component, stage), component.rsplit(".", 1)[-1]
    keys = list(enumerate(forms))
    if label is not None:
        keys += [(rank, form + name[len(component) :]) for rank, form in enumerate(forms)]
        keys += [*((rank, f"{form}[{label}]") for rank, form in enumerate(forms)), (_BY_INDEX, label)]
    return keys


class Names:
    """Full names, looked up as written, within their stage, by local name, by component or by index alone.

    `aliases` has the names within the stage of those that are declared elsewhere, such as level[a] for level[a,2].

    Attributes:
        labels: The index of each name, or of its alias, or None.
    """

    def __init__(self, names: Sequence[str], stage: str, what: str, aliases: Mapping[str, str] | None = None) -> None:
        self.names, self._stage, self._what, self._aliases = names, stage, what, aliases or {}
        self.labels = [split(self._aliases.get(name, name))[1] for name in names]
        self._found: dict[str, tuple[int, dict[str, list[int]]]] = {}  # key: its rank, and positions by component
        for position, name in enumerate(names):
            component, keys = split(name)[0], _keys(name, stage)
            if name in self._aliases:  # it comes before a namesake of another period
                keys = [(rank, key) for rank, key in keys if rank < _BY_INDEX]
                keys += [(rank - 1, key) for rank, key in _keys(self._aliases[name], stage)]
            for rank, key in dict.fromkeys(keys):
                if key not in self._found or rank < self._found[key][0]:
                    self._found[key] = rank, {}
                if self._found[key][0] == rank:
                    self._found[key][1].setdefault(component, []).append(position)

    @cached_property
    def _loose(self) -> dict[str, list[str]]:
        """The keys by their folded form. A component and an index may be two levels of one label."""
        loose: dict[str, list[str]] = {}
        for key in self._found:
            component, label = split(key)
            loose.setdefault(folded(key if label is None else (component, label)), []).append(key)
        return loose

    @cached_property
    def _index(self) -> list[Any] | None:
        """The index labels, if all names are entries of one component."""
        alone = len({split(name)[0] for name in self.names}) == 1
        return self.labels if alone and None not in self.labels else None

    def _key(self, key: Any, any_case: bool = False) -> str:
        """The key as written, or else the one that spells the same dates and numbers otherwise.

        Letter case is free only in the header of a table, for a model may have both x and X.
        """
        text = ",".join(map(str, key)) if isinstance(key, tuple) else str(key)
        if text in self._found or (text.isidentifier() and not any_case):
            return text
        component, label = split(text)
        alike = self._loose.get(folded(key if label is None else (component, label)), [])
        alike = [each for each in alike if any_case or _letters(each) == _letters(text)]
        return alike[0] if len({str(self._found[each][1]) for each in alike}) == 1 else text

    def __contains__(self, key: Any) -> bool:
        return self._key(key) in self._found

    def part(self, positions: Sequence[int]) -> "Names":
        """Some of the names alone."""
        return Names([self.names[position] for position in positions], self._stage, self._what, self._aliases)

    def positions(self, key: Any) -> list[int]:
        if (text := self._key(key)) not in self._found:
            known = f"They are {listing(list(self.names), 10)}." if self.names else "There are none."
            raise DataError(f"{text!r} is not one of {self._what}. {known}")
        components = self._found[text][1]
        if len(components) > 1:
            raise DataError(f"{text!r} could mean any of {listing(list(components))}. Use the longer name.")
        return next(iter(components.values()))

    def are_labels(self, labels: Any) -> bool:
        """Whether pandas labels say what they stand for. Its default numbers do only if they are the index's."""
        return not counted(labels) or (self._index is not None and same_labels(labels, self._index))

    def assign(self, values: Any, broadcast: bool = False) -> dict[int, float]:
        """Read {name: value}, where an indexed component takes an array of its shape or anything labelled by index."""
        if isinstance(values, pd.DataFrame) and len(values) == 1:
            values = values.iloc[0]
        keys = list(values.keys())
        tabular = self._index and ("," in self._index[0] or isinstance(values, pd.DataFrame))
        if self._index and tabular and keys and not any(key in self for key in keys):  # of the only component
            return entries(values, self._index, split(self.names[0])[0])
        assigned: dict[int, float] = {}
        for key, value in values.items():
            positions = self.positions(key)
            named_entry = len(positions) == 1 and isinstance(value, Labelled)
            index = [None] if named_entry else [self.labels[position] for position in positions]
            assigned |= {positions[at]: number for at, number in entries(value, index, str(key), broadcast).items()}
        return assigned

    def has_names(self, values: Any) -> bool:
        """Whether values say by their labels what they are for."""
        if isinstance(values, Labelled):
            return self.are_labels(values.axes[-1]) or (values.ndim > 1 and not counted(values.index))
        return hasattr(values, "items")

    def vector(self, values: Any, broadcast: bool = False) -> Array:
        """Read a value for every name: by name where the values have names, else by position."""
        values = values if isinstance(values, Mapping) else plain(values, f"The values for {self._what}")
        if not self.has_names(values):
            array = numbers(values, f"The values for {self._what}")
            if array.size != len(self.names) and not (broadcast and array.size == 1):
                raise DataError(f"{array.size} values are given for {self._what}, which are {len(self.names)}.")
            if array.size > 1 and not self.has_shape(array.shape):
                raise DataError(f"The shape {array.shape} is not that of {self._what}. Give the values by name.")
            return np.broadcast_to(array.ravel(), len(self.names)).copy()
        assigned = self.assign(values, broadcast)
        self.require(assigned)
        return np.array([assigned[position] for position in range(len(self.names))])

    def has_shape(self, shape: tuple[int, ...]) -> bool:
        """Whether an array of this shape holds one value for each name."""
        return has_shape(self._index or range(len(self.names)), shape)

    def require(self, given: Any) -> None:
        if missing := [name for position, name in enumerate(self.names) if position not in given]:
            raise DataError(f"No value is given for {listing(missing)}.")

    def columns(self, labels: Sequence[Any]) -> dict[int, int]:
        """For each name that a table has, the place of its label. The table may have other labels too."""
        if not self.are_labels(labels):
            return dict(enumerate(labels)) if len(labels) == len(self.names) else {}
        claims: dict[int, list[tuple[tuple[bool, int], int]]] = {}
        for place, label in enumerate(labels):
            key = self._key(label, any_case=True)
            if key in self._found and len(positions := self.positions(key)) == 1:
                rank = label not in self, self._found[key][0]
                claims.setdefault(positions[0], []).append((rank, place))
        for position, rivals in claims.items():
            rivals.sort()
            if len(rivals) > 1 and rivals[0][0] == rivals[1][0]:
                raise DataError(f"More than one column gives {self.names[position]}. Keep one of them.")
        if len(claims) < len(self.names) and self._index and (places := columns_for(labels, self._index)):
            return dict(enumerate(places))
        return {position: rivals[0][1] for position, rivals in claims.items()}

    def column_order(self, labels: Sequence[Any]) -> list[int]:
        """For each name, the place of its label among a table's labels, which may include others."""
        places = self.columns(labels)
        self.require(places)
        return [places[position] for position in range(len(self.names))]

    def table(self, values: Any) -> Array:
        """Read points (rows, names) from a DataFrame, a list of dicts, a dict of columns or tables, or an array."""
        what = f"The values for {self._what}"
        values = plain(values, what)
        if isinstance(values, list | tuple) and values and isinstance(values[0], Mapping | Labelled):
            return np.array([self.vector(row) for row in values])
        values = self._side_by_side(values) if isinstance(values, Mapping) else as_table(values)
        values = index_in_columns(values, self._index or [])
        if isinstance(values, pd.Series) and len(self.names) > 1:
            return self.vector(values)[None]
        if isinstance(values, pd.DataFrame) and not values.shape[1] == len(self.names) == 1:
            values = values.iloc[:, self.column_order(list(values.columns))]
        points = numbers(values, what)
        if points.ndim < 2 and (len(self.names) == 1 or points.size in (0, len(self.names))):
            return points.reshape(-1, len(self.names))
        if not self.has_shape(points.shape[1:]):
            raise DataError(f"Each row needs {len(self.names)} numbers, for {listing(list(self.names))}.")
        return points.reshape(len(points), len(self.names))

    def _side_by_side(self, tables: Mapping[Any, Any]) -> pd.DataFrame:
        """One table from a column for each name, or from a table for each indexed component."""
        columns: dict[Any, Any] = {}
        for key, part in in_common_rows(tables).items():
            if (key in self and len(self.positions(key)) > 1) or np.ndim(part) > 1:
                names = self.part(self.positions(key))
                columns |= dict(zip(names.names, names.table(part).T, strict=True))
            else:
                columns[key] = numbers(part, f"The values for {key}").ravel() if key in self else np.atleast_1d(part)
        if len(lengths := {len(column) for column in columns.values()}) > 1:
            raise DataError(f"The columns for {self._what} have from {min(lengths)} to {max(lengths)} rows.")
        return pd.DataFrame(columns)

    def matrix(self, values: Any) -> Array:
        """Read a square matrix with a row and a column for each name, such as a covariance."""
        values = plain(values, f"The matrix for {self._what}")
        if isinstance(values, Mapping):
            nested = all(isinstance(row, Mapping | pd.Series) for row in values.values())
            values = pd.DataFrame(values) if nested else pd.Series(values)
        if isinstance(values, pd.Series) and values.index.nlevels > 1:
            values = values.unstack(list(range(values.index.nlevels // 2, values.index.nlevels)))
        if isinstance(values, pd.DataFrame):
            rows, columns = list(values.index), list(values.columns)
            if len(rows) == len(columns) and not same_labels(rows, columns):  # an axis without labels follows the other
                rows, columns = (columns if counted(rows) else rows), (rows if counted(columns) else columns)
            if values.size > 1:
                values = values.iloc[self.column_order(rows), self.column_order(columns)]
        return numbers(values, f"The matrix for {self._what}")
