"""FTRAN and BTRAN with the LU factors of a large basis, and the factors' updates in product form.

The solves are hypersparse: a vector's nonzeros are marked in words of bits, so that a solve meets them in order and
spends no time on the zeros.
"""

from pyomo_sdro.common.arrays import Array
from pyomo_sdro.common.compiled import routine
from pyomo_sdro.common.records import Indices, after, highest_bit, lowest_bit
from pyomo_sdro.engine.lp.kernel.data import (
    L_BY_ROW,
    MARKS_IN_BLOCK,
    MOST_UPDATES,
    TRIANGLES,
    U_BY_ROW,
    UPDATES,
    Factors,
    L,
    Problem,
    U,
    Work,
)
from pyomo_sdro.engine.lp.kernel.lu import SLACK, WORD_MASK, WORD_SHIFT, words_for
from pyomo_sdro.engine.lp.kernel.tolerances import DROP_TOLERANCE, FACTOR_DROP_TOLERANCE
from pyomo_sdro.engine.lp.kernel.vectors import TINY, add, clear

_ENTRIES_PER_NONZERO = 25  # that a dense solve handles, in the time that a sparse one needs for a nonzero of its input
_WORK_PER_UPDATE = 10  # of passing over one, in entries
_LEAST_WEIGHT = 1e-4  # Rounding must not bring an updated steepest-edge weight to zero.


@routine
def _add_at_step(factors: Factors, step: int, amount: float) -> None:
    factors.by_step[step] += amount
    factors.marks[step >> WORD_SHIFT] |= 1 << (step & WORD_MASK)


@routine
def _blocks_of_marks(factors: Factors) -> int:
    return (words_for(factors.steps) + MARKS_IN_BLOCK - 1) // MARKS_IN_BLOCK


@routine
def _marked_words(factors: Factors, block: int) -> int:
    """How many words of this block a solve has to look at: none, or all that are in use."""
    marks = after(factors.marks, block * MARKS_IN_BLOCK)
    together = 0
    for word in range(MARKS_IN_BLOCK):
        together |= marks[word]
    return min(MARKS_IN_BLOCK, words_for(factors.steps) - block * MARKS_IN_BLOCK) if together else 0


@routine
def _solve_triangle(factors: Factors, triangle: int, ascending: bool) -> None:
    """Substitute through one triangle, in factors.by_step."""
    start = after(factors.start, triangle * factors.capacity)
    nonempty = after(factors.nonempty, triangle * factors.capacity)
    marks = factors.marks
    blocks = _blocks_of_marks(factors)
    for blocks_passed in range(blocks):
        block = blocks_passed if ascending else blocks - 1 - blocks_passed
        words = _marked_words(factors, block)
        for passed in range(words):
            word = block * MARKS_IN_BLOCK + (passed if ascending else words - 1 - passed)
            unvisited = nonempty[word]
            while marks[word] & unvisited:
                waiting = marks[word] & unvisited
                bit = lowest_bit(waiting) if ascending else highest_bit(waiting)
                unvisited ^= 1 << bit
                step = (word << WORD_SHIFT) + bit
                factor = factors.by_step[step]
                if abs(factor) > FACTOR_DROP_TOLERANCE:
                    for entry in range(start[step], start[step + 1]):
                        _add_at_step(factors, factors.index[entry], -factor * factors.value[entry])


@routine
def _solve_sparse(factors: Factors, forward: bool, result: Array, support: Indices, count: int) -> int:
    """Solve with both triangles, and move factors.by_step into the result. Return its new count.

    Forward, as in FTRAN, the result is by position. Else it is by basis row.
    """
    _solve_triangle(factors, L if forward else U_BY_ROW, True)
    _solve_triangle(factors, U if forward else L_BY_ROW, False)
    by_step = factors.by_step
    index_of = factors.step_position if forward else factors.step_row
    for block in range(_blocks_of_marks(factors)):
        for word in range(block * MARKS_IN_BLOCK, block * MARKS_IN_BLOCK + _marked_words(factors, block)):
            marked = factors.marks[word]
            factors.marks[word] = 0
            while marked:
                step = (word << WORD_SHIFT) + lowest_bit(marked)
                marked &= marked - 1
                value = by_step[step] * factors.reciprocal[step] if forward else by_step[step]
                by_step[step] = 0.0
                support[count] = index_of[step]
                result[index_of[step]] = value * (abs(value) > DROP_TOLERANCE)
                count += abs(value) > DROP_TOLERANCE
    return count


