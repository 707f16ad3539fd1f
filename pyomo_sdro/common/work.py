"""Counted work, which stands in for the clock wherever a decision must come out the same in every run.

A step that takes time charges its price. The unit is about a second of one core. The prices include the Python around
a step, and are fitted to the models of `benchmarks/shapes.py`. A count is usually within a factor of two of the time.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import NamedTuple

Meter = Callable[[float], None]  # is told of each charge. It may block, and may end the work by raising.


class Price(NamedTuple):
    """What one step costs. The comment on each price says what its size counts."""

    fixed: float
    per_size: float = 0.0


SUBSOLVER_RUN = Price(3e-4, 1e-7)  # coefficients
SIMPLEX_ITERATION = Price(1e-5, 1e-7)  # the square root of the coefficients, for most iterations touch few
ROOT_ROUND = Price(1.5e-3, 2.5e-6)  # of cuts or heuristics at the root of a search tree. Coefficients.
TREE_ROUND = Price(5e-4, 2e-7)  # of the search below the root. Coefficients.
BATCH = Price(2e-4)  # a call of the kernel or of stored bases
BATCH_MEMBER = Price(2e-6, 4e-9)  # coefficients, those of the cuts included
KERNEL_PIVOT = Price(1e-6, 5e-9)  # rows and columns
ACTIVE_SET_RUN = Price(3e-4, 1e-8)  # entries of the dense matrices
ACTIVE_SET_ITERATION = Price(0.0, 4e-10)  # the same
INTERIOR_POINT_ITERATION = Price(5e-5, 2e-7)  # coefficients
GROUP_ITERATION = Price(1e-6, 1e-9)  # of the compiled interior point method, on eight outcomes. Multiplications.
CVXPY_SOLVE = Price(1e-2)
ARRAY_PASS = Price(1e-4, 2e-9)  # numbers read

_meter: ContextVar[Meter | None] = ContextVar("meter", default=None)


@contextlib.contextmanager
def metered(meter: Meter) -> Iterator[None]:
    """Within this, the work of this thread is charged to the meter."""
    token = _meter.set(meter)
    try:
        yield
    finally:
        _meter.reset(token)


def is_metered() -> bool:
    return _meter.get() is not None


def charge(price: Price, size: float = 0, steps: float = 1) -> None:
    meter = _meter.get()
    if meter is not None:
        meter(steps * (price.fixed + price.per_size * size))
