"""Reasons to refuse a model that several drivers share."""

from pyomo_sdro.drivers.request import Request
from pyomo_sdro.errors import listing
from pyomo_sdro.risk.kinked import Kinked


def two_stages(request: Request) -> str | None:
    if request.two_stage:
        return None
    stages = request.graph.stages
    found = f"{len(stages)} stage(s)" if len(stages) != 2 else f"a random first stage, {stages[0].name}"
    return f"it needs two stages with one first decision, and the model has {found}."


def kinked_measures(request: Request) -> str | None:
    for criterion in request.criteria:
        if criterion.ambiguity is not None or not isinstance(criterion.risk, Kinked | None):
            return (
                "it takes the mean, CVaR, QuantileDeviation and ExpectedExcess without an ambiguity set, but "
                f"{criterion.where} has {criterion.describe()}."
            )
    return None


def first_stage_integers(request: Request) -> str | None:
    if names := request.integers(1):
        return f"it takes integer variables in the first stage alone, and later stages have {listing(names)}."
    return None
