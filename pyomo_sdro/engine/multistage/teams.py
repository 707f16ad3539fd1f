"""Paths that seek out large residuals, with the factors that undo this.

Most of a policy's gap arises in states that training seldom saw: after a run of costly outcomes, or after a rare one.
So paths go in teams. One member draws by the outcomes' own weights, and the others lean towards high future costs and
unlikely outcomes. A path counts by its own density over the mean of the members' densities, which keeps each team's
mean unbiased, and no path counts more than a whole team.
"""

import numpy as np

from pyomo_sdro.common.arrays import Array, BoolArray, IntArray

_LEANS = np.array([0.0, 1.2, 2.8])  # each member's shift of the future costs over a path, in standard deviations
TEAM = len(_LEANS)


class Teams:
    """Path i is member i % TEAM of its team."""

    def __init__(self, count: int, stages: float, rng: np.random.Generator) -> None:
        self._rng, self._members = rng, np.tile(np.arange(TEAM), count)
        self._leans = _LEANS[:, None] / np.sqrt(stages)
        self._even = (_LEANS[:, None] > 0) * 0.5 / stages  # the chance to draw as if all outcomes were equally likely
        self._masses = np.ones(count * TEAM)  # the weights after a state need not sum to one
        self._ratios = np.ones((TEAM, count * TEAM))  # of each member's density of each path to its own

    @property
    def factors(self) -> Array:
        """What each path so far counts for."""
        return self._masses / self._ratios.mean(axis=0)

    def draw(self, weights: Array, futures: Array, starts: IntArray, places: IntArray) -> IntArray:
        """For each path, draw one of the rows from its place's start to the next start."""

        def sums(values: Array) -> Array:
            return np.repeat(np.add.reduceat(values, starts[:-1], axis=-1), np.diff(starts), axis=-1)

        possible = weights > 0
        masses = sums(weights * possible)
        own = weights * possible / masses
        deviations = futures - sums(own * futures)
        scores = deviations / (np.sqrt(sums(own * deviations**2)) + 1e-7 + 1e-9 * np.abs(futures))
        leaning = own * np.exp(self._leans * scores.clip(-3, 3))
        chances = (1 - self._even) * leaning / sums(leaning) + self._even * possible / sums(possible.astype(float))
        # The chances of a place sum to one, so in their running sum each member and place has a span of length one.
        rows, spans = np.flatnonzero(possible), self._members * (len(starts) - 1) + places
        targets = spans + self._rng.uniform(1e-9, 1 - 1e-9, len(places))
        picks = rows[np.searchsorted(chances[:, rows].cumsum(), targets) % len(rows)]
        self._masses *= masses[picks]
        self._ratios = np.minimum(self._ratios * chances[:, picks] / own[picks], 1e100)
        return picks

    def thin(self, chance: float) -> BoolArray:
        """Keep each team with this chance, and let it count for those that end. Return which paths go on."""
        lasting = np.repeat(self._rng.random(len(self._members) // TEAM) < chance, TEAM)
        self._members, self._ratios = self._members[lasting], self._ratios[:, lasting]
        self._masses = self._masses[lasting] / chance
        return lasting
