"""Stages with dozens of convex terms, which interior point methods solve, against the whole tree in cvxpy."""

from functools import cache

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_sdro as sdro
from pyomo_sdro.engine.lp.convex.model import ConvexModel
from pyomo_sdro.engine.lp.interior.solver import InteriorSolver
from tests.differential.convex_cases import CONSTRAINTS, TERMS
from tests.differential.many_terms import Products
from tests.models import solve

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:cvxpy", "ignore::RuntimeWarning:cvxpy")


@cache
def case(seed, stages=2):
    term, constraint = list(TERMS)[seed % len(TERMS)], list(CONSTRAINTS)[seed % len(CONSTRAINTS)]
    found = Products(term, constraint, seed, products=4, stages=stages, outcomes=5 if stages == 2 else 2)
    return found, found.optimum()


@pytest.fixture
def interior(monkeypatch):
    """Require that the compiled method is used, and leaves few optima to the tangents."""
    solvers, original = [], InteriorSolver.__init__
    monkeypatch.setattr(InteriorSolver, "__init__", lambda new, *given: solvers.append(new) or original(new, *given))
    yield
    assert sum(solver.missed for solver in solvers) < 0.1 * sum(solver.tried for solver in solvers)


def check(results, optimum):
    slack = 3e-7 * abs(optimum)  # of cvxpy
    assert results.bound <= optimum + slack <= results.objective + 2 * slack
    assert [results.bound, results.objective] == pytest.approx([optimum] * 2, rel=1e-4)


@pytest.mark.parametrize("seed", range(len(TERMS)))
def test_two_stages(seed, interior):
    found, optimum = case(seed)
    check(solve("lshaped", found.model(), lp_solver="kernel"), optimum)


@pytest.mark.parametrize(("solver", "seed"), [("nested_benders", 19), ("sddp", 22), ("drsddp", 23)])
def test_three_stages(solver, seed, interior):
    found, optimum = case(seed, 3)
    check(solve(solver, found.model(), lp_solver="kernel"), optimum)


@pytest.mark.parametrize("seed", [0, 1, 3, 8, 10, 11])
def test_one_program_needs_no_tangents(seed, monkeypatch):
    monkeypatch.delattr(ConvexModel, "_solve_continuous")
    found, optimum = case(seed)
    check(solve("extensive", found.model()), optimum)


@pytest.mark.parametrize(("solver", "seed"), [("sd", 0), ("drsd", 3), ("msd", 4)])
def test_stored_duals_bound_other_outcomes(solver, seed, interior):
    found, optimum = case(seed)
    results = solve(solver, found.model(), lp_solver="kernel", iteration_limit=60)
    assert results.objective == pytest.approx(optimum, rel=0.02)


@pytest.mark.parametrize(
    ("name", "component"),
    [
        ("risk", lambda: sdro.CVaR(alpha=0.6, weight=0.5)),
        ("doubt", lambda: sdro.Wasserstein(radius=0.5)),
        ("doubt", lambda: sdro.KullbackLeibler(radius=0.1)),
    ],
)
def test_measures_and_sets(name, component, interior):
    m = case(8)[0].model()
    m.add_component(name, component())
    check(solve("lshaped", m, lp_solver="kernel"), solve("extensive", m).objective)


def test_integers_in_the_first_stage(interior):
    found = case(3)[0]
    m = found.model()
    m.stage[0].opened = pyo.Var(range(2), domain=pyo.Binary)
    m.stage[0].needs = pyo.Constraint(range(2), rule=lambda b, i: b.made[i] <= b.made[i].ub * b.opened[i])
    m.stage[0].cost.expr += found.money * (0.1 * m.stage[0].opened[0] + 50 * m.stage[0].opened[1])
    check(solve("lshaped", m, lp_solver="kernel"), solve("extensive", m).objective)


def test_outcomes_that_a_poor_first_decision_makes_infeasible(interior):
    m = case(8)[0].model()
    least = 3.7 * case(8)[0].size
    m.stage[1].reserve = pyo.Constraint(expr=m.stage[1].made[0] + m.stage[0].made[1] >= 2 * least)
    results = solve("lshaped", m, lp_solver="kernel")
    check(results, solve("extensive", m).objective)
    assert results.objective > case(8)[1]


