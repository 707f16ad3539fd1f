"""The compromise decision of Sen and Liu: one decision from the cuts of several replications."""

import numpy as np

from pyomo_sdro.common.arrays import Array
from pyomo_sdro.drivers.execution import RunResult
from pyomo_sdro.engine.stages.value_model import ValueModel
from pyomo_sdro.engine.two_stage.problem import FIRST, TwoStage
from pyomo_sdro.graph.outcomes import listable


def compromise(model: ValueModel, run_results: list[RunResult]) -> Array:
    """Minimise the mean of the replications' models plus their mean proximal term.

    Those terms add up to one around the average decision. The mean model is met by its own cutting planes, which
    are left in the model's pool.
    """
    problem, memories = TwoStage(model), [run_result.memory for run_result in run_results]
    for run_result in run_results:
        problem.pool.adopt_feasibility(run_result.pools[FIRST])
    average = np.mean([memory["incumbent"] for memory in memories], axis=0)
    proximal_weight = float(np.mean([memory["numbers"][1] for memory in memories]))
    centre = decision = average if problem.master.feasible(average) else problem.nearest(average)
    intercepts, slopes = np.zeros(0), np.zeros((0, len(problem.stage.state)))
    for _ in range(1000):
        state = problem.state(decision)
        highest = [int(np.argmax(memory["intercepts"] + memory["cut_slopes"] @ state)) for memory in memories]
        intercept, slope = (
            np.mean([m[part][at] for m, at in zip(memories, highest, strict=True)], axis=0)
            for part in ("intercepts", "cut_slopes")
        )
        value = intercept + slope @ state
        if value <= (intercepts + slopes @ state).max(initial=-np.inf) + 1e-7 * (1 + abs(value)):
            break
        intercepts, slopes = np.append(intercepts, intercept), np.vstack([slopes, slope])
        problem.pool.add_minorant(float(intercept), slope)
        decision = problem.master.step(centre, *problem.whole_cuts(intercepts, slopes), proximal_weight).decision
    # Each incumbent was feasible for every listed outcome, and by convexity so is their average.
    if listable(model.graph) and model.solve_children(FIRST, problem.state(decision)).status.any():
        decision = centre
    return decision
