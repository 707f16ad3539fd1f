"""The kernel's dual simplex iteration: steepest-edge pricing, and a ratio test that flips bounds."""

import numpy as np

from pyomo_sdro.common.compiled import inner
from pyomo_sdro.engine.lp.kernel_basis import absorb_load, add_load, exchange, represent, take_line
from pyomo_sdro.engine.lp.kernel_cuts import enter_violated_cuts, enter_violated_tangents
from pyomo_sdro.engine.lp.kernel_data import (
    AT_LOWER,
    AT_UPPER,
    CLEAN,
    DUAL_TOLERANCE,
    FAILED,
    FREE,
    HELD,
    IN_COLUMN,
    IN_LINE,
    LEAST_PIVOT,
    PERTURBED,
    PRIMAL_TOLERANCE,
    ROWS,
    PoolView,
    Problem,
    Work,
)


@inner
def _choose_leaving(work: Work) -> tuple[int, float]:
    """The place with the steepest infeasibility, and how far its variable is beyond its bound."""
    leaving, excess, best = -1, 0.0, 0.0
    for place in range(work.counts[ROWS]):
        variable = np.uint64(work.basis[place])
        value = work.value[variable]
        beyond = value - min(max(value, work.lower[variable]), work.upper[variable])
        if abs(beyond) > PRIMAL_TOLERANCE + 1e-13 * abs(value) and beyond * beyond > best * max(
            work.weight[place], 1e-12
        ):
            leaving, excess, best = place, beyond, beyond * beyond / max(work.weight[place], 1e-12)
    return leaving, excess


@inner
def _pivot_row(problem: Problem, work: Work, leaving: int) -> int:
    """Fill work.alpha, and list in work.touched where it is not zero. Return how many there are."""
    columns, fixed = len(problem.column_start) - 1, len(problem.row_start) - 1
    alpha, touched, count = work.alpha, work.touched, 0
    take_line(work, leaving)
    for at in range(work.counts[IN_LINE]):
        row = work.line_support[at]
        factor = work.line[row]
        alpha[columns + row], touched[count] = -factor, columns + row
        count += 1
        first, last = (
            (0, work.cut_columns[row - fixed, 0])
            if row >= fixed
            else (problem.row_start[row], problem.row_start[row + 1])
        )
        for entry in range(np.uint64(first), np.uint64(last)):
            if row < fixed:
                column, value = np.uint64(problem.row_column[entry]), problem.row_value[entry]
            else:
                column = np.uint64(work.cut_columns[row - fixed, entry + np.uint64(1)])
                value = work.cut_row[row - fixed, column]
            old = alpha[column]
            touched[count] = column
            count += old == 0
            new = old + factor * value
            alpha[column] = new if new != 0 else 1e-300  # an exact zero would be listed twice
    return count


@inner
def _choose_entering(problem: Problem, work: Work, touched: int, excess: float) -> int:
    """Harris's ratio test, which flips bounded variables for as long as the row stays infeasible without them."""
    alpha, candidates, ratio, size, count = work.alpha, work.candidates, work.spare, work.answer, 0
    sign, bound = 1.0 if excess > 0 else -1.0, np.inf
    for at in range(touched):
        variable = np.uint64(work.touched[at])
        side, rate = work.side[variable], sign * alpha[variable]
        if (abs(rate) if side == FREE else side * rate) > LEAST_PIVOT:
            candidates[count], size[count] = variable, abs(rate)
            ratio[count] = max(work.reduced[variable] / rate, 0.0)
            bound = min(bound, ratio[count] + DUAL_TOLERANCE / abs(rate))
            count += 1
    left, flipped = abs(excess), False
    while count:
        best, capacity, kept, following = -1, 0.0, count, np.inf
        for at in range(count - 1, -1, -1):
            if ratio[at] <= bound:  # move it behind the others
                kept -= 1
                candidates[at], candidates[kept] = candidates[kept], candidates[at]
                ratio[at], ratio[kept], size[at], size[kept] = ratio[kept], ratio[at], size[kept], size[at]
                capacity += size[kept] * (work.upper[candidates[kept]] - work.lower[candidates[kept]])
                if best < 0 or size[kept] > size[best]:
                    best = kept
            else:
                following = min(following, ratio[at] + DUAL_TOLERANCE / size[at])
        if not capacity < left - PRIMAL_TOLERANCE or kept == 0:
            entering = candidates[best] if best >= 0 else -1
            if flipped:
                absorb_load(work)
            return entering
        for at in range(kept, count):
            variable = candidates[at]
            value = work.upper[variable] if work.side[variable] == AT_LOWER else work.lower[variable]
            add_load(problem, work, variable, value - work.value[variable])
            work.value[variable], work.side[variable] = value, -work.side[variable]
        left, count, bound, flipped = left - capacity, kept, following, True
    return -1


@inner
def iterate(problem: Problem, work: Work, pool: PoolView) -> int:
    """Pivot from a dual feasible basis until no row, cut or tangent is violated."""
    outcome, stalled, columns = CLEAN, 0, len(problem.column_start) - 1
    for _ in range(200 + 20 * len(work.basis) + columns + 200 * len(problem.squares)):
        leaving, excess = _choose_leaving(work)
        if leaving < 0:
            if (pool.cuts and enter_violated_cuts(problem, work, pool)) or enter_violated_tangents(problem, work):
                continue
            return outcome
        touched, out = _pivot_row(problem, work, leaving), work.basis[leaving]
        entering = _choose_entering(problem, work, touched, excess)
        pivot = work.alpha[entering] if entering >= 0 else 1.0
        step = work.reduced[entering] / pivot if entering >= 0 else 0.0
        step = step if step * excess > 0 else 0.0
        for at in range(touched):
            variable = np.uint64(work.touched[at])
            if work.place[variable] < 0:
                work.reduced[variable] -= step * work.alpha[variable]
            work.alpha[variable] = 0.0
        if entering < 0:
            return FAILED
        represent(problem, work, entering)
        if not abs(work.column[leaving] - pivot) <= 1e-6 * abs(pivot):
            return FAILED
        bound = work.upper[out] if excess > 0 else work.lower[out]
        move = (work.value[out] - bound) / pivot
        for at in range(work.counts[IN_COLUMN]):
            place = np.uint64(work.column_support[at])
            work.value[np.uint64(work.basis[place])] -= move * work.column[place]
        work.value[entering] += move
        work.value[out], work.reduced[out], work.reduced[entering], work.side[entering] = bound, -step, 0.0, HELD
        work.side[out] = HELD if work.lower[out] == work.upper[out] else AT_UPPER if excess > 0 else AT_LOWER
        exchange(work, leaving, entering)
        stalled = stalled + 1 if abs(step) < DUAL_TOLERANCE else 0
        if stalled > 50 + work.counts[ROWS]:  # against cycling: move the reduced costs apart
            outcome, stalled = PERTURBED, 0
            for other in range(columns + work.counts[ROWS]):
                if abs(work.side[other]) == 1:
                    work.reduced[other] += work.side[other] * 1e-6 * (1 + (other * 0.6180339887) % 1)
    return FAILED
