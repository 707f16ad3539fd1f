"""Which backends a job uses. The model and the options decide, not the clock, so a seed gives one result everywhere."""

from pyomo_sdro.engine.control.settings import Settings
from pyomo_sdro.engine.lp.backend import Backends, InteriorBackend, KernelBackend
from pyomo_sdro.engine.lp.mip.solver import BranchAndBoundBackend
from pyomo_sdro.engine.lp.stored_bases import StoredBasesBackend, is_tiny
from pyomo_sdro.graph.outcomes import tree_sizes
from pyomo_sdro.graph.policy_graph import PolicyGraph
from pyomo_sdro.graph.stage import Kind, StageProblem

_COMPILED = (InteriorBackend(), KernelBackend(), BranchAndBoundBackend())
_STORED_BASES = Backends(StoredBasesBackend())

_LEAST_HISTORIES = 30  # Below this, loading compiled code or storing bases costs more than it saves.
_KERNEL_MEMORY = 4e8  # bytes, for the kernels of all nodes
_MOST_DENSE_ROWS = 250  # of a basis whose inverse the kernel holds as a dense matrix

# The limits of a small job. The last two are for more than two stages.
_MOST_SMALL_STATES = 8
_MOST_SMALL_HISTORIES = 500
_MOST_SMALL_NODES = 8


class JobBackends(Backends):
    """The backends for any program of a job. Its stages may have others."""

    def __init__(self, graph: PolicyGraph, settings: Settings) -> None:
        self._automatic = settings.lp_solver == "auto"
        self._many_solves = sum(tree_sizes(graph)) >= _LEAST_HISTORIES
        self._small = self._automatic and _is_small(graph, settings)
        pays = self._many_solves and not self._small and _kernel_bytes(graph) <= _KERNEL_MEMORY
        compiled = settings.lp_solver == "kernel" or (self._automatic and pays)
        super().__init__(*(_COMPILED if compiled else ()))

    def prefer_compiled(self) -> None:
        """Say that the job has far more solves than its tree suggests. What the user has chosen stands."""
        if self._automatic:
            self.preferred = _COMPILED

    def for_training(self, stage: int) -> Backends:
        return self.for_deciding(stage) if self._many_solves else self

    def for_deciding(self, stage: int) -> Backends:
        """A policy may meet many paths. The first stage gains a cut between any two solves, so it stores no bases."""
        return _STORED_BASES if self._small and stage > 0 else self


def _kernel_bytes(graph: PolicyGraph) -> int:
    """About what the kernels hold beyond what HiGHS would: for each node an inverse, and dense cuts."""
    nodes = [*map(len, graph.layers[:-1]), 1]  # those of the last stage share one solver
    numbers = 0
    for count, stage in zip(nodes, graph.stages, strict=True):
        basis = min(len(stage.rows) + len(stage.state), _MOST_DENSE_ROWS)
        numbers += count * (basis**2 + len(stage.state) ** 2)
    return 8 * numbers


def _is_small(graph: PolicyGraph, settings: Settings) -> bool:
    """Whether stored bases solve the job's stages about as fast as the kernel would."""
    if settings.prove or settings.variant != "single_cut" or not graph.finite:
        return False
    if graph.stages[0].integer.any() or not all(map(_has_few_bases, graph.stages[1:])):
        return False
    if len(graph.stages) <= 2:
        return True
    nodes = sum(map(len, graph.layers[:-1]))
    return nodes <= _MOST_SMALL_NODES and sum(tree_sizes(graph)) <= _MOST_SMALL_HISTORIES


def _has_few_bases(stage: StageProblem) -> bool:
    plain = not (stage.integer.any() or len(stage.convex) or len(stage.entries.of[Kind.MATRIX]))
    return plain and is_tiny(len(stage.rows), len(stage.columns)) and stage.incoming <= _MOST_SMALL_STATES
