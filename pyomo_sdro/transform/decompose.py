"""From a Pyomo model to a policy graph, and the first decision back."""

import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData

from pyomo_sdro.errors import SdroWarning, listing
from pyomo_sdro.graph.policy_graph import PolicyGraph, Return, Source
from pyomo_sdro.graph.stage import StageProblem
from pyomo_sdro.modeling.pyomo_probe import require_known_pyomo
from pyomo_sdro.modeling.random_var import RandomVar
from pyomo_sdro.policy.scenarios import graph_of
from pyomo_sdro.processes.records import Kept
from pyomo_sdro.transform.across_outcomes import AcrossReader
from pyomo_sdro.transform.convex.supports import Supports
from pyomo_sdro.transform.layout import OUTSIDE, Layout
from pyomo_sdro.transform.randomness import Randomness
from pyomo_sdro.transform.returning import require_contraction, require_distinct
from pyomo_sdro.transform.staging import Staging


@dataclass(frozen=True)
class Decomposition:
    graph: PolicyGraph
    first_variables: list[Any]  # the Pyomo variable of each declared column of the graph's first stage
    first_constraints: list[Any]  # and the Pyomo constraint of each declared row

    def load(self, decision: list[float]) -> None:
        for variable, value in zip(self.first_variables, decision, strict=True):
            variable.set_value(value, skip_validation=True)


def decompose(model: Any) -> PolicyGraph:
    """Return the policy graph of a model: its stages as sparse arrays, with nodes, transitions and laws."""
    return decomposition(model).graph


def decomposition(
    model: Any, check: Callable[[], None] = lambda: None, kept: Kept | None = None, by_label: bool = False
) -> Decomposition:
    """`check` is called often, and may raise to end the work."""
    require_known_pyomo()
    with PauseGC():
        layout = Layout(model, check, by_label)
        randomness = Randomness(layout, kept or Kept())
        # Nothing is learnt between the variables outside every stage and a first stage that is not random.
        cycle = layout.cycle
        across = AcrossReader(layout, list(filter(randomness.is_random, range(1, len(layout.stages) + 1))))
        randomness.applied_once = across.of_totals
        merged = not randomness.is_random(1) and (cycle is None or cycle.start > 1)
        staging = Staging(layout, merged, across, Supports(randomness.support_of))
        before = staging.drafts[OUTSIDE]
        first = OUTSIDE if before.columns or before.rows or across.begins_early else 1
        stages: list[StageProblem] = []
        incoming: list[Hashable] = []
        for place in range(first, len(staging.drafts)):
            check()
            outgoing, random = staging.outgoing(place, incoming), randomness.stages[place]
            if cycle is not None and place == cycle.start:
                returning = [staging.successors[key] for key in incoming]
                require_distinct(returning, stages[-1].state_names if stages else (), cycle.name)
            if cycle is not None and place == len(staging.drafts) - 1:
                outgoing = returning
            stage = staging.drafts[place].freeze(
                incoming,
                stages[-1].state_names if stages else (),
                outgoing,
                layout.first_random.get(place, 0),
                random_names=tuple(random.names.names),
                dependent=random.dependent,
                noise=random.noise,
                aliases=layout.aliases(place),
            )
            stages.append(stage)
            incoming = outgoing
        back = None if cycle is None else Return(cycle.start - first, cycle.discount)
        graph = PolicyGraph(tuple(stages), randomness.nodes(first, staging.sense), staging.sense, back)
        graph = replace(across.completed(randomness.completed(graph)), source=_source(layout, by_label))
        if cycle is not None:
            require_contraction(graph, cycle.name)
    _warn_of_unused(layout, staging.walker.random_seen)
    for refusal in list(layout.frozen.values())[:1]:  # no expression holds it, but other data may come from it
        warnings.warn(refusal, SdroWarning, stacklevel=3)
    variables = [staging.variables[key] for key in staging.drafts[first].columns]  # type: ignore[index]
    return Decomposition(graph, variables, staging.constraints[first])


def _source(layout: Layout, by_label: bool) -> Source:
    """The Params of a converted model may change later, so their values are noted as they are now."""
    components = layout.model.component_objects(pyo.Param) if layout.converted else ()
    mutable = (each for each in components if each.mutable and not each.is_reference() and len(each))
    params = [(param, param(exception=False)) for component in mutable for param in component.values()]
    return Source(layout.model, params, by_label)


def _warn_of_unused(layout: Layout, seen: set[int]) -> None:
    used = {id(layout.random_values[number].parent_component()) for number in seen}
    used |= {id(each) for each in layout.components(1, RandomVar) if each.distribution is None}  # a process's start
    declared = [each for place in layout.first_random for each in layout.components(place, RandomVar)]
    if unused := [variable.name for variable in declared if id(variable) not in used and len(variable)]:
        message = f"No active constraint, bound or objective uses the RandomVar {listing(unused)}."
        warnings.warn(message, SdroWarning, stacklevel=4)


@graph_of.register(BlockData)
def _graph_of(model: Any, kept: Kept | None = None, by_label: bool = False) -> PolicyGraph:
    return decomposition(model, kept=kept, by_label=by_label).graph
