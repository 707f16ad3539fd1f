"""Create HiGHS models, and run them without believing a doubtful status."""

import threading
import time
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
SMALLEST = 1e-12  # HiGHS takes a coefficient of this size or less for zero, and allows no lower threshold

# In the solver's units a finite number may pass HiGHS's own thresholds for infinity.
_DEFAULTS = {"output_flag": False, "small_matrix_value": SMALLEST, "infinite_bound": np.inf, "infinite_cost": np.inf}
_LEAST_WATCHED = 5000  # coefficients. A smaller LP ends within a fraction of a second.
_LEAST_POLLED = 50_000  # coefficients. A smaller LP ends soon enough, and a call in every iteration would slow it.
_LEAST_APART = {True: 20_000, False: 500_000}  # coefficients of a MIP and of an LP that run in a thread of their own
_GRACE = 0.8  # seconds for which such a thread is waited for, once it has been told to stop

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
    model = _blank(**options)
    empty = np.zeros(0, dtype=np.int32)
    accept(model.addCols(len(cost), cost, lower, upper, 0, empty, empty, np.zeros(0)))
    if not len(cost):  # HiGHS does not check the rows of a model without columns
        accept(model.addCol(0.0, 0.0, 0.0, 0, empty, np.zeros(0)))
    add_rows(model, matrix, row_lower, row_upper)
    if integer is not None and integer.any():
        columns = np.flatnonzero(integer)
        accept(model.changeColsIntegrality(len(columns), indices(columns), np.ones(len(columns), dtype=np.uint8)))
    return model


def _blank(**options: Any) -> Highs:
    model = highspy.Highs()
    set_options(model, **_DEFAULTS | options)
    return model


def set_options(model: Highs, **options: Any) -> None:
    for name, value in options.items():
        if model.setOptionValue(name, value) == highspy.HighsStatus.kError:
            raise NumericalError(f"HiGHS {model.version()} refused the option {name}={value!r}. Update highspy.")


def add_rows(model: Highs, matrix: sparse.sparray, lower: Array, upper: Array) -> None:
    rows = matrix if isinstance(matrix, sparse.csr_array) else sparse.csr_array(matrix)
    accept(model.addRows(len(lower), lower, upper, rows.nnz, indices(rows.indptr), indices(rows.indices), rows.data))


def add_columns(model: Highs, matrix: sparse.sparray, cost: Array) -> None:
    """Add non-negative columns."""
    block, count = sparse.csc_array(matrix), len(cost)
    bounds = np.zeros(count), np.full(count, np.inf)
    accept(model.addCols(count, cost, *bounds, block.nnz, indices(block.indptr), indices(block.indices), block.data))


def set_costs(model: Highs, columns: Any, costs: Array) -> None:
    """Change the costs of columns given as `indices`."""
    accept(model.changeColsCost(len(columns), columns, costs))


def set_bounds(model: Highs, columns: Any, lower: Array, upper: Array) -> None:
    """Change the bounds of columns given as `indices`."""
    accept(model.changeColsBounds(len(columns), columns, lower, upper))


def set_row_bounds(model: Highs, rows: Any, lower: Array, upper: Array) -> None:
    """Change the bounds of rows given as `indices`."""
    if hasattr(model, "changeRowsBounds"):
        accept(model.changeRowsBounds(len(rows), rows, lower, upper))
    else:  # highspy 1.12
        for row, low, high in zip(rows.tolist(), lower.tolist(), upper.tolist(), strict=True):
            accept(model.changeRowBounds(row, low, high))


def accept(status: Any) -> None:
    """After an error HiGHS keeps its old data, and would solve another problem."""
    if status == highspy.HighsStatus.kError:
        raise NumericalError("HiGHS refused a coefficient or bound as too large. Rescale the model's units.")


def attempt(model: Highs, check: Callable[[], None] | None = None, mixed: bool = False, **options: Any) -> Any:
    """Run once, with these options for this run alone, and return the status.

    `check` is called while HiGHS works, which also lets Python see Ctrl-C. What it raises ends the solve, and may
    leave the model `abandoned`. If `check` is a method of something with a `deadline`, in the time of
    `time.monotonic`, HiGHS gets that as its time limit, which alone reaches the LPs within a MIP.
    """
    if check is not None and not mixed and model.getNumNz() < _LEAST_WATCHED:
        check()
        check = None
    deadline = getattr(getattr(check, "__self__", None), "deadline", np.inf)
    while True:
        if check is not None:
            check()
        if deadline < np.inf:
            spent = 0.0 if mixed else model.getRunTime()  # an LP's limit is on the sum of all runs
            options["time_limit"] = spent + max(deadline - time.monotonic(), 0.0) + 0.01
        before = {name: model.getOptionValue(name)[1] for name in options}
        set_options(model, **options)
        runner = _run_apart if model.getNumNz() >= _LEAST_APART[mixed] else _polled_run
        try:
            failed = (model.run() if check is None else runner(model, check)) == highspy.HighsStatus.kError
        finally:
            if not abandoned(model):
                set_options(model, **before)
        verdict = model.getModelStatus()
        if verdict != Verdict.kTimeLimit or deadline == np.inf:
            return Verdict.kSolveError if failed and verdict in (OPTIMAL, INFEASIBLE, UNBOUNDED) else verdict
        deadline = np.inf  # if `check` lets the solve go on


