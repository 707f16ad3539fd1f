"""Cuts that skip the slow rise of a bound whose discount is near one, by the error bounds of MacQueen and Porteus.

Value iteration finds the shape of the future cost in a few rounds, but its level only at the rate of the discount. Let
V be any function, and W one round of value iteration applied to it, or less. If W - V is at least d at every state,
the true future cost is at least V + d / (1 - discount). Here V and W are cuts at a grid of states, and d is found
over all states by LPs. So the shifted cuts are valid however poor the grid is.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_sdro.backends.subsolver import open_model
from pyomo_sdro.backends.warm_model import OPTIMAL
from pyomo_sdro.common.arrays import Array
from pyomo_sdro.common.tolerances import CUT_VIOLATION, NEGLIGIBLE
from pyomo_sdro.engine.cycles.grid_iteration import GridIteration, Planes, spread_out
from pyomo_sdro.engine.lp.cut_pool import CutPool
from pyomo_sdro.engine.stages.value_model import ValueModel
from pyomo_sdro.graph.policy_graph import ROOT

_LONG_PATH = 20  # rounds, on average. On shorter paths, passes raise the level as fast.
_MOST_POLISHES = 10
_RELATIVE_COST = 0.25  # its solves are in large batches, and so are about this much cheaper than those of a pass
_BACK_OFF = 2  # times as long a wait after an attempt that raised no cut

# A grid starts with trial points, which take up to half of it. After an attempt that has filled it, its size doubles.
_FIRST_GRID_SIZE = 24
_LARGEST_GRID_SIZE = 192
_REMEMBERED = 200  # trial points of a stage
_LATEST = 12  # of them, which tell where the policy is now
_REGION = 3  # times their typical distance from their median
_GRID_DIGITS = 6

# The rounds of value iteration end when more of them could add only this share to what the cuts gain.
_SHARE_LEFT = 0.01
_MOST_ROUNDS = 50
_LEAST_GAIN = 1e-8  # of the future cost, for which cuts are worth extrapolating


class Extrapolation:
    """Keeps the latest trial points of each stage, and extrapolates from them whenever training has paid for that."""

    def __init__(self, model: ValueModel) -> None:
        self._model = model
        graph = model.graph
        self._recent = {at: dict[bytes, Array]() for at in graph.stages_after(len(graph.stages) - 1)}
        self._grid_size = _FIRST_GRID_SIZE
        self._has_helped = False
        self._polishes = 0
        self._due = 0.0  # a number of LP solves
        self._patience = 1.0  # times the effort of the last attempt, that training must spend before the next

    @cached_property
    def _is_worthwhile(self) -> bool:
        """Whether paths are long, the cuts are plain, and a constant added to all costs comes back discounted."""
        model = self._model
        slow = 1 / (1 - model.graph.nodes[-1].discount) >= _LONG_PATH
        shifts = all(model.graph.nodes[node].criterion.shifts for node in model.graph.nodes_on_cycle)
        return slow and shifts and not (model.cuts.searches_outcomes or model.cuts.paths_recombine)

    def note(self, node: int, state: Array) -> None:
        """Remember a trial point."""
        recent = self._recent.get(self._model.graph.nodes[node].stage)
        if recent is not None and self._is_worthwhile:
            key = state.round(_GRID_DIGITS).tobytes()
            recent.pop(key, None)
            recent[key] = state
            if len(recent) > _REMEMBERED:
                del recent[next(iter(recent))]

    def try_if_due(self) -> bool:
        """Extrapolate if training has paid for it, and return whether that raised a cut."""
        return self._model.lp_solves >= self._due and self._attempt()

    def polish(self) -> bool:
        """Extrapolate before a run settles, and return whether that raised a cut.

        Most of the objective is then a constant, so a relative gap says little of the decisions.
        """
        if not self._has_helped or self._polishes == _MOST_POLISHES:
            return False
        self._polishes += 1
        return self._attempt()

    def _attempt(self) -> bool:
        model = self._model
        if not all(self._recent.values()):
            return False
        solves_before = model.lp_solves
        size = self._grid_size
        grids = {at: _first_grid(np.array(list(recent.values())), size // 2) for at, recent in self._recent.items()}
        iteration = GridIteration(model, grids, size)
        raised = extrapolate(model, iteration)
        if any(len(grid) == size for grid in iteration.grids.values()):
            self._grid_size = min(2 * size, _LARGEST_GRID_SIZE)
        self._has_helped |= raised
        self._patience = 1.0 if raised else _BACK_OFF * self._patience
        self._due = model.lp_solves + _RELATIVE_COST * self._patience * (model.lp_solves - solves_before)
        return raised


def _first_grid(states: Array, size: int) -> Array:
    """States that are spread over the region of the latest ones. In a far and sparse region, slopes settle slowly."""
    centre = np.median(states[-_LATEST:], axis=0)
    from_centre = np.abs(states - centre).sum(axis=1)
    radius = _REGION * np.median(from_centre[-_LATEST:])
    return spread_out(states[-1:], states[from_centre <= radius], size - 1)


def extrapolate(model: ValueModel, iteration: GridIteration) -> bool:
    """Add the shifted cuts that value iteration gives. Return whether any raised its node."""
    graph = model.graph
    if (found := _iterate(model, iteration)) is None:
        return False
    cuts, least_rise = found
    raised = False
    for node, planes in cuts.items():
        shift = graph.nodes[node].discount * least_rise / (1 - graph.nodes[-1].discount)
        raised |= _add_highest(model.pool(node), planes, shift, iteration.grids[graph.nodes[node].stage])
    if raised:
        _cut_entrances(model, iteration.grids[len(graph.stages) - 1])
    return raised


def _iterate(model: ValueModel, iteration: GridIteration) -> tuple[dict[int, Planes], float] | None:
    """The cuts of the last round and their least rise, or None if they cannot raise the model's own.

    The largest rise on the grid tells how high more rounds could lift the cuts at best.
    """
    graph = model.graph
    stage = len(graph.stages) - 1
    returning = graph.layers[-1]
    lift = graph.nodes[-1].discount / (1 - graph.nodes[-1].discount)  # for each unit of rise
    known = {node: Planes(*model.pool(node).minorants()) for node in returning}
    after = {node: known[node].highest_at(iteration.grids[stage]) for node in returning}
    next_proof = 0  # a round. A proof takes an LP for each plane, so one that falls short doubles the wait.
    for rounds in range(1, _MOST_ROUNDS + 1):
        before = {node: after[node] for node in returning}
        if (swept := iteration.one_round(before)) is None:
            return None
        after = swept
        is_last = rounds == _MOST_ROUNDS
        if iteration.has_grown and not is_last:
            continue
        grid = iteration.grids[stage]
        heights = np.array([after[node].at(grid) for node in returning])
        rises = heights - [before[node].at(grid) for node in returning]
        most_gain = (heights + lift * rises.max() - [known[node].at(grid) for node in returning]).max()
        if most_gain <= _LEAST_GAIN * np.abs(heights).max():
            return None
        enough = rises.max() - _SHARE_LEFT * most_gain / lift
        if is_last or (rises.min() >= enough and rounds >= next_proof):
            least_rise = min(_least_rise(model, node, before[node], after[node]) for node in returning)
            if least_rise >= enough or (is_last and least_rise > -np.inf):
                return after, least_rise
            next_proof = 2 * rounds
    return None


def _cut_entrances(model: ValueModel, grid: Array) -> None:
    """Cut the nodes that lead into the cycle at the whole grid, or the first decision is drawn to their old cuts."""
    graph = model.graph
    for node in graph.parents_of(graph.next_stage(len(graph.nodes) - 1)):
        if node != ROOT and node not in graph.nodes_on_cycle:
            for state in grid:
                solutions = model.solve_children(node, state)
                if not solutions.status.any():
                    model.add_cut(node, state, solutions.values, solutions.slopes, share=False)


def _least_rise(model: ValueModel, node: int, before: Planes, after: Planes) -> float:
    """The minimum of `after` less `before` over all states that the node may hand on, by one LP a plane of `before`."""
    data = model.data[model.graph.nodes[node].stage]
    state = data.stage.state
    on_states, cut_lower = model.pool(node).feasibility()
    rows = np.block([[-after.slopes, np.ones((len(after.slopes), 1))], [on_states, np.zeros((len(cut_lower), 1))]])
    program = open_model(
        np.append(np.zeros(len(state)), 1.0),
        np.append(data.lower[state], -np.inf),
        np.append(data.upper[state], np.inf),
        sparse.csr_array(rows),
        np.append(after.intercepts, cut_lower),
        np.full(len(rows), np.inf),
        presolve=False,
        dual_tolerance=NEGLIGIBLE,
    )
    least = np.inf
    for intercept, slope in zip(*before, strict=True):
        program.set_costs(np.arange(len(state)), -slope)
        if program.attempt(model.check) != OPTIMAL:
            return -np.inf
        least = min(least, program.objective() - intercept)
    return least - CUT_VIOLATION


def _add_highest(pool: CutPool, planes: Planes, shift: float, states: Array) -> bool:
    """Add the shifted planes that raise the pool at one of the states."""
    count = pool.count
    for state in states:
        heights = planes.intercepts + planes.slopes @ state + shift
        highest = int(heights.argmax())
        if heights[highest] > pool.minorant_at(state) + CUT_VIOLATION + NEGLIGIBLE * abs(heights[highest]):
            pool.add_minorant(planes.intercepts[highest] + shift, planes.slopes[highest])
    return pool.count > count
