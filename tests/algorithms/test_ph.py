"""Progressive hedging against the extensive form."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_sdro as sdro
from benchmarks import shapes
from pyomo_sdro.engine.hedging.scenarios import ScenarioSolver
from pyomo_sdro.engine.hedging.simplices import minimise_on_simplices
from tests.differential.cases import Problem
from tests.differential.test_drivers_agree import sampled_cases
from tests.differential.test_integers_agree import with_integers
from tests.models import newsvendor, solve

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sdro.SdroWarning")


def hedged(case):
    measure = ("mean", "cvar", "pure cvar")[case.seed % 3]
    return replace(case, stages=min(case.stages, 3), free=False, measure=measure, ambiguity="none")


def brackets(model, sense, **options):
    """Whenever it stops, the optimum lies between its bound and its objective."""
    reference = solve("extensive", model, tolerance=1e-7)
    results = solve("ph", model, **options)
    if reference.stopped_by == "infeasible":
        assert results.stopped_by == "infeasible" or results.objective_kind == "bound"
        return results
    slack = 1e-5 * (1 + abs(reference.objective))
    assert sense * results.bound <= sense * reference.objective + slack
    assert results.objective_kind == "bound" or sense * results.objective >= sense * reference.objective - slack
    return results


@sampled_cases(0.15)
def test_random_linear_problems(case):
    brackets(Problem(hedged(case)).model(), -1 if case.maximise else 1, iteration_limit=8)


@sampled_cases(0.1)
def test_random_problems_with_integers(case):
    brackets(with_integers(hedged(case), "binary"), -1 if case.maximise else 1, iteration_limit=4)


@pytest.mark.parametrize(
    "build",
    [
        newsvendor,  # whose order has no upper bound
        lambda: newsvendor(risk=sdro.CVaR(0.7, 0.5)),
        lambda: shapes.cascade(2, 3, 3, risk=sdro.CVaR(0.6)),
        lambda: shapes.transport(4, 5, 5, soft=False),  # where the mean of feasible decisions is infeasible
        lambda: shapes.transport(4, 5, 5, whole=True),
    ],
)
def test_it_closes_the_gap_where_there_is_no_duality_gap(build):
    assert brackets(build(), 1, tolerance=1e-3).stopped_by == "gap"


def test_its_policy_costs_what_it_reports():
    model = shapes.cascade(2, 3, 2)
    results = solve("ph", model, iteration_limit=2)
    costs = results.policy.simulate(200).costs
    assert len(set(costs)) == 4  # the paths are equally likely
    assert sum(set(costs)) / 4 == pytest.approx(results.objective)


def test_scenarios_that_cannot_agree_are_proven_infeasible():
    m = pyo.ConcreteModel()
    m.a, m.b = sdro.Stage(), sdro.Stage()
    m.a.x = pyo.Var(bounds=(0, 10))
    m.b.need = sdro.RandomVar(distribution=[2, 7])
    m.b.y = pyo.Var(bounds=(0, 1))
    m.b.meet = pyo.Constraint(expr=m.a.x + m.b.y == m.b.need)
    m.cost = pyo.Objective(expr=m.a.x)
    assert solve("ph", m).stopped_by == "infeasible"


def test_a_subsolver_reaches_the_same_optimum():
    model = shapes.transport(3, 4, 4, whole=True)
    assert brackets(model, 1, tolerance=1e-3, subsolver="highs").stopped_by == "gap"


def test_the_first_iteration_has_a_bound_and_a_decision_without_a_mip_for_every_scenario(monkeypatch):
    free_mips = []
    solve_task = ScenarioSolver.solve

    def counted(self, task, relaxed=False):
        if not relaxed:
            free_mips.append((task.lower[:, :3] < task.upper[:, :3]).any(axis=1).sum())
        return solve_task(self, task, relaxed)

    monkeypatch.setattr(ScenarioSolver, "solve", counted)
    results = brackets(shapes.servers(3, 6, 12), 1, iteration_limit=1)
    assert np.isfinite(results.gap) and sum(free_mips) <= 1


def test_scenarios_agree_on_integers_that_are_no_states():
    """Were they to agree on the size alone, each could pay for just the share of the plant that suits it."""
    m = pyo.ConcreteModel()
    m.a, m.b = sdro.Stage(), sdro.Stage()
    m.a.build, m.a.size = pyo.Var(domain=pyo.Binary), pyo.Var(bounds=(0, 10))
    m.a.needs_plant = pyo.Constraint(expr=m.a.size <= 10 * m.a.build)
    m.b.need = sdro.RandomVar(distribution=[4, 10])
    m.b.lost = pyo.Var(bounds=(0, None))
    m.b.meet = pyo.Constraint(expr=m.a.size + m.b.lost >= m.b.need)
    m.cost = pyo.Objective(expr=6 * m.a.build + 2.5 * m.a.size + 4.5 * m.b.lost)
    assert brackets(m, 1, tolerance=1e-3).stopped_by == "gap"


@pytest.mark.parametrize("dimension", [1, 3, 12])
def test_the_steps_on_the_hulls_are_optimal(dimension):
    """On a simplex, no allowed vertex has a lower slope than the minimum itself."""
    rng = np.random.default_rng(dimension)
    vertices = rng.integers(0, 3, (200, 9, dimension)) * 10.0 ** rng.integers(-3, 4, (200, 1, 1))
    hessians = vertices @ vertices.transpose(0, 2, 1)
    scales = hessians.max(axis=(1, 2))[:, None]
    gradients = rng.normal(0, 0.3, (200, 9)) * scales
    allowed = (rng.random((200, 9)) < 0.8) | (np.arange(9) == 0)
    shares = minimise_on_simplices(hessians, gradients, allowed, np.eye(9)[[0] * 200])
    assert (shares >= 0).all() and not shares[~allowed].any() and np.allclose(shares.sum(axis=1), 1)
    slopes = np.einsum("svw,sw->sv", hessians, shares) + gradients
    assert (slopes >= (slopes * shares).sum(axis=1, keepdims=True) - 1e-7 * scales)[allowed].all()


def test_it_refuses_other_measures_and_curved_costs_by_name():
    with pytest.raises(sdro.UnsupportedError, match="the mean and CVaR"):
        solve("ph", newsvendor(ambiguity=sdro.Wasserstein(1)))
    with pytest.raises(sdro.UnsupportedError, match="linear costs"):
        solve("ph", shapes.newsvendor(2, 3, curved=True))
