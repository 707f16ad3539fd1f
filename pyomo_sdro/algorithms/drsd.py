"""Distributionally robust stochastic decomposition.

After Gangammanavar and Bansal, "Stochastic Decomposition Method for Two-Stage Distributionally Robust Linear
Optimization". Each iteration takes one new observation, solves it at the candidate and at the incumbent, and bounds
all others by stored duals. When the observations end, exact passes close the gap on the sample.
"""

from pyomo_sdro.engine.decomposer import Decomposer
from pyomo_sdro.engine.in_sample import InSampleRule
from pyomo_sdro.engine.level import LevelSearch
from pyomo_sdro.engine.minorants import PooledMinorants
from pyomo_sdro.engine.parallel import exact_passes
from pyomo_sdro.engine.run import Run
from pyomo_sdro.engine.sample import Sample
from pyomo_sdro.engine.two_stage import FIRST, TwoStage
from pyomo_sdro.engine.value_model import ValueModel
from pyomo_sdro.graph.outcomes import listable


def solve(model: ValueModel, run: Run) -> None:
    problem = TwoStage(model)
    sample = Sample(problem, listed=listable(model.graph))
    decomposer, stopped_by = Decomposer(problem, run, sample), ""
    rule = InSampleRule(decomposer)
    try:
        while not stopped_by:
            decomposer.iterate()
            stopped_by = ("gap" if sample.exhausted else "") if sample.listed else rule.verdict()
            run.end_iteration(model.lp_solves)
    finally:
        decomposer.publish()

    if sample.listed:
        run.found.sample_size = None  # it has seen the whole problem
    else:
        model.set_outcomes(FIRST, sample.outcomes())
    with exact_passes(model, run) as solve_all:
        LevelSearch(problem, run, PooledMinorants(decomposer.bundle), solve_all).close(decomposer.incumbent, stopped_by)