@routine
def _solve_dense(factors: Factors, result: Array) -> None:
    """The forward solve for a result with many nonzeros. It takes every entry, and so has no branch to mispredict."""
    by_step = factors.by_step
    index = factors.index
    value = factors.value
    entry_step = factors.entry_step
    for entry in range(L * factors.room, factors.lower_end):
        by_step[index[entry]] -= value[entry] * by_step[entry_step[entry]]
    for entry in range(factors.upper_end - 1, U * factors.room - 1, -1):
        by_step[index[entry]] -= value[entry] * by_step[entry_step[entry]]
    for step in range(factors.steps):
        result[factors.step_position[step]] = by_step[step] * factors.reciprocal[step]
        by_step[step] = 0.0
    for word in range(words_for(factors.steps)):
        factors.marks[word] = 0


@routine
def _apply_update(factors: Factors, update: int, forward: bool, vector: Array, support: Indices, count: int) -> int:
    """Apply one eta matrix, and return the vector's new count.

    Forward, a new column scatters one entry over the others, and a new row gathers them. Transposed, it is the reverse.
    """
    first = factors.update_start[update]
    last = factors.update_start[update + 1]
    position = factors.update_position[update]
    pivot = factors.update_pivot[update]
    is_column = pivot != 0
    diagonal = pivot if is_column else 1.0
    index = factors.index
    value = factors.value
    if is_column == forward:
        if abs(vector[position]) > DROP_TOLERANCE:
            factor = vector[position] * diagonal
            vector[position] = factor
            for entry in range(first, last):
                count = add(vector, support, count, index[entry], factor * value[entry])
        return count
    total = 0.0
    for entry in range(first, last):
        total += vector[index[entry]] * value[entry]
    if total != 0 or vector[position] != 0:
        count = add(vector, support, count, position, total)
        vector[position] = vector[position] * diagonal or TINY
    return count


@routine
def ftran(work: Work, factors: Factors) -> None:
    """Set work.column to the inverse times work.rhs, and clear that."""
    column = work.column
    support = work.column_support
    clear(column, support, work.column_count)
    for at in range(work.rhs_count):
        row = work.rhs_support[at]
        if factors.row_step[row] != SLACK:
            _add_at_step(factors, factors.row_step[row], work.rhs[row])
    in_factors = _solve_sparse(factors, True, column, support, 0)

    count = in_factors  # The logicals of the slack rows follow by substitution.
    for at in range(work.rhs_count):
        row = work.rhs_support[at]
        if factors.row_step[row] == SLACK:
            count = add(column, support, count, factors.slack_position[row], -work.rhs[row])
        work.rhs[row] = 0.0
    work.rhs_count = 0
    for at in range(in_factors):
        position = support[at]
        for entry in range(factors.slack_start[position], factors.slack_start[position + 1]):
            count = add(column, support, count, factors.index[entry], factors.value[entry] * column[position])

    for update in range(factors.updates):
        count = _apply_update(factors, update, True, column, support, count)
    kept = 0
    for at in range(count):
        position = support[at]
        support[kept] = position
        column[position] *= abs(column[position]) > DROP_TOLERANCE
        kept += column[position] != 0
    work.column_count = kept


@routine
def btran(problem: Problem, work: Work, factors: Factors) -> None:
    """Set work.rho to work.column times the inverse, and clear that."""
    column = work.column
    support = work.column_support
    count = work.column_count
    clear(work.rho, work.rho_support, work.rho_count)
    for update in range(factors.updates - 1, -1, -1):
        count = _apply_update(factors, update, False, column, support, count)
    in_slack_rows = 0
    for at in range(count):
        position = support[at]
        value = column[position]
        column[position] = 0.0
        step = factors.position_step[position]
        if step != SLACK:
            _add_at_step(factors, step, value * factors.reciprocal[step])
        elif abs(value) > DROP_TOLERANCE:
            program_row = factors.slack_row[position]
            work.rho[work.basis_row[program_row]] = -value
            work.rho_support[in_slack_rows] = work.basis_row[program_row]
            in_slack_rows += 1
            for entry in range(problem.row_start[program_row], problem.row_start[program_row + 1]):
                factorised = factors.factorised_position[problem.row_column[entry]]
                if factorised < factors.capacity - 1:
                    step = factors.position_step[factorised]
                    _add_at_step(factors, step, value * problem.row_value[entry] * factors.reciprocal[step])
    work.column_count = 0
    work.rho_count = _solve_sparse(factors, False, work.rho, work.rho_support, in_slack_rows)


