"""The rules of disciplined convex programming (Grant, Boyd and Ye), for expressions whose numbers may be random.

An expression is reduced towards a *side*: CONVEX asks for a linear form in pieces that lies above it, and CONCAVE for
one below it. Where the pieces take their true values, the form equals the expression. A piece with a random weight is
taken to have the sign that it needs, and each outcome is checked when it fills the stage.
"""

import contextlib
import math
from collections.abc import Callable
from typing import cast

from pyomo_sdro.graph.convex.functions import Function
from pyomo_sdro.transform.convex.products import Factor, Monomial, flattened, proportion
from pyomo_sdro.transform.convex.quadratic import NotConvex, Square, as_squares, completed
from pyomo_sdro.transform.convex.rewriting import Identities, PowerMean, Summand, logarithm, may_be_positive, root
from pyomo_sdro.transform.convex.signs import Signs
from pyomo_sdro.transform.convex.terms import EXACT, FALLING, RISING, Argument, Epigraph, Piece, Term
from pyomo_sdro.transform.linear import Call, Linear, Nodes, Product, total
from pyomo_sdro.transform.polynomial import Polynomial, Scalar, add, multiply

CONVEX, CONCAVE = 1, -1
_ROUNDING = 1e-12  # of a sum of exponents, and of a constant that completing the squares has cancelled

_MOST_REWRITINGS = 200  # of one product

_NEEDS_SIGN = "Make that a variable with a lower bound of zero, or add a constraint that keeps it at zero or above"
_SQUARES = "Write it as a sum of squares of linear terms"
_PRODUCTS = (
    "a product or ratio of variables is convex or concave only in forms such as x**2 / y, x * log(x), x * log(x / y), "
    "or x**a * y**b with a + b <= 1"
)
_NO_RATIO = "Fix one of the variables. If a constraint limits this ratio, multiply both sides by the denominator"


class Refusal(Exception):
    """Why a part of an expression cannot be proven convex or concave, and what would pass."""

    def __init__(self, reason: str, advice: str, node: int | None = None) -> None:
        self.reason = reason
        self.advice = advice
        self.node = node  # the key of the innermost part at fault


