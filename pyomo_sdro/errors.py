"""One exception class for each kind of failure. A message says where, why and what to do."""


class SdroError(Exception):
    """Base class of every error that pyomo-sdro raises on purpose."""


class ModelError(SdroError, ValueError):
    """The model, or an argument of one of its components, is not valid."""


class DataError(SdroError, ValueError):
    """A distribution, a table or a path holds values that cannot be used."""


class EmptySetError(ModelError):
    """An ambiguity set holds no distribution on the outcomes that it ranges over."""


class FormatError(SdroError, ValueError):
    """A file cannot be read, or a format cannot hold the model."""


class OptionError(SdroError, ValueError):
    """An option is misspelt, out of range, or not one of this solver's."""


class UnsupportedError(SdroError):
    """The model is valid, but this solver, or any, does not take it."""


class TooLargeError(UnsupportedError):
    """The request is beyond a documented limit."""


class PolicyError(SdroError):
    """A policy does not fit the model, or cannot decide in the situation given."""


class NumericalError(SdroError):
    """A subproblem could not be solved in any of the ways tried."""


class SdroWarning(UserWarning):
    """Something was accepted that the user should know about."""


def listing(names: "list[str] | tuple[str, ...]", most: int = 6) -> str:
    """Join names for a message, counting those beyond the first few."""
    shown = ", ".join(names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"
