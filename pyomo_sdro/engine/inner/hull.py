"""What is known about one future cost from above."""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray


@dataclass(frozen=True)
class Hull:
    """The future cost of mix @ points + steps @ rays is at most mix @ values + steps @ rates.

    The mix is a distribution and the steps are not negative. About any other state nothing is known. Where the future
    cost is not `convex`, the mix must be a single point.
    """

    points: Array  # (points, states)
    values: Array  # (points,)
    rays: Array  # (rays, states) each along one state
    rates: Array  # (rays,)
    convex: bool = True

    @staticmethod
    def at_origin(rays: Array, rates: Array) -> "Hull":
        """The cone of the rays alone. Without states, that is the future of the last stage."""
        return Hull(np.zeros((1, rays.shape[1])), np.zeros(1), rays, rates)

    def part(self, some: IntArray) -> "Hull":
        return replace(self, points=self.points[some], values=self.values[some])
