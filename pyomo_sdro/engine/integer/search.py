"""From the relaxation's cuts to an integer decision, by the method that the model's state allows."""

from collections.abc import Callable

import numpy as np

from pyomo_sdro.common.arrays import Array, BoolArray
from pyomo_sdro.engine.control.run import Run
from pyomo_sdro.engine.integer.continuous.branch_and_price import BranchAndPrice
from pyomo_sdro.engine.integer.continuous.copies import with_copies
from pyomo_sdro.engine.integer.recourse import integer_recourse
from pyomo_sdro.engine.integer.search_tree import SearchTree
from pyomo_sdro.engine.stages.stage_solver import StageSolutions
from pyomo_sdro.engine.two_stage.minorants import Minorants
from pyomo_sdro.engine.two_stage.problem import TwoStage
from pyomo_sdro.errors import listing


def search_integers(
    problem: TwoStage, run: Run, cheap: Minorants, solve_all: Callable[[Array], StageSolutions]
) -> None:
    """End the run with a closed gap, or as stalled."""
    second = problem.recourse.stage
    if not second.integer.any():
        SearchTree(problem, run, cheap, solve_all, None).search(run.start)
    else:
        with integer_recourse(problem, run, second, problem.stage.state) as recourse:
            tree = SearchTree(problem, run, cheap, solve_all, recourse)
            tree.search(run.start)
            if tree.uncounted.any() and not run.closed:
                if not problem.stage.squares:  # the masters of that search are linear
                    copies = with_copies(problem)
                    with integer_recourse(problem, run, copies.stage, copies.columns) as pricing:
                        BranchAndPrice(problem, run, copies, recourse, pricing).search(cheap)
                run.found.note = "" if run.closed else _why_open(problem, run, tree.uncounted)
    run.end_iteration(problem.model.lp_solves, "gap" if run.closed else "stalled")


def _why_open(problem: TwoStage, run: Run, uncounted: BoolArray) -> str:
    names = listing([problem.stage.state_names[place] for place in np.flatnonzero(uncounted)])
    outcome = "The bound holds, and the objective is the decision's exact value."
    if run.found.objective == np.inf:
        outcome = "The bound holds, but no decision was found after which every outcome has an integer one."
    return (
        f"Stage {problem.recourse.stage.name} has integer variables and depends on {names}, so its cost is not convex "
        f"in them. {outcome} The gap closes if they are made integers with bounds."
    )
