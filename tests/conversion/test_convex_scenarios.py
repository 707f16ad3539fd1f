"""Convex terms in one model for each scenario, and in a time-indexed model."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_sdro as sdro
from tests.engine import test_convex_forms as forms
from tests.models import solve

RETURNS = (0.8, 1.0, 1.5)  # Pyomo drops the factor of one


def scenario(cost, limit, demand):
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = (pyo.Var(bounds=bounds) for bounds in (forms.X, forms.Y, forms.Z))
    m.cost = pyo.Objective(expr=forms.total(cost, m.x, m.y, m.z, demand))
    if limit:
        m.limit = pyo.Constraint(expr=limit(m.x, m.y, m.z, demand) <= 0)
    return m


@pytest.mark.parametrize("name", [*forms.COSTS, *(f"limit: {name}" for name in forms.LIMITS)])
def test_each_form_carries_over(name):
    terms = forms.COSTS.get(name), forms.LIMITS.get(name.removeprefix("limit: ")) if ":" in name else None
    m = sdro.from_scenarios([scenario(*terms, demand) for demand in forms.DEMANDS], first="x")
    assert solve("extensive", m).objective == pytest.approx(forms.optimum(*terms), rel=1e-5)


def test_a_term_that_one_scenario_lacks_does_not_limit_its_domain():
    def cost(x, y, z, d):
        return 3 * z + (d - 5) * -pyo.log(z + 1.5 + 0.1 * y) if d > 5 else 3 * z

    m = sdro.from_scenarios([scenario(cost, None, demand) for demand in forms.DEMANDS], first="x")
    paths = solve("lshaped", m).policy.simulate("all").frame.dropna(subset="z")
    assert paths.z.tolist() == pytest.approx([-2, 1 / 2.4 - 1.9, 3 / 2.2 - 1.9], abs=1e-2)


def saver(returns, weight=1.0, mutable=False):
    """The growth stands within the logarithm of the last year, and in a constraint before."""
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(0, len(returns))
    m.growth = pyo.Param(range(1, len(returns) + 1), initialize=dict(enumerate(returns, 1)), mutable=mutable)
    m.saved = pyo.Var(m.T, bounds=(0, None))
    m.utility = pyo.Var(m.T)

    def consumed(t):
        return (m.growth[t] * m.saved[t - 1] if t else 10) - m.saved[t]

    m.enjoy = pyo.Constraint(m.T, rule=lambda m, t: m.utility[t] <= weight * pyo.log(consumed(t)))
    m.total = pyo.Objective(expr=sum(m.utility.values()), sense=pyo.maximize)
    return m


SAVERS_OPTIMUM = 3 * np.log(10 / 3) + 3 * np.log(RETURNS).mean()


@pytest.mark.parametrize("dependence", ["tree", "independent"])
@pytest.mark.parametrize("mutable", [False, True])
def test_a_logarithm_over_time(dependence, mutable):
    models = [saver(returns, mutable=mutable) for returns in itertools.product(RETURNS, repeat=2)]
    results = solve("sdro", sdro.from_scenarios(models, over="T", dependence=dependence), tolerance=1e-6)
    assert results.objective == pytest.approx(SAVERS_OPTIMUM, rel=1e-5)
    (gained,) = results.policy.simulate([saver((1.5, 0.8), mutable=mutable)]).costs
    assert gained == pytest.approx(np.log((10 / 3) ** 3 * 1.5**2 * 0.8), rel=1e-3)
    with pytest.raises(sdro.DataError, match=r"nonlinear term of enjoy\[\d\]"):
        results.policy.simulate([saver((1.5, 0.8), weight=2, mutable=mutable)])


def test_a_logarithm_in_a_model_that_is_given_stages():
    m = saver((1, 1), mutable=True)
    sdro.add_stages(m, over=m.T, random={m.growth: list(RETURNS)})
    results = solve("sdro", m, tolerance=1e-6)
    assert results.objective == pytest.approx(SAVERS_OPTIMUM, rel=1e-5)
    (gained,) = results.policy.simulate([saver((1.2, 0.9), mutable=True)]).costs
    assert gained == pytest.approx(np.log((10 / 3) ** 3 * 1.2**2 * 0.9), rel=1e-3)
    with pytest.raises(sdro.SdroError, match=r"nonlinear term of enjoy\[\d\]"):
        results.policy.simulate([saver((1.2, 0.9), weight=2, mutable=True)])


@pytest.mark.parametrize("power", [2, 4])
def test_a_cycle_renews_the_initial_state_within_a_term(power):
    def model(price):
        m = pyo.ConcreteModel()
        m.T = pyo.RangeSet(0, 1)
        m.level = pyo.Var(m.T, bounds=(1, 1))
        m.level[0].setlb(0)
        m.level[0].fix(0)
        m.cost = pyo.Objective(expr=price * m.level[1] + (m.level[1] - m.level[0]) ** power)
        return m

    m = sdro.from_scenarios([model(1), model(3)], over="T", dependence="independent")
    m.again = sdro.Cycle(discount=0.5)
    assert solve("sddp", m).bound == pytest.approx(1 + 2 / 0.5, rel=1e-4)