@routine
def _ftran_rho(problem: Problem, work: Work, factors: Factors) -> None:
    """Set factors.scratch to the inverse times work.rho, for the weights. It is right only in work.column's support."""
    result = factors.scratch
    for at in range(work.rho_count):
        row = work.rho_support[at]
        if factors.row_step[row] != SLACK:
            _add_at_step(factors, factors.row_step[row], work.rho[row])
    if _ENTRIES_PER_NONZERO * work.rho_count > factors.entries + factors.steps:
        _solve_dense(factors, result)
    else:
        _solve_sparse(factors, True, result, factors.scratch_support, 0)
    wanted = work.column_count
    for at in range(wanted + factors.updates):
        position = work.column_support[at] if at < wanted else factors.update_position[at - wanted]
        if factors.position_step[position] == SLACK:
            program_row = factors.slack_row[position]
            total = -work.rho[work.basis_row[program_row]]
            for entry in range(problem.row_start[program_row], problem.row_start[program_row + 1]):
                total += problem.row_value[entry] * result[factors.factorised_position[problem.row_column[entry]]]
            result[position] = total
    for update in range(factors.updates):
        position = factors.update_position[update]
        pivot = factors.update_pivot[update]
        if pivot == 0:
            _apply_update(factors, update, True, result, factors.scratch_support, 0)
        elif result[position] != 0:
            factor = result[position] * pivot
            result[position] = factor
            for entry in range(factors.update_start[update], factors.update_start[update + 1]):
                result[factors.index[entry]] += factor * factors.value[entry]


@routine
def _store_update(work: Work, factors: Factors, position: int, pivot: float, sign: float) -> None:
    """Keep work.column as an eta matrix, or ask for a new factorisation."""
    update = factors.updates
    end = factors.update_start[update]
    factors.update_budget -= end - factors.update_start[0] + _WORK_PER_UPDATE * update
    is_full = update == MOST_UPDATES or end + work.column_count >= (UPDATES + 1) * factors.room
    if is_full or factors.update_budget < 0:
        factors.stale = True
        return
    for at in range(work.column_count):
        other = work.column_support[at]
        factors.index[end] = other
        factors.value[end] = sign * work.column[other]
        end += other != position
    factors.update_position[update] = position
    factors.update_pivot[update] = pivot
    factors.update_start[update + 1] = end
    factors.updates = update + 1


@routine
def replace_column(problem: Problem, work: Work, factors: Factors, leaving: int) -> None:
    """The update of a pivot, from the entering work.column and the leaving position's work.rho.

    The weights follow Forrest and Goldfarb, "Steepest-edge simplex algorithms for linear programming".
    """
    reciprocal = 1 / work.column[leaving]
    squared_length = 0.0
    for at in range(work.rho_count):
        squared_length += work.rho[work.rho_support[at]] ** 2
    if work.column_count > 1:  # or else the pivot changes no other row of the inverse
        _ftran_rho(problem, work, factors)
        products = factors.scratch
        for at in range(work.column_count):
            position = work.column_support[at]
            ratio = work.column[position] * reciprocal
            change = ratio * (ratio * squared_length - 2 * products[position])
            work.weight[position] = max(work.weight[position] + change, _LEAST_WEIGHT)
        for position in range(work.size):
            products[position] = 0.0
    work.weight[leaving] = squared_length * reciprocal * reciprocal
    _store_update(work, factors, leaving, reciprocal, -1.0)


@routine
def append_row(work: Work, factors: Factors) -> None:
    """Extend the factors by the last basis row, which holds only its logical. It gets the last step."""
    if factors.stale:
        return
    last = work.size - 1
    step = factors.steps
    factors.steps = step + 1
    factors.row_step[last] = step
    factors.position_step[last] = step
    factors.step_row[step] = last
    factors.step_position[step] = last
    factors.reciprocal[step] = -1.0
    factors.slack_start[last + 1] = factors.slack_start[last]
    if not step & WORD_MASK:  # it begins a new word
        for triangle in range(TRIANGLES):
            factors.nonempty[triangle * factors.capacity + (step >> WORD_SHIFT)] = 0


@routine
def replace_row(work: Work, factors: Factors, position: int) -> None:
    """Add work.column to the coefficients of the row whose logical is basic at this position.

    Its steepest-edge weight is a guess, until that logical leaves.
    """
    weight = 1.0
    for at in range(work.column_count):
        other = work.column_support[at]
        weight += work.column[other] ** 2 * work.weight[other]
    work.weight[position] = weight
    if not factors.stale:
        _store_update(work, factors, position, 0.0, 1.0)
