"""Find the worst moves at a state: by enumeration where that is cheap, else by climbing, which can then be proven."""

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.engine.ball.blocks import Blocks
from pyomo_sdro.engine.ball.budget import Spending, spend
from pyomo_sdro.engine.ball.mip import MixedSearch, TooHard
from pyomo_sdro.engine.ball.planes import Planes, Solved
from pyomo_sdro.engine.ball.reach import SIGNS
from pyomo_sdro.engine.ball.recourse import Recourse
from pyomo_sdro.engine.stages.stage_data import Realisations
from pyomo_sdro.engine.stages.stage_solver import StageSolutions

_FEW_PATTERNS, _FEW_POINTS = 9, 2000  # either makes enumeration the first choice
_MOST_POINTS, _MOST_NUMBERS = 500_000, 3e7  # for a proof by enumeration
_PATTERNS_A_PROGRAM = 500  # about as many LPs take the time of one observation's mixed-integer program
_MOST_ROUNDS = 30


class Search:
    def __init__(self, recourse: Recourse) -> None:
        self._recourse, self._reach = recourse, recourse.reach
        self._blocks, self._mixed = Blocks(recourse), MixedSearch(recourse)
        points, stage = self._blocks.pattern_count * len(self._reach.rows), recourse.data.stage
        width = len(stage.columns) + len(stage.rows) + self._blocks.count
        self._enumerable = points <= _MOST_POINTS and points * width <= _MOST_NUMBERS
        self._enumerates = self._blocks.pattern_count <= _FEW_PATTERNS or points <= _FEW_POINTS
        self._proves = False
        self._before = self._probes()

    @property
    def exact(self) -> bool:
        return self._enumerates or self._proves

    def become_exact(self) -> bool:
        """Return whether there is a way."""
        cheaper = self._blocks.pattern_count <= _PATTERNS_A_PROGRAM or not self._mixed.applies
        self._enumerates |= self._enumerable and cheaper
        self._proves = not self._enumerates and self._mixed.applies
        return self.exact

    def __call__(
        self, state: Array, observed: Realisations, nominal: StageSolutions, steepest: float
    ) -> tuple[Spending, Solved, IntArray]:
        """Return the worst distribution, the points solved, and where its moves stand among those."""
        solved = Solved(self._recourse, state, nominal)
        if self._enumerates:
            spending = spend(self._reach, self._blocks.menu(state, observed, nominal), steepest)
            return spending, solved, solved.find(spending.rows, self._blocks.signs(spending.choices))
        solved.find(*self._before)
        spending = self._climb(solved, steepest)
        if self._proves:
            try:
                spending = self._prove(solved, steepest, spending)
            except TooHard:
                self._proves, self._enumerates = False, self._enumerable
                if self._enumerates:
                    return self(state, observed, nominal, steepest)
        rows, signs = self._probes()
        self._before = np.append(rows, spending.rows), np.vstack([signs, spending.choices])
        return spending, solved, solved.find(spending.rows, spending.choices)

    def _probes(self) -> tuple[IntArray, IntArray]:
        """Moves whose planes the observations do not show: all entries to one end, and each entry alone."""
        reach, dimension = self._reach, self._reach.closed.shape[1]
        together = SIGNS[:, None] * reach.closed
        sides, entries = np.nonzero(reach.closed)
        signs = np.vstack([together, SIGNS[sides, None] * np.eye(dimension, dtype=np.int64)[entries]])
        return np.repeat(reach.anchors, len(signs)), np.tile(signs, (len(reach.anchors), 1))

    def _climb(self, solved: Solved, steepest: float) -> Spending:
        """Solve the moves that are worst on the planes, which gives higher planes, until that gains nothing."""
        reach, value, tolerance = self._reach, -np.inf, self._recourse.model.settings.tolerance / 10
        for climbed in range(_MOST_ROUNDS):
            planes = Planes(solved)
            spending = spend(reach, planes, steepest)
            if spending.value - value <= tolerance * abs(spending.value):
                break
            value = spending.value
            solved.find(spending.rows, spending.choices)
            if not climbed:  # a move that does not pay on the known planes may pay on its own
                solved.find(reach.rows, planes(0.8 * spending.prices[-1]).choices)
        return spending

    def _prove(self, solved: Solved, steepest: float, spending: Spending) -> Spending:
        """The distribution is the worst if, at its price, no observation has a better move than the planes show."""
        reach = self._reach
        if (corner := self._mixed.prepare(solved.state)) is not None:
            solved.find(reach.rows[:1], corner)
        for _ in range(_MOST_ROUNDS):
            planes, known, proven = Planes(solved), len(solved.rows), True
            for price in spending.prices:
                moves, (highest, signs) = planes(price), self._mixed.best(price)
                better = highest > moves.values - price * moves.distances + 1e-6 + 1e-8 * np.abs(highest)
                solved.find(reach.rows[better], signs[better])
                proven &= not better.any()
            if proven:
                return spending
            if len(solved.rows) == known:  # the program and the LPs disagree
                break
            self._climb(solved, steepest)
            spending = spend(reach, Planes(solved), steepest)
        raise TooHard
