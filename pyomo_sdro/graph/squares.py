"""A convex quadratic cost, as columns that stand for the squares of others."""

from dataclasses import dataclass, field

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray


def _no_columns() -> IntArray:
    return np.zeros(0, dtype=np.int64)


@dataclass(frozen=True)
class Squares:
    """x[columns] >= curvature * x[forms] ** 2. Such a column has no negative cost, so nothing gains by a larger one.

    A form is a variable, or a helper column that a row sets to a sum of variables, states and random values. So a
    tangent of a square holds in every outcome, at every state and at every node.
    """

    forms: IntArray = field(default_factory=_no_columns)  # (squares,)
    columns: IntArray = field(default_factory=_no_columns)  # (squares,)
    curvature: Array = field(default_factory=lambda: np.zeros(0))  # (squares,) one in the user's units

    def __len__(self) -> int:
        return len(self.columns)

    def at(self, decisions: Array) -> Array:
        """The true squares (..., squares) of decisions (..., columns)."""
        return self.curvature * decisions[..., self.forms] ** 2

    def made_true(self, decisions: Array) -> Array:
        """The same decisions, with the true squares in their columns."""
        if len(self):
            decisions = decisions.copy()
            decisions[..., self.columns] = self.at(decisions)
        return decisions

    def costly_forms(self, cost: Array, in_rows: IntArray) -> IntArray:
        """The forms whose squares have a cost or stand in a row. No ray along which the objective falls moves one."""
        return self.forms[(cost[self.columns] != 0) | np.isin(self.columns, in_rows)]

    def copies(self, places: IntArray) -> "Squares":
        """The squares of all copies of a stage, given the places (copies, columns) of their columns in a program."""
        return Squares(
            places[:, self.forms].ravel(), places[:, self.columns].ravel(), np.tile(self.curvature, len(places))
        )

    @staticmethod
    def joined(parts: list["Squares"]) -> "Squares":
        return Squares(
            np.concatenate([part.forms for part in parts]),
            np.concatenate([part.columns for part in parts]),
            np.concatenate([part.curvature for part in parts]),
        )
