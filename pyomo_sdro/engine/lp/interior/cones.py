"""Second-order cones of three rows, with the scaling of Nesterov and Todd.

The formulas are those of Vandenberghe, "The CVXOPT linear and quadratic cone program solvers". The scaling W takes the
dual z and the slack s to one *scaled point*, W z = W⁻¹ s, and steps are held in that space. Between `recover_steps` and
`unscale_steps`, a cone's rows of `Group.push` hold the slacks' plain steps.
"""

from pyomo_sdro.common.compiled import routine
from pyomo_sdro.common.lanes import LaneArray, Lanes, most, root, spread
from pyomo_sdro.engine.lp.interior.data import CONE_ROWS, Group, Layout

Triple = tuple[Lanes, Lanes, Lanes]

# What `Group.scaling` holds for a cone.
_AXIS = 0  # three rows: the point of determinant one to which W turns the cone's axis
_SCALED_POINT = 3  # three rows
_SHRINKING = 6  # the reciprocal of the factor by which W stretches
_OVER_AXIS = 7  # 1 / (1 + the first row of _AXIS)
_OVER_SIZE = 8  # 1 / the root of the scaled point's determinant
SCALING_ROWS = 9


@routine
def _read(array: LaneArray, row: int) -> Triple:
    return array[row], array[row + 1], array[row + 2]


@routine
def _write(array: LaneArray, row: int, triple: Triple) -> None:
    array[row] = triple[0]
    array[row + 1] = triple[1]
    array[row + 2] = triple[2]


@routine
def _dot(first: Triple, second: Triple) -> Lanes:
    return first[0] * second[0] + first[1] * second[1] + first[2] * second[2]


@routine
def _hyperbolic_dot(first: Triple, second: Triple) -> Lanes:
    """Of a point with itself, this is its determinant, which is positive inside the cone."""
    return first[0] * second[0] - first[1] * second[1] - first[2] * second[2]


@routine
def _times(factor: Lanes, triple: Triple) -> Triple:
    return factor * triple[0], factor * triple[1], factor * triple[2]


@routine
def _minus(first: Triple, second: Triple) -> Triple:
    return first[0] - second[0], first[1] - second[1], first[2] - second[2]


@routine
def _scaled(group: Group, cone: int, triple: Triple) -> Triple:
    """W⁻¹ times the triple."""
    at = SCALING_ROWS * cone
    axis = _read(group.scaling, at + _AXIS)
    head = _hyperbolic_dot(axis, triple)
    along = (head + triple[0]) * group.scaling[at + _OVER_AXIS]
    return _times(group.scaling[at + _SHRINKING], (head, triple[1] - along * axis[1], triple[2] - along * axis[2]))


@routine
def _scaled_column(layout: Layout, group: Group, cone: int, column: int) -> Triple:
    """W⁻¹ times the coefficients of one of the cone's three columns."""
    at = layout.first_coefficient[CONE_ROWS * cone] + column
    given = layout.coefficient
    return _scaled(group, cone, (spread(given[at]), spread(given[at + CONE_ROWS]), spread(given[at + 2 * CONE_ROWS])))


@routine
def _find_scaling(group: Group, cone: int) -> None:
    slack = _read(group.slack, CONE_ROWS * cone)
    dual = _read(group.dual, CONE_ROWS * cone)
    over_slack = 1.0 / root(_hyperbolic_dot(slack, slack))
    dual_size = root(_hyperbolic_dot(dual, dual))
    unit_slack = _times(over_slack, slack)
    unit_dual = _times(1.0 / dual_size, dual)
    direction = unit_slack[0] + unit_dual[0], unit_slack[1] - unit_dual[1], unit_slack[2] - unit_dual[2]
    axis = _times(1.0 / root(2.0 + 2.0 * _dot(unit_slack, unit_dual)), direction)
    shrinking = root(dual_size * over_slack)
    at = SCALING_ROWS * cone
    _write(group.scaling, at + _AXIS, axis)
    group.scaling[at + _SHRINKING] = shrinking
    group.scaling[at + _OVER_AXIS] = 1.0 / (1.0 + axis[0])
    group.scaling[at + _OVER_SIZE] = over_slack / shrinking
    _write(group.scaling, at + _SCALED_POINT, _scaled(group, cone, slack))


