"""Numbers that depend on random values, kept apart by stage so that earlier ones can be carried as state."""

from collections.abc import Iterable
from typing import NamedTuple

from pyomo_sdro.graph.formula import Program

_MOST_PRODUCTS = 10_000


class Atom(NamedTuple):
    """A function of random values that is not taken apart. Its program numbers them across the whole model."""

    stages: tuple[int, ...]  # sorted
    program: Program


Monomial = tuple[Atom, ...]  # a product, sorted; empty for the number one


class Polynomial(dict[Monomial, float]):
    """A sum of monomials with their factors."""

    @property
    def stages(self) -> set[int]:
        return {stage for monomial in self for atom in monomial for stage in atom.stages}


Scalar = float | Polynomial


def random_value(stage: int, number: int) -> Polynomial:
    return Polynomial({(Atom((stage,), (("random", number),)),): 1.0})


def monomials(scalar: Scalar) -> Iterable[tuple[Monomial, float]]:
    return scalar.items() if isinstance(scalar, Polynomial) else [((), scalar)]


def collect(terms: Iterable[tuple[Monomial, float]]) -> Scalar:
    """Sum the terms. The result is a plain number if nothing random is left."""
    total = Polynomial()
    for monomial, factor in terms:
        total[monomial] = total.get(monomial, 0.0) + factor
    total = Polynomial({monomial: factor for monomial, factor in total.items() if factor != 0})
    return total if total.keys() - {()} else total.get((), 0.0)


def add(*scalars: Scalar) -> Scalar:
    if len(scalars) == 2 and isinstance(scalars[0], float) and isinstance(scalars[1], float):
        return scalars[0] + scalars[1] + 0.0
    if len(plain := [scalar for scalar in scalars if not isinstance(scalar, Polynomial)]) == len(scalars):
        return sum(plain, 0.0)
    return collect(term for scalar in scalars for term in monomials(scalar))


def multiply(left: Scalar, right: Scalar) -> Scalar:
    if isinstance(left, float) and isinstance(right, float):
        return left * right
    if isinstance(left, Polynomial) and isinstance(right, Polynomial):
        one_stage = len(left.stages | right.stages) == 1
        if one_stage or len(left) * len(right) > _MOST_PRODUCTS:
            return apply("multiply", left, right)
    return collect((tuple(sorted(a + b)), x * y) for a, x in monomials(left) for b, y in monomials(right))


def apply(operation: str, *arguments: Scalar) -> Polynomial:
    """Apply one of the formula's operations, to arguments of which at least one is random."""
    stages = {stage for argument in arguments if isinstance(argument, Polynomial) for stage in argument.stages}
    steps = tuple(step for argument in arguments for step in program(argument))
    return Polynomial({(Atom(tuple(sorted(stages)), (*steps, (operation, len(arguments)))),): 1.0})


def program(scalar: Scalar) -> Program:
    steps: list[tuple[str, float]] = []
    terms = list(monomials(scalar))
    for monomial, factor in terms:
        steps.append(("number", factor))
        for atom in monomial:
            steps += [*atom.program, ("multiply", 2)]
    return (*steps, ("sum", len(terms))) if len(terms) > 1 else tuple(steps)


def latest(monomial: Monomial) -> int:
    return max((atom.stages[-1] for atom in monomial), default=0)


def numbers(monomial: Monomial) -> list[int]:
    """The random values that it mentions."""
    return [int(argument) for atom in monomial for name, argument in atom.program if name == "random"]


def renumbered(monomial: Monomial, places: dict[int, tuple[int, int]]) -> Monomial:
    """The same function of other random values. `places` gives the stage and number that replace each number."""
    atoms = []
    for atom in monomial:
        stages = tuple(sorted({places[number][0] for number in numbers((atom,))}))
        steps = tuple((name, places[int(at)][1] if name == "random" else at) for name, at in atom.program)
        atoms.append(Atom(stages, steps))
    return tuple(sorted(atoms))
