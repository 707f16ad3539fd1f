"""Cuts stay outside the kernel: a violated one enters as a row, and leaves when its logical turns basic."""

import numpy as np

from pyomo_sdro.common.compiled import inner
from pyomo_sdro.engine.lp.kernel_basis import add_multiple
from pyomo_sdro.engine.lp.kernel_data import HELD, ROWS, PoolView, Problem, Work
from pyomo_sdro.engine.lp.tangents import NEAR, SHORT, SHORT_SHARE


@inner
def _drop_slack_cuts(problem: Problem, work: Work) -> None:
    columns, fixed = len(problem.column_start) - 1, len(problem.row_start) - 1
    for row in range(work.counts[ROWS] - 1, fixed - 1, -1):
        place, last = work.place[columns + row], work.counts[ROWS] - 1
        if place < 0:
            continue
        for other in range(last + 1):
            work.inverse[other, place] = work.inverse[other, last]
        work.basis[place], work.weight[place] = work.basis[last], work.weight[last]
        work.place[work.basis[place]] = place
        if row != last:  # the last cut, which is binding, takes the slot
            for other in range(last):
                work.inverse[row, other] = work.inverse[last, other]
            to, of, slot, source = columns + row, columns + last, row - fixed, last - fixed
            work.place[to], work.side[to], work.value[to] = -1, work.side[of], work.value[of]
            work.reduced[to], work.lower[to], problem.lower[to] = work.reduced[of], work.lower[of], problem.lower[of]
            _clear_slot(work, slot)
            work.cut_columns[slot, 0] = work.cut_columns[source, 0]
            for at in range(1, work.cut_columns[source, 0] + 1):
                column = work.cut_columns[slot, at] = work.cut_columns[source, at]
                work.cut_row[slot, column] = work.cut_row[source, column]
        work.counts[ROWS] = last


@inner
def _clear_slot(work: Work, slot: int) -> None:
    for at in range(1, work.cut_columns[slot, 0] + 1):
        work.cut_row[slot, work.cut_columns[slot, at]] = 0.0


@inner
def _enter_cut(problem: Problem, work: Work, pool: PoolView, cut: int) -> None:
    slot, shared = _open_slot(problem, work), len(problem.shared)
    for at in range(shared + pool.rest_start[cut + 1] - pool.rest_start[cut]):
        if at < shared:
            column, value = problem.shared[at], pool.shared[at, cut]
        else:
            entry = pool.rest_start[cut] + at - shared
            column, value = pool.first_helper + pool.rest_helper[entry], pool.rest_value[entry]
        _put(problem, work, slot, column, value)
    _enter_slot(problem, work, slot, pool.lower[cut])


@inner
def _open_slot(problem: Problem, work: Work) -> int:
    slot = work.counts[ROWS] - (len(problem.row_start) - 1)
    _clear_slot(work, slot)
    work.cut_columns[slot, 0] = 0
    return slot


@inner
def _put(problem: Problem, work: Work, slot: int, column: int, value: float) -> None:
    if value != 0:
        work.cut_columns[slot, 0] += 1
        work.cut_columns[slot, work.cut_columns[slot, 0]] = column
        work.cut_row[slot, column] = value * problem.unit[column]


@inner
def _enter_slot(problem: Problem, work: Work, slot: int, lower: float) -> None:
    """Add the slot's cut as a row whose logical is basic, which leaves all reduced costs as they are."""
    row, line, activity = work.counts[ROWS], work.line, 0.0
    logical = len(problem.column_start) - 1 + row
    for other in range(row):
        line[other] = work.inverse[row, other] = 0.0
    for at in range(1, work.cut_columns[slot, 0] + 1):
        column = work.cut_columns[slot, at]
        value = work.cut_row[slot, column]
        activity += value * work.value[column]
        if work.place[column] >= 0:
            for other in range(row):
                line[other] += value * work.inverse[other, work.place[column]]
    line[row], work.weight[row] = -1.0, 0.0
    for other in range(row + 1):
        work.inverse[other, row] = line[other]
        work.weight[row] += line[other] * line[other]
    work.basis[row], work.place[logical], work.side[logical] = logical, row, HELD
    work.value[logical], work.reduced[logical], work.upper[logical] = activity, 0.0, np.inf
    work.lower[logical] = problem.lower[logical] = lower
    work.counts[ROWS] = row + 1


@inner
def enter_violated_cuts(problem: Problem, work: Work, pool: PoolView) -> bool:
    """Scan the whole pool. Enter the most violated cut of each helper, and of those without one."""
    slack, count, columns = pool.slack, pool.cuts, len(problem.column_start) - 1
    future = problem.shared[-1]
    allowed, line = 1e-8 + 1e-11 * abs(work.value[future] * problem.unit[future]), pool.shared[-1]
    for cut in range(count):
        slack[cut] = 1e-8 + (allowed if line[cut] != 0 else 0.0) + 1e-12 * abs(pool.lower[cut]) - pool.lower[cut]
    for at in range(len(problem.shared)):
        add_multiple(slack, work.value[problem.shared[at]] * problem.unit[problem.shared[at]], pool.shared[at], count)
    helpers, worst = columns - pool.first_helper, work.candidates
    if helpers:
        for helper in range(helpers):
            work.spare[helper] = work.value[pool.first_helper + helper] * problem.unit[pool.first_helper + helper]
        for cut in range(count):
            for entry in range(pool.rest_start[cut], pool.rest_start[cut + 1]):
                term = pool.rest_value[entry] * work.spare[pool.rest_helper[entry]]
                slack[cut] += term + 1e-12 * abs(term)
    violated = 0
    for cut in range(count):
        violated += slack[cut] < 0
    if not violated:
        return False
    for group in range(helpers + 1):
        worst[group] = -1
    if helpers:
        for cut in range(count):
            if slack[cut] < 0:
                start = pool.rest_start[cut]
                group = pool.rest_helper[start] if pool.rest_start[cut + 1] > start else helpers
                if worst[group] < 0 or slack[cut] < slack[worst[group]]:
                    worst[group] = cut
    else:
        least = 0.0
        for cut in range(count):
            if slack[cut] < least:
                worst[0], least = cut, slack[cut]
    _drop_slack_cuts(problem, work)
    for group in range(helpers + 1):
        if worst[group] >= 0 and work.counts[ROWS] < len(work.basis):
            _enter_cut(problem, work, pool, worst[group])
    return True


@inner
def enter_violated_tangents(problem: Problem, work: Work) -> bool:
    """Enter a tangent for each square whose column falls short. They need no pool, since any one can be made anew."""
    entered = False
    for at in range(len(problem.squares)):
        form, square, curvature = problem.forms[at], problem.squares[at], problem.curvature[at]
        point, given = work.value[form] * problem.unit[form], work.value[square] * problem.unit[square]
        true = curvature * point * point
        if true - given > SHORT + SHORT_SHARE * true:
            if not entered:
                _drop_slack_cuts(problem, work)
            entered, reach = True, max(NEAR, 8 * given / (curvature * abs(point)))
            if work.counts[ROWS] < len(work.basis):
                slot, point = _open_slot(problem, work), min(max(point, -reach), reach)
                _put(problem, work, slot, form, -2 * curvature * point)
                _put(problem, work, slot, square, 1.0)
                _enter_slot(problem, work, slot, -curvature * point * point)
    return entered
