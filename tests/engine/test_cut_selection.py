"""Cut selection drops only cuts that change no LP."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse
from scipy.optimize import linprog

import pyomo_sdro as sdro
from pyomo_sdro.engine.lp.batch import Batch, LinearProgram, Pattern
from pyomo_sdro.engine.lp.cut_pool import CutPool
from pyomo_sdro.engine.lp.kernel import selection
from pyomo_sdro.engine.lp.kernel.solver import KernelSolver
from tests.models import solve

NONE = np.zeros(0, dtype=np.int64)


@pytest.fixture
def eager(monkeypatch):
    """Select from small pools, whatever it costs. Gives the counts of cuts before and after each selection."""
    monkeypatch.setattr(selection, "GROUP", 8)
    monkeypatch.setattr(selection, "_WORK_OF_SELECTION", -1e12)
    counts, select = [], selection.CutSelection._select

    def counted(self, *arguments):
        before = self.cuts().count
        select(self, *arguments)
        counts.append((before, self.cuts().count))

    monkeypatch.setattr(selection.CutSelection, "_select", counted)
    return counts


@pytest.mark.parametrize("bounds", ["box", "half open", "given by the outcomes"])
@pytest.mark.parametrize("states", [1, 3])
def test_every_lp_has_the_optimum_of_all_cuts(states, bounds, eager):
    """The cuts are tangents of a bowl that rises. Outcomes give the state's costs, and may widen its bounds."""
    rng, count, given = np.random.default_rng(states), 12, np.arange(states if bounds.startswith("given") else 0)
    top = np.inf if bounds == "half open" else 1.0
    pattern = Pattern(NONE, given, np.arange(states), NONE, NONE)
    lower, upper = np.r_[-np.ones(states), -np.inf], np.r_[np.full(states, top), np.inf]
    no_rows = sparse.csr_array((0, states + 1)), np.zeros(0), np.zeros(0)
    program = LinearProgram(np.r_[np.zeros(states), 1], lower, upper, *no_rows, pattern, np.arange(states + 1))
    pool, nothing = CutPool(states), np.zeros((count, 0))
    pool.add_minorant(-100.0, np.full(states, 9.0))
    solver = KernelSolver(program, pool)
    twin = solver.with_costs_of(replace(program, cost=program.cost.copy()))
    for turn in range(6):
        for point in rng.uniform(-3, 3, (25, states)):
            pool.add_minorant(turn * rng.random() - point @ point, 2 * point)
        pool.add_feasibility(-rng.uniform(0.5, 4), -rng.random(states), "")
        reach = rng.uniform(1, 3, (count, len(given)))
        batch = Batch(nothing, nothing, -reach, reach, rng.uniform(-8, 8, (count, states)), nothing)
        found = (solver, twin)[turn % 2].solve(batch, np.arange(count), np.zeros((1, 0)), False)
        rows = -pool.shared[:, : pool.count].T, -pool.lower[: pool.count]
        for member in range(0, count, 2):
            box = np.column_stack([lower, upper])
            box[given] = reach[member, :, None] * [-1, 1]
            expected = linprog(np.append(batch.cost[member], 1), *rows, bounds=box)
            assert found.objective[member] == pytest.approx(expected.fun, abs=1e-6)
        for state in rng.uniform(-1, 1, (40, states)):
            on_states, least = pool.feasibility()
            if (on_states @ state >= least).all():
                assert pool.minorant_at_feasible(state) == pytest.approx(pool.minorant_at(state), abs=1e-9)
    assert solver.missed == twin.missed == 0 and eager
    assert solver.selection.cuts().count < 0.8 * pool.count == 0.8 * 157


def two_lakes():
    """Fuel is limited, so some water must be kept: the model needs feasibility cuts."""

    def month(b, t):
        b.inflow = sdro.RandomVar(range(2), distribution=[[9, 4], [14, 21], [33, 12]] if t else [[15, 15]])
        b.stored, b.hydro = pyo.Var(range(2), bounds=(0, 90)), pyo.Var(range(2), bounds=(0, 30))
        b.fuel = pyo.Var(range(4), bounds=(0, 6))
        before = m.month[t - 1].stored if t else [45, 45]
        b.water = pyo.Constraint(range(2), rule=lambda b, i: b.stored[i] + b.hydro[i] <= before[i] + b.inflow[i])
        b.demand = pyo.Constraint(expr=b.hydro[0] + 0.8 * b.hydro[1] + sum(b.fuel.values()) >= 44)
        b.cost = pyo.Objective(expr=sum((1 + k) ** 2 * (1 + t % 3) * b.fuel[k] for k in range(4)))

    m = pyo.ConcreteModel()
    m.month = sdro.Stage(range(7), rule=month)
    return m


def test_a_run_with_feasibility_cuts_is_resumed_to_the_optimum_and_its_bound_never_falls(eager, tmp_path):
    expected = solve("extensive", two_lakes()).objective
    first = solve("sddp", two_lakes(), lp_solver="kernel", iteration_limit=15, checkpoint=tmp_path / "p")
    assert any(pool.reasons for pool in first.policy._rule.pools.values())
    resume = sdro.load_policy(tmp_path / "p", two_lakes())
    second = solve("sddp", two_lakes(), lp_solver="kernel", tolerance=1e-7, resume=resume)
    bounds = np.concatenate([first.history["bound"], second.history["bound"]])
    assert (np.diff(bounds) >= -1e-9 * expected).all()
    assert second.bound == pytest.approx(expected, rel=1e-6) == second.objective
    assert any(after < before for before, after in eager)


def endless_lake():
    def month(b, t):
        b.inflow = sdro.RandomVar(distribution=np.linspace(0, 60, 200) ** 1.1 if t else [30])
        b.stored, b.fuel = pyo.Var(bounds=(0, 150)), pyo.Var(range(9), bounds=(0, 8))
        b.demand = pyo.Constraint(expr=b.stored + 55 <= (m.month[0].stored if t else 50) + b.inflow + sum(b.fuel[:]))
        b.cost = pyo.Objective(expr=sum((1 + k) ** 2 * b.fuel[k] for k in range(9)))

    m = pyo.ConcreteModel()
    m.month = sdro.Stage(range(2), rule=month)
    m.cycle = sdro.Cycle(0.97)
    return m


def test_a_cycle_trains_as_without_selection_and_so_do_workers(monkeypatch):
    options = {"lp_solver": "kernel", "iteration_limit": 14, "tolerance": 0}
    sizes, note = [], selection.CutSelection.note_solves

    def noted(self, *arguments):
        note(self, *arguments)
        sizes.append(self.cuts().count / max(self._pool.count, 1))

    monkeypatch.setattr(selection.CutSelection, "note_solves", noted)
    selected = solve("sddp", endless_lake(), **options)
    monkeypatch.setattr(selection.CutSelection, "note_solves", lambda *arguments: None)
    plain = solve("sddp", endless_lake(), **options)
    assert min(sizes) < 0.5
    assert selected.history["bound"].tolist() == pytest.approx(plain.history["bound"].tolist(), rel=1e-9)
    spread = solve("sddp", endless_lake(), workers=2, resume=selected.policy, **options)
    assert (np.diff(spread.history["bound"]) >= 0).all()
    assert selected.bound * (1 - 1e-9) <= spread.bound <= spread.estimate.high
