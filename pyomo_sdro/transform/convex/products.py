"""Read nested products, quotients and powers as one coefficient times powers of some bases."""

from typing import NamedTuple

from pyomo_sdro.transform.convex.quadratic import difference
from pyomo_sdro.transform.convex.signs import Signs
from pyomo_sdro.transform.linear import Call, Linear, Nodes, Product
from pyomo_sdro.transform.polynomial import Polynomial, Scalar, apply, monomials, multiply


class Factor(NamedTuple):
    base: Linear
    exponent: float
    has_domain: bool  # whether it was written under a fractional power, and so is defined only where base >= 0


Monomial = list[Factor]


def flattened(form: Linear, nodes: Nodes, signs: Signs) -> tuple[Scalar, Monomial]:
    """The coefficient and the factors."""
    return merged(*_factors(form, 1.0, nodes, signs), signs)


def merged(coefficient: Scalar, factors: Monomial, signs: Signs) -> tuple[Scalar, Monomial]:
    """The same product with the multiples of each base made one factor, as in x * sqrt(x)."""
    found: Monomial = []
    for factor in factors:
        for at, other in enumerate(found):
            ratio = proportion(factor.base, other.base)
            if ratio is None or signs.sign(ratio) <= 0:
                continue
            exponent = other.exponent + factor.exponent
            has_domain = other.has_domain or factor.has_domain
            # sqrt(x) * sqrt(x) is x only where x >= 0.
            if not has_domain or exponent not in (0, 1) or signs.is_nonnegative(other.base):
                coefficient = multiply(coefficient, power_of(ratio, factor.exponent))
                found[at] = Factor(other.base, exponent, has_domain)
                break
        else:
            found.append(factor)
    return coefficient, [factor for factor in found if factor.exponent != 0]


def _factors(form: Linear, exponent: float, nodes: Nodes, signs: Signs) -> tuple[Scalar, Monomial]:
    """Of form ** exponent."""
    whole = exponent.is_integer()
    unsplit = 1.0, [Factor(form, exponent, not whole)]
    if not form.terms:
        return power_of(form.constant, exponent), []
    needs_sign = whole and (exponent < 0 or (exponent > 1 and exponent % 2 == 1))
    if needs_sign and nodes.keys().isdisjoint(form.terms) and _is_negative(form, signs):
        return (-1.0) ** exponent, [Factor(form.times(-1.0), exponent, False)]
    if len(form.terms) > 1 or form.constant != 0:
        return unsplit
    ((key, scale),) = form.terms.items()
    if not whole and signs.sign(scale) <= 0:
        return unsplit
    if (parts := _parts(nodes.get(key), nodes, signs)) is None:
        if isinstance(scale, float) and scale < 0 and key not in nodes and signs.is_nonnegative(form):
            return unsplit
        return power_of(scale, exponent), [Factor(Linear(0.0, {key: 1.0}), exponent, not whole)]
    coefficient: Scalar = scale
    factors: Monomial = []
    for part, power in parts:
        inner_coefficient, inner = _factors(part, power, nodes, signs)
        coefficient = multiply(coefficient, inner_coefficient)
        factors += inner
    if not whole:  # sqrt(x * x) is not x, unless that is never negative
        signed = any(not (factor.has_domain or signs.is_nonnegative(factor.base)) for factor in factors)
        if signed or signs.sign(coefficient) <= 0:
            return unsplit
    raised = [Factor(base, power * exponent, has_domain or not whole) for base, power, has_domain in factors]
    return power_of(coefficient, exponent), raised


def _is_negative(form: Linear, signs: Signs) -> bool:
    return not signs.is_nonnegative(form) and signs.is_nonnegative(form.times(-1.0))


def _parts(node: Product | Call | None, nodes: Nodes, signs: Signs) -> list[tuple[Linear, float]] | None:
    """The forms that a node is a product of, each with its exponent."""
    if isinstance(node, Product):
        return [(node.left, 2.0)] if node.left is node.right else [(node.left, 1.0), (node.right, 1.0)]
    if node is not None and node.name == "divide":
        return [(node.arguments[0], 1.0), (node.arguments[1], -1.0)]
    if node is not None and node.name == "sqrt":
        return [(node.arguments[0], 0.5)]
    if node is not None and node.name == "abs" and nodes.keys().isdisjoint(node.arguments[0].terms):
        return [(node.arguments[0], 1.0)] if signs.is_nonnegative(node.arguments[0]) else None
    if node is not None and node.name == "power":
        base, exponent = node.arguments
        return [(base, exponent.constant)] if not exponent.terms and isinstance(exponent.constant, float) else None
    return None


def power_of(number: Scalar, exponent: float) -> Scalar:
    if exponent == 1:
        return number
    return apply("power", number, exponent) if isinstance(number, Polynomial) else float(number**exponent)


def proportion(form: Linear, other: Linear) -> Scalar | None:
    """The number, which may be random, by which a form is a multiple of another. None if there is none to be seen."""
    if form == other:
        return 1.0
    if form.terms.keys() != other.terms.keys():
        return None
    key, divisor = next(iter(other.terms.items()))
    if isinstance(divisor, Polynomial):
        monomial, factor = next(iter(divisor.items()))
        ratio: Scalar = dict(monomials(form.terms[key])).get(monomial, 0.0) / factor
        if not ratio and len(form.terms) == 1 and form.constant == other.constant == 0:
            return apply("divide", form.terms[key], divisor)
    else:
        ratio = multiply(form.terms[key], 1 / divisor)
    if ratio == 0:
        return None
    scaled = other.times(ratio)
    pairs = [(form.constant, scaled.constant), *((value, scaled.terms[key]) for key, value in form.terms.items())]
    return ratio if all(difference(*pair) == 0 for pair in pairs) else None
