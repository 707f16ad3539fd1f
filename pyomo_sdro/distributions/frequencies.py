"""Tell the probabilities in a Series or table from its observations."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sdro.distributions.labels import counted, folded
from pyomo_sdro.errors import DataError, SdroWarning

_COLUMN_NAMES = ("probability", "probabilities")
_SERIES_NAMES = (*_COLUMN_NAMES, "proportion", "prob", "p", "pmf", "weight", "weights", "frequency")


def is_probability(label: Any) -> bool:
    """Whether a column of this name holds the probabilities of its table's rows."""
    return folded(label) in _COLUMN_NAMES


def sums_to_one(column: pd.Series, tolerance: float = 0.005) -> bool:
    weights = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    return bool((weights >= 0).all() and abs(weights.sum() - 1) <= tolerance + 1e-12)


def holds_probabilities(series: pd.Series, name: str) -> bool:
    """Whether a Series has values in its index and their probabilities as its entries, as `value_counts` gives."""
    title, index = folded(series.name), series.index
    if series.dtype.kind not in "iuf" or not index.is_unique:
        return False
    if title in ("proportion", "count") and len(series) > 1 and sums_to_one(series):
        return True
    by_default = counted(index) and index.name is None
    if title in _SERIES_NAMES and sums_to_one(series):
        return title == "proportion" or not by_default
    doubt = f"The Series for {name} may hold observations, or the frequencies of the values in its index."
    ways = "Pass series.to_numpy() for observations, or {value: probability} for frequencies."
    numeric = all(np.asarray(index.get_level_values(level)).dtype.kind in "iuf" for level in range(index.nlevels))
    shares = not by_default and len(series) > 1 and sums_to_one(series, 1e-6)
    counts = title == "count" and numeric and series.dtype.kind != "f"
    sorted_counts = counts and series.is_monotonic_decreasing  # as value_counts gives them
    if (shares and numeric and series.name is not None) or (sorted_counts and not by_default):
        raise DataError(f"{doubt} {ways}")
    if shares or sorted_counts or (counts and not (by_default and isinstance(index, pd.RangeIndex))):
        reading = "frequencies" if shares and numeric else "observations"
        warnings.warn(f"{doubt} It is read as {reading}. {ways}", SdroWarning, stacklevel=4)
    return shares and numeric


def warn_of_unread_weights(frame: pd.DataFrame, name: str) -> None:
    """A column such as "p" may be a random value, so it is not taken for the probabilities, nor passed over."""
    for at, label in enumerate(frame.columns):
        if isinstance(label, str) and folded(label) in _SERIES_NAMES and sums_to_one(frame.iloc[:, at], 1e-6):
            message = f"The column {label!r} of {name} sums to one, but the rows are read as equally likely."
            warnings.warn(f"{message} To weigh them by it, call it 'probability'.", SdroWarning, stacklevel=5)


def probability_column(frame: pd.DataFrame, name: str) -> Any:
    """The label of the column that says by its name, and by its sum, that it holds the rows' probabilities."""
    labels = [label for label in frame.columns if is_probability(label)]
    if frame.shape[1] == 1:
        return None
    if len(labels) != 1:
        warn_of_unread_weights(frame, name)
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
