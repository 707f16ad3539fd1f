"""A slice of the future cost."""

from typing import Any

import numpy as np

from pyomo_sdro.common.drawing import axes, draw, literal
from pyomo_sdro.errors import DataError, listing
from pyomo_sdro.graph.names import Names, relative
from pyomo_sdro.graph.outcomes import Stream, generator
from pyomo_sdro.graph.paths import drawn
from pyomo_sdro.policy.policy import Policy
from pyomo_sdro.policy.rollout import roll_out


@draw.register
def _(policy: Policy, at: int, variable: Any, values: Any, state: Any, node: Any, ax: Any) -> Any:
    graph = policy._prepared.declared
    stage = graph.stages[at]
    names = Names(stage.state_names, stage.name, "the stage's states", stage.aliases)
    positions = list(range(len(stage.state))) if variable is None else names.positions(variable)
    if len(positions) != 1:
        raise DataError(f"Name one state to vary. Stage {stage.name} hands on {listing(stage.state_names) or 'none'}.")
    kept = [each.state if place == at else each.state[:0] for place, each in enumerate(graph.stages)]
    visited = roll_out(policy._rule, drawn(graph, 50, generator(0, Stream.SIMULATION)), kept).decisions[at]
    point, (position,) = np.nanmean(visited, axis=0), positions
    for place, value in names.assign({} if state is None else state).items():
        point[place] = value
    if values is None:
        lower, upper = stage.lower[stage.state[position]], stage.upper[stage.state[position]]
        reach = max(np.nanmax(np.abs(visited[:, position])), 1.0)
        bounded = np.isfinite(upper - lower) and upper > lower
        values = (
            np.linspace(lower, upper, 81)
            if bounded
            else np.linspace(max(lower, point[position] - reach), point[position] + reach, 81)
        )
    nodes = [node] if node is not None else [graph.nodes[each].name for each in graph.layers[at][:6]]
    word = "cost" if graph.sense > 0 else "profit"
    ax = axes(
        ax, f"Future {word} after {stage.name}", relative(stage.state_names[position], stage.name), f"future {word}"
    )
    for name in nodes:
        states = (np.where(np.arange(len(point)) == position, value, point) for value in values)
        heights = np.array([policy.future_cost(stage.name, each, name).value for each in states])
        ax.plot(values, np.where(np.isfinite(heights), heights, np.nan), label=literal(getattr(name, "name", name)))
    if len(nodes) > 1:
        ax.legend(frameon=False)
    return ax