def grid(buses, outcomes):
    """Power flows on a ring with chords. The angles are free, and stand only in equations."""
    rng = np.random.default_rng(buses)
    lines = [(i, (i + 1) % buses) for i in range(buses)] + [(i, (i + 5) % buses) for i in range(0, buses, 3)]
    reactance, fuel = rng.uniform(0.02, 0.3, len(lines)), rng.uniform(0.01, 0.1, buses)
    m = pyo.ConcreteModel()
    build, run = m.build, m.run = sdro.Stage(), sdro.Stage()
    build.size = pyo.Var(range(buses), bounds=(0, 400))
    build.cost = pyo.Objective(expr=sum((10 + i % 7) * build.size[i] for i in range(buses)))
    run.demand = sdro.RandomVar(range(buses), distribution=rng.uniform(20, 150, (outcomes, buses)))
    run.made, run.shed = pyo.Var(range(buses), bounds=(0, None)), pyo.Var(range(buses), bounds=(0, None))
    run.angle, run.flow = pyo.Var(range(buses)), pyo.Var(lines, bounds=(-40, 40))
    run.rules = pyo.ConstraintList()
    for (i, j), x in zip(lines, reactance, strict=True):
        run.rules.add(run.flow[i, j] == 100 * (run.angle[i] - run.angle[j]) / x)
    for i in range(buses):
        arriving = sum(flow * ((line[1] == i) - (line[0] == i)) for line, flow in run.flow.items())
        run.rules.add(run.made[i] + run.shed[i] + arriving == run.demand[i])
        run.rules.add(run.made[i] <= build.size[i])
    run.cost = pyo.Objective(expr=sum(fuel[i] * run.made[i] ** 2 + 1000 * run.shed[i] for i in range(buses)))
    return m


def test_free_variables_in_equations_and_in_inequalities(interior):
    m = grid(12, 20)
    check(solve("lshaped", m, lp_solver="kernel"), solve("extensive", m).objective)
    m = Products("abs", "loss", 47, products=8, outcomes=8).model()
    check(solve("lshaped", m, lp_solver="kernel"), solve("extensive", m).objective)


def test_a_cycle_and_its_proof(interior):
    """Two regulators that share their noise cost twice what the Riccati equation gives for one."""
    m = pyo.ConcreteModel()

    def step(b, t):
        b.level, b.control = pyo.Var(range(2), bounds=(-10, 10)), pyo.Var(range(2))
        if t:
            b.shock = sdro.RandomVar(distribution=[-1.0, 1.0])
        before = [m.step[t - 1].level[i] + b.shock if t else 3 for i in range(2)]
        b.motion = pyo.Constraint(range(2), rule=lambda b, i: b.level[i] == before[i] + b.control[i])
        b.cost = pyo.Objective(expr=sum(b.level[i] ** 2 + 2 * b.control[i] ** 2 for i in range(2)))

    m.step = sdro.Stage(range(2), rule=step)
    m.again = sdro.Cycle(discount=0.7, start=m.step[1])
    curvature = constant = 0.0  # of the cost from a level, once the shock is added
    for _ in range(200):
        held = 1 + 0.7 * curvature
        curvature, constant = 2 * held / (2 + held), 0.7 * (constant + curvature)
    held = 1 + curvature
    optimum = 2 * (9 * 2 * held / (2 + held) + curvature + constant)
    results = solve("sddp", m, prove=True, iteration_limit=40)
    assert 0.999 * optimum <= results.bound <= optimum <= results.inner_bound <= 1.001 * optimum


def test_a_saved_policy_costs_what_the_solve_found(tmp_path, interior):
    found, optimum = case(19, 3)
    m = found.model()
    results = solve("sddp", m, lp_solver="kernel", workers=2)
    check(results, optimum)
    results.policy.save(tmp_path / "policy")
    before, after = (each.simulate(40, seed=1) for each in (results.policy, sdro.load_policy(tmp_path / "policy", m)))
    assert after.costs == pytest.approx(before.costs, rel=1e-4)
