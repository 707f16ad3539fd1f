"""What a node of a tree or chain gives its stage's RandomVars: numbers, or distributions of its own."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sdro.common.arrays import Array
from pyomo_sdro.common.checks import is_number
from pyomo_sdro.distributions.inputs import is_parameter
from pyomo_sdro.distributions.joint import Joint, is_explicit_distribution
from pyomo_sdro.errors import DataError
from pyomo_sdro.graph.names import Names, split
from pyomo_sdro.graph.policy_graph import PolicyGraph
from pyomo_sdro.graph.stage import Factor

_DRAWS_FOR_MEAN = 10_000


@dataclass(frozen=True)
class NodeValues:
    values: Array  # one for each name, which is the mean where the node has a law for it
    noise: tuple[Factor, ...] = ()  # by position among the names


def read_values(given: dict[Any, Any], names: Names) -> NodeValues:
    random = {key: value for key, value in given.items() if _is_distribution(value, key, names)}
    if not random:
        return NodeValues(names.vector(given))
    joint, noise = Joint(), []
    known = names.assign({key: value for key, value in given.items() if key not in random})
    for key, distribution in random.items():
        positions = names.positions(key)
        index = [split(names.names[at])[1] if len(positions) > 1 else None for at in positions]
        if isinstance(distribution, Mapping | pd.Series) and is_explicit_distribution(distribution):
            distribution = {label: [part] if _is_one_number(part) else part for label, part in distribution.items()}
            index = [split(names.names[at])[1] for at in positions]
        joint.add(str(key), distribution, index, positions)
    for positions, law in joint.laws():
        if twice := [names.names[at] for at in positions if at in known]:
            raise DataError(f"{twice[0]} is given more than once.")
        if (finite := law.finite()) is None:
            mean = law.sample(np.random.default_rng(0), _DRAWS_FOR_MEAN).mean(axis=0)
        else:
            mean = finite.probabilities @ finite.points
        known.update(zip(positions, mean, strict=True))
        if finite is None or len(finite.points) > 1:
            noise.append(Factor(np.array(positions), law))
    names.require(known)
    return NodeValues(np.array([known[at] for at in range(len(known))]), tuple(noise))


def _is_one_number(value: Any) -> bool:
    return is_number(value) or is_parameter(value)


def _is_distribution(value: Any, key: Any, names: Names) -> bool:
    """A plain list or dict for an indexed RandomVar holds one value for each index."""
    if _is_one_number(value) or key not in names:
        return False
    if is_explicit_distribution(value):
        return True
    if len(names.positions(key)) > 1 or not isinstance(value, Mapping | list | tuple | range | np.ndarray | pd.Series):
        return False
    if isinstance(value, Mapping):
        indexed = split(names.names[names.positions(key)[0]])[1] is not None
        return len(value) > 1 or (not indexed and all(map(is_number, value)))
    return np.size(value) > 1


def with_node_noise(graph: PolicyGraph, noise: list[dict[str, tuple[Factor, ...]]]) -> PolicyGraph:
    """Give each stage its nodes' laws, whose positions count the `dependent` ones. An only node's are the stage's.

    If one node of a stage has laws, all have an entry in `node_noise`.
    """
    stages, nodes = list(graph.stages), list(graph.nodes)
    for at, (stage, layer, by_node) in enumerate(zip(graph.stages, graph.layers, noise, strict=True)):
        if not any(by_node.values()):
            continue
        placed = {
            name: tuple(Factor(stage.dependent[factor.positions], factor.law) for factor in factors)
            for name, factors in by_node.items()
        }
        if len(layer) > 1:
            stages[at] = replace(stage, node_noise=placed)
        else:
            (own,) = placed.values()
            fixed = ~np.isin(stage.dependent, np.concatenate([factor.positions for factor in own]))
            stages[at] = replace(stage, dependent=stage.dependent[fixed], noise=(*stage.noise, *own))
            nodes[layer[0]] = replace(nodes[layer[0]], values=nodes[layer[0]].values[fixed])
    return replace(graph, stages=tuple(stages), nodes=tuple(nodes))
