"""The compromise decision of Sen and Liu: one decision from the cuts of several replications."""

import numpy as np

from pyomo_sdro.algorithms.execution import Product
from pyomo_sdro.arrays import Array
from pyomo_sdro.engine.two_stage import FIRST, TwoStage
from pyomo_sdro.engine.value_model import ValueModel
from pyomo_sdro.graph.outcomes import listable


def compromise(model: ValueModel, products: list[Product]) -> Array:
    """Minimise the mean of the replications' models plus their mean proximal term.

    Those terms add up to one around the average decision. The mean model is met by its own cutting planes, which
    are left in the model's pool.
    """
    problem, memories = TwoStage(model), [product.memory for product in products]
    for product in products:
        problem.pool.adopt_feasibility(product.pools[FIRST])
    average = np.mean([memory["incumbent"] for memory in memories], axis=0)
    stiffness = float(np.mean([memory["numbers"][1] for memory in memories]))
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
        decision = problem.master.step(centre, *problem.whole_cuts(intercepts, slopes), stiffness).decision
    # Each incumbent was feasible for every listed outcome, and by convexity so is their average.
    if listable(model.graph) and model.solve_children(FIRST, problem.state(decision)).status.any():
        decision = centre
    return decision
