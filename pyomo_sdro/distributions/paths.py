"""Whole paths of random values, from a table."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sdro.common.arrays import Array
from pyomo_sdro.common.checks import finite_array
from pyomo_sdro.distributions.labels import folded
from pyomo_sdro.errors import DataError

ONLY = "*"  # the column of a table that does not say which random value it holds: the stage's only one


@dataclass(frozen=True)
class Paths:
    count: int
    stages: list[Hashable]  # the labels that the user gave, in order of time
    tables: list[pd.DataFrame]  # for each stage, one row a path, without the columns that are empty in that stage
    probabilities: Array | None


def read_paths(frame: Any, name: str | None = None) -> Paths:
    """Read one row for each path and stage, or one row a path with a column for each stage or (stage, name)."""
    if not isinstance(frame, pd.DataFrame):
        array = finite_array(frame, "The paths")
        if array.ndim == 3:
            return Paths(len(array), list(range(array.shape[1])), [pd.DataFrame(t) for t in array.swapaxes(0, 1)], None)
        frame = pd.DataFrame(np.atleast_1d(array))
    if {"path", "scenario", "stage"} & {folded(level) for level in frame.index.names}:
        tidy = "stage" in map(folded, [*frame.index.names, *frame.columns])
        frame = frame.reset_index() if tidy else frame
    if frame.empty:
        raise DataError("The table of paths is empty.")
    special = {folded(label).rstrip(","): label for label in frame.columns}
    weight, path = special.get("probability"), special.get("path", special.get("scenario"))
    if path is not None and "stage" in special:
        return _tidy(frame, path, special["stage"], weight)
    probabilities = None if weight is None else finite_array(frame[weight], "The probabilities of the paths")
    frame = frame.loc[:, [label not in (weight, path) for label in frame.columns]].reset_index(drop=True)
    if isinstance(frame.columns, pd.MultiIndex):
        if folded(frame.columns.names[1]) == "stage":
            frame = frame.swaplevel(axis=1)
        stages = _in_order(frame.columns.get_level_values(0))
        tables = [frame[stage] for stage in stages]
    else:
        stages = list(frame.columns)
        tables = [frame.iloc[:, [place]].set_axis([name or ONLY], axis=1) for place in range(len(stages))]
    return Paths(len(frame), stages, [_filled(*pair) for pair in zip(tables, stages, strict=True)], probabilities)


def _tidy(frame: pd.DataFrame, path: Hashable, stage: Hashable, weight: Hashable) -> Paths:
    if frame[[path, stage]].isna().any(axis=None):
        raise DataError("A row of the table of paths has no path or no stage.")
    if (repeated := frame.duplicated([path, stage])).any():
        row = frame[repeated].iloc[0]
        raise DataError(f"Path {row[path]} has more than one row for stage {row[stage]}.")
    paths, stages, tables = pd.Index(frame[path].unique()), _in_order(frame[stage]), []
    groups = dict(list(frame.groupby(stage, observed=True)))
    for label in stages:
        table = groups[label].set_index(path)
        if len(absent := paths.difference(table.index)):
            raise DataError(f"Path {absent[0]} has no row for stage {label}.")
        tables.append(_filled(table.loc[paths].drop(columns=[stage, weight], errors="ignore"), label))
    if weight is None:
        return Paths(len(paths), stages, tables, None)
    weights = frame.groupby(path, sort=False)[weight]
    if (varying := weights.nunique() > 1).any():
        raise DataError(
            f"Path {varying.idxmax()} has several probabilities. Give the whole path's in each of its rows."
        )
    return Paths(len(paths), stages, tables, finite_array(weights.first().loc[paths], "The probabilities of the paths"))


def _in_order(labels: Any) -> list[Hashable]:
    """Numbers, dates and ordered categories are sorted. Names keep the order in which they come."""
    distinct = pd.Series(labels).drop_duplicates()
    sortable = distinct.dtype.kind in "iufmM" or getattr(distinct.dtype, "ordered", False)
    return list(distinct.sort_values() if sortable else distinct)


def _filled(table: pd.DataFrame, stage: Hashable) -> pd.DataFrame:
    table = table.dropna(axis=1, how="all")
    if (missing := table.isna()).any(axis=None):
        row, column = np.argwhere(missing.to_numpy())[0]
        label = "its value" if table.columns[column] == ONLY else repr(table.columns[column])
        raise DataError(f"Path {table.index[row]} lacks {label} in stage {stage}. Fill it in, or drop the path.")
    return table
