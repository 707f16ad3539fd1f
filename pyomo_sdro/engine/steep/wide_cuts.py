"""Cuts over the whole range of states that matters to a utility.

Much of an expected utility comes from rare, poor paths, which sampling by probability does not meet. And a curved
future cost needs many cuts, each of which is only as good as the later cuts were when it was made. So each iteration
also follows a path that is tilted towards high marginal values, and now and then all trial points are cut again, stage
by stage from the last. That is known as experience replay, or batch learning.
"""

import itertools
from collections import defaultdict, deque
from functools import cached_property, partial

import numpy as np

from pyomo_sdro.common.arrays import Array
from pyomo_sdro.engine.multistage.evaluation import walkable
from pyomo_sdro.engine.multistage.passes import Passes
from pyomo_sdro.engine.stages.cuts.generator import CutGenerator, CutResult, Refinement
from pyomo_sdro.engine.stages.stage_solver import StageSolutions
from pyomo_sdro.engine.stages.value_model import NO_STATE
from pyomo_sdro.engine.traversal.walk import TrialPoint
from pyomo_sdro.graph.convex.functions import Function
from pyomo_sdro.graph.policy_graph import ROOT, PolicyGraph
from pyomo_sdro.graph.stage import Kind, is_steep_utility

_UTILITIES = (Function.ROOT, Function.INVERSE, Function.EXP, Function.NEGATIVE_LOG)
_MOST_STATES = 5  # of a stage. In more dimensions, cuts cannot cover a range.
_SMALL_TREE = 100, 1000  # histories before the last stage, and in all. Sampling soon meets all of its paths.
_STREAM = 4, 0  # of random numbers

_TILTS = (1.0, 2.0, 4.0, -1.0)  # in turn, the power of its marginal value that multiplies an outcome's weight
_LEAST_SHARE = 1e-12  # of the largest marginal value

# Marginal values that rise offset a cycle's discount, so tilted paths are longer. At most they have these many rounds.
_LONGER = 3  # times the mean of other paths
_FURTHER_ROUNDS = 20

_FIRST_REPLAY = 4  # an iteration. The wait for the next one doubles.
_REMEMBERED = 2000  # trial points of a stage

# From a state near the edge of a domain, passes climb away by one small step each. A ladder takes all steps at once.
_LADDER = 0.8 ** np.arange(1, 25)  # shares of the way from the costliest trial point to the cheapest
_LAST_LADDER = 16  # an iteration


class WideCuts(Refinement):
    """Does its work where a backward pass has ended, which is at the root."""

    def __init__(self, inner: CutGenerator) -> None:
        super().__init__(inner)
        self._points: dict[int, deque[TrialPoint]] = defaultdict(partial(deque, maxlen=_REMEMBERED))  # by stage
        self._tilts = itertools.cycle(_TILTS)
        self._iterations = 0
        self._next_replay = _FIRST_REPLAY
        self._is_replaying = False

    @staticmethod
    def applies(graph: PolicyGraph) -> bool:
        stages = graph.stages
        if not any(np.isin(stage.convex.functions, _UTILITIES).any() for stage in stages):
            return False
        # Where randomness only adds to the states, sampling meets their range, unless the utility is steep.
        compounds = any(len(stage.entries.of[Kind.TECHNOLOGY]) for stage in stages)
        if not (compounds or is_steep_utility(stages)):
            return False
        if graph.constraints or any(stage.integer.any() or len(stage.state) > _MOST_STATES for stage in stages):
            return False
        return not graph.finite or (len(stages) > 3 and not walkable(graph, *_SMALL_TREE))

    @cached_property
    def _passes(self) -> Passes:
        return Passes(self.model, self.model.search_generator(*_STREAM))

    def cut(
        self, node: int, state: Array, solutions: StageSolutions, boxed: bool = False, neighbours: bool = False
    ) -> CutResult:
        result = self.inner.cut(node, state, solutions, boxed, neighbours)
        if boxed or self._is_replaying or self.searches_outcomes:
            return result
        if node != ROOT:
            self._points[self.model.graph.nodes[node].stage].append((node, state))
            return result
        self._iterations += 1
        discount = min(node.discount for node in self.model.graph.nodes)
        rounds = int(_LONGER / (1 - discount)) + _FURTHER_ROUNDS if discount < 1 else 1
        returns = int(self._passes.sampler.rng.integers(rounds))
        choose = partial(self._tilted, next(self._tilts))
        _root, *path = self._passes.follow(ROOT, NO_STATE, choose, returns).trial_points
        self._passes.backward(path)
        if self._iterations == self._next_replay:
            self._next_replay *= 2
            self._replay()
        raised = self.solve_outcomes(ROOT, state)
        return result if raised.status.any() else self.inner.cut(ROOT, state, raised)

    def _tilted(self, tilt: float, node: int, state: Array) -> int:
        """Draw an outcome by its worst weight times a power of its marginal value."""
        sampler = self._passes.sampler
        if len(self.model.branching(node).outcomes.points) == 1:
            return 0
        solutions = self.solve_outcomes(node, state)
        marginal = np.abs(solutions.slopes).sum(axis=1)
        if solutions.status.any() or not marginal.any():
            return sampler.draw(node, state)
        weights = self.weigh(node, state, solutions.values).weights.clip(min=0.0)
        weights = weights * (marginal / marginal.max()).clip(min=_LEAST_SHARE) ** tilt
        return int(sampler.rng.choice(len(weights), p=weights / weights.sum())) if weights.any() else 0

    def _replay(self) -> None:
        for points in self._points.values() if self._iterations <= _LAST_LADDER else ():
            points.extend(self._ladder(points))
        self._is_replaying = True
        try:
            self._passes.backward([point for stage in sorted(self._points) for point in self._points[stage]])
        finally:
            self._is_replaying = False

    def _ladder(self, points: deque[TrialPoint]) -> list[TrialPoint]:
        """States between two of a stage's trial points, which crowd towards the costlier one."""
        node, _ = points[-1]
        pool = self.model.pool(node)
        states = sorted((state for _, state in points), key=pool.minorant_at)
        step = states[0] - states[-1]
        return [(node, states[-1] + share * step) for share in _LADDER] if step.any() else []
