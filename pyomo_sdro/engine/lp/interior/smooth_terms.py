"""Convex terms that have a second derivative. Each has a row for its tangent, which moves with the iterate.

The term's curvature, times the row's dual, enters the Newton system, as in any interior point method for nonlinear
programs. At the end the row is a tangent like those of `lp.convex.tangents`, so the duals prove a bound as an LP's do.
"""

from pyomo_sdro.common.compiled import routine
from pyomo_sdro.common.lanes import Lanes, exp, if_below, log, most, spread
from pyomo_sdro.engine.lp.interior.data import Group, Layout
from pyomo_sdro.graph.convex.functions import Function

_POWER = int(Function.POWER)
_ROOT = int(Function.ROOT)
_EXP = int(Function.EXP)
_NEGATIVE_LOG = int(Function.NEGATIVE_LOG)
_ENTROPY = int(Function.ENTROPY)

_LEAST_POINT = 1e-30  # stands for zero, where a power's curvature may be infinite
_SPARE_SHARE = 0.5  # of a slack

# A tangent says little about points far up an exponential, or close to where a slope is infinite.
_LONGEST_EXPONENT_STEP = 4.0
_LARGEST_FALL = 0.9  # of the argument of a logarithm, a root or a negative power, as a share of it


@routine
def _derivatives(function: int, exponent: float, point: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The value, slope and curvature, as in `graph.convex.functions`."""
    if function == _POWER and exponent == 2:
        return point * point, 2.0 * point, spread(2.0)
    if function == _EXP:
        value = exp(point)
        return value, value, value
    size = most(abs(point), _LEAST_POINT)
    logarithm = log(size)
    if function == _NEGATIVE_LOG:
        return -logarithm, -1.0 / size, 1.0 / (size * size)
    if function == _ENTROPY:
        return size * logarithm, logarithm + 1.0, 1.0 / size
    secant = (-1.0 if function == _ROOT else 1.0) * exp((exponent - 1) * logarithm)
    slope = exponent * secant
    return secant * size, if_below(point, 0.0, -slope, slope), (exponent - 1) * slope / size


@routine
def _second(layout: Layout, group: Group, term: int) -> Lanes:
    unknown = layout.term_second_form[term]
    return group.point[unknown] if unknown >= 0 else spread(1.0)


@routine
def _absorb_residual(layout: Layout, group: Group, term: int, value: Lanes) -> None:
    """A step along a tangent leaves the term's column too low. Mend that at once, where it costs nothing.

    A column that stands only in the objective is raised. Otherwise a slack that can well spare the amount is lowered.
    """
    column = layout.term_column[term]
    inequality = layout.term_inequality[term]
    slack = group.slack[inequality]
    if layout.term_is_only_in_objective[term]:
        group.point[column] = value + slack
        return
    true_slack = group.point[column] - value
    slack = if_below(abs(true_slack - slack), _SPARE_SHARE * slack, true_slack, slack)
    group.slack[inequality] = slack
    group.point[layout.term_slack_column[term]] = slack


@routine
def move_tangents(layout: Layout, group: Group) -> None:
    """Make each term's row its tangent at the iterate, and keep its curvature there."""
    for term in range(layout.terms):
        weight = layout.term_weight[term]
        gain = layout.term_gain[term]
        second = _second(layout, group, term)
        point = gain * group.point[layout.term_form[term]] / second
        value, slope, curvature = _derivatives(layout.term_function[term], layout.term_exponent[term], point)
        second_slope = weight * (value - point * slope)
        group.entry[layout.term_entry[term]] = -weight * gain * slope
        if layout.term_second_form[term] >= 0:
            group.entry[layout.term_entry[term] + 1] = -second_slope
        else:
            group.right[layout.term_row[term]] = second_slope
        _absorb_residual(layout, group, term, weight * second * value)
        group.curvature[term] = weight * curvature / second


@routine
def add_curvature(layout: Layout, group: Group) -> None:
    for term in range(layout.terms):
        form = layout.term_form[term]
        second_form = layout.term_second_form[term]
        gain = layout.term_gain[term]
        curvature = group.dual[layout.term_inequality[term]] * group.curvature[term]
        group.factor[form] += gain * gain * curvature
        if second_form >= 0:
            point = gain * group.point[form] / group.point[second_form]
            group.factor[layout.term_pair_slot[term]] -= gain * point * curvature
            group.factor[second_form] += point * point * curvature


@routine
def inverse_length(layout: Layout, group: Group) -> Lanes:
    """One over the longest step on which the tangents can be trusted."""
    largest = spread(0.0)
    for term in range(layout.terms):
        if layout.term_function[term] == _EXP:
            rise = layout.term_gain[term] * group.step[layout.term_form[term]] / _second(layout, group, term)
            largest = most(largest, rise / _LONGEST_EXPONENT_STEP)
        elif layout.term_function[term] != _POWER:
            form = layout.term_form[term]
            largest = most(largest, -group.step[form] / (_LARGEST_FALL * group.point[form]))
    return largest
