"""Bounded integer states, written in binary so that a cut can single out one of them."""

import numpy as np
from scipy import sparse

from pyomo_sdro.common.arrays import Array, BoolArray
from pyomo_sdro.engine.stages.mixed.lagrangian import StateBox

WIDEST = 2**20  # range of a state. The digits of a wider one would drown in the LPs' tolerances.


class Digits:
    """Of the `counted` states. One with two values is its own digit, and a wider one gets columns of digits."""

    def __init__(self, box: StateBox, counted: BoolArray) -> None:
        self._lower, ranges = box.lower, np.where(counted, box.upper - box.lower, 0.0)
        self._binary, self.wide = np.flatnonzero(ranges == 1), np.flatnonzero(ranges > 1)
        lengths = [int(ranges[state]).bit_length() for state in self.wide]
        self._row = np.repeat(np.arange(len(lengths)), lengths)
        self._power = np.array([power for length in lengths for power in range(length)], dtype=np.int64)
        self.count = len(self._row)

    def definition(self) -> tuple[sparse.csr_array, Array]:
        """The wide states equal lower + matrix @ digits. Return that matrix and `lower`."""
        places = self._row, np.arange(self.count)
        return sparse.csr_array((2.0**self._power, places), (len(self.wide), self.count)), self._lower[self.wide]

    def of(self, states: Array) -> Array:
        """The digits (..., digits) of states (..., states)."""
        return (
            (states - self._lower)[..., self.wide].round().astype(np.int64)[..., self._row] >> self._power & 1
        ) * 1.0

    def distance_from(self, state: Array) -> tuple[float, Array]:
        """How many digits differ from this state's, as a constant and coefficients of states, then digits."""
        own = (state - self._lower)[self._binary]
        written = self.of(state)
        on_states = np.zeros(len(state))
        on_states[self._binary] = 1 - 2 * own
        return float(written.sum() - on_states @ state), np.append(on_states, 1.0 - 2 * written)
