"""Follow the cuts' policy down every path, which gives its exact value."""

from dataclasses import dataclass, field

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray, distinct_rows
from pyomo_sdro.engine.control.plan import Plan, Step
from pyomo_sdro.engine.control.run import Run
from pyomo_sdro.engine.lp.batch import OPTIMAL
from pyomo_sdro.engine.multistage.passes import TrialPoint
from pyomo_sdro.engine.stages.value_model import NO_STATE, ValueModel
from pyomo_sdro.graph.outcomes import tree_sizes
from pyomo_sdro.graph.policy_graph import ROOT, PolicyGraph


@dataclass
class Sweep:
    value: float  # of the policy. Infinite if it leads to an outcome without an optimal decision.
    weights: Array | None  # the worst ones over the second stage's outcomes, after a single first decision
    plan: Plan
    layers: list[list[TrialPoint]]  # from the root to the last stage but one. Histories with equal states are merged.
    shortfalls: list[Array] = field(default_factory=list)  # for each trial, its exact future cost less that by the cuts


def walkable(graph: PolicyGraph, inner: float, whole: float) -> bool:
    """Whether the histories before the last stage, and all, are at most so many, and their decisions fit in memory."""
    sizes = tree_sizes(graph)
    numbers = sum(size * len(stage.columns) for size, stage in zip(sizes[:-1], graph.stages, strict=False))
    return sum(sizes[:-1]) <= inner and (sum(sizes) <= whole or len(sizes) <= 2) and numbers <= 3e7


def evaluate(model: ValueModel, run: Run) -> Sweep:
    """Sweep, and keep the policy if it is the best so far."""
    swept, found = _sweep(model), run.found
    if swept.value < found.objective:
        found.objective, found.plan = swept.value, swept.plan
        found.worst = (
            None if swept.weights is None else (model.branching(swept.layers[1][0][0]).outcomes, swept.weights)
        )
    return swept


def _sweep(model: ValueModel) -> Sweep:
    """The last stage's solves, which no later cut can change, are turned into cuts on the way."""
    result = Sweep(np.inf, None, {}, [[(ROOT, NO_STATE)]])
    links: list[list[tuple[Array, IntArray]]] = []  # for each trial, its outcomes' own costs and next trials
    expected = [np.full(1, -np.inf)]
    for stage in range(len(model.graph.stages) - 1):
        following, link, future, result.plan[stage] = _advance(model, stage, result.layers[-1])
        result.layers.append(following)
        links.append(link)
        expected.append(future)
        if not following:
            result.shortfalls = [np.zeros(len(layer)) for layer in result.layers]
            return result
    values = np.full(len(result.layers[-1]), np.inf)
    for place, (node, state) in enumerate(result.layers[-1]):
        solutions = model.solve_children(node, state)
        if solutions.reasons:
            model.add_feasibility_cuts(node, state, solutions)
        elif not solutions.status.any():
            weights = model.add_cut(node, state, solutions.values, solutions.slopes)[0]
            values[place], result.weights = weights.value, weights.weights
    for depth in range(len(links) - 1, -1, -1):
        result.shortfalls.insert(0, values - expected[depth + 1])
        later, values = np.append(values, np.inf), np.full(len(links[depth]), np.inf)
        for place, (costs, successors) in enumerate(links[depth]):
            if np.isfinite(totals := costs + later[successors]).all():
                weights = model.branching(result.layers[depth][place][0]).weigh(totals)
                values[place] = weights.value
                result.weights = weights.weights if depth == 1 else result.weights
    result.shortfalls.insert(0, np.zeros(1))
    result.value = float(values[0])
    if not links or len(links[0][0][0]) > 1:
        result.weights = None
    return result


def _advance(model: ValueModel, stage: int, trials: list[TrialPoint]) -> tuple[list[TrialPoint], list, Array, Step]:
    columns, state_columns = len(model.graph.stages[stage].columns), model.graph.stages[stage].state
    situations, decisions, futures, costs, solved = [], [], [], [], []
    for node, state in trials:
        solutions, outcomes = model.solve_children(node, state, primal=True), model.branching(node).outcomes
        if solutions.reasons:
            model.add_feasibility_cuts(node, state, solutions)
        good = solutions.status == OPTIMAL
        situations.append(Step.situations_of(outcomes.nodes, outcomes.points, state[None])[good])
        decisions.append(solutions.primal[good, :columns])
        futures.append(solutions.primal[good, columns])
        costs.append(solutions.values - solutions.primal[:, columns])
        solved.append(good)
    step = Step(np.vstack(situations), np.vstack(decisions))
    first, group = distinct_rows(np.column_stack([step.situations[:, 0], step.decisions[:, state_columns]]))
    successors = np.full(sum(map(len, solved)), -1)
    successors[np.concatenate(solved)] = group
    links = list(zip(costs, np.split(successors, np.cumsum(list(map(len, solved)))[:-1]), strict=True))
    following = [(int(step.situations[at, 0]), step.decisions[at, state_columns]) for at in first]
    return following, links, np.concatenate(futures)[first], step
