"""Row generation from the pool of cuts. A violated cut enters a slot, and loses it once it has long been slack."""

import numpy as np

from pyomo_sdro.common.compiled import routine
from pyomo_sdro.common.records import Indices, after, from_bits, highest_bit, to_bits
from pyomo_sdro.common.tolerances import CUT_VIOLATION, CUT_VIOLATION_SHARE
from pyomo_sdro.engine.lp.kernel.data import SLACK_TANGENTS, Factors, PoolView, Problem, Work
from pyomo_sdro.engine.lp.kernel.rows import add_to_row_change, append_row, begin_row_change, rewrite_row
from pyomo_sdro.engine.lp.kernel.tolerances import PRIMAL_TOLERANCE, RELATIVE_ERROR
from pyomo_sdro.engine.lp.kernel.vectors import add_multiple, cut_in, larger, smaller

_SLACK_CUTS_KEPT = 4  # in their slots, since the next outcome may need them again
_LARGEST_COEFFICIENT = 4  # A cut is scaled down until its largest lies between this and twice this.
_LARGEST_UNIT = 2.0**20  # of a cut. The future cost's coefficient must still serve as a pivot.
_UNROLLED = 4  # states that the scan takes in one pass over the cuts


@routine
def _nonzero_index(problem: Problem, support: Indices, at: int) -> int:
    """Count through a cut's dense part, and then through its support."""
    return at if at < problem.dense_width else support[at - problem.dense_width + 1]


@routine
def _add_cut_to_row_change(problem: Problem, work: Work, slot: int, sign: float) -> float:
    """Add or subtract the slot's cut. Return its activity."""
    cut, support = cut_in(problem, work, slot)
    activity = 0.0
    for at in range(problem.dense_width + support[0]):
        index = _nonzero_index(problem, support, at)
        activity += cut[index] * work.value[problem.cut_column[index]]
        add_to_row_change(work, problem.cut_column[index], sign * cut[index])
    return activity


@routine
def open_slot(problem: Problem, work: Work, factors: Factors) -> int:
    """Empty the slot that has been slack for longest, or take a new one while few are slack. Return it, or -1."""
    first_logical = problem.columns + problem.rows
    slot = -1
    slack_cuts = 0
    for other in range(work.used_slots):
        position = work.position[first_logical + other]
        if position >= 0 and not work.is_listed[position]:
            slack_cuts += 1
            if slot < 0 or work.cut_last_used[other] < work.cut_last_used[slot]:
                slot = other
    begin_row_change(work)
    if slack_cuts <= _SLACK_CUTS_KEPT + SLACK_TANGENTS * problem.terms and work.used_slots < problem.slots:
        slot = work.used_slots
        work.used_slots += 1
        append_row(problem, work, factors, problem.rows + slot)
    elif slot < 0:
        return slot
    elif factors.is_sparse:
        _add_cut_to_row_change(problem, work, slot, -1.0)
    cut, support = cut_in(problem, work, slot)
    for index in range(problem.dense_width):
        cut[index] = 0.0
    for listed in range(1, support[0] + 1):
        cut[support[listed]] = 0.0
    support[0] = 0
    return slot


@routine
def add_coefficient(problem: Problem, work: Work, slot: int, column: int, value: float) -> None:
    """Add to one coefficient of an open slot, in the original units."""
    cut, support = cut_in(problem, work, slot)
    index = problem.cut_index[column]
    if index >= problem.dense_width and value != 0 and cut[index] == 0:
        support[0] += 1
        support[support[0]] = index
    cut[index] += value * problem.unit[column]


@routine
def close_slot(problem: Problem, work: Work, factors: Factors, slot: int, lower: float) -> None:
    """Scale the slot's cut like a row, and hand it to the basis. Its tolerance stays in the original units."""
    cut, support = cut_in(problem, work, slot)
    nonzeros = problem.dense_width + support[0]
    largest = 1.0
    for at in range(nonzeros):
        largest = larger(largest, abs(cut[_nonzero_index(problem, support, at)]))
    wanted_unit = smaller(larger(largest / _LARGEST_COEFFICIENT, 1.0), _LARGEST_UNIT)
    unit = float(1 << highest_bit(int(wanted_unit)))
    for at in range(nonzeros):
        cut[_nonzero_index(problem, support, at)] /= unit
    logical = problem.columns + problem.rows + slot
    problem.unit[logical] = unit
    problem.lower[logical] = lower
    work.lower[logical] = lower / unit
    work.upper[logical] = np.inf
    work.tolerance[logical] = PRIMAL_TOLERANCE / unit
    work.cut_last_used[slot] = work.clock
    activity = _add_cut_to_row_change(problem, work, slot, 1.0)
    rewrite_row(problem, work, factors, problem.rows + slot, activity)


