"""Notice where Pyomo puts a RandomVar's one value in the place of its randomness.

A Param, a fixed Var and many transformations evaluate what they are given, and keep only the number. Nothing in the
model shows that afterwards, and Pyomo has no hook for it. So a RandomVar that is evaluated looks at the calls that led
there, and leaves a note in the model, which a solve reads. An evaluation that the user's own code asks for is no fault.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from types import FrameType
from typing import Any, NamedTuple

import pyomo.core as pyo
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData

from pyomo_sdro.common.checks import is_number
from pyomo_sdro.errors import ModelError

# These only check a number, or choose a starting point with it.
_HARMLESS_CALLS = {"has_lb", "has_ub"}
_HARMLESS_MODULES = {"pyomo.core.plugins.transform.add_slack_vars", "pyomo.contrib.preprocessing.plugins.init_vars"}
_BOUND_CALLS = {"lb", "ub", "bounds"}


class _Number(NamedTuple):
    """What a member of a mutable Param or of a Var was given. The user may assign another number later."""

    component: Any
    expression: Any
    number: float
    random: str


@dataclass
class _Notes:
    """What one block has to say. It is cloned and pickled with the block."""

    numbers: dict[tuple[str, Any], _Number] = field(default_factory=dict)  # by local name and index
    users: dict[str, tuple[Any, str]] = field(default_factory=dict)  # components that cannot change, and the RandomVar
    rewritten: str = ""  # the refusal, once a transformation has put a number in the model


def _notes(block: Any) -> _Notes:
    return block.private_data().setdefault("notes", _Notes())


def note_evaluation(random: Any, caller: FrameType) -> None:
    """Record who will keep the value of this entry of a RandomVar, if anybody does."""
    through_bound, tool = False, None
    for frame in _pyomo_frames(caller):
        call, module = frame.f_code.co_name, frame.f_globals["__name__"]
        if call in _HARMLESS_CALLS or module in _HARMLESS_MODULES:
            return
        through_bound |= call in _BOUND_CALLS
        if call in ("set_value", "_setitem_impl", "_setitem_when_not_present"):
            if _note_assignment(random, frame.f_locals, through_bound):
                return
        elif call == "construct" and isinstance(user := frame.f_locals.get("self"), pyo.Piecewise | pyo.RangeSet):
            # A Piecewise reads its input's bounds only to check them. An unnamed RangeSet is a domain or an index.
            if not through_bound and user.parent_block() is not None:
                _notes(user.parent_block()).users[user.local_name] = user, random.name
            elif not through_bound:
                tool = "A RangeSet"
        elif call in ("apply_to", "create_using") and isinstance(frame.f_locals.get("self"), pyo.Transformation):
            tool = f"The transformation {_registered_name(frame.f_locals['self'])}"
        elif call == "fbbt":
            tool = "Bounds tightening (fbbt)"
    if tool is not None and random.parent_block() is not None:
        _notes(random.parent_block()).rewritten = (
            f"{tool} put one number in the place of the RandomVar {random.name}, so the model is no longer the one "
            "declared. Build it again, with plain numbers as the bounds of variables and any random bound as a "
            "Constraint. Give gdp.bigm its bigM, and leave out a transformation that computes with random data."
        )


def _pyomo_frames(frame: FrameType | None) -> Iterator[FrameType]:
    """The calls within Pyomo, from the innermost out to the one that other code made."""
    while frame is not None and frame.f_globals.get("__name__", "").startswith("pyomo."):
        yield frame
        frame = frame.f_back


def _registered_name(transformation: Any) -> str:
    names = [
        name for name in pyo.TransformationFactory if pyo.TransformationFactory.get_class(name) is type(transformation)
    ]
    return names[0] if names else type(transformation).__name__


def _note_assignment(random: Any, local: dict[str, Any], through_bound: bool) -> bool:
    """Record an expression that is being given to a Param or a Var, and return whether the call is such a one."""
    holder = local.get("self")
    if not isinstance(holder, pyo.Param | ParamData | VarData):
        return False
    component, expression = holder.parent_component(), local.get("val", local.get("value"))
    if through_bound or component.parent_block() is None or not hasattr(expression, "is_fixed"):
        return True  # a number is being checked against random bounds
    notes = _notes(component.parent_block())
    if isinstance(component, pyo.Param) and not component.mutable:
        notes.users[component.local_name] = component, random.name
        return True
    key = component.local_name, local["index"] if "index" in local else holder.index()
    if key not in notes.numbers or notes.numbers[key].expression is not expression:
        notes.numbers[key] = _Number(component, expression, pyo.value(expression), random.name)
    return True


def frozen_values(block: Any) -> dict[int, str]:
    """Refuse a block that has lost randomness. Return the refusals for its Params and Vars, by id, if they are used."""
    for param in block.component_objects(pyo.Param, descend_into=False):
        if param.mutable and not param.is_indexed():
            param(exception=False)  # it evaluates its default only when it is first read
    notes = block.private_data().get("notes", _Notes())
    if notes.rewritten:
        raise ModelError(notes.rewritten)
    for user, random in notes.users.values():
        if user.parent_block() is block and getattr(user, "active", True):
            raise ModelError(_refusal(user, random))
    return {
        id(component[index]): _refusal(component[index], random)
        for (_, index), (component, _, number, random) in notes.numbers.items()
        if index in component and _still_holds(component[index], number)
    }


def _still_holds(holder: Any, number: float) -> bool:
    """The value of a variable that is not fixed is only a starting point."""
    return holder.is_fixed() and is_number(holder.value) and holder.value == number


def _refusal(holder: Any, random: str) -> str:
    advice = "Declare it as an Expression" if holder.ctype is pyo.Param else "Write it as a Constraint"
    return (
        f"{holder.name} is given its value by the RandomVar {random}, but keeps only one number of it. {advice} to "
        f"keep it random, or build it from pyo.value({random}) if that number is meant."
    )
