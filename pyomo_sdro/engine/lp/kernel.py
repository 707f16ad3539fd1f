"""A bounded dual simplex on an explicit basis inverse, which solves a whole batch in one call.

Cuts stay outside: a violated one enters as a row, and leaves when its logical turns basic. The kernel claims only
optimality, and only after checking it against the original data. It calls everything else doubtful.

All compiled functions that call each other are in this file, because Numba's cache watches one file.
"""

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.common.compiled import compiled_in_place, inner
from pyomo_sdro.engine.lp.batch import DOUBTFUL, OPTIMAL, Batch, Pattern, Solutions
from pyomo_sdro.engine.lp.kernel_data import (
    AT_LOWER,
    AT_UPPER,
    FREE,
    FRESH,
    HELD,
    IN_COLUMN,
    IN_LINE,
    PIVOTS,
    ROWS,
    PoolView,
    Problem,
    Work,
)

_PRIMAL, _DUAL, _PIVOT, _ZERO = 1e-9, 1e-9, 1e-9, 1e-11
_ACCEPTED = 1e-7  # the error allowed in the check, which is HiGHS's default tolerance
_FAR = 1e9  # stands in for an infinite bound that a reduced cost points to. An answer that rests on it fails the check.
_FAILED, _CLEAN, _PERTURBED = 0, 1, 2


# The basis inverse


@inner
def _add_multiple(target: Array, factor: float, source: Array, count: int) -> None:
    for at in range(count):
        target[at] += factor * source[at]


@inner
def _nonzeros(vector: Array, count: int, found: IntArray) -> int:
    """Clear what is only rounding, and list where the rest is. Return how many those are."""
    listed = 0
    for at in range(count):
        kept = abs(vector[at]) > _ZERO
        vector[at], found[listed] = vector[at] if kept else 0.0, at
        listed += kept
    return listed


@inner
def _represent(problem: Problem, work: Work, variable: int) -> None:
    """Set work.column to the inverse times the variable's column."""
    columns, fixed, rows = len(problem.column_start) - 1, len(problem.row_start) - 1, work.counts[ROWS]
    for place in range(rows):
        work.column[place] = 0.0
    if variable >= columns:
        _add_multiple(work.column, -1.0, work.inverse[variable - columns], rows)
    else:
        for entry in range(problem.column_start[variable], problem.column_start[variable + 1]):
            _add_multiple(work.column, problem.column_value[entry], work.inverse[problem.column_row[entry]], rows)
        for row in range(fixed, rows):
            if work.cut_row[row - fixed, variable] != 0:
                _add_multiple(work.column, work.cut_row[row - fixed, variable], work.inverse[row], rows)
    work.counts[IN_COLUMN] = _nonzeros(work.column, rows, work.column_support)


@inner
def _take_line(work: Work, place: int) -> None:
    """Set work.line to the inverse's row for a place of the basis."""
    for row in range(work.counts[ROWS]):
        work.line[row] = work.inverse[row, place]
    work.counts[IN_LINE] = _nonzeros(work.line, work.counts[ROWS], work.line_support)


@inner
def _exchange(work: Work, leaving: int, variable: int) -> None:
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
                target[place] = new = new if abs(new) > _ZERO else 0.0
                weight[place] += new * new - old * old
        else:
            for listed in range(count):
                spot = np.uint64(work.column_support[listed])
                old = target[spot]
                new = old - factor * column[spot]
                target[spot] = new = new if abs(new) > _ZERO else 0.0
                weight[spot] += new * new - old * old
        target[leaving], length = factor, length + factor * factor
    weight[leaving] = length
    work.place[work.basis[leaving]] = -1
    work.basis[leaving], work.place[variable] = variable, leaving
    work.counts[PIVOTS] += 1


@inner
def _refactor(problem: Problem, work: Work) -> None:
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
            _represent(problem, work, variable)
            best, largest = -1, _PIVOT
            for listed in range(work.counts[IN_COLUMN]):
                place = work.column_support[listed]
                if not wanted[work.basis[place]] and abs(work.column[place]) > largest:
                    best, largest = place, abs(work.column[place])
            if best >= 0:
                _take_line(work, best)
                _exchange(work, best, variable)
    work.counts[PIVOTS], work.counts[FRESH] = 0, 0


