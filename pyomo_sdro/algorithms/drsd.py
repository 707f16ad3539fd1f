"""Distributionally robust stochastic decomposition.

After Gangammanavar and Bansal, "Stochastic Decomposition Method for Two-Stage Distributionally Robust Linear
Optimization". Each iteration takes one new observation, solves it at the candidate and at the incumbent, and bounds
all others by stored duals. When the observations end, exact passes close the gap on the sample.
"""

from dataclasses import replace

from pyomo_sdro.algorithms.checks import two_stages
from pyomo_sdro.ambiguity.wasserstein import Wasserstein
from pyomo_sdro.common.checks import is_number
from pyomo_sdro.drivers.driver import Driver
from pyomo_sdro.drivers.option import Option
from pyomo_sdro.drivers.request import Request
from pyomo_sdro.drivers.tools import StagedProblem
from pyomo_sdro.engine.control.run import Run
from pyomo_sdro.engine.control.stopping import StoppingRule
from pyomo_sdro.engine.stages.value_model import ValueModel
from pyomo_sdro.engine.two_stage.argmax import MOST_TO_RELIST
from pyomo_sdro.engine.two_stage.exact_passes import exact_passes
from pyomo_sdro.engine.two_stage.in_sample import AllObserved, InSampleRule, SmallImprovement
from pyomo_sdro.engine.two_stage.level import LevelSearch
from pyomo_sdro.engine.two_stage.minorants import Minorants, PooledMinorants
from pyomo_sdro.engine.two_stage.multi_cut.search import LEAST_COLUMNS
from pyomo_sdro.engine.two_stage.problem import FIRST, TwoStage
from pyomo_sdro.engine.two_stage.sample import Sample
from pyomo_sdro.engine.two_stage.stochastic_decomposition import StochasticDecomposition
from pyomo_sdro.graph.outcomes import listable

# The size of the recourse LP times the dimensions of the state, from which on this method beats the L-shaped one.
# The benchmark `drsd_rule` has the models that it was fitted on, and others.
LEAST_PASS_WORK = 235_000


def solve(staged: StagedProblem) -> None:
    model = staged.model
    run = staged.run
    trial = run.start
    verdict = run.found.stopped_by  # a generator that searches for outcomes calls again, for an exact search
    cheap = Minorants()
    if not verdict:
        decomposition, verdict = _take_observations(model, run)
        trial = decomposition.incumbent
        if decomposition.problem.model is model:
            cheap = PooledMinorants(decomposition.bundle)
    with exact_passes(model, run) as solve_all:
        LevelSearch(TwoStage(model), run, cheap, solve_all).close(trial, verdict)


def _take_observations(model: ValueModel, run: Run) -> tuple[StochasticDecomposition, str]:
    """Algorithm 3.1. It leaves the model with its cuts and the outcomes that it has seen, and returns why it ended."""
    improvement = run.settings.options.get("improvement")
    if improvement is not None:  # the cuts of a resumed run do not hold for a part of its sample
        model.replace_pool(FIRST, model.pool(FIRST).only_feasibility())
    problem = TwoStage(_on_listed_points(model))
    if improvement is None:
        sample = Sample(problem, listed=listable(model.graph))
    else:
        sample = Sample(problem, listed=run.settings.samples is not None, draws=run.settings.samples)
    decomposition = StochasticDecomposition(problem, run, sample)
    rule = _rule(decomposition, improvement)
    verdict = ""
    try:
        while not verdict:
            verdict = rule.verdict(decomposition.iterate())
            run.end_iteration(problem.model.lp_solves)
    finally:
        decomposition.publish()
    model.lp_solves = problem.model.lp_solves
    if sample.exhausted:
        run.found.sample_size = None  # it has seen the whole problem
    else:
        model.set_outcomes(FIRST, sample.outcomes())
    return decomposition, verdict


def _rule(decomposition: StochasticDecomposition, improvement: float | None) -> StoppingRule:
    if improvement is not None:
        return SmallImprovement(decomposition, improvement)
    return AllObserved(decomposition) if decomposition.sample.listed else InSampleRule(decomposition)


def _on_listed_points(model: ValueModel) -> ValueModel:
    """The model under the part of its set that only reweights the observations, whose cuts hold for all of the set."""
    if not model.cuts.searches_outcomes:
        return model
    if listable(model.graph):
        model.branching(FIRST)  # which checks the observations against the set's bounds
    nodes = tuple(replace(node, criterion=node.criterion.on_listed_points()) for node in model.graph.nodes)
    narrowed = ValueModel(replace(model.graph, nodes=nodes), model.settings, model.magnitude, model.check)
    narrowed.pools = model.pools
    return narrowed


def _check(request: Request) -> str | None:
    for ambiguity in (criterion.ambiguity for criterion in request.criteria):
        if ambiguity is not None and ambiguity.searched and not isinstance(ambiguity, Wasserstein):
            return f"it grows a sample, and {type(ambiguity).__name__} with bounds takes only a sample's moments."
    return two_stages(request)


def _suitability(request: Request) -> tuple[float, str]:
    """It pays a master for each outcome once, and so spares each outcome the exact passes that find the way.

    Those passes grow in number with the dimensions in which the first stage's rows leave the state free to move.
    """
    first, second = request.graph.stages
    dimensions = len(first.state) - len(first.rows)
    size = second.matrix.nnz + len(second.rows) + len(second.columns)
    shares_duals = len(first.state) <= request.scenarios <= MOST_TO_RELIST and len(first.columns) < LEAST_COLUMNS
    if shares_duals and dimensions * size >= LEAST_PASS_WORK and request.graph.nodes[FIRST].criterion.neutral:
        return 70, "there are two stages, and many large recourse LPs that can share their duals"
    return 55, "there are two stages"


DRIVER = Driver(
    "drsd",
    "Distributionally robust stochastic decomposition.",
    solve,
    options={
        "improvement": Option(
            None,
            "Take no more draws once the master promises less than this share of the incumbent's value. The problem "
            "solved is then that of the draws so far.",
            lambda value: is_number(value) and 0 < value < 1,
            "a share between 0 and 1, such as 0.001",
        )
    },
    check=_check,
    suitability=_suitability,
    handles=("balls",),
    draws=lambda graph: not listable(graph),
    in_sample_tolerance=1e-3,  # a number is the gap on its sample, and the rule then stays the nominal one
)
