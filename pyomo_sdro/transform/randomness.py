"""From random variables, a tree or chain, measures and sets to the laws and nodes of a policy graph."""

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_sdro.common.arrays import Array
from pyomo_sdro.distributions.joint import Joint
from pyomo_sdro.distributions.paths import ONLY
from pyomo_sdro.errors import DataError, ModelError, listing
from pyomo_sdro.graph.criterion import Criterion
from pyomo_sdro.graph.names import Names, stage_labels
from pyomo_sdro.graph.policy_graph import Node, PolicyGraph
from pyomo_sdro.graph.stage import Factor
from pyomo_sdro.modeling.measures import RiskMeasure
from pyomo_sdro.modeling.process import Process, Situation
from pyomo_sdro.modeling.random_var import RandomVar
from pyomo_sdro.modeling.sets import AmbiguitySet
from pyomo_sdro.transform.layout import OUTSIDE, Layout


class StageRandomness:
    """The random vector of one place of the layout."""

    def __init__(self, layout: Layout, place: int) -> None:
        joint, names, dependent = Joint(), list[str](), list[int]()
        for variable in layout.components(place, RandomVar):
            positions = list(range(len(names), len(names) + len(variable)))
            names += [value.name for value in variable.values()]
            if variable.distribution is None:
                dependent += positions
            else:
                joint.add(variable.name, variable.distribution, list(variable.keys()), positions)
        self.dependent = np.array(dependent, dtype=np.int64)
        self.noise = tuple(Factor(np.array(positions), law) for positions, law in joint.laws())
        stage, title = layout.stages[place - 1].name if place else "", layout.title(place)
        self.names = Names(names, stage, f"the random values of {title}")
        self.given = Names([names[at] for at in dependent], stage, f"the RandomVars without a distribution in {title}")


class Randomness:
    def __init__(self, layout: Layout) -> None:
        self._layout, count = layout, len(layout.stages)
        self.stages = [StageRandomness(layout, place) for place in range(count + 1)]
        for place in range(count + 1):
            for process in layout.components(place, Process):
                process.match(stage_labels([stage.name for stage in layout.stages]))
        layers = layout.process_layers()
        if layers is None:
            if waiting := [name for stage in self.stages for name in stage.given.names]:
                raise ModelError(
                    f"Nothing gives values to {listing(waiting)}. Pass distribution=, or declare a ScenarioTree or "
                    "a MarkovChain."
                )
            going_on, ending = [Situation("", {}, [0], np.ones(1))], [Situation("", {}, [], np.zeros(0))]
            layers = [going_on] * count + [ending if layout.cycle is None else going_on]
        self._layers = layers

    def is_random(self, place: int) -> bool:
        """Known values in the first stage are data. Later, a RandomVar is random even if it has one outcome."""
        returns = self._layout.cycle is not None and place == self._layout.cycle.start
        parents = [*self._layers[place - 1], *(self._layers[-1] if returns else ())]
        stage, branches = self.stages[place], any(len(node.children) > 1 for node in parents)
        return branches or bool(stage.noise) or ((place > 1 or returns) and len(stage.dependent) > 0)

    def nodes(self, first: int, sense: int) -> tuple[Node, ...]:
        """The nodes of a graph whose stage 0 is the place `first`."""
        nodes = []
        if first == OUTSIDE:
            nodes.append(Node("", -1, np.zeros(0), np.ones(1, dtype=np.int64), np.ones(1), Criterion()))
        starts, cycle = len(nodes) + np.cumsum([0, *map(len, self._layers)]), self._layout.cycle
        for place, layer in enumerate(self._layers):
            after, discount, criteria = place + 1, 1.0, dict[tuple[int, int], Criterion]()
            if cycle is not None and after == len(self._layers):
                after, discount = cycle.start, cycle.discount
            if len({node.name for node in layer}) < len(layer):
                raise ModelError(f"Two nodes of {self._layout.title(place)} have the same name. Name them apart.")
            for node in layer:
                key = id(node.risk), id(node.ambiguity)
                if key not in criteria:
                    criterion = self._criterion(node, after, sense) if node.children else Criterion()
                    criteria[key] = replace(criterion, discount=discount)
                children = starts[after] + np.array(node.children, dtype=np.int64)
                values = self._values(node, place)
                nodes.append(Node(node.name, place - first, values, children, node.transition, criteria[key]))
        return tuple(nodes)

    def completed(self, graph: PolicyGraph) -> PolicyGraph:
        """The graph with all that its processes add to it."""
        return graph

    def _values(self, node: Situation, place: int) -> Array:
        stage, values = self.stages[place], dict(node.values)
        if ONLY in values:
            only = values.pop(ONLY)
            if isinstance(only, list) and stage.given.names:
                return stage.given.vector(only)
            if len(stage.given.names) > 1:
                raise DataError(f"The paths give one value a stage, but there are {listing(list(stage.given.names))}.")
            values |= dict.fromkeys(stage.given.names, only)
        for key in list(values):
            if key not in stage.given:
                if key in stage.names:
                    raise ModelError(f"Node {node.name} gives a value to {key}, which has a distribution. Remove one.")
                if node.shared and any(key in other.given for other in self.stages):
                    del values[key]
        try:
            return stage.given.vector(values)
        except DataError as error:
            raise DataError(f"At node {node.name}: {error}") from None

    def _criterion(self, parent: Situation, place: int, sense: int) -> Criterion:
        layout, stage = self._layout, self.stages[place]
        chosen: list[Any] = []
        for kind, on_node in ((RiskMeasure, parent.risk), (AmbiguitySet, parent.ambiguity)):
            on_stage, on_model = layout.single(place, kind), layout.single(OUTSIDE, kind)
            if on_stage is not None and not self.is_random(place) and not len(stage.dependent):
                raise ModelError(
                    f"{on_stage.name} governs the randomness of {layout.title(place)}, which has none. "
                    "Declare it on the stage that holds the RandomVar, or on the model."
                )
            candidates = (on_node, on_stage, on_model) if self.is_random(place) else (on_node,)
            chosen.append(next((each for each in candidates if each is not None and each.active), None))
        where = layout.title(place) + (f" after node {parent.name}" if parent.risk or parent.ambiguity else "")
        try:
            risk = None if chosen[0] is None else chosen[0].resolve()
            ambiguity = None if chosen[1] is None else chosen[1].resolve(stage.names)
            if ambiguity is not None:
                ambiguity.check_dimension(len(stage.names.names))
        except (ModelError, DataError) as error:
            raise type(error)(f"In {where}: {error}") from None
        return Criterion(risk.for_profits() if risk is not None and sense < 0 else risk, ambiguity, where)
