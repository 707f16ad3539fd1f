"""The next stage's LPs at points of the box, and what to say if one is infeasible."""

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.engine.ball.reach import Reach
from pyomo_sdro.engine.stages.stage_data import Realisations
from pyomo_sdro.engine.stages.stage_solver import StageSolutions
from pyomo_sdro.engine.stages.value_model import ValueModel
from pyomo_sdro.errors import NumericalError, listing
from pyomo_sdro.graph.stage import Kind

BLAME = "The bounds of Wasserstein let"
_FIRST_CHUNK, _CHUNK = 8, 500  # an infeasible LP is dear, and ends the search, so a few go ahead


class Unserved(Exception):
    """Some point of the box has no feasible decision. Holds its least violation, the slope of that, and the reason."""

    def __init__(self, violation: float, slope: Array, reason: str) -> None:
        super().__init__(reason)
        self.violation, self.slope = violation, slope


class Recourse:
    def __init__(self, model: ValueModel, reach: Reach) -> None:
        self.model, self.reach, self.data = model, reach, model.data[reach.place]
        formulas = self.data.stage.entries.formulas
        self.derivatives = formulas.linear.toarray() * formulas.factor[:, None]  # (entries, dimension)

    def solve(self, realisations: Realisations, nodes: IntArray, state: Array, primal: bool = False) -> StageSolutions:
        """Solve in the order given, at a state from which every observation has an optimal decision."""
        parts, places = [], []
        for child in nodes[:1] if self.reach.last else np.unique(nodes):
            here = np.flatnonzero(self.reach.last | (nodes == child))
            for members in np.split(here, range(_FIRST_CHUNK, len(here), _CHUNK)):
                solutions = self.model.solve(int(child), realisations, members, state[None], primal)
                if solutions.reasons:
                    raise self.unserved(solutions, realisations.points[members], nodes[members], state)
                if solutions.status.any():
                    raise NumericalError(f"An LP of stage {self.data.stage.name} is unbounded for some values only.")
                parts.append(solutions)
                places.append(members)
        return StageSolutions.joined(parts, places)

    def unserved(self, solutions: StageSolutions, points: Array, nodes: IntArray, state: Array) -> Unserved:
        """Take the worst of the infeasible solutions, and find the entries without whose move it would be feasible."""
        reach, worst = self.reach, max(solutions.reasons, key=lambda member: solutions.values[member])
        point, child = points[worst], int(nodes[worst])
        twins = reach.points[reach.last | (reach.outcomes.nodes == child)]
        origin, blamed = twins[(twins != point).sum(axis=1).argmin()], []
        for entry in np.flatnonzero(point != origin):
            trial = np.where(np.arange(len(point)) == entry, origin, point)
            if self.model.solve(child, self.data.fill(trial[None]), np.zeros(1, dtype=np.int64), state[None]).reasons:
                point = trial
            else:
                blamed.append(f"{reach.stage.random_names[entry]} reach {point[entry]:.6g}")
        reason = f"{solutions.reasons[worst]} {BLAME} {listing(blamed)}."
        return Unserved(float(solutions.values[worst]), solutions.slopes[worst], reason)

    def direct_slopes(self, state: Array) -> Array:
        """The derivatives (dimension,) of the part of the cost that no decision of the stage changes."""
        entries = self.data.stage.entries
        constants, costs = entries.of[Kind.CONSTANT], entries.of[Kind.STATE_COST]
        return self.derivatives[constants].sum(axis=0) + state[entries.column[costs]] @ self.derivatives[costs]

    def gradients(self, solutions: StageSolutions, state: Array) -> Array:
        """Subgradients (members, dimension) of the values in the random vector."""
        entries, pattern = self.data.stage.entries, self.data.pattern
        prices = np.zeros((len(solutions.values), len(entries.kind)))
        for kind, side in ((Kind.ROW_LOWER, np.maximum), (Kind.ROW_UPPER, np.minimum)):
            at = entries.of[kind]
            prices[:, at] = side(solutions.duals[:, np.searchsorted(pattern.rows, entries.row[at])], 0.0)
        for kind, side in ((Kind.LOWER, np.maximum), (Kind.UPPER, np.minimum)):
            at = entries.of[kind]
            prices[:, at] = side(solutions.reduced_costs[:, np.searchsorted(pattern.columns, entries.column[at])], 0.0)
        at = entries.of[Kind.TECHNOLOGY]
        prices[:, at] = -solutions.duals[:, self.data.crossed_rows] * state[entries.column[at]]
        return prices @ self.derivatives + self.direct_slopes(state)
