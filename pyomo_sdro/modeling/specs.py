"""Measures and sets as the command line spells them, as in 'cvar:alpha=0.95,weight=0.5'."""

import inspect
import operator
import re
from functools import reduce
from typing import Any

from pyomo_sdro.errors import OptionError
from pyomo_sdro.modeling import measures, sets

MEASURES = {
    "cvar": measures.CVaR,
    "quantile_deviation": measures.QuantileDeviation,
    "expected_excess": measures.ExpectedExcess,
    "semideviation": measures.SemiDeviation,
    "worst_case": measures.WorstCase,
    "entropic": measures.Entropic,
}
SETS = {
    "wasserstein": sets.Wasserstein,
    "moments": sets.MomentMatching,
    "delage_ye": sets.DelageYe,
    "total_variation": sets.TotalVariation,
    "chi_squared": sets.ChiSquared,
    "kl": sets.KullbackLeibler,
}


def parse_risk(spec: str) -> measures.RiskMeasure:
    return _parse(spec, MEASURES, "risk measure")


def parse_ambiguity(spec: str) -> sets.AmbiguitySet:
    """Several sets joined by & are intersected."""
    return reduce(operator.and_, (_parse(part, SETS, "ambiguity set") for part in spec.split("&")))


def _parse(spec: str, kinds: dict[str, Any], what: str) -> Any:
    name, _, listed = (part.strip() for part in spec.partition(":"))
    if (kind := kinds.get(name.lower().replace("-", "_"))) is None:
        raise OptionError(f"{name!r} is no {what}. Choose from {', '.join(kinds)}.")
    signature = inspect.signature(kind.__init__)
    usage = f"{name} takes {', '.join(list(signature.parameters)[1:]) or 'no arguments'}"
    arguments: dict[str, Any] = {}
    for pair in filter(str.strip, re.split(r",(?![^([]*[)\]])", listed)):  # at the commas outside brackets
        key, equals, text = (part.strip() for part in pair.partition("="))
        if not equals or key in arguments:
            raise OptionError(f"In {spec!r}, write each argument once, as name=value: {usage}.")
        arguments[key] = _ends(text) if key == "bounds" else _value(text)
    try:
        signature.bind(None, **arguments)
    except TypeError as error:
        raise OptionError(f"In {spec!r}: {error}. The {what} {usage}.") from None
    return kind(**arguments)


def _value(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return {"true": True, "false": False}.get(text.lower(), text)


def _ends(text: str) -> tuple[float | None, ...]:
    """Read 'low:high' or '(low, high)'. An end that is left out, or is 'none', is open."""
    parts = [part.strip() for part in re.split("[:,]", text.strip("()[]"))]
    ends = tuple(None if part.lower() in ("", "none") else _value(part) for part in parts)
    if len(ends) != 2 or not all(isinstance(end, float | None) for end in ends):
        raise OptionError(f"Write bounds as low:high, such as bounds=0:200 or bounds=0:none, not {text!r}.")
    return ends
