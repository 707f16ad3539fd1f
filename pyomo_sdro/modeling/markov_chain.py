"""Regimes that follow each other with given probabilities."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sdro.arrays import Array
from pyomo_sdro.checks import finite_array, normalised
from pyomo_sdro.errors import DataError, ModelError, listing
from pyomo_sdro.modeling.process import Process, Situation


class MarkovChain(Process):
    """Values for the RandomVars without a distribution, by a state that each stage is in.

    Args:
        states: `{state: {local name: value}}`, or a list with one such dict for each stage.
        transition: A matrix from row to column in the order of `states`, a DataFrame or a dict of dicts by state;
            or a list with one of these for each step between two stages.
        initial: The first stage's state, or `{state: probability}`.
    """

    def __init__(self, states: Any, transition: Any, initial: Any) -> None:
        self.states, self.transition, self.initial = states, transition, initial

    def layers(self, stages: int) -> list[list[Situation]]:
        states = self._for_each(self.states, isinstance(self.states, list | tuple), stages, "states", "stage")
        steps = self._for_each(self.transition, _several(self.transition), stages - 1, "transition", "step between stages")
        for table in states:
            if not (isinstance(table, Mapping) and table and all(isinstance(row, Mapping) for row in table.values())):
                raise ModelError(f"{self.name}: states must look like {{'wet': {{'inflow': 90}}, 'dry': ...}}.")
        initial = self.initial if isinstance(self.initial, Mapping | pd.Series) else {self.initial: 1.0}
        matrices = [self._row(initial, list(states[0]), "initial")[None]]
        matrices += [self._matrix(step, list(states[t]), list(states[t + 1])) for t, step in enumerate(steps)]
        matrices.append(np.zeros((len(states[-1]), 0)))
        layers, reached = [], np.zeros(1, dtype=np.int64)
        for table, matrix in zip([{"": {}}, *states], matrices, strict=True):
            following, names, layer = np.flatnonzero(matrix[reached].any(axis=0)), list(table), []
            for state in reached:
                row = matrix[state, following]
                values = table[names[state]]
                layer.append(Situation(str(names[state]), values, np.flatnonzero(row).tolist(), row[row > 0], shared=True))
            layers.append(layer)
            reached = following
        return layers

    def _for_each(self, given: Any, several: bool, count: int, argument: str, unit: str) -> list[Any]:
        if several and len(given) != count:
            raise ModelError(f"{self.name}: {argument} lists {len(given)} entries, but needs {count}: one for each {unit}.")
        return list(given) if several else [given] * count

    def _row(self, row: Any, targets: list[Hashable], what: str) -> Array:
        if isinstance(row, Mapping | pd.Series):
            row = dict(row)
            if unknown := [state for state in row if state not in targets]:
                raise ModelError(f"{self.name}: {what} names {unknown[0]!r}, not one of {listing(list(map(str, targets)))}.")
            row = [row.get(state, 0.0) for state in targets]
        return normalised(row, f"{what} of {self.name}")

    def _matrix(self, given: Any, sources: list[Hashable], targets: list[Hashable]) -> Array:
        if isinstance(given, pd.DataFrame) and not isinstance(given.columns, pd.RangeIndex):
            given = (given.set_axis(sources) if isinstance(given.index, pd.RangeIndex) else given).to_dict("index")
        if not isinstance(given, Mapping):
            matrix = finite_array(given, f"The transition probabilities of {self.name}")
            if matrix.shape != (len(sources), len(targets)):
                raise DataError(f"{self.name}: transition has shape {matrix.shape}, not {(len(sources), len(targets))}.")
            given = dict(zip(sources, matrix, strict=True))
        if missing := [state for state in sources if state not in given]:
            raise DataError(f"{self.name}: transition has no row for the state {missing[0]!r}.")
        return np.array([self._row(given[state], targets, f"the row {state!r}") for state in sources])

    def summary(self) -> str:
        return f"MarkovChain(initial={self.initial!r})"


def _several(transition: Any) -> bool:
    """Whether this is a list of matrices."""
    if not isinstance(transition, list | tuple | np.ndarray):
        return False
    if not len(transition) or isinstance(first := transition[0], Mapping | pd.DataFrame):
        return True
    rows = list | tuple | np.ndarray
    return isinstance(first, rows) and len(first) > 0 and isinstance(first[0], rows)
