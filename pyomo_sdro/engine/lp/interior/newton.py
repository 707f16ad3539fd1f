"""The parts of one iteration of Mehrotra's predictor-corrector method, from a start that need not be feasible.

Only the bounds of the columns hold throughout, which keeps every term within its domain.
"""

from pyomo_sdro.common.compiled import routine
from pyomo_sdro.common.lanes import LaneArray, Lanes, if_below, least, most, spread
from pyomo_sdro.engine.lp.interior import cones, smooth_terms
from pyomo_sdro.engine.lp.interior.data import CONE_ROWS, Group, Layout
from pyomo_sdro.engine.lp.interior.ldl import REGULARISATION

_TO_BOUNDARY = 0.99  # the share of the way that a step may go
_LEAST_CENTRING = 1e-4  # the share of the gap that the corrector leaves at the least
_LEAST_GAP = 0.05  # that it aims at, as a share of the one allowed
_SHORT_STEP = 0.1  # A predictor that can take less than this says little about the corrector's second-order term.


@routine
def column_of(layout: Layout, bound: int) -> int:
    return int(layout.coefficient_unknown[layout.first_coefficient[bound]])


@routine
def sign_of(layout: Layout, bound: int) -> float:
    """One for a lower bound, and minus one for an upper one."""
    return float(layout.coefficient[layout.first_coefficient[bound]])


@routine
def evaluate_inequalities(layout: Layout, values: LaneArray, added: LaneArray, sign: float, results: LaneArray) -> None:
    """Set each inequality's result to its coefficients times these values of the unknowns, plus sign times `added`.

    Cones and bounds have loops of their own, since an inner loop over so few coefficients costs more than its work.
    """
    coefficient = layout.coefficient
    unknown = layout.coefficient_unknown
    at = 0
    for row in range(layout.first_bound):
        of_two = coefficient[at] * values[unknown[at]] + coefficient[at + 1] * values[unknown[at + 1]]
        results[row] = of_two + coefficient[at + 2] * values[unknown[at + 2]] + sign * added[row]
        at += CONE_ROWS
    for bound in range(layout.first_bound, layout.first_cut):
        results[bound] = coefficient[at] * values[unknown[at]] + sign * added[bound]
        at += 1
    for cut in range(layout.first_cut, layout.inequalities):
        result = sign * added[cut]
        for at in range(layout.first_coefficient[cut], layout.first_coefficient[cut + 1]):
            result = result + coefficient[at] * values[unknown[at]]
        results[cut] = result


@routine
def add_bounds(layout: Layout, multipliers: LaneArray, sums: LaneArray) -> None:
    """Add each bound's multiplier to the sum of its column, or subtract it if the bound is an upper one."""
    at = layout.first_coefficient[layout.first_bound]
    for bound in range(layout.first_bound, layout.first_cut):
        sums[layout.coefficient_unknown[at]] += layout.coefficient[at] * multipliers[bound]
        at += 1


@routine
def _add_inequalities(layout: Layout, multipliers: LaneArray, sums: LaneArray) -> None:
    """Add the inequalities' coefficients, times their multipliers, to the sums of the unknowns."""
    coefficient = layout.coefficient
    unknown = layout.coefficient_unknown
    for row in range(0, layout.first_bound, CONE_ROWS):
        for at in range(CONE_ROWS * row, CONE_ROWS * row + CONE_ROWS):
            of_two = coefficient[at] * multipliers[row] + coefficient[at + CONE_ROWS] * multipliers[row + 1]
            sums[unknown[at]] += of_two + coefficient[at + 2 * CONE_ROWS] * multipliers[row + 2]
    add_bounds(layout, multipliers, sums)
    for cut in range(layout.first_cut, layout.inequalities):
        multiplier = multipliers[cut]
        for at in range(layout.first_coefficient[cut], layout.first_coefficient[cut + 1]):
            sums[unknown[at]] += coefficient[at] * multiplier


@routine
def find_residuals(layout: Layout, group: Group) -> None:
    """By how much the iterate misses each row, each column's optimality condition, and each inequality's slack."""
    for unknown in range(layout.unknowns):
        group.residual[unknown] = group.right[unknown]
    for entry in range(layout.entries):
        row = layout.entry_row[entry]
        column = layout.entry_column[entry]
        group.residual[row] -= group.entry[entry] * group.point[column]
        group.residual[column] -= group.entry[entry] * group.point[row]
    _add_inequalities(layout, group.dual, group.residual)
    evaluate_inequalities(layout, group.point, group.side, -1.0, group.slack_residual)
    for inequality in range(layout.inequalities):
        group.slack_residual[inequality] -= group.slack[inequality]


