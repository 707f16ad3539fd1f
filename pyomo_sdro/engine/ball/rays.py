"""How fast the cost rises far out at an open end of the box.

That is the value of the stage's recession LP, in which every finite bound is zero and only the step along the ray is
left. It does not depend on the observation.
"""

from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_sdro.common.arrays import Array, BoolArray, IntArray
from pyomo_sdro.engine.ball.reach import SIGNS
from pyomo_sdro.engine.ball.recourse import BLAME, Recourse, Unserved
from pyomo_sdro.engine.lp.cut_pool import CutPool
from pyomo_sdro.engine.stages.stage_data import StageData
from pyomo_sdro.engine.stages.stage_solver import StageSolver
from pyomo_sdro.errors import NumericalError
from pyomo_sdro.graph.formula import Formulas
from pyomo_sdro.graph.stage import Kind, StageProblem

_STEP = 16.0  # the largest change of a number of the LP along a ray, well above the tolerances


class Steepest(NamedTuple):
    """The highest rise in cost for a unit of distance, or zero if none is positive."""

    rise: float
    slope: Array  # of the rise, in the state
    direction: str = ""


class Rays:
    def __init__(self, recourse: Recourse) -> None:
        self._recourse, reach = recourse, recourse.reach
        sizes = np.abs(recourse.derivatives).max(axis=0, initial=0.0)
        sides, self._entries = np.nonzero(reach.open & (sizes > 0))
        self._steps = SIGNS[sides] * _STEP / sizes[self._entries]
        self._data = StageData(_receding(recourse.data.stage, reach.movable))
        self._solvers: dict[int, StageSolver] = {}
        self._solved_for: object = None
        self._found: deque[tuple[Array, Steepest]] = deque(maxlen=200)  # with the state of each

    def __len__(self) -> int:
        return len(self._entries)

    def far_points(self) -> tuple[Array, IntArray]:
        """For each anchor, a point far out on each ray, with its node. Cuts are learnt at the states they lead to."""
        reach, rays = self._recourse.reach, np.arange(len(self))
        spans = np.maximum(np.abs(reach.points).max(axis=0)[self._entries], np.abs(self._steps))
        points = np.repeat(reach.points[reach.anchors, None], len(self), axis=1)
        points[:, rays, self._entries] += 30 * np.sign(self._steps) * spans
        return points.reshape(-1, reach.points.shape[1]), np.repeat(reach.outcomes.nodes[reach.anchors], len(self))

    def steepest(self, state: Array) -> Steepest:
        """Solve the rays, unless neither the cuts nor the states that matter have changed."""
        reach, model = self._recourse.reach, self._recourse.model
        key = None if reach.last else model.cut_count, state[self._data.crossed_states].tobytes()
        if len(self) and key != self._solved_for:
            found = [self._at_anchor(int(anchor), state) for anchor in reach.anchors]
            self._found.append((state.copy(), max(found, key=lambda each: each.rise)))
            self._solved_for = key
        return self.known(state)

    def known(self, state: Array) -> Steepest:
        """The best that earlier solves give, since the rise is convex in the state and only grows with the cuts."""
        best = Steepest(0.0, np.zeros(len(state)))
        for origin, found in self._found:
            if (rise := found.rise + float(found.slope @ (state - origin))) > best.rise:
                best = found._replace(rise=rise)
        return best

    def _at_anchor(self, anchor: int, state: Array) -> Steepest:
        reach, rays = self._recourse.reach, np.arange(len(self))
        points = np.tile(np.where(reach.movable, 0.0, reach.points[anchor]), (len(self), 1))
        points[rays, self._entries] = self._steps
        solver = self._solver(int(reach.outcomes.nodes[anchor]))
        solutions = solver.solve(self._data.fill(points), rays, state[None], False)
        self._recourse.model.lp_solves += len(self)
        for ray in solutions.reasons:
            reason = (
                f"in stage {reach.stage.name}, no decision is feasible far out, so the worst case is unbounded. "
                f"{BLAME} {self._direction(ray)}."
            )
            raise Unserved(float(solutions.values[ray]), solutions.slopes[ray], reason)
        if solutions.status.any():
            raise NumericalError(f"An LP of stage {reach.stage.name} is unbounded for some values only.")
        distances = np.abs(self._steps) * reach.unit[self._entries]
        ray = int((solutions.values / distances).argmax())
        return Steepest(
            solutions.values[ray] / distances[ray], solutions.slopes[ray] / distances[ray], self._direction(ray)
        )

    def _direction(self, ray: int) -> str:
        name = self._data.stage.random_names[self._entries[ray]]
        return f"{name} {'rise' if self._steps[ray] > 0 else 'fall'} without limit"

    def _solver(self, child: int) -> StageSolver:
        """The child's cuts recede as its rows do."""
        model, last = self._recourse.model, self._recourse.reach.last
        if child not in self._solvers:
            self._solvers[child] = StageSolver(
                self._data, CutPool(0 if last else len(self._data.stage.state)), "", False
            )
        pool = self._solvers[child].pool
        if not last and pool.count < model.pool(child).count:
            cuts = model.pool(child).cuts(pool.count)
            pool.extend(replace(cuts, lower=np.zeros(len(cuts.lower))))
        return self._solvers[child]


def _receding(stage: StageProblem, movable: BoolArray) -> StageProblem:
    """The recession LP. Its random vector is a step in the movable entries, and holds the values of the others."""
    formulas, kept = stage.entries.formulas, np.isin(stage.entries.kind, (Kind.COST, Kind.MATRIX))
    steps = Formulas(
        formulas.constant * kept,
        sparse.csr_array(formulas.linear.multiply(kept[:, None] | movable)),
        {entry: program for entry, program in formulas.programs.items() if kept[entry]},
        formulas.factor,
    )

    def zeroed(bounds: Array) -> Array:
        return np.where(np.isfinite(bounds), 0.0, bounds)

    return replace(
        stage,
        lower=zeroed(stage.lower),
        upper=zeroed(stage.upper),
        row_lower=zeroed(stage.row_lower),
        row_upper=zeroed(stage.row_upper),
        technology=sparse.csr_array(stage.technology.shape),
        state_cost=np.zeros(stage.incoming),
        constant=0.0,
        entries=replace(stage.entries, formulas=steps),
    )
