"""Sort the nodes of a StochOptFormat policy graph into stages, of which the last may lead back to an earlier one."""

import math
from dataclasses import dataclass

from pyomo_sdro.formats.json_value import Json

Edges = dict[str, dict[str, float]]  # by node, its successors with their probabilities


@dataclass(frozen=True)
class Staged:
    layers: list[dict[str, Json]]  # the nodes of each stage
    edges: list[Edges]  # into each stage, and last those of the return. The root's name is empty.
    discounts: list[float]  # of each stage's cost
    start: int | None  # the stage that a cycle returns to
    discount: float  # of one round of the cycle


def staged(nodes: Json, root: Json) -> Staged:
    """Probability that leaves the graph is a discount, which must be the same for all nodes of a stage."""
    sources, successors, depths, waiting = {"": root}, Edges(), {"": -1}, [""]
    for name in waiting:
        successors[name] = _successors(sources[name])
        for child in successors[name]:
            if child not in depths:
                sources[child], depths[child] = nodes.get(child), depths[name] + 1
                waiting.append(child)
    if len(waiting) == 1:
        raise root.error("the root has no successors.")
    # An edge that does not go one level down closes a cycle, whose length divides the number of levels that it skips.
    back = [(name, child) for name in waiting for child in successors[name] if depths[child] != depths[name] + 1]
    start = min((depths[child] for _, child in back), default=None)
    length = math.gcd(*(depths[name] + 1 - depths[child] for name, child in back))
    stages = {name: at if start is None or at < start else start + (at - start) % length for name, at in depths.items()}
    if back and not all(successors.values()):
        raise sources[back[0][1]].error(
            "this node lies in two stages, or on a cycle that some paths leave. Only graphs that fall into stages, "
            "with at most one cycle at their end, are supported."
        )
    layers: list[dict[str, Json]] = [{} for _ in range(max(stages.values()) + 2)]
    for name in waiting:
        layers[stages[name] + 1][name] = sources[name]
    edges, discounts = [], [1.0]
    for layer in layers:
        totals = {name: sum(successors[name].values()) for name in layer}
        going_on = min(max(totals.values()), 1.0)
        if short := [name for name, total in totals.items() if total < going_on - 1e-6]:
            raise sources[short[0]].error(
                "its paths end earlier than those of other nodes of its stage, which is not supported."
            )
        discounts.append(discounts[-1] * (going_on if going_on < 1 - 1e-6 else 1.0))
        edges.append({name: {to: p / totals[name] for to, p in successors[name].items()} for name in layer})
    if start is None:
        return Staged(layers[1:], edges[:-1], discounts[1:-1], None, 1.0)
    if (discount := discounts[-1] / discounts[start + 1]) == 1:
        raise sources[back[0][0]].error("its cycle has no discount. Let the probabilities of a return sum to below 1.")
    return Staged(layers[1:], edges, discounts[1:-1], start, discount)


def _successors(source: Json) -> dict[str, float]:
    chances = {name: value.number() for name, value in source.get("successors", {}).items()}
    if min(chances.values(), default=0.0) < 0 or sum(chances.values()) > 1.005:
        raise source.error(
            f"the probabilities of the successors must not be negative, and sum to {sum(chances.values()):g}."
        )
    return {name: chance for name, chance in chances.items() if chance > 0}
