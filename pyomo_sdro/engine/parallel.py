"""Exact passes and SDDP passes on workers that keep their LPs warm. Only states and cuts travel."""

import contextlib
import copy
from collections.abc import Callable, Generator, Iterator
from typing import Any

import numpy as np

from pyomo_sdro.arrays import Array, IntArray
from pyomo_sdro.engine.lp.cut_pool import CutPool, Cuts
from pyomo_sdro.engine.passes import Learnt, Passes
from pyomo_sdro.engine.run import Run
from pyomo_sdro.engine.settings import Settings
from pyomo_sdro.engine.stage_solver import Answers
from pyomo_sdro.engine.two_stage import FIRST
from pyomo_sdro.engine.value_model import ValueModel
from pyomo_sdro.engine.workers import Team
from pyomo_sdro.graph.outcomes import Outcomes
from pyomo_sdro.graph.policy_graph import PolicyGraph


def _recourse_model(graph: PolicyGraph, settings: Settings, magnitude: float, outcomes: Outcomes) -> ValueModel:
    model = ValueModel(graph, settings, magnitude)
    model.set_outcomes(FIRST, outcomes)
    return model


def _solve_share(model: ValueModel, task: tuple[Array, IntArray]) -> Answers:
    (state, members), branching = task, model.branching(FIRST)
    return model.solve(int(branching.outcomes.nodes[0]), branching.filled, members, state[None])


@contextlib.contextmanager
def exact_passes(model: ValueModel, run: Run) -> Iterator[Callable[[Array], Answers]]:
    """Give a function that solves all second-stage outcomes at a state, each worker its own stretch of the tour."""
    if run.crew is None:
        yield lambda state: model.solve_children(FIRST, state)
        return
    branching = model.branching(FIRST)
    shares = np.array_split(branching.filled.tour, min(run.crew.size, len(branching.filled.tour)))
    recipe = _recourse_model, model.graph, model.settings, model.magnitude, branching.outcomes
    with Team(run.crew, lambda: recipe, run.check) as team:

        def solve_all(state: Array) -> Answers:
            parts = team.each(_solve_share, [(state, share) for share in shares])
            model.lp_solves += len(branching.filled.tour)
            return Answers.joined(parts, shares)

        yield solve_all


def _copy_of_model(graph: PolicyGraph, settings: Settings, magnitude: float, pools: dict[int, CutPool]) -> ValueModel:
    model = ValueModel(graph, settings, magnitude)
    model.pools = copy.deepcopy(pools)
    return model


def _since(model: ValueModel, counts: dict[int, int]) -> dict[int, Cuts]:
    return {
        node: pool.cuts(counts.get(node, 0)) for node, pool in model.pools.items() if pool.count > counts.get(node, 0)
    }


def _counts(model: ValueModel) -> dict[int, int]:
    return {node: pool.count for node, pool in model.pools.items()}


def _run_passes(
    model: ValueModel, task: tuple[list[dict[int, Cuts]], int, int]
) -> tuple[dict[int, Cuts], list[Learnt], int]:
    news, count, number = task
    for cuts in news:
        for node, new in cuts.items():
            model.pool(node).extend(new)
    known, solves = _counts(model), model.lp_solves
    passes = Passes(model, model.search_generator(number))
    learnt = [passes.backward(passes.forward()[1:]) for _ in range(count)]
    return _since(model, known), learnt, model.lp_solves - solves


class PassTeam:
    """Each round, every worker samples its own paths and adds its own cuts. Then all exchange what they found."""

    def __init__(self, model: ValueModel, team: Team, lanes: int) -> None:
        self._model, self._team, self._rounds = model, team, 0
        self._news: list[list[dict[int, Cuts]]] = [[] for _ in range(lanes)]
        self._known = _counts(model)

    def round(self, passes: int) -> list[Learnt]:
        model, lanes = self._model, min(len(self._news), passes)
        own, tasks = _since(model, self._known), []
        for lane, news in enumerate(self._news):
            news.append(own)
            if lane < lanes:
                share = passes // lanes + (lane < passes % lanes)
                tasks.append(
                    ([] if self._team.is_new(lane) else list(news), share, self._rounds * len(self._news) + lane)
                )
                news.clear()
        learnt: list[Learnt] = []
        for lane, (cuts, found, solves) in enumerate(self._team.each(_run_passes, tasks)):
            for node, new in cuts.items():
                model.pool(node).extend(new)
            for news in self._news[:lane] + self._news[lane + 1 :]:
                news.append(cuts)
            learnt, model.lp_solves = learnt + found, model.lp_solves + solves
        self._known, self._rounds = _counts(model), self._rounds + 1
        return learnt


def sampled_passes(passes: Passes, run: Run) -> Generator[Learnt, None, None]:
    """Yield after each forward and backward pass, for as long as asked."""
    model = passes.model
    while run.crew is None:
        yield passes.backward(passes.forward())

    def recipe() -> tuple[Any, ...]:
        return _copy_of_model, model.graph, model.settings, model.magnitude, model.pools

    with Team(run.crew, recipe, run.check) as workers:
        team, each = PassTeam(model, workers, run.crew.size), 1
        while True:
            solves, left = model.lp_solves, (run.settings.iteration_limit or np.inf) - run.iteration
            learnt = team.round(int(max(min(each * run.crew.size, left), 1)))
            # Enough work in a round to outweigh the exchange, and no more, since workers do not see each other's cuts.
            each = int(np.clip(4000 * len(learnt) // (model.lp_solves - solves + 1), 1, 8))
            bound = passes.bound()
            yield from (Learnt(bound, each_pass.gain, each_pass.size) for each_pass in learnt)
