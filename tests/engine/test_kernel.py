import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from pyomo_sdro.engine.lp.batch import INFEASIBLE, OPTIMAL, UNBOUNDED, Batch, LinearProgram, Pattern
from pyomo_sdro.engine.lp.cut_pool import CutPool
from pyomo_sdro.engine.lp.highs_solver import HighsSolver
from pyomo_sdro.engine.lp.kernel_solver import KernelSolver
from pyomo_sdro.engine.lp.simplex import data

MEMBERS = np.arange(6)
NONE = np.zeros(0, dtype=np.int64)


@pytest.fixture(params=["inverse", "factors", "growing"])
def form(request, monkeypatch):
    """Give small programs the forms of large ones. A growing basis is first inverted, and later factorised."""
    if request.param != "inverse":
        monkeypatch.setattr(data, "MOST_DENSE", 0 if request.param == "factors" else 5)
        monkeypatch.setattr(data, "LEAST_LAZY", 99 if request.param == "factors" else 0)
    return request.param


def bounds_around(rng, centre, absent):
    lower, upper = centre - rng.integers(0, 3, len(centre)), centre + rng.integers(0, 3, len(centre))
    return np.where(rng.random(len(centre)) < absent, -np.inf, lower), np.where(
        rng.random(len(centre)) < absent, np.inf, upper
    )


def random_batch(seed, kind):
    """Small whole numbers make most vertices degenerate. The last two columns are the pool's helpers."""
    rng = np.random.default_rng(seed)
    rows, columns = int(rng.integers(0, 12)), int(rng.integers(5, 18))
    matrix = rng.integers(-3, 4, (rows, columns)) * (rng.random((rows, columns)) < 0.5) * 1.0
    point = rng.integers(-3, 4, columns) * 1.0
    cost = rng.integers(-2, 3, columns) * (rng.random(columns) < (0.3 if kind == "degenerate" else 1)) * 1.0
    lower, upper = bounds_around(rng, point, 0.5 if kind == "unbounded" else 0.15)
    row_lower, row_upper = bounds_around(rng, matrix @ point, 0.3)
    spread = 4 if kind == "badly scaled" else 0
    row_unit, unit = 10 ** rng.uniform(-spread, spread, rows), 10 ** rng.uniform(-spread, spread, columns)
    matrix, cost, lower, upper = matrix * row_unit[:, None] / unit, cost / unit, lower * unit, upper * unit
    entries = (np.array([0]), np.array([1])) if rows and seed % 3 == 0 else (NONE, NONE)
    pattern = Pattern(np.arange(rows), np.arange(3), np.array([0, 2]) if seed % 2 else NONE, *entries)
    move = rng.integers(-4, 5, (6, rows)) * (rng.random((6, rows)) < (0.5 if kind == "infeasible" else 0.08))
    batch = Batch(
        (row_lower + move) * row_unit,
        (row_upper + move) * row_unit,
        lower[:3] - rng.integers(0, 2, (6, 3)) * unit[:3],
        np.tile(upper[:3], (6, 1)),
        np.ascontiguousarray(
            cost[pattern.cost_columns]
            + rng.integers(-1, 2, (6, len(pattern.cost_columns))) / unit[pattern.cost_columns]
        ),
        np.ascontiguousarray(matrix[entries] * rng.integers(0, 3, (6, len(entries[0])))),
    )
    matrix[entries] = 0
    program = LinearProgram(cost, lower, upper, sparse.csr_array(matrix), row_lower, row_upper, pattern, np.arange(3))
    cuts = rng.integers(-3, 4, (int(rng.integers(0, 80)), 5)) / unit[[0, 1, 2, -2, -1]]
    cuts[:, 3:] *= rng.random((len(cuts), 2)) < 0.3
    return program, batch, cuts, cuts @ (point * unit)[[0, 1, 2, -2, -1]] - rng.integers(0, 6, len(cuts))


def cold(program, batch, member, cuts, cut_lower):
    """The same LP, written out whole for SciPy."""
    pattern, matrix, cost = program.pattern, program.matrix.toarray(), program.cost.copy()
    matrix[pattern.entry_rows, pattern.entry_columns], cost[pattern.cost_columns] = (
        batch.coefficients[member],
        batch.cost[member],
    )
    bounds = np.column_stack([program.lower, program.upper])
    bounds[:3] = np.column_stack([batch.lower[member], batch.upper[member]])
    wide = np.zeros((len(cuts), len(cost)))
    wide[:, [0, 1, 2, -2, -1]] = cuts
    rows = np.vstack([matrix, -matrix, -wide])
    sides = np.concatenate([batch.row_upper[member], -batch.row_lower[member], -cut_lower])
    return linprog(cost, rows[sides < np.inf], sides[sides < np.inf], bounds=bounds, options={"presolve": False})


@pytest.mark.parametrize("kind", ["plain", "degenerate", "infeasible", "unbounded", "badly scaled"])
def test_kernel_and_warm_highs_agree_with_cold_solves(kind, form):
    seen, missed = [], 0
    for seed in range(120 if form == "inverse" else 40):
        program, batch, cuts, cut_lower = random_batch(seed, kind)
        pool, shift = CutPool(2), np.zeros((1, len(program.row_lower)))
        pool.add_helpers("test", program.lower[-2:], program.upper[-2:])
        solvers = KernelSolver(program, pool), HighsSolver(program, pool)
        for count in (len(cuts) // 2, len(cuts)):
            new = slice(pool.count, count)
            pool.add(cuts[new, :3], cut_lower[new], sparse.csr_array(cuts[new, 3:]))
            found = [solver.solve(batch, MEMBERS, shift, True) for solver in solvers]
            assert found[0].status.tolist() == found[1].status.tolist()
            optimal = found[0].status == OPTIMAL
            assert found[0].objective[optimal] == pytest.approx(found[1].objective[optimal], rel=1e-6, abs=1e-6)
            seen += found[0].status.tolist()
        expected = cold(program, batch, 5, cuts, cut_lower)
        if expected.status != 4:
            assert found[0].status[5] == {0: OPTIMAL, 2: INFEASIBLE, 3: UNBOUNDED}[expected.status]
            assert expected.status or found[0].objective[5] == pytest.approx(expected.fun, rel=1e-6, abs=1e-6)
        missed += solvers[0].missed
    assert {"infeasible": INFEASIBLE, "unbounded": UNBOUNDED}.get(kind, OPTIMAL) in seen
    assert missed <= 0.05 * seen.count(OPTIMAL), "the kernel left its work to HiGHS"


def test_duals_bound_the_value_at_other_right_hand_sides(form):
    checked = 0
    for seed in range(2, 400, 6):  # these have fixed costs and coefficients
        program, batch, _, _ = random_batch(seed, "plain")
        found = KernelSolver(program, CutPool(2)).solve(batch, MEMBERS, np.zeros((1, len(program.row_lower))), False)
        optimal = np.flatnonzero(found.status == OPTIMAL)
        for one in optimal:
            for other in optimal:
                change = 0.0
                for duals, lower, upper in ((found.row_duals, *batch[:2]), (found.reduced_costs, *batch[2:4])):
                    for mask, bound in ((duals[one] > 1e-9, lower), (duals[one] < -1e-9, upper)):
                        change += duals[one, mask] @ (bound[other, mask] - bound[one, mask])
                assert found.objective[one] + change <= found.objective[other] + 1e-7
                checked += 1
    assert checked > 500
