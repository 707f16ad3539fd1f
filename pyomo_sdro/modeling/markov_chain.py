"""Regimes that follow each other with given probabilities."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sdro.common.checks import finite_array, normalised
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
        steps = self._for_each(
            self.transition, _several(self.transition), stages - 1, "transition", "step between stages"
        )
        for table in states:
            if not (isinstance(table, Mapping) and table and all(isinstance(row, Mapping) for row in table.values())):
                raise ModelError(f"{self.name}: states must look like {{'wet': {{'inflow': 90}}, 'dry': ...}}.")
        initial = self.initial if isinstance(self.initial, Mapping | pd.Series) else {self.initial: 1.0}
        rows: list[dict[Hashable, dict[Hashable, float]]] = [{"": self._row(initial, states[0], "initial")}]
        rows += [self._rows(step, states[at], states[at + 1]) for at, step in enumerate(steps)]
        rows.append({state: {} for state in states[-1]})
        layers, reached = [], list[Hashable]([""])
        tables: list[Mapping[Hashable, Any]] = [{"": {}}, *states, {}]
        for table, row, after in zip(tables, rows, tables[1:], strict=False):
            possible = {target for state in reached for target in row[state]}
            places = {state: place for place, state in enumerate(state for state in after if state in possible)}
            edges = [
                ([places[target] for target in row[state]], np.array(list(row[state].values()))) for state in reached
            ]
            layers.append(
                [
                    Situation(str(state), table[state], *edge, shared=True)
                    for state, edge in zip(reached, edges, strict=True)
                ]
            )
            reached = list(places)
        return layers

    def _for_each(self, given: Any, several: bool, count: int, argument: str, unit: str) -> list[Any]:
        if several and len(given) != count:
            raise ModelError(
                f"{self.name}: {argument} lists {len(given)} entries, but needs {count}: one for each {unit}."
            )
        return list(given) if several else [given] * count

    def _row(self, row: Any, targets: Mapping[Hashable, Any], what: str) -> dict[Hashable, float]:
        """The states that can follow, with their probabilities."""
        row = dict(row) if isinstance(row, Mapping | pd.Series) else dict(zip(targets, np.ravel(row), strict=False))
        if unknown := [state for state in row if state not in targets]:
            raise ModelError(
                f"{self.name}: {what} names {unknown[0]!r}, not one of {listing(list(map(str, targets)))}."
            )
        weights = normalised(list(row.values()), f"{what} of {self.name}")
        return {state: weight for state, weight in zip(row, weights.tolist(), strict=True) if weight > 0}

    def _rows(
        self, given: Any, sources: Mapping[Hashable, Any], targets: Mapping[Hashable, Any]
    ) -> dict[Hashable, dict[Hashable, float]]:
        if isinstance(given, pd.DataFrame) and not isinstance(given.columns, pd.RangeIndex):
            unlabelled = isinstance(given.index, pd.RangeIndex) and len(given) == len(sources)
            given = (given.set_axis(list(sources)) if unlabelled else given).to_dict("index")
        if not isinstance(given, Mapping):
            matrix = finite_array(given, f"The transition probabilities of {self.name}")
            if matrix.shape != (len(sources), len(targets)):
                raise DataError(
                    f"{self.name}: transition has shape {matrix.shape}, not {(len(sources), len(targets))}."
                )
            given = dict(zip(sources, matrix, strict=True))
        for state in sources:
            if state not in given or not (
                isinstance(given[state], Mapping | pd.Series) or np.size(given[state]) == len(targets)
            ):
                raise DataError(
                    f"{self.name}: transition needs a row for the state {state!r}, with {len(targets)} entries."
                )
        return {state: self._row(given[state], targets, f"the row {state!r}") for state in sources}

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
