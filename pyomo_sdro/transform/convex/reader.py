"""Read the nonlinear constraints and objectives of a model, and give their pieces columns in the stages."""

import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

from pyomo_sdro.errors import UnsupportedError, listing
from pyomo_sdro.graph.convex.functions import INFINITE_AT_ZERO
from pyomo_sdro.transform.assembly import Column, Draft, DraftTerm
from pyomo_sdro.transform.convex.premises import Premises
from pyomo_sdro.transform.convex.quadratic import NotConvex
from pyomo_sdro.transform.convex.rules import CONCAVE, CONVEX, Refusal, Rules
from pyomo_sdro.transform.convex.signs import Signs
from pyomo_sdro.transform.convex.supports import Supports
from pyomo_sdro.transform.convex.terms import EXACT, FALLING, RISING, Argument, Epigraph, Piece, Term
from pyomo_sdro.transform.layout import OUTSIDE, Layout
from pyomo_sdro.transform.linear import Linear, Nodes, Walker, total
from pyomo_sdro.transform.polynomial import Scalar, latest, monomials, multiply

Bounds = tuple[Scalar, Scalar]
_NAMED = 3  # variables, in the name of a helper column


class Stages(NamedTuple):
    """What the reader may do to the stages that are being drafted."""

    drafts: list[Draft]
    place_of: Callable[[Hashable], int]
    add_column: Callable[[Column, int], int]
    add_row: Callable[[Any, Linear, Scalar, Scalar, int, str], None]


