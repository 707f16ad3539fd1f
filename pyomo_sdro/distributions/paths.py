"""Whole paths of random values, from a table."""

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sdro.common.arrays import Array
from pyomo_sdro.distributions.frequencies import is_probability, warn_of_unread_weights
from pyomo_sdro.distributions.inputs import as_table, numbers, plain
from pyomo_sdro.distributions.labels import folded
from pyomo_sdro.distributions.stage_labels import StageLabels, in_time
from pyomo_sdro.errors import DataError

ONLY = "*"  # the column of a table that does not say which random value it holds: the stage's only one


@dataclass(frozen=True)
class Paths:
    labels: pd.Index  # of the paths
    stages: list[Hashable] | None  # the labels that the user gave, in their presumed order of time
    tables: list[pd.DataFrame]  # for each stage, one row a path, without the columns that are empty in that stage
    probabilities: Array | None = None
    shape: tuple[int, ...] | None = None  # of one row of a table, where an array gave it
    disorder: str = ""  # why the order of the stages cannot be trusted, if it cannot

    def places(self, stages: StageLabels, options: list[list[int]]) -> dict[int, pd.DataFrame]:
        """The tables by stage. `options` lists the stages that they may cover, from the most to those they must."""
        if self.stages is None:
            stages = StageLabels(stages.names, [])
        places = stages.places(self.stages or list(range(len(self.tables))), options, self.disorder)
        return {place: table for place, table in zip(places, self.tables, strict=True) if place is not None}


def is_tidy(frame: Any) -> bool:
    """Whether a table has a row for each path and stage."""
    return isinstance(frame, pd.DataFrame) and "stage" in map(folded, [*frame.index.names, *frame.columns])


def without_probabilities(frame: pd.DataFrame) -> tuple[pd.DataFrame, Array | None]:
    """Split a table with one row a path into its values, under the paths' labels, and its probabilities."""
    path, weight = _path_column(frame), next(filter(is_probability, frame.columns), None)
    values = frame.loc[:, [label not in (weight, path) for label in frame.columns]]
    if path is not None:
        values = values.set_axis(pd.Index(frame[path]))
    if weight is None:
        warn_of_unread_weights(values, "the paths")
        return values, None
    return values, numbers(frame[weight], "The probabilities of the paths")


def read_paths(frame: Any, name: str | None = None, stages: StageLabels | None = None) -> Paths:
    """Read one row for each path and stage, or one row a path with a column for each stage or (stage, name).

    The model's `stages`, where they are known, tell which level of the columns holds them.
    """
    frame = as_table(plain(frame, "The paths"))
    frame = pd.DataFrame(frame) if isinstance(frame, dict) else frame
    if not isinstance(frame, pd.DataFrame):
        return _from_array(np.atleast_1d(numbers(frame, "The paths")), name)
    if frame.empty:
        raise DataError("The table of paths is empty.")
    if is_tidy(frame):
        return _tidy(frame)
    frame, probabilities = without_probabilities(frame)
    levels = _stage_levels(frame.columns, stages)
    rest = [level for level in range(frame.columns.nlevels) if level not in levels]
    staged = frame.columns.droplevel(rest).to_flat_index()
    inner = frame.columns.droplevel(levels).to_flat_index() if rest else pd.Index([name or ONLY] * len(staged))
    if not rest and staged.has_duplicates:
        raise DataError(f"The paths have more than one column for stage {staged[staged.duplicated()][0]}.")
    # Numbers across a table may wrap, as months do in a year that starts in October.
    order, _ = in_time(staged, sort_numbers=bool(rest))
    codes = pd.Index(order, tupleize_cols=False).get_indexer(staged)
    tables = [
        _filled(frame.iloc[:, codes == at].set_axis(inner[codes == at], axis=1), stage)
        for at, stage in enumerate(order)
    ]
    return Paths(frame.index, order, tables, probabilities)


