"""From random variables, a tree or chain, measures and sets to the laws and nodes of a policy graph."""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_sdro.ambiguity.bounded import Bounded
from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.common.checks import is_number
from pyomo_sdro.distributions.joint import Joint
from pyomo_sdro.distributions.law import FiniteLaw
from pyomo_sdro.distributions.paths import ONLY
from pyomo_sdro.errors import DataError, ModelError, UnsupportedError, listing
from pyomo_sdro.graph.criterion import Criterion
from pyomo_sdro.graph.fit import Fit
from pyomo_sdro.graph.names import Names, stage_labels
from pyomo_sdro.graph.policy_graph import Node, PolicyGraph
from pyomo_sdro.graph.regions import PlacedRegion, RegionLaw
from pyomo_sdro.graph.stage import Factor
from pyomo_sdro.modeling.fitted.autoregression import Autoregression
from pyomo_sdro.modeling.fitted.base import Fitted
from pyomo_sdro.modeling.fitted.chain import FittedChain
from pyomo_sdro.modeling.fitted.path_chain import PathChain
from pyomo_sdro.modeling.measures import RiskMeasure
from pyomo_sdro.modeling.process import Process, Situation
from pyomo_sdro.modeling.random_var import RandomVar
from pyomo_sdro.modeling.sets import AmbiguitySet
from pyomo_sdro.modeling.units import in_units_of
from pyomo_sdro.processes.records import Kept
from pyomo_sdro.reductions.lags import suffixed
from pyomo_sdro.transform.convex.supports import ANY, Support, of_law, of_nodes, widened
from pyomo_sdro.transform.dated_stages import warn_if_misdated
from pyomo_sdro.transform.histories import Lagging, columns_of, require_use
from pyomo_sdro.transform.layout import OUTSIDE, Layout
from pyomo_sdro.transform.node_values import NodeValues, read_values, with_node_noise
from pyomo_sdro.transform.regions import placed_region


class StageRandomness:
    """The random vector of one place of the layout.

    Its `dependent` positions are those that a tree or chain is to give, which are `given`, and then those `known`
    from the last row of an autoregression's history.
    """

    def __init__(self, layout: Layout, place: int, regressions: list[Autoregression]) -> None:
        joint, names, waiting = Joint(), list[str](), list[int]()
        owners = []
        self.regions: tuple[PlacedRegion, ...] = ()
        for variable in layout.components(place, RandomVar):
            owners += [variable] * len(variable)
            positions = list(range(len(names), len(names) + len(variable)))
            names += [value.name for value in variable.values()]
            if variable.region is not None and positions:
                self.regions += (placed_region(variable, names[positions[0] :], positions, layout, place),)
            if variable.distribution is not None:
                joint.add(variable.name, in_units_of(variable, variable.distribution), list(variable.keys()), positions)
            elif variable.region is None:
                waiting += positions
        self.noise = tuple(Factor(np.array(positions), law) for positions, law in joint.laws())
        self.noise += tuple(Factor(at, RegionLaw(region)) for at, region, weighed, _ in self.regions if not weighed)
        stage, title = layout.stages[place - 1].name if place else "", layout.title(place)
        self.value_names, self.without_distribution = tuple(names), [names[at] for at in waiting]
        self.known: dict[int, float] = {}
        self.regressed: list[dict[int, int]] = []  # for each autoregression, the position of each of its columns
        for process in regressions:
            found = columns_of(process, Names([names[at] for at in waiting], stage, f"the RandomVars of {title}"))
            self.regressed.append(placed := {column: waiting[at] for at, column in found.items()})
            waiting = [at for at in waiting if at not in placed.values()]
            if place == 1:
                self.known |= {at: process.history.values[-1, column] for column, at in placed.items()}
            elif placed:
                shocks = process.estimate.seasons[(place - 1) % process.history.period].shocks
                self.noise += (Factor(np.array(list(placed.values())), FiniteLaw(shocks[:, list(placed)])),)
                names = [suffixed(name, "shock") if at in placed.values() else name for at, name in enumerate(names)]
        self.dependent = np.array([*waiting, *self.known], dtype=np.int64)
        self.names = Names(names, stage, f"the random values of {title}")
        self.owners = [owners[at] for at in waiting]  # the RandomVar of each of the `given` names
        self.local_names = tuple(names[at].removeprefix(f"{stage}.") for at in waiting)
        self.given = Names([names[at] for at in waiting], stage, f"the RandomVars without a distribution in {title}")


