"""The regularised L-shaped method, robust or not.

Each iteration solves every outcome at one trial decision, and weighs the results into a cut. Between those passes,
the outcomes' own earlier minorants rule out poor trials without any LP.
"""

from pyomo_sdro.algorithms.checks import two_stages
from pyomo_sdro.drivers.driver import Driver, on_engine
from pyomo_sdro.drivers.request import Request
from pyomo_sdro.engine.control.run import Run
from pyomo_sdro.engine.stages.value_model import ValueModel
from pyomo_sdro.engine.two_stage.exact_passes import exact_passes
from pyomo_sdro.engine.two_stage.level import LevelSearch
from pyomo_sdro.engine.two_stage.minorants import Minorants
from pyomo_sdro.engine.two_stage.problem import TwoStage
from pyomo_sdro.errors import listing


def solve(model: ValueModel, run: Run) -> None:
    problem, minorants = TwoStage(model), Minorants()
    with exact_passes(model, run) as solve_all:
        LevelSearch(problem, run, minorants, solve_all).close(problem.first_trial(run.start))
        if problem.stage.integer.any():  # the relaxation's cuts are valid, and spare most of the integer masters
            LevelSearch(problem, run, minorants, solve_all, integer=True).close()


def _check(request: Request) -> str | None:
    if names := request.integers(1):
        return f"it takes no integer variables after the first stage, and the model has {listing(names)}."
    return two_stages(request)


DRIVER = Driver(
    "lshaped",
    "The regularised L-shaped method, robust or not.",
    on_engine(solve),
    check=_check,
    suitability=lambda request: (60, "there are two stages"),
    handles=("integers",),
)
