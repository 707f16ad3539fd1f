"""A policy without cuts learns some before it follows many paths. The exact look-ahead is the reference."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

import pyomo_sdro as sdro
from benchmarks.policies import stores
from pyomo_sdro.policy import controller, learned_cuts
from tests.models import solve

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sdro.SdroWarning")


def averse(periods=3):
    model = stores(2, periods)
    model.risk = sdro.CVaR(0.6, 0.5)
    return model


def always(patch, learn):
    """Make learning seem to pay on any number of paths, or on none."""
    patch.setattr(learned_cuts._OffPlan, "look_ahead_work", lambda self: 20.0 if learn and len(self.paths) else 0.0)


def exact_costs(policy, *arguments, **options):
    with pytest.MonkeyPatch.context() as patch:
        always(patch, learn=False)
        return policy.simulate(*arguments, **options).costs


@pytest.mark.parametrize(
    ("build", "paths"),
    [
        (lambda: stores(3, 4), 300),
        (averse, 200),
        (lambda: stores(1, 3, "convex"), 20),
        (lambda: stores(1, 3, "integer"), 20),
    ],
)
def test_learned_cuts_cost_what_the_look_ahead_costs(build, paths, monkeypatch):
    always(monkeypatch, learn=True)
    policy = solve("extensive", build(), samples=4).policy
    policy.simulate(1)
    with monkeypatch.context() as patch:
        patch.setattr(controller.Controller, "_look_ahead", None)
        costs = policy.simulate(paths).costs
    assert costs.mean() == pytest.approx(exact_costs(policy, paths).mean(), rel=3e-3)


def test_other_paths_get_cuts_of_their_own(monkeypatch):
    policy = solve("extensive", stores(3, 4), samples=5).policy
    scarce = {"distribution": stores(3, 4, demand=stats.gamma(2)), "state": {"stock": [25, 0, 12]}}
    reference = exact_costs(policy, 300, **scarce)
    always(monkeypatch, learn=True)
    policy.simulate(10)
    monkeypatch.setattr(controller.Controller, "_look_ahead", None)
    assert policy.simulate(300, **scarce).costs.mean() == pytest.approx(reference.mean(), rel=3e-3)


def test_a_simulation_depends_neither_on_earlier_ones_nor_on_saving(tmp_path):
    model = stores(3, 5)
    policy = solve("extensive", model, samples=5).policy
    few = policy.simulate(20).costs
    many = policy.simulate(1000).costs
    assert policy._learned._for_declared is not None
    assert np.array_equal(policy.simulate(20).costs, few)
    policy.save(tmp_path / "policy")
    for other in (policy, sdro.load_policy(tmp_path / "policy", model), pickle.loads(pickle.dumps(policy))):
        assert np.array_equal(other.simulate(1000).costs, many)


@pytest.mark.parametrize(("limit", "value"), [("LEARNING_SHARE", 1e-4), ("_passes_probes", lambda *_: False)])
def test_cuts_that_are_not_shown_to_be_good_are_not_used(limit, value, monkeypatch):
    policy = solve("extensive", averse(), samples=4).policy
    always(monkeypatch, learn=True)
    monkeypatch.setattr(learned_cuts, limit, value)
    assert np.array_equal(policy.simulate(50).costs, exact_costs(policy, 50))


def test_the_probes_notice_cuts_that_stopped_too_early(monkeypatch):
    policy = solve("extensive", averse(4), samples=4).policy
    always(monkeypatch, learn=True)
    monkeypatch.setattr(learned_cuts._Training, "reach", lambda *_: True)
    assert np.array_equal(policy.simulate(50).costs, exact_costs(policy, 50))


def test_a_path_has_a_decision_wherever_the_look_ahead_finds_one(monkeypatch):
    """The learned cuts are spoilt, so that they keep no stock for a stage in which nothing can be made."""
    model = stores(1, 4, demand=stats.randint(1, 6))
    model.period[3].shut = pyo.Constraint(expr=model.period[3].make[0] + model.period[3].lost[0] <= 0)
    policy = solve("extensive", model).policy
    careless = solve("sddp", stores(1, 4, demand=stats.randint(1, 6))).policy
    rule = learned_cuts.replace(policy._rule, solved=None, plan={}, pools=careless._rule.pools)
    monkeypatch.setattr(learned_cuts.LearnedCuts, "_rule_for", lambda *_: rule)
    assert np.isfinite(policy.simulate(30).costs).all()
