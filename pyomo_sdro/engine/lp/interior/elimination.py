"""The order in which a Newton system's nodes are eliminated, and the slots that its factors fill."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_sdro.common.arrays import BoolArray, IntArray

_DENSE = 40  # neighbours. If all rows waited for a column with more, they would fill the factors.


def stable_order(pattern: sparse.csr_array, is_row: BoolArray, is_shared: BoolArray) -> IntArray:
    """Each node's place in an order of minimum degree, in which a row then waits for its own columns.

    A row's pivot is only the regularisation until one of its columns is eliminated, and so is a free column's. One such
    pivot after another loses all digits. With the columns first, the rows meet a definite matrix, as in the normal
    equations. No row waits for a dense column, or for one that cuts share.
    """
    places = _minimum_degree(pattern)
    is_awaited = ~is_row & ~is_shared & (np.diff(pattern.indptr) <= _DENSE)
    node, neighbour = pattern.nonzero()
    waits = is_row[node] & is_awaited[neighbour]
    keys = 2 * places
    np.maximum.at(keys, node[waits], 2 * places[neighbour[waits]] + 1)
    return np.argsort(np.argsort(keys, kind="stable"))


def _minimum_degree(pattern: sparse.csr_array) -> IntArray:
    """SuperLU gives its order only with the factors of a matrix, so it gets one that needs no pivoting."""
    ones = sparse.csc_array(pattern != 0, dtype=float)
    dominant = sparse.csc_array(ones + sparse.diags_array(ones.sum(axis=0) + 1))
    factors = splu(dominant, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    return factors.perm_c.astype(np.int64)


class Factors:
    """The pattern of the factors of a symmetric matrix, in the words of `data`, for nodes in their final order."""

    def __init__(self, pattern: sparse.csr_array) -> None:
        self.nodes = pattern.shape[0]
        later = sparse.triu(pattern, 1, format="csr")
        # A node's column fills that of its first later node, which is its parent in the elimination tree.
        inherited: list[list[IntArray]] = [[] for _ in range(self.nodes)]
        columns = []
        for node in range(self.nodes):
            given = later.indices[later.indptr[node] : later.indptr[node + 1]]
            column = np.unique(np.concatenate([given, *inherited[node]])).astype(np.int64)
            columns.append(column)
            if len(column):
                inherited[column[0]].append(column[1:])
        heights = np.array([len(column) for column in columns])
        self.operations = int((heights * (heights + 1) // 2).sum())  # the multiplications of one factorisation
        self.first_slot = self.nodes + np.append(0, np.cumsum(heights))
        self.slot_node = np.concatenate([np.arange(self.nodes), *columns])
        # The row and the column of each slot below the diagonal.
        self._rows = self.slot_node[self.nodes :]
        self._columns = np.repeat(np.arange(self.nodes), heights)

    def slots(self, first: IntArray, second: IntArray) -> IntArray:
        """The slots of pairs of nodes."""
        wanted = np.minimum(first, second) * self.nodes + np.maximum(first, second)
        below = np.searchsorted(self._columns * self.nodes + self._rows, wanted)
        return np.where(first == second, first, self.nodes + below)

    @cached_property
    def updated_slots(self) -> IntArray:
        """For each slot below the diagonal: those where its row meets itself and the later rows of its column."""
        own = np.arange(len(self._rows))
        counts = self.first_slot[self._columns + 1] - self.nodes - own
        first = np.repeat(own, counts)
        second = first + np.arange(len(first)) - np.repeat(np.cumsum(counts) - counts, counts)
        return self.slots(self._rows[first], self._rows[second])
