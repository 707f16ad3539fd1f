"""The stages, variables, states and nodes that users name."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sdro.common.arrays import Array
from pyomo_sdro.common.checks import is_count
from pyomo_sdro.engine.stages.stage_data import StageData
from pyomo_sdro.errors import DataError, PolicyError, listing
from pyomo_sdro.graph.names import Names, split
from pyomo_sdro.graph.policy_graph import PolicyGraph
from pyomo_sdro.graph.scaling import Prepared
from pyomo_sdro.policy import scenarios as sources


def variable_names(graph: PolicyGraph, at: int) -> Names:
    stage = graph.stages[at]
    return Names(stage.columns[: stage.declared], stage.name, f"the variables of stage {stage.name}")


def kept_columns(graph: PolicyGraph, variables: Sequence[Any] | None) -> list[Any]:
    if variables is None:
        return [np.arange(stage.declared) for stage in graph.stages]
    keys = [variables] if isinstance(variables, str) else list(variables)
    known = [variable_names(graph, at) for at in range(len(graph.stages) if keys else 0)]
    if unknown := [str(key) for key in keys if not any(key in names for names in known)]:
        raise DataError(f"No stage has a variable called {listing(unknown)}.")
    kept = [sorted({at for key in keys if key in names for at in names.positions(key)}) for names in known]
    return [np.array(columns, dtype=np.int64) for columns in kept or [[]] * len(graph.stages)]


def stage_position(graph: PolicyGraph, stage: Any) -> int:
    names = [stage.name for stage in graph.stages]
    indexed = (
        {split(name)[1]: at for at, name in enumerate(names)} if len({split(name)[0] for name in names}) == 1 else {}
    )
    label = str(getattr(stage, "name", stage))
    if label in names:
        return names.index(label)
    if label in indexed:
        return indexed[label]
    if is_count(stage, 0) and stage < len(names) and not any(str(key).lstrip("-").isdigit() for key in indexed):
        return int(stage)
    raise PolicyError(f"There is no stage {label}. The stages are {listing(names)}.")


def outgoing_state(prepared: Prepared, at: int, state: Any) -> Array:
    """The state that stage `at` hands on, in the graph's units. Its own cost, if part of that, defaults to zero."""
    if at < 0:
        return np.zeros(0)
    stage, lifted = prepared.declared.stages[at], prepared.graph.stages[at]
    state, names = (
        getattr(state, "state", {} if state is None else state),
        Names(stage.state_names, stage.name, f"the states after stage {stage.name}"),
    )
    cost = 0.0
    if (
        hasattr(state, "items")
        and not isinstance(state, pd.Series)
        or isinstance(state, pd.Series)
        and state.index.dtype.kind != "i"
    ):
        cost, own = (
            prepared.declared.sense * dict(state.items()).get("stage_cost", 0.0),
            variable_names(prepared.declared, at),
        )
        state = {
            str(key): value
            for key, value in state.items()
            if key in names or not (key in own or str(key) == "stage_cost")
        }
    values, data = names.vector(state), StageData(stage)
    inside = values.clip(data.lower[stage.state], data.upper[stage.state])
    values = np.where(
        np.abs(inside - values) <= 1e-6 * (1 + np.abs(inside)), inside, values
    )  # another solver's rounding
    return np.append(values, [cost] * lifted.hands_on_cost) / prepared.state_units(at)


def node_position(graph: PolicyGraph, at: int, node: Any, point: Array | None = None) -> int:
    layer, dependent = graph.layers[at], graph.stages[at].dependent
    if node is not None:
        return sources.node_named(graph, at, node)
    if len(layer) > 1 and at < len(graph.stages) - 1:
        layer = [
            each
            for each in layer
            if point is not None and np.allclose(graph.nodes[each].values, point[dependent], rtol=1e-9, atol=0)
        ]
        if len(layer) != 1:
            names = listing([graph.nodes[each].name for each in layer or graph.layers[at]])
            raise PolicyError(f"Say which node of stage {graph.stages[at].name} is meant: node= one of {names}.")
    return layer[0]