def _from_array(array: Array, name: str | None) -> Paths:
    if not array.size:
        raise DataError("The table of paths is empty.")
    by_stage = (array[:, None] if array.ndim == 1 else array).swapaxes(0, 1)
    if array.ndim > 2:
        tables = [pd.DataFrame(values.reshape(len(array), -1)) for values in by_stage]
        return Paths(tables[0].index, None, tables, shape=array.shape[2:])
    tables = [pd.DataFrame({name or ONLY: values}) for values in by_stage]
    return Paths(tables[0].index, None, tables)


def _stage_levels(columns: pd.Index, stages: StageLabels | None) -> list[int]:
    """The level called "stage", else the adjacent ones that name the model's stages, else the first."""
    levels = range(columns.nlevels)
    if called := [level for level in levels if folded(columns.names[level]) == "stage"]:
        return called
    for start, end in combinations(range(len(levels) + 1), 2):
        if stages is not None and stages.name_all(columns.droplevel([*levels[:start], *levels[end:]])):
            return list(levels[start:end])
    return [0]


def _path_column(frame: pd.DataFrame) -> Hashable:
    special = {folded(label): label for label in frame.columns}
    return special.get("path", special.get("scenario"))


def _tidy(frame: pd.DataFrame) -> Paths:
    """Further levels of the rows' labels are indices of the random values, if a path's stage has several rows."""
    keys = [level for level, title in enumerate(frame.index.names) if folded(title) in ("path", "scenario", "stage")]
    others = [level for level in range(frame.index.nlevels) if level not in keys]
    index = frame.index.droplevel(keys) if keys and others else None
    frame = frame.reset_index(keys).reset_index(drop=True) if keys else frame
    stage = next(label for label in frame.columns if folded(label) == "stage")
    if (path := _path_column(frame)) is None:
        frame, path = frame.assign(path=0), "path"
    weight = next(filter(is_probability, frame.columns), None)
    if frame[[path, stage]].isna().any(axis=None):
        raise DataError("A row of the table of paths has no path or no stage.")
    rows = frame[[path, stage]]
    if spread := index is not None and rows.duplicated().any():
        rows = rows.assign(entry=index.to_flat_index())
    if (repeated := rows.duplicated()).any():
        row = frame[repeated].iloc[0]
        raise DataError(
            f"Path {row[path]} has more than one row for stage {row[stage]}. Tell the paths apart in a column 'path', "
            "and give each random value a column."
        )
    paths, (order, evident), tables = pd.Index(frame[path].unique()), in_time(frame[stage]), []
    groups = dict(list(frame.groupby(stage, observed=True, sort=False)))
    for label in order:
        table = groups[label].set_index(path).drop(columns=[stage, weight], errors="ignore")
        if spread:
            table = table.set_index(rows["entry"][groups[label].index], append=True).unstack()
        if len(absent := paths.difference(table.index)):
            raise DataError(f"Path {absent[0]} has no row for stage {label}.")
        tables.append(_filled(table.loc[paths], label))
    turns = pd.Series(pd.Index(order, tupleize_cols=False).get_indexer(frame[stage]))
    agreed = evident or not (turns.groupby(frame[path].to_numpy()).diff() < 0).any()
    if weight is None:
        warn_of_unread_weights(frame.drop_duplicates([path]), "the paths")
    probabilities = None if weight is None else _probabilities(frame, path, weight, paths)
    return Paths(paths, order, tables, probabilities, None, "" if agreed else "the paths list them in different orders")


def _probabilities(frame: pd.DataFrame, path: Hashable, weight: Hashable, paths: pd.Index) -> Array:
    weights = frame.groupby(path, sort=False, observed=True)[weight]
    if (varying := weights.nunique() > 1).any():
        raise DataError(
            f"Path {varying.idxmax()} has several probabilities. Give the whole path's in each of its rows."
        )
    return numbers(weights.first().loc[paths], "The probabilities of the paths")


def _filled(table: pd.DataFrame, stage: Hashable) -> pd.DataFrame:
    table = table.dropna(axis=1, how="all")
    if (missing := table.isna()).any(axis=None):
        row, column = np.argwhere(missing.to_numpy())[0]
        label = "its value" if table.columns[column] == ONLY else repr(table.columns[column])
        raise DataError(f"Path {table.index[row]} lacks {label} in stage {stage}. Fill it in, or drop the path.")
    return table