class Randomness:
    def __init__(self, layout: Layout, kept: Kept) -> None:
        self._layout, places = layout, range(len(layout.stages) + 1)
        processes = [each._with(kept) if isinstance(each, Fitted) else each for each in layout.processes()]
        regressions = [process for process in processes if isinstance(process, Autoregression)]
        self._fitted = [process for process in processes if isinstance(process, Fitted)]
        for process in self._fitted:
            warn_if_misdated(process, [stage.name for stage in layout.stages])
        self.stages = [StageRandomness(layout, place, regressions) for place in places]
        self.applied_once: RiskMeasure | None = None  # the measure of the model, if no node applies it
        self._laggings = []
        for number, process in enumerate(regressions):
            positions = [stage.regressed[number] for stage in self.stages]
            require_use(process, set().union(*positions), self._without_distribution())
            self._laggings.append(Lagging(process, layout, positions))
        self._chain: FittedChain | None = next((each for each in processes if isinstance(each, FittedChain)), None)
        self._path_chain = next((each for each in processes if isinstance(each, PathChain)), None)
        self._layers = self._layers_of([process for process in processes if not isinstance(process, Autoregression)])
        self._columns = [] if self._chain is None else self._columns_of(self._chain)
        self._read: dict[Hashable, NodeValues] = {}
        self._supports: dict[int, dict[int, Support]] = {}  # by place and number
        self._values = [[self._shared_values_of(node, place) for node in self._layers[place]] for place in places]

    def _without_distribution(self) -> list[str]:
        return [name for stage in self.stages for name in stage.without_distribution]

    def _layers_of(self, processes: list[Process]) -> list[list[Situation]]:
        layout, count = self._layout, len(self._layout.stages)
        if len(processes) > 1:
            names = listing([process.name for process in processes])
            raise UnsupportedError(
                f"A model takes one ScenarioTree or MarkovChain, but has {names}. Join them into one, with a state "
                "for each combination, or fit one chain to the columns of all histories."
            )
        if not processes:
            if waiting := [name for stage in self.stages for name in stage.given.names]:
                raise ModelError(
                    f"Nothing gives values to {listing(waiting)}. Pass distribution=, or declare a ScenarioTree, "
                    "a MarkovChain or an Autoregression."
                )
            going_on, ending = [Situation("", {}, [0], np.ones(1))], [Situation("", {}, [], np.zeros(0))]
            return [going_on] * count + [ending if layout.cycle is None else going_on]
        (process,) = processes
        if isinstance(process, PathChain):
            process.read_for([stage.name for stage in layout.stages], [stage.given for stage in self.stages[1:]])
        process.match(stage_labels([stage.name for stage in layout.stages]))
        layers = process.layers(count) if layout.cycle is None else process.cyclic_layers(count, layout.cycle.start - 1)
        if len(layers[1]) == 1 and not len(layers[1][0].values):
            present = {name: value for name, value in layout.present_values().items() if name in self.stages[1].given}
            layers[1] = [replace(layers[1][0], values=present)]
        return layers

    def _columns_of(self, chain: FittedChain) -> list[list[int]]:
        """By place, the column of the chain's history for each name that it gives."""
        found = [columns_of(chain, stage.given) for stage in self.stages]
        require_use(chain, {column for each in found for column in each.values()}, self._without_distribution())
        for stage, each in zip(self.stages, found, strict=True):
            if missing := [name for at, name in enumerate(stage.given.names) if at not in each]:
                raise DataError(
                    f"The history of {chain.name} has no column for {listing(missing)}. Add one, or pass distribution=."
                )
        return [[column for _, column in sorted(each.items())] for each in found]

    def is_random(self, place: int) -> bool:
        """Known values in the first stage are data. Later, a RandomVar is random even if it has one outcome."""
        returns = self._layout.cycle is not None and place == self._layout.cycle.start
        parents = [*self._layers[place - 1], *(self._layers[-1] if returns else ())]
        stage, branches = self.stages[place], any(len(node.children) > 1 for node in parents)
        noisy = bool(stage.noise) or any(values.noise for values in self._values[place])
        return branches or noisy or bool(stage.regions) or ((place > 1 or returns) and len(stage.dependent) > 0)

    def support_of(self, number: int) -> Support | None:
        """The values that a random value can take, or None if they are not known."""
        place, _ = self._layout.random_place(self._layout.random_values[number], None)
        if place not in self._supports:
            cycle = self._layout.cycle
            may_be_renewed = cycle is not None and place < cycle.start
            supports = [] if may_be_renewed else self._supports_in(place)
            by_number = {each: support for support in supports for each in support.columns}
            for positions, points in self._points_beyond_outcomes(place):
                by_number = widened(by_number, self._layout.first_random[place] + positions, points)
            self._supports[place] = by_number
        return self._supports[place].get(number)

    def _points_beyond_outcomes(self, place: int) -> Iterator[tuple[IntArray, Array]]:
        """Positions to which a region or a set can give further values, and points that span those."""
        stage = self.stages[place]
        cycle = self._layout.cycle
        yield from ((each.positions, each.region.outer_ends) for each in stage.regions)
        everywhere = np.arange(len(stage.value_names))
        parents = [*self._layers[place - 1], *(self._layers[-1] if cycle is not None and place == cycle.start else ())]
        for parent in {id(parent.ambiguity): parent for parent in parents}.values():
            ambiguity = self._criterion(parent, place, 1).ambiguity
            if isinstance(ambiguity, Bounded) and ambiguity.searched and ambiguity.bounds is not None:
                yield everywhere, ambiguity.domain(len(everywhere)).outer_ends
            elif ambiguity is not None and ambiguity.searched:
                yield everywhere, np.outer(ANY, np.ones(len(everywhere)))
            if ambiguity is not None and ambiguity.extra_points is not None:
                yield everywhere, ambiguity.extra_points

    def _supports_in(self, place: int) -> list[Support]:
        stage = self.stages[place]
        first = self._layout.first_random[place]
        regressed = [at for placed in stage.regressed for at in placed.values()]  # whose laws are those of shocks
        laws = [factor for factor in stage.noise if not np.isin(factor.positions, regressed).any()]
        given = first + stage.dependent[: len(stage.given.names)]
        return [*(of_law(first + each.positions, each.law) for each in laws), of_nodes(given, self._values[place])]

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
            known, children = list(self.stages[place].known.values()), dict[tuple[int, ...], IntArray]()
            for node, given in zip(layer, self._values[place], strict=True):
                key = id(node.risk), id(node.ambiguity)
                if key not in criteria:
                    criterion = self._criterion(node, after, sense) if node.children else Criterion()
                    criteria[key] = criterion if discount == 1 else replace(criterion, discount=discount)
                if (own := tuple(node.children)) not in children:
                    children[own] = starts[after] + np.array(own, dtype=np.int64)
                values = np.append(given.values, known) if known else given.values
                nodes.append(Node(node.name, place - first, values, children[own], node.transition, criteria[key]))
        return tuple(nodes)

    def completed(self, graph: PolicyGraph) -> PolicyGraph:
        """The graph with all that its processes add to it."""
        first = len(self.stages) - len(graph.stages)
        noise = [
            {node.name: given.noise for node, given in zip(layer, values, strict=True)}
            for layer, values in zip(self._layers, self._values, strict=True)
        ]
        graph = with_node_noise(graph, noise[first:])
        if not self._fitted and self._path_chain is None:
            return graph
        names, recursions = tuple(stage.value_names for stage in self.stages[first:]), []
        for lagging in self._laggings:
            graph, recursion = lagging.added_to(graph, names)
            recursions.append(recursion)
        scales = None
        if (chain := self._chain) is not None:
            by_season, places = chain.estimate.scales, range(first, len(self.stages))
            scales = tuple(by_season[(place - 1) % len(by_season)][self._columns[place]] for place in places)
        elif self._path_chain is not None:
            scales = (np.zeros(0), *self._path_chain.clusters.scales)[first:]
        latest = {
            str(label): float(value)
            for process in self._fitted
            for label, value in zip(process.columns, process.history.values[-1], strict=True)
        }
        saved = tuple(process._saved() for process in self._fitted)
        overruled = tuple(process.name for process in self._fitted if process._overruled)
        return replace(graph, fit=Fit(saved, names, tuple(recursions), scales, latest, overruled, 1 - first))

    def _shared_values_of(self, node: Situation, place: int) -> NodeValues:
        """A state of a chain is read once for all stages whose RandomVars have just the local names that it gives."""
        local = self.stages[place].local_names
        if not isinstance(node.values, dict) or node.values.keys() != set(local):
            return self._values_of(node, place)
        if (key := (id(node.values), local)) not in self._read:
            self._read[key] = self._values_of(node, place)
        return self._read[key]

    def _values_of(self, node: Situation, place: int) -> NodeValues:
        if isinstance(node.values, np.ndarray):
            return NodeValues(node.values[self._columns[place]])
        stage, values = self.stages[place], dict(node.values)
        if ONLY in values:
            only = values.pop(ONLY)
            if isinstance(only, list) and stage.given.names:
                return NodeValues(stage.given.vector(only))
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
            for key in [key for key, value in values.items() if not is_number(value) and key in stage.given]:
                values[key] = in_units_of(stage.owners[stage.given.positions(key)[0]], values[key])
            return read_values(values, stage.given)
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
            on_model = None if on_model is self.applied_once else on_model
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
        return Criterion(
            risk.for_profits() if risk is not None and sense < 0 else risk, ambiguity, where, regions=stage.regions
        )
