"""Stage a deterministic model in place."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.component_namer import index_repr
from pyomo.core.base.set import SetData

from pyomo_sdro.conversion.members import Member, as_index, as_tuple, free_name, members, named, require_concrete
from pyomo_sdro.conversion.random_params import random_vars
from pyomo_sdro.conversion.time_indices import BEFORE, TimeIndices
from pyomo_sdro.conversion.totals import Use, totals
from pyomo_sdro.errors import ModelError, SdroWarning, listing
from pyomo_sdro.modeling.indices import has_plain_order, in_order, is_unordered
from pyomo_sdro.modeling.random_var import RandomVar, make_random
from pyomo_sdro.modeling.stage import Conversion, Stage


def add_stages(model: Any, over: Any = None, first: Any = (), random: Mapping[Any, Any] | None = None) -> Any:
    """Give a deterministic model the stages `model.stage[t]`, and return it. Components may be given by name.

    Args:
        model: A concrete model, or an instance of an abstract one. Its own components stay as they are.
        over: The ordered set of periods. A variable or block that is indexed by it, in any position, belongs to that
            period's stage. Other variables are decided at the start, unless they only add up what the periods decide.
            Without it there are the stages 1 and 2.
        first: Variables, slices or blocks that are decided at the start. Without `over`, all others are in stage 2.
        random: For each mutable Param that is random, one of three things. A distribution applies to every stage but
            the first, which keeps the Param's values. A function of the period gives each stage's distribution, or
            None to keep the values. None leaves the values to a chain, a tree or an autoregression.
    """
    require_concrete(model, "The model")
    if staged := [block.name for block in model.component_objects(pyo.Block) if isinstance(block, Stage)]:
        raise ModelError(f"The model already has the stages {listing(staged)}. Pass a model without any.")
    if random is not None and not isinstance(random, Mapping):
        raise ModelError("random must be a dict from the names of mutable Params to their distributions.")
    with PauseGC():
        plan = _Plan(model, over, named(model, () if first is None else first, pyo.Var, "first"), random or {})
        stages = Stage(plan.periods)
        variables = list(model.component_objects(pyo.Var))
        stages.conversion = Conversion(plan.over, variables, plan.initial(), plan.totals, plan.cost_params(model))
        model.add_component(free_name(model, "stage"), stages)
        try:
            plan.fill(list(stages.values()))
        except BaseException:
            model.del_component(stages)
            raise
    for variable in model.component_objects(RandomVar):
        for param in variable.replaces.values():
            make_random(param)
    return model


class _Plan:
    """The stage of each member, found without changing the model. Stages count from zero."""

    def __init__(self, model: Any, over: Any, first: list[Any], random: Mapping[Any, Any]) -> None:
        self._members = {id(member.data): member for member in members(model)}
        self._uses = [
            [member, *self._inside(member.data.expr)]
            for member in self._members.values()
            if member.kind is pyo.Constraint and member.data.active
        ]
        self.periods: list[Any] = [1, 2]
        self.over, self._times = None, None
        if over is not None:
            self.over, self.periods = _periods(model, over)
            self._times = TimeIndices(self.over, self.periods, list(self._members.values()), self._uses)
        elif not first:
            raise ModelError("Pass over=, the set of periods, or first=, the variables that are decided at the start.")
        self._random: list[tuple[int, str, RandomVar]] = []
        self._learnt: dict[int, int] = {}  # the stage that sees each random member of a Param
        self._read_random(model, random)
        self._stage: dict[int, int] = {}  # of each variable, and of each constraint that has a period
        self._place_variables(set(map(id, first)))
        self.totals: list[Any] = []
        untimed = self._place_totals(model, set(map(id, first))) if self._times else set()
        for constraint, *inside in self._uses:
            self._place_constraint(constraint, inside)
        self._warn_of_early_decisions(untimed)

    def _inside(self, expression: Any) -> list[Member]:
        return [self._members[id(leaf)] for leaf in _leaves(expression) if id(leaf) in self._members]

    def _periods_of(self, member: Member) -> list[int]:
        return self._times.periods(member) if self._times else []

    def _read_random(self, model: Any, random: Mapping[Any, Any]) -> None:
        for key, given in random.items():
            params = [self._members[id(param)] for param in named(model, key, pyo.Param, "random")]
            if len(families := {param.family for param in params}) > 1:
                raise ModelError(f"One key of random stands for {listing(sorted(families))}. Name each on its own.")
            for at, variable in random_vars(params, given, self.periods, self._times).items() if params else ():
                self._random.append((at, params[0].family, variable))
                for param in variable.replaces.values():
                    if id(param) in self._learnt:
                        raise ModelError(f"random names {param.name} twice. Keep one of them.")
                    self._learnt[id(param)] = at

    def _place_variables(self, first: set[int]) -> None:
        variables = [member for member in self._members.values() if member.kind is pyo.Var]
        spanning = {}
        for variable in variables:
            key, periods = id(variable.data), self._periods_of(variable)
            if self._times is None:
                self._stage[key] = int(key not in first)
            else:
                self._stage[key] = BEFORE if key in first else max(periods, default=BEFORE)
                if key not in first and len(set(periods)) > 1:
                    spanning[key] = variable
        if self._times is not None and not any(map(self._periods_of, variables)):
            raise ModelError("No variable is indexed by over=. Pass the set of periods that the variables use.")
        if spanning:
            self._place_between_periods(spanning)
        for variable in variables if self._learnt else ():
            bounds = [*self._inside(variable.data.lower), *self._inside(variable.data.upper)]
            if (late := self._latest_random(bounds)) is not None and not variable.data.fixed:
                self._refuse_foresight(variable.data, max(self._stage[id(variable.data)], 0), late)

    def _place_totals(self, model: Any, first: set[int]) -> set[int]:
        """Return the other variables that are decided at the start only for want of a time index."""
        untimed = {
            key
            for key, at in self._stage.items()
            if at == BEFORE and key not in first and not self._periods_of(self._members[key])
        }
        if not untimed:
            return untimed
        uses = [
            Use(constraint.data, _free(inside), max((self._learnt.get(id(each.data), 0) for each in inside), default=0))
            for constraint, *inside in self._uses
        ]
        objectives = model.component_data_objects(pyo.Objective, active=True)
        costs = _free([member for objective in objectives for member in self._inside(objective.expr)])
        found = totals(uses, costs, untimed, {key: at for key, at in self._stage.items() if at != BEFORE})
        self.totals = [self._members[key].data for key in found]
        if not self._learnt:  # all is known at the start
            return set()
        self._stage |= found
        return untimed - found.keys()

    def _warn_of_early_decisions(self, untimed: set[int]) -> None:
        """A capacity serves many periods. What only one needs, such as a final shortfall, may be meant to wait."""
        needed: dict[int, set[int]] = {}
        for constraint, *inside in self._uses if untimed else ():
            if keys := _free(inside) & untimed:
                stages = [self._stage.get(id(member.data), 0) for member in [constraint, *inside]]
                for key in keys:
                    needed.setdefault(key, set()).add(max(*stages, 0))
        since = min(self._learnt.values(), default=0)
        early = [key for key in self._stage if len(needed.get(key, ())) == 1 and min(needed[key]) >= max(since, 1)]
        if early and len(self.periods) > 2:
            variable, period = self._members[early[0]].data, self.periods[min(needed[early[0]])]
            others = [self._members[key].data.name for key in early[1:]]
            warnings.warn(
                f"{variable.name} has no time index, so it is decided at the start, although no constraint needs it "
                f"before period {period}. If that is meant, name it in first=. Otherwise index it by its period, or "
                "write a total as an Expression." + (f" The same goes for {listing(others)}." if others else ""),
                SdroWarning,
                stacklevel=4,
            )

    def _place_between_periods(self, spanning: dict[int, Member]) -> None:
        """A variable with two periods waits for the later, unless a constraint of the earlier one needs it."""
        for constraint, *inside in self._uses:
            if periods := self._periods_of(constraint):
                for variable in inside:
                    if (key := id(variable.data)) in spanning and max(periods) in self._periods_of(variable):
                        self._stage[key] = min(self._stage[key], max(periods))
        which = {
            variable.family: "later" if self._stage[key] == max(self._periods_of(variable)) else "earlier"
            for key, variable in spanning.items()
        }
        for family, period in which.items() if self._learnt else ():
            warnings.warn(
                f"{family} has two time indices, and is decided in the {period} of its periods. To choose, index the "
                "position that does not count by a copy of the set, pyo.Set(initialize=list(periods)).",
                SdroWarning,
                stacklevel=5,
            )

    def _place_constraint(self, constraint: Member, inside: list[Member]) -> None:
        """It waits for its latest variable, so stock[t + 1] == stock[t] + ... belongs to the period t + 1."""
        variables = [leaf for leaf in _leaves(constraint.data.expr) if leaf.is_variable_type()]
        if any(id(variable) not in self._stage for variable in variables):
            return  # it holds a variable that Pyomo made, and follows that
        own, late = self._periods_of(constraint), self._latest_random(inside)
        decided = [self._stage[id(variable)] for variable in variables if not variable.fixed]
        at_start = max(decided, default=BEFORE) == BEFORE or self._times is None
        if late is not None and decided:
            # An inequality may bind earlier decisions for every outcome of its own period, as a capacity does.
            if constraint.data.equality:
                self._refuse_foresight(constraint.data, max([*decided, 0]), late)
            elif own or not at_start:
                self._refuse_foresight(constraint.data, max([*decided, *own, 0]), late)
        if own and (late is not None or not at_start):
            learnt = [] if late is None else [self._learnt[id(late)]]
            self._stage[id(constraint.data)] = max([*own, *learnt, *(self._stage[id(each)] for each in variables)])

    def _latest_random(self, inside: list[Member]) -> Any:
        params = [member.data for member in inside if id(member.data) in self._learnt]
        return max(params, key=lambda param: self._learnt[id(param)], default=None)

    def _refuse_foresight(self, owner: Any, decided: int, param: Any) -> None:
        if (learnt := self._learnt[id(param)]) > decided:
            unit = "period" if self._times else "stage"
            raise ModelError(
                f"{owner.name} would see the future: it is settled in {unit} {self.periods[decided]}, but uses "
                f"{param.name}, which is random until {unit} {self.periods[learnt]}. Use a forecast that is not "
                f"random, or write it as a constraint with a variable of that {unit}, such as a shortfall."
            )

    def initial(self) -> list[tuple[Any, int]]:
        return [
            (member.data, max(own) + 1)
            for constraint, *inside in self._uses
            if (own := self._periods_of(constraint))
            for member in inside
            if self._stage.get(id(member.data)) == BEFORE and self._periods_of(member) == [BEFORE]
        ]

    def cost_params(self, model: Any) -> list[tuple[Any, int]]:
        return [
            (member.data, max(own) + 1)
            for objective in model.component_data_objects(pyo.Objective)
            for member in self._inside(objective.expr)
            if member.kind is pyo.Param and (own := self._periods_of(member))
        ]

    def fill(self, stages: list[Any]) -> None:
        local = {family: family.rsplit(".", 1)[-1] for _, family, _ in self._random}
        for at, family, variable in self._random:
            name = local[family] if list(local.values()).count(local[family]) == 1 else family.replace(".", "_")
            stages[at].add_component(free_name(stages[at], name), variable)
        groups: dict[tuple[int, str, int], dict[Any, Any]] = {}
        for key, at in self._stage.items():
            if at != BEFORE:
                name, index = self._name_within(self._members[key], at)
                groups.setdefault((at, name, len(as_tuple(index))), {}).setdefault(index, self._members[key].data)
        for (at, name, _), group in groups.items():
            reference = pyo.Reference(group.get(None, group))
            stages[at].add_component(free_name(stages[at], name), reference)

    def _name_within(self, member: Member, at: int) -> tuple[str, Any]:
        """The name and index without the period, which are the same in every stage."""
        path = list(member.path)
        if self._times is not None:
            if not self._times.is_on_period(member) or not self._periods_of(member):
                return member.data.name, None
            path = self._times.without_period(member, at if member.kind is pyo.Var else max(self._periods_of(member)))
        blocks = [
            step.component.local_name + (index_repr(as_index(step.key)) if step.key else "") for step in path[:-1]
        ]
        return ".".join([*blocks, path[-1].component.local_name]), as_index(path[-1].key)


def _periods(model: Any, over: Any) -> tuple[Any, list[Any]]:
    """The Set that `over` stands for, if it is one, and its labels in order."""
    if isinstance(over, str):
        name, over = over, model.find_component(over)
        if over is None:
            sets = [each.name for each in model.component_objects((pyo.Set, pyo.RangeSet))]
            raise ModelError(f"over names {name!r}, but the model has no such Set. It has {listing(sets) or 'none'}.")
    is_set = isinstance(over, SetData)
    if not hasattr(over, "__iter__") or (hasattr(over, "parent_block") and not (is_set and over.isfinite())):
        raise ModelError(f"over must be one finite set of periods, not {over}.")
    if is_set and over.model() not in (None, model.model()):
        raise ModelError(f"over is the Set {over.name} of another model. Pass this model's own, or its name.")
    if is_unordered(over) and not has_plain_order(over):
        raise ModelError("over has no order, so nothing says which period comes first. Give an ordered Set or a list.")
    periods = list(in_order(over))
    if not periods or len(set(periods)) < len(periods):
        raise ModelError("over must hold at least one period, and each of them once.")
    if has_plain_order(periods) and periods not in (sorted(periods), sorted(periods, reverse=True)):
        warnings.warn(f"The periods run in the order {listing(list(map(str, periods)))}.", SdroWarning, stacklevel=4)
    return over if is_set else None, periods


def _free(inside: list[Member]) -> set[int]:
    return {id(member.data) for member in inside if member.kind is pyo.Var and not member.data.fixed}


def _leaves(expression: Any) -> Iterator[Any]:
    """The variables and Params in an expression, also by way of named Expressions and of Params that hold one."""
    waiting, seen = [expression], set()
    while waiting:
        node = waiting.pop()
        if hasattr(node, "is_expression_type") and id(node) not in seen:
            seen.add(id(node))
            if node.is_expression_type():
                waiting += node.args
            else:
                yield node
                if node.is_parameter_type():
                    waiting.append(node(exception=False))
