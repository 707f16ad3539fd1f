"""The factors L D L' of a quasi-definite matrix, without pivoting, after Vanderbei, "Symmetric Quasidefinite Matrices".

Such a matrix has factors in any order of elimination, so one order serves all outcomes and iterations. L D is stored.
"""

from pyomo_sdro.common.compiled import routine
from pyomo_sdro.common.lanes import most
from pyomo_sdro.engine.lp.interior.data import Group, Layout

# The least size of a pivot. It only damps the step, like a proximal term, so the solution stays the same.
REGULARISATION = 1e-11


@routine
def factorise(layout: Layout, group: Group) -> None:
    factor = group.factor
    update = 0
    for unknown in range(layout.unknowns):
        # A pivot of the wrong sign is all rounding, and only its size is worth keeping.
        reciprocal = layout.sign[unknown] / most(abs(factor[unknown]), REGULARISATION)
        factor[unknown] = reciprocal
        end = layout.first_slot[unknown + 1]
        for slot in range(layout.first_slot[unknown], end):
            multiplier = factor[slot] * reciprocal
            for other in range(slot, end):
                factor[layout.updated_slots[update]] -= multiplier * factor[other]
                update += 1


@routine
def solve(layout: Layout, group: Group) -> None:
    """Replace the right-hand side in `step` by the solution."""
    step = group.step
    for unknown in range(layout.unknowns):
        value = step[unknown] * group.factor[unknown]
        for slot in range(layout.first_slot[unknown], layout.first_slot[unknown + 1]):
            step[layout.slot_unknown[slot]] -= group.factor[slot] * value
    for unknown in range(layout.unknowns - 1, -1, -1):
        value = step[unknown]
        for slot in range(layout.first_slot[unknown], layout.first_slot[unknown + 1]):
            value = value - group.factor[slot] * step[layout.slot_unknown[slot]]
        step[unknown] = value * group.factor[unknown]
