"""Tell the probabilities in a Series or table from its observations."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sdro.distributions.labels import counted, folded
from pyomo_sdro.errors import DataError, SdroWarning

_COLUMN_NAMES = ("probability", "probabilities", "prob")
_SERIES_NAMES = (*_COLUMN_NAMES, "proportion", "p", "pmf", "weight", "weights", "frequency")


def is_probability(label: Any) -> bool:
    """Whether a column of this name holds the probabilities of its table's rows."""
    return folded(label) in _COLUMN_NAMES


def sums_to_one(column: pd.Series, tolerance: float = 0.005) -> bool:
    weights = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    return bool((weights >= 0).all() and abs(weights.sum() - 1) <= tolerance + 1e-12)


def holds_probabilities(series: pd.Series, name: str) -> bool:
    """Whether a Series has values in its index and their probabilities as its entries, as `value_counts` gives."""
    title = folded(series.name)
    if series.dtype.kind not in "iuf" or not series.index.is_unique:
        return False
    if title in _SERIES_NAMES and sums_to_one(series):
        return title == "proportion" or not counted(series.index) or series.index.name is not None
    levels = [np.asarray(series.index.get_level_values(level)) for level in range(series.index.nlevels)]
    if any(level.dtype.kind not in "iuf" for level in levels):
        return False
    doubt = f"The Series for {name} may hold observations, or the frequencies of the values in its index."
    ways = "Pass series.to_numpy() for observations, or (series / series.sum()).to_dict() for frequencies."
    if counted(series.index) and series.index.name is None:
        return False
    if sums_to_one(series, 1e-6):
        if series.name is not None:
            raise DataError(f"{doubt} {ways}")
        warnings.warn(f"{doubt} It sums to one, and is read as frequencies. {ways}", SdroWarning, stacklevel=4)
        return True
    if title == "count" and series.dtype.kind != "f":
        if series.is_monotonic_decreasing:  # as value_counts sorts it
            raise DataError(f"{doubt} {ways}")
        warnings.warn(f"{doubt} It is read as observations. {ways}", SdroWarning, stacklevel=4)
    return False


def probability_column(frame: pd.DataFrame, name: str) -> Any:
    """The label of the column that says by its name, and by its sum, that it holds the rows' probabilities."""
    labels = [label for label in frame.columns if is_probability(label)]
    if len(labels) != 1 or frame.shape[1] == 1:
        return None
    if sums_to_one(frame[labels[0]]):
        return labels[0]
    warnings.warn(
        f"The column {labels[0]!r} of {name} does not sum to one, so it is read as values, and the rows as equally "
        "likely. Rescale it if it holds their probabilities, and else rename it.",
        SdroWarning,
        stacklevel=4,
    )
    return None
