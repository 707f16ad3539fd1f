"""What `pyomo-sdro info` says of a model."""

import math
from typing import Any

import pandas as pd

from pyomo_sdro.graph.outcomes import noise_size, tree_sizes
from pyomo_sdro.graph.policy_graph import ROOT, PolicyGraph
from pyomo_sdro.graph.summary import magnitudes, scaling_warnings


def _count(number: float) -> float | None:
    return None if math.isinf(number) else int(number) if number < 1e15 else number


def facts(graph: PolicyGraph) -> dict[str, Any]:
    """A count is None where the outcomes cannot be listed."""
    stages = []
    for stage, layer, parents in zip(graph.stages, graph.layers, [[ROOT], *graph.layers], strict=False):
        stages.append(
            {
                "name": stage.name,
                "variables": stage.declared,
                "integers": int(stage.integer.sum()),
                "constraints": stage.declared_rows,
                "states": list(stage.state_names),
                "random_values": len(stage.random_names),
                "nodes": len(layer),
                "outcomes": _count(noise_size(stage) * max(len(graph.nodes[node].children) for node in parents)),
                "criteria": list(dict.fromkeys(graph.nodes[node].criterion.describe() for node in parents)),
            }
        )
    ranges = magnitudes(graph)
    return {
        "sense": "minimize" if graph.sense > 0 else "maximize",
        "scenarios": _count(tree_sizes(graph)[-1]),
        "stages": stages,
        "scaling": {kind: [low, high] for kind, ((low, _), (high, _)) in ranges.items()},
        "warnings": scaling_warnings(ranges),
    }


def as_text(found: dict[str, Any]) -> str:
    def count(number: float | None) -> str:
        return "too many to list" if number is None else f"{number:,}" if number < 1e9 else f"{number:.3g}"

    rows = [stage | {"states": len(stage["states"]), "outcomes": count(stage["outcomes"])} for stage in found["stages"]]
    criteria = dict.fromkeys(
        criterion for stage in found["stages"] for criterion in stage["criteria"] if criterion != "the mean"
    )
    lines = [
        f"{len(rows)} stages, scenarios: {count(found['scenarios'])}",
        f"{found['sense']} {'; '.join(criteria)[:300] or 'the mean'}",
        pd.DataFrame(rows)
        .drop(columns="criteria")
        .rename(columns={"name": "stage"})
        .to_string(index=False, max_rows=30),
        "scaling, smallest to largest:",
        *(f"  {kind:<17} {low:.1e} to {high:.1e}" for kind, (low, high) in found["scaling"].items()),
        *(f"warning: {warning}" for warning in found["warnings"]),
    ]
    return "\n".join(lines)
