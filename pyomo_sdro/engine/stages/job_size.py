"""Which jobs need no compiled code. The model and the options decide, so that a seed gives one result everywhere."""

from pyomo_sdro.engine.control.settings import Settings
from pyomo_sdro.graph.outcomes import tree_sizes
from pyomo_sdro.graph.policy_graph import PolicyGraph
from pyomo_sdro.graph.stage import Kind, StageProblem

_MOST_SIZE = 16  # rows and columns of a stage
_MOST_STATES = 8
_MOST_HISTORIES, _MOST_NODES = 500, 8  # of more stages


def is_small(graph: PolicyGraph, settings: Settings) -> bool:
    """Whether stored bases solve its stages about as fast as the kernel would."""
    if settings.lp_solver != "auto" or settings.prove or settings.variant != "single_cut" or graph.cycle is not None:
        return False
    if graph.stages[0].integer.any() or not all(map(_is_tiny, graph.stages[1:])):
        return False
    if len(graph.stages) <= 2:
        return True
    return sum(map(len, graph.layers[:-1])) <= _MOST_NODES and sum(tree_sizes(graph)) <= _MOST_HISTORIES


def _is_tiny(stage: StageProblem) -> bool:
    plain = not (stage.integer.any() or len(stage.squares) or len(stage.entries.of[Kind.MATRIX]))
    return plain and len(stage.rows) + len(stage.columns) <= _MOST_SIZE and stage.incoming <= _MOST_STATES
