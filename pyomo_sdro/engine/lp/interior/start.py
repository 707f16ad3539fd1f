"""The first iterate. It depends only on the outcome and the cuts that are given."""

from pyomo_sdro.common.compiled import routine
from pyomo_sdro.common.lanes import Lanes, if_below, least, most, spread
from pyomo_sdro.common.tolerances import CUT_VIOLATION, ORDINARY
from pyomo_sdro.engine.lp.interior import smooth_terms
from pyomo_sdro.engine.lp.interior.data import CONE_ROWS, Group, Layout
from pyomo_sdro.engine.lp.interior.newton import column_of, evaluate_inequalities, sign_of

LEAST_RANGE = CUT_VIOLATION  # A fixed column gets so much room, for the method needs an interior.


@routine
def _ordinary_size(layout: Layout, group: Group) -> Lanes:
    """The largest side of an equation."""
    size = spread(ORDINARY)
    for unknown in range(layout.unknowns):
        if layout.sign[unknown] < 0:
            size = most(size, abs(group.right[unknown]))
    return size


@routine
def _ordinary_price(layout: Layout, group: Group) -> Lanes:
    """The largest cost of a column, or slope of a tangent or a cut."""
    price = spread(1.0)
    for unknown in range(layout.unknowns):
        if layout.sign[unknown] > 0:
            price = most(price, abs(group.right[unknown]))
    for term in range(layout.terms):
        price = most(price, abs(group.entry[layout.term_entry[term]]))
    for at in range(layout.first_coefficient[layout.first_cut], layout.first_coefficient[layout.inequalities]):
        price = most(price, abs(layout.coefficient[at]))
    return price


@routine
def _place_columns(layout: Layout, group: Group, margin: Lanes) -> None:
    """Put each column as near to zero as it can be, while it keeps a margin from its bounds or else lies midway."""
    for unknown in range(layout.unknowns):
        group.point[unknown] = 0.0
    for bound in range(layout.first_bound, layout.first_cut):
        group.point[column_of(layout, bound)] = sign_of(layout, bound) * most(group.side[bound] + margin, 0.0)
    for at in range(layout.ranges):
        lower = group.side[layout.range_lower[at]]
        upper = -group.side[layout.range_upper[at]]
        upper = if_below(upper, lower, upper, most(upper, lower + LEAST_RANGE))  # Bounds that cross stay so.
        group.side[layout.range_upper[at]] = -upper
        kept = least(margin, 0.5 * (upper - lower))
        group.point[column_of(layout, layout.range_lower[at])] = least(most(lower + kept, 0.0), upper - kept)


@routine
def start(layout: Layout, group: Group) -> None:
    """Give all slacks and their duals one product, which is large beside the outcome's own numbers."""
    for term in range(layout.terms):
        group.right[layout.term_row[term]] = 0.0  # where the last outcome has left its tangent
    size = _ordinary_size(layout, group)
    _place_columns(layout, group, size)
    for inequality in range(layout.inequalities):
        group.slack[inequality] = 0.0
        group.dual[inequality] = 0.0
    smooth_terms.move_tangents(layout, group)
    product = size * _ordinary_price(layout, group)
    for term in range(layout.terms):
        group.point[layout.term_slack_column[term]] = product
    evaluate_inequalities(layout, group.point, group.side, -1.0, group.slack_residual)
    for inequality in range(layout.inequalities):
        is_cone = inequality < layout.first_bound
        if is_cone and inequality % CONE_ROWS:
            continue
        slack = group.slack_residual[inequality]
        if is_cone or inequality >= layout.first_cut:
            slack = most(abs(slack), size if is_cone else product)
        group.slack[inequality] = slack
        group.dual[inequality] = product / slack
