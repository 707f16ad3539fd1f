"""The scenario tree."""

from typing import Any

import numpy as np

from pyomo_sdro.common.drawing import axes, draw, literal
from pyomo_sdro.distributions.inputs import plain
from pyomo_sdro.distributions.joint import is_explicit_distribution
from pyomo_sdro.modeling.scenario_tree import ScenarioTree, TreeNode

_MOST_LABELLED = 14  # nodes of one stage


@draw.register
def _(tree: ScenarioTree, ax: Any) -> Any:
    """Edges are as wide as their history is likely."""
    from matplotlib.collections import LineCollection

    levels, reach, height = [[tree.root]], {tree.root: 1.0}, dict[TreeNode, float]()
    while following := [child for node in levels[-1] for child in node.children]:
        reach |= {child: reach[node] * _probability(child) for node in levels[-1] for child in node.children}
        levels.append(following)
    for level in reversed(levels):
        for node in level:
            height[node] = float(np.mean([height[child] for child in node.children])) if node.children else -len(height)
    ax = axes(ax, f"Scenario tree with {len(levels[-1])} scenarios", "stage", "")
    edges = [
        (depth, node, child) for depth, level in enumerate(levels, start=1) for node in level for child in node.children
    ]
    lines = [[(depth, height[node]), (depth + 1, height[child])] for depth, node, child in edges]
    ax.add_collection(
        LineCollection(lines, linewidths=[0.4 + 4 * reach[child] for *_, child in edges], color="C0", alpha=0.5)
    )
    for depth, level in enumerate(levels, start=1):
        few = len(level) <= _MOST_LABELLED
        ax.plot([depth] * len(level), [height[node] for node in level], "o", color="C0", markersize=5 if few else 1.5)
        for node in level if few and len(levels) <= 7 else ():
            box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 0.5}
            ax.annotate(
                _label(node, depth > 1),
                (depth, height[node]),
                xytext=(0, 5),
                textcoords="offset points",
                ha="center",
                fontsize=7,
                bbox=box,
            )
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set(yticks=[], xlim=(0.6, len(levels) + 0.4))
    ax.margins(y=0.08)
    ax.spines["left"].set_visible(False)
    ax.grid(False)
    return ax


def _probability(node: TreeNode) -> float:
    return plain(node.probability, f"The probability of {node.name}")


def _flat(values: Any) -> list[str]:
    if isinstance(values, dict):
        return [text for value in values.values() for text in _flat(value)]
    return ["random"] if is_explicit_distribution(values) else [f"{number:.4g}" for number in np.ravel(values).tolist()]


def _label(node: TreeNode, with_probability: bool) -> str:
    texts = _flat(plain(node.values, f"The values of {node.name}"))
    values = ", ".join(texts[:3]) + ", ..." * (len(texts) > 3)
    return literal(f"{values} (p {_probability(node):.2g})" if with_probability else values)
