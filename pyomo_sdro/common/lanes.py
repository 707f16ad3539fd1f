"""Lanes: eight numbers side by side, which compiled code holds in one vector register, or in a few narrower ones.

Arithmetic and `abs` act on each lane, and a plain number stands for itself in every lane. So code that reads as if it
solved one problem solves eight. In Python, lanes are a NumPy array. `numba_internals` has the translations.
"""

from typing import Annotated

import numpy as np

from pyomo_sdro.common.arrays import Array

LANES = 8

Lanes = Array  # (LANES,)
LaneArray = Annotated[Array, "(rows, LANES)"]  # a field of a record


def spread(number: float) -> Lanes:
    return np.full(LANES, number)


def root(lanes: Lanes) -> Lanes:
    return np.sqrt(lanes)


def exp(lanes: Lanes) -> Lanes:
    return np.exp(lanes)


def log(lanes: Lanes) -> Lanes:
    return np.log(lanes)


def if_below(left: Lanes | float, right: Lanes | float, then: Lanes | float, otherwise: Lanes | float) -> Lanes:
    """In each lane, `then if left < right else otherwise`."""
    return np.where(np.less(left, right), then, otherwise)


def least(first: Lanes | float, second: Lanes | float) -> Lanes:
    """The smaller in each lane. Where either is NaN, it is the second."""
    return if_below(first, second, first, second)


def most(first: Lanes | float, second: Lanes | float) -> Lanes:
    """The larger in each lane. Where either is NaN, it is the second."""
    return if_below(second, first, first, second)


def total(lanes: Lanes) -> float:
    """The sum over the lanes."""
    return float(lanes.sum())
