"""The pieces that a convex expression is reduced to, before they have columns in a stage."""

import math
from dataclasses import dataclass

from pyomo_sdro.graph.convex.functions import NONNEGATIVE, Function
from pyomo_sdro.transform.linear import Linear

EXACT, RISING, FALLING = 0, 1, -1


@dataclass(frozen=True)
class Argument:
    """A form that a function is applied to. It may hold the keys of other pieces."""

    form: Linear
    direction: int = EXACT  # of the function in it, if it holds pieces. Its column then need only lie on one side.
    nonnegative: bool = False  # whether the function's domain holds it at zero or above


@dataclass(frozen=True, eq=False)
class Term:
    """A value that is at least a function of one or two arguments, as in `ConvexTerms`. Its key is its id."""

    function: Function
    first: Argument
    second: Argument | None = None
    exponent: float = 0.0

    @property
    def forms(self) -> list[Linear]:
        return [argument.form for argument in (self.first, self.second) if argument is not None]

    @property
    def range(self) -> tuple[float, float]:
        """Of the function's true values."""
        return 0.0 if self.function in NONNEGATIVE else -math.inf, 0.0 if self.function == Function.ROOT else math.inf

    @property
    def description(self) -> str:
        if self.function == Function.NORM:
            return "absolute value" if self.second is None else "norm"
        if self.function in (Function.POWER, Function.ROOT, Function.INVERSE):
            plain = "square" if self.exponent == 2 else f"power {self.exponent:.15g}"
            return plain if self.second is None else f"{plain}, in perspective,"
        words = {Function.EXP: "exponential", Function.NEGATIVE_LOG: "logarithm", Function.ENTROPY: "entropy"}
        return words[self.function]


@dataclass(frozen=True, eq=False)
class Epigraph:
    """A value that rows alone hold up: each of its forms, which may hold its own key, is at most zero."""

    description: str
    forms: list[Linear]
    nonnegative: bool = False

    @property
    def range(self) -> tuple[float, float]:
        return 0.0 if self.nonnegative else -math.inf, math.inf


Piece = Term | Epigraph
