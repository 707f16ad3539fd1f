"""The kernel's explicit basis inverse, and the values and reduced costs that follow from it."""

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.common.compiled import inner
from pyomo_sdro.engine.lp.kernel_data import (
    ACCEPTED,
    AT_LOWER,
    AT_UPPER,
    DUAL_TOLERANCE,
    FAR,
    FREE,
    FRESH,
    HELD,
    IN_COLUMN,
    IN_LINE,
    LEAST_PIVOT,
    PIVOTS,
    ROWS,
    ZERO,
    Problem,
    Work,
)


@inner
def add_multiple(target: Array, factor: float, source: Array, count: int) -> None:
    for at in range(count):
        target[at] += factor * source[at]


@inner
def _nonzeros(vector: Array, count: int, found: IntArray) -> int:
    """Clear what is only rounding, and list where the rest is. Return how many those are."""
    listed = 0
    for at in range(count):
        kept = abs(vector[at]) > ZERO
        vector[at], found[listed] = vector[at] if kept else 0.0, at
        listed += kept
    return listed


@inner
def represent(problem: Problem, work: Work, variable: int) -> None:
    """Set work.column to the inverse times the variable's column."""
    columns, fixed, rows = len(problem.column_start) - 1, len(problem.row_start) - 1, work.counts[ROWS]
    for place in range(rows):
        work.column[place] = 0.0
    if variable >= columns:
        add_multiple(work.column, -1.0, work.inverse[variable - columns], rows)
    else:
        for entry in range(problem.column_start[variable], problem.column_start[variable + 1]):
            add_multiple(work.column, problem.column_value[entry], work.inverse[problem.column_row[entry]], rows)
        for row in range(fixed, rows):
            if work.cut_row[row - fixed, variable] != 0:
                add_multiple(work.column, work.cut_row[row - fixed, variable], work.inverse[row], rows)
    work.counts[IN_COLUMN] = _nonzeros(work.column, rows, work.column_support)


@inner
def take_line(work: Work, place: int) -> None:
    """Set work.line to the inverse's row for a place of the basis."""
    for row in range(work.counts[ROWS]):
        work.line[row] = work.inverse[row, place]
    work.counts[IN_LINE] = _nonzeros(work.line, work.counts[ROWS], work.line_support)


@inner
def exchange(work: Work, leaving: int, variable: int) -> None:
    """Put the variable of work.column at the place of work.line."""
    rows, column, weight, count = work.counts[ROWS], work.column, work.weight, work.counts[IN_COLUMN]
    pivot, length = column[leaving], 0.0
    for at in range(work.counts[IN_LINE]):
        row = work.line_support[at]
        target, factor = work.inverse[row], work.line[row] / pivot
        if 6 * count > rows:
            for place in range(rows):
                old = target[place]
                new = old - factor * column[place]
                target[place] = new = new if abs(new) > ZERO else 0.0
                weight[place] += new * new - old * old
        else:
            for listed in range(count):
                spot = np.uint64(work.column_support[listed])
                old = target[spot]
                new = old - factor * column[spot]
                target[spot] = new = new if abs(new) > ZERO else 0.0
                weight[spot] += new * new - old * old
        target[leaving], length = factor, length + factor * factor
    weight[leaving] = length
    work.place[work.basis[leaving]] = -1
    work.basis[leaving], work.place[variable] = variable, leaving
    work.counts[PIVOTS] += 1


@inner
def refactor(problem: Problem, work: Work) -> None:
    """Invert the basis anew, by pivoting its columns into the logicals'. A dependent column stays out."""
    columns = len(problem.column_start) - 1
    if work.counts[FRESH]:
        work.counts[ROWS] = len(problem.row_start) - 1
    rows, wanted = work.counts[ROWS], work.candidates
    for variable in range(columns + rows):
        wanted[variable] = variable >= columns if work.counts[FRESH] else work.place[variable] >= 0
        work.place[variable] = -1
    for place in range(rows):
        for row in range(rows):
            work.inverse[place, row] = 0.0
        work.inverse[place, place], work.weight[place] = -1.0, 1.0
        work.basis[place], work.place[columns + place] = columns + place, place
    for variable in range(columns):
        if wanted[variable]:
            represent(problem, work, variable)
            best, largest = -1, LEAST_PIVOT
            for listed in range(work.counts[IN_COLUMN]):
                place = work.column_support[listed]
                if not wanted[work.basis[place]] and abs(work.column[place]) > largest:
                    best, largest = place, abs(work.column[place])
            if best >= 0:
                take_line(work, best)
                exchange(work, best, variable)
    work.counts[PIVOTS], work.counts[FRESH] = 0, 0