@routine
def complementarity(layout: Layout, group: Group) -> Lanes:
    """The duality gap, if the iterate were feasible."""
    gap = spread(0.0)
    for inequality in range(layout.inequalities):
        gap = gap + group.slack[inequality] * group.dual[inequality]
    return gap


@routine
def assemble(layout: Layout, group: Group) -> None:
    """Write the Newton system's matrix, from which the slacks and duals of the inequalities are eliminated."""
    factor = group.factor
    for unknown in range(layout.unknowns):
        factor[unknown] = REGULARISATION * layout.sign[unknown]
    for slot in range(layout.unknowns, layout.first_slot[layout.unknowns]):
        factor[slot] = 0.0
    for entry in range(layout.entries):
        factor[layout.entry_slot[entry]] += group.entry[entry]
    for bound in range(layout.first_bound, layout.first_cut):
        factor[layout.pair_slots[layout.first_pair[bound]]] += group.dual[bound] / group.slack[bound]
    for inequality in range(layout.first_cut, layout.inequalities):
        weight = group.dual[inequality] / group.slack[inequality]
        pair = layout.first_pair[inequality]
        end = layout.first_coefficient[inequality + 1]
        for at in range(layout.first_coefficient[inequality], end):
            weighed = weight * layout.coefficient[at]
            for other in range(at, end):
                factor[layout.pair_slots[pair]] += weighed * layout.coefficient[other]
                pair += 1
    cones.add_curvature(layout, group)
    smooth_terms.add_curvature(layout, group)


@routine
def target(layout: Layout, gap: Lanes, allowed_gap: Lanes, length: Lanes) -> Lanes:
    """The product of slack and dual for the corrector, given the share of its step that the predictor can take.

    A gap far below the one allowed would only cost the Newton system its digits, before the residuals have vanished.
    """
    left = 1.0 - length
    wanted_gap = most(most(left * left * left, _LEAST_CENTRING) * gap, _LEAST_GAP * allowed_gap)
    return wanted_gap / (layout.cones + layout.inequalities - layout.first_bound)


@routine
def build_right_side(layout: Layout, group: Group, corrects: bool, product: Lanes, length: Lanes) -> None:
    """Put the Newton system's right-hand side into `step`.

    The predictor aims at products of zero between slacks and duals. The corrector aims at the given product, and allows
    for that of the predictor's steps, of which the share `length` can be taken.
    """
    second_order_weight = least(1.0, length / _SHORT_STEP)
    for inequality in range(layout.first_bound, layout.inequalities):
        dual = group.dual[inequality]
        over_slack = 1.0 / group.slack[inequality]
        push = -dual
        if corrects:
            push = (
                push
                + (product - second_order_weight * group.slack_step[inequality] * group.dual_step[inequality])
                * over_slack
            )
        group.push[inequality] = push
        group.dual_step[inequality] = push - dual * over_slack * group.slack_residual[inequality]
    cones.build_right_side(layout, group, corrects, product, second_order_weight)
    for unknown in range(layout.unknowns):
        group.step[unknown] = group.residual[unknown]
    _add_inequalities(layout, group.dual_step, group.step)


@routine
def recover_steps(layout: Layout, group: Group) -> Lanes:
    """From the unknowns' steps, find those of the slacks and duals. Return the share of them that can be taken."""
    evaluate_inequalities(layout, group.step, group.slack_residual, 1.0, group.slack_step)
    inverse_length = most(cones.recover_steps(layout, group), smooth_terms.inverse_length(layout, group))
    for inequality in range(layout.first_bound, layout.inequalities):
        dual = group.dual[inequality]
        slack_fall = -group.slack_step[inequality] / group.slack[inequality]
        dual_step = group.push[inequality] + dual * slack_fall
        group.dual_step[inequality] = dual_step
        inverse_length = most(inverse_length, most(slack_fall, -dual_step / dual))
    return least(1.0, _TO_BOUNDARY / inverse_length)


@routine
def _move(values: LaneArray, steps: LaneArray, count: int, length: Lanes) -> None:
    for at in range(count):
        values[at] = if_below(0.0, length, values[at] + length * steps[at], values[at])


@routine
def advance(layout: Layout, group: Group, length: Lanes) -> None:
    """Take this share of the step. A lane whose share is zero stays as it is, even if its step is not finite."""
    cones.unscale_steps(layout, group)
    _move(group.point, group.step, layout.unknowns, length)
    _move(group.slack, group.slack_step, layout.inequalities, length)
    _move(group.dual, group.dual_step, layout.inequalities, length)
