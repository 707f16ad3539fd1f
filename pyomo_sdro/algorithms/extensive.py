"""The extensive form: one program over the whole tree."""

from pyomo_sdro.drivers.driver import Driver
from pyomo_sdro.drivers.request import Request
from pyomo_sdro.drivers.tools import StagedProblem
from pyomo_sdro.engine.control.run import Findings
from pyomo_sdro.engine.extensive.form import ExtensiveForm, check_size, count_numbers
from pyomo_sdro.engine.extensive.plan import plan_of
from pyomo_sdro.engine.extensive.solver import ExtensiveSolver, Solved
from pyomo_sdro.errors import TooLargeError

# The least counted work that one program takes, fitted to the easiest models of `benchmarks/shapes.py`.
WORK_PER_NUMBER = 2e-6
LINEAR_UP_TO = 100_000  # numbers
GROWTH = 0.25  # the exponent by which the work on a larger program grows faster than its size
# The same, if this share of the numbers ties the last stage to its states. Those dense columns fill the factors in.
LINKED_GROWTH = 0.75
LINKED_SHARE = 0.5
INTEGER_FACTOR = 10

# Where `sdro` takes one program without a race.
SMALL_WORK = 0.2  # with at least as many states as paths, since each state takes cuts of its own
MANY_STATES = 20  # of all stages together. Fewer are cut in no time, whatever the paths.
TINY_WORK = 0.02  # with integers, whose decomposition would first load compiled code


def solve(problem: StagedProblem) -> None:
    model = problem.model
    run = problem.run
    form = ExtensiveForm(model.graph, check=run.check)
    solver = ExtensiveSolver(model.graph, form, run.settings.tolerance, run.check)
    for number, solved in enumerate(solver.solutions()):
        if number:
            run.end_iteration(model.lp_solves)
        model.lp_solves += 1
        run.raise_bound(solved.bound)
        if solved.value < run.found.objective:
            _keep(solver, solved, run.found)
    run.end_iteration(model.lp_solves, "solved" if run.closed else "stalled")


def _keep(solver: ExtensiveSolver, solved: Solved, found: Findings) -> None:
    first, *later = solver.form.layers
    found.objective = solved.value
    found.plan = plan_of(solver.form, solved.primal)
    if len(first.nodes) == 1 and later:
        fork = later[0].forks[0]
        found.worst = fork.outcomes, solver.weigh(fork, solved.totals[1]).weights


def least_work(request: Request) -> float:
    """The counted work that a program of this size takes if it is an easy one."""
    numbers = count_numbers(request.solved)
    linking = request.graph.stages[-1].technology.nnz * request.scenarios
    growth = LINKED_GROWTH if linking > LINKED_SHARE * numbers else GROWTH
    work = WORK_PER_NUMBER * numbers * max(numbers / LINEAR_UP_TO, 1) ** growth
    return work * INTEGER_FACTOR if request.integers() else work


def _check(request: Request) -> TooLargeError | None:
    try:
        check_size(request.solved)
    except TooLargeError as error:
        return error
    return None


def _suitability(request: Request) -> tuple[float, str]:
    work = least_work(request)
    states = sum(len(stage.state) for stage in request.graph.stages)
    if work <= SMALL_WORK and states >= max(request.scenarios, MANY_STATES):
        return 70, "the model is small, and has more states than paths"
    if work <= TINY_WORK and request.integers():
        return 70, "its integer variables are best left to one mixed-integer program"
    return 10, "no decomposition takes the model with these options"


DRIVER = Driver(
    "extensive",
    "The extensive form of a stochastic or robust model.",
    solve,
    check=_check,
    suitability=_suitability,
    handles=("integers",),
    looks_ahead=True,
)
