"""Convex models with known solutions, their edges, and what is refused."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize_scalar

import pyomo_sdro as sdro
from pyomo_sdro.reductions.chain import prepare
from tests.models import reservoir, solve

RETURNS = np.array([0.8, 1.1, 1.4])


def saver(utility, wealth, stages, discount=None):
    """Consume, and invest the rest at a random return."""
    m = pyo.ConcreteModel()

    def year(b, t):
        b.consumed, b.saved = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, 20 * wealth if discount else None))
        if t:
            b.growth = sdro.RandomVar(distribution=RETURNS)
        b.budget = pyo.Constraint(expr=b.consumed + b.saved <= (b.growth * m.year[t - 1].saved if t else wealth))
        b.utility = pyo.Objective(expr=utility(b.consumed), sense=pyo.maximize)

    m.year = sdro.Stage(range(stages), rule=year)
    if discount:
        m.again = sdro.Cycle(discount=discount, start=m.year[1])
    return m


@pytest.mark.parametrize(
    ("wealth", "aversion", "stages", "gap"),
    [(1e6, 3, 8, 1e-3), (1e-3, 2, 4, 2e-4), (100, 0.5, 4, 2e-4), (50, 10, 2, 2e-4), (100, 5, 15, 2e-2)],
)
def test_constant_relative_risk_aversion_at_any_scale(wealth, aversion, stages, gap):
    """Samuelson's solution: consumption is a share of wealth that depends only on the years left."""
    power = 1 - aversion
    parts = sum(np.mean(RETURNS**power) ** (t / aversion) for t in range(stages))
    m = saver(lambda consumed: consumed**power / power, wealth, stages)
    results = solve("sddp", m, iteration_limit=64, precision=0.9)
    optimum = parts**aversion * wealth**power / power
    assert results.bound / optimum == pytest.approx(1, rel=gap)
    assert results.bound >= optimum - 1e-7 * abs(optimum)
    assert m.year[0].consumed.value == pytest.approx(wealth / parts, rel=0.05)


@pytest.mark.parametrize("solver", ["extensive", "lshaped", "sddp"])
@pytest.mark.parametrize("rate", [1e-4, 1e-1])
def test_an_exponential_utility_whose_values_are_tiny(solver, rate):
    def loss(saved):
        return np.log(np.exp(-rate * (1000 - saved)) + np.mean(np.exp(-rate * RETURNS * saved)))

    best = minimize_scalar(loss, bounds=(0, 1000), options={"xatol": 1e-9})
    results = solve(solver, saver(lambda consumed: -pyo.exp(-rate * consumed), 1000, 2))
    assert results.objective / -np.exp(best.fun) == pytest.approx(1, rel=2e-4)


def test_a_logarithm_on_a_cycle():
    discount, wealth = 0.8, 100
    share = (1 - discount) / (2 - discount)  # the first two years are not discounted
    steps = np.log(1 - discount) + (discount * np.log(discount) + np.log(RETURNS).mean()) / (1 - discount)
    later = (np.log((1 - share) * wealth) + steps) / (1 - discount)
    results = solve("sddp", m := saver(pyo.log, wealth, 2, discount), iteration_limit=64, precision=0.9)
    optimum = np.log(share * wealth) + later
    assert optimum <= results.bound <= 1.0005 * optimum
    assert m.year[0].consumed.value == pytest.approx(share * wealth, rel=0.01)


def test_constant_relative_risk_aversion_on_a_cycle():
    growth = np.mean(RETURNS**-2.0)
    parts = 1 + growth ** (1 / 3) / (1 - (0.6 * growth) ** (1 / 3))
    results = solve("sddp", m := saver(lambda c: -(c**-2), 100, 2, 0.6), iteration_limit=64, precision=0.9)
    assert 0.98 <= results.bound / -(parts**3 / 100**2) <= 1
    assert m.year[0].consumed.value == pytest.approx(100 / parts, rel=0.02)


def test_choosing_units_heeds_the_time_limit():
    def check():
        raise TimeoutError

    with pytest.raises(TimeoutError):
        prepare(sdro.decompose(saver(lambda consumed: -1 / consumed, 1, 3)), check)