def abandoned(model: Highs) -> bool:
    """Whether HiGHS was left running on the model, which must then not be touched again."""
    return getattr(model, "abandoned", False)


def _run_apart(model: Highs, check: Callable[[], None]) -> Any:
    """Parts of HiGHS's presolve and root node heed no limit for minutes, so the caller must be able to walk away."""
    statuses = [highspy.HighsStatus.kError]

    def work() -> None:
        statuses.append(model.run())
        highspy.Highs.resetGlobalScheduler(False)  # this thread's own

    limit, thread = model.getOptionValue("time_limit")[1], threading.Thread(target=work, daemon=True)
    thread.start()
    try:
        while thread.is_alive():
            thread.join(0.05)
            check()
    except BaseException:
        model.abandoned = True
        set_options(model, time_limit=0.0)
        thread.join(_GRACE)
        if not thread.is_alive():
            model.abandoned = False
            set_options(model, time_limit=limit)
        raise
    return statuses[-1]


def _polled_run(model: Highs, check: Callable[[], None]) -> Any:
    raised: list[BaseException] = []

    def poll(event: Any) -> None:
        try:
            check()
        except BaseException as error:  # it cannot travel through HiGHS
            raised.append(error)
        event.interrupt(bool(raised))

    events = [model.cbMipInterrupt]
    if model.getNumNz() >= _LEAST_POLLED:
        events += [model.cbSimplexInterrupt, model.cbIpmInterrupt]
    for event in events:
        event.subscribe(poll)
    try:
        status = model.run()
    finally:
        for event in events:
            event.unsubscribe(poll)
    if raised:
        raise raised[0]
    return status


def run_mixed(model: Highs, integer: BoolArray, check: Callable[[], None] | None) -> Any:
    """As `run`. An answer counts only if it still meets the rows when its integers are rounded."""
    while (verdict := run(model, check, mixed=True)) == OPTIMAL and not _survives_rounding(model, integer):
        if model.getOptionValue("mip_feasibility_tolerance")[1] <= 1e-10:
            raise NumericalError(
                "A constraint holds only because a huge coefficient multiplies an integer that is a hair off a whole "
                "number. Use the smallest big-M that is valid. The log of tee=True names the largest coefficient."
            )
        set_options(model, mip_feasibility_tolerance=1e-10)
        accept(model.clearSolver())
    return verdict


def has_incumbent(model: Highs, integer: BoolArray) -> bool:
    """Whether a MIP that was cut short has found a feasible point."""
    return not abandoned(model) and model.getInfo().primal_solution_status == 2 and _survives_rounding(model, integer)


def has_feasible_pair(model: Highs) -> bool:
    """Whether an LP's run left primal and dual values that are both feasible, whatever its status."""
    info = model.getInfo()
    return info.primal_solution_status == info.dual_solution_status == 2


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


def run(model: Highs, check: Callable[[], None] | None = None, mixed: bool = False) -> Any:
    """Solve warm, and cold in other ways unless that is optimal. Return OPTIMAL, INFEASIBLE or UNBOUNDED."""
    verdicts = [attempt(model, check, mixed)]
    if verdicts[0] == OPTIMAL:
        return OPTIMAL
    if verdicts[0] in (UNBOUNDED, Verdict.kUnboundedOrInfeasible) and _without_optimum(model, check) == UNBOUNDED:
        return UNBOUNDED
    for options in _RETRIES:
        accept(model.clearSolver())
        verdict = attempt(model, check, mixed, **options)
        if verdict == OPTIMAL or (verdict == INFEASIBLE and verdict in verdicts):
            return verdict
        verdicts.append(verdict)
    if (without_optimum := _without_optimum(model, check)) is None:
        raise NumericalError(
            f"HiGHS failed in {len(verdicts)} ways, last with '{model.modelStatusToString(verdict)}'. "
            "Numbers that span many orders of magnitude are the usual cause."
        )
    return without_optimum


def _without_optimum(model: Highs, check: Callable[[], None] | None) -> Any:
    """Tell INFEASIBLE or UNBOUNDED, else None, by two easier problems: any feasible point, and the steepest ray."""
    program, other = model.getLp(), _blank()
    cost = np.array(program.col_cost_)
    program.col_cost_, program.offset_ = np.zeros(len(cost)), 0.0
    accept(other.passModel(program))
    if (verdict := attempt(other, check)) != OPTIMAL:
        return INFEASIBLE if verdict == INFEASIBLE else None
    program.col_cost_, program.integrality_ = cost, []
    for name, far in (("col_lower_", -1), ("col_upper_", 1), ("row_lower_", -np.inf), ("row_upper_", np.inf)):
        setattr(program, name, np.where(np.isfinite(getattr(program, name)), 0.0, far))
    accept(other.passModel(program))
    return UNBOUNDED if attempt(other, check) == OPTIMAL and other.getObjectiveValue() < -1e-7 else None
