"""The extensive form: one program over the whole tree."""

import numpy as np

from pyomo_sdro.engine.control.plan import Step
from pyomo_sdro.engine.control.run import Run
from pyomo_sdro.engine.extensive.form import ExtensiveForm
from pyomo_sdro.engine.extensive.solver import ExtensiveSolver, Solved
from pyomo_sdro.engine.stages.value_model import ValueModel


def solve(model: ValueModel, run: Run) -> None:
    form = ExtensiveForm(model.graph, check=run.check)
    solver = ExtensiveSolver(model.graph, form, run.settings.tolerance, run.check)
    for number, solved in enumerate(solver.solutions()):
        if number:
            run.end_iteration(model.lp_solves)
        model.lp_solves += 1
        run.raise_bound(solved.bound)
        if solved.value < run.found.objective:
            _keep(solver, solved, run)
    run.end_iteration(model.lp_solves, "solved" if run.closed else "stalled")


def _keep(solver: ExtensiveSolver, solved: Solved, run: Run) -> None:
    """Only the first decision is kept. Later ones may be slack where a measure gives their history no weight."""
    found, (first, *later) = run.found, solver.form.layers
    found.objective = solved.value
    if len(first.nodes) == 1:
        situations = Step.situations_of(first.nodes, first.points, np.zeros((1, 0)))
        found.plan = {0: Step(situations, solved.primal[first.columns])}
        if later:
            found.worst = later[0].forks[0].outcomes, solver.weigh(later[0].forks[0], solved.totals[1]).weights
