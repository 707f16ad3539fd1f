"""Create HiGHS models, and run them without believing a doubtful status."""

from collections.abc import Callable
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from pyomo_sdro.common.arrays import Array, BoolArray, IntArray
from pyomo_sdro.errors import NumericalError

Highs = Any
Verdict = highspy.HighsModelStatus
OPTIMAL, INFEASIBLE, UNBOUNDED = Verdict.kOptimal, Verdict.kInfeasible, Verdict.kUnbounded

# Ways to solve again from a cold start.
_RETRIES: tuple[dict[str, Any], ...] = (
    {"presolve": "off"},
    {"presolve": "off", "simplex_strategy": 4},
    {"presolve": "on", "simplex_scale_strategy": 4},
    {"presolve": "off", "solver": "ipm"},
    {"presolve": "on", "primal_feasibility_tolerance": 1e-6, "dual_feasibility_tolerance": 1e-6},
)


def indices(values: IntArray) -> Any:
    return np.ascontiguousarray(values, dtype=np.int32)


def create(
    cost: Array,
    lower: Array,
    upper: Array,
    matrix: sparse.sparray,
    row_lower: Array,
    row_upper: Array,
    integer: BoolArray | None = None,
    **options: Any,
) -> Highs:
    """Return a silent model. The thread count is left alone: the first solve in the process has fixed it."""
    model = highspy.Highs()
    for name, value in {"output_flag": False, "small_matrix_value": 1e-12, **options}.items():
        model.setOptionValue(name, value)
    empty = np.zeros(0, dtype=np.int32)
    _accept(model.addCols(len(cost), cost, lower, upper, 0, empty, empty, np.zeros(0)))
    if not len(cost):  # HiGHS does not check the rows of a model without columns
        model.addCol(0.0, 0.0, 0.0, 0, empty, np.zeros(0))
    add_rows(model, matrix, row_lower, row_upper)
    if integer is not None and integer.any():
        columns = np.flatnonzero(integer)
        model.changeColsIntegrality(len(columns), indices(columns), np.ones(len(columns), dtype=np.uint8))
    return model


def add_rows(model: Highs, matrix: sparse.sparray, lower: Array, upper: Array) -> None:
    rows = matrix if isinstance(matrix, sparse.csr_array) else sparse.csr_array(matrix)
    _accept(model.addRows(len(lower), lower, upper, rows.nnz, indices(rows.indptr), indices(rows.indices), rows.data))


def add_columns(model: Highs, matrix: sparse.sparray, cost: Array) -> None:
    """Add non-negative columns."""
    block, count = sparse.csc_array(matrix), len(cost)
    bounds = np.zeros(count), np.full(count, np.inf)
    _accept(model.addCols(count, cost, *bounds, block.nnz, indices(block.indptr), indices(block.indices), block.data))


def _accept(status: Any) -> None:
    if status == highspy.HighsStatus.kError:
        raise NumericalError("HiGHS refused a coefficient or bound as too large. Rescale the model's units.")


def attempt(model: Highs) -> Any:
    model.run()
    return model.getModelStatus()


def run(model: Highs, check: Callable[[], None] | None = None) -> Any:
    """Solve warm, and cold in other ways unless that is optimal. Return OPTIMAL, INFEASIBLE or UNBOUNDED.

    `check` is called while HiGHS works, which also lets Python see Ctrl-C. What it raises ends the solve.
    """
    if check is None:
        return _run(model)
    raised: list[BaseException] = []

    def poll(event: Any) -> None:
        try:
            check()
        except BaseException as error:  # it cannot travel through HiGHS
            raised.append(error)
        event.interrupt(bool(raised))

    events = model.cbSimplexInterrupt, model.cbIpmInterrupt, model.cbMipInterrupt
    for event in events:
        event.subscribe(poll)
    try:
        verdict = _run(model)
    finally:
        for event in events:
            event.unsubscribe(poll)
    if raised:
        raise raised[0]
    return verdict


