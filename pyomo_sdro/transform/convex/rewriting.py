"""Identities that turn a product which no rule takes into a sum of products that may pass.

Each returns None where it does not apply.
"""

import math
from typing import NamedTuple

from pyomo_sdro.transform.convex.products import Factor, Monomial, flattened, merged, power_of, proportion
from pyomo_sdro.transform.convex.quadratic import difference
from pyomo_sdro.transform.convex.signs import Signs
from pyomo_sdro.transform.linear import Call, Linear, Nodes, total
from pyomo_sdro.transform.polynomial import Polynomial, Scalar, apply, multiply

_HIGHEST_POWER = 4  # of a sum that is multiplied out
_LEAST_EXPONENT = 0.1  # of a mean of powers. Nearer to zero, the roots of its weights lie too far apart.


class Summand(NamedTuple):
    coefficient: Scalar
    factors: Monomial


class PowerMean(NamedTuple):
    """The mean of some powers that have one exponent."""

    powers: list[Factor]
    exponent: float


class Identities:
    def __init__(self, nodes: Nodes, signs: Signs) -> None:
        self._nodes = nodes
        self._signs = signs

    def summands(self, form: Linear) -> list[Summand]:
        parts = [Linear(0.0, {key: factor}) for key, factor in form.terms.items()]
        found = [Summand(*flattened(part, self._nodes, self._signs)) for part in parts]
        return found + [Summand(form.constant, [])] * (form.constant != 0)

    def multiplied_out(self, factors: Monomial) -> list[Summand] | None:
        """x * (1 + x**4) is x + x**5. A sum that is not linear goes first."""
        sums = [each for each in factors if _is_whole_power(each) and len(self.summands(each.base)) > 1]
        if not sums or len(factors) < 2:
            return None
        chosen = min(sums, key=lambda factor: self._is_linear(factor.base))
        return self._in_place_of(chosen, self.summands(chosen.base), factors)

    def about_other_base(self, factors: Monomial) -> list[Summand] | None:
        """x / (c - x) is c / (c - x) - 1, and x * log(1 + x) is (1 + x) * log(1 + x) - log(1 + x)."""
        if len(factors) != 2:
            return None
        for own, other in (factors, factors[::-1]):
            base = self.argument_of(other.base, "log") if other.exponent == 1 else other.base
            if base is None or not _is_whole_power(own) or not self._is_linear(base):
                continue
            slope = proportion(Linear(0.0, own.base.terms), Linear(0.0, base.terms))
            if slope is not None and (offset := difference(own.base.constant, multiply(slope, base.constant))) != 0:
                parts = [Summand(slope, [Factor(base, 1.0, False)]), Summand(offset, [])]
                return self._in_place_of(own, parts, factors)
        return None

    def _in_place_of(self, factor: Factor, parts: list[Summand], factors: Monomial) -> list[Summand]:
        """The product with one power of a factor's base written as the sum of these parts."""
        rest = [each for each in factors if each is not factor]
        rest += [factor._replace(exponent=factor.exponent - 1)] * (factor.exponent > 1)
        return [Summand(*merged(coefficient, [*rest, *own], self._signs)) for coefficient, own in parts]

    def exponent_of_product(self, factors: Monomial) -> Linear | None:
        """exp(x) / exp(y) is exp(x - y). Returns x - y."""
        parts = []
        for base, power, _ in factors:
            if (exponent := self.exponent_of(base)) is None:
                return None
            parts.append(exponent.times(power))
        return total(parts)

    def exponent_of(self, form: Linear) -> Linear | None:
        """The x of exp(x), and the x * log(a) of a**x."""
        call = self._only_call(form)
        if call is None or call.name != "power":
            return self.argument_of(form, "exp")
        base, exponent = call.arguments
        return exponent.times(logarithm(base.constant)) if not base.terms and may_be_positive(base.constant) else None

    def as_power_mean(self, form: Linear) -> PowerMean | None:
        """What a p-norm or a function with constant elasticity of substitution takes the root of."""
        summands = self.summands(form)
        exponents = {factor.exponent for _, factors in summands for factor in factors}
        if len(summands) < 2 or len(exponents) != 1:
            return None
        (exponent,) = exponents
        if exponent == 1 or abs(exponent) < _LEAST_EXPONENT:
            return None
        powers = []
        for weight, factors in summands:
            if len(factors) > 1 or self._signs.sign(weight) <= 0:
                return None
            factor = factors[0] if factors else Factor(Linear(1.0, {}), exponent, True)
            scale = power_of(multiply(float(len(summands)), weight), 1 / exponent)
            powers.append(factor._replace(base=factor.base.times(scale)))
        return PowerMean(powers, exponent)

    def over_denominator(self, form: Linear, denominator: Linear) -> Linear | None:
        """The linear numerator that makes 1 + y / x into (x + y) / x."""
        parts = []
        for coefficient, own in self.summands(form):
            coefficient, factors = merged(coefficient, [Factor(denominator, 1.0, False), *own], self._signs)
            if [factor.exponent for factor in factors] not in ([], [1]):
                return None
            parts.append((factors[0].base if factors else Linear(1.0, {})).times(coefficient))
        return total(parts)

    def argument_of(self, form: Linear, function: str) -> Linear | None:
        """The x of function(x), if that is the whole form."""
        call = self._only_call(form)
        return call.arguments[0] if call is not None and call.name == function else None

    def _only_call(self, form: Linear) -> Call | None:
        key = next(iter(form.terms), 0)
        node = self._nodes.get(key)
        return node if isinstance(node, Call) and form == Linear(0.0, {key: 1.0}) else None

    def _is_linear(self, form: Linear) -> bool:
        return self._nodes.keys().isdisjoint(form.terms)


def _is_whole_power(factor: Factor) -> bool:
    return factor.exponent in range(1, _HIGHEST_POWER + 1) and not factor.has_domain


def may_be_positive(number: Scalar) -> bool:
    """A random number that is not makes a logarithm or a root undefined, which filling the stage reports."""
    return isinstance(number, Polynomial) or number > 0


def logarithm(number: Scalar) -> Scalar:
    return apply("log", number) if isinstance(number, Polynomial) else math.log(number)


def root(number: Scalar) -> Scalar:
    return apply("sqrt", number) if isinstance(number, Polynomial) else math.sqrt(number)