class ConvexReader:
    """`constraint` and `objective` give linear forms that hold the keys of pieces. `placed` makes those columns."""

    def __init__(self, layout: Layout, walker: Walker, stages: Stages, supports: Supports) -> None:
        self._layout = layout
        self._walker = walker
        self._stages = stages
        self._signs = Signs(Premises(layout, walker.variables), supports)
        self._pieces: dict[int, Piece] = {}
        self._columns: dict[tuple[int, int], int] = {}  # of each piece in each stage

    def constraint(self, owner: Any, body: Linear, nodes: Nodes, bounds: Bounds) -> tuple[Linear, Linear, Bounds]:
        """The linear part, the part in pieces and the bounds of a constraint that admits the same decisions."""
        lower, upper = bounds
        if lower == -math.inf and upper == math.inf:
            return Linear(0.0, {}), Linear(0.0, {}), bounds
        rules = Rules(nodes, self._signs, self._stages.place_of, completes=True)
        if lower != -math.inf and upper != math.inf:
            lower, upper = self._one_sided(owner, rules, body, nodes, bounds)
        side = CONVEX if lower == -math.inf else CONCAVE
        excess = total([body, Linear(multiply(-1.0, upper if side == CONVEX else lower), {})]).times(float(side))
        if (cone := rules.cone(excess)) is not None:
            return *self._parts(cone, rules), (-math.inf, 0.0)
        try:
            reduced = rules.reduce(body, side)
        except NotConvex as fault:
            raise self._not_convex(owner, fault, side, is_constraint=True) from None
        except Refusal as refusal:
            raise self._refused(owner, nodes, refusal) from None
        return *self._parts(reduced, rules), (lower, upper)

    def _one_sided(self, owner: Any, rules: Rules, body: Linear, nodes: Nodes, bounds: Bounds) -> Bounds:
        """Drop a bound that always holds, as the first of 0 <= x**2 <= 4. With both, the constraint is not convex."""
        lower, upper = bounds
        for side, idle, kept in ((CONVEX, lower, (-math.inf, upper)), (CONCAVE, upper, (lower, math.inf))):
            try:
                room = total([rules.reduce(body, side), Linear(multiply(-1.0, idle), {})]).times(float(side))
            except (NotConvex, Refusal):
                continue
            if lower != upper and self._signs.is_nonnegative(room):
                return kept
        key = next(key for key in body.terms if key in nodes)
        raise UnsupportedError(
            f"{owner.name} is not linear in {self._names_in(nodes, key)}: it holds {nodes.text(key)}. An equation, or "
            "a constraint with two bounds, must be linear. Fix one of the variables, or write an inequality that "
            "limits a convex term from above or a concave one from below."
        )

    def objective(self, owner: Any, sense: int, place: int) -> tuple[Linear, Linear]:
        """The linear part and the part in pieces of the cost, which is the objective times its sense."""
        expression, nodes = self._walker.nonlinear(owner.expr, owner)
        # Outside the stages of a cycle, each term as it is written says in which rounds it is paid.
        as_written = self._layout.as_in_older_files or (place == OUTSIDE and self._layout.cycle is not None)
        rules = Rules(nodes, self._signs, self._stages.place_of, completes=not as_written)
        try:
            cost = rules.reduce(expression, sense).times(float(sense))
        except NotConvex as fault:
            raise self._not_convex(owner, fault, sense, is_constraint=False) from None
        except Refusal as refusal:
            raise self._refused(owner, nodes, refusal) from None
        return self._parts(cost, rules)

    def _parts(self, form: Linear, rules: Rules) -> tuple[Linear, Linear]:
        if not rules.pieces:
            return form, Linear(0.0, {})
        self._pieces |= rules.pieces
        linear = {key: value for key, value in form.terms.items() if key not in rules.pieces}
        curved = {key: value for key, value in form.terms.items() if key in rules.pieces}
        return Linear(form.constant, linear), Linear(0.0, curved)

    def _not_convex(self, owner: Any, fault: NotConvex, side: int, is_constraint: bool) -> UnsupportedError:
        names = listing([self._walker.variables[key].name for key in fault.keys])
        verdict = "cannot be shown to be" if fault.random else "is not"
        if is_constraint:
            return UnsupportedError(
                f"{owner.name} is not linear in {names}, and {verdict} convex. Fix one variable of each product, or "
                "write it as a sum of squares that is at most a linear term, z**2 or y * z, where y and z have lower "
                "bounds of zero."
            )
        shape, sign = ("convex", "add") if side == CONVEX else ("concave", "subtract")
        return UnsupportedError(
            f"{owner.name} {verdict} {shape} in {names}. Fix one variable of each product, or write the objective so "
            f"that it only {sign}s squares of linear terms."
        )

    def _refused(self, owner: Any, nodes: Nodes, refusal: Refusal) -> UnsupportedError:
        assert refusal.node is not None
        return UnsupportedError(
            f"{owner.name} is not linear in {self._names_in(nodes, refusal.node)}, and cannot be shown to be convex. "
            f"It holds {nodes.text(refusal.node)}, and {refusal.reason}. {refusal.advice}."
        )

    def _names_in(self, nodes: Nodes, key: int) -> str:
        return listing([self._walker.variables[variable].name for variable in nodes.variables_in(key)])

    def last_stage(self, form: Linear) -> int:
        """The first stage in which all of a form, and of its pieces, is known."""
        stages = [0]
        for part in self._forms_in(form):
            scalars = [part.constant, *part.terms.values()]
            stages += [latest(monomial) for scalar in scalars for monomial, _ in monomials(scalar)]
            stages += [self._stages.place_of(key) for key in part.terms if key not in self._pieces]
        return max(stages)

    def _forms_in(self, form: Linear) -> list[Linear]:
        forms = [form]
        seen: set[int] = set()
        for part in forms:
            for key in part.terms:
                if key in self._pieces and key not in seen:
                    seen.add(key)
                    forms += self._pieces[key].forms
        return forms

    def placed(self, form: Linear, owner: Any, place: int) -> Linear:
        """The same form, with a column of this stage for each piece."""
        parts = [Linear(form.constant, {key: value for key, value in form.terms.items() if key not in self._pieces})]
        for key, value in form.terms.items():
            if key in self._pieces:
                parts.append(Linear(0.0, {self._column(key, owner, place): value}))
        return total(parts)

    def _column(self, key: int, owner: Any, place: int) -> int:
        if (key, place) not in self._columns:
            piece = self._pieces[key]
            if isinstance(piece, Epigraph):
                self._add_epigraph(piece, owner, place)
            else:
                self._columns[key, place] = self._add_term(piece, owner, place)
        return self._columns[key, place]

    def _add_epigraph(self, epigraph: Epigraph, owner: Any, place: int) -> None:
        name = f"{epigraph.description} {len(self._stages.drafts[place].helper_columns) + 1} in {owner.name}"
        self._columns[id(epigraph), place] = self._stages.add_column(Column(name, epigraph.range[0]), place)
        for form in epigraph.forms:
            self._stages.add_row(owner, self.placed(form, owner, place), -math.inf, 0.0, place, f"the value of {name}")

    def _add_term(self, term: Term, owner: Any, place: int) -> int:
        draft = self._stages.drafts[place]
        first = self._argument_column(term, term.first, "term", owner, place)
        second = None
        if term.second is not None:
            second = self._argument_column(term, term.second, "second term", owner, place)
        drafted = DraftTerm(term.function, term.exponent, first, second)
        if drafted not in draft.terms:
            keys = [key for key in (first, second) if key is not None]
            variables = self._walker.variables
            of = " and ".join(variables[key].name for key in keys) if variables.keys() >= set(keys) else ""
            name = f"the {term.description} of {of or self._name(term, 'term', place)}"
            draft.terms[drafted] = self._stages.add_column(Column(name, term.range[0]), place)
        return draft.terms[drafted]

    def _name(self, term: Term, word: str, place: int) -> str:
        keys = (key for form in term.forms for part in self._forms_in(form) for key in part.terms)
        names = [self._walker.variables[key].name for key in dict.fromkeys(keys) if key not in self._pieces]
        return f"{word} {len(self._stages.drafts[place].terms) + 1} in {listing(names, _NAMED)}"

    def _argument_column(self, term: Term, argument: Argument, word: str, owner: Any, place: int) -> int:
        """The form's own column if it is one of this stage, and else a helper that a row ties to it."""
        form = self.placed(argument.form, owner, place)
        key = next(iter(form.terms), 0)
        if form == Linear(0.0, {key: 1.0}) and self._stages.place_of(key) == place:
            # Scaling gives the argument of a function that is infinite at zero a floor, so it needs a column apart.
            within_domain = term.function not in INFINITE_AT_ZERO and self._signs.has_floor(key)
            if not argument.nonnegative or within_domain:
                return key
        name = self._name(term, word, place)
        key = self._stages.add_column(Column(name, 0.0 if argument.nonnegative else -math.inf), place)
        lower, upper = {EXACT: (0.0, 0.0), RISING: (-math.inf, 0.0), FALLING: (0.0, math.inf)}[argument.direction]
        row = f"the domain of the {term.description} of {name}" if argument.nonnegative else f"the value of {name}"
        self._stages.add_row(owner, total([form, Linear(0.0, {key: -1.0})]), lower, upper, place, row)
        return key
