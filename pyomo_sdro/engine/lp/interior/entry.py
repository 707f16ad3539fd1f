"""The compiled entry point, and the method's loop."""

from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.common.compiled import compiled, routine
from pyomo_sdro.common.lanes import LANES, if_below, spread, total
from pyomo_sdro.engine.lp.interior import check, ldl, newton, smooth_terms
from pyomo_sdro.engine.lp.interior.data import Group, Layout, open_group, open_layout
from pyomo_sdro.engine.lp.interior.start import start

_MOST_ITERATIONS = 60
_HOPELESS = 1e22  # an error beyond which the iterates diverge, as those of an infeasible or unbounded program do
_STUCK = 1e-8  # a share of a step


@routine
def _solve_group(layout: Layout, group: Group) -> int:
    """Iterate until every lane is optimal, hopeless or stuck. Return the number of iterations."""
    start(layout, group)
    iterations = 0
    length = spread(1.0)
    running = spread(1.0)
    while True:
        smooth_terms.move_tangents(layout, group)
        newton.find_residuals(layout, group)
        gap = newton.complementarity(layout, group)
        allowed_gap = check.allowed_gap(layout, group)
        error = check.error(layout, group, gap, allowed_gap)
        running = if_below(error, 1.0, 0.0, if_below(error, _HOPELESS, running, 0.0))
        running = if_below(_STUCK, length, running, 0.0)
        if total(running) == 0 or iterations == _MOST_ITERATIONS:
            check.conclude(layout, group, error, allowed_gap)
            return iterations
        newton.assemble(layout, group)
        ldl.factorise(layout, group)
        for corrects in (False, True):
            newton.build_right_side(layout, group, corrects, newton.target(layout, gap, allowed_gap, length), length)
            ldl.solve(layout, group)
            length = newton.recover_steps(layout, group)
        newton.advance(layout, group, running * length)
        iterations += 1


def _prove_nothing(*arguments: object) -> int:
    """The answers stay zero, which says that none is proven."""
    return 0


@compiled(instead=_prove_nothing, allocates=False)
def solve_outcomes(
    layout_memory: IntArray,
    group_memory: IntArray,
    numbers: Array,
    given: Array,
    destinations: IntArray,
    answers: Array,
    sources: IntArray,
) -> int:
    """Solve the outcomes eight at a time, and return the sum of the groups' iterations.

    Args:
        layout_memory: That of a `Layout`.
        group_memory: That of a `Group`, which holds all data that the outcomes share.
        numbers: The group's memory again, as floats.
        given: The other data, with a row for each outcome.
        destinations: For each column of those, the place among the numbers of its first lane.
        answers: Gets a row for each outcome.
        sources: For each column of those, likewise.
    """
    layout = open_layout(layout_memory)
    group = open_group(group_memory)
    iterations = 0
    for first in range(0, len(given), LANES):
        for lane in range(LANES):
            outcome = min(first + lane, len(given) - 1)  # Spare lanes repeat the last outcome.
            for at in range(len(destinations)):
                numbers[destinations[at] + lane] = given[outcome, at]
        iterations += _solve_group(layout, group)
        for lane in range(min(LANES, len(given) - first)):
            for at in range(len(sources)):
                answers[first + lane, at] = numbers[sources[at] + lane]
    return iterations