@routine
def add_curvature(layout: Layout, group: Group) -> None:
    """Scale each cone, and add G' W⁻² G to the matrix, where G holds the cone's coefficients."""
    for cone in range(layout.cones):
        _find_scaling(group, cone)
        columns = (
            _scaled_column(layout, group, cone, 0),
            _scaled_column(layout, group, cone, 1),
            _scaled_column(layout, group, cone, 2),
        )
        pair = layout.first_pair[CONE_ROWS * cone]
        group.factor[layout.pair_slots[pair]] += _dot(columns[0], columns[0])
        group.factor[layout.pair_slots[pair + 1]] += _dot(columns[0], columns[1])
        group.factor[layout.pair_slots[pair + 2]] += _dot(columns[0], columns[2])
        group.factor[layout.pair_slots[pair + 3]] += _dot(columns[1], columns[1])
        group.factor[layout.pair_slots[pair + 4]] += _dot(columns[1], columns[2])
        group.factor[layout.pair_slots[pair + 5]] += _dot(columns[2], columns[2])


@routine
def _correction(group: Group, cone: int, product: Lanes, second_order_weight: Lanes) -> Triple:
    """The product aimed at, less the Jordan product of the predictor's steps, divided by the scaled point."""
    first = _times(second_order_weight, _read(group.slack_step, CONE_ROWS * cone))
    second = _read(group.dual_step, CONE_ROWS * cone)
    wanted = (
        product - _dot(first, second),
        -(first[0] * second[1] + second[0] * first[1]),
        -(first[0] * second[2] + second[0] * first[2]),
    )
    point = _read(group.scaling, SCALING_ROWS * cone + _SCALED_POINT)
    over_size = group.scaling[SCALING_ROWS * cone + _OVER_SIZE]
    head = _hyperbolic_dot(point, wanted) * over_size * over_size
    over_head = 1.0 / point[0]
    return head, (wanted[1] - head * point[1]) * over_head, (wanted[2] - head * point[2]) * over_head


@routine
def build_right_side(layout: Layout, group: Group, corrects: bool, product: Lanes, second_order_weight: Lanes) -> None:
    """Set `push`, and leave in `dual_step` what the duals would gain if no column moved."""
    for cone in range(layout.cones):
        row = CONE_ROWS * cone
        point = _read(group.scaling, SCALING_ROWS * cone + _SCALED_POINT)
        push = (
            _minus(_correction(group, cone, product, second_order_weight), point)
            if corrects
            else _times(spread(-1.0), point)
        )
        _write(group.push, row, push)
        scaled_step = _minus(push, _scaled(group, cone, _read(group.slack_residual, row)))
        _write(group.dual_step, row, _scaled(group, cone, scaled_step))


@routine
def _inverse_length(group: Group, cone: int, step: Triple) -> Lanes:
    """One over the multiple of a step that takes the scaled point to the cone's boundary."""
    over_size = group.scaling[SCALING_ROWS * cone + _OVER_SIZE]
    unit = _times(over_size, _read(group.scaling, SCALING_ROWS * cone + _SCALED_POINT))
    head = _hyperbolic_dot(unit, step)
    along = (head + step[0]) / (1.0 + unit[0])
    first = step[1] - along * unit[1]
    second = step[2] - along * unit[2]
    return (root(first * first + second * second) - head) * over_size


@routine
def recover_steps(layout: Layout, group: Group) -> Lanes:
    """From the slacks' plain steps, set the scaled steps. Return one over the longest step that stays inside.

    The plain steps move to `push`, since scaling them back would lose digits.
    """
    inverse_length = spread(0.0)
    for cone in range(layout.cones):
        row = CONE_ROWS * cone
        slack_step = _scaled(group, cone, _read(group.slack_step, row))
        dual_step = _minus(_read(group.push, row), slack_step)
        _write(group.push, row, _read(group.slack_step, row))
        _write(group.slack_step, row, slack_step)
        _write(group.dual_step, row, dual_step)
        inverse_length = most(
            inverse_length, most(_inverse_length(group, cone, slack_step), _inverse_length(group, cone, dual_step))
        )
    return inverse_length


@routine
def depth(values: LaneArray, cone: int) -> Lanes:
    """How far inside their cone the slacks or the duals are."""
    head, first, second = _read(values, CONE_ROWS * cone)
    return head - root(first * first + second * second)


@routine
def unscale_steps(layout: Layout, group: Group) -> None:
    for cone in range(layout.cones):
        row = CONE_ROWS * cone
        _write(group.slack_step, row, _read(group.push, row))
        _write(group.dual_step, row, _scaled(group, cone, _read(group.dual_step, row)))