@inner
def _price(problem: Problem, work: Work) -> None:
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
def _add_load(problem: Problem, work: Work, variable: int, amount: float) -> None:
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
def _absorb_load(work: Work) -> None:
    """Move the basic variables so that they balance work.load, and clear it."""
    rows = work.counts[ROWS]
    for place in range(rows):
        work.column[place] = 0.0
    for row in range(rows):
        if work.load[row] != 0:
            _add_multiple(work.column, work.load[row], work.inverse[row], rows)
            work.load[row] = 0.0
    for place in range(rows):
        work.value[np.uint64(work.basis[place])] -= work.column[place]


@inner
def _settle(problem: Problem, work: Work, anew: bool) -> bool:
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
        elif reduced > (_DUAL if lower > -np.inf else _ACCEPTED / 4):
            side, value = AT_LOWER, lower if lower > -np.inf else min(upper, 0.0) - _FAR
            far |= lower == -np.inf
        elif reduced < -(_DUAL if upper < np.inf else _ACCEPTED / 4):
            side, value = AT_UPPER, upper if upper < np.inf else max(lower, 0.0) + _FAR
            far |= upper == np.inf
        elif upper < np.inf and (work.side[variable] == AT_UPPER or lower == -np.inf):
            side, value = AT_UPPER, upper
        elif lower > -np.inf:
            side, value = AT_LOWER, lower
        else:
            side, value = FREE, 0.0
        work.side[variable] = side
        if value != work.value[variable]:
            _add_load(problem, work, variable, value - work.value[variable])
            work.value[variable] = value
    _absorb_load(work)
    return far


# Cuts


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
    """Add the cut as a row whose logical is basic, which leaves all reduced costs as they are."""
    row, shared = work.counts[ROWS], len(problem.shared)
    slot, logical = row - (len(problem.row_start) - 1), len(problem.column_start) - 1 + row
    _clear_slot(work, slot)
    line, activity, count = work.line, 0.0, 0
    for other in range(row):
        line[other] = work.inverse[row, other] = 0.0
    for at in range(shared + pool.rest_start[cut + 1] - pool.rest_start[cut]):
        if at < shared:
            column, value = problem.shared[at], pool.shared[at, cut]
        else:
            entry = pool.rest_start[cut] + at - shared
            column, value = pool.first_helper + pool.rest_helper[entry], pool.rest_value[entry]
        if value != 0:
            count += 1
            value *= problem.unit[column]
            work.cut_columns[slot, count], work.cut_row[slot, column] = column, value
            activity += value * work.value[column]
            if work.place[column] >= 0:
                for other in range(row):
                    line[other] += value * work.inverse[other, work.place[column]]
    line[row], work.weight[row] = -1.0, 0.0
    for other in range(row + 1):
        work.inverse[other, row] = line[other]
        work.weight[row] += line[other] * line[other]
    work.cut_columns[slot, 0], work.basis[row], work.place[logical], work.side[logical] = count, logical, row, HELD
    work.value[logical], work.reduced[logical], work.upper[logical] = activity, 0.0, np.inf
    work.lower[logical] = problem.lower[logical] = pool.lower[cut]
    work.counts[ROWS] = row + 1


@inner
def _enter_violated_cuts(problem: Problem, work: Work, pool: PoolView) -> bool:
    """Scan the whole pool. Enter the most violated cut of each helper, and of those without one."""
    slack, count, columns = pool.slack, pool.cuts, len(problem.column_start) - 1
    future = problem.shared[-1]
    allowed, line = 1e-8 + 1e-11 * abs(work.value[future] * problem.unit[future]), pool.shared[-1]
    for cut in range(count):
        slack[cut] = 1e-8 + (allowed if line[cut] != 0 else 0.0) + 1e-12 * abs(pool.lower[cut]) - pool.lower[cut]
    for at in range(len(problem.shared)):
        _add_multiple(slack, work.value[problem.shared[at]] * problem.unit[problem.shared[at]], pool.shared[at], count)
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


# The dual simplex


@inner
def _choose_leaving(work: Work) -> tuple[int, float]:
    """The place with the steepest infeasibility, and how far its variable is beyond its bound."""
    leaving, excess, best = -1, 0.0, 0.0
    for place in range(work.counts[ROWS]):
        variable = np.uint64(work.basis[place])
        value = work.value[variable]
        beyond = value - min(max(value, work.lower[variable]), work.upper[variable])
        if abs(beyond) > _PRIMAL + 1e-13 * abs(value) and beyond * beyond > best * max(work.weight[place], 1e-12):
            leaving, excess, best = place, beyond, beyond * beyond / max(work.weight[place], 1e-12)
    return leaving, excess


