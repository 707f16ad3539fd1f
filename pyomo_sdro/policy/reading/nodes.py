"""Find the node of a tree or chain that given values belong to."""

import warnings
from typing import Any

import numpy as np

from pyomo_sdro.common.arrays import Array, BoolArray, IntArray
from pyomo_sdro.distributions.labels import lookup
from pyomo_sdro.errors import DataError, PolicyError, SdroWarning, listing
from pyomo_sdro.graph.paths import Scenarios
from pyomo_sdro.graph.policy_graph import ROOT, PolicyGraph

_EQUAL = 1e-18  # a squared distance, in units of the range of the nodes' values


def node_named(graph: PolicyGraph, stage: int, name: Any) -> int:
    name, layer = str(getattr(name, "name", name)), graph.layers[stage]
    known = [graph.nodes[node].name for node in layer]
    if (found := lookup(known, [name])) is None:
        raise DataError(f"Stage {graph.stages[stage].name} has no node {name!r}. It has {listing(known)}.")
    return layer[found[0]]


def located(graph: PolicyGraph, points: list[Array], names: list[Any] | None) -> Scenarios:
    """Find each path's node in each stage: by its name, else by its values, else the nearest, with a warning."""
    scenarios, parents, strays = Scenarios([], points), np.full(len(points[0]), ROOT), 0
    for step, at in enumerate(graph.unrolled(len(points))[0].tolist()):
        layer = graph.layers[at]
        nodes = np.full(len(parents), layer[0])
        if len(layer) > 1 and names is not None and names[step] is not None:
            known = {name: node_named(graph, at, name) for name in dict.fromkeys(names[step])}
            nodes = np.array([known[name] for name in names[step]])
        elif len(layer) > 1:
            distances = _Distances(graph, at)
            for parent in np.unique(parents):
                here = parents == parent
                nodes[here], exact = distances.nearest(graph.nodes[parent].children, points[step][here])
                strays += int((~exact).sum()) * (not graph.is_last(at))
        scenarios.nodes.append(parents := nodes)
    if strays:
        _warn(f"{strays} of the values given", stacklevel=5)
    return scenarios


def node_for(graph: PolicyGraph, at: int, point: Array | None, parent: int | None = None) -> int:
    """The node of one decision: that with these values, else the nearest. The `parent`'s children come first."""
    layer = np.array(graph.layers[at])
    candidates = layer if parent is None else graph.nodes[parent].children
    if len(layer) == 1 or graph.is_last(at):
        return int(candidates[0])
    if point is not None:
        distances = _Distances(graph, at)
        between = distances.between(candidates, point[None])[0]
        anywhere = layer[distances.between(layer, point[None])[0] < _EQUAL]
        if between.min() >= _EQUAL and len(anywhere) == 1:
            return int(anywhere[0])
        nearest = candidates[between.argmin()]
        alike = candidates[
            [np.array_equal(graph.nodes[each].values, graph.nodes[nearest].values) for each in candidates]
        ]
        if len(alike) == 1:
            if between.min() >= _EQUAL:
                _warn("The values given", stacklevel=6)
            return int(nearest)
        candidates = alike
    names = listing([graph.nodes[each].name for each in candidates])
    raise PolicyError(f"Say which node of stage {graph.stages[at].name} is meant: node= one of {names}.")


def _warn(what: str, stacklevel: int) -> None:
    message = f"{what} match no node of the tree or chain. The nearest node's future cost is used."
    warnings.warn(message, SdroWarning, stacklevel=stacklevel)


class _Distances:
    """From points to the nodes of one stage."""

    def __init__(self, graph: PolicyGraph, at: int) -> None:
        self._graph, self._at = graph, at
        self._values = np.array([graph.nodes[node].values for node in graph.layers[at]])
        self._scale = np.where(np.ptp(self._values, axis=0) > 0, np.ptp(self._values, axis=0), 1.0)

    def between(self, nodes: IntArray, points: Array) -> Array:
        """Squared distances, of shape (points, nodes)."""
        seen = points[:, None, self._graph.stages[self._at].dependent]
        return (((seen - self._values[nodes - self._graph.layers[self._at][0]]) / self._scale) ** 2).sum(axis=2)

    def nearest(self, nodes: IntArray, points: Array) -> tuple[IntArray, BoolArray]:
        """The nearest of the nodes to each point, and whether it has the point's values."""
        distances = self.between(nodes, points)
        matches = (distances < _EQUAL).sum(axis=1)
        if (matches > 1).any() and not self._graph.is_last(self._at):
            tied = [self._graph.nodes[node].name for node in nodes[distances[matches.argmax()] < _EQUAL]]
            raise DataError(f"The nodes {listing(tied)} have the same values. Say which is meant, in a column 'node'.")
        return nodes[distances.argmin(axis=1)], matches > 0
