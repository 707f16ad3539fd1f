"""How far an iterate is from optimal, and the bound that its duals prove, by the rules of `lp.lagrangian`."""

from pyomo_sdro.common.compiled import routine
from pyomo_sdro.common.lanes import Lanes, if_below, least, most, spread
from pyomo_sdro.common.tolerances import CUT_VIOLATION, FEASIBILITY, LOOSE, ORDINARY, ROUNDING
from pyomo_sdro.engine.lp.convex.tangents import STEEPEST
from pyomo_sdro.engine.lp.interior import cones
from pyomo_sdro.engine.lp.interior.data import Group, Layout
from pyomo_sdro.engine.lp.interior.newton import add_bounds, column_of, find_residuals, sign_of
from pyomo_sdro.engine.lp.interior.start import LEAST_RANGE
from pyomo_sdro.engine.lp.lagrangian import DUAL_NOISE, LEAST_PAID

# The tolerances are those that an answer of the simplex methods must meet, or tighter.
_GAP = 1e-8  # as a share of the costs paid
_ROW_RESIDUAL = CUT_VIOLATION
_REDUCED_COST_RESIDUAL = FEASIBILITY
_RESIDUAL_SHARE = 1e-12  # of the largest value or dual, which is allowed beyond those

# The proof's duals are not quite the iterate's, and it is allowed so many times those.
_PROOF_MARGIN = 2.0
_WIDENING_MARGIN = 10.0  # for what the room that fixed columns were given may be worth


@routine
def allowed_gap(layout: Layout, group: Group) -> Lanes:
    paid = spread(LEAST_PAID)
    for unknown in range(layout.unknowns):
        if layout.sign[unknown] > 0:
            paid = paid + abs(group.point[unknown] * group.right[unknown])
    return _GAP * paid


@routine
def error(layout: Layout, group: Group, gap: Lanes, allowed: Lanes) -> Lanes:
    """The largest residual, or the gap, as a multiple of what is allowed. It is NaN if any number is.

    The gap is the complementarity that is given, plus what each residual may cost at the answer or at a bound.
    """
    largest_value = spread(0.0)
    largest_dual = spread(0.0)
    of_rows = spread(0.0)
    of_columns = spread(0.0)
    for unknown in range(layout.unknowns):
        value = abs(group.point[unknown])
        residual = abs(group.residual[unknown])
        gap = gap + value * residual
        if layout.sign[unknown] > 0:
            of_columns = most(of_columns, residual)
            largest_value = most(largest_value, value)
        else:
            of_rows = most(of_rows, residual)
            largest_dual = most(largest_dual, value)
    for inequality in range(layout.inequalities):
        slack_residual = abs(group.slack_residual[inequality])
        gap = gap + slack_residual * abs(group.dual[inequality])
        room = group.slack[inequality] if inequality >= layout.first_bound else spread(0.0)
        of_rows = most(of_rows, slack_residual - room)
    for bound in range(layout.first_bound, layout.first_cut):
        towards = -sign_of(layout, bound) * group.residual[column_of(layout, bound)]
        gap = gap + most(towards - DUAL_NOISE, 0.0) * group.slack[bound]
    of_rows = of_rows / (_ROW_RESIDUAL + _RESIDUAL_SHARE * largest_value)
    of_columns = of_columns / (_REDUCED_COST_RESIDUAL + _RESIDUAL_SHARE * largest_dual)
    return most(most(of_rows, of_columns), gap / allowed)


@routine
def _sum_bound_duals(layout: Layout, group: Group) -> None:
    for unknown in range(layout.unknowns):
        group.reduced_cost[unknown] = 0.0
    add_bounds(layout, group.dual, group.reduced_cost)


