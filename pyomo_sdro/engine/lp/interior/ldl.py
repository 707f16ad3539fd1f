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
    for node in range(layout.nodes):
        # A pivot of the wrong sign is all rounding, and only its size is worth keeping.
        reciprocal = layout.sign[node] / most(abs(factor[node]), REGULARISATION)
        factor[node] = reciprocal
        end = layout.first_slot[node + 1]
        for slot in range(layout.first_slot[node], end):
            multiplier = factor[slot] * reciprocal
            for other in range(slot, end):
                factor[layout.updated_slots[update]] -= multiplier * factor[other]
                update += 1


@routine
def solve(layout: Layout, group: Group) -> None:
    """Replace the right-hand side in `step` by the solution."""
    step = group.step
    for node in range(layout.nodes):
        value = step[node] * group.factor[node]
        for slot in range(layout.first_slot[node], layout.first_slot[node + 1]):
            step[layout.slot_node[slot]] -= group.factor[slot] * value
    for node in range(layout.nodes - 1, -1, -1):
        value = step[node]
        for slot in range(layout.first_slot[node], layout.first_slot[node + 1]):
            value = value - group.factor[slot] * step[layout.slot_node[slot]]
        step[node] = value * group.factor[node]
