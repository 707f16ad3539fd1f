"""Where each outcome's Lagrangian slope may lie. Without such a region, column generation wanders for long."""

from typing import NamedTuple

import numpy as np

from pyomo_sdro.common.arrays import Array


class TrustRegion(NamedTuple):
    """Each outcome has its own, because one that risks a large penalty needs far steeper slopes than the rest."""

    centre: Array  # (outcomes, states)
    radii: Array  # (outcomes, states)

    def moved(
        self, intercepts: Array, state: Array, slopes: Array, promised: Array, reached: Array
    ) -> tuple["TrustRegion", Array]:
        """The next region and the intercepts at its centre, given those at this one's.

        The master `promised` intercepts for new slopes, and pricing `reached` lower ones. Both count at the state.
        """
        lift = (slopes - self.centre) @ state - intercepts
        gain, promise = reached + lift, np.where(np.isfinite(promised), promised, reached) + lift
        good, bad = (gain > promise / 2 + 1e-6)[:, None], gain < -1e-7
        at_edge = np.abs(slopes - self.centre) >= 0.999 * self.radii
        radii = self.radii * np.where(bad[:, None], 0.6, np.where(good & at_edge, 2.0, 1.0))
        return TrustRegion(np.where(bad[:, None], self.centre, slopes), radii), np.where(bad, intercepts, reached)
