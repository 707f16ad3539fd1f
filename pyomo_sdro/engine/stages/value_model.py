"""All nodes' cuts and LPs, with the one step that improves them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray, distinct_rows
from pyomo_sdro.engine.control.run import Run
from pyomo_sdro.engine.control.settings import Settings
from pyomo_sdro.engine.control.verdicts import Infeasible
from pyomo_sdro.engine.lp.cut_pool import CutPool
from pyomo_sdro.engine.lp.lagrangian import rounding_at
from pyomo_sdro.engine.stages import variants
from pyomo_sdro.engine.stages.job_size import is_small
from pyomo_sdro.engine.stages.kin import Family, Kin
from pyomo_sdro.engine.stages.mixed.pool_digits import has_digits
from pyomo_sdro.engine.stages.stage_data import Realisations, StageData
from pyomo_sdro.engine.stages.stage_solver import StageSolutions, StageSolver, kernel_bytes, solve_siblings
from pyomo_sdro.engine.stages.stored_bases import SmallStageSolver
from pyomo_sdro.engine.stages.tours import shortened
from pyomo_sdro.graph.criterion import Criterion
from pyomo_sdro.graph.outcomes import Outcomes, Stream, generator, list_outcomes, tree_sizes
from pyomo_sdro.graph.policy_graph import ROOT, PolicyGraph
from pyomo_sdro.risk.oracle import Oracle, Weights

Kept = TypeVar("Kept")

NO_STATE = np.zeros(0)
MIP_GAP = 1e-9
_VISITS_FOR_TOUR = 5
_CHUNK = 500  # LP solves between two looks at the clock
_LEAST_FOR_KERNEL = 30  # histories. Below that, loading compiled code costs more than it saves.
_KERNEL_MEMORY = 4e8  # bytes, for the kernels of all nodes


@dataclass
class Branching:
    """The outcomes after a node, ready to be solved and weighed."""

    outcomes: Outcomes
    realisations: Realisations
    criterion: Criterion
    last: bool  # whether they lie in the last stage, where all nodes have the same LP
    compiled: bool = False  # whether the job uses compiled code
    twin: "Branching | None" = None  # an earlier one, which differs only in its probabilities and criterion
    weights: list[tuple[float, Array, Array]] = field(default_factory=list)  # of recent cuts, with intercept and slope
    _visits: int = field(default=0, init=False)

    @cached_property
    def oracle(self) -> Oracle:
        return self.criterion.oracle(self.outcomes.points, self.compiled)

    @cached_property
    def groups(self) -> list[tuple[int, IntArray]]:
        """Children with the outcomes to solve there, in a good order and in pieces of bounded size."""
        if self.twin is not None:
            return self.twin.groups
        tour, nodes = self.realisations.tour, self.outcomes.nodes
        ends = [len(tour)]
        if not self.last and (nodes != nodes[0]).any():
            tour = tour[np.argsort(nodes[tour], kind="stable")]
            ends = [*(np.flatnonzero(np.diff(nodes[tour])) + 1).tolist(), len(tour)]
        return [
            (int(nodes[tour[start]]), tour[at : min(at + _CHUNK, end)])
            for start, end in pairwise([0, *ends])
            for at in range(start, end, _CHUNK)
        ]

    def visit(self) -> None:
        """Count a solve of all outcomes. Once there have been several, a better order pays for its search."""
        self._visits += 1
        if self._visits == _VISITS_FOR_TOUR:
            self.groups = [(child, shortened(part, self.outcomes.points)) for child, part in self.groups]

    def weigh(self, values: Array) -> Weights:
        return self.oracle(values, self.outcomes.probabilities)

    def remember(self, intercept: float, slope: Array, weights: Weights) -> None:
        if not self.criterion.neutral:
            self.weights[:] = *self.weights[-15:], (intercept, slope, weights.weights)


class ValueModel:
    """An outer approximation of every node's future cost. `check` is called between solves, and may raise."""

    def __init__(
        self, graph: PolicyGraph, settings: Settings, magnitude: float, check: Callable[[], None] = lambda: None
    ):
        self.graph, self.settings, self.magnitude, self.check = graph, settings, magnitude, check
        self.data, self.kin = StageData.of_all(graph), Kin(graph)
        self.pools: dict[int, CutPool] = {}
        self.lp_solves = 0
        self._solvers: dict[int, StageSolver] = {}
        self._mixed_solvers: dict[int, StageSolver] = {}
        self._integer = [bool(stage.integer.any()) for stage in graph.stages]
        self._kept: dict[Callable, Any] = {}
        self._branchings: dict[int, Branching] = {}
        self._twins: dict[bytes, Branching] = {}  # by their children
        self._relatives: dict[int, list[tuple[int, IntArray]]] = {}  # by the id of a family
        counts = [*map(len, graph.layers[:-1]), 1]
        memory = sum(count * kernel_bytes(stage) for count, stage in zip(counts, graph.stages, strict=True))
        worthwhile = sum(tree_sizes(graph)) >= _LEAST_FOR_KERNEL and memory <= _KERNEL_MEMORY
        self._small = is_small(graph, settings)
        self._stores_bases = self._small and worthwhile  # else only a policy, which may meet many paths, stores them
        self.kernel = worthwhile and not self._small if settings.lp_solver == "auto" else settings.lp_solver == "kernel"

    @property
    def whole_ball(self) -> bool:
        """Whether some node's worst case is searched for beyond its listed outcomes, by `solve_children`."""
        return any(node.criterion.whole_ball for node in self.graph.nodes)

    @property
    def cut_count(self) -> int:
        return sum(pool.count for pool in self.pools.values())

    def drive(self, algorithm: Callable[[], None], run: Run) -> None:
        """Run a driver's algorithm on this model."""
        algorithm()

    def kept(self, make: Callable[["ValueModel"], Kept]) -> Kept:
        """What `make` made of this model at the first call."""
        if make not in self._kept:
            self._kept[make] = make(self)
        return self._kept[make]

    def search_generator(self, *key: int) -> np.random.Generator:
        """For sampling paths. A resumed run has more cuts, and so does not repeat the paths of the one before."""
        return generator(self.settings.seed, Stream.SEARCH, self.settings.replication, self.cut_count, *key)

    def is_last(self, node: int) -> bool:
        return self.graph.is_last(self.graph.nodes[node].stage)

    def pool(self, node: int) -> CutPool:
        if node not in self.pools:
            self.pools[node] = CutPool(len(self.graph.stages[self.graph.nodes[node].stage].state))
        return self.pools[node]

    def has_lower_bound(self, node: int) -> bool:
        """Whether the values of the node's LP are lower bounds."""
        return self.is_last(node) or self.pool(node).bounding

    def solver(self, node: int) -> StageSolver:
        key = -1 if self.is_last(node) else node
        if key not in self._solvers:
            kind = self.solver_kind(node) if self._stores_bases else StageSolver
            self._solvers[key] = self.new_solver(node, self.kernel, kind=kind)
        return self._solvers[key]

    def is_mixed(self, node: int) -> bool:
        """Whether the node's LP is only a relaxation: its stage has integers, or its cuts have digits."""
        return self._integer[self.graph.nodes[node].stage] or (node in self.pools and has_digits(self.pools[node]))

    def precedes_mixed(self, node: int) -> bool:
        return any(self.is_mixed(child) for child, _ in self.branching(node).groups)

    def whole_solver(self, node: int) -> StageSolver:
        """As `solver`, but nothing is relaxed. The slopes of a mixed node then have no meaning."""
        if not self.is_mixed(node):
            return self.solver(node)
        key = -1 if self.is_last(node) else node
        if key not in self._mixed_solvers:
            self._mixed_solvers[key] = self.new_solver(node, self.kernel, (MIP_GAP, self.check))
        return self._mixed_solvers[key]

    def solver_kind(self, node: int) -> type[StageSolver]:
        """The first stage gains a cut between any two solves, so its bases would seldom serve again."""
        return SmallStageSolver if self._small and self.graph.nodes[node].stage > 0 else StageSolver

    def new_solver(
        self,
        node: int,
        kernel: bool = False,
        mip: tuple[float, Callable] | None = None,
        kind: type[StageSolver] = StageSolver,
    ) -> StageSolver:
        place, last = self.graph.nodes[node], self.is_last(node)
        pool, name = (CutPool(0), "") if last else (self.pool(node), place.name)
        return kind(self.data[place.stage], pool, name, kernel, mip, self.check)

    def branching(self, node: int) -> Branching:
        if node not in self._branchings:
            place, outcomes = self.graph.nodes[node], list_outcomes(self.graph, node)
            shares = self.kin.family(node) is not None
            if shares and (twin := self._twins.get(place.children.tobytes())) is not None:
                outcomes = replace(twin.outcomes, probabilities=outcomes.probabilities)
                own = outcomes, twin.realisations, place.criterion, twin.last, self.kernel
                self._branchings[node] = Branching(*own, twin)
            else:
                self.set_outcomes(node, outcomes)
                if shares:
                    self._twins[place.children.tobytes()] = self._branchings[node]
        return self._branchings[node]

    def set_outcomes(self, node: int, outcomes: Outcomes) -> None:
        place = self.graph.nodes[node]
        following = self.graph.following(place.stage)
        realisations, last = self.data[following].fill(outcomes.points), self.graph.is_last(following)
        self._branchings[node] = Branching(outcomes, realisations, place.criterion, last, self.kernel)

    def solve(
        self, node: int, realisations: Realisations, members: IntArray, states: Array, primal: bool = False
    ) -> StageSolutions:
        self.check()
        self.lp_solves += len(members)
        return self.solver(node).solve(realisations, members, states, primal)

    def solve_children(self, node: int, state: Array, primal: bool = False) -> StageSolutions:
        """Solve every outcome after the node, from this outgoing state."""
        branching = self.branching(node)
        branching.visit()
        if len(branching.groups) > 1 and not primal:
            solvers = [(self.solver(child), members) for child, members in branching.groups]
            if (solutions := solve_siblings(solvers, branching.realisations, state, self.check)) is not None:
                self.lp_solves += len(solutions.values)
                return solutions
        parts = [
            self.solve(child, branching.realisations, members, state[None], primal)
            for child, members in branching.groups
        ]
        return StageSolutions.joined(parts, [members for _, members in branching.groups])

    def _solve_anew(self, node: int, state: Array, kernel: bool) -> StageSolutions:
        """As `solve_children`, by new solvers that relax nothing."""
        branching, parts = self.branching(node), []
        for child, members in branching.groups:
            solver = self.new_solver(child, kernel, (MIP_GAP, self.check) if self.is_mixed(child) else None)
            parts.append(solver.solve(branching.realisations, members, state[None], False))
        return StageSolutions.joined(parts, [members for _, members in branching.groups])

    def add_feasibility_cuts(self, node: int, state: Array, solutions: StageSolutions) -> None:
        """Add feasibility cuts for the few worst of the infeasible solutions."""
        worst = sorted(solutions.reasons, key=lambda member: -solutions.values[member])
        if node == ROOT:
            raise Infeasible(solutions.reasons[worst[0]])
        for member in np.array(worst)[distinct_rows(solutions.slopes[worst].round(9))[0][:5]]:
            slope = solutions.slopes[member]
            self.pool(node).add_feasibility(
                float(solutions.values[member] - slope @ state), slope, solutions.reasons[member]
            )

    def weigh(self, node: int, state: Array, values: Array) -> Weights:
        """Apply the node's criterion to the values that its outcomes have from this outgoing state."""
        return self.branching(node).weigh(values)

    def minorant(self, node: int, state: Array, values: Array, slopes: Array) -> tuple[Weights, Array]:
        """The weights of the outcomes' minorants, and the slope of the cut that they give."""
        weights = self.weigh(node, state, values)
        return weights, weights.weights @ slopes

    def worst_case(self, node: int, state: Array) -> tuple[Outcomes, Array] | None:
        """The outcomes after a node with their worst weights, if each has an optimal decision."""
        solutions = (
            self._solve_anew(node, state, self.kernel)
            if self.precedes_mixed(node)
            else self.solve_children(node, state)
        )
        if solutions.status.any():
            return None
        return self.branching(node).outcomes, self.weigh(node, state, solutions.values).weights

    def add_cut(
        self, node: int, state: Array, values: Array, slopes: Array, share: bool = True, force: bool = False
    ) -> tuple[Weights, float]:
        """Add the cut that minorants of the outcomes' values give. Return their weights, and the gain at the state."""
        branching = self.branching(node)
        weights, slope = self.minorant(node, state, values, slopes)
        if node == ROOT:
            return weights, 0.0
        pool, variant = self.pool(node), self.settings.variant
        gain = _gain(pool, state, weights.value)
        if gain or force:  # far out, a cut that gains nothing may still be the one that bounds the LP
            intercept = weights.value - float(slope @ state + rounding_at(slope, state))
            pool.add_minorant(intercept, slope)
            if variant != "single_cut":
                variants.set_up(variant, pool, branching.criterion, branching.outcomes)
                intercepts = values - slopes @ state - rounding_at(slopes, state)
                variants.add_outcome_cuts(variant, pool, intercepts, slopes, weights)
            branching.remember(intercept, slope, weights)
        if share and (family := self.kin.family(node)) is not None:
            self._share_cut(node, family, state, values, slopes)
        return weights, gain

    def _share_cut(self, node: int, family: Family, state: Array, values: Array, slopes: Array) -> None:
        """Under the mean, one product gives the cuts of all relatives, whose own outcomes are then never listed."""
        table, outcomes = np.column_stack([values, slopes]), self.branching(node).outcomes
        if self.settings.variant != "single_cut" or (means := family.means(outcomes, table)) is None:
            for relative, members in self.relatives_of(node):
                self.add_cut(relative, state, values[members], slopes[members], share=False)
            return
        values, slopes = means[:, 0], means[:, 1:]
        intercepts = values - slopes @ state - rounding_at(slopes, state)
        for relative, value, intercept, slope in zip(
            family.relatives, values.tolist(), intercepts, slopes, strict=True
        ):
            if relative not in (node, ROOT) and _gain(pool := self.pool(relative), state, value):
                pool.add_minorant(intercept, slope)

    def relatives_of(self, node: int) -> list[tuple[int, IntArray]]:
        """The other nodes whose outcomes are all among this one's, as in a Markov chain, and where they stand."""
        if (family := self.kin.family(node)) is None:
            return []
        if id(family) not in self._relatives:
            members = family.members(self.branching(node).outcomes)
            self._relatives[id(family)] = list(zip(family.relatives, members, strict=True))
        return [pair for pair in self._relatives[id(family)] if pair[0] != node]

    def outgoing(self, node: int, primal: Array) -> Array:
        return primal[..., self.graph.stages[self.graph.nodes[node].stage].state]

    def cold_bound(self) -> float:
        """The bound from new HiGHS models, which owe nothing to an earlier basis."""
        solutions = self._solve_anew(ROOT, NO_STATE, False)
        return -np.inf if solutions.status.any() else self.weigh(ROOT, NO_STATE, solutions.values).value


def _gain(pool: CutPool, state: Array, value: float) -> float:
    """By how much a cut of this value would raise the others, beyond rounding."""
    gain = value - pool.minorant_at(state) if pool.count else np.inf
    return gain if gain > 1e-8 + 1e-11 * abs(value) else 0.0
