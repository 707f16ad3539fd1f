"""Give each stage a RandomVar for its share of a mutable Param."""

from collections.abc import Callable
from typing import Any

from pyomo_sdro.conversion.members import Member, as_index
from pyomo_sdro.conversion.time_indices import BEFORE, TimeIndices
from pyomo_sdro.distributions.sampler import Sampler
from pyomo_sdro.distributions.scipy_draws import ScipyDraws
from pyomo_sdro.errors import ModelError
from pyomo_sdro.modeling.indices import is_unordered
from pyomo_sdro.modeling.process import Process
from pyomo_sdro.modeling.random_var import RandomVar


def random_vars(
    params: list[Member], given: Any, periods: list[Any], times: TimeIndices | None
) -> dict[int, RandomVar]:
    """The RandomVar of each stage in which these members of one Param are random. Stages count from zero."""
    if isinstance(given, Process):
        raise ModelError(
            f"random gives {params[0].family} a {given.summary().split('(')[0]}, which spans the stages. Give it None "
            "there, and declare the process on the model, as in m.process = ..."
        )
    is_function = callable(given) and not isinstance(given, Sampler) and not ScipyDraws.fits(given)
    if is_function and times is None:
        raise ModelError(
            f"random gives {params[0].family} a function of the period, but there are no periods. Pass over=, or a "
            "distribution. A function that draws values goes in a Sampler."
        )
    unordered = any(is_unordered(step.component.index_set()) for step in params[0].path)
    found = {}
    for at, entries in _by_stage(params, times).items():
        distribution = _of_period(given, periods, at) if is_function else given
        if given is None or (distribution is not None and (at > 0 or is_function)):
            index = [] if list(entries) == [None] else [set(entries) if unordered else list(entries)]
            found[at] = RandomVar(*index, distribution=distribution)
            found[at].replaces = entries
    return found


def _of_period(function: Callable[[Any], Any], periods: list[Any], at: int) -> Any:
    try:
        return function(periods[at])
    except LookupError:
        if at > 0:
            raise
        return None  # data about the future need not cover the present


def _by_stage(params: list[Member], times: TimeIndices | None) -> dict[int, dict[Any, Any]]:
    """The members of each stage, by their other indices."""
    stages: dict[int, dict[Any, Any]] = {}
    for param in params:
        at, path = 1, list(param.path)
        if times is not None:
            if not (periods := times.periods(param)):
                raise ModelError(
                    f"The random Param {param.family} is not indexed by the periods, so no stage is the one that "
                    "learns it. Index it by them, or leave out over= for two stages."
                )
            if (at := max(periods)) == BEFORE:
                continue
            if not times.is_on_period(param):
                raise ModelError(
                    f"{param.data.name} is random, but its index is none of the periods. Add it to over=, or leave it "
                    "out of the Param."
                )
            path = times.without_period(param, at)
        stages.setdefault(at, {})[as_index(tuple(part for step in path for part in step.key))] = param.data
    return stages