@routine
def _scan_pool(problem: Problem, work: Work, pool: PoolView) -> None:
    """Set pool.slack to each cut's slack plus its tolerance, so that it is negative for a violated cut."""
    slack = pool.slack
    count = pool.cuts
    stride = pool.stride
    states = problem.dense_width - 1  # The last shared column is the future cost.
    point = work.cut_point
    for index in range(states + 1):
        point[index] = work.value[problem.cut_column[index]] * problem.unit[problem.cut_column[index]]

    future_cost = point[states]
    future_tolerance = CUT_VIOLATION + RELATIVE_ERROR * abs(future_cost)
    coefficients = after(pool.shared, states * stride)
    for cut in range(count):
        tolerance = CUT_VIOLATION + (future_tolerance if coefficients[cut] != 0 else 0.0)
        tolerance += CUT_VIOLATION_SHARE * abs(pool.lower[cut])
        slack[cut] = tolerance - pool.lower[cut] + future_cost * coefficients[cut]

    unrolled = states - states % _UNROLLED
    for state in range(0, unrolled, _UNROLLED):
        coefficients = after(pool.shared, state * stride)
        first = point[state]
        second = point[state + 1]
        third = point[state + 2]
        fourth = point[state + 3]
        for cut in range(count):
            slack[cut] += (
                first * coefficients[cut]
                + second * coefficients[stride + cut]
                + third * coefficients[2 * stride + cut]
                + fourth * coefficients[3 * stride + cut]
            )
    for state in range(unrolled, states):
        add_multiple(slack, point[state], after(pool.shared, state * stride), count)

    first_helper = problem.first_helper
    if first_helper < problem.columns:
        for helper in range(problem.columns - first_helper):
            work.helper_value[helper] = work.value[first_helper + helper] * problem.unit[first_helper + helper]
        for cut in range(count):
            for entry in range(pool.rest_start[cut], pool.rest_start[cut + 1]):
                term = pool.rest_value[entry] * work.helper_value[pool.rest_helper[entry]]
                slack[cut] += term + CUT_VIOLATION_SHARE * abs(term)


@routine
def _most_violated(pool: PoolView) -> int:
    """The first of the most violated cuts, or -1. Both loops compare integers, so that they use vector instructions."""
    violation_bits = 0
    for cut in range(pool.cuts):
        violation_bits = max(violation_bits, to_bits(larger(-pool.slack[cut], 0.0)))
    violation = from_bits(violation_bits)
    if violation == 0:
        return -1
    first = pool.cuts
    for cut in range(pool.cuts):
        first = min(first, cut if pool.slack[cut] == -violation else pool.cuts)
    return first


@routine
def _most_violated_by_group(pool: PoolView, helpers: int, worst: Indices) -> None:
    """Group the cuts by their first helper, with a last group for those without one. Find each group's worst, or -1."""
    slack = pool.slack
    for group in range(helpers + 1):
        worst[group] = -1
    for cut in range(pool.cuts):
        if slack[cut] < 0:
            start = pool.rest_start[cut]
            group = pool.rest_helper[start] if pool.rest_start[cut + 1] > start else helpers
            if worst[group] < 0 or slack[cut] < slack[worst[group]]:
                worst[group] = cut


@routine
def enter_violated_cuts(problem: Problem, work: Work, factors: Factors, pool: PoolView) -> bool:
    """Scan the whole pool, and enter the most violated cut of each group. Return whether there was one."""
    _scan_pool(problem, work, pool)
    worst = work.candidate
    worst[0] = _most_violated(pool)
    if worst[0] < 0:
        return False
    helpers = problem.columns - problem.first_helper
    if helpers:
        _most_violated_by_group(pool, helpers, worst)
    for group in range(helpers + 1):
        cut = worst[group]
        slot = open_slot(problem, work, factors) if cut >= 0 else -1
        if slot < 0:
            continue
        coefficients = after(work.cut_value, slot * problem.cut_width)
        for index in range(problem.dense_width):
            coefficients[index] = pool.shared[index * pool.stride + cut] * problem.unit[problem.cut_column[index]]
        for entry in range(pool.rest_start[cut], pool.rest_start[cut + 1]):
            column = problem.first_helper + pool.rest_helper[entry]
            add_coefficient(problem, work, slot, column, pool.rest_value[entry])
        close_slot(problem, work, factors, slot, pool.lower[cut])
    return True