def two_stages(cost, constraint=None, demand=(1, 2, 4)):
    m = pyo.ConcreteModel()
    m.plan, m.react = sdro.Stage(), sdro.Stage()
    m.plan.x, m.react.y, m.react.z = pyo.Var(bounds=(0, 10)), pyo.Var(), pyo.Var(bounds=(0, None))
    m.react.d = sdro.RandomVar(distribution=list(demand))
    m.react.uses = pyo.Constraint(expr=m.react.d <= 1000 + m.plan.x)
    arguments = m.plan.x, m.react.y, m.react.z, m.react.d
    m.react.cost = pyo.Objective(expr=cost(*arguments))
    if constraint:
        m.react.curved = pyo.Constraint(expr=constraint(*arguments))
    return m


@pytest.mark.parametrize("solver", ["extensive", "lshaped", "nested_benders"])
def test_a_state_outside_a_domain_is_cut_off(solver):
    best = minimize_scalar(lambda x: 3 * x - np.log(x - np.array([1, 2, 4])).mean(), bounds=(4, 10))
    results = solve(solver, m := two_stages(lambda x, y, z, d: 3 * x - pyo.log(x - d)), tolerance=1e-6)
    assert (results.objective, m.plan.x.value) == (pytest.approx(best.fun, rel=2e-6), pytest.approx(best.x, rel=1e-3))
    results = solve(solver, two_stages(lambda x, y, z, d: x - pyo.log(x - d), demand=(1, 10)))
    assert results.stopped_by == "infeasible" and "domain of the logarithm" in results.message


@pytest.mark.parametrize("solver", ["extensive", "lshaped", "nested_benders"])
def test_a_cone_without_recourse_is_met_and_its_conflict_is_named(solver):
    def within(x, y, z, d):
        return (y - d) ** 2 + (y + 1) ** 2 <= x**2

    results = solve(solver, m := two_stages(lambda x, y, z, d: x, within))
    assert m.plan.x.value == pytest.approx(5 / np.sqrt(2), rel=2e-4)
    paths = results.policy.simulate("all").frame.query("stage == 'react'")
    assert (np.hypot(paths.y - paths.d, paths.y + 1) <= m.plan.x.value + 1e-5).all()
    results = solve(solver, two_stages(lambda x, y, z, d: x, within, demand=(1, 20)))
    assert results.stopped_by == "infeasible" and "react.curved" in results.message


@pytest.mark.parametrize("solver", ["extensive", "lshaped"])
@pytest.mark.parametrize(
    "cost",
    [lambda x, y, z, d: -pyo.log(z + d), lambda x, y, z, d: pyo.sqrt(y**2 + d) - 2 * y, lambda x, y, z, d: y**2 - z],
)
def test_an_unbounded_model(solver, cost):
    assert solve(solver, two_stages(cost)).stopped_by == "unbounded"


def test_a_cost_that_no_policy_keeps_finite_is_not_reported_as_a_number():
    m = saver(pyo.log, 10, 3)
    m.year[2].ruin = sdro.RandomVar(distribution=[0, 1])
    m.year[2].left = pyo.Constraint(expr=m.year[2].consumed <= 100 * m.year[2].ruin)
    for solver in ("extensive", "nested_benders"):
        results = solve(solver, m, lp_solver="kernel")
        assert results.objective_kind == "bound" and "is infinite" in results.message, results


def test_a_term_that_is_too_steep_to_follow_gives_no_exact_value():
    m = two_stages(lambda x, y, z, d: x + pyo.exp(10 * d - x / 100), demand=(-9, -8, 9))
    results = solve("lshaped", m)
    assert results.objective_kind == "bound" and "the exponential of term 1 in plan.x" in results.message


def test_a_sign_may_come_from_a_constraint():
    m = two_stages(lambda x, y, z, d: d / y + y + x)
    m.react.positive = pyo.Constraint(expr=2 * m.react.y >= 0.1)
    assert solve("sdro", m).objective == pytest.approx(2 * np.sqrt([1, 2, 4]).mean(), rel=1e-4)


