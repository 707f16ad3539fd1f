"""How fast the cost rises far out at an open end of the box.

That is the value of the stage's recession LP, in which every finite bound is zero and only the step along the ray is
left. It does not depend on the observation. Later stages recede too: as one LP with it if only their bounds are
random, and otherwise through their cuts, which gives a lower bound.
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
from pyomo_sdro.graph.formula import Formulas
from pyomo_sdro.graph.policy_graph import PolicyGraph
from pyomo_sdro.graph.stage import Kind, StageProblem
from pyomo_sdro.risk.kinked import Kinked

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
        stage = _receding(recourse.data.stage, reach.movable)
        whole = _with_later_stages(stage, recourse.model.graph, reach.place) if len(self) else stage
        self.exact, self._data = whole is not None, StageData(whole or stage)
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
        key = None if self.exact else model.cut_count, state[self._data.crossed_states].tobytes()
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
        if solutions.status.any():  # then so is the model, as the driver will find
            return Steepest(0.0, np.zeros(len(state)))
        distances = np.abs(self._steps) * reach.unit[self._entries]
        ray = int((solutions.values / distances).argmax())
        return Steepest(
            float(solutions.values[ray] / distances[ray]), solutions.slopes[ray] / distances[ray], self._direction(ray)
        )

    def _direction(self, ray: int) -> str:
        name = self._data.stage.random_names[self._entries[ray]]
        return f"{name} {'rise' if self._steps[ray] > 0 else 'fall'} without limit"

    def _solver(self, child: int) -> StageSolver:
        """Cuts recede as rows do."""
        model = self._recourse.model
        if child not in self._solvers:
            self._solvers[child] = StageSolver(self._data, CutPool(len(self._data.stage.state)), "", False)
        pool = self._solvers[child].pool
        if not self.exact and pool.count < model.pool(child).count:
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

    return replace(
        stage,
        lower=_zeroed(stage.lower),
        upper=_zeroed(stage.upper),
        row_lower=_zeroed(stage.row_lower),
        row_upper=_zeroed(stage.row_upper),
        technology=sparse.csr_array(stage.technology.shape),
        state_cost=np.zeros(stage.incoming),
        constant=0.0,
        entries=replace(stage.entries, formulas=steps),
    )


def _with_later_stages(first: StageProblem, graph: PolicyGraph, place: int) -> StageProblem | None:
    """Append the recession LPs of all later stages, or return None if those differ between outcomes."""
    later, factors = graph.stages[place + 1 :], [1.0]
    if graph.cycle is not None:
        return None
    for stage, parents in zip(later, graph.layers[place:], strict=False):
        criteria = [graph.nodes[parent].criterion for parent in parents]
        targeted = any(isinstance(each.risk, Kinked) and each.risk.fixed_threshold is not None for each in criteria)
        alike = np.isin(stage.entries.kind, (Kind.ROW_LOWER, Kind.ROW_UPPER, Kind.LOWER, Kind.UPPER, Kind.CONSTANT))
        if targeted or len({each.mass for each in criteria}) > 1 or not alike.all():
            return None
        factors.append(factors[-1] * criteria[0].mass)
    stages = [first, *later]
    costs, blocks = [factor * stage.cost for factor, stage in zip(factors, stages, strict=True)], []
    for at, stage in enumerate(stages):
        blocks.append([stage.matrix if other == at else None for other in range(len(stages))])
        if at:
            handed = sparse.eye_array(len(costs[at - 1]), format="csr")[stages[at - 1].state]
            blocks[at][at - 1] = stage.technology @ handed
            costs[at - 1] += factors[at] * stage.state_cost @ handed
    matrix, sides = sparse.block_array(blocks, format="csr"), ("lower", "upper", "row_lower", "row_upper")
    bounds: dict = {side: _zeroed(np.concatenate([getattr(stage, side) for stage in stages])) for side in sides}
    return replace(
        first,
        columns=tuple(name for stage in stages for name in stage.columns),
        rows=tuple(name for stage in stages for name in stage.rows),
        cost=np.concatenate(costs),
        integer=np.zeros(matrix.shape[1], dtype=bool),
        matrix=matrix,
        technology=sparse.csr_array((matrix.shape[0], first.incoming)),
        state=np.zeros(0, dtype=np.int64),
        **bounds,
    )


def _zeroed(bounds: Array) -> Array:
    return np.where(np.isfinite(bounds), 0.0, bounds)
