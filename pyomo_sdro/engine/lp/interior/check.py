"""How far an iterate is from optimal, and the bound that its duals prove, by the rules of `lp.lagrangian`."""

from pyomo_sdro.common.compiled import routine
from pyomo_sdro.common.lanes import Lanes, if_below, least, most, spread
from pyomo_sdro.common.tolerances import CUT_VIOLATION, FEASIBILITY, LOOSE, ROUNDING
from pyomo_sdro.engine.lp.convex.tangents import STEEPEST
from pyomo_sdro.engine.lp.interior import cones
from pyomo_sdro.engine.lp.interior.data import Group, Layout
from pyomo_sdro.engine.lp.interior.newton import add_bounds, find_residuals

# The tolerances are those that an answer of the simplex methods must meet, or tighter.
_GAP = 1e-8  # as a share of the costs paid
_ROW_RESIDUAL = CUT_VIOLATION
_REDUCED_COST_RESIDUAL = FEASIBILITY
_RESIDUAL_SHARE = 1e-12  # of the largest number in the iterate, which is allowed beyond those
_LEAST_PAID = 10.0  # so that the relative gap of a program which costs nothing has a meaning


@routine
def allowed_gap(layout: Layout, group: Group) -> Lanes:
    paid = spread(_LEAST_PAID)
    for node in range(layout.nodes):
        if layout.sign[node] > 0:
            paid = paid + abs(group.point[node] * group.right[node])
    return _GAP * paid


@routine
def error(layout: Layout, group: Group, gap: Lanes, allowed: Lanes) -> Lanes:
    """The largest residual, or the gap, as a multiple of what is allowed. It is NaN if any number is.

    The gap is the complementarity that is given, plus what each residual may cost.
    """
    size = spread(0.0)
    of_rows = spread(0.0)
    of_columns = spread(0.0)
    for node in range(layout.nodes):
        value = abs(group.point[node])
        residual = abs(group.residual[node])
        size = most(size, value)
        gap = gap + value * residual
        if layout.sign[node] > 0:
            of_columns = most(of_columns, residual)
        else:
            of_rows = most(of_rows, residual)
    for inequality in range(layout.inequalities):
        excess = abs(group.excess[inequality])
        gap = gap + excess * abs(group.dual[inequality])
        room = group.slack[inequality] if inequality >= layout.first_bound else spread(0.0)
        of_rows = most(of_rows, excess - room)
    rounding = _RESIDUAL_SHARE * size
    worst = most(of_rows / (_ROW_RESIDUAL + rounding), of_columns / (_REDUCED_COST_RESIDUAL + rounding))
    return most(worst, gap / allowed)


@routine
def _net_duals(layout: Layout, group: Group) -> None:
    """Leave each column and each row one dual, with the sign of a bound that it has, as a basic solution would."""
    for at in range(layout.ranges):
        common = least(group.dual[layout.range_lower[at]], group.dual[layout.range_upper[at]])
        group.dual[layout.range_lower[at]] -= common
        group.dual[layout.range_upper[at]] -= common
    for node in range(layout.nodes):
        group.reduced_cost[node] = 0.0
    add_bounds(layout, group.dual, group.reduced_cost)
    for at in range(layout.slacks):
        group.point[layout.slack_row[at]] = -group.reduced_cost[layout.slack_column[at]]


@routine
def _prove_bound(layout: Layout, group: Group) -> None:
    """Set `bound` to the sum of each dual times its side. A cone's dual is a plane that the cone lies above.

    What is left of a reduced cost is charged at the answer or at zero, whichever proves less.
    """
    _net_duals(layout, group)
    find_residuals(layout, group)
    bound = spread(0.0)
    sizes = spread(0.0)
    for node in range(layout.nodes):
        if layout.sign[node] < 0:
            term = -group.point[node] * group.right[node]
        else:
            term = least(-group.point[node] * group.residual[node], 0.0)
        bound = bound + term
        sizes = sizes + abs(term)
    for inequality in range(layout.inequalities):
        term = group.dual[inequality] * group.side[inequality]
        bound = bound + term
        sizes = sizes + abs(term)
    group.bound[0] = bound - ROUNDING * sizes


@routine
def _is_ordinary(layout: Layout, group: Group) -> Lanes:
    """One where all slacks and duals are inside their cones, and no number is too large to be used.

    Loose bounds were left out, so no value may reach them. No dual may make a cut steeper than a tangent can be.
    """
    depth = spread(1.0)
    for cone in range(layout.cones):
        depth = least(depth, least(cones.depth(group.slack, cone), cones.depth(group.dual, cone)))
    for inequality in range(layout.first_bound, layout.inequalities):
        depth = least(depth, least(group.slack[inequality], group.dual[inequality]))
    size = spread(0.0)
    for node in range(layout.nodes):
        size = most(size, abs(group.point[node]) / (LOOSE if layout.sign[node] > 0 else STEEPEST))
    return if_below(depth, 0.0, 0.0, if_below(size, 1.0, 1.0, 0.0))


@routine
def conclude(layout: Layout, group: Group, last_error: Lanes) -> None:
    """Set the answer."""
    group.is_proven[0] = if_below(last_error, 1.0, _is_ordinary(layout, group), 0.0)
    _prove_bound(layout, group)
