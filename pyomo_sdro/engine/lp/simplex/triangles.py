"""Solves with the factors of a large basis, and their updates in product form.

A vector's nonzeros are marked in words of 32 bits, so a solve meets them in order and spends no time on the zeros.
"""

from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.common.records import after, highest_bit, lowest_bit
from pyomo_sdro.common.routines import routine
from pyomo_sdro.engine.lp.simplex.data import MOST_UPDATES, TINY, ZERO, Factors, Work
from pyomo_sdro.engine.lp.simplex.elimination import L_BY_ROW, U_BY_ROW, UPDATES, L, U
from pyomo_sdro.engine.lp.simplex.vectors import add, clear


@routine
def _sweep(factors: Factors, size: int, triangle: int, upwards: bool) -> None:
    """Solve with one triangle, in factors.ranked."""
    start = after(factors.start, triangle * factors.capacity)
    filled = after(factors.filled, triangle * factors.capacity)
    ranked, bits, index, value, words = factors.ranked, factors.bits, factors.index, factors.value, (size + 31) >> 5
    for step in range(words):
        word = step if upwards else words - 1 - step
        ahead = filled[word]
        while bits[word] & ahead:
            bit = lowest_bit(bits[word] & ahead) if upwards else highest_bit(bits[word] & ahead)
            ahead, rank = ahead ^ (1 << bit), (word << 5) + bit
            factor = ranked[rank]
            if abs(factor) > 1e-3 * ZERO:
                for entry in range(start[rank], start[rank + 1]):
                    other = index[entry]
                    ranked[other] -= factor * value[entry]
                    bits[other >> 5] |= 1 << (other & 31)


@routine
def _solve(factors: Factors, size: int, forward: bool, result: Array, support: IntArray) -> int:
    """Solve with both triangles, and move factors.ranked to places or else to seats. Return the count."""
    _sweep(factors, size, L if forward else U_BY_ROW, True)
    _sweep(factors, size, U if forward else L_BY_ROW, False)
    ranked, target, count = factors.ranked, factors.rank_place if forward else factors.rank_seat, 0
    for word in range((size + 31) >> 5):
        marked, factors.bits[word] = factors.bits[word], 0
        while marked:
            rank, marked = (word << 5) + lowest_bit(marked), marked & (marked - 1)
            value, ranked[rank] = ranked[rank] * factors.reciprocal[rank] if forward else ranked[rank], 0.0
            support[count], result[target[rank]] = target[rank], value * (abs(value) > ZERO)
            count += abs(value) > ZERO
    return count


@routine
def _apply_update(factors: Factors, update: int, forward: bool, vector: Array, support: IntArray, count: int) -> int:
    """A new column spreads one entry over the others and a new row gathers them, or the reverse when transposed."""
    first, last = factors.update_start[update], factors.update_start[update + 1]
    place, pivot = factors.update_place[update], factors.update_pivot[update]
    index, value = factors.index, factors.value
    if (pivot != 0) == forward:
        factor = vector[place]
        if abs(factor) > ZERO:
            vector[place] = factor = factor * pivot if pivot else factor
            for entry in range(first, last):
                count = add(vector, support, count, index[entry], factor * value[entry])
        return count
    total = 0.0
    for entry in range(first, last):
        total += vector[index[entry]] * value[entry]
    if total != 0 or vector[place] != 0:
        count = add(vector, support, count, place, total)
        vector[place] = vector[place] * (pivot if pivot else 1.0) or TINY
    return count


@routine
def _solve_forward(
    work: Work, factors: Factors, vector: Array, given: IntArray, count: int, result: Array, support: IntArray
) -> int:
    for at in range(count):
        rank = factors.seat_rank[given[at]]
        factors.ranked[rank] = vector[given[at]]
        factors.bits[rank >> 5] |= 1 << (rank & 31)
    count = _solve(factors, work.size, True, result, support)
    for update in range(factors.updates):
        count = _apply_update(factors, update, True, result, support, count)
    return count


@routine
def solve_load(work: Work, factors: Factors) -> None:
    column, support, kept = work.column, work.column_support, 0
    clear(column, support, work.column_count)
    for at in range(_solve_forward(work, factors, work.load, work.load_support, work.load_count, column, support)):
        place = support[at]
        support[kept], column[place] = place, column[place] * (abs(column[place]) > ZERO)
        kept += column[place] != 0
    clear(work.load, work.load_support, work.load_count)
    work.load_count, work.column_count = 0, kept


@routine
def solve_column(work: Work, factors: Factors) -> None:
    column, support, count = work.column, work.column_support, work.column_count
    for update in range(factors.updates - 1, -1, -1):
        count = _apply_update(factors, update, False, column, support, count)
    for at in range(count):
        rank = factors.place_rank[support[at]]
        factors.ranked[rank], column[support[at]] = column[support[at]] * factors.reciprocal[rank], 0.0
        factors.bits[rank >> 5] |= 1 << (rank & 31)
    clear(work.line, work.line_support, work.line_count)
    work.column_count, work.line_count = 0, _solve(factors, work.size, False, work.line, work.line_support)


@routine
def _store_update(work: Work, factors: Factors, place: int, pivot: float, sign: float) -> None:
    """Keep work.column as an update, or ask for a new factorisation."""
    update = factors.updates
    end = factors.update_start[update]
    factors.credit -= end - factors.update_start[0] + 10 * update
    if factors.credit < 0 or update == MOST_UPDATES or end + work.column_count >= (UPDATES + 1) * factors.room:
        factors.stale = True
        return
    for at in range(work.column_count):
        other = work.column_support[at]
        factors.index[end], factors.value[end] = other, sign * work.column[other]
        end += other != place
    factors.update_place[update], factors.update_pivot[update] = place, pivot
    factors.update_start[update + 1], factors.updates = end, update + 1


@routine
def replace_column(work: Work, factors: Factors, leaving: int) -> None:
    """The weights follow Forrest and Goldfarb, "Steepest-edge simplex algorithms for linear programming"."""
    reciprocal, length, products = 1 / work.column[leaving], 0.0, factors.other
    for at in range(work.line_count):
        length += work.line[work.line_support[at]] ** 2
    support = factors.other_support
    count = _solve_forward(work, factors, work.line, work.line_support, work.line_count, products, support)
    for at in range(work.column_count):
        place = work.column_support[at]
        ratio = work.column[place] * reciprocal
        work.weight[place] = max(work.weight[place] + ratio * (ratio * length - 2 * products[place]), 1e-4)
    clear(products, support, count)
    work.weight[leaving] = length * reciprocal * reciprocal
    _store_update(work, factors, leaving, reciprocal, -1.0)


@routine
def add_seat(work: Work, factors: Factors) -> None:
    """The last seat and place are new. They get the last rank."""
    last = work.size - 1
    factors.seat_rank[last] = factors.place_rank[last] = factors.rank_seat[last] = factors.rank_place[last] = last
    factors.reciprocal[last] = -1.0
    for triangle in range(0 if last & 31 else 4):
        factors.filled[triangle * factors.capacity + (last >> 5)] = 0


@routine
def replace_row(work: Work, factors: Factors, place: int) -> None:
    """The row's weight is a guess, until its logical leaves."""
    weight = 1.0
    for at in range(work.column_count):
        weight += work.column[work.column_support[at]] ** 2 * work.weight[work.column_support[at]]
    work.weight[place] = weight
    if not factors.stale:
        _store_update(work, factors, place, 0.0, 1.0)
