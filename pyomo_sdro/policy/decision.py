"""What a policy does in one stage."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_sdro.common.arrays import Array
from pyomo_sdro.errors import PolicyError
from pyomo_sdro.graph.names import Names, split
from pyomo_sdro.policy import scenarios as sources
from pyomo_sdro.policy.controller import Controller, DecisionRule
from pyomo_sdro.policy.reading.arguments import (
    node_position,
    outgoing_state,
    variable_names,
)


class Decision(dict[str, float]):
    """One stage's variables by full name. A local name or a Pyomo variable works as a key too.

    Attributes:
        cost: The stage's own objective.
        state: What it hands on. Pass this, or the decision itself, to the next stage's `decide`.
    """

    def __init__(self, names: Names, values: Array, cost: float, state: dict[str, float]) -> None:
        super().__init__(zip(names.names, (values + 0.0).tolist(), strict=False))
        self._names, self.cost, self.state = names, cost, state

    def __getitem__(self, key: Any) -> Any:
        if key not in self._names:
            raise KeyError(str(key))
        full = [self._names.names[position] for position in self._names.positions(key)]
        return dict.get(self, full[0]) if len(full) == 1 else {split(name)[1]: dict.get(self, name) for name in full}


class FutureCost(NamedTuple):
    """The `value` of all later stages, and its derivative in each state: `slopes`, by full name."""

    value: float
    slopes: pd.Series


def decide(rule: DecisionRule, at: int, state: Any, values: Any, node: Any) -> Decision:
    prepared = rule.prepared
    problem, lifted, names = (
        prepared.declared.stages[at],
        prepared.graph.stages[at],
        sources.random_names(prepared.graph.stages[at]),
    )
    values = {} if values is None else values
    if hasattr(values, "items") and not isinstance(values, pd.Series):
        known = names.assign(values)
        if node is not None or len(prepared.graph.layers[at]) == 1:
            known = (
                dict(
                    zip(
                        problem.dependent.tolist(),
                        prepared.graph.nodes[node_position(prepared.graph, at, node)].values,
                        strict=True,
                    )
                )
                | known
            )
        for factor in problem.noise:
            if (law := factor.law.finite()) is not None and len(law.points) == 1:
                known = dict(zip(factor.positions.tolist(), law.points[0], strict=True)) | known
        names.require(known)
        values = [known[position] for position in range(len(names.names))]
    point, incoming = names.vector(values), outgoing_state(prepared, at - 1, state)
    made = Controller(rule).decide(
        at, np.array([node_position(prepared.graph, at, node, point)]), point[None], incoming[None]
    )
    if made.reasons:
        raise PolicyError(f"The policy has no decision: {made.reasons[0]}")
    decision, sense = made.decisions[0] * prepared.units.columns[at], prepared.declared.sense
    before = (incoming * prepared.state_units(at - 1))[None, : problem.incoming]
    cost = (
        sense * float(problem.cost_of(decision[None, : len(problem.columns)], before, problem.fill(point[None]))[0])
        + 0.0
    )
    handed = dict(zip(lifted.state_names, decision[lifted.state].tolist(), strict=True))
    return Decision(
        variable_names(prepared.declared, at),
        decision,
        cost,
        handed | ({"stage_cost": cost} if lifted.hands_on_cost else {}),
    )
