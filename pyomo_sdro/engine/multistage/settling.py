"""Whether a bound and its policy have settled. That is evidence, and no proof."""

import numpy as np

from pyomo_sdro.engine.multistage.passes import PassResult


class Settling:
    def __init__(self, tolerance: float, least: int, wary: bool = True) -> None:
        self._tolerance, self._least, self._wary = max(tolerance, 1e-9), least, wary
        self._bounds: list[float] = []
        self._gains: list[float] = []
        self._size = 0.0

    def record(self, bound: float, pass_result: PassResult) -> None:
        self._bounds.append(bound)
        self._gains.append(pass_result.gain)
        self._size = 0.9 * self._size + 0.1 * pass_result.size

    def flat(self, window: int) -> bool:
        """Whether the bound has moved by less than the tolerance within this many iterations."""
        return (
            len(self._bounds) > window and self._bounds[-1] - self._bounds[-1 - window] <= self._tolerance * self._scale
        )

    @property
    def unmoved(self) -> bool:
        return self.flat(len(self._bounds) - 1)

    @property
    def _scale(self) -> float:
        return max(abs(self._bounds[-1]), self._size / 10, 1e-3)

    def holds(self) -> bool:
        """The bound is flat, and along the policy's own paths the cuts hardly rise any more.

        A bound that has never moved may be waiting for a rare path, and gets ten times as long if `wary`.
        """
        count, window = len(self._bounds), self._least // 2
        if count < (10 * self._least if self._wary and self.unmoved else self._least) or not self.flat(window):
            return False
        return bool(np.mean(self._gains[-window:]) <= np.sqrt(self._tolerance) * self._scale)
