"""A bounded dual simplex on an explicit basis inverse, which solves a whole batch in one call.

The kernel claims only optimality, and only after checking it against the original data. It calls everything else
doubtful.
"""

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.common.compiled import built_from, compiled_in_place, inner
from pyomo_sdro.engine.lp.batch import DOUBTFUL, OPTIMAL, Batch, Pattern, Solutions
from pyomo_sdro.engine.lp.kernel_basis import refactor, reprice, settle
from pyomo_sdro.engine.lp.kernel_check import verified
from pyomo_sdro.engine.lp.kernel_data import CLEAN, FAILED, FRESH, PERTURBED, PIVOTS, ROWS, PoolView, Problem, Work
from pyomo_sdro.engine.lp.kernel_simplex import iterate
from pyomo_sdro.engine.lp.lagrangian import LOOSE


@inner
def _solve(problem: Problem, work: Work, pool: PoolView, invert: bool, new_costs: bool) -> float:
    """Solve warm, then from a new inverse, then from the logicals' basis. Return the objective, or NaN."""
    for attempt in range(3):
        invert |= attempt > 0 or work.counts[FRESH] == 1 or work.counts[PIVOTS] > 500 + 4 * work.counts[ROWS]
        if invert:
            work.counts[FRESH] |= attempt == 2
            refactor(problem, work)
        outcome, anew = PERTURBED if invert or new_costs else CLEAN, invert
        for _ in range(4):
            if outcome == PERTURBED:
                reprice(problem, work)
            far = settle(problem, work, anew)
            outcome, anew = iterate(problem, work, pool), True  # far bounds leave rounding errors in the values
            if outcome == FAILED or (outcome == CLEAN and not far):
                break
        if outcome == CLEAN:
            objective = verified(problem, work)
            if not np.isnan(objective):
                return objective
    work.counts[FRESH] = 1
    return np.nan


@inner
def _set_bounds(problem: Problem, work: Work, variable: int, lower: float, upper: float) -> None:
    """Only the check knows of a loose bound. An answer that needs one is left to HiGHS."""
    problem.lower[variable], problem.upper[variable] = lower, upper
    if lower < upper:
        lower, upper = lower if lower >= -LOOSE else -np.inf, upper if upper <= LOOSE else np.inf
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
@built_from(
    "kernel_basis.py",
    "kernel_check.py",
    "kernel_cuts.py",
    "kernel_data.py",
    "kernel_simplex.py",
    "batch.py",
    "lagrangian.py",
    "tangents.py",
)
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
