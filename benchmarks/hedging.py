"""The driver `ph` on SIPLIB's integer problems, beside our other drivers and beside mpi-sppy's progressive hedging."""

import contextlib
import io
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.tee import capture_output
from scipy import sparse

import pyomo_sdro as sdro
from benchmarks.choice import gap_of, load_branch_and_bound
from benchmarks.measure import Table, solve
from pyomo_sdro.common.arrays import Array, distinct_rows
from pyomo_sdro.engine.control.run import relative_gap
from pyomo_sdro.engine.hedging.scenarios import Scenarios
from pyomo_sdro.engine.hedging.tree import Tree

SECONDS = 6

# For mpi-sppy: the penalty, as a multiple of each variable's cost, and the gap of a scenario's MIP.
THEIR_TUNING = {"sslp_5_25_50": (0.1, 1e-4), "dcap332_200": (1.0, 1e-4), "smkp_1": (1.0, 1e-2)}


class Ended(NamedTuple):
    seconds: float
    iterations: int
    bound: float
    cost: float  # of its decision


def _read(folder: Path, name: str) -> pyo.ConcreteModel:
    return sdro.read_smps(folder / "integer" / name / f"{name}.cor")


def beside_other_drivers(folder: Path, seconds: float = 5) -> Table:
    """Each solver gets the same time."""
    load_branch_and_bound()
    for name in ("dcap332_200", "smkp_1"):
        model = _read(folder, name)
        gaps = {solver: gap_of(solve(solver, model, time_limit=seconds)) for solver in ("ph", "lshaped", "extensive")}
        yield {f"gap after {seconds} s": name, **gaps}


def _plain_model(scenarios: Scenarios, number: int) -> pyo.ConcreteModel:
    """One scenario of a two-stage problem, with the first stage in `first` and its cost in `first_cost`."""
    program = scenarios.program
    pattern = program.pattern
    row_lower = program.row_lower.copy()
    row_upper = program.row_upper.copy()
    row_lower[pattern.rows], row_upper[pattern.rows], coefficients = (part[number] for part in scenarios.outcomes)
    places = pattern.entry_rows, pattern.entry_columns
    matrix = (program.matrix + sparse.csr_array((coefficients, places), shape=program.matrix.shape)).tolil()

    m = pyo.ConcreteModel()
    m.first = pyo.Var(range(len(scenarios.columns[0])))
    m.second = pyo.Var(range(len(scenarios.columns[1])))
    variables = [*m.first.values(), *m.second.values()]
    for column, variable in enumerate(variables):
        variable.bounds = float(scenarios.lower[number, column]), float(scenarios.upper[number, column])
        if scenarios.integer[column]:
            variable.domain = pyo.Binary if variable.bounds == (0, 1) else pyo.Integers
    m.rows = pyo.ConstraintList()
    for columns, values, low, high in zip(
        matrix.rows, matrix.data, row_lower.tolist(), row_upper.tolist(), strict=True
    ):
        body = pyo.quicksum(value * variables[column] for column, value in zip(columns, values, strict=True))
        m.rows.add(body == low if low == high else (low, body, high))
    costs = [cost * variable for cost, variable in zip(scenarios.cost[number].tolist(), variables, strict=True)]
    m.first_cost = pyo.Expression(expr=pyo.quicksum(costs[: len(m.first)]))
    m.cost = pyo.Objective(expr=m.first_cost + pyo.quicksum(costs[len(m.first) :]) + float(scenarios.constant[number]))
    return m


def _by_mpi_sppy(model: pyo.ConcreteModel, penalty: float, mip_gap: float, seconds: float) -> Ended:
    """It looks at its time limit between iterations. Its bound and its decision's cost are found afterwards, untimed.

    That stands for two spokes on cores of their own. One takes the Lagrangian bound of the last multipliers, and the
    other values the scenarios' decisions for as long as the time limit.
    """
    from mpisppy.extensions.coeff_rho import CoeffRho
    from mpisppy.opt.ph import PH
    from mpisppy.utils.sputils import attach_root_node

    graph = sdro.decompose(model)
    tree = Tree(graph)
    scenarios = Scenarios(graph, tree)
    models = {f"scenario{number}": _plain_model(scenarios, number) for number in range(tree.count)}
    for m, probability in zip(models.values(), tree.probabilities.tolist(), strict=True):
        attach_root_node(m, m.first_cost, [m.first])
        m._mpisppy_probability = probability
    for_highs = {"mip_rel_gap": mip_gap}
    options: dict[str, Any] = {
        "solver_name": "highs",
        "iter0_solver_options": for_highs,
        "iterk_solver_options": for_highs,
        "defaultPHrho": 1.0,
        "coeff_rho_options": {"multiplier": penalty},
        "linearize_proximal_terms": True,  # HiGHS takes no quadratic costs with integers
        "PHIterLimit": 1000,
        "convthresh": 1e-4,
        "time_limit": seconds,
    }
    options |= dict.fromkeys(["verbose", "display_progress", "display_timing"], False)

    started = time.perf_counter()
    method = PH(options, list(models), models.__getitem__, extensions=CoeffRho)
    _, _, first_bound = method.ph_main(finalize=False)
    spent = time.perf_counter() - started

    decisions = np.array([[variable.value for variable in m.first.values()] for m in models.values()])
    bound = max(first_bound, method.post_solve_bound(for_highs))
    cost = _best_cost(method, _candidates(decisions, tree.probabilities), max(mip_gap / 5, 1e-4), seconds)
    return Ended(spent, method._PHIter, bound, cost)


def _candidates(decisions: Array, probabilities: Array) -> Array:
    """The decision nearest to the consensus, the most that any scenario wants, and then all other decisions."""
    by_distance = decisions[np.argsort(np.abs(decisions - probabilities @ decisions).sum(axis=1))]
    candidates = np.insert(by_distance, 1, decisions.max(axis=0), axis=0)
    return candidates[distinct_rows(candidates.round(6))[0]]


def _best_cost(method: Any, candidates: Array, mip_gap: float, seconds: float) -> float:
    """Value one first decision after the other until the time is up."""
    method.disable_W_and_prox()
    deadline = time.perf_counter() + seconds
    best = np.inf
    for decision in candidates:
        method._fix_nonants({"ROOT": decision})
        method.solve_loop({"mip_rel_gap": mip_gap})
        best = min(best, method.Eobjective())
        if time.perf_counter() > deadline:
            break
    return best


def _row(name: str, side: str, ended: Ended) -> dict[str, object]:
    return {
        "instance": name,
        "by": side,
        "time": f"{ended.seconds:.1f} s",
        "iterations": ended.iterations,
        "bound": f"{ended.bound:,.2f}",
        "decision's cost": f"{ended.cost:,.2f}",
        "gap": f"{relative_gap(ended.bound, ended.cost):.2%}",
    }


def beside_mpi_sppy(folder: Path) -> Table:
    """Both sides get the same scenarios, time limit and core. Neither builds its Pyomo models within its time."""
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            import mpisppy.opt.ph  # noqa: F401
    except ImportError:
        yield {"skipped": "pip install mpi-sppy"}
        return
    load_branch_and_bound()
    for name, tuning in THEIR_TUNING.items():
        model = _read(folder, name)
        ours = solve("ph", model, time_limit=SECONDS)
        yield _row(name, "ph", Ended(ours.seconds, ours.iterations, ours.bound, ours.objective))
        with capture_output(capture_fd=True):  # HiGHS writes past Python's streams
            theirs = _by_mpi_sppy(model, *tuning, SECONDS)
        yield _row(name, "mpi-sppy", theirs)
