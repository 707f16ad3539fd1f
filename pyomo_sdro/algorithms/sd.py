"""Regularised stochastic decomposition.

After Sen and Liu, "Mitigating Uncertainty via Compromise Decisions in Two-stage Stochastic Linear Programming", and
for risk measures Parab, "Stochastic Decomposition Algorithms for Risk-Averse Multistage Stochastic Linear Programs
and Applications". The sample grows by one draw an iteration until the in-sample rule holds.
"""

import numpy as np

from pyomo_sdro.engine.decomposer import Decomposer
from pyomo_sdro.engine.in_sample import InSampleRule
from pyomo_sdro.engine.run import Run
from pyomo_sdro.engine.sample import Sample
from pyomo_sdro.engine.two_stage import FIRST, TwoStage
from pyomo_sdro.engine.value_model import ValueModel
from pyomo_sdro.graph.outcomes import listable


def solve(model: ValueModel, run: Run) -> None:
    problem = TwoStage(model)
    decomposer = Decomposer(problem, run, Sample(problem, listed=False))
    rule, bundle = InSampleRule(decomposer), decomposer.bundle
    try:
        while True:
            decomposer.iterate()
            verdict = rule.verdict()
            if run.end_iteration(model.lp_solves, verdict if verdict and _feasible(decomposer) else ""):
                break
    finally:
        decomposer.publish()
    run.found.worst = decomposer.sample.outcomes(), bundle.form(problem.state(decomposer.incumbent)).weights


def _feasible(decomposer: Decomposer) -> bool:
    """Stored duals cannot show that an outcome is infeasible, so the incumbent is tried on all that are known."""
    problem, incumbent = decomposer.problem, decomposer.incumbent
    if listable(problem.model.graph):
        answers = problem.model.solve_children(FIRST, problem.state(incumbent))
        feasible = problem.accept(incumbent, answers, problem.model.branching(FIRST).outcomes.points)
    else:
        feasible = decomposer.solve(incumbent, np.arange(decomposer.sample.count)) is not None
    if not feasible:
        decomposer.restore_feasibility()
    return feasible