@inner
def _pivot_row(problem: Problem, work: Work, leaving: int) -> int:
    """Fill work.alpha, and list in work.touched where it is not zero. Return how many there are."""
    columns, fixed = len(problem.column_start) - 1, len(problem.row_start) - 1
    alpha, touched, count = work.alpha, work.touched, 0
    _take_line(work, leaving)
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
        if (abs(rate) if side == FREE else side * rate) > _PIVOT:
            candidates[count], size[count] = variable, abs(rate)
            ratio[count] = max(work.reduced[variable] / rate, 0.0)
            bound = min(bound, ratio[count] + _DUAL / abs(rate))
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
                following = min(following, ratio[at] + _DUAL / size[at])
        if not capacity < left - _PRIMAL or kept == 0:
            entering = candidates[best] if best >= 0 else -1
            if flipped:
                _absorb_load(work)
            return entering
        for at in range(kept, count):
            variable = candidates[at]
            value = work.upper[variable] if work.side[variable] == AT_LOWER else work.lower[variable]
            _add_load(problem, work, variable, value - work.value[variable])
            work.value[variable], work.side[variable] = value, -work.side[variable]
        left, count, bound, flipped = left - capacity, kept, following, True
    return -1


@inner
def _iterate(problem: Problem, work: Work, pool: PoolView) -> int:
    """Pivot from a dual feasible basis until no row and no cut is violated."""
    outcome, stalled, columns = _CLEAN, 0, len(problem.column_start) - 1
    for _ in range(200 + 20 * len(work.basis) + columns):
        leaving, excess = _choose_leaving(work)
        if leaving < 0:
            if pool.cuts and _enter_violated_cuts(problem, work, pool):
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
            return _FAILED
        _represent(problem, work, entering)
        if not abs(work.column[leaving] - pivot) <= 1e-6 * abs(pivot):
            return _FAILED
        bound = work.upper[out] if excess > 0 else work.lower[out]
        move = (work.value[out] - bound) / pivot
        for at in range(work.counts[IN_COLUMN]):
            place = np.uint64(work.column_support[at])
            work.value[np.uint64(work.basis[place])] -= move * work.column[place]
        work.value[entering] += move
        work.value[out], work.reduced[out], work.reduced[entering], work.side[entering] = bound, -step, 0.0, HELD
        work.side[out] = HELD if work.lower[out] == work.upper[out] else AT_UPPER if excess > 0 else AT_LOWER
        _exchange(work, leaving, entering)
        stalled = stalled + 1 if abs(step) < _DUAL else 0
        if stalled > 50 + work.counts[ROWS]:  # against cycling: move the reduced costs apart
            outcome, stalled = _PERTURBED, 0
            for other in range(columns + work.counts[ROWS]):
                if abs(work.side[other]) == 1:
                    work.reduced[other] += work.side[other] * 1e-6 * (1 + (other * 0.6180339887) % 1)
    return _FAILED


@inner
def _verified(problem: Problem, work: Work) -> float:
    """Return the objective if the answer is primal and dual feasible, without a gap, in the original data. Else NaN.

    It leaves the original primal values in work.answer, and the original duals in work.spare.
    """
    columns, fixed, rows = len(problem.column_start) - 1, len(problem.row_start) - 1, work.counts[ROWS]
    primal, dual, objective, size, wrong = work.answer, work.spare, 0.0, 1.0, False
    for column in range(columns):
        primal[column], dual[column] = work.value[column] * problem.unit[column], problem.cost[column]
        objective += dual[column] * primal[column]
        size += abs(dual[column] * primal[column])
    for row in range(rows):
        price, activity = work.reduced[columns + row] / problem.unit[columns + row], 0.0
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
        primal[columns + row], dual[columns + row] = activity, price
    gap = 0.0
    for variable in range(columns + rows):
        value, price, lower, upper = primal[variable], dual[variable], problem.lower[variable], problem.upper[variable]
        allowed = _ACCEPTED * min(problem.unit[variable], 1.0) + 1e-11 * abs(value)
        wrong |= not ((value >= lower - allowed) & (value <= upper + allowed))
        matters = abs(price) * max(problem.unit[variable], 1.0) > _ACCEPTED + 1e-11 * abs(problem.cost[variable])
        gap += abs(price * (value - (lower if price > 0 else upper))) if matters else 0.0
    return objective if not wrong and gap <= 1e-9 * size else np.nan


