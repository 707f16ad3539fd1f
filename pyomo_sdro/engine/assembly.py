"""The one place that knows all features: it gives a graph's value model the cut generators that it needs."""

from collections.abc import Callable

from pyomo_sdro.engine.constraints.generator import AcrossOutcomes
from pyomo_sdro.engine.control.settings import Settings
from pyomo_sdro.engine.cycles.generator import CycleCuts
from pyomo_sdro.engine.feasibility.generator import FeasibilityAudit
from pyomo_sdro.engine.integer.generator import IntegerCuts
from pyomo_sdro.engine.robust.generator import RobustCuts
from pyomo_sdro.engine.stages.cuts.generator import Refinement
from pyomo_sdro.engine.stages.value_model import ValueModel
from pyomo_sdro.engine.steep.missed_terms import MissedTerms
from pyomo_sdro.engine.steep.wide_cuts import WideCuts
from pyomo_sdro.graph.policy_graph import PolicyGraph

# From the innermost to the outermost.
REFINEMENTS: tuple[type[Refinement], ...] = (
    IntegerCuts,
    RobustCuts,
    FeasibilityAudit,
    CycleCuts,
    WideCuts,
    MissedTerms,
    AcrossOutcomes,
)


def value_model(
    graph: PolicyGraph, settings: Settings, magnitude: float, check: Callable[[], None] = lambda: None
) -> ValueModel:
    """A value model that is right for every feature of the graph."""
    return ValueModel(graph, settings, magnitude, check, REFINEMENTS)
