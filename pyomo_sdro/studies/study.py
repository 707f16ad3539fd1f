"""What the studies share."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sdro.common.arrays import Array
from pyomo_sdro.drivers.request import has_one_start
from pyomo_sdro.errors import DataError, ModelError, UnsupportedError
from pyomo_sdro.graph.names import Names
from pyomo_sdro.graph.paths import Scenarios
from pyomo_sdro.graph.policy_graph import PolicyGraph
from pyomo_sdro.graph.stage import Kind
from pyomo_sdro.policy.policy import Policy
from pyomo_sdro.policy.rollout import roll_out
from pyomo_sdro.risk.cvar import CVaR
from pyomo_sdro.solvers.plugin import solve_graph
from pyomo_sdro.solvers.results import Results


class Study:
    """The result of a study. Its table is `frame`, and indexing the study indexes that table."""

    def __init__(self, frame: pd.DataFrame, sense: int) -> None:
        self.frame, self._word = frame, "cost" if sense > 0 else "profit"

    def __getitem__(self, key: Any) -> Any:
        return self.frame[key]

    def __len__(self) -> int:
        return len(self.frame)

    def __repr__(self) -> str:
        return self.frame.to_string(max_cols=12)

    def _repr_html_(self) -> str:
        return self.frame.to_html(max_cols=12, escape=True)


def solved(solver: str, graph: PolicyGraph, options: dict[str, Any], what: str) -> Results:
    """A study of a solve that has no policy, or that was interrupted, would mislead."""
    results = solve_graph(solver, graph, options)
    if results.stopped_by == "interrupt":
        raise KeyboardInterrupt
    if results.policy is None:
        raise ModelError(f"{what}: {results.message}")
    return results


def totals(policy: Policy, scenarios: Scenarios) -> Array:
    """Each path's total, as a cost. It is infinite where the policy has no decision."""
    return roll_out(policy._rule, scenarios).totals


def tail(costs: Array, alpha: float, probabilities: Array | None = None) -> float:
    """The mean of the worst 1 - alpha of costs, which by default are equally likely."""
    measure, weights = CVaR(alpha), np.full(len(costs), 1 / len(costs)) if probabilities is None else probabilities
    costs, weights = costs[weights > 0], weights[weights > 0]
    return measure.weigh(costs, weights).value if np.isfinite(costs).all() else np.inf


def with_first_decision(graph: PolicyGraph, decision: Any) -> PolicyGraph:
    """Hold some or all of the first stage's variables at these values, within their bounds."""
    stage = graph.stages[0]
    if not has_one_start(graph) or len(stage.entries.of[Kind.LOWER]) + len(stage.entries.of[Kind.UPPER]):
        raise UnsupportedError(f"The first stage, {stage.name}, is random, so it has no single decision to hold.")
    if not isinstance(decision, Mapping | pd.Series):
        raise DataError(f"A decision is a dict of first-stage variables and values, not {type(decision).__name__}.")
    names = Names(stage.columns[: stage.declared], stage.name, "the first stage's variables", stage.aliases)
    values = names.assign(decision)
    lower, upper = stage.lower.copy(), stage.upper.copy()
    for column, value in values.items():
        inside = float(np.clip(value, lower[column], upper[column]))
        if abs(inside - value) > 1e-7 * (1 + abs(value)):
            raise DataError(f"{value:g} is outside the bounds of {stage.columns[column]}.")
        lower[column] = upper[column] = inside
    return replace(graph, stages=(replace(stage, lower=lower, upper=upper), *graph.stages[1:]))
