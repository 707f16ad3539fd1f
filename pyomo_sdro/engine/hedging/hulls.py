"""For each scenario, the convex hull of the solutions that it has had. The proximal steps are taken on these."""

import numpy as np
from scipy import sparse

from pyomo_sdro.backends.subsolver import open_model
from pyomo_sdro.backends.warm_model import OPTIMAL, Check
from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.engine.hedging.simplices import minimise_on_simplices

MOST_IDLE_ROUNDS = 25  # after which a vertex that no step has used is dropped
SAME_VERTEX = 1e-9


class Hulls:
    """A vertex is a scenario's shared columns, followed by its total cost. All hulls have equally many slots."""

    def __init__(self, vertices: Array) -> None:
        self._vertices = vertices[:, None].copy()  # (scenarios, slots, shared + 1)
        self._filled = np.ones((len(vertices), 1), dtype=bool)
        self._shares = np.ones((len(vertices), 1))  # of the last step, where the next one starts
        self._idle = np.zeros((len(vertices), 1), dtype=np.int64)
        self._hessians: Array | None = None  # of the steps, for as long as vertices and penalties stay
        self._penalties = np.zeros(0)

    def add(self, vertices: Array) -> None:
        """Add one vertex to each hull."""
        self._idle += 1
        self._filled &= (self._idle <= MOST_IDLE_ROUNDS) | (self._shares > 0)
        is_same = np.isclose(self._vertices, vertices[:, None], rtol=SAME_VERTEX, atol=SAME_VERTEX).all(axis=2)
        is_same &= self._filled
        is_known = is_same.any(axis=1)
        if (self._filled.all(axis=1) & ~is_known).any():
            self._add_slot()
        slots = np.where(is_known, is_same.argmax(axis=1), self._filled.argmin(axis=1))
        everyone = np.arange(len(vertices))
        self._vertices[everyone, slots] = vertices
        self._filled[everyone, slots] = True
        self._idle[everyone, slots] = 0
        self._hessians = None

    def _add_slot(self) -> None:
        one_more = (0, 0), (0, 1)
        self._vertices = np.pad(self._vertices, (*one_more, (0, 0)), mode="edge")
        self._filled = np.pad(self._filled, one_more)
        self._shares = np.pad(self._shares, one_more)
        self._idle = np.pad(self._idle, one_more)

    def steps(self, multipliers: Array, centres: Array, penalties: Array) -> Array:
        """In each hull, the point x that minimises multipliers @ x + penalties @ (x - centre) ** 2 / 2."""
        origins = self._vertices[np.arange(len(centres)), self._filled.argmax(axis=1)]
        offsets = (self._vertices - origins[:, None]) * self._filled[:, :, None]
        if self._hessians is None or not np.array_equal(penalties, self._penalties):
            self._hessians = (offsets * penalties) @ offsets.transpose(0, 2, 1)
            self._penalties = penalties
        gradients = np.einsum("svx,sx->sv", offsets, multipliers + penalties * (origins - centres))
        self._shares = minimise_on_simplices(self._hessians, gradients, self._filled, self._shares)
        self._idle[self._shares > 0] = 0
        return np.einsum("sv,svx->sx", self._shares, self._vertices)

    def common_point(self, groups: IntArray, near: Array, check: Check) -> Array | None:
        """Points in all hulls that agree wherever `groups` (scenarios, shared) has one number, near the given ones.

        Without integers, every scenario is feasible with them. There are none while the hulls do not meet.
        """
        count = int(groups.max()) + 1
        centre = np.zeros(count)
        centre[groups] = near
        hulls = [vertices[filled] for vertices, filled in zip(self._vertices, self._filled, strict=True)]
        mixtures = sparse.block_diag([vertices[:, :-1].T for vertices in hulls])
        sums = sparse.block_diag([np.ones((1, len(vertices))) for vertices in hulls])
        moves = sparse.eye_array(count, format="csr")[groups.ravel()]
        matrix = sparse.block_array([[moves, -moves, -mixtures], [None, None, sums]], format="csr")
        sides = np.append(-near.ravel(), np.ones(len(near)))
        cost = (np.arange(matrix.shape[1]) < 2 * count).astype(np.float64)
        model = open_model(cost, np.zeros(len(cost)), np.full(len(cost), np.inf), matrix, sides, sides)
        if model.attempt(check) != OPTIMAL:
            return None
        up, down, _ = np.split(model.primal(), [count, 2 * count])
        return (centre + up - down)[groups]
