"""Frank-Wolfe progressive hedging: the multipliers, the penalty and the Lagrangian bound.

Progressive hedging lets each scenario decide alone, with a price and a quadratic penalty on its distance from the
consensus of those that share its history. Here that quadratic step is taken on the hull of the scenario's earlier
solutions. The scenario's own program then keeps its linear costs, which any solver takes. Each round of those programs
proves a bound, and with integers the bound tends to that of the Lagrangian dual.
"""

import numpy as np

from pyomo_sdro.common.arrays import Array
from pyomo_sdro.common.tolerances import FEASIBILITY, INHERITED_VIOLATION
from pyomo_sdro.engine.control.verdicts import Infeasible
from pyomo_sdro.engine.hedging.envelope import Envelope
from pyomo_sdro.engine.hedging.hulls import Hulls
from pyomo_sdro.engine.hedging.scenarios import Scenarios, ScenarioSolver, Task
from pyomo_sdro.engine.hedging.tree import Tree
from pyomo_sdro.engine.lp.batch import INFEASIBLE, UNBOUNDED, Solutions
from pyomo_sdro.engine.stages.elastic import situation
from pyomo_sdro.errors import UnsupportedError
from pyomo_sdro.graph.policy_graph import PolicyGraph

STEPS_A_ROUND = 10  # on the hulls, which are cheap beside the scenarios' programs
BOX = 10  # times the size of the data and of the consensus. It holds a scenario that is unbounded.

# At the start, the penalty on the scenarios' disagreement is this share of the gap, or of the costs if that is less.
SHARE_OF_GAP = 0.1
SHARE_OF_COSTS = 0.01

# Residual balancing: the penalty rises if the scenarios are so many times farther from the consensus than that moves,
# and falls in the opposite case.
IMBALANCE = 2.0
PENALTY_FACTOR = 1.5
PENALTY_RANGE = 1e3  # around the first penalty


