"""One path with every random number at its mean, as one conic program. Its optimum shows what is an ordinary decision.

A utility such as -c ** -4 or -exp(-c) changes by many orders of magnitude over the range that the data allow, so the
data alone cannot give it a unit. A second path, through poor outcomes, shows how far risk can raise the costs. Only
units rest on these programs.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_sdro.backends.warm_model import INFEASIBLE, UNBOUNDED, Check
from pyomo_sdro.common.arrays import Array
from pyomo_sdro.common.tolerances import ROUNDING
from pyomo_sdro.graph.convex.cones import ConicForm
from pyomo_sdro.graph.convex.terms import ConvexTerms
from pyomo_sdro.graph.outcomes import draw_noise
from pyomo_sdro.graph.policy_graph import PolicyGraph
from pyomo_sdro.graph.stage import Kind, StageProblem

_DRAWS = 64
_TILT = 1.5  # One gives the paths that add most to an expected utility. The poorer half of those matters too.
MOST_COLUMNS = 20_000


class PathOptimum(NamedTuple):
    """In the user's units. It may be rough."""

    decisions: Array
    duals: Array  # of the columns' bounds, and then of the rows


class MeanPath:
    """Rows and columns count across the stages. Integers are relaxed.

    Args:
        weights: For each stage, those of the draws whose mean it takes. By default they are equal.
    """

    def __init__(
        self, graph: PolicyGraph, terms: ConvexTerms, check: Check, weights: list[Array] | None = None
    ) -> None:
        self._graph = graph
        self._terms = terms
        self._check = check
        stages = graph.stages
        self._draws = _drawn_entries(graph)
        weights = weights or [np.ones(_DRAWS)] * len(stages)
        entries = [(own @ draws / own.sum())[None] for own, draws in zip(weights, self._draws, strict=True)]
        self._starts = np.cumsum([0, *(len(stage.columns) for stage in stages)])
        identity = sparse.eye_array(self._starts[-1], format="csr")
        own = [identity[start:end] for start, end in pairwise(self._starts)]
        handed_on = [selection[stage.state] for selection, stage in zip(own, stages, strict=True)]
        self._incoming = [identity[:0], *handed_on[:-1]]
        if not graph.finite:  # the stage that is returned to starts from the discounted mean of its states
            first = graph.following(len(stages) - 1)
            discount = graph.nodes[graph.layers[-1][0]].discount
            self._incoming[first] = (1 - discount) * self._incoming[first] + discount * handed_on[-1]

        def filled(kind: Kind) -> list[Array]:
            return [stage.filled(values, kind)[0] for stage, values in zip(stages, entries, strict=True)]

        costs = zip([*filled(Kind.COST), *filled(Kind.STATE_COST)], [*own, *self._incoming], strict=True)
        self._cost = sum(cost @ selection for cost, selection in costs)
        self._lower = np.concatenate([*filled(Kind.LOWER), *filled(Kind.ROW_LOWER)])
        self._upper = np.concatenate([*filled(Kind.UPPER), *filled(Kind.ROW_UPPER)])
        blocks = []
        for at, stage in enumerate(stages):
            width = len(stage.columns) + stage.incoming
            columns, states = np.split(np.arange(width)[None], [len(stage.columns)], axis=1)
            triples = stage.triples(entries[at], np.arange(len(stage.rows))[None], columns, states)
            row, column, value = (
                np.concatenate([np.ravel(each) for each in part]) for part in zip(*triples, strict=True)
            )
            local = sparse.csr_array((value, (row, column)), shape=(len(stage.rows), width))
            blocks.append(local @ sparse.vstack([own[at], self._incoming[at]]))
        self._matrix = sparse.vstack(blocks, format="csr")

    def optimum(self, rows: Array, columns: Array, cost: float) -> PathOptimum | None:
        """Solve in these units."""
        matrix = sparse.diags_array(1 / rows) @ self._matrix @ sparse.diags_array(columns)
        units = np.append(columns, rows)
        form = ConicForm(self._terms.in_units(columns), len(columns))
        costs = self._cost * columns / cost
        limits = self._lower / units, self._upper / units
        solution, duals = form.solve(costs, np.zeros(len(columns)), matrix, *limits, self._check)
        found = solution.status not in (INFEASIBLE, UNBOUNDED) and np.isfinite(solution.primal).all()
        return PathOptimum(solution.primal * columns, duals * cost / units) if found else None

    def sizes_of_costs(self, optimum: PathOptimum) -> Array:
        """For each stage, the sum of the sizes of the costs from there on."""
        sizes = np.abs(self._cost * self._terms.made_true(optimum.decisions))
        return sizes[::-1].cumsum()[::-1][self._starts[:-1].clip(max=len(sizes) - 1)]

    def tilted(self, optimum: PathOptimum) -> "MeanPath":
        """The path under an exponential tilt of each stage's draws, by the share that each adds to the costs."""
        column_duals, row_duals = np.split(optimum.duals, [self._starts[-1]])
        row_starts = np.cumsum([len(stage.rows) for stage in self._graph.stages])
        by_stage = zip(np.split(row_duals, row_starts[:-1]), self.sizes_of_costs(optimum), strict=True)
        weights = []
        for at, (rows, size) in enumerate(by_stage):
            own = slice(*self._starts[at : at + 2])
            states = self._incoming[at] @ optimum.decisions
            slopes = _slopes(self._graph.stages[at], optimum.decisions[own], states, column_duals[own], rows)
            draws = self._draws[at]
            effects = np.where(np.isfinite(draws), draws, 0.0) @ slopes
            weights.append(np.exp(_TILT * (effects - effects.max()) / (size or np.inf)) + ROUNDING)
        return MeanPath(self._graph, self._terms, self._check, weights)


def _slopes(stage: StageProblem, decisions: Array, states: Array, columns: Array, rows: Array) -> Array:
    """The optimal value's derivative in each random entry, given the duals of the columns and the rows."""
    entries = stage.entries
    slopes = np.ones(len(entries.kind))
    by_row = {Kind.ROW_LOWER: rows.clip(min=0.0), Kind.ROW_UPPER: rows.clip(max=0.0)}
    by_row |= {Kind.MATRIX: -rows, Kind.TECHNOLOGY: -rows}
    by_column = {Kind.LOWER: columns.clip(min=0.0), Kind.UPPER: columns.clip(max=0.0)}
    by_column |= {Kind.COST: decisions, Kind.MATRIX: decisions, Kind.STATE_COST: states, Kind.TECHNOLOGY: states}
    for factors, places in ((by_row, entries.row), (by_column, entries.column)):
        for kind, factor in factors.items():
            slopes[entries.of[kind]] *= factor[places[entries.of[kind]]]
    slopes[entries.of[Kind.CONSTANT]] = 0.0
    return slopes


def _drawn_entries(graph: PolicyGraph) -> list[Array]:
    """For each stage, some rows of random entries, which are the same in every call."""
    rng = np.random.default_rng(0)
    drawn = []
    for stage, layer in zip(graph.stages, graph.layers, strict=True):
        points = draw_noise(stage, rng, _DRAWS)
        points[:, stage.dependent] = [graph.nodes[node].values for node in rng.choice(layer, _DRAWS)]
        drawn.append(stage.fill(points))
    return drawn
