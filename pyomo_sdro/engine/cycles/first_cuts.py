"""A first cut for every node of a graph with a cycle, where no backward pass has a last stage to start from.

Affine functions f, one a node, lie below the future costs if each lies below what one stage makes of its children's f.
Their slopes come from one LP in which every node hands on the discounted mean of the states that reach it. They are
that LP's multipliers of those means. Pricing the means by them splits it into one LP a node, whose values give the
intercepts through a linear system.
"""

from dataclasses import dataclass
from itertools import compress

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pyomo_sdro.backends.warm_model import UNBOUNDED
from pyomo_sdro.common.arrays import Array, IntArray, distinct_rows
from pyomo_sdro.common.tolerances import NEGLIGIBLE
from pyomo_sdro.engine.lp.convex.model import checked_model
from pyomo_sdro.engine.stages.value_model import ValueModel
from pyomo_sdro.errors import ModelError, NumericalError, listing
from pyomo_sdro.graph.convex.terms import ConvexTerms
from pyomo_sdro.graph.stage import Kind, StageProblem

_COEFFICIENTS = (Kind.COST, Kind.MATRIX, Kind.TECHNOLOGY, Kind.STATE_COST)
_PROBES = 4  # random costs, and their negatives, whose worst weights are averaged
_LEAST_MASS = 1e-9  # by which a node's row of means is divided


@dataclass(frozen=True)
class _Copies:
    """Copies of the stage after one node, with weights that bound its criterion from below."""

    stage: StageProblem
    children: IntArray  # (copies,)
    weights: Array  # (copies,)
    entries: Array  # (copies, entries)
    offset: float  # that the criterion adds to the weighted sum


def add_first_cuts(model: ValueModel) -> bool:
    """Return False, and add none, if not even the mean states can be feasible.

    Such a cut holds only within the bounds of its state. The stages before the cycle get none, since their bounds hold
    the initial state, which a user may change. They get theirs from a backward pass.
    """
    copies = [_copies(model, node) for node in range(len(model.graph.nodes))]
    program = _MeanProgram(model, copies)
    if (slopes := program.slopes()) is None:
        return False
    for node, (intercept, slope) in enumerate(zip(program.intercepts(slopes), program.by_node(slopes), strict=True)):
        if node in model.graph.nodes_on_cycle:
            model.pool(node).add_minorant(float(intercept), slope)
    return True


def _copies(model: ValueModel, node: int) -> _Copies:
    """Outcomes that differ only in right-hand sides and bounds are replaced by their mean, by Jensen's inequality."""
    model.check()
    stage = model.graph.stages[model.graph.next_stage(node)]
    branching = model.branching(node)
    outcomes = branching.outcomes
    criterion = branching.criterion
    if criterion.searched or criterion.mixes(outcomes.points):
        weights = criterion.discount * criterion.mass * outcomes.probabilities
        offset = 0.0
    else:  # the nominal weights may lie outside the set, but the mean of any worst ones lies inside
        probes = np.random.default_rng(0).normal(size=(_PROBES, len(outcomes.points)))
        worst = [branching.weigh(costs) for costs in (*probes, *-probes)]
        weights = np.mean([each.weights for each in worst], axis=0)
        offset = float(np.mean([each.offset for each in worst]))
    weighted = weights > 0
    entries = stage.fill(outcomes.points[weighted])
    children = outcomes.nodes[weighted]
    weights = weights[weighted]
    coefficients = np.isin(stage.entries.kind, _COEFFICIENTS)
    first, group = distinct_rows(np.column_stack([children, entries[:, coefficients]]))
    totals = np.bincount(group, weights).astype(float)
    means = sparse.csr_array((weights / totals[group], (group, np.arange(len(group))))) @ entries
    return _Copies(stage, children[first], totals, means, offset)


