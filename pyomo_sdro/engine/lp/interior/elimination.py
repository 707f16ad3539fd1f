"""The order in which a Newton system's unknowns are eliminated, and the slots that its factors fill."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_sdro.common.arrays import IntArray

ANY_TURN = -1
_DENSE = 40  # neighbours. If all rows waited for a column with more, they would fill the factors.


def stable_order(pattern: sparse.csr_array, turns: IntArray) -> IntArray:
    """Each unknown's place in an order of minimum degree, in which it then waits for its neighbours of earlier turns.

    A row's pivot is only the regularisation until one of its columns is eliminated, and a free column's until one of
    its rows is. The reciprocal of such a pivot drowns the digits of its neighbours. A dense unknown is not waited for,
    and one whose turn is ANY_TURN neither waits nor is waited for.
    """
    last_turn = int(turns.max())
    keys = (last_turn + 1) * _minimum_degree(pattern)
    unknown, neighbour = pattern.nonzero()
    is_awaited = (turns != ANY_TURN) & (np.diff(pattern.indptr) <= _DENSE)
    for turn in range(1, last_turn + 1):
        waits = (turns[unknown] == turn) & (turns[neighbour] < turn) & is_awaited[neighbour]
        np.maximum.at(keys, unknown[waits], keys[neighbour[waits]] + 1)
    return np.argsort(np.argsort(keys, kind="stable"))


def _minimum_degree(pattern: sparse.csr_array) -> IntArray:
    """SuperLU gives its order only with the factors of a matrix, so it gets one that needs no pivoting."""
    ones = sparse.csc_array(pattern != 0, dtype=float)
    dominant = sparse.csc_array(ones + sparse.diags_array(ones.sum(axis=0) + 1))
    factors = splu(dominant, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    return factors.perm_c.astype(np.int64)


class Factors:
    """The pattern of the factors of a symmetric matrix, in the words of `data`, for unknowns in their final order."""

    def __init__(self, pattern: sparse.csr_array) -> None:
        self.unknowns = pattern.shape[0]
        later = sparse.triu(pattern, 1, format="csr")
        # An unknown's column fills that of its first later unknown, which is its parent in the elimination tree.
        inherited: list[list[IntArray]] = [[] for _ in range(self.unknowns)]
        columns = []
        for unknown in range(self.unknowns):
            given = later.indices[later.indptr[unknown] : later.indptr[unknown + 1]]
            column = np.unique(np.concatenate([given, *inherited[unknown]])).astype(np.int64)
            columns.append(column)
            if len(column):
                inherited[column[0]].append(column[1:])
        heights = np.array([len(column) for column in columns])
        self.operations = int((heights * (heights + 1) // 2).sum())  # the multiplications of one factorisation
        self.first_slot = self.unknowns + np.append(0, np.cumsum(heights))
        self.slot_unknown = np.concatenate([np.arange(self.unknowns), *columns])
        # The row and the column of each slot below the diagonal.
        self._rows = self.slot_unknown[self.unknowns :]
        self._columns = np.repeat(np.arange(self.unknowns), heights)

    def slots(self, first: IntArray, second: IntArray) -> IntArray:
        """The slots of pairs of unknowns."""
        wanted = np.minimum(first, second) * self.unknowns + np.maximum(first, second)
        below = np.searchsorted(self._columns * self.unknowns + self._rows, wanted)
        return np.where(first == second, first, self.unknowns + below)

    @cached_property
    def updated_slots(self) -> IntArray:
        """For each slot below the diagonal: those where its row meets itself and the later rows of its column."""
        own = np.arange(len(self._rows))
        counts = self.first_slot[self._columns + 1] - self.unknowns - own
        first = np.repeat(own, counts)
        second = first + np.arange(len(first)) - np.repeat(np.cumsum(counts) - counts, counts)
        return self.slots(self._rows[first], self._rows[second])