@inner
def _solve(problem: Problem, work: Work, pool: PoolView, refactor: bool, price: bool) -> float:
    """Solve warm, then from a new inverse, then from the logicals' basis. Return the objective, or NaN."""
    for attempt in range(3):
        refactor |= attempt > 0 or work.counts[FRESH] == 1 or work.counts[PIVOTS] > 500 + 4 * work.counts[ROWS]
        if refactor:
            work.counts[FRESH] |= attempt == 2
            _refactor(problem, work)
        outcome, anew = _PERTURBED if refactor or price else _CLEAN, refactor
        for _ in range(4):
            if outcome == _PERTURBED:
                _price(problem, work)
            far = _settle(problem, work, anew)
            outcome, anew = _iterate(problem, work, pool), True  # far bounds leave rounding errors in the values
            if outcome == _FAILED or (outcome == _CLEAN and not far):
                break
        if outcome == _CLEAN:
            objective = _verified(problem, work)
            if not np.isnan(objective):
                return objective
    work.counts[FRESH] = 1
    return np.nan


@inner
def _set_bounds(problem: Problem, work: Work, variable: int, lower: float, upper: float) -> None:
    problem.lower[variable], problem.upper[variable] = lower, upper
    work.lower[variable], work.upper[variable] = lower / problem.unit[variable], upper / problem.unit[variable]


@inner
def _solve_batch(
    problem: Problem, work: Work, pool: PoolView, pattern: Pattern, batch: Batch, members: IntArray, shift: Array,
    found: Solutions,
) -> int:  # fmt: skip
    columns, doubts = len(problem.column_start) - 1, 0
    if work.counts[FRESH]:
        for variable in range(columns + len(problem.row_start) - 1):
            _set_bounds(problem, work, variable, problem.lower[variable], problem.upper[variable])
    for at in range(len(members)):
        member, moved, new_costs, new_matrix = members[at], shift[min(at, len(shift) - 1)], False, False
        for place in range(len(pattern.rows)):
            lower, upper = batch.row_lower[member, place] - moved[place], batch.row_upper[member, place] - moved[place]
            _set_bounds(problem, work, columns + pattern.rows[place], lower, upper)
        for place in range(len(pattern.columns)):
            _set_bounds(problem, work, pattern.columns[place], batch.lower[member, place], batch.upper[member, place])
        for place in range(len(pattern.cost_columns)):
            new_costs |= problem.cost[pattern.cost_columns[place]] != batch.cost[member, place]
            problem.cost[pattern.cost_columns[place]] = batch.cost[member, place]
        for place in range(len(pattern.entry_rows)):
            value, entry = batch.coefficients[member, place], problem.entry_in_rows[place]
            new_matrix |= problem.original[entry] != value
            problem.original[entry] = value
            value *= problem.unit[pattern.entry_columns[place]] / problem.unit[columns + pattern.entry_rows[place]]
            problem.row_value[entry] = problem.column_value[problem.entry_in_columns[place]] = value
        objective = _solve(problem, work, pool, new_matrix, new_costs)
        found.status[at], found.objective[at] = (DOUBTFUL, 0.0) if np.isnan(objective) else (OPTIMAL, objective)
        doubts += found.status[at] == DOUBTFUL
        for place in range(len(pattern.rows)):
            found.row_duals[at, place] = work.spare[columns + pattern.rows[place]]
        for place in range(len(pattern.columns)):
            found.reduced_costs[at, place] = work.spare[pattern.columns[place]]
        for column in range(found.primal.shape[1]):
            found.primal[at, column] = work.answer[column]
    return doubts


@compiled_in_place
def solve_batch(
    problem: tuple,
    work: tuple,
    pool: tuple,
    pattern: tuple,
    batch: tuple,
    members: IntArray,
    shift: Array,
    found: tuple,
) -> int:
    """Fill `found`, and return how many members are doubtful. Numba takes plain tuples far faster than named ones."""
    named = Problem(*problem), Work(*work), PoolView(*pool), Pattern(*pattern), Batch(*batch)
    return _solve_batch(*named, members, shift, Solutions(*found))