class Hedging:
    """Its vectors have a row for each scenario: the shared columns of all stages, and last the total cost.

    The multiplier of the total cost is the scenario's density in the risk envelope.

    Attributes:
        bound: The last round's, which may be below an earlier one.
        consensus: The mean of the scenarios' points, among those that share a history.
        points: In each scenario's hull, where its last step ended.
        penalty: The weight of a squared distance, with each column measured by its spread at the start.
        relaxed: Whether the scenarios' integers are relaxed.
    """

    def __init__(
        self,
        graph: PolicyGraph,
        tree: Tree,
        scenarios: Scenarios,
        solver: ScenarioSolver,
        magnitude: float,
        relaxed: bool,
    ) -> None:
        self.relaxed = relaxed
        self._graph = graph
        self._tree = tree
        self._scenarios = scenarios
        self._solver = solver
        self._magnitude = magnitude
        self._envelope = Envelope(tree)
        self._everyone = np.arange(tree.count)
        self.shared = np.concatenate([self._everyone[:0], *scenarios.shared])
        self.stage_of_shared = np.repeat(np.arange(len(scenarios.shared)), [len(each) for each in scenarios.shared])
        self.multipliers = np.tile(np.eye(1, len(self.shared) + 1, len(self.shared)), (tree.count, 1))
        self.consensus = np.zeros_like(self.multipliers)
        self.bound, self.points = self._solve_scenarios()
        self.hulls = Hulls(self.points)
        self.consensus = self._averaged(self.points)
        self.penalty = 0.0
        self._first_penalty = 0.0
        self._metric = self._first_metric()

    def _first_metric(self) -> Array:
        """A column on which all agree so far is measured by its own size."""
        spreads = np.ptp(self.points, axis=0)
        spreads = np.where(spreads > INHERITED_VIOLATION, spreads, np.abs(self.points).max(axis=0).clip(min=1.0))
        metric = spreads**-2.0
        metric[-1] *= not self._envelope.is_point
        return metric

    def choose_penalty(self, upper: float) -> None:
        """Choose it so that the first steps move the multipliers by about as much as they have to move in all."""
        probabilities = self._tree.probabilities
        costs = float(probabilities @ np.abs(self.points[:, -1]) + np.ptp(self.points[:, -1])) or 1.0
        stake = min(SHARE_OF_GAP * (upper - self.bound), SHARE_OF_COSTS * costs)
        offsets = self.points - self.consensus
        offsets[:, -1] = self.points[:, -1] - probabilities @ self.points[:, -1]
        self.penalty = stake / (self._squared_norm(offsets) or 1.0)
        self._first_penalty = self.penalty

    def iterate(self) -> None:
        """Take some steps on the hulls, and then solve every scenario under the new multipliers."""
        disagreement = drift = 0.0
        for _ in range(STEPS_A_ROUND):
            before = self.consensus
            self._step()
            disagreement += self._squared_norm(self.points - self.consensus)
            drift += self._squared_norm(self.consensus - before)
        self.bound, vertices = self._solve_scenarios()
        self.hulls.add(vertices)
        if disagreement > IMBALANCE**2 * drift:
            self.penalty = min(self.penalty * PENALTY_FACTOR, self._first_penalty * PENALTY_RANGE)
        elif drift > IMBALANCE**2 * disagreement:
            self.penalty = max(self.penalty / PENALTY_FACTOR, self._first_penalty / PENALTY_RANGE)

    def _squared_norm(self, offsets: Array) -> float:
        return float(self._tree.probabilities @ offsets**2 @ self._metric)

    def _step(self) -> None:
        """One iteration of progressive hedging. A shared column's multipliers keep a mean of zero after any history."""
        penalties = self.penalty * self._metric
        self.points = self.hulls.steps(self.multipliers, self.consensus, penalties)
        self.consensus = self._averaged(self.points)
        self.multipliers += penalties * (self.points - self.consensus)
        if not self._envelope.is_point:
            costs = self.points[:, -1]
            mean = self._tree.probabilities @ costs  # which moves no projection, and would only cost digits
            wanted = self.multipliers[:, -1] + penalties[-1] * (costs - mean)
            self.multipliers[:, -1] = self._envelope.nearest(wanted)
            self.consensus[:, -1] = mean + (wanted - self.multipliers[:, -1]) / penalties[-1]

    def _averaged(self, points: Array) -> Array:
        averaged = points.copy()
        for stage in range(len(self._scenarios.shared)):
            own = np.flatnonzero(self.stage_of_shared == stage)
            averaged[:, own] = self._tree.mean(stage, points[:, own])
        return averaged

    def vertices_of(self, primal: Array) -> Array:
        return np.column_stack([primal[:, self.shared], self._scenarios.total_costs(self._everyone, primal)])

    def _priced(self, densities: Array, prices: Array) -> Task:
        scenarios = self._scenarios
        cost = densities[:, None] * scenarios.cost
        cost[:, self.shared] += prices
        return Task(self._everyone, cost, scenarios.lower, scenarios.upper)

    def _solve_scenarios(self) -> tuple[float, Array]:
        """The Lagrangian bound of the multipliers, and a new vertex for each hull."""
        densities = self.multipliers[:, -1]
        task = self._priced(densities, self.multipliers[:, :-1])
        found = self._solver.solve(task, self.relaxed)
        if len(infeasible := np.flatnonzero(found.status == INFEASIBLE)):
            raise Infeasible(f"{self._describe(infeasible[0])}, no decisions are feasible even with hindsight.")
        bound = float(self._tree.probabilities @ (found.objective + densities * self._scenarios.constant))
        if len(unbounded := np.flatnonzero(found.status == UNBOUNDED)):
            bound = -np.inf
            found.put(unbounded, self._solve_in_box(Task._make(part[unbounded] for part in task)))
        return bound, self.vertices_of(found.primal)

    def _solve_in_box(self, task: Task) -> Solutions:
        """A vertex far out along the ray keeps the next multipliers from making that ray pay."""
        size = BOX * max(self._magnitude, np.abs(self.consensus[:, :-1]).max(initial=0.0))
        task.lower[:, self.shared] = np.clip(-size, task.lower[:, self.shared], task.upper[:, self.shared])
        task.upper[:, self.shared] = np.clip(size, task.lower[:, self.shared], task.upper[:, self.shared])
        found = self._solver.solve(task, self.relaxed)
        if len(failed := np.flatnonzero(found.status)):
            where = self._describe(task.scenarios[failed[0]])
            raise UnsupportedError(
                f"Progressive hedging needs a finite optimum in every scenario, and finds none {where}. "
                "Bound the variables, or use 'sdro', which tells whether the model is unbounded."
            )
        return found

    def require_common_decisions(self) -> None:
        """If the scenarios cannot agree, the multipliers grow along prices at which each one pays, costs aside.

        That proves it, since prices with a mean of zero sum to nothing on common decisions.
        """
        prices = self.points[:, :-1] - self.consensus[:, :-1]
        prices *= self._metric[:-1]
        if (largest := np.abs(prices).max(initial=0.0)) <= FEASIBILITY:
            return
        prices /= largest
        prices -= self._averaged(np.column_stack([prices, prices[:, 0]]))[:, :-1]
        found = self._solver.solve(self._priced(np.zeros(self._tree.count), prices), self.relaxed)
        if not found.status.any() and self._tree.probabilities @ found.objective > INHERITED_VIOLATION:
            raise Infeasible("each scenario is feasible alone, but no decisions serve all that share a history.")

    def _describe(self, scenario: int) -> str:
        last = self._tree.stages[-1]
        node = self._graph.nodes[last.nodes[scenario]]
        return f"on a path that ends {situation(self._graph.stages[-1], last.points[scenario], node.name)}"
