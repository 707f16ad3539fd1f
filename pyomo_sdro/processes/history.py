"""A table of consecutive periods, checked for all that would mislead a fit."""

import hashlib
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.common.checks import is_count
from pyomo_sdro.distributions.inputs import as_table, numbers, plain
from pyomo_sdro.errors import DataError, ModelError

_IF_CONSECUTIVE = "If the rows are consecutive periods as they stand, pass history.reset_index(drop=True)."


@dataclass(frozen=True)
class History:
    """Seasons count from the last row, which is in season 0. So the stage t steps after it is in season t % period."""

    values: Array  # (rows, columns), oldest first
    columns: list[Hashable]
    period: int

    def rows_of(self, season: int) -> IntArray:
        count = len(self.values)
        return np.arange((count - 1 + season) % self.period, count, self.period)

    def require_rows(self, least: int, what: str, way_out: str) -> None:
        if len(self.values) < least:
            seasons = f" in each of {self.period} seasons" if self.period > 1 else ""
            shorter = ", or a shorter period" if self.period > 1 else ""
            raise DataError(
                f"The history has {len(self.values)} rows, which is too few for {what}{seasons}: that takes {least}. "
                f"Give a longer history, or {way_out}{shorter}."
            )

    def digest(self, *settings: Any) -> str:
        """Equal for equal data, in any order of the columns, and equal settings of the fit."""
        columns = sorted((column + 0.0).astype("<f8").tobytes() for column in self.values.T)
        return hashlib.blake2b(b"".join([*columns, repr((self.period, settings)).encode()]), digest_size=8).hexdigest()


def whole_number(value: Any, name: str, owner: str, least: int = 1) -> int:
    value = plain(value, f"The arguments of {owner}")
    if not is_count(value, least):
        raise ModelError(f"{owner}: {name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def read_history(history: Any, period: int) -> History:
    frame = _in_time(_as_frame(history))
    columns = list(frame.columns)
    if frame.columns.has_duplicates:
        raise DataError(f"The history has more than one column {frame.columns[frame.columns.duplicated()][0]!r}.")
    return History(np.column_stack([_numbers(column, label) for label, column in frame.items()]), columns, period)


def _as_frame(history: Any) -> pd.DataFrame:
    history = as_table(plain(history, "The history"))
    if isinstance(history, Mapping):
        history = pd.Series(history) if all(map(np.isscalar, history.values())) else pd.DataFrame(history)
    if isinstance(history, list | tuple | np.ndarray) and np.ndim(history := numbers(history, "The history")) in (1, 2):
        history = pd.DataFrame(history)
    if not isinstance(history, pd.Series | pd.DataFrame):
        raise DataError(
            f"The history must be a DataFrame or Series with one row for each period, not {type(history).__name__}."
        )
    frame = pd.DataFrame(history)
    dated = [label for label, column in frame.items() if _as_dates(pd.Index(column)) is not None]
    if len(dated) == 1 and frame.shape[1] > 1:
        frame = frame.set_index(dated)
    if frame.empty:
        raise DataError("The history is empty.")
    return frame


def _numbers(column: pd.Series, label: Hashable) -> Array:
    dated = column.dtype.kind in "mMc"
    read = np.full(len(column), np.nan) if dated else pd.to_numeric(column, errors="coerce").astype(float).to_numpy()
    if not len(bad := np.flatnonzero(~np.isfinite(read))):
        return read
    where, cell = f"Column {label!r} of the history", column.iloc[bad[0]]
    if pd.isna(cell):
        raise DataError(
            f"{where} has {len(bad)} missing value(s), the first in row {column.index[bad[0]]}. Fill them in, as with "
            "history.interpolate(). Dropping those rows would join periods that do not follow each other."
        )
    raise DataError(f"{where} holds '{cell}' in row {column.index[bad[0]]}, not a finite number. Correct or drop it.")


def _as_dates(labels: pd.Index) -> pd.Index | None:
    """Labels as points in time, if they are such."""
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return labels
    kind = pd.api.types.infer_dtype(labels)
    if kind in ("date", "datetime") or (kind == "string" and labels.str.match(r"\d{4}-\d\d").all()):
        try:
            return pd.to_datetime(labels, format="ISO8601" if kind == "string" else None, utc=True)
        except ValueError:
            return None
    return None


def _in_time(frame: pd.DataFrame) -> pd.DataFrame:
    """Sort dated rows, and refuse a gap, after which every row would be in the wrong season."""
    if (dates := _as_dates(frame.index)) is not None:
        frame = frame.set_axis(dates).sort_index(kind="stable")
        if frame.index.hasnans:
            raise DataError(f"A row of the history has no date. {_IF_CONSECUTIVE}")
        if frame.index.has_duplicates:
            twice = frame.index[frame.index.duplicated()][0]
            raise DataError(f"The history has more than one row for {twice}. Keep one. {_IF_CONSECUTIVE}")
    elif not (frame.index.dtype.kind in "iu" and frame.index.is_monotonic_increasing and frame.index.is_unique):
        return frame
    steps = _steps(frame.index)
    if len(steps) and len(gaps := np.flatnonzero(steps != steps.min())):
        raise DataError(
            f"The history has a gap between {frame.index[gaps[0]]} and {frame.index[gaps[0] + 1]}. Add the missing "
            f"rows, as with history.asfreq(...).interpolate(), or use the part after the last gap. {_IF_CONSECUTIVE}"
        )
    return frame


def _steps(labels: pd.Index) -> IntArray:
    """The distances between sorted labels, in the unit that makes most of them equal."""
    if not isinstance(labels, pd.DatetimeIndex):
        return np.diff(labels.to_numpy() if labels.dtype.kind in "iu" else labels.asi8)
    if len(labels) < 3 or labels.freq is not None:
        return np.ones(len(labels) - 1, dtype=np.int64)
    clock = labels.tz_localize(None)  # on which a day has 24 hours, also when summer time begins
    readings = [np.diff(labels.asi8), np.diff(clock.asi8), np.diff(12 * clock.year + clock.month)]
    if (clock.day_of_week < 5).all():
        days = clock.to_numpy().astype("datetime64[D]")
        readings.append(np.busday_count(days[:-1], days[1:]))
    return min((steps for steps in readings if steps.min() > 0), key=lambda steps: int((steps != steps.min()).sum()))
