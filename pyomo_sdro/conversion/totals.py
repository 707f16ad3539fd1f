"""Variables without a time index that only add up what the periods decide, such as the cost of the whole horizon.

Deciding one at the start would force every path to the same total.
"""

from typing import Any, NamedTuple


class Use(NamedTuple):
    """A constraint, with the ids of its variables that are not fixed and the stage of its latest random value."""

    constraint: Any
    variables: set[int]
    learnt: int


def totals(uses: list[Use], objective: set[int], untimed: set[int], timed: dict[int, int]) -> dict[int, int]:
    """The stage of each total, which is the latest that its definition mentions.

    A total is one of the `untimed` variables. It meets the periods in one equation alone, which defines it, and that
    may be by way of other totals. `timed` has the stages of the variables with a time index, which count from zero.
    """
    if not objective.isdisjoint(timed):  # beside the periods' own costs, it may well be a quantity under contract
        untimed = untimed - objective
    uses = [use for use in uses if not untimed.isdisjoint(use.variables)]
    stages, definitions = dict(timed), dict[int, int]()  # the total that each use defines, by position
    while True:
        before, meetings = dict(stages), dict[int, int]()
        meeting = [at for at, use in enumerate(uses) if use.learnt or not before.keys().isdisjoint(use.variables)]
        for at in meeting:
            for key in uses[at].variables & untimed:
                meetings[key] = meetings.get(key, 0) + 1
        for at in meeting:
            use = uses[at]
            if at not in definitions:
                total = _defined(use, {key for key in use.variables - stages.keys() if meetings.get(key) == 1})
                if total is None or not (use.constraint.equality or objective == {total}):
                    continue
                definitions[at] = total
            stages[definitions[at]] = max(use.learnt, *(stages.get(key, 0) for key in use.variables))
        if stages == before:
            return {key: stages[key] for key in definitions.values() if stages[key] > 0}


def _defined(use: Use, candidates: set[int]) -> int | None:
    """The candidate that stands alone on one side, or else the only one."""
    alone = [id(side) for side in use.constraint.expr.args if id(side) in candidates] or list(candidates)
    return alone[0] if len(alone) == 1 else None
