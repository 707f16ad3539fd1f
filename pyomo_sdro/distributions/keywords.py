"""A wrong keyword gets the right ones named."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from pyomo_sdro.common.checks import check_keywords

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def checking_keywords(method: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Refuse a keyword that a method does not take with an SdroError, and leave its signature as it is."""
    owner, known = method.__qualname__.removesuffix(".__init__"), list(inspect.signature(method).parameters)[1:]

    @functools.wraps(method)
    def checked(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        check_keywords(owner, keywords, known)
        return method(*arguments, **keywords)

    return checked
