"""Run one driver to its end, whatever that is, and hand back what it found."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pyomo_sdro.algorithms import drsd, extensive, lshaped, msd, nested_benders, sd, sddp
from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.engine.control.run import Findings, Run
from pyomo_sdro.engine.control.verdicts import Infeasible, Stopped, Unbounded
from pyomo_sdro.engine.lp.cut_pool import CutPool
from pyomo_sdro.engine.stages.value_model import ValueModel
from pyomo_sdro.errors import NumericalError, UnsupportedError
from pyomo_sdro.graph.criterion import Criterion
from pyomo_sdro.graph.outcomes import list_outcomes, listable, sampled
from pyomo_sdro.graph.policy_graph import ROOT, PolicyGraph
from pyomo_sdro.graph.stage import Kind, StageProblem

DRIVERS: dict[str, Callable[[ValueModel, Run], None]] = {
    "extensive": extensive.solve,
    "lshaped": lshaped.solve,
    "drsd": drsd.solve,
    "sd": sd.solve,
    "nested_benders": nested_benders.solve,
    "drsddp": sddp.solve,
    "sddp": sddp.solve,
    "msd": msd.solve,
}
NO_POLICY = ("infeasible", "unbounded")
CUT_SHORT = ("time_limit", "interrupt", "callback", "numerical_error")


@dataclass(frozen=True)
class RunResult:
    """What a run leaves. It can travel between processes."""

    found: Findings
    pools: dict[int, CutPool]
    memory: dict[str, Array]

    @staticmethod
    def of(model: ValueModel, run: Run) -> "RunResult":
        memory = run.found.memory()
        labelled = memory and memory | {"replication": np.array([float(run.settings.replication)])}
        return RunResult(replace(run.found, memory=dict), model.pools, labelled)


def execute(name: str, model: ValueModel, run: Run) -> RunResult:
    found = run.found
    try:
        try:
            DRIVERS[name](model, run)
        except Unbounded as verdict:
            _confirm(verdict, name, model, run)
            found.stopped_by, found.note = "unbounded", str(verdict)
    except Infeasible as verdict:
        found.stopped_by, found.note = "infeasible", str(verdict)
    except Stopped as stop:
        found.stopped_by = stop.rule
    except KeyboardInterrupt:
        found.stopped_by = "interrupt"
    except NumericalError as error:
        if not found.history:
            raise
        found.stopped_by, found.note = "numerical_error", str(error)
    return RunResult.of(model, run)


def _confirm(verdict: Unbounded, name: str, model: ValueModel, run: Run) -> None:
    """A model is unbounded only if it is feasible, and if its criteria give weight to the unbounded outcomes."""
    graph = model.graph
    nodes = tuple(replace(node, criterion=_only_support(node.criterion)) for node in graph.nodes)
    costless = replace(graph, stages=tuple(map(_costless, graph.stages)), nodes=nodes)
    quiet = Run(replace(run.settings, iteration_limit=None, variant="single_cut"), run.deadline)
    quiet.interrupted = run.interrupted
    DRIVERS[name](ValueModel(costless, quiet.settings, model.magnitude, quiet.check), quiet)
    if all(node.criterion.neutral for node in graph.nodes) or (verdict.outcomes is None and verdict.node == ROOT):
        return
    if verdict.outcomes is None or not listable(graph):  # seen in a sample: look at all outcomes, or at many
        whole = graph if listable(graph) else sampled(graph, 200, run.settings.seed)
        again = Run(quiet.settings, run.deadline)
        driver = "lshaped" if name in ("sd", "drsd") else "msd"
        felt = (
            execute(driver, ValueModel(whole, again.settings, model.magnitude, run.check), again).found.stopped_by
            == "unbounded"
        )
    else:
        felt = _reaches_root(graph, verdict.node, verdict.outcomes)
    if not felt:
        raise UnsupportedError(
            f"The risk measure or ambiguity set may give it no weight, but {verdict} '{name}' needs a finite optimum "
            "in every outcome. Bound the variables of that stage, or use 'extensive'."
        )


def _reaches_root(graph: PolicyGraph, node: int, members: IntArray) -> bool:
    """Whether these outcomes after a node, at a cost of minus infinity, drag the whole objective down."""
    lost = {node} if _gives_weight(graph, node, members) else set()
    for index in range(node - 1, -1, -1):
        if not lost.isdisjoint(graph.nodes[index].children.tolist()):
            leading = np.flatnonzero(np.isin(list_outcomes(graph, index).nodes, list(lost)))
            lost |= {index} if _gives_weight(graph, index, leading) else set()
    return ROOT in lost


def _gives_weight(graph: PolicyGraph, node: int, members: IntArray) -> bool:
    outcomes = list_outcomes(graph, node)
    costs = np.zeros(len(outcomes.points))
    costs[members] = -1e12
    weights = graph.nodes[node].criterion.oracle(outcomes.points)(costs, outcomes.probabilities).weights
    return bool(weights[members].sum() > 1e-6 * outcomes.probabilities[members].sum())


def _only_support(criterion: Criterion) -> Criterion:
    return Criterion() if criterion.support is None else replace(criterion, risk=None)


def _costless(stage: StageProblem) -> StageProblem:
    entries = stage.entries
    factor = entries.formulas.factor * ~np.isin(entries.kind, (Kind.COST, Kind.STATE_COST, Kind.CONSTANT))
    entries = replace(entries, formulas=replace(entries.formulas, factor=factor))
    return replace(stage, cost=0 * stage.cost, state_cost=0 * stage.state_cost, constant=0.0, entries=entries)
