"""The policy's decisions in every outcome after many states at once."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyomo_sdro.common.arrays import Array, BoolArray, IntArray, distinct_rows
from pyomo_sdro.engine.lp.batch import OPTIMAL
from pyomo_sdro.engine.stages.decider import Decider

_CHUNK = 500  # decisions between two looks at the clock


@dataclass(frozen=True)
class Forks:
    """One row for each outcome after each state, in the order of the states and then of their nodes' outcomes."""

    starts: IntArray  # (states + 1,) where each state's rows begin
    nodes: IntArray  # (rows,) the child that decides
    points: Array  # (rows, dimension)
    solved: BoolArray  # (rows,) whether there is an optimal decision. Else what follows has no meaning.
    costs: Array  # (rows,) the decision's own
    futures: Array  # (rows,) what the child's cuts say of the state that it hands on
    outgoing: Array  # (rows, outgoing)
    decisions: Array  # (rows, columns) if asked for, else (rows, 0)

    @property
    def parents(self) -> IntArray:
        """The state that each row follows."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    def split(self, values: NDArray[Any]) -> list[NDArray[Any]]:
        """One value a row, as one array a state."""
        return np.split(values, self.starts[1:-1])


def decide_forks(decider: Decider, nodes: IntArray, states: Array, whole: bool = False) -> Forks:
    """The nodes are of one stage, and hand on the states. Equal situations, as a chain has many, are solved once."""
    model, parents = decider.model, np.unique(nodes).tolist()
    branchings = [model.branching(node) for node in parents]
    sizes = np.array([len(branching.outcomes.nodes) for branching in branchings])
    offsets = np.cumsum(sizes) - sizes
    listed = np.vstack([np.column_stack([each.outcomes.nodes, each.outcomes.points]) for each in branchings])
    # The distinct outcomes are numbered along the tours, so that each LP starts near its answer.
    tour = np.concatenate([offset + each.realisations.tour for offset, each in zip(offsets, branchings, strict=True)])
    first, numbers = distinct_rows(listed[tour])
    children, points = listed[tour[first], 0].astype(np.int64), listed[tour[first], 1:]

    which = np.searchsorted(parents, nodes)
    starts = np.append(0, np.cumsum(sizes[which]))
    outcomes = numbers[np.argsort(tour)][np.arange(starts[-1]) + np.repeat(offsets[which] - starts[:-1], sizes[which])]
    first_states, state_numbers = distinct_rows(states)
    situations, rows = np.unique(np.repeat(state_numbers, sizes[which]) * len(points) + outcomes, return_inverse=True)
    origins, members = first_states[situations // len(points)], situations % len(points)

    data, count = model.data[model.graph.nodes[children[0]].stage], len(situations)
    stage, realisations, entries = data.stage, data.fill(points), data.stage.fill(points)
    solved, costs, futures = np.zeros(count, dtype=bool), np.zeros(count), np.zeros(count)
    outgoing, decisions = np.zeros((count, len(stage.state))), np.zeros((count, len(stage.columns) * whole))
    deciding = np.full(count, children[0]) if branchings[0].last else children[members]
    order = np.argsort(deciding, kind="stable")
    for group in np.split(order, np.flatnonzero(np.diff(deciding[order])) + 1):
        for part in np.split(group, range(_CHUNK, len(group), _CHUNK)):
            incoming = states[origins[part]]
            made = decider.decide(int(deciding[part[0]]), realisations, members[part], incoming)
            own = made.primal[:, : len(stage.columns)]
            solved[part], futures[part] = made.status == OPTIMAL, made.primal[:, len(stage.columns)]
            costs[part] = stage.cost_of(own, incoming, entries[members[part]])
            outgoing[part], decisions[part] = own[:, stage.state], own[:, : decisions.shape[1]]
    futures *= not branchings[0].last
    found = solved[rows], costs[rows], futures[rows], outgoing[rows], decisions[rows]
    return Forks(starts, children[outcomes], points[outcomes], *found)