def run_mixed(model: Highs, integer: BoolArray, check: Callable[[], None] | None) -> Any:
    """As `run`. An answer counts only if it still meets the rows when its integers are rounded."""
    while (verdict := run(model, check)) == OPTIMAL and not _survives_rounding(model, integer):
        if model.getOptionValue("mip_feasibility_tolerance")[1] <= 1e-10:
            raise NumericalError(
                "A constraint holds only because a huge coefficient multiplies an integer that is a hair off a whole "
                "number. Use the smallest big-M that is valid. The log of tee=True names the largest coefficient."
            )
        model.setOptionValue("mip_feasibility_tolerance", 1e-10)
        model.clearSolver()
    return verdict


def _survives_rounding(model: Highs, integer: BoolArray) -> bool:
    solution = model.getSolution()
    values = np.array(solution.col_value)
    if not (change := np.where(integer, values.round() - values, 0.0)).any():
        return True
    program = model.getLp()
    entries, by_column = program.a_matrix_, program.a_matrix_.format_ == highspy.MatrixFormat.kColwise
    layout = sparse.csc_array if by_column else sparse.csr_array
    matrix = layout((entries.value_, entries.index_, entries.start_), shape=(program.num_row_, program.num_col_))
    activity = np.array(solution.row_value) + matrix @ change
    allowed = 1e-5 + 1e-9 * np.abs(activity)
    return bool(((activity >= program.row_lower_ - allowed) & (activity <= program.row_upper_ + allowed)).all())


def _run(model: Highs) -> Any:
    verdicts = [attempt(model)]
    if verdicts[0] in (OPTIMAL, Verdict.kInterrupt):
        return verdicts[0]
    if verdicts[0] in (UNBOUNDED, Verdict.kUnboundedOrInfeasible) and _without_optimum(model) == UNBOUNDED:
        return UNBOUNDED
    for options in _RETRIES:
        before = {name: model.getOptionValue(name)[1] for name in options}
        for name, value in options.items():
            model.setOptionValue(name, value)
        model.clearSolver()
        verdict = attempt(model)
        for name, value in before.items():
            model.setOptionValue(name, value)
        if verdict in (OPTIMAL, Verdict.kInterrupt) or (verdict == INFEASIBLE and verdict in verdicts):
            return verdict
        verdicts.append(verdict)
    if (without_optimum := _without_optimum(model)) is None:
        raise NumericalError(
            f"HiGHS failed in {len(verdicts)} ways, last with '{model.modelStatusToString(verdict)}'. "
            "Numbers that span many orders of magnitude are the usual cause."
        )
    return without_optimum


def _without_optimum(model: Highs) -> Any:
    """Tell INFEASIBLE or UNBOUNDED, else None, by two easier problems: any feasible point, and the steepest ray."""
    program, other = model.getLp(), highspy.Highs()
    other.setOptionValue("output_flag", False)
    cost = np.array(program.col_cost_)
    program.col_cost_, program.offset_ = np.zeros(len(cost)), 0.0
    other.passModel(program)
    if (verdict := attempt(other)) != OPTIMAL:
        return INFEASIBLE if verdict == INFEASIBLE else None
    program.col_cost_, program.integrality_ = cost, []
    for name, far in (("col_lower_", -1), ("col_upper_", 1), ("row_lower_", -np.inf), ("row_upper_", np.inf)):
        setattr(program, name, np.where(np.isfinite(getattr(program, name)), 0.0, far))
    other.passModel(program)
    return UNBOUNDED if attempt(other) == OPTIMAL and other.getObjectiveValue() < -1e-7 else None


def set_row_bounds(model: Highs, rows: Any, lower: Array, upper: Array) -> None:
    """Change the bounds of rows given as `indices`."""
    if hasattr(model, "changeRowsBounds"):
        model.changeRowsBounds(len(rows), rows, lower, upper)
    else:  # highspy 1.12
        for row, low, high in zip(rows.tolist(), lower.tolist(), upper.tolist(), strict=True):
            model.changeRowBounds(row, low, high)
