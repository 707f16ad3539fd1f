import copy
import pickle

import cloudpickle
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats

import pyomo_sdro as sdro
from pyomo_sdro.distributions.joint import Joint
from tests.models import newsvendor, solve

NORMAL = stats.Normal(mu=100, sigma=10)
MEANS = {
    "normal": (lambda: NORMAL, 100),
    "uniform": (lambda: stats.Uniform(a=50, b=70), 60),
    "truncated": (lambda: stats.truncate(NORMAL, 100, 200), 100 + 10 * np.sqrt(2 / np.pi)),
    "shifted": (lambda: 2 * NORMAL + 5, 205),
    "transformed": (lambda: stats.exp(NORMAL / 100), np.exp(1.005)),
    "bounded and transformed": (lambda: stats.exp(stats.Uniform(a=0, b=1)), np.e - 1),
    "folded": (lambda: abs(NORMAL), 100),
    "order statistic": (lambda: stats.order_statistic(NORMAL, r=2, n=3), 100),
    "mixture": (lambda: stats.Mixture([NORMAL, stats.Normal(mu=80, sigma=1)], weights=[0.25, 0.75]), 85),
    "made": (lambda: stats.make_distribution(stats.gamma)(a=90), 90),
    "old": (lambda: stats.truncnorm(-1, 1, 100, 10), 100),
    "old shifted discrete": (lambda: stats.poisson(3, loc=20.5), 23.5),
    "histogram": (lambda: stats.rv_histogram(([1, 1], [90, 100, 110])), 100),
    "in a sampler": (lambda: sdro.Sampler(lambda rng, size, law=NORMAL: law.sample(size, rng=rng)), 100),
}


def law_of(distribution, index=(None,)):
    joint = Joint()
    joint.add("d", distribution, index, list(range(len(index))))
    return joint.laws()[0][1]


@pytest.mark.parametrize("family", MEANS)
def test_a_law_survives_copying(family):
    make, mean = MEANS[family]
    model = newsvendor(make())
    law = law_of(model.sell.demand.distribution)
    twins = [
        law_of(twin.sell.demand.distribution) for twin in (model.clone(), cloudpickle.loads(cloudpickle.dumps(model)))
    ]
    twins += [copy.deepcopy(law)] + ([] if law.scipy() is None else [pickle.loads(pickle.dumps(law))])
    draws = law.sample(np.random.default_rng(0), 1000)
    assert abs(draws.mean() - mean) < 4 * draws.std() / np.sqrt(1000)
    for twin in twins:
        assert np.array_equal(twin.sample(np.random.default_rng(0), 1000), draws)


def test_every_discrete_family_keeps_its_shift():
    from scipy.stats._distr_params import distdiscrete

    for name, shapes in {name: shapes for name, shapes in distdiscrete if isinstance(name, str)}.items():
        law, plain = law_of(getattr(stats, name)(*shapes, loc=0.1)), law_of(getattr(stats, name)(*shapes))
        draws = [each.sample(np.random.default_rng(0), 5) for each in (law, plain)]
        assert draws[0] == pytest.approx(draws[1] + 0.1), name
        assert (law.finite() is None) == (plain.finite() is None), name


@pytest.mark.parametrize(
    ("distribution", "mean"),
    [(stats.binom(10, 0.5, 0.1), 5.1), (stats.rv_discrete(values=([0.5, 1.5], [0.5, 0.5]))(loc=2), 3)]
    + ([(stats.Binomial(n=10, p=0.3), 3)] if hasattr(stats, "Binomial") else []),
)
def test_a_short_support_is_listed(distribution, mean):
    law = law_of(distribution).finite()
    assert law.probabilities @ law.points == pytest.approx([mean])


def test_parameters_go_by_label():
    law = law_of(stats.norm(pd.Series({"s": 50, "n": 5}), scale=pd.Series({"n": 1e-9, "s": 1e-8})), ["n", "s"])
    assert law.sample(np.random.default_rng(0), 1) == pytest.approx(np.array([[5, 50]]))


def test_a_param_in_a_frozen_law_is_read_at_every_solve():
    data = pyo.ConcreteModel()
    data.mean = pyo.Param(initialize=100, mutable=True)
    model = newsvendor(stats.norm(data.mean, 1e-9))
    data.mean = 50
    assert solve("extensive", model, samples=2).objective == pytest.approx(-150)


def test_workers_and_a_saved_policy_keep_the_law(tmp_path):
    model = newsvendor(stats.truncate(NORMAL, 80, 120))
    alone, together = (solve("lshaped", model, samples=20, replications=2, workers=count) for count in (1, 2))
    assert together.objective == pytest.approx(alone.objective) and -300 < alone.objective < -270
    alone.policy.save(tmp_path / "p")
    for twin in (sdro.load_policy(tmp_path / "p", model.clone()), pickle.loads(pickle.dumps(alone.policy))):
        assert twin.simulate(10).costs == pytest.approx(alone.policy.simulate(10).costs)
