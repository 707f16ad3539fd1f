"""Find variables and random values of a stage by the names that users give them."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sdro.common.arrays import Array
from pyomo_sdro.common.checks import finite_array
from pyomo_sdro.distributions.labels import find, folded
from pyomo_sdro.errors import DataError, listing

_INDEX = re.compile(r"""\[(?:'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|[^][\'"])*\]$""")


def relative(name: str, stage: str) -> str:
    return name.removeprefix(f"{stage}.")


def split(name: str) -> tuple[str, str | None]:
    """Split 'plant.output[3,north]' into the component and its index."""
    index = _INDEX.search(name)
    return (name, None) if index is None else (name[: index.start()], re.sub("['\"]", "", index.group()[1:-1]))


class Names:
    """Full names, looked up as written, within their stage, by local name, by component or by index alone."""

    def __init__(self, names: Sequence[str], stage: str, what: str) -> None:
        self.names, self._what = names, what
        self._labels = [split(name)[1] for name in names]
        self._found: dict[str, tuple[int, dict[str, list[int]]]] = {}  # key: its rank, and positions by component
        for position, (name, label) in enumerate(zip(names, self._labels, strict=True)):
            component = split(name)[0]
            forms = component, relative(component, stage), component.rsplit(".", 1)[-1]
            keys = [(rank, form) for rank, form in enumerate(forms)]
            if label is not None:
                keys += [(rank, form + name[len(component) :]) for rank, form in enumerate(forms)]
                keys += [*((rank, f"{form}[{label}]") for rank, form in enumerate(forms)), (3, label)]
            for rank, key in dict.fromkeys(keys):
                if key not in self._found or rank < self._found[key][0]:
                    self._found[key] = rank, {}
                if self._found[key][0] == rank:
                    self._found[key][1].setdefault(component, []).append(position)

    @staticmethod
    def _key(key: Any) -> str:
        return ",".join(map(str, key)) if isinstance(key, tuple) else str(key)

    def __contains__(self, key: Any) -> bool:
        return self._key(key) in self._found

    def positions(self, key: Any) -> list[int]:
        if key not in self:
            known = f"They are {listing(list(self.names), 10)}." if self.names else "There are none."
            raise DataError(f"{self._key(key)!r} is not one of {self._what}. {known}")
        components = self._found[self._key(key)][1]
        if len(components) > 1:
            raise DataError(f"{self._key(key)!r} could mean any of {listing(list(components))}. Use the longer name.")
        return next(iter(components.values()))

    def assign(self, values: Any, broadcast: bool = False) -> dict[int, float]:
        """Read {name: value}, where an indexed component takes a list by position or a dict by index."""
        assigned: dict[int, float] = {}
        for key, value in values.items():
            positions = self.positions(key)
            if isinstance(value, Mapping) or (isinstance(value, pd.Series) and not _counted(value.index)):
                labels = [self._labels[position] for position in positions]
                chosen = find(labels, list(value.keys()), f"The index of {key}")
                positions, value = [positions[place] for place in chosen], [number for _, number in value.items()]
            numbers = finite_array(value, f"The values for {key}").ravel()
            if len(numbers) != len(positions) and not (broadcast and len(numbers) == 1):
                raise DataError(f"{key} needs {len(positions)} value(s), but is given {len(numbers)}.")
            assigned.update(zip(positions, np.broadcast_to(numbers, len(positions)).tolist(), strict=True))
        return assigned

    def vector(self, values: Any, broadcast: bool = False) -> Array:
        """Read a value for every name: by name where the values have names, else by position."""
        if not (hasattr(values, "items") and not (isinstance(values, pd.Series) and _counted(values.index))):
            numbers = finite_array(values, f"The values for {self._what}").ravel()
            if len(numbers) != len(self.names) and not (broadcast and len(numbers) == 1):
                raise DataError(f"{len(numbers)} values are given for {self._what}, which are {len(self.names)}.")
            return np.broadcast_to(numbers, len(self.names)).copy()
        assigned = self.assign(values, broadcast)
        self.require(assigned)
        return np.array([assigned[position] for position in range(len(self.names))])

    def require(self, given: Any) -> None:
        if missing := [name for position, name in enumerate(self.names) if position not in given]:
            raise DataError(f"No value is given for {listing(missing)}.")

    def column_order(self, labels: Sequence[Any]) -> list[int]:
        """For each name, the place of its label among a table's labels, which may include others."""
        if _counted(labels) and len(labels) == len(self.names):
            return list(range(len(labels)))
        loose = {folded(key): key for key in self._found}
        places: dict[int, int] = {}
        for place, label in enumerate(labels):
            key = label if label in self else loose.get(folded(label))
            if key is not None and len(positions := self.positions(key)) == 1:
                places[positions[0]] = place
        self.require(places)
        return [places[position] for position in range(len(self.names))]

    def table(self, values: Any) -> Array:
        """Read points (rows, names) from a DataFrame, a list of dicts, a dict of columns or an array."""
        if isinstance(values, Mapping):
            values = pd.DataFrame({key: np.atleast_1d(column) for key, column in values.items()})
        if isinstance(values, pd.DataFrame):
            alone = values.shape[1] == len(self.names) == 1
            values = values if alone else values.iloc[:, self.column_order(list(values.columns))]
        elif isinstance(values, list | tuple) and values and isinstance(values[0], Mapping):
            return np.array([self.vector(row) for row in values])
        points = finite_array(values, f"The values for {self._what}")
        if points.ndim < 2 and (len(self.names) == 1 or points.size in (0, len(self.names))):
            return points.reshape(-1, len(self.names))
        if points.shape[1:] != (len(self.names),):
            raise DataError(f"Each row needs {len(self.names)} numbers, for {listing(list(self.names))}.")
        return points


def _counted(labels: Any) -> bool:
    """Whether labels are only the positions that pandas gives by default."""
    return list(labels) == list(range(len(labels)))
