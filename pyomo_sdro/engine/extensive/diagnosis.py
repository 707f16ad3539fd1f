"""Say why an extensive form is infeasible or unbounded, in the user's names."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from pyomo_sdro.common.arrays import Array, BoolArray, IntArray
from pyomo_sdro.engine.extensive.form import ExtensiveForm
from pyomo_sdro.engine.lp.checked_model import CheckedModel, too_small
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
    cost, matrix = (
        np.append(np.zeros(form.column_count), np.ones(count)),
        sparse.hstack([form.matrix, slack, -slack], format="csr"),
    )
    bounds = np.append(form.lower, np.zeros(count)), np.append(form.upper, np.full(count, np.inf))
    broken, none = np.zeros(form.row_count, dtype=bool), np.zeros(form.column_count, dtype=bool)
    for integer in (None, np.append(form.integer, np.zeros(count, dtype=bool)))[: 1 + int(form.integer.any())]:
        elastic = CheckedModel(cost, *bounds, matrix, form.row_lower, form.row_upper, integer)
        elastic.solve(check)
        if (
            elastic.answer is not None
            and (violations := elastic.answer.values[form.column_count : len(cost)]).sum() > 1e-8
        ):
            broken, found = violations.reshape(2, -1).sum(axis=0) > 1e-9, elastic.answer.certificate
            if integer is None:
                _refuse_overlooked(form, elastic.overlooked())
                return broken, np.abs(found.row_duals) > 1e-9, np.abs(found.reduced_costs) > 1e-9
    return broken, broken, none


def _refuse_overlooked(form: ExtensiveForm, rows: IntArray) -> None:
    for layer in form.layers:
        if len(places := np.argwhere(np.isin(layer.rows, rows))):
            raise too_small(f"constraint {layer.stage.rows[places[0][1]]}")
