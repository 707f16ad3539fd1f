"""Turn a whole sample of a stage's random vector into the numbers that fill its LP."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_sdro.common.arrays import Array, IntArray

# Postfix code. ("number", x) and ("random", position) push a value; (name, count) applies OPERATIONS[name].
Program = tuple[tuple[str, float], ...]

_UNARY = "exp log log10 sqrt sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh ceil floor abs negative"

OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _UNARY.split()},
    "sum": lambda *terms: reduce(np.add, terms),
    "max": lambda *terms: reduce(np.maximum, terms),
    "min": lambda *terms: reduce(np.minimum, terms),
    "multiply": np.multiply,
    "divide": np.divide,
    "power": np.power,
    "less": lambda left, right: 1.0 * np.less(left, right),
    "less_equal": lambda left, right: 1.0 * np.less_equal(left, right),
    "equal": lambda left, right: 1.0 * np.equal(left, right),
    "if": np.where,
}


def run(program: Program, points: Array) -> Array:
    """Evaluate a program at each of the points (outcomes, dimension). Undefined values come back as NaN."""
    stack: list[Any] = []
    with np.errstate(all="ignore"):
        for name, argument in program:
            if name == "number":
                stack.append(np.float64(argument))
            elif name == "random":
                stack.append(points[:, int(argument)])
            else:
                count = int(argument)
                stack[-count:] = [OPERATIONS[name](*stack[-count:])]
    return stack[0]


@dataclass(frozen=True)
class Formulas:
    """Entry e is factor[e] * (constant[e] + linear[e] @ point + its program, if it has one)."""

    constant: Array  # (entries,)
    linear: sparse.csr_array  # (entries, dimension)
    programs: dict[int, Program]
    factor: Array  # (entries,)

    def __call__(self, points: Array) -> Array:
        """Return the entries, of shape (outcomes, entries)."""
        values = np.ascontiguousarray((self.linear @ points.T).T) + self.constant
        for entry, program in self.programs.items():
            values[:, entry] += run(program, points)
        return values * self.factor

    def features(self, points: Array) -> Array:
        """The point and the programs' values, in which every entry is affine."""
        outputs = [np.broadcast_to(run(program, points), len(points)) for program in self.programs.values()]
        return np.column_stack([points, *outputs])

    @cached_property
    def slopes(self) -> Array:
        """The entries' derivatives (entries, features)."""
        outputs = np.zeros((len(self.constant), len(self.programs)))
        outputs[list(self.programs), np.arange(len(self.programs))] = 1.0
        return np.hstack([self.linear.toarray(), outputs]) * self.factor[:, None]

    def take(self, entries: IntArray, factor: Array) -> "Formulas":
        """Select entries, each multiplied by a further factor."""
        programs = {new: self.programs[old] for new, old in enumerate(entries.tolist()) if old in self.programs}
        return Formulas(self.constant[entries], self.linear[entries], programs, self.factor[entries] * factor)
