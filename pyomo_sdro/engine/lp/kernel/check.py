"""Check the kernel's answer against the original data, by the rules of `lp.lagrangian`."""

import numpy as np

from pyomo_sdro.common.compiled import routine
from pyomo_sdro.common.tolerances import FEASIBILITY, LOOSE, NEGLIGIBLE, ROUNDING
from pyomo_sdro.engine.lp.kernel.data import Problem, Work
from pyomo_sdro.engine.lp.kernel.tolerances import RELATIVE_ERROR
from pyomo_sdro.engine.lp.kernel.vectors import cut_in, larger, smaller
from pyomo_sdro.engine.lp.lagrangian import DUAL_NOISE, LEAST_PAID, ROUNDINGS_IN_GAP

# A reduced cost is only rounding below `DUAL_NOISE`, plus this share of the largest dual. `lp.lagrangian` takes its
# share of the reduced cost's own terms instead, which here would cost a second sum. Either way the bound stays valid,
# since a reduced cost that counts as rounding is still charged.
_NOISE_OF_LARGEST_DUAL = 10 * ROUNDING

# The duality gap may be this share of the costs paid, plus a multiple of the bound's rounding.
_RELATIVE_GAP = 1e-9


@routine
def _is_usable(bound: float, value: float) -> bool:
    """Whether a dual may rest on this bound. A loose one counts only if the value is of its size."""
    return abs(bound) < larger(LOOSE, 2 * abs(value))


@routine
def _row_dual(problem: Problem, work: Work, row: int) -> float:
    """In the original units. It is zero if it points to no usable bound."""
    logical = problem.columns + row
    if work.basis_row[row] < 0 or work.position[logical] >= 0:
        return 0.0
    dual = work.reduced_cost[logical] / problem.unit[logical]
    bound = problem.lower[logical] if dual > 0 else problem.upper[logical]
    return dual if _is_usable(bound, work.value[logical] * problem.unit[logical]) else 0.0


@routine
def _recompute_answer(problem: Problem, work: Work) -> float:
    """Fill work.primal and work.dual. Return the size of the largest row dual.

    Only the columns' values and the rows' duals are taken from the simplex method. The rows' activities and the reduced
    costs are computed from them and the original data.
    """
    columns = problem.columns
    rows = problem.rows
    dense_width = problem.dense_width
    primal = work.primal
    dual = work.dual
    for column in range(columns):
        primal[column] = work.value[column] * problem.unit[column]
    for column in range(columns):
        dual[column] = problem.cost[column]
    largest = 0.0
    for row in range(rows):
        row_dual = _row_dual(problem, work, row)
        activity = 0.0
        for entry in range(problem.row_start[row], problem.row_start[row + 1]):
            activity += problem.original_value[entry] * primal[problem.row_column[entry]]
            dual[problem.row_column[entry]] -= problem.original_value[entry] * row_dual
        primal[columns + row] = activity
        dual[columns + row] = row_dual
        largest = max(largest, abs(row_dual))

    # Units are powers of two, so the scaled cuts are exactly those of the pool.
    point = work.cut_point
    cut_sum = work.cut_sum
    for index in range(problem.cut_width):
        point[index] = work.value[problem.cut_column[index]]
        cut_sum[index] = 0.0
    for slot in range(work.used_slots):
        logical = columns + rows + slot
        row_dual = _row_dual(problem, work, rows + slot)
        scaled_dual = row_dual * problem.unit[logical]
        cut, support = cut_in(problem, work, slot)
        activity = 0.0
        for index in range(dense_width):
            activity += cut[index] * point[index]
            cut_sum[index] += cut[index] * scaled_dual
        for listed in range(1, support[0] + 1):
            index = support[listed]
            activity += cut[index] * point[index]
            cut_sum[index] += cut[index] * scaled_dual
        primal[logical] = activity * problem.unit[logical]
        dual[logical] = row_dual
        largest = max(largest, abs(row_dual))
    for index in range(problem.cut_width):
        dual[problem.cut_column[index]] -= cut_sum[index] / problem.unit[problem.cut_column[index]]
    return largest


@routine
def verified_objective(problem: Problem, work: Work) -> float:
    """The duals' Lagrangian bound, if the answer is feasible and attains it in the original data. Else NaN.

    It leaves the values in work.primal, and in work.dual the duals that the bound rests on.
    """
    noise = DUAL_NOISE + _NOISE_OF_LARGEST_DUAL * _recompute_answer(problem, work)
    columns = problem.columns
    primal = work.primal
    duals = work.dual
    objective = 0.0
    paid = LEAST_PAID
    lagrangian = 0.0
    size_of_terms = 0.0
    gap = 0.0
    faults = 0
    for variable in range(columns + problem.rows + work.used_slots):
        value = primal[variable]
        dual = duals[variable]
        lower = problem.lower[variable]
        upper = problem.upper[variable]
        cost = problem.cost[variable]
        unit = problem.unit[variable]

        allowed = FEASIBILITY * smaller(unit, 1.0) + RELATIVE_ERROR * abs(value)
        is_feasible = (value >= lower - allowed) & (value <= upper + allowed)
        bound = lower if dual > 0 else upper
        rests_on_bound = _is_usable(bound, value) & ((abs(dual) > noise) | (variable >= columns))
        dual_matters = abs(dual) * larger(unit, 1.0) > FEASIBILITY + RELATIVE_ERROR * abs(cost)
        faults += (not is_feasible) | (dual_matters & (not rests_on_bound))

        # A reduced cost that rests on no bound is charged at the answer or near zero, whichever proves less.
        near_zero = smaller(larger(lower, 0.0), upper)
        cautious = value if dual * (value - near_zero) < 0 else near_zero
        charged_at = bound if rests_on_bound else cautious
        duals[variable] = dual if rests_on_bound else 0.0
        objective += cost * value
        paid += abs(cost * value)
        lagrangian += dual * charged_at
        size_of_terms += (abs(dual) + abs(cost)) * abs(charged_at)
        gap += abs(dual * (value - charged_at))
    rounding = ROUNDING * size_of_terms
    if faults or not gap <= _RELATIVE_GAP * paid + ROUNDINGS_IN_GAP * rounding:
        return np.nan
    return objective if abs(objective - lagrangian) + rounding <= NEGLIGIBLE else lagrangian - rounding
