"""The component that makes a horizon endless."""

from typing import Any

from pyomo_sdro.common.checks import is_number
from pyomo_sdro.errors import ModelError
from pyomo_sdro.modeling.arguments import current, waits
from pyomo_sdro.modeling.declaration import Declaration


class Cycle(Declaration):
    """After the last stage the horizon returns to `start`, for ever.

    The cycle may read a variable from k stages before `start`. After a return, that is the variable of the same local
    name k stages before the end, counting the last stage as 1. Where there is none, the value stays.

    Args:
        discount: Each return multiplies all later costs by this factor, which lies strictly between 0 and 1. It is no
            chance of stopping: under a measure F, the costs Z after a return count as discount * F(Z).
        start: The stage to return to, or its name. By default, the second.
    """

    def __init__(self, discount: float, start: Any = None) -> None:
        self.discount, self.start = discount, start
        if not waits(discount):
            self.factor()

    def factor(self) -> float:
        """Return the discount, with today's value if it is a Param."""
        discount = current(self.discount)
        if not (is_number(discount) and 0 < discount < 1):
            raise ModelError(
                f"Cycle: discount must lie strictly between 0 and 1, not {discount!r}. For an interest rate r a cycle, "
                "it is 1 / (1 + r)."
            )
        return float(discount)
