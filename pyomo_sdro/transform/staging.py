"""Sort a model's variables, constraints and costs into stages, and find the states between them."""

import math
from collections.abc import Hashable
from typing import Any, cast

import pyomo.core as pyo

from pyomo_sdro.errors import ModelError, UnsupportedError, listing
from pyomo_sdro.transform.across_outcomes import AcrossReader, Drafts
from pyomo_sdro.transform.assembly import Column, Draft, Row, Structures
from pyomo_sdro.transform.convex.reader import ConvexReader, Stages
from pyomo_sdro.transform.convex.supports import Supports
from pyomo_sdro.transform.initial_values import check_initial_values
from pyomo_sdro.transform.layout import OUTSIDE, Layout
from pyomo_sdro.transform.linear import Linear, Walker, total
from pyomo_sdro.transform.ownership import sides
from pyomo_sdro.transform.polynomial import (
    Monomial,
    Polynomial,
    Scalar,
    add,
    collect,
    latest,
    monomials,
    multiply,
    numbers,
    renumbered,
)
from pyomo_sdro.transform.returning import Returning
from pyomo_sdro.transform.running_sums import is_worth_summing, signature
from pyomo_sdro.transform.summands import Rounds


class Staging:
    """A draft for each place of the layout. With `merged`, whatever is outside every stage joins the first."""

    def __init__(self, layout: Layout, merged: bool, across: AcrossReader, supports: Supports) -> None:
        self._layout, self._earliest = layout, int(merged)
        self._longest_stage = max(layout.conversion.lengths, default=1) if layout.conversion else 1  # in periods
        self.walker = Walker(layout)
        names, structures = ["(before the first stage)", *(stage.name for stage in layout.stages)], Structures()
        self.drafts = [Draft(name, structures) for name in names]
        self.constraints: list[list[Any]] = [[] for _ in self.drafts]
        self._owner: dict[Hashable, int] = {}
        self._last_use: dict[Hashable, int] = {}
        self._sums: dict[Hashable, int] = {}
        stages = Stages(self.drafts, self._place, self._helper_column, self._add_row)
        self._convex = ConvexReader(layout, self.walker, stages, supports)
        places = range(len(self.drafts))
        for place in places:
            for constraint in layout.data(place, pyo.Constraint):
                self._add_constraint(constraint, place)
        self.sense = self._add_objectives([(place, layout.single(place, pyo.Objective)) for place in places])
        steps = self._helper_column, self._add_row, self._by_stage, self._use
        across.read(Drafts(self.drafts, self.constraints, self._earliest, *steps), self.walker, self.sense)
        self.variables = dict(self.walker.variables)
        for place in places:
            for variable in layout.data(place, pyo.Var):
                # One that nothing uses still gets a value, unless that alone would make a stage before the first.
                if place != OUTSIDE or id(variable) in self.variables:
                    self._add_variable(variable)
        for key, variable in list(self.variables.items()):
            if key not in self.drafts[self._place(key)].columns:
                self._add_variable(variable)
        self.successors: dict[Hashable, Hashable] = {}  # of the keys that a cycle reads from the stages before it
        if layout.cycle is not None:
            check_initial_values(layout)
            self._close_cycle(layout.cycle)

    def _close_cycle(self, cycle: Returning) -> None:
        """Carry to the end all that takes the place of an incoming state. What stays is its own successor."""
        waiting = [key for key, last in self._last_use.items() if self._place(key) < cycle.start <= last]
        while waiting:
            if (key := waiting.pop()) not in self.successors:
                successor = self.successors[key] = self._successor(key, cycle)
                self._use(successor, len(self.drafts))
                if self._place(successor) < cycle.start:
                    waiting.append(successor)

    def _successor(self, key: Hashable, cycle: Returning) -> Hashable:
        if isinstance(key, int):
            members = [self.walker.variables[key]]
        else:
            members = [self._layout.random_values[number] for number in numbers(cast(Monomial, key))]
        following = [cycle.successor(member) for member in members]
        if all(member is None for member in following):
            return key
        if isinstance(key, int) or _is_plain(cast(Monomial, key)):
            return self._column_of(following[0])
        if any(member is None or member.is_variable_type() for member in following):
            raise UnsupportedError(
                f"{cycle.name} reads a function of {listing([member.name for member in members])}, so each of them "
                "needs a RandomVar of the same local name at the end of the cycle."
            )
        places = {
            number: self._layout.random_place(member, member)
            for number, member in zip(numbers(cast(Monomial, key)), following, strict=True)
        }
        self._carry(monomial := renumbered(cast(Monomial, key), places), following[0])
        return monomial

    def _column_of(self, member: Any) -> Hashable:
        """The key of a variable or random value, which gets a column if it has none."""
        if not member.is_variable_type():
            (monomial,) = cast(Polynomial, self.walker.linear(member, member).constant)
            self._carry(monomial, member)
            return monomial
        self.walker.variables[key := id(member)] = member
        draft = self.drafts[self._place(key)]
        if key in draft.columns:
            draft.columns[key].integer = member.is_integer()
        else:
            self._add_variable(member)
        return key

    def _place(self, key: Hashable) -> int:
        if key not in self._owner:
            assert isinstance(key, int)
            self._owner[key] = max(self._layout.place(self.walker.variables[key]), self._earliest)
        return self._owner[key]

    def _add_variable(self, variable: Any) -> None:
        self._layout.check()
        key = id(variable)
        place = self._owner[key] if key in self._owner else max(self._layout.place(variable), self._earliest)
        bounds = self._bound(variable.lower, -math.inf, variable), self._bound(variable.upper, math.inf, variable)
        name = variable.name
        bounds_of = f"the bounds of {name}"
        if variable.fixed:
            if key in self.walker.variables:  # a state of a cycle, which has other values after a return
                value = self._bound(variable.value, math.nan, variable)
                self.drafts[place].helper_columns[key] = Column(variable.name, value, value)
            if any(isinstance(bound, Polynomial) for bound in bounds):
                self._add_row(variable, self.walker.linear(variable, variable), *bounds, place, helper=bounds_of)
            return
        if not (variable.is_continuous() or variable.is_integer()):
            raise UnsupportedError(f"The domain of {variable.name} is neither an interval nor a range of integers.")
        used = key in self.walker.variables
        self.variables[key], self._owner[key] = variable, place
        if any(isinstance(bound, Polynomial) and bound.stages != {place} for bound in bounds):
            self.walker.variables[key] = variable
            # A converted level may be decided before its bound is known, and then keeps that of every outcome.
            known = [latest(monomial) for bound in bounds for monomial, _ in monomials(bound)]
            checked_in = max(place, *known) if self._layout.converted else place
            self._add_row(variable, Linear(0.0, {key: 1.0}), *bounds, checked_in, helper=bounds_of)
            bounds, used = (-math.inf, math.inf), True
        lower, upper = bounds
        integer = variable.is_integer()
        if integer and isinstance(lower, float) and isinstance(upper, float):
            lower = float(math.ceil(lower - 1e-9)) if math.isfinite(lower) else lower
            upper = float(math.floor(upper + 1e-9)) if math.isfinite(upper) else upper
            integer = used  # otherwise it rests on a whole bound
        self.drafts[place].columns[key] = Column(name, lower, upper, integer)

    def _bound(self, expression: Any, absent: float, owner: Any) -> Scalar:
        if expression is None:
            return absent
        if expression.__class__ in (int, float):
            return float(expression)
        bound = self.walker.linear(expression, owner)
        if bound.terms:
            raise UnsupportedError(f"{owner.name} has a variable in a bound. Write it as two constraints.")
        return bound.constant

    def _add_constraint(self, constraint: Any, place: int) -> None:
        lower, body, upper = sides(constraint)
        if body is None:
            raise ModelError(f"The constraint {constraint.name} has no expression.")
        linear, nodes = self.walker.nonlinear(body, constraint)
        bounds = self._bound(lower, -math.inf, constraint), self._bound(upper, math.inf, constraint)
        curved = Linear(0.0, {})
        if not nodes.keys().isdisjoint(linear.terms):
            linear, curved, bounds = self._convex.constraint(constraint, linear, nodes, bounds)
        if place == OUTSIDE or self._layout.relabelled:
            scalars = [*bounds, linear.constant, *linear.terms.values()]
            random = [latest(monomial) for scalar in scalars for monomial, _ in monomials(scalar)]
            waits_for = random if place == OUTSIDE else [place]
            place = max([self._earliest, *waits_for, *map(self._place, linear.terms)])
            place = max(place, self._convex.last_stage(curved)) if curved.terms else place
        self.constraints[place].append(constraint)
        if self._layout.converted:
            linear, bounds = self._with_running_sum(constraint, linear, bounds, place)
        if curved.terms:
            linear = total([linear, self._convex.placed(curved, constraint, place)])
        self._add_row(constraint, linear, *bounds, place)

    def _with_running_sum(
        self, owner: Any, body: Linear, bounds: tuple[Scalar, Scalar], place: int
    ) -> tuple[Linear, tuple[Scalar, Scalar]]:
        """The same row, with one column in the place of all that earlier stages contribute, where that pays."""
        whole, ends = body, bounds
        finite = [bound for bound in bounds if bound not in (-math.inf, math.inf)]
        if finite and finite[0] == finite[-1]:  # the one bound may be a sum over time as well
            whole = total([body, Linear(multiply(-1.0, finite[0]), {})])
            ends = (0.0 if bounds[0] == finite[0] else bounds[0], 0.0 if bounds[1] == finite[0] else bounds[1])
        number = dict(monomials(whole.constant)).get((), 0.0)
        parts = self._by_stage(Linear(add(whole.constant, -number), whole.terms), self._earliest)
        # A cycle renews what it reads from the stages before it by name, so that stays as it is.
        cycle = self._layout.cycle
        stages = range(cycle.start if cycle is not None and place >= cycle.start else OUTSIDE, place)
        earlier = {
            stage: parts.pop(stage) for stage in sorted(parts) if stage in stages and parts[stage] != Linear(0.0, {})
        }
        if not math.isfinite(number) or not is_worth_summing(earlier, self._place, self._longest_stage):
            return body, bounds
        so_far = Linear(0.0, {})
        for stage, part in earlier.items():
            so_far = Linear(0.0, {self._sum_column(owner, total([so_far, part]), stage): 1.0})
        return total([so_far, *parts.values(), Linear(number, {})]), ends

    def _sum_column(self, owner: Any, value: Linear, place: int) -> int:
        """The key of a column that holds this value."""
        if (alike := (place, signature(value))) not in self._sums:
            key = self._sums[alike] = -1 - len(self._sums)  # no variable has a negative id
            self._owner[key], draft = place, self.drafts[place]
            name = f"sum in {owner.name} up to {draft.name}"
            draft.helper_columns[key] = Column(name)
            self._add_row(owner, total([value, Linear(0.0, {key: -1.0})]), 0.0, 0.0, place, helper=f"the {name}")
        return self._sums[alike]

    def _add_row(self, owner: Any, body: Linear, lower: Scalar, upper: Scalar, place: int, helper: str = "") -> None:
        """`helper` names a row that is not one of the user's constraints."""
        terms = self._terms(body.terms, place, owner)
        if isinstance(body.constant, float) and math.isnan(body.constant):
            raise ModelError(f"There is a number nan in {owner.name}. Correct the data that it comes from.")
        ends = []
        for bound in (lower, upper):
            absent = isinstance(bound, float) and math.isinf(bound)
            ends.append(
                (bound, None) if absent else self._split(add(bound, multiply(-1.0, body.constant)), place, owner)
            )
        (lower, below), (upper, above) = ends
        pieces = [(below or above or {}, lower, upper)]
        if below is not None and above is not None and below != above:
            pieces = [(below, lower, math.inf), (above, -math.inf, upper)]
        draft = self.drafts[place]
        for carried, lower, upper in pieces:
            moved = {key: multiply(-1.0, coefficient) for key, coefficient in carried.items()}
            (draft.helper_rows if helper else draft.rows).append(Row(helper or owner.name, terms | moved, lower, upper))

    def _add_objectives(self, objectives: list[tuple[int, Any]]) -> int:
        objectives = [(place, objective) for place, objective in objectives if objective is not None]
        senses = {1 if objective.sense == pyo.minimize else -1: objective.name for _, objective in objectives}
        if len(senses) > 1:
            raise ModelError(f"{senses[1]} minimises, but {senses[-1]} maximises. All objectives need one sense.")
        sense = next(iter(senses), 1)
        for place, objective in objectives:
            linear, curved = self._convex.objective(objective, sense, place)
            first = min([1, *map(self._place, self.walker.variables)]) if place == OUTSIDE else place
            shares = self._shares(objective, linear, first, sense) if place == OUTSIDE else {place: linear}
            for stage, part in shares.items():
                draft = self.drafts[stage]
                constant, carried = self._split(part.constant, stage, objective)
                draft.constant = add(draft.constant, constant)
                for key, coefficient in (self._terms(part.terms, stage, objective) | carried).items():
                    draft.add_cost(key, coefficient)
            for key, weight in curved.terms.items():
                term = Linear(0.0, {key: weight})
                stage = max(first, self._convex.last_stage(term)) if place == OUTSIDE else place
                placed = self._convex.placed(term, objective, stage)
                for column, coefficient in self._terms(placed.terms, stage, objective).items():
                    self.drafts[stage].add_cost(column, coefficient)
        return sense

    def _shares(self, objective: Any, linear: Linear, first: int, sense: int) -> dict[int, Linear]:
        """What each stage pays of an objective outside every stage."""
        if self._layout.cycle is None:
            return self._by_stage(linear, first)
        return Rounds(self._layout, self.walker, objective).parts(
            linear, sense, lambda part: self._by_stage(part, first)
        )

    def _helper_column(self, column: Column, place: int) -> int:
        """Its key is its own id, which no variable has."""
        self._owner[id(column)], self.drafts[place].helper_columns[id(column)] = place, column
        return id(column)

    def _by_stage(self, linear: Linear, first: int) -> dict[int, Linear]:
        """Give each term to the latest stage that it mentions, and a plain number to the stage `first`."""
        parts: dict[int, list[Linear]] = {}
        for key, coefficient in linear.terms.items():
            for term in monomials(coefficient):
                parts.setdefault(max(self._place(key), latest(term[0])), []).append(Linear(0.0, {key: collect([term])}))
        for term in monomials(linear.constant):
            parts.setdefault(max(first, latest(term[0])), []).append(Linear(collect([term]), {}))
        return {stage: total(pieces) for stage, pieces in parts.items()}

    def _terms(self, terms: dict[int, Scalar], place: int, owner: Any) -> dict[Hashable, Scalar]:
        for key, coefficient in terms.items():
            if self._place(key) > place:
                raise self._too_early(owner, place, self._name_of(key), self._place(key))
            self._use(key, place)
            for monomial in coefficient if isinstance(coefficient, Polynomial) else ():
                if earlier := self._earlier(monomial, place, owner):
                    raise UnsupportedError(
                        f"In {owner.name}, {self._named(earlier)} of an earlier stage multiplies the variable "
                        f"{self._name_of(key)}. Declare a RandomVar in {self._layout.title(place)} "
                        "instead, and give its values with a MarkovChain or a ScenarioTree."
                    )
        return dict(terms.items())

    def _split(self, scalar: Scalar, place: int, owner: Any) -> tuple[Scalar, dict[Hashable, Scalar]]:
        """Split a number into its own stage's part and multiples of states that carry earlier random values."""
        own, carried = [], dict[Hashable, Scalar]()
        for monomial, factor in monomials(scalar):
            if earlier := self._earlier(monomial, place, owner):
                self._carry(earlier, owner)
                self._use(earlier, place)
                present = tuple(atom for atom in monomial if atom not in earlier)
                carried[earlier] = add(carried.get(earlier, 0.0), collect([(present, factor)]))
            else:
                own.append((monomial, factor))
        return collect(own), carried

    def _earlier(self, monomial: Monomial, place: int, owner: Any) -> Monomial:
        for atom in monomial:
            if atom.stages[-1] > place:
                late = [n for n in numbers((atom,)) if n >= self._layout.first_random[atom.stages[-1]]]
                raise self._too_early(owner, place, self._layout.random_values[late[0]].name, atom.stages[-1])
            if len(atom.stages) > 1:
                raise UnsupportedError(
                    f"In {owner.name}, one nonlinear expression mixes {self._named((atom,))} from different stages, "
                    "which cannot be carried as state. Give its values with a MarkovChain or a ScenarioTree."
                )
        return tuple(atom for atom in monomial if atom.stages[0] < place)

    def _carry(self, monomial: Monomial, owner: Any) -> None:
        """Make a column that holds the monomial's value, in the stage that completes it."""
        if monomial in self._owner:
            return
        place = self._owner[monomial] = latest(monomial)
        plain = _is_plain(monomial)
        draft = self.drafts[place]
        name = (
            self._named(monomial) if plain else f"function {len(draft.helper_columns) + 1} of {self._named(monomial)}"
        )
        value, carried = self._split(collect([(monomial, 1.0)]), place, owner)
        draft.helper_columns[monomial] = Column(name)
        terms = {monomial: 1.0} | {key: multiply(-1.0, coefficient) for key, coefficient in carried.items()}
        draft.helper_rows.append(Row(f"the carrying of {name}", dict(terms.items()), value, value))

    def _name_of(self, key: int) -> str:
        variable = self.walker.variables.get(key)
        return self.drafts[self._place(key)].helper_columns[key].name if variable is None else variable.name

    def _use(self, key: Hashable, place: int) -> None:
        self._last_use[key] = max(self._last_use.get(key, place), place)

    def _named(self, monomial: Monomial) -> str:
        return listing(list(dict.fromkeys(self._layout.random_values[number].name for number in numbers(monomial))))

    def _too_early(self, owner: Any, place: int, used: str, known: int) -> ModelError:
        where = "decided before every stage" if place == OUTSIDE else f"in {self._layout.title(place)}"
        return ModelError(
            f"{owner.name} is {where}, but uses {used} of the later {self._layout.title(known)}. A stage cannot see "
            "the future: move it to the later stage."
        )

    def outgoing(self, place: int, incoming: list[Hashable]) -> list[Hashable]:
        """The keys of all that is known by the end of a stage and used after it."""
        known = [*self.drafts[place].columns, *self.drafts[place].helper_columns, *incoming]
        return [key for key in known if self._last_use.get(key, place) > place]


def _is_plain(monomial: Monomial) -> bool:
    """Whether it is one random value as it stands."""
    return len(monomial) == 1 and len(monomial[0].program) == 1