@inner
def reprice(problem: Problem, work: Work) -> None:
    """Compute all reduced costs from the inverse. A logical's reduced cost is its row's dual."""
    columns, fixed, rows = len(problem.column_start) - 1, len(problem.row_start) - 1, work.counts[ROWS]
    reduced = work.reduced
    for variable in range(columns + rows):
        reduced[variable] = problem.cost[variable] * problem.unit[variable]
    duals = reduced[columns:]
    for place in range(rows):
        work.column[place] = reduced[work.basis[place]]
    for row in range(rows):
        dual, line = 0.0, work.inverse[row]
        for place in range(rows):
            dual += work.column[place] * line[place]
        duals[row] = dual
        if row < fixed:
            for entry in range(problem.row_start[row], problem.row_start[row + 1]):
                reduced[problem.row_column[entry]] -= duals[row] * problem.row_value[entry]
        else:
            for at in range(work.cut_columns[row - fixed, 0]):
                column = work.cut_columns[row - fixed, at + 1]
                reduced[column] -= duals[row] * work.cut_row[row - fixed, column]
    for place in range(rows):
        reduced[work.basis[place]] = 0.0


@inner
def add_load(problem: Problem, work: Work, variable: int, amount: float) -> None:
    """Add a multiple of the variable's column to work.load."""
    columns, fixed = len(problem.column_start) - 1, len(problem.row_start) - 1
    if variable >= columns:
        work.load[variable - columns] -= amount
        return
    for entry in range(problem.column_start[variable], problem.column_start[variable + 1]):
        work.load[problem.column_row[entry]] += amount * problem.column_value[entry]
    for row in range(fixed, work.counts[ROWS]):
        work.load[row] += amount * work.cut_row[row - fixed, variable]


@inner
def absorb_load(work: Work) -> None:
    """Move the basic variables so that they balance work.load, and clear it."""
    rows = work.counts[ROWS]
    for place in range(rows):
        work.column[place] = 0.0
    for row in range(rows):
        if work.load[row] != 0:
            add_multiple(work.column, work.load[row], work.inverse[row], rows)
            work.load[row] = 0.0
    for place in range(rows):
        work.value[np.uint64(work.basis[place])] -= work.column[place]


@inner
def settle(problem: Problem, work: Work, anew: bool) -> bool:
    """Put each nonbasic variable at the bound that its reduced cost asks for. Return whether one is only far."""
    far = False
    for variable in range(len(problem.column_start) - 1 + work.counts[ROWS]):
        if anew:
            work.value[variable] = 0.0
        if work.place[variable] >= 0:
            work.side[variable] = HELD
            continue
        lower, upper, reduced = work.lower[variable], work.upper[variable], work.reduced[variable]
        if lower == upper:
            side, value = HELD, lower
        elif reduced > (DUAL_TOLERANCE if lower > -np.inf else ACCEPTED / 4):
            side, value = AT_LOWER, lower if lower > -np.inf else min(upper, 0.0) - FAR
            far |= lower == -np.inf
        elif reduced < -(DUAL_TOLERANCE if upper < np.inf else ACCEPTED / 4):
            side, value = AT_UPPER, upper if upper < np.inf else max(lower, 0.0) + FAR
            far |= upper == np.inf
        elif upper < np.inf and (work.side[variable] == AT_UPPER or lower == -np.inf):
            side, value = AT_UPPER, upper
        elif lower > -np.inf:
            side, value = AT_LOWER, lower
        else:
            side, value = FREE, 0.0
        work.side[variable] = side
        if value != work.value[variable]:
            add_load(problem, work, variable, value - work.value[variable])
            work.value[variable] = value
    absorb_load(work)
    return far
