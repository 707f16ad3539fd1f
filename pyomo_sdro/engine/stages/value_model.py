"""The outer approximation of every node's future cost: its cuts, its LPs, and the step that adds a cut."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray, distinct_rows
from pyomo_sdro.common.tolerances import CUT_VIOLATION
from pyomo_sdro.engine.control.settings import Settings
from pyomo_sdro.engine.control.verdicts import Infeasible
from pyomo_sdro.engine.lp.backend import SUBSOLVER_ONLY, Backends
from pyomo_sdro.engine.lp.cut_pool import CutPool
from pyomo_sdro.engine.lp.lagrangian import rounding_at
from pyomo_sdro.engine.stages.backend_choice import JobBackends
from pyomo_sdro.engine.stages.branching import Branching
from pyomo_sdro.engine.stages.cuts import variants
from pyomo_sdro.engine.stages.cuts.benders import BendersCuts
from pyomo_sdro.engine.stages.cuts.generator import CutGenerator, Refinement
from pyomo_sdro.engine.stages.cuts.sharing import CutSharing, SharingGroup
from pyomo_sdro.engine.stages.stage_data import Realisations, StageData
from pyomo_sdro.engine.stages.stage_solver import MOST_FEASIBILITY_CUTS, StageSolutions, StageSolver
from pyomo_sdro.graph.outcomes import Outcomes, Stream, generator, list_outcomes
from pyomo_sdro.graph.policy_graph import ROOT, PolicyGraph
from pyomo_sdro.risk.oracle import Weights

NO_STATE = np.zeros(0)
_SLOPE_DIGITS = 9  # feasibility cuts whose slopes agree to so many are parallel, and only the deepest is added
_RELATIVE_ROUNDING = 1e-11  # of a cut's height


class ValueModel:
    """The cuts and LPs of all nodes of a graph.

    Args:
        magnitude: The size of the largest quantity in the data.
        check: Is called between solves, and raises at a limit.
        refinements: Each of these that applies to the graph wraps the Benders cuts. `engine.assembly` passes all.
    """

    def __init__(
        self,
        graph: PolicyGraph,
        settings: Settings,
        magnitude: float,
        check: Callable[[], None] = lambda: None,
        refinements: Sequence[type[Refinement]] = (),
    ):
        self.graph = graph
        self.settings = settings
        self.magnitude = magnitude
        self.check = check
        self.refinements = refinements
        self.data = StageData.of_all(graph)
        self.sharing = CutSharing(graph)
        self.pools: dict[int, CutPool] = {}
        self.lp_solves = 0
        self._solvers: dict[int, StageSolver] = {}
        self._exact_solvers: dict[int, StageSolver] = {}
        self._branchings: dict[int, Branching] = {}
        self._first_branchings: dict[bytes, Branching] = {}  # by their children
        self.backends = JobBackends(graph, settings)
        self.cuts: CutGenerator = BendersCuts(self)
        for refinement in refinements:
            if refinement.applies(graph):
                self.cuts = refinement(self.cuts)

    def without_cuts(self, graph: PolicyGraph | None = None, settings: Settings | None = None) -> "ValueModel":
        """A new model with the same refinements, and by default on the same graph with the same settings."""
        return ValueModel(graph or self.graph, settings or self.settings, self.magnitude, self.check, self.refinements)

    @property
    def cut_count(self) -> int:
        return sum(pool.count for pool in self.pools.values())

    def search_generator(self, *key: int) -> np.random.Generator:
        """For sampling paths. A resumed run has more cuts, and so does not repeat the paths of the one before."""
        return generator(self.settings.seed, Stream.SEARCH, self.settings.replication, self.cut_count, *key)

    def is_last(self, node: int) -> bool:
        return self.graph.is_last(self.graph.nodes[node].stage)

    def pool(self, node: int) -> CutPool:
        if node not in self.pools:
            self.pools[node] = CutPool(len(self.graph.stages[self.graph.nodes[node].stage].state))
        return self.pools[node]

    def replace_pool(self, node: int, pool: CutPool) -> None:
        """Give a node other cuts, as a driver does whose sample has changed. Its solvers are opened anew."""
        self.pools[node] = pool
        self._solvers.pop(node, None)
        self._exact_solvers.pop(node, None)

    def has_lower_bound(self, node: int) -> bool:
        """Whether the values of the node's LP are lower bounds."""
        return self.is_last(node) or self.pool(node).bounding

    def solver(self, node: int) -> StageSolver:
        key = -1 if self.is_last(node) else node
        if key not in self._solvers:
            self._solvers[key] = self.new_solver(node, self.backends.for_training(self.graph.nodes[node].stage))
        return self._solvers[key]

    def exact_solver(self, node: int) -> StageSolver:
        """A solver that relaxes nothing, for deciding. Unless it is the node's `solver`, its slopes have no meaning."""
        if self.cuts.exact_solver_type(node) is StageSolver:
            return self.solver(node)
        key = -1 if self.is_last(node) else node
        if key not in self._exact_solvers:
            self._exact_solvers[key] = self.new_solver(node, self.backends, exact=True)
        return self._exact_solvers[key]

    def new_solver(self, node: int, backends: Backends = SUBSOLVER_ONLY, exact: bool = False) -> StageSolver:
        """A solver that owes nothing to an earlier basis. Unless `exact`, it solves the node's LP relaxation."""
        place = self.graph.nodes[node]
        pool, name = (CutPool(0), "") if self.is_last(node) else (self.pool(node), place.name)
        kind = self.cuts.exact_solver_type(node) if exact else StageSolver
        return kind(self.data[place.stage], pool, name, backends, self.check)

    def branching(self, node: int) -> Branching:
        """The outcomes after a node. Nodes with the same children share all but their probabilities and criterion."""
        if node in self._branchings:
            return self._branchings[node]
        place = self.graph.nodes[node]
        outcomes = list_outcomes(self.graph, node)
        shares = self.sharing.group_of(node) is not None
        if shares and (twin := self._first_branchings.get(place.children.tobytes())) is not None:
            outcomes = replace(twin.outcomes, probabilities=outcomes.probabilities)
            self._branchings[node] = Branching(
                outcomes, twin.realisations, place.criterion, twin.last, self.backends.compiled, twin
            )
        else:
            self.set_outcomes(node, outcomes)
            if shares:
                self._first_branchings[place.children.tobytes()] = self._branchings[node]
        return self._branchings[node]

    def set_outcomes(self, node: int, listed: Outcomes) -> None:
        """Make these the nominal outcomes after a node, as a driver does that has drawn its own sample."""
        self.replace_outcomes(node, self.cuts.starting_outcomes(node, listed))

    def replace_outcomes(self, node: int, outcomes: Outcomes) -> None:
        """Solve exactly these outcomes after a node from now on. This is for a generator that searches for them."""
        stage = self.graph.next_stage(node)
        realisations = self.data[stage].fill(outcomes.points)
        criterion = self.graph.nodes[node].criterion
        self._branchings[node] = Branching(
            outcomes, realisations, criterion, self.graph.is_last(stage), self.backends.compiled
        )

    def solve(
        self, node: int, realisations: Realisations, members: IntArray, states: Array, primal: bool = False
    ) -> StageSolutions:
        self.check()
        self.lp_solves += len(members)
        return self.solver(node).solve(realisations, members, states, primal)

    def solve_children(self, node: int, state: Array, primal: bool = False) -> StageSolutions:
        """Solve every outcome after the node, from the state that it hands on."""
        return self.cuts.solve_outcomes(node, state, primal)

    def solve_anew(self, node: int, state: Array, backends: Backends) -> StageSolutions:
        """As `solve_children`, by new solvers that relax nothing."""
        branching, parts = self.branching(node), []
        for child, members in branching.groups:
            solver = self.new_solver(child, backends, exact=True)
            parts.append(solver.solve(branching.realisations, members, state[None], False))
        return StageSolutions.joined(parts, [members for _, members in branching.groups])

    def add_feasibility_cuts(self, node: int, state: Array, solutions: StageSolutions) -> None:
        """Add feasibility cuts for the few most violated of the infeasible solutions. At the root, raise."""
        by_violation = sorted(solutions.reasons, key=lambda member: -solutions.values[member])
        if node == ROOT:
            raise Infeasible(solutions.reasons[by_violation[0]])
        deepest, _ = distinct_rows(solutions.slopes[by_violation].round(_SLOPE_DIGITS))
        members = np.array(by_violation)[deepest[:MOST_FEASIBILITY_CUTS]].tolist()
        cuts = []
        for member in members:
            amounts, slopes = solutions.conflicts.get(member, (solutions.values[[member]], solutions.slopes[[member]]))
            cuts += [(amount, slope, solutions.reasons[member]) for amount, slope in zip(amounts, slopes, strict=True)]
        cuts.sort(key=lambda cut: -cut[0])
        deepest, _ = distinct_rows(np.array([slope for _, slope, _ in cuts]).round(_SLOPE_DIGITS))
        for amount, slope, reason in (cuts[at] for at in deepest):
            self.pool(node).add_feasibility(float(amount - slope @ state), slope, reason)

    def weigh(self, node: int, state: Array, values: Array) -> Weights:
        """Apply the node's criterion to the values that its outcomes have from this outgoing state."""
        return self.cuts.weigh(node, state, values)

    def minorant(self, node: int, state: Array, values: Array, slopes: Array) -> tuple[Weights, Array]:
        """The weights of the outcomes' minorants, and the slope of the cut that they give."""
        return self.cuts.minorant(node, state, values, slopes)

    def add_cut(
        self, node: int, state: Array, values: Array, slopes: Array, share: bool = True, force: bool = False
    ) -> tuple[Weights, float]:
        """Add the cut that minorants of the outcomes' values give. Return their weights, and the gain at the state.

        A cut that gains nothing is left out unless `force`. With `share`, other nodes get cuts from the same minorants.
        """
        branching = self.branching(node)
        weights, slope = self.minorant(node, state, values, slopes)
        if node == ROOT:
            return weights, 0.0
        pool = self.pool(node)
        gain = _gain(pool, state, weights.value)
        if gain or force:
            intercept = weights.value - float(slope @ state + rounding_at(slope, state))
            pool.add_minorant(intercept, slope)
            if (variant := self.settings.variant) != "single_cut":
                variants.set_up(variant, pool, branching.criterion, branching.outcomes)
                variants.add_outcome_cuts(variant, pool, _intercepts(values, slopes, state), slopes, weights)
            branching.remember(intercept, slope, weights)
        if share and (group := self.sharing.group_of(node)) is not None:
            self._share_cut(node, group, state, values, slopes)
        return weights, gain

    def _share_cut(self, node: int, group: SharingGroup, state: Array, values: Array, slopes: Array) -> None:
        """Under the mean, one product gives the cuts of all sharers, whose own outcomes are then never listed."""
        means = None
        if self.settings.variant == "single_cut":
            means = group.means(self.branching(node).outcomes, np.column_stack([values, slopes]))
        if means is None:
            for sharer, members in self.sharers_of(node):
                self.add_cut(sharer, state, values[members], slopes[members], share=False)
            return
        heights = means[:, 0]
        slopes = means[:, 1:]
        cuts = zip(group.sharers, heights.tolist(), _intercepts(heights, slopes, state), slopes, strict=True)
        for sharer, height, intercept, slope in cuts:
            if sharer not in (node, ROOT) and _gain(pool := self.pool(sharer), state, height):
                pool.add_minorant(intercept, slope)

    def sharers_of(self, node: int) -> list[tuple[int, IntArray]]:
        """The other nodes whose outcomes are all among this one's, as in a Markov chain, and where they stand."""
        if (group := self.sharing.group_of(node)) is None:
            return []
        members = group.members(self.branching(node).outcomes)
        return [(sharer, places) for sharer, places in zip(group.sharers, members, strict=True) if sharer != node]

    def outgoing(self, node: int, primal: Array) -> Array:
        return primal[..., self.graph.stages[self.graph.nodes[node].stage].state]

    def cold_bound(self) -> float:
        """The bound from new models in the subsolver, which owe nothing to an earlier basis."""
        solutions = self.solve_anew(ROOT, NO_STATE, SUBSOLVER_ONLY)
        return -np.inf if solutions.status.any() else self.weigh(ROOT, NO_STATE, solutions.values).value


def _intercepts(heights: Array, slopes: Array, state: Array) -> Array:
    """The intercepts of planes with these heights at the state, lowered by what rounding may have added."""
    return heights - slopes @ state - rounding_at(slopes, state)


def _gain(pool: CutPool, state: Array, height: float) -> float:
    """By how much a cut of this height at the state would raise the others, beyond rounding."""
    gain = height - pool.minorant_at_feasible(state) if pool.count else np.inf
    return gain if gain > CUT_VIOLATION + _RELATIVE_ROUNDING * abs(height) else 0.0
