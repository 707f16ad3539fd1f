"""Progressive hedging, after Rockafellar and Wets, in its Frank-Wolfe form.

Each iteration moves the multipliers towards agreement, solves every scenario alone for a Lagrangian bound, and tries to
turn the consensus into a feasible plan. The gap between the two is proven. With integers, the first iterations solve
only the scenarios' linear relaxations, which give a bound and a plan long before a round of hard MIPs would.
"""

import numpy as np

from pyomo_sdro.common.tolerances import MIP_GAP
from pyomo_sdro.drivers.driver import Driver
from pyomo_sdro.drivers.request import Request
from pyomo_sdro.drivers.tools import StagedProblem
from pyomo_sdro.engine.control.run import Run, relative_gap
from pyomo_sdro.engine.hedging.hedging import Hedging
from pyomo_sdro.engine.hedging.incumbents import Incumbents
from pyomo_sdro.engine.hedging.scenarios import Scenarios, scenario_solver
from pyomo_sdro.engine.hedging.tree import Tree
from pyomo_sdro.errors import SdroError, TooLargeError
from pyomo_sdro.risk.cvar import CVaR

MOST_SCENARIOS = 10_000
MOST_NUMBERS = 50_000_000  # scenarios times the columns and rows of one
SCENARIO_SHARE = 0.2  # of the run's gap, for the gap of a scenario's MIP

# The run has stalled when so many iterations have closed less than this share of the gap.
PATIENCE = 25
PATIENCE_WITHOUT_GAP = 100  # while there is no bound or no plan
LEAST_PROGRESS = 0.02

# The same, for the end of the iterations on the relaxations.
RELAXED_PATIENCE = 1
LEAST_RELAXED_PROGRESS = 0.1


def solve(problem: StagedProblem) -> None:
    model = problem.model
    run = problem.run
    tree = Tree(model.graph)
    scenarios = Scenarios(model.graph, tree)
    with scenario_solver(scenarios, model.backends, run) as solver:
        for relaxed in (True, False) if scenarios.integer.any() else (False,):
            hedging = Hedging(model.graph, tree, scenarios, solver, model.magnitude, relaxed)
            incumbents = Incumbents(tree, scenarios, solver, hedging, run)
            first = run.iteration
            while True:
                run.raise_bound(hedging.bound)
                if not run.closed:
                    incumbents.improve()
                if not hedging.penalty:
                    hedging.choose_penalty(run.found.objective)
                if run.found.objective == np.inf:
                    hedging.require_common_decisions()
                model.lp_solves = solver.solves
                if run.end_iteration(solver.solves, _verdict(run, relaxed, first)):
                    return
                solver.gap = min(solver.gap, _scenario_gap(run))
                if relaxed and not _is_closing(run, first, RELAXED_PATIENCE, LEAST_RELAXED_PROGRESS):
                    break
                hedging.iterate()


def _scenario_gap(run: Run) -> float:
    """A scenario's MIP need only be solved well beside the run's own gap. Powers of two change the solver seldom."""
    gap = max(relative_gap(run.found.bound, run.found.objective), run.settings.tolerance, MIP_GAP)
    return float(2 ** np.round(np.log2(SCENARIO_SHARE * gap)))


def _is_closing(run: Run, first: int, patience: int, progress: float) -> bool:
    """Whether the last so many iterations have closed this share of the gap. Those before `first` do not count."""
    found = run.found
    if run.iteration - first <= patience:
        return True
    earlier = found.history[-1 - patience]
    return found.objective - found.bound < (1 - progress) * (earlier.objective - earlier.bound)


def _verdict(run: Run, relaxed: bool, first: int) -> str:
    found = run.found
    if run.closed:
        return "gap"
    has_gap = np.isfinite(found.objective - found.bound)
    if relaxed or _is_closing(run, first, PATIENCE if has_gap else PATIENCE_WITHOUT_GAP, LEAST_PROGRESS):
        return ""
    found.note = "Hedging does not branch, so with integers a gap may remain. The bound is valid all the same."
    return "stalled"


def _check(request: Request) -> str | SdroError | None:
    for criterion in request.criteria:
        is_cvar = isinstance(criterion.risk, CVaR) and criterion.shifts
        if criterion.ambiguity is not None or not (criterion.risk is None or is_cvar):
            return (
                "it takes the mean and CVaR, not additive and without an ambiguity set, but "
                f"{criterion.where} has {criterion.describe()}."
            )
    stages = request.graph.stages
    if curved := [stage.name for stage in stages if stage.convex]:
        return f"it takes linear costs and constraints, and those of stage {curved[0]} are not."
    size = sum(len(stage.columns) + len(stage.rows) for stage in stages)
    if request.scenarios > min(MOST_SCENARIOS, MOST_NUMBERS / size):
        return TooLargeError(f"the tree has {request.scenarios:.3g} scenarios, too many to hedge.")
    return None


DRIVER = Driver(
    "ph",
    "Progressive hedging, which decomposes by scenario.",
    solve,
    check=_check,
    handles=("integers",),
    looks_ahead=True,
)
