"""Which solver takes a model, and which one `sdro` picks."""

import math

import numpy as np

from pyomo_sdro.algorithms.job import has_one_start
from pyomo_sdro.engine.multistage.sweep import walkable
from pyomo_sdro.errors import OptionError, TooLargeError, UnsupportedError, listing
from pyomo_sdro.graph.outcomes import MOST_OUTCOMES, listable, noise_size, sampled, tree_sizes
from pyomo_sdro.graph.policy_graph import PolicyGraph
from pyomo_sdro.risk.kinked import Kinked
from pyomo_sdro.solvers.options import Options

_MOST_PAIRS = 100_001**2
_TWO_STAGE = ("lshaped", "drsd", "sd")


def _integers(graph: PolicyGraph, first: int) -> list[str]:
    return [stage.columns[column] for stage in graph.stages[first:] for column in np.flatnonzero(stage.integer)]


def _is_two_stage(graph: PolicyGraph) -> bool:
    return len(graph.stages) == 2 and has_one_start(graph) and graph.nodes[0].criterion.shifts


def _as_solved(graph: PolicyGraph, options: Options) -> PolicyGraph:
    return graph if options.samples is None else sampled(graph, options.samples, options.seed)


def choose(graph: PolicyGraph, options: Options, given: set[str]) -> tuple[str, int | None, str]:
    """Return the solver, the number of samples, and the reason."""
    two, samples, chosen_size = _is_two_stage(graph), options.samples, ""
    if samples is None and not listable(graph):
        cheap = all(node.criterion.linear for node in graph.nodes) and not _integers(graph, int(two))
        many_stages = 10 if _integers(graph, 0) else int(np.clip(2400 // len(graph.stages), 50, 400)) if cheap else 50
        samples = (1000 if cheap else 200) if two else many_stages
        chosen_size = f", on samples={samples} because the distribution is too large to list"
    if _integers(graph, int(two)):
        return "extensive", samples, f"there are integer variables that no decomposition takes{chosen_size}"
    if options.resume is not None and (earlier := options.resume._snapshot.origin.solver) in (
        "drsd",
        "sd",
        "drsddp",
        "sddp",
        "msd",
    ):
        return earlier, options.samples, "the policy to resume comes from it"
    if two and not given & {"variant", "worst_case_sampling"}:
        solved = graph if samples is None else sampled(graph, samples, options.seed)
        if _integers(graph, 0) or not _suits_stored_duals(solved):
            return "lshaped", samples, f"there are two stages{chosen_size}"
        return (
            "drsd",
            samples,
            f"there are two stages, and many large recourse LPs that can share their duals{chosen_size}",
        )
    if samples is None and walkable(graph, 500, 5000) and not given & {"variant", "worst_case_sampling"}:
        return "nested_benders", samples, "the tree is small enough to walk in every iteration"
    return "drsddp", samples, f"the tree is best sampled one path at a time{chosen_size}"


def _suits_stored_duals(graph: PolicyGraph) -> bool:
    """By measurement: exact passes are dear, many are needed, and a master for each observation is cheap."""
    first, second = graph.stages
    large = len(second.rows) >= 100 and len(first.state) >= 30 and 200 <= tree_sizes(graph)[-1] <= 5000
    return large and len(first.rows) <= 50 and graph.nodes[1].criterion.neutral


def check(solver: str, graph: PolicyGraph, options: Options) -> None:
    """Refuse a model that the solver does not take, and name one that does."""
    two = _is_two_stage(graph)
    general = "lshaped" if two else "drsddp"
    if solver != "extensive" and (names := _integers(graph, int(solver == "lshaped"))):
        other = "lshaped" if two and not _integers(graph, 1) else "extensive"
        where = " after the first stage" if solver == "lshaped" else ""
        raise UnsupportedError(
            f"'{solver}' takes no integer variables{where}, and the model has {listing(names)}. Use '{other}'."
        )
    if solver in _TWO_STAGE and not two:
        found = (
            f"{len(graph.stages)} stage(s)"
            if len(graph.stages) != 2
            else f"a random first stage, {graph.stages[0].name}"
        )
        raise UnsupportedError(
            f"'{solver}' takes two stages with one first decision, and the model has {found}. "
            "Use 'drsddp', 'nested_benders' or 'extensive'."
        )
    for criterion in (node.criterion for node in graph.nodes):
        if solver in ("sd", "msd") and (
            criterion.ambiguity is not None or not isinstance(criterion.risk, Kinked | None)
        ):
            raise UnsupportedError(
                f"'{solver}' takes the mean, CVaR, QuantileDeviation and ExpectedExcess without an ambiguity set, but "
                f"{criterion.where} has {criterion.describe()}. Use '{'drsd' if two else general}'."
            )
        if solver in ("drsddp", "sddp") and options.variant == "dual" and not criterion.linear:
            raise UnsupportedError(
                f"variant='dual' writes the measure and set into the LP, but {criterion.describe()} in "
                f"{criterion.where} is not linear. Use variant='single_cut' or 'multi_cut'."
            )
    if options.samples is None and not listable(graph) and solver not in ("sd", "drsd", "msd"):
        stage = next(stage for stage in graph.stages if noise_size(stage) > MOST_OUTCOMES)
        count = "too many" if math.isinf(noise_size(stage)) else f"{noise_size(stage):.3g}"
        raise TooLargeError(
            f"Stage {stage.name} has {count} outcomes for '{solver}' to list: the limit is {MOST_OUTCOMES:,}. "
            f"Pass samples=N, or use '{'drsd' if two else 'msd'}' or 'sdro', which choose a sample size."
        )
    if solver == "nested_benders" and not walkable(solved := _as_solved(graph, options), 200_000, 5_000_000):
        raise TooLargeError(
            f"The tree has {tree_sizes(solved)[-1]:.3g} scenarios, too many for '{solver}' to walk. Use 'drsddp'."
        )
    for criterion in {id(node.criterion): node.criterion for node in graph.nodes}.values():
        if criterion.epigraph_size(options.samples or 1) > _MOST_PAIRS:
            raise TooLargeError(
                f"{criterion.describe()} compares all pairs of outcomes, so it takes at most "
                f"samples={math.isqrt(_MOST_PAIRS) - 1:,}. Use fewer, with replications=M for an interval."
            )
    draws_itself = solver in ("sd", "msd") or (solver == "drsd" and not listable(graph))
    if options.replications > 1 and options.samples is None and not draws_itself:
        raise OptionError(
            f"replications need samples=N with '{solver}': without it, every replication solves the same problem."
        )
    if options.resume is not None and solver == "extensive":
        raise OptionError("'extensive' cannot resume from a policy. Leave resume out, or use 'lshaped' or 'drsddp'.")
