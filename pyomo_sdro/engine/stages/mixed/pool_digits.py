"""Cuts on the binary digits of a state, kept as helpers of the state's pool.

The digits are followed by a waiver, which has no cost and stands in every row that has a digit. An LP leaves it free,
and so sees only the cuts that are linear in the state. A mixed-integer program holds it at zero.
"""

import copy
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_sdro.common.arrays import Array
from pyomo_sdro.engine.lp.batch import LinearProgram
from pyomo_sdro.engine.lp.cut_pool import CutPool

_DIGITS, _WAIVER = "digits", "waiver"


def digit_helpers(groups: dict[str, int]) -> range:
    """Which helpers of a pool with these groups are digits."""
    return range(groups.get(_DIGITS, groups.get(_WAIVER, 0)), groups.get(_WAIVER, 0))


def has_digits(pool: CutPool) -> bool:
    return bool(digit_helpers(pool.helper_groups))


def add_digits(pool: CutPool, count: int) -> None:
    pool.add_helpers(_DIGITS, np.zeros(count), np.ones(count))
    pool.add_helpers(_WAIVER, np.zeros(1), np.full(1, np.inf))


def without_digits(pool: CutPool) -> CutPool:
    """A view of the pool in which mixed-integer programs leave the waiver free too."""
    view = copy.copy(pool)
    view.helper_groups = {name: first for name, first in pool.helper_groups.items() if name not in (_DIGITS, _WAIVER)}
    return view


def add_digit_rows(pool: CutPool, intercepts: Array, slopes: Array, future: bool) -> None:
    """The future cost, or else zero, is at least intercepts + slopes @ (the state, then its digits)."""
    states, digits = len(pool.shared) - 1, digit_helpers(pool.helper_groups)
    rest = np.zeros((len(intercepts), pool.helpers))
    rest[:, digits], rest[:, digits.stop] = -slopes[:, states:], 1.0
    shared = np.column_stack([-slopes[:, :states], np.full(len(intercepts), float(future))])
    pool.add(shared, intercepts, sparse.csr_array(rest))


def with_whole_digits(program: LinearProgram, pool: CutPool) -> LinearProgram:
    """For a mixed-integer program whose last columns are the pool's helpers."""
    if not (digits := digit_helpers(pool.helper_groups)):
        return program
    assert program.integer is not None
    first, integer, upper = len(program.cost) - pool.helpers, program.integer.copy(), program.upper.copy()
    integer[first + digits.start : first + digits.stop], upper[first + digits.stop] = True, 0.0
    return replace(program, integer=integer, upper=upper)
