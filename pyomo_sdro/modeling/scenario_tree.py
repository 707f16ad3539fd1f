"""A tree of histories."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sdro.common import drawing
from pyomo_sdro.common.checks import is_number, normalised
from pyomo_sdro.errors import DataError, ModelError
from pyomo_sdro.modeling.measures import RiskMeasure
from pyomo_sdro.modeling.process import Process, Situation
from pyomo_sdro.modeling.sets import AmbiguitySet


class TreeNode:
    """One history. Its `risk` and `ambiguity` govern its children.

    Attributes:
        name: The name given, else its place, as in "root.2.1" for the first child of the root's second child.
        probability: Conditional on the parent.
        values: The values of its stage's RandomVars, by local name.
    """

    def __init__(self, nodes: list["TreeNode"], name: str, probability: float, values: Any, risk: Any, ambiguity: Any):
        if values is not None and not isinstance(values, Mapping | pd.Series):
            raise ModelError(f"The values of tree node {name} must be a dict, such as {{'demand': 30}}.")
        for given, kind in ((risk, RiskMeasure), (ambiguity, AmbiguitySet)):
            if given is not None and not isinstance(given, kind):
                raise ModelError(f"Tree node {name} is given a {type(given).__name__} where a {kind.__name__} belongs.")
        self.name, self.probability, self.risk, self.ambiguity = name, probability, risk, ambiguity
        self.values = {} if values is None else dict(values)
        # Children are kept as positions in one flat list, so that copying a deep tree needs no deep recursion.
        self._nodes = nodes
        self._children: list[int] = []
        nodes.append(self)

    @property
    def children(self) -> list["TreeNode"]:
        return [self._nodes[position] for position in self._children]

    def add(
        self,
        probability: float,
        values: Mapping[str, Any] | None = None,
        ambiguity: AmbiguitySet | None = None,
        risk: RiskMeasure | None = None,
        name: str | None = None,
    ) -> "TreeNode":
        """Add a child with this conditional probability, and return it."""
        if name is None:
            name = f"{self.name}.{len(self._children) + 1}" if len(self.name) < 60 else f"node {len(self._nodes)}"
        if not is_number(probability) or not 0 <= probability <= 1.005:
            raise DataError(f"The probability of tree node {name} must be from 0 to 1, not {probability!r}.")
        child = TreeNode(self._nodes, str(name), float(probability), values, risk, ambiguity)
        self._children.append(len(self._nodes) - 1)
        return child

    def __repr__(self) -> str:
        return f"<TreeNode {self.name}: probability {self.probability:g}, {self.values}>"


class ScenarioTree(Process):
    """Values for the RandomVars without a distribution, by history. `root` is the first stage.

    The arguments belong to the root. If the first stage is itself random, leave the root without values and give
    the tree one more level.
    """

    def __init__(
        self,
        values: Mapping[str, Any] | None = None,
        ambiguity: AmbiguitySet | None = None,
        risk: RiskMeasure | None = None,
    ) -> None:
        self.root = TreeNode([], "root", 1.0, values, risk, ambiguity)

    @property
    def nodes(self) -> list[TreeNode]:
        """All nodes, in the order in which they were added."""
        return list(self.root._nodes)

    @classmethod
    def from_paths(cls, frame: pd.DataFrame, probabilities: Any = None, name: str | None = None) -> "ScenarioTree":
        """Build a tree from whole paths, merging those with a common history.

        Args:
            frame: Either one row for each path and stage, with the columns `path`, `stage` and one for each random
                value; or one row a path, with a column for each stage or for each (stage, name). A column
                `probability` holds each path's probability.
            probabilities: One for each path, instead of that column. By default paths are equally likely.
            name: The RandomVar that a frame with a column for each stage describes, if a stage has several.
        """
        from pyomo_sdro.distributions.paths import read_paths

        paths = read_paths(frame, name)
        given = paths.probabilities if probabilities is None else probabilities
        weights = np.ones(paths.count) if given is None else normalised(given, "the paths")
        if len(weights) != paths.count:
            raise DataError(f"There are {paths.count} paths and {len(weights)} probabilities.")
        tree = cls()
        groups = [(tree.root, np.flatnonzero(weights))]
        for depth, table in enumerate(paths.tables):
            rows, following = [tuple(row) for row in table.to_numpy().tolist()], []
            for node, members in groups:
                branches: dict[Hashable, list[int]] = {}
                for member in members.tolist():
                    branches.setdefault(rows[member], []).append(member)
                for branch in branches.values():
                    values = dict(zip(table.columns, rows[branch[0]], strict=True))
                    if depth == 0 and len(branches) == 1:
                        node.values = values
                        following.append((node, members))
                    else:
                        child = node.add(weights[branch].sum() / weights[members].sum(), values)
                        following.append((child, np.array(branch)))
            groups = following
        return tree

    def layers(self, stages: int) -> list[list[Situation]]:
        layers: list[list[Situation]] = []
        level = [self.root]
        while level:
            layer: list[Situation] = []
            following: list[TreeNode] = []
            for node in level:
                children, weights = node.children, np.zeros(0)
                if children:
                    weights = normalised([child.probability for child in children], f"the children of {node.name}")
                kept = [child for child, weight in zip(children, weights, strict=True) if weight > 0]
                places = list(range(len(following), len(following) + len(kept)))
                measures = node.risk, node.ambiguity
                layer.append(Situation(node.name, node.values, places, weights[weights > 0], *measures, not layers))
                following += kept
            if following and (short := next((node for node in layer if not node.children), None)):
                raise ModelError(f"Tree node {short.name} has no children, but others at its depth do. Add its future.")
            layers.append(layer)
            level = following
        if len(layers) == stages:
            return [[Situation("", {}, [0], np.ones(1))], *layers]
        if len(layers) == stages + 1 and not self.root.values:
            return layers
        raise ModelError(
            f"The tree {self.name} has {len(layers)} levels, its root included, but the model has {stages} stages. "
            "The root is the first stage, and each stage after it needs one level."
        )

    def summary(self) -> str:
        return f"ScenarioTree with {len(self.nodes)} nodes"

    def plot(self, ax: Any = None) -> Any:
        """Draw the tree, and return the Matplotlib axes."""
        return drawing.draw(self, ax)