class Rules:
    """Reduces the parts of one expression. `pieces` collects what the results refer to, by key."""

    def __init__(self, nodes: Nodes, signs: Signs, stage_of: Callable[[int], int], completes: bool = False) -> None:
        self.pieces: dict[int, Piece] = {}
        self._nodes = nodes
        self._signs = signs
        self._identities = Identities(nodes, signs)
        self._rewritings = 0  # of the product that is being reduced
        self._stage_of = stage_of
        self._completes = completes  # whether it completes squares that were multiplied out

    def reduce(self, expression: Linear, side: int) -> Linear:
        """Raises a `Refusal`, or `NotConvex` for its quadratic part."""
        if self._is_linear(expression):
            return expression
        expression = expression.times(float(side))
        products = self._quadratic_products(expression)
        linear, squares = as_squares(expression, products, self._stage_of) if products else (expression, [])
        if self._completes:
            linear, squares = completed(linear, squares)
        parts = [Linear(linear.constant, {key: at for key, at in linear.terms.items() if key not in self._nodes})]
        for weight, form in squares:
            parts.append(self._piece(Term(Function.POWER, Argument(form), exponent=2.0)).times(weight))
        for key, weight in linear.terms.items():
            if key in self._nodes:
                parts.append(self._weighted(key, weight))
        return total(parts).times(float(side))

    def cone(self, expression: Linear) -> Linear | None:
        """A convex form that is at most zero just where this quadratic is, for |x|² <= z² or |x|² <= y z. Else None."""
        products = self._quadratic_products(expression)
        if len(products) < sum(key in self._nodes for key in expression.terms):
            return None
        limits = [key for key, product in products.items() if self._may_limit(expression.terms[key], product)]
        for key in limits if self._has_negative_curvature(expression, products, limits) else ():
            rest = Linear(expression.constant, {other: at for other, at in expression.terms.items() if other != key})
            if (entries := self._entries_of_norm(rest)) is None:
                continue
            (left_sign, left), (right_sign, right) = map(self._signed, products[key])
            weight = multiply(-left_sign * right_sign, expression.terms[key])
            if weight == 0 or self._signs.sign(weight) <= 0:
                continue
            is_square = left == right
            left, right = left.times(root(weight)), right.times(root(weight))
            if not is_square:  # 4 y z = (y + z)² - (y - z)²
                entries = [*(entry.times(2.0) for entry in entries), total([left, right.times(-1.0)])]
            limit = left if is_square else total([left, right])
            return total([self._norm(entries), limit.times(-1.0)])
        return None

    def _has_negative_curvature(self, expression: Linear, products: dict[int, Product], limits: list[int]) -> bool:
        """Whether the quadratic is not convex as it stands, or has a random weight that is never positive."""
        if not limits:
            return False
        try:
            _, squares = as_squares(expression, products, self._stage_of)
        except NotConvex:
            return True
        return any(self._signs.sign(square.weight) < 0 for square in squares)

    def _may_limit(self, weight: Scalar, product: Product) -> bool:
        """Whether it is no square with a positive weight."""
        ratio = proportion(*product)
        return ratio is None or self._signs.sign(multiply(ratio, weight)) <= 0

    def _signed(self, form: Linear) -> tuple[float, Linear]:
        """The form's sign and its magnitude. The sign is zero if it is not known."""
        for sign in (1.0, -1.0):
            if self._signs.is_nonnegative(magnitude := form.times(sign)):
                return sign, magnitude
        return 0.0, form

    def _is_linear(self, form: Linear) -> bool:
        return self._nodes.keys().isdisjoint(form.terms)

    def _quadratic_products(self, expression: Linear) -> dict[int, Product]:
        nodes = {key: self._nodes[key] for key in expression.terms if key in self._nodes}
        products = {key: node for key, node in nodes.items() if isinstance(node, Product)}
        return {key: product for key, product in products.items() if all(map(self._is_linear, product))}

    def _piece(self, piece: Piece) -> Linear:
        self.pieces[id(piece)] = piece
        self._signs.ranges[id(piece)] = piece.range
        return Linear(0.0, {id(piece): 1.0})

    def _weighted(self, key: int, weight: Scalar) -> Linear:
        """A convex form for a node times its weight."""
        try:
            node = self._nodes[key]
            if isinstance(node, Call) and not _is_algebraic(node):
                return self._either_side(weight, lambda side: self._call(node, side))
            self._rewritings = 0
            return self._product(Summand(*flattened(Linear(0.0, {key: weight}), self._nodes, self._signs)))
        except Refusal as refusal:
            refusal.node = key if refusal.node is None else refusal.node
            raise
        except NotConvex:
            raise Refusal("the quadratic within it does not curve the way that it must", _SQUARES, key) from None

    def _either_side(self, weight: Scalar, reduce: Callable[[int], Linear]) -> Linear:
        """A convex form for a part times its weight, given how to reduce that part towards a side."""
        if sign := self._signs.sign(weight):
            return reduce(sign).times(weight)
        try:
            form = reduce(CONVEX)
        except (Refusal, NotConvex):
            form = reduce(CONCAVE)
        if any(isinstance(self.pieces.get(key), Epigraph) for key in form.terms):  # whose weights no outcome checks
            raise Refusal("its weight is random, and may have either sign", "Use a distribution that has one sign")
        return form.times(weight)

    def _product(self, product: Summand) -> Linear:
        """A convex form for a product as it stands, or else for a sum that equals it."""
        coefficient, factors = product
        try:
            return self._either_side(coefficient, lambda side: self._monomial(factors, side))
        except (Refusal, NotConvex):
            for identity in (self._identities.about_other_base, self._identities.multiplied_out):
                if self._rewritings < _MOST_REWRITINGS and (summands := identity(factors)) is not None:
                    self._rewritings += 1
                    with contextlib.suppress(Refusal, NotConvex):
                        return total([self._product(Summand(multiply(coefficient, c), own)) for c, own in summands])
            raise

    # Arguments.

    def _monotone(self, form: Linear, direction: int, nonnegative: bool = False) -> Argument:
        """The argument of a convex function that only rises, or only falls, in it."""
        if self._is_linear(form) and self.pieces.keys().isdisjoint(form.terms):
            return Argument(form, EXACT, nonnegative)
        return Argument(self.reduce(form, direction), direction, nonnegative)

    def _magnitude(self, form: Linear, nonnegative: bool = False) -> Argument:
        """The argument of a convex function that is even, and rises from zero on."""
        if self._is_linear(form) and self.pieces.keys().isdisjoint(form.terms):
            return Argument(form, EXACT, nonnegative)
        for sign in (1.0,) if nonnegative else (1.0, -1.0):
            with contextlib.suppress(Refusal, NotConvex):
                if self._signs.is_nonnegative(reduced := self.reduce(form.times(sign), CONVEX)):
                    return Argument(reduced, RISING)
        raise Refusal(
            "its argument is neither linear, nor convex and never negative",
            "Apply it to a variable that a constraint keeps above that argument",
        )

    # Named functions.

    def _call(self, call: Call, side: int) -> Linear:
        name = call.name
        argument = call.arguments[0]
        if name in ("log", "log10"):
            natural = self._logarithm(argument, side)
            return natural if name == "log" else natural.times(1 / math.log(10))
        if (exponent := self._identities.exponent_of(Linear(0.0, {id(call): 1.0}))) is not None:
            return self._exponential(exponent, side)
        if name == "cosh":
            return total([self._exponential(argument.times(sign), side) for sign in (1.0, -1.0)]).times(0.5)
        if name == "abs":
            _require(side, CONVEX)
            return self._piece(Term(Function.NORM, self._magnitude(argument)))
        if name in ("max", "min"):
            _require(side, CONVEX if name == "max" else CONCAVE)
            epigraph = Epigraph(f"{name}imum", [])
            value = self._piece(epigraph)
            for each in call.arguments:
                epigraph.forms.append(total([self.reduce(each.times(float(side)), CONVEX), value.times(-1.0)]))
            return value.times(float(side))
        if name == "power":
            raise Refusal(
                "its exponent is not a plain number", "Use a fixed exponent, or a positive base without variables"
            )
        raise Refusal(
            "it is neither convex nor concave in general",
            "Write it with exp, log, sqrt, abs and powers, or as a Piecewise function with integers",
        )

    def _exponential(self, exponent: Linear, side: int) -> Linear:
        _require(side, CONVEX)
        return self._piece(Term(Function.EXP, self._monotone(exponent, RISING)))

    def _logarithm(self, argument: Linear, side: int) -> Linear:
        if (softened := self._log_sum_exp(argument, side)) is not None:
            return softened
        try:
            return self._logarithm_of_concave(argument, side)
        except (Refusal, NotConvex):  # The logarithm of a product is a sum of logarithms.
            coefficient, factors = flattened(argument, self._nodes, self._signs)
            if [factor.exponent for factor in factors] == [1] or not may_be_positive(coefficient):
                raise
            parts = [Linear(logarithm(coefficient), {})]
            for factor in factors:
                own_side = side if factor.exponent > 0 else -side
                part = self._log_sum_exp(factor.base, own_side)
                part = part or self._logarithm_of_concave(self._nonnegative(factor), own_side)
                parts.append(part.times(factor.exponent))
            return total(parts)

    def _logarithm_of_concave(self, argument: Linear, side: int) -> Linear:
        _require(side, CONCAVE)
        return self._piece(Term(Function.NEGATIVE_LOG, self._monotone(argument, FALLING, True))).times(-1.0)

    def _log_sum_exp(self, argument: Linear, side: int) -> Linear | None:
        """log(sum of exp(a)) <= t just where the sum of exp(a - t) is at most one. None for any other argument."""
        exponents = [self._identities.exponent_of(Linear(0.0, {key: 1.0})) for key in argument.terms]
        numbers = [argument.constant, *argument.terms.values()]
        if side != CONVEX or None in exponents or any(self._signs.sign(each) <= 0 for each in numbers):
            return None
        epigraph = Epigraph("logarithm of a sum of exponentials", [])
        value = self._piece(epigraph)
        summands = list(zip(argument.terms.values(), cast(list[Linear], exponents), strict=True))
        summands += [(argument.constant, Linear(0.0, {}))] * (argument.constant != 0)
        parts = [Linear(-1.0, {})]
        for weight, exponent in summands:
            shifted = total([self.reduce(exponent, CONVEX), Linear(logarithm(weight), {}), value.times(-1.0)])
            parts.append(self._piece(Term(Function.EXP, Argument(shifted, RISING))))
        epigraph.forms.append(total(parts))
        return value

    # Products of powers.

    def _monomial(self, factors: Monomial, side: int) -> Linear:
        if not factors:
            return Linear(1.0, {})
        if (entropy := self._entropy(factors, side)) is not None:
            return entropy
        if (exponent := self._identities.exponent_of_product(factors)) is not None:
            return self._exponential(exponent, side)
        if side == CONVEX:
            factors = [self._as_norm(factor) for factor in factors]
        if len(factors) == 1:
            return self._power_or_mean(factors[0], side)
        above = [factor for factor in factors if factor.exponent > 0]
        below = [factor for factor in factors if factor.exponent < 0]
        degree = math.fsum(factor.exponent for factor in factors)
        degree = 1.0 if abs(degree - 1) < _ROUNDING else degree
        if not above or (not below and degree <= 1):
            _require(side, CONCAVE if above else CONVEX)
            return self._power(Factor(self._geometric_mean(factors), degree, True), side)
        if len(above) != 1 or not below or degree < 1:
            raise Refusal(_PRODUCTS, _NO_RATIO if below else "Fix one of the variables")
        _require(side, CONVEX)
        divisor = self._monotone(self._geometric_mean(below), FALLING, True)
        quotient = Term(Function.POWER, self._base(above[0]), divisor, above[0].exponent / degree)
        return self._power(Factor(self._piece(quotient), degree, True), side)

    def _power_or_mean(self, factor: Factor, side: int) -> Linear:
        try:
            return self._power(factor, side)
        except (Refusal, NotConvex):
            if factor.exponent == 1 or (mean := self._identities.as_power_mean(factor.base)) is None:
                raise
            degree = mean.exponent * factor.exponent
            degree = 1.0 if abs(degree - 1) < _ROUNDING else degree
            shape = CONVEX if mean.exponent > 1 else CONCAVE
            if shape != (side if degree > 0 else -side):
                raise
            return self._power(Factor(self._root_of_mean(mean, shape), degree, True), side)

    def _root_of_mean(self, mean: PowerMean, shape: int) -> Linear:
        """The p-th root t of a mean of p-th powers, which makes the mean of x**p * t**(1 - p) equal to t."""
        epigraph = Epigraph("root of a sum of powers", [], nonnegative=True)
        value = self._piece(epigraph)
        side = CONCAVE if 0 < mean.exponent < 1 else CONVEX
        products = [self._monomial([power, Factor(value, 1 - mean.exponent, True)], side) for power in mean.powers]
        # The arithmetic mean is a tangent. Its row adds nothing, but shows the scaling how large t is.
        bases = [self.reduce(power.base, shape) for power in mean.powers]
        for parts, sign in ((products, side), (bases, shape)):
            epigraph.forms.append(total([total(parts).times(1 / len(parts)), value.times(-1.0)]).times(float(sign)))
        return value

    def _power(self, factor: Factor, side: int) -> Linear:
        base, exponent, _ = factor
        if exponent == 1:
            return self.reduce(base, side)
        if 0 < exponent < 1:
            _require(side, CONCAVE, "Only the root of a sum of squares, or of a positive semidefinite form, is convex")
            return self._piece(Term(Function.ROOT, self._monotone(base, FALLING, True), None, exponent)).times(-1.0)
        argument = self._base(factor) if exponent > 1 else self._monotone(self._nonnegative(factor), FALLING, True)
        _require(side, CONVEX)
        return self._piece(Term(Function.POWER if exponent > 1 else Function.INVERSE, argument, None, exponent))

    def _base(self, factor: Factor) -> Argument:
        """The argument of a power above one. An odd one is convex only where its base is not negative."""
        if factor.exponent % 2 == 0 and not factor.has_domain:
            return self._magnitude(factor.base)
        return self._magnitude(self._nonnegative(factor) if self._is_linear(factor.base) else factor.base, True)

    def _nonnegative(self, factor: Factor) -> Linear:
        """A base that a fractional power confines to its domain, or that the model keeps from being negative."""
        if factor.has_domain or self._signs.is_nonnegative(base := self.reduce(factor.base, CONCAVE)):
            return factor.base if factor.has_domain else base
        what = "denominator" if factor.exponent < 0 else "base"
        raise Refusal(f"its {what} may be negative", _NEEDS_SIGN)

    def _geometric_mean(self, factors: Monomial) -> Linear:
        """A concave form for the mean of the bases, weighted by their exponents."""
        mean = self._nonnegative(factors[0])
        weight = factors[0].exponent
        for factor in factors[1:]:
            first, second = (self._monotone(form, FALLING, True) for form in (mean, self._nonnegative(factor)))
            share = weight / (weight + factor.exponent)
            mean = self._piece(Term(Function.ROOT, first, second, share)).times(-1.0)
            weight += factor.exponent
        return mean

    def _entropy(self, factors: Monomial, side: int) -> Linear | None:
        """x times a sum of logarithms, in which the exponent of x is cancelled by that of one other form, if any."""
        if [factor.exponent for factor in factors] != [1, 1]:
            return None
        amount, logarithms = sorted((factor.base for factor in factors), key=self._is_linear, reverse=True)
        calls = [self._nodes.get(key) for key in logarithms.terms]
        if not self._is_linear(amount) or not all(isinstance(call, Call) and call.name == "log" for call in calls):
            return None
        constant, own, others = logarithms.constant, 0.0, []
        for call, weight in zip(calls, logarithms.terms.values(), strict=True):
            coefficient, inner = self._as_product(cast(Call, call).arguments[0], amount)
            if isinstance(weight, Polynomial) or not may_be_positive(coefficient):
                return None
            constant = add(constant, multiply(weight, logarithm(coefficient)))
            for base, exponent, _ in inner:
                if (ratio := proportion(base, amount)) is not None and may_be_positive(ratio):
                    own += weight * exponent
                    constant = add(constant, multiply(weight * exponent, logarithm(ratio)))
                else:
                    others.append(Factor(base, weight * exponent, True))
        if not own or [factor.exponent for factor in others] not in ([], [-own]):
            return None
        _require(side, CONVEX if own > 0 else CONCAVE)
        divisor = self._monotone(others[0].base, FALLING, True) if others else None
        entropy = self._piece(Term(Function.ENTROPY, Argument(amount, EXACT, True), divisor))
        return total([entropy.times(own), amount.times(constant)])

    def _as_product(self, argument: Linear, amount: Linear) -> tuple[Scalar, Monomial]:
        """The argument of a logarithm that the amount multiplies. 1 + y / x becomes (x + y) / x."""
        is_sum = len(argument.terms) + (argument.constant != 0) > 1 and not self._is_linear(argument)
        numerator = self._identities.over_denominator(argument, amount) if is_sum else None
        if numerator is not None and numerator.terms and self._signs.is_nonnegative(amount):
            return 1.0, [Factor(numerator, 1.0, False), Factor(amount, -1.0, False)]
        return flattened(argument, self._nodes, self._signs)

    # Norms.

    def _as_norm(self, factor: Factor) -> Factor:
        """A power of a sum of squares is twice that power of a norm."""
        if factor.exponent < 0.5 or self._is_linear(factor.base):
            return factor
        entries = self._entries_of_norm(factor.base)
        return factor if entries is None else Factor(self._norm(entries), 2 * factor.exponent, True)

    def _entries_of_norm(self, quadratic: Linear) -> list[Linear] | None:
        """Linear forms whose squares sum to the quadratic, if it has such."""
        try:
            before, squares = as_squares(quadratic, self._quadratic_products(quadratic), self._stage_of)
        except NotConvex:
            return None
        if not self._is_linear(before):
            return None
        rest, squares = completed(before, squares, always=True)
        constant = rest.constant
        if constant != before.constant and isinstance(constant, Polynomial):  # whose sign rounding must not decide
            constant = add(constant, multiply(_ROUNDING, before.constant))
        elif isinstance(before.constant, float) and isinstance(constant, float):
            constant = 0.0 if abs(constant) <= _ROUNDING * abs(before.constant) else constant
        if rest.terms or (isinstance(constant, float) and constant < 0):
            return None
        constants = [] if constant == 0 else [Square(constant, Linear(1.0, {}))]
        return [form.times(root(weight)) for weight, form in squares + constants]

    def _norm(self, entries: list[Linear]) -> Linear:
        """A tree of norms of two numbers each, after Ben-Tal and Nemirovski. Each of those needs few tangents."""
        if len(entries) < 2:
            return total([self._piece(Term(Function.NORM, Argument(entry))) for entry in entries])
        level = [Argument(entry) for entry in entries]
        while len(level) > 1:
            pairs = zip(level[::2], level[1::2], strict=False)
            above = [Argument(self._piece(Term(Function.NORM, *pair)), RISING) for pair in pairs]
            level = level[2 * len(above) :] + above
        return level[0].form


def _is_algebraic(call: Call) -> bool:
    """Whether it is a quotient, a root or a fixed power."""
    if call.name == "power":
        exponent = call.arguments[1]
        return not exponent.terms and isinstance(exponent.constant, float)
    return call.name in ("divide", "sqrt")


def _require(side: int, shape: int, advice: str = "") -> None:
    if side != shape:
        has, needs = ("convex", "concave") if shape == CONVEX else ("concave", "convex")
        usual = (
            "A convex term may be minimised or limited from above, and a concave one maximised or limited from below. "
            "Check its sign, or use a Piecewise function with integers"
        )
        raise Refusal(f"it is {has}, but stands where it would have to be {needs}", f"{advice}. {usual}".lstrip(". "))