class _MeanProgram:
    """The LP of mean states. Its columns are each node's outgoing state, and then each node's copies."""

    def __init__(self, model: ValueModel, copies: list[_Copies]) -> None:
        self._model = model
        self._node_count = len(copies)
        self._starts = np.cumsum([0, *(each.stage.incoming for each in copies)])  # of each node's state
        state_count = int(self._starts[-1])
        self._state_owner = np.repeat(np.arange(self._node_count), np.diff(self._starts))
        self._state_names = [""] * state_count
        self._constant = np.zeros(self._node_count)

        data = [model.data[node.stage] for node in model.graph.nodes[1:]]
        limits: dict[Kind, list[Array]] = {
            Kind.LOWER: [each.lower[each.stage.state] for each in data],
            Kind.UPPER: [each.upper[each.stage.state] for each in data],
            Kind.ROW_LOWER: [],
            Kind.ROW_UPPER: [],
        }
        state_costs = np.zeros(state_count)
        costs = []
        owners = [self._state_owner]
        triples = []
        handed_on = []
        terms = []
        width = state_count
        height = 0
        for node, each in enumerate(copies):
            stage = each.stage
            count = len(each.weights)
            incoming = np.arange(self._starts[node], self._starts[node + 1])
            columns = width + np.arange(count * len(stage.columns)).reshape(count, -1)
            rows = height + np.arange(count * len(stage.rows)).reshape(count, -1)
            width += columns.size
            height += rows.size
            triples += stage.triples(each.entries, rows, columns, np.tile(incoming, (count, 1)))
            terms.append(stage.convex.copies(columns))
            for kind, parts in limits.items():
                parts.append(stage.filled(each.entries, kind).ravel())
            state_costs[incoming] = each.weights @ stage.filled(each.entries, Kind.STATE_COST)
            costs.append((each.weights[:, None] * stage.filled(each.entries, Kind.COST)).ravel())
            owners.append(np.full(columns.size, node))
            constants = stage.constant + each.entries[:, stage.entries.of[Kind.CONSTANT]].sum(axis=1)
            self._constant[node] = each.weights @ constants + each.offset
            child_states = self._starts[each.children][:, None] + np.arange(len(stage.state))
            handed_on.append((child_states, columns[:, stage.state], each.weights[:, None]))
            for place, name in zip(child_states[0].tolist(), stage.state_names, strict=True):
                self._state_names[place] = name

        lower, upper, row_lower, row_upper = map(np.concatenate, limits.values())
        self._cost = np.concatenate([state_costs, *costs])
        self._owner = np.concatenate(owners)  # the node of each column
        self._terms = ConvexTerms.joined(terms)
        self._bounds = lower, upper
        self._rows = from_triples(triples, (height, width)), row_lower, row_upper
        self._handed = from_triples(handed_on, (state_count, width))  # the weighted states that the copies hand on
        arcs = [(np.full(len(each.weights), node), each.children, each.weights) for node, each in enumerate(copies)]
        transitions = from_triples(arcs, (self._node_count, self._node_count))
        self._recursion = sparse.csc_array(sparse.eye_array(self._node_count) - transitions)

    def by_node(self, slopes: Array) -> list[Array]:
        return np.split(slopes, self._starts[1:-1])

    def slopes(self) -> Array | None:
        """The multipliers of the rows that define the mean states, or None if the LP is infeasible."""
        # A node's mass is the discounted weight of all paths to it.
        mass = spsolve(sparse.csc_array(self._recursion.T), np.eye(1, self._node_count)[0]).clip(0.0)
        unit = np.maximum(mass[self._state_owner], _LEAST_MASS)
        own = sparse.diags_array(mass[self._state_owner], shape=self._handed.shape)
        means = sparse.diags_array(1 / unit) @ (own - self._handed @ sparse.diags_array(mass[self._owner]))
        matrix, lower, upper = self._rows
        zeros = np.zeros(len(unit))
        rows = sparse.vstack([matrix, means], format="csr"), np.append(lower, zeros), np.append(upper, zeros)
        program = checked_model(self._terms, self._cost * mass[self._owner], *self._bounds, *rows)
        if program.solve(self._model.check) == UNBOUNDED:
            states = len(unit)
            free = np.isinf(self._bounds[0][:states]) | np.isinf(self._bounds[1][:states])
            names = list(dict.fromkeys(filter(None, compress(self._state_names, free))))
            cause = f"a state such as {listing(names)} grows without limit, or " if names else ""
            raise ModelError(
                f"No finite bound holds for the cycle's future cost: {cause}a variable of one stage can "
                "improve the objective without limit. Give those variables bounds, or lower the discount."
            )
        return None if program.answer is None else program.answer.certificate.row_duals[len(lower) :] / unit

    def intercepts(self, slopes: Array) -> Array:
        """The highest intercepts, one a node, with which these slopes give valid cuts."""
        cost = self._cost + slopes @ self._handed
        cost[: len(slopes)] -= slopes
        program = checked_model(self._terms, cost, *self._bounds, *self._rows, dual_tolerance=NEGLIGIBLE)
        program.solve(self._model.check)
        if program.answer is None:
            raise NumericalError("No first bound on the cycle's future cost was found. Give its states bounds.")
        values = np.bincount(self._owner, cost * program.answer.values[: len(cost)], self._node_count)
        return spsolve(self._recursion, values + self._constant)


def from_triples(triples: list, shape: tuple[int, int]) -> sparse.csr_array:
    """A matrix from triples of rows, columns and values, each of which broadcast."""
    spread = [[part.ravel() for part in np.broadcast_arrays(*triple)] for triple in triples]
    rows, columns, values = (np.concatenate(part) for part in zip(*spread, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape=shape)
