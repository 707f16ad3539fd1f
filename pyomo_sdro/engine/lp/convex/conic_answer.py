"""Clarabel's answer to a program with convex terms, and its check.

Clarabel stops at relative tolerances, so neither its value nor its word is used. The dual of each cone is a plane that
the term lies above. With those planes as rows the program is an LP, whose duals prove a bound in the usual way.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_sdro.backends.warm_model import INFEASIBLE, UNBOUNDED, Check
from pyomo_sdro.common.arrays import Array
from pyomo_sdro.common.tolerances import FEASIBILITY, LOOSE, NEGLIGIBLE, ORDINARY
from pyomo_sdro.engine.lp.checked_model import Answer
from pyomo_sdro.engine.lp.convex import tangents
from pyomo_sdro.engine.lp.lagrangian import Entries, certify
from pyomo_sdro.graph.convex.cones import ConicForm
from pyomo_sdro.graph.convex.functions import NONNEGATIVE
from pyomo_sdro.graph.convex.terms import ConvexTerms


@dataclass(frozen=True)
class ConicGuess:
    """Values and duals that nothing has been checked of. `lower` and `upper` are the columns' and then the rows'."""

    terms: ConvexTerms
    cost: Array
    matrix: sparse.csr_array
    lower: Array
    upper: Array
    values: Array  # of the columns
    row_duals: Array
    planes: sparse.csr_array  # with their duals multiplied in
    plane_sides: Array

    def proven(self, shortfall: float) -> Answer | None:
        """The answer with its certificate, if it is feasible. A term may fall short by so much, plus 1e-7 of itself."""
        columns = len(self.cost)
        values = self.values.clip(self.lower[:columns], self.upper[:columns])
        values = np.append(values, self.matrix @ values)
        if not ((values >= self.lower - FEASIBILITY) & (values <= self.upper + FEASIBILITY)).all():
            return None
        raised = values[:columns].copy()
        raised[self.terms.columns] += FEASIBILITY * np.abs(raised[self.terms.columns])
        if len(tangents.violated(self.terms, raised, shortfall)[0]):
            return None
        steepest = tangents.STEEPEST * max(np.abs(self.cost).max() / ORDINARY, 1.0)
        if np.abs(self.row_duals).max(initial=0.0) > steepest:  # as at the edge of a domain, where tangents do better
            return None
        count = len(self.plane_sides)
        whole = sparse.vstack([self.matrix, self.planes], format="coo")
        certificate = certify(
            self.cost,
            np.append(self.lower, self.plane_sides),
            np.append(self.upper, np.full(count, np.inf)),
            Entries(whole.row, whole.col, whole.data),
            np.append(values, self.planes @ values[:columns]),
            np.append(self.row_duals * (np.abs(self.row_duals) > NEGLIGIBLE), np.ones(count)),
        )
        return Answer(values, certificate._replace(row_duals=certificate.row_duals[: len(self.row_duals)]))


def conic_guess(
    terms: ConvexTerms, cost: Array, matrix: sparse.csr_array, lower: Array, upper: Array, check: Check
) -> ConicGuess | None:
    """Clarabel's last iterate, unless it finds the program infeasible or unbounded."""
    columns = len(cost)
    # A square that only has a cost goes into the objective, which is solved more exactly than a cone.
    in_use = np.append(matrix.indices[matrix.data != 0], terms.arguments)
    only_costs = ~np.isin(terms.columns, in_use)
    is_plain = terms.is_square & only_costs
    squares = terms[is_plain]
    second_derivatives = 2 * cost[squares.columns] * squares.weights * squares.gains**2
    curvature = np.bincount(squares.forms, second_derivatives, columns).astype(float)
    linear_cost = cost.copy()
    floors = lower.copy()
    ceilings = upper.copy()
    implied = terms.columns[np.isin(terms.functions, NONNEGATIVE)]
    floors[implied[lower[implied] <= 0]] = -np.inf
    for array in (linear_cost, floors, ceilings):
        array[squares.columns] = 0.0
    form = ConicForm(terms[~is_plain], columns)
    solution, duals = form.solve(linear_cost, curvature, matrix, floors, ceilings, check)
    values = solution.primal
    if solution.status in (INFEASIBLE, UNBOUNDED) or not np.abs(values[terms.arguments]).max() < LOOSE:
        return None
    values[terms.columns[only_costs]] = terms[only_costs].at(values)
    cone_planes, cone_sides = form.planes(solution.duals)
    planes = tangents.planes_at(squares, tangents.points_at(squares, values))
    rows, sides = tangents.tangent_rows(squares, planes, columns)
    prices = cost[squares.columns] * tangents.row_units(planes.slopes)
    all_planes = sparse.vstack([cone_planes, sparse.diags_array(prices) @ rows], format="csr")
    all_sides = np.append(cone_sides, prices * sides)
    return ConicGuess(terms, cost, matrix, lower, upper, values, duals[columns:], all_planes, all_sides)
