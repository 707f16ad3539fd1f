"""Check the kernel's answer against the original data, by the rules of `lagrangian`."""

import numpy as np

from pyomo_sdro.common.compiled import inner
from pyomo_sdro.engine.lp.kernel_data import ACCEPTED, ROWS, Problem, Work
from pyomo_sdro.engine.lp.lagrangian import LOOSE, NEGLIGIBLE, ROUNDING


@inner
def _original_answer(problem: Problem, work: Work) -> float:
    """Put the values in work.answer and the duals in work.spare, in the original units. Return the largest dual.

    A row's dual that points to no bound becomes zero, and the reduced costs are computed from the duals that are left.
    """
    columns, fixed, rows = len(problem.column_start) - 1, len(problem.row_start) - 1, work.counts[ROWS]
    primal, dual, largest = work.answer, work.spare, 0.0
    for column in range(columns):
        primal[column], dual[column] = work.value[column] * problem.unit[column], problem.cost[column]
    for row in range(rows):
        logical, activity = columns + row, 0.0
        price = work.reduced[logical] / problem.unit[logical]
        side = problem.lower[logical] if price > 0 else problem.upper[logical]
        price = price if abs(side) < max(LOOSE, 2 * abs(work.value[logical] * problem.unit[logical])) else 0.0
        if row < fixed:
            for entry in range(np.uint64(problem.row_start[row]), np.uint64(problem.row_start[row + 1])):
                at = np.uint64(problem.row_column[entry])
                activity += problem.original[entry] * primal[at]
                dual[at] -= problem.original[entry] * price
        else:
            for slot in range(1, work.cut_columns[row - fixed, 0] + 1):
                column = work.cut_columns[row - fixed, slot]
                value = work.cut_row[row - fixed, column] / problem.unit[column]
                activity += value * primal[column]
                dual[column] -= value * price
        primal[logical], dual[logical], largest = activity, price, max(largest, abs(price))
    return largest


@inner
def verified(problem: Problem, work: Work) -> float:
    """Return the duals' Lagrangian bound, if the answer is feasible and attains it in the original data. Else NaN.

    It leaves the primal values in work.answer, and in work.spare the duals that the bound rests on.
    """
    noise = 1e-11 + 1e-14 * _original_answer(problem, work)
    columns, primal, dual = len(problem.column_start) - 1, work.answer, work.spare
    objective, paid, bound, terms, gap, wrong = 0.0, 10.0, 0.0, 0.0, 0.0, False
    for variable in range(columns + work.counts[ROWS]):
        value, price, lower, upper = primal[variable], dual[variable], problem.lower[variable], problem.upper[variable]
        allowed = ACCEPTED * min(problem.unit[variable], 1.0) + 1e-11 * abs(value)
        wrong |= not ((value >= lower - allowed) & (value <= upper + allowed))
        side, near_zero = lower if price > 0 else upper, min(max(lower, 0.0), upper)
        priced = (abs(side) < max(LOOSE, 2 * abs(value))) & ((abs(price) > noise) | (variable >= columns))
        matters = abs(price) * max(problem.unit[variable], 1.0) > ACCEPTED + 1e-11 * abs(problem.cost[variable])
        wrong |= matters & (not priced)
        side = side if priced else value if price * (value - near_zero) < 0 else near_zero
        dual[variable] = price if priced else 0.0
        objective += problem.cost[variable] * value
        paid += abs(problem.cost[variable] * value)
        bound += price * side
        terms += (abs(price) + abs(problem.cost[variable])) * abs(side)
        gap += abs(price * (value - side))
    rounding = ROUNDING * terms
    if wrong or not gap <= 1e-9 * paid + 10 * rounding:
        return np.nan
    return objective if abs(objective - bound) + rounding <= NEGLIGIBLE else bound - rounding
