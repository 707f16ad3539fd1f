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
            if run.end_iteration(
                model.lp_solves,
                verdict
                if verdict and _confirmed(decomposer, rule.negligible if verdict == "in_sample" else np.inf)
                else "",
            ):
                break
    finally:
        decomposer.publish()
    run.found.worst = decomposer.sample.outcomes(), bundle.form(problem.state(decomposer.incumbent)).weights


def _confirmed(decomposer: Decomposer, negligible: float) -> bool:
    """Solve all known outcomes at the incumbent. Stored duals may fall short for them, and never show infeasibility."""
    problem, incumbent = decomposer.problem, decomposer.incumbent
    if listable(problem.model.graph):
        answers = problem.model.solve_children(FIRST, problem.state(incumbent))
        if not problem.accept(incumbent, answers, problem.model.branching(FIRST).outcomes.points):
            decomposer.restore_feasibility()
            return False
    return decomposer.revisit(np.arange(decomposer.sample.count)) and decomposer.shortfall() <= negligible
