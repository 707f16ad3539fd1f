"""Prove a bound on the pessimistic side by inner approximation, once a driver has ended."""

import numpy as np

from pyomo_sdro.common.arrays import Array
from pyomo_sdro.engine.control.run import Run
from pyomo_sdro.engine.control.verdicts import Infeasible, Unbounded
from pyomo_sdro.engine.inner.cycles import value_cycle
from pyomo_sdro.engine.inner.effort import Effort
from pyomo_sdro.engine.inner.enclosure import enclosing_points
from pyomo_sdro.engine.inner.exploration import explore
from pyomo_sdro.engine.inner.inner_model import InnerModel
from pyomo_sdro.engine.inner.outer import Outer
from pyomo_sdro.engine.stages.value_model import ValueModel
from pyomo_sdro.errors import NumericalError
from pyomo_sdro.graph.outcomes import listable

# The budget is a multiple of training's LPs, and at least so many units of work.
_TIMES_TRAINING = 2.5
_LEAST_WORK = 500_000
# A round adds so many points to a stage at first, and then more by this factor.
_FIRST_POINTS = 8
_GROWTH = 2.5
_POINTS_BY_WORK = 0.75  # points grow like work to this power, since they mean both more LPs and larger ones
_LEAST_GROWTH = 1.1  # of all points, for another round to pay
_LAST_ROUND = 3  # a round takes all the room that is left, if that is at most this multiple of its own size
_MOST_CUTS = 40  # at a node, in a round
_PATIENCE = 3  # rounds that change nothing
# A cycle is valued to the largest of a share of the gap so far, a share of the tolerance, and rounding.
_SHARE_OF_GAP = 0.05
_SHARE_OF_TOLERANCE = 0.3
_ROUNDING = 1e-7

_RETURNED = "The inner bound is the exact value of the returned policy."
_INNER = (
    "The inner bound holds for the optimum, and for the policy that decides by the proof's own future costs. "
    "It is not proven for the returned policy, which decides by the cuts."
)
_NONE = "No finite inner bound was found"
_NO_FEASIBLE_FUTURE = (
    "in some outcome, no decision leads to a state that is known to have a feasible future. That happens with many "
    "states or integer stages, if constraints cannot be broken at a price. Give them slack variables with a cost."
)


def prove(model: ValueModel, run: Run) -> None:
    """Keep `inner_bound` and `proof_note` of the findings current. The model's cuts are left as they are."""
    found = run.found
    if found.exact and found.sample_size is None and found.objective < np.inf:
        found.inner_bound = found.objective
        found.proof_note = _RETURNED
    elif found.inner_bound == np.inf:
        found.proof_note = f"{_NONE} before the run was stopped. Give it more time."
    if run.closed:
        return
    obstacle = _obstacle(model, run)
    try:
        if not obstacle:
            _refine(model, run)
    except Infeasible as verdict:
        obstacle = f"the model is infeasible: {verdict}"
    except Unbounded as verdict:
        obstacle = f"there are no cuts to guide the search, since {verdict}"
    except NumericalError as error:
        obstacle = f"a solver failed. {error}"
    if found.inner_bound == np.inf:
        found.proof_note = f"{_NONE}: {obstacle or _NO_FEASIBLE_FUTURE}"


def _obstacle(model: ValueModel, run: Run) -> str:
    """Why there can be no proof, if that is known beforehand."""
    graph = model.graph
    if run.settings.options.get("weights") == "frequencies":  # under which samples=N only counts the run's own draws
        way_out = "Use 'sddp'" + ("" if listable(graph) else " with samples=N to prove a bound on a sample")
        return f"a proof solves every outcome, and this run drew its own. {way_out}."
    if run.found.sample_size is not None or not listable(graph):
        return "a proof solves every outcome, and this run drew its own. Pass samples=N to prove a bound on a sample."
    if model.cuts.searches_outcomes:
        return (
            "a proof solves every outcome, and a region or a set with bounds= has no list of them. List the points "
            "that matter as outcomes, or in Wasserstein's support=."
        )
    if not all(graph.nodes[node].criterion.shifts for node in graph.nodes_on_cycle):
        return "on a cycle, a proof needs a measure with F(Z + c) = F(Z) + c, such as CVaR that is not additive."
    if not all(map(model.has_lower_bound, graph.nodes_on_cycle)):
        return "training ended before the cycle had its first cuts. Give it more time."
    return ""


def _refine(trained: ValueModel, run: Run) -> None:
    """Add points in rounds of growing size, until the gap closes or the work is done."""
    found = run.found
    effort = Effort(max(_LEAST_WORK, _TIMES_TRAINING * trained.lp_solves), trained.backends, run.check)
    outer = Outer(trained, effort)
    inner = InnerModel(outer.model, outer.largest_price(), effort)
    new = enclosing_points(inner, outer)
    count = float(_FIRST_POINTS)
    progress = []
    spent_before = effort.spent
    while True:
        lower = max(found.bound, outer.bound)
        _backward(inner, new, lower, run.settings.tolerance)
        if inner.bound < found.inner_bound:
            found.inner_bound = inner.bound
            found.proof_note = _INNER
        progress.append((inner.bound, inner.point_count, outer.model.cut_count))
        if run.within_tolerance(lower, found.inner_bound) or progress.count(progress[-1]) > _PATIENCE:
            return
        room = _affordable_points(inner, new, effort.spent - spent_before)
        if room < 1:
            return
        # Each round values all points again, so a last small one would be wasted.
        count = room if room < _LAST_ROUND * count else count
        spent_before = effort.spent
        new = explore(inner, outer, int(count))
        outer.cut_at([(node, state) for node, states in new.items() for state in states[:_MOST_CUTS]])
        count *= _GROWTH


def _affordable_points(inner: InnerModel, new: dict[int, Array], last_round: float) -> float:
    """How many more points a stage the budget pays for, judging by the work of the last round."""
    points = max(inner.point_count, sum(map(len, new.values())))
    affordable = points * (max(inner.effort.left, 0.0) / (last_round + 1)) ** _POINTS_BY_WORK
    if affordable < _LEAST_GROWTH * inner.point_count:
        return 0.0
    return (affordable - inner.point_count) / max(len(inner.model.graph.stages) - 1, 1)


def _backward(inner: InnerModel, new: dict[int, Array], lower: float, tolerance: float) -> None:
    """Value the nodes on the cycle, if there is one, and then those that a path meets only once."""
    graph = inner.model.graph
    if graph.nodes_on_cycle:
        gap = inner.bound - lower if inner.bound < np.inf else abs(lower)
        value_cycle(inner, new, max(_SHARE_OF_GAP * gap, _SHARE_OF_TOLERANCE * tolerance * abs(lower), _ROUNDING))
    inner.revalue([node for node in range(len(graph.nodes)) if node not in graph.nodes_on_cycle], new)
