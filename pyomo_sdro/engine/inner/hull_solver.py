"""A stage's LP with a hull as its future cost. Each value is the cost of a decision that was checked."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.engine.inner.effort import Effort
from pyomo_sdro.engine.inner.hull import Hull
from pyomo_sdro.engine.lp.batch import OPTIMAL, Batch, LinearProgram, Solutions
from pyomo_sdro.engine.stages.stage_data import Realisations, StageData

_ACCEPTED = 1e-6  # the violation of a row that counts as rounding, in the graph's units
_ROUNDS = 20  # of tangents in a typical solve with squares, each of which is an LP
_LEAVING = 1e3  # times the steepest slope: the price of a step out of the hull


@dataclass(frozen=True)
class HullSolutions:
    values: Array  # (members,) infinite unless a decision was found that ends in the hull
    distances: Array  # (members,) from the hull, where the value is infinite
    mixes: Array  # (members, points)
    slopes: Array  # (members, states) of the hull, at the state handed on


class HullSolver:
    """The columns are the stage's own, the mix of the points, the steps along the rays, and steps out of the hull.

    The last are dear, and an answer that takes one bounds nothing. They only spare the solvers an infeasible LP.
    """

    def __init__(self, data: StageData, hull: Hull, steepest: float, effort: Effort) -> None:
        self._data, self._steepest = data, steepest
        stage, (points, states) = data.stage, hull.points.shape
        own, steps = len(stage.cost), len(hull.rays) + 2 * states
        self._mix = slice(own, own + points)
        self._outside = slice(own + points + len(hull.rays), None)
        # The mix sums to one, so points and values can be measured from their least, which keeps the numbers small.
        origin, self._base = hull.points.min(axis=0), float(hull.values.min())
        links = np.zeros((states + 1, own + points + steps))
        links[np.arange(states), stage.state[:states]] = 1.0
        links[:-1, own:] = -np.vstack([hull.points - origin, hull.rays, np.eye(states), -np.eye(states)]).T
        links[-1, self._mix] = 1.0
        rows, width = stage.matrix, links.shape[1]
        widened = sparse.csr_array((rows.data, rows.indices, rows.indptr), (len(stage.rows), width))
        self._sides = np.append(origin, 1.0)
        integer = np.concatenate([stage.integer, np.full(points, not hull.convex), np.zeros(steps, dtype=bool)])
        self._program = LinearProgram(
            np.concatenate(
                [stage.cost, hull.values - self._base, hull.rates, np.full(2 * states, _LEAVING * steepest)]
            ),
            np.append(stage.lower, np.zeros(points + steps)),
            np.append(stage.upper, np.full(points + steps, np.inf)),
            sparse.vstack([widened, sparse.csr_array(links)], format="csr"),
            np.append(stage.row_lower, self._sides),
            np.append(stage.row_upper, self._sides),
            data.pattern._replace(rows=np.append(data.pattern.rows, len(stage.rows) + np.arange(states + 1))),
            np.zeros(0, dtype=np.int64),
            integer if integer.any() else None,
        )
        self._effort, self._solver = effort, effort.solver(self._program)

    def solve(self, realisations: Realisations, members: IntArray, states: Array) -> HullSolutions:
        """Solve these outcomes from states (members, incoming)."""
        shift, paid = self._data.effect(realisations, members, states)
        batch = Batch._make(part[members] for part in realisations.batch)
        sides = np.tile(self._sides, (len(members), 1))
        batch = batch._replace(
            row_lower=np.hstack([batch.row_lower - shift, sides]), row_upper=np.hstack([batch.row_upper - shift, sides])
        )
        self._effort.count(self._program, len(members) * (_ROUNDS if self._program.pattern.squares else 1))
        found = self._solver.solve(batch, np.arange(len(members)), np.zeros((1, batch.row_lower.shape[1])), True)
        distances = found.primal[:, self._outside].sum(axis=1)
        values = self._checked_costs(found, batch) + paid
        return HullSolutions(values, distances, found.primal[:, self._mix], -found.row_duals[:, shift.shape[1] : -1])

    def _checked_costs(self, found: Solutions, batch: Batch) -> Array:
        """Cost the decisions from the data, so that nothing rests on the solver's claim that they are optimal.

        They are first put within their bounds, and get their true squares. What a row is then still off by is charged
        at the steepest slope.
        """
        program, pattern, decisions = self._program, self._program.pattern, found.primal
        decisions[found.status != OPTIMAL] = 0.0
        decisions[:, self._outside] = 0.0
        if program.integer is not None:
            decisions[:, program.integer] = decisions[:, program.integer].round()
        watched = decisions[:, pattern.columns].clip(batch.lower, batch.upper)
        decisions.clip(program.lower, program.upper, out=decisions)
        decisions[:, pattern.columns] = watched
        if squares := pattern.squares:
            decisions[:, squares.columns] = squares.at(decisions)
        mixes = decisions[:, self._mix]
        mixes /= np.maximum(mixes.sum(axis=1, keepdims=True), 0.5)

        activity = program.matrix @ decisions.T
        np.add.at(activity, pattern.entry_rows, (batch.coefficients * decisions[:, pattern.entry_columns]).T)
        activity = activity.T
        violations = np.maximum(program.row_lower - activity, activity - program.row_upper)
        given = activity[:, pattern.rows]
        violations[:, pattern.rows] = np.maximum(batch.row_lower - given, given - batch.row_upper)
        feasible = (found.status == OPTIMAL) & (violations <= _ACCEPTED + 1e-11 * np.abs(activity)).all(axis=1)

        costs = decisions @ program.cost + (batch.cost * decisions[:, pattern.cost_columns]).sum(axis=1) + self._base
        price = np.abs(found.row_duals[:, :-1]).max(axis=1, initial=self._steepest)
        return np.where(feasible, costs + price * violations.clip(min=0.0).sum(axis=1), np.inf)
