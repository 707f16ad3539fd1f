"""The array types that every layer passes around, and two things that many do with them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
IntArray = NDArray[np.int64]
BoolArray = NDArray[np.bool_]


def distinct_rows(rows: Array) -> tuple[IntArray, IntArray]:
    """Return where each distinct row first occurs, in that order, and each row's place in that list."""
    if rows.shape[1] == 0 or len(rows) < 2:
        return np.arange(min(len(rows), 1)), np.zeros(len(rows), dtype=np.int64)
    if len(rows) <= 16:  # which is quicker without sorting
        seen = dict[bytes, int]()
        numbers = [seen.setdefault(row.tobytes(), len(seen)) for row in rows + 0.0]
        first_places = [numbers.index(number) for number in range(len(seen))]
        return np.array(first_places), np.array(numbers)
    # Adding zero turns -0.0 into 0.0, so that equal numbers have equal bytes.
    keys = np.ascontiguousarray(rows + 0.0).view(f"V{8 * rows.shape[1]}").ravel()
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return first[order], np.argsort(order)[inverse]


def grown(array: NDArray[Any], length: int, axis: int = 0) -> NDArray[Any]:
    """Return the array if it is this long, else a copy with zeros after it that is at least twice as long."""
    if array.shape[axis] >= length:
        return array
    shape = list(array.shape)
    shape[axis] = max(length, 2 * shape[axis])
    longer = np.zeros(shape, array.dtype)
    longer[tuple(map(slice, array.shape))] = array
    return longer
