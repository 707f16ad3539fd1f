"""A stage's LP whose future cost is an inner approximation: the convex hull of points that lie above the true one.

Each value is the cost of a decision that was checked, and so is an upper bound. The *members* of a batch are the
outcomes that are solved.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.engine.inner.effort import Effort
from pyomo_sdro.engine.inner.hull import Hull
from pyomo_sdro.engine.lp.batch import OPTIMAL, Batch, LinearProgram, Solutions
from pyomo_sdro.engine.stages.stage_data import Realisations, StageData

_ABSOLUTE_VIOLATION = 1e-6  # of a row, that counts as rounding, in the graph's units
_RELATIVE_VIOLATION = 1e-11  # the same, as a share of the row's activity
_TANGENT_ROUNDS = 20  # LPs that a typical solve with convex terms takes, for counting its work
_PENALTY = 1e3  # the price of a step out of the hull, as a multiple of the largest price
_LEAST_MIXTURE = 0.5  # a mixture that sums to less is not scaled up to one, and so fails its row


@dataclass(frozen=True)
class HullSolutions:
    values: Array  # (members,) infinite unless a decision was found that ends in the hull
    distances: Array  # (members,) from the hull, where the value is infinite
    mixtures: Array  # (members, points) the weight of each point in the outgoing state
    slopes: Array  # (members, states) of the hull, at the outgoing state


class HullSolver:
    """Solves a stage whose outgoing state must be a mixture of a hull's points, plus steps along its rays.

    The columns are the stage's own, the mixture, the steps along the rays, and penalised steps out of the hull. An
    answer that steps out of the hull bounds nothing. Those steps only spare the solvers an infeasible LP.

    Args:
        largest_price: The most that a cost or a cut charges for a unit of anything. Penalties are multiples of it.
        effort: Opens the LP solver, and is charged for its work.
    """

    def __init__(self, data: StageData, hull: Hull, largest_price: float, effort: Effort) -> None:
        self._data = data
        self._largest_price = largest_price
        self._effort = effort
        mixture_start = len(data.stage.cost)
        rays_start = mixture_start + len(hull.points)
        self._mixture = slice(mixture_start, rays_start)
        self._outside = slice(rays_start + len(hull.rays), None)
        # The mixture sums to one, so points and values can be measured from their least, which keeps numbers small.
        self._least_point = hull.points.min(axis=0)
        self._least_value = float(hull.values.min())
        self._link_sides = np.append(self._least_point, 1.0)  # the right-hand sides of `_links`
        self._program = self._program_with(hull)
        self._solver = effort.solver(self._program)

    def _links(self, hull: Hull) -> Array:
        """The rows that tie each outgoing state to the hull's columns, and the row that sums the mixture."""
        stage = self._data.stage
        states = hull.points.shape[1]
        own_columns = len(stage.cost)
        generators = np.vstack([hull.points - self._least_point, hull.rays, np.eye(states), -np.eye(states)])
        links = np.zeros((states + 1, own_columns + len(generators)))
        links[np.arange(states), stage.state[:states]] = 1.0  # The hull of a last stage has no states.
        links[:-1, own_columns:] = -generators.T
        links[-1, self._mixture] = 1.0
        return links

    def _program_with(self, hull: Hull) -> LinearProgram:
        """The stage's LP with the hull's columns and the linking rows. Each batch gives those rows' bounds too."""
        stage = self._data.stage
        pattern = self._data.pattern
        links = self._links(hull)
        added = links.shape[1] - len(stage.cost)
        penalties = np.full(2 * hull.points.shape[1], _PENALTY * self._largest_price)
        integer = np.append(stage.integer, np.zeros(added, dtype=bool))
        integer[self._mixture] = not hull.convex  # Without convexity, binary weights pick a single point.
        matrix = stage.matrix
        widened = sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), (len(stage.rows), links.shape[1]))
        link_rows = len(stage.rows) + np.arange(len(links))
        return LinearProgram(
            cost=np.concatenate([stage.cost, hull.values - self._least_value, hull.rates, penalties]),
            lower=np.append(stage.lower, np.zeros(added)),
            upper=np.append(stage.upper, np.full(added, np.inf)),
            matrix=sparse.vstack([widened, sparse.csr_array(links)], format="csr"),
            row_lower=np.append(stage.row_lower, self._link_sides),
            row_upper=np.append(stage.row_upper, self._link_sides),
            pattern=pattern._replace(rows=np.append(pattern.rows, link_rows)),
            shared=np.zeros(0, dtype=np.int64),
            integer=integer if integer.any() else None,
        )

    def solve(self, realisations: Realisations, members: IntArray, states: Array) -> HullSolutions:
        """Solve these outcomes from states (members, incoming)."""
        # The shift is what the incoming state takes off the row bounds.
        shift, state_costs = self._data.effect(realisations, members, states)
        batch = Batch._make(part[members] for part in realisations.batch)
        link_sides = np.tile(self._link_sides, (len(members), 1))
        batch = batch._replace(
            row_lower=np.hstack([batch.row_lower - shift, link_sides]),
            row_upper=np.hstack([batch.row_upper - shift, link_sides]),
        )
        lps_per_member = _TANGENT_ROUNDS if self._program.pattern.convex else 1
        self._effort.count(self._program, len(members) * lps_per_member)
        no_shift = np.zeros((1, batch.row_lower.shape[1]))
        found = self._solver.solve(batch, np.arange(len(members)), no_shift, primal=True)
        distances = found.primal[:, self._outside].sum(axis=1)  # before the check takes those steps back
        values = self._checked_costs(found, batch) + state_costs
        # The duals are those of the stage's varying rows, of a link for each state, and of the mixture's sum.
        stage_rows = shift.shape[1]
        link_duals = found.row_duals[:, stage_rows:-1]
        return HullSolutions(values, distances, found.primal[:, self._mixture], -link_duals)

    def _checked_costs(self, found: Solutions, batch: Batch) -> Array:
        """Cost the decisions from the data, so that nothing rests on the solver's claim that they are optimal.

        What a row is still off by, once they are within their bounds, is charged at the largest price.
        """
        program = self._program
        decisions = found.primal
        decisions[found.status != OPTIMAL] = 0.0
        self._put_within_bounds(decisions, batch)
        activities, violations = self._row_violations(decisions, batch)
        allowed = _ABSOLUTE_VIOLATION + _RELATIVE_VIOLATION * np.abs(activities)
        feasible = (found.status == OPTIMAL) & (violations <= allowed).all(axis=1)
        random_costs = (batch.cost * decisions[:, program.pattern.cost_columns]).sum(axis=1)
        costs = decisions @ program.cost + random_costs + self._least_value
        duals = found.row_duals[:, :-1]  # without that of the mixture's sum, which is a cost and not a price
        price = np.abs(duals).max(axis=1, initial=self._largest_price)
        return np.where(feasible, costs + price * violations.clip(min=0.0).sum(axis=1), np.inf)

    def _put_within_bounds(self, decisions: Array, batch: Batch) -> None:
        """Round and clip the decisions in place, make their convex terms exact, and scale each mixture to one."""
        program = self._program
        pattern = program.pattern
        decisions[:, self._outside] = 0.0
        if program.integer is not None:
            decisions[:, program.integer] = decisions[:, program.integer].round()
        within_random_bounds = decisions[:, pattern.columns].clip(batch.lower, batch.upper)
        decisions.clip(program.lower, program.upper, out=decisions)
        decisions[:, pattern.columns] = within_random_bounds
        if terms := pattern.convex:
            decisions[:, terms.columns] = terms.at(decisions)
        mixtures = decisions[:, self._mixture]
        mixtures /= np.maximum(mixtures.sum(axis=1, keepdims=True), _LEAST_MIXTURE)

    def _row_violations(self, decisions: Array, batch: Batch) -> tuple[Array, Array]:
        """The activity (members, rows) of each row, and by how much it lies outside the row's bounds."""
        program = self._program
        pattern = program.pattern
        by_row = program.matrix @ decisions.T
        np.add.at(by_row, pattern.entry_rows, (batch.coefficients * decisions[:, pattern.entry_columns]).T)
        activities = by_row.T
        violations = np.maximum(program.row_lower - activities, activities - program.row_upper)
        varying = activities[:, pattern.rows]
        violations[:, pattern.rows] = np.maximum(batch.row_lower - varying, varying - batch.row_upper)
        return activities, violations
