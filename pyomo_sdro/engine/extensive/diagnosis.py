"""Say why an extensive form is infeasible or unbounded, in the user's names."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from pyomo_sdro.common import highs
from pyomo_sdro.common.arrays import Array, BoolArray
from pyomo_sdro.engine.extensive.form import ExtensiveForm
from pyomo_sdro.engine.stages.elastic import conflict, situation
from pyomo_sdro.graph.policy_graph import PolicyGraph


def runaway(form: ExtensiveForm, ray: Array) -> str:
    for layer in form.layers:
        if len(moving := np.argwhere(np.abs(ray[layer.columns[:, : layer.stage.declared]]) > 1e-9)):
            where, variable = situation(layer.stage, layer.points[moving[0][0]], ""), layer.stage.columns[moving[0][1]]
            return f"{where}, the objective improves without limit as {variable} moves."
    return "the objective improves without limit."


def why_infeasible(graph: PolicyGraph, form: ExtensiveForm, check: Callable[[], None] | None) -> str:
    broken = rows = form.row_lower > form.row_upper + 1e-7
    columns = form.lower > form.upper + 1e-7
    if not (rows.any() or columns.any()):
        broken, rows, columns = _least_violation(form, check)
    parts = []
    for layer in form.layers:
        blame = 2 * broken[layer.rows].any(axis=1) + (rows[layer.rows].any(axis=1) | columns[layer.columns].any(axis=1))
        if blame.any():
            copy = int(blame.argmax())
            places = np.flatnonzero(rows[layer.rows[copy]]), np.flatnonzero(columns[layer.columns[copy]])
            parts.append(conflict(layer.stage, layer.points[copy], graph.nodes[layer.nodes[copy]].name, *places))
    shown = parts if len(parts) <= 3 else [parts[0], *parts[-2:]]
    return f"these cannot be met together: {'; '.join(shown) or 'the constraints and the domains of the integers'}."


def _least_violation(form: ExtensiveForm, check: Callable[[], None] | None) -> tuple[BoolArray, BoolArray, BoolArray]:
    """Break the rows as little as possible. Return those broken, and the rows and bounds that have a dual."""
    slack, count = sparse.eye_array(form.row_count), 2 * form.row_count
    cost, matrix = np.append(np.zeros(form.column_count), np.ones(count)), sparse.hstack([form.matrix, slack, -slack])
    bounds = np.append(form.lower, np.zeros(count)), np.append(form.upper, np.full(count, np.inf))
    broken, none = np.zeros(form.row_count, dtype=bool), np.zeros(form.column_count, dtype=bool)
    for integer in (None, np.append(form.integer, np.zeros(count, dtype=bool)))[: 1 + int(form.integer.any())]:
        elastic = highs.create(cost, *bounds, matrix, form.row_lower, form.row_upper, integer)
        if highs.run(elastic, check) == highs.OPTIMAL and elastic.getObjectiveValue() > 1e-8:
            solution = elastic.getSolution()
            broken = np.array(solution.col_value[-count:]).reshape(2, -1).sum(axis=0) > 1e-9
            if integer is None:
                return broken, np.abs(solution.row_dual) > 1e-9, np.abs(solution.col_dual) > 1e-9
    return broken, broken, none