@routine
def _price_bounds(layout: Layout, group: Group) -> None:
    """Give each column's whole reduced cost to the one bound that it points to, as a basic solution would.

    A row's dual then becomes that of its slack column, so that it is zero where it would point to no bound.
    """
    _sum_bound_duals(layout, group)
    for bound in range(layout.first_bound, layout.first_cut):
        column = column_of(layout, bound)
        residual = group.residual[column]
        reduced_cost = group.reduced_cost[column] - if_below(DUAL_NOISE, abs(residual), residual, 0.0)
        group.dual[bound] = most(sign_of(layout, bound) * reduced_cost, 0.0)
    _sum_bound_duals(layout, group)
    for at in range(layout.slacks):
        group.point[layout.slack_row[at]] = -group.reduced_cost[layout.slack_column[at]]
    find_residuals(layout, group)


@routine
def _lagrangian_bound(layout: Layout, group: Group) -> Lanes:
    """The sum of each dual times its side. A cone's dual is a plane that the cone lies above.

    A reduced cost that points to no bound is charged at the answer or at zero, whichever proves less.
    """
    bound = spread(0.0)
    sizes = spread(0.0)
    for unknown in range(layout.unknowns):
        if layout.sign[unknown] < 0:
            term = -group.point[unknown] * group.right[unknown]
        else:
            term = least(-group.point[unknown] * group.residual[unknown], 0.0)
        bound = bound + term
        sizes = sizes + abs(term)
    for inequality in range(layout.inequalities):
        term = group.dual[inequality] * group.side[inequality]
        bound = bound + term
        sizes = sizes + abs(term)
    return bound - ROUNDING * sizes


@routine
def _depth(layout: Layout, group: Group) -> Lanes:
    """How far inside their cones all slacks and duals are. Below zero, the duals prove nothing."""
    depth = spread(1.0)
    for cone in range(layout.cones):
        depth = least(depth, least(cones.depth(group.slack, cone), cones.depth(group.dual, cone)))
    for inequality in range(layout.first_bound, layout.inequalities):
        depth = least(depth, least(group.slack[inequality], group.dual[inequality]))
    return depth


@routine
def _worth_of_widening(layout: Layout, group: Group) -> Lanes:
    """What the room of the fixed columns lowers the cost by. That is much where a term is steep there."""
    worth = spread(0.0)
    for at in range(layout.ranges):
        upper = layout.range_upper[at]
        width = -group.side[upper] - group.side[layout.range_lower[at]]
        worth = worth + if_below(width, 2 * LEAST_RANGE, width * group.dual[upper], 0.0)
    return worth


@routine
def _error_of_proof(layout: Layout, group: Group, allowed: Lanes) -> Lanes:
    """As `error`, for the bound and the duals that are handed out. It is also above one if a number is too large.

    Loose bounds were left out, so no value may reach them. No dual may make a cut steeper than a tangent can be,
    unless the costs themselves are that large.
    """
    price = spread(ORDINARY)
    for unknown in range(layout.unknowns):
        if layout.sign[unknown] > 0:
            price = most(price, abs(group.right[unknown]))
    steepest = STEEPEST * price / ORDINARY
    cost = spread(0.0)
    worst = _worth_of_widening(layout, group) / (_WIDENING_MARGIN * allowed)
    for unknown in range(layout.unknowns):
        if layout.sign[unknown] > 0:
            cost = cost - group.right[unknown] * group.point[unknown]
            worst = most(worst, abs(group.residual[unknown]) / (_PROOF_MARGIN * _REDUCED_COST_RESIDUAL))
            worst = most(worst, most(abs(group.point[unknown]) / LOOSE, abs(group.reduced_cost[unknown]) / steepest))
        else:
            worst = most(worst, abs(group.point[unknown]) / steepest)
    return most(worst, abs(cost - group.bound[0]) / (_PROOF_MARGIN * allowed))


@routine
def conclude(layout: Layout, group: Group, last_error: Lanes, allowed: Lanes) -> None:
    """Set the answer."""
    is_optimal = if_below(last_error, 1.0, if_below(_depth(layout, group), 0.0, 0.0, 1.0), 0.0)
    _price_bounds(layout, group)
    _price_bounds(layout, group)  # again, since the rows' duals have moved
    group.bound[0] = _lagrangian_bound(layout, group)
    group.is_proven[0] = if_below(_error_of_proof(layout, group, allowed), 1.0, is_optimal, 0.0)
