"""Find or replace the measures and sets of a model, wherever they are declared."""

from typing import Any

from pyomo.common.modeling import unique_component_name

from pyomo_sdro.modeling.measures import RiskMeasure
from pyomo_sdro.modeling.process import Process
from pyomo_sdro.modeling.scenario_tree import ScenarioTree
from pyomo_sdro.modeling.sets import AmbiguitySet


def declared(model: Any, kind: type) -> list[Any]:
    """The active measures or sets on the model, its stages and the nodes of its tree."""
    trees = [tree for tree in model.component_objects(Process, active=True) if isinstance(tree, ScenarioTree)]
    on_nodes = [part for tree in trees for node in tree.nodes for part in (node.risk, node.ambiguity)]
    found: list[Any] = [
        *model.component_objects(kind, active=True),
        *(part for part in on_nodes if isinstance(part, kind)),
    ]
    return list({id(part): part for part in found if part.active}.values())


def impose(model: Any, component: RiskMeasure | AmbiguitySet) -> None:
    """Let the component govern every random stage, in place of all others of its kind."""
    kind = RiskMeasure if isinstance(component, RiskMeasure) else AmbiguitySet
    for other in declared(model, kind):
        other.deactivate()
    model.add_component(unique_component_name(model, "risk" if kind is RiskMeasure else "ambiguity"), component)