@pytest.mark.parametrize(
    ("cost", "constraint", "words"),
    [
        (lambda x, y, z, d: pyo.log(z), None, r"log\(react.z\), and it is concave, but .* convex"),
        (lambda x, y, z, d: 1 / y, None, "denominator may be negative. Make that a variable"),
        (lambda x, y, z, d: y**3, None, "base may be negative"),
        (lambda x, y, z, d: x / z, None, r"plan.x/react.z, and a product or ratio .* x\*\*2 / y"),
        (lambda x, y, z, d: pyo.sqrt(y**2 - 1), None, "root of a sum of squares"),
        (lambda x, y, z, d: (y**2 - 1) ** 2, None, "neither linear, nor convex and never negative"),
        (lambda x, y, z, d: pyo.sin(y), None, "neither convex nor concave"),
        (lambda x, y, z, d: z**d, None, "exponent is not a plain number"),
        (lambda x, y, z, d: -(x**0.6) * z**0.6, None, r"a \+ b <= 1"),
        (
            lambda x, y, z, d: (d - 3) * pyo.exp(y),
            None,
            "exponential of react.y has the wrong sign when react.d = [12]",
        ),
        (lambda x, y, z, d: z, lambda x, y, z, d: (3 - d) * pyo.log(z) >= 1, "wrong sign when react.d = 4"),
        (lambda x, y, z, d: z, lambda x, y, z, d: z == pyo.exp(y), "react.curved .* An equation"),
        (lambda x, y, z, d: z, lambda x, y, z, d: x**2 <= y**2, "react.curved .* lower bounds of zero"),
    ],
)
def test_what_is_not_convex_is_named_with_the_reason(cost, constraint, words):
    with pytest.raises(sdro.UnsupportedError, match=words):
        solve("sdro", two_stages(cost, constraint))


def test_a_saved_policy_knows_its_functions(tmp_path):
    def model(power):
        return two_stages(lambda x, y, z, d: x + z**power, lambda x, y, z, d: pyo.sqrt(x) + z >= d)

    results = solve("lshaped", model(1.5))
    results.policy.save(tmp_path / "policy")
    opened = sdro.load_policy(tmp_path / "policy", model(1.5))
    paths = opened.simulate("all")
    short = (np.array([1, 2, 4]) - np.sqrt(results.first_stage["plan.x"])).clip(min=0)
    assert paths.costs == pytest.approx(results.first_stage["plan.x"] + short**1.5, rel=1e-5)
    with pytest.raises(sdro.PolicyError, match=r"power 1\.5"):
        sdro.load_policy(tmp_path / "policy", model(1.6))
    for write in (sdro.write_smps, sdro.write_sof):
        with pytest.raises(sdro.FormatError, match="the power"):
            write(model(1.5), tmp_path / "model")


def test_the_extensive_form_holds_the_true_functions():
    m = two_stages(lambda x, y, z, d: x + pyo.exp(-x) + d * abs(y - d) + z**1.5, lambda x, y, z, d: y**2 + 1 <= z**2)
    plain = pyo.TransformationFactory("sdro.extensive_form").create_using(m)
    if not (scip := pyo.SolverFactory("scip_direct")).available(exception_flag=False):
        pytest.skip("SCIP is not installed")
    scip.solve(plain)
    assert pyo.value(plain.objective) == pytest.approx(solve("extensive", m).objective, rel=1e-4)


@pytest.mark.parametrize(("risk", "lp_solver"), [({}, "kernel"), ({"risk": sdro.CVaR(0.5, weight=0.5)}, "highs")])
def test_the_dual_variant_under_chi_squared(risk, lp_solver, tmp_path):
    def model():
        return reservoir(3, (0, 30, 50, 100), doubt=sdro.ChiSquared(0.3), **risk)

    expected = solve("extensive", m := model()).objective
    results = solve("drsddp", m, variant="dual", lp_solver=lp_solver)
    assert [results.bound, results.objective] == pytest.approx([expected] * 2, rel=2e-4)
    results.policy.save(tmp_path / "policy")
    resumed = solve("drsddp", m, variant="dual", resume=sdro.load_policy(tmp_path / "policy", m), iteration_limit=1)
    assert resumed.bound == pytest.approx(expected, rel=2e-4)
    # The cone weighs the outcomes' own cuts anew at each state, which planes from a few worst cases cannot.
    dual, multi = (solve("drsddp", m, variant=each, iteration_limit=1).policy for each in ("dual", "multi_cut"))
    gains = [dual.future_cost(1, [level]).value - multi.future_cost(1, [level]).value for level in range(0, 200, 20)]
    assert min(gains) > -1e-3
