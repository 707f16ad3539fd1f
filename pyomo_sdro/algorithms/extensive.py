"""The extensive form: one program over the whole tree."""

import numpy as np

from pyomo_sdro.algorithms.one_program import suits_one_program
from pyomo_sdro.drivers.driver import Driver, on_engine
from pyomo_sdro.drivers.request import Request
from pyomo_sdro.engine.control.plan import Step
from pyomo_sdro.engine.control.run import Run
from pyomo_sdro.engine.extensive.form import ExtensiveForm, check_size
from pyomo_sdro.engine.extensive.solver import ExtensiveSolver, Solved
from pyomo_sdro.engine.stages.value_model import ValueModel
from pyomo_sdro.errors import TooLargeError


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


def _check(request: Request) -> TooLargeError | None:
    try:
        check_size(request.solved)
    except TooLargeError as error:
        return error
    return None


def _suitability(request: Request) -> tuple[float, str]:
    if suits_one_program(request):
        return 70, "its integer variables are best left to one mixed-integer program"
    return 10, "no decomposition takes the model with these options"


DRIVER = Driver(
    "extensive",
    "The extensive form of a stochastic or robust model.",
    on_engine(solve),
    check=_check,
    suitability=_suitability,
    handles=("integers",),
    looks_ahead=True,
)
