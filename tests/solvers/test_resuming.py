"""A change between a solve and its resumption never leaves a cut that does not hold."""

import functools
import os
import subprocess
import sys
import types
from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats

import pyomo_sdro as sdro
from pyomo_sdro.distributions.scipy_draws import ScipyDraws
from pyomo_sdro.policy.fingerprint import UNKNOWN, fingerprint
from tests.models import newsvendor, solve

DEMANDS, GAMMA = [20, 60, 100, 140], stats.gamma(25, scale=4)
SOURCE = """
import numpy as np, pyomo.environ as pyo, pyomo_sdro as sdro
SHARE, TABLE = 0.9, np.array([0.9])
def helper(): return 0.9
def mixed(share, costs, p): return (1 - share) * p + share * (np.arange(len(costs)) == costs.argmax())
class Base:
    common = 0.9
    def __init__(self, model):
        self.given, self._hidden, self.nested = model.share, 0.9, {"share": [model.share]}
class Measure(Base, sdro.RiskMeasure):
    def weights(self, costs, p): return mixed(EXPRESSION, costs, p)
class Set(Base, sdro.AmbiguitySet):
    def worst_case(self, costs, p, points): return mixed(EXPRESSION, costs, p)
"""
CHANGES = {
    "self.given": "model.share = 0",
    "self._hidden": "model.sell.own._hidden = 0",
    "pyo.value(self.nested['share'][0])": "model.share = 0",
    "self.common": "Base.common = 0",
    "SHARE": "SHARE = 0",
    "TABLE[0]": "TABLE[0] = 0",
    "helper()": "def helper(): return 0",
    "settings.share": "settings.share = 0",
    "model.share.value": "model.share = 0",
}


def with_own(kind, expression):
    model = newsvendor(DEMANDS)
    model.share = pyo.Param(initialize=0.9, mutable=True)
    script = {"__name__": "script", "model": model, "settings": types.ModuleType("settings")}
    script["settings"].share = 0.9
    exec(SOURCE.replace("EXPRESSION", expression), script)
    model.sell.own = script[kind](model)
    return model, script


@pytest.mark.parametrize(("kind", "expression"), [*(("Measure", each) for each in CHANGES), ("Set", "self.given")])
def test_a_change_to_a_users_measure_or_set_is_seen(kind, expression, tmp_path):
    model, script = with_own(kind, expression)
    first = solve("lshaped", model)
    again = solve("lshaped", model, resume=first.policy, iteration_limit=1)
    assert again.bound == pytest.approx(first.bound) and "dropped" not in again.message
    policy = solve("lshaped", model).policy
    exec(CHANGES[expression], script)
    policy.save(tmp_path / "policy")  # only after the change
    with pytest.warns(sdro.SdroWarning, match="dropped.*stage sell"):
        resumed = solve("lshaped", model, resume=sdro.load_policy(tmp_path / "policy", model))
    neutral = solve("extensive", newsvendor(DEMANDS)).objective
    assert [resumed.objective, resumed.bound] == pytest.approx([neutral] * 2, rel=1e-4)
    assert "dropped" in resumed.message and first.objective != pytest.approx(neutral, rel=0.1)


def test_a_measure_that_reads_its_surroundings_keeps_no_cuts(monkeypatch):
    model, script = with_own("Measure", "float(os.environ['SHARE'])")
    script["os"] = os
    monkeypatch.setenv("SHARE", "0.9")
    with pytest.warns(sdro.SdroWarning, match="cannot be seen"):
        solve("lshaped", model, resume=solve("lshaped", model).policy)


@pytest.mark.parametrize(
    ("solver", "options"),
    [("lshaped", {"samples": 1200}), ("sd", {"tolerance": "loose"}), ("msd", {"tolerance": "loose"})],
)
def test_a_changed_sampler_is_seen_where_the_first_draws_agree(solver, options):
    tail = {"from": 1000 if solver == "lshaped" else 10**6, "demand": 500.0}
    model = newsvendor(
        sdro.Sampler(lambda rng, size: np.where(np.arange(size) < tail["from"], rng.gamma(25, 4, size), tail["demand"]))
    )
    policy = solve(solver, model, **options).policy
    assert "dropped" not in solve(solver, model, resume=policy, **options).message
    tail["demand"] = 0.0
    with pytest.warns(sdro.SdroWarning, match="dropped"):
        resumed = solve(solver, model, resume=policy, **options)
    assert resumed.objective == pytest.approx(solve(solver, model, **options).objective, rel=0.03)


def test_other_code_that_draws_the_same_sample_keeps_the_cuts():
    first = solve("lshaped", newsvendor(sdro.Sampler(lambda rng, size: rng.gamma(25, 4, size))), samples=50)
    other = newsvendor(sdro.Sampler(lambda rng, size: rng.gamma(shape=25, scale=4, size=size)))
    assert solve("lshaped", other, resume=first.policy, iteration_limit=1).bound == pytest.approx(first.bound)


def test_a_large_sample_keeps_its_cuts():
    first = solve("lshaped", model := newsvendor(GAMMA), samples=10_001, tolerance=1e-2)
    assert solve("lshaped", model, resume=first.policy, iteration_limit=1).bound == pytest.approx(first.bound, rel=1e-2)


def test_cuts_of_a_solvers_own_sample_are_dropped_aloud():
    policy = solve("sd", model := newsvendor(DEMANDS), tolerance="loose").policy
    assert "dropped" in solve("lshaped", model, resume=policy).message


def test_a_policy_without_a_record_is_trusted_only_where_no_users_code_is_involved():
    def unrecorded(model):
        policy = solve("lshaped", model, samples=30).policy
        policy._snapshot = replace(policy._snapshot, origin=replace(policy._snapshot.origin, premises=None))
        return solve("lshaped", model, resume=policy).message

    assert "dropped" not in unrecorded(newsvendor(GAMMA))
    for model in (newsvendor(sdro.Sampler(lambda rng, size: rng.gamma(25, 4, size))), with_own("Set", "0.5")[0]):
        with pytest.warns(sdro.SdroWarning, match="too old"):
            unrecorded(model)


HOLDERS = {
    "frame": lambda x: pd.DataFrame({"a": [1.0, x], "b": ["u", "v"]}, index=pd.date_range("2020", periods=2)),
    "partial": lambda x: functools.partial(np.maximum, x),
    "cached": lambda x: functools.cache(lambda: x),
    "default": lambda x: lambda value=x: value,
    "namespace": lambda x: types.SimpleNamespace(values={"a", "b", x}),
    "frozen": lambda x: stats.poisson(x),
    "histogram": lambda x: stats.rv_histogram(([1, x], [0, 1, 2])),
    "joint": lambda x: stats.multivariate_normal([0, 0], [[x, 0], [0, 1]]),
    "kernel": lambda x: stats.gaussian_kde([0, 1, x]),
    "law": lambda x: ScipyDraws(stats.truncate(stats.Normal(mu=3, sigma=1), lb=x), "demand"),
    "long array": lambda x: np.where(np.arange(5000) == 2500, x, 0),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_a_fingerprint_follows_values_and_not_identities(holder):
    one, same, other = (fingerprint(HOLDERS[holder](x)) for x in (2.0, 2.0, 2.000001))
    assert UNKNOWN != one == same != other


@pytest.mark.parametrize(
    ("body", "known"),
    [
        ("np.load('a.npy')", False),
        ("open('a').read()", False),
        ("loadtxt('a')", False),
        ("grid.file.read_text()", False),
        ("import os; os.getenv('A')", False),
        ("grid.load * load", True),
    ],
)
def test_code_that_reads_files_has_no_fingerprint(body, known):
    script = {"np": np, "loadtxt": np.loadtxt, "grid": types.SimpleNamespace(load=3), "load": 2}
    exec(f"def function(): {body}", script)
    assert (fingerprint(script["function"]) != UNKNOWN) == known


def test_a_fingerprint_is_the_same_in_another_process():
    code = "from pyomo_sdro.policy.fingerprint import fingerprint\nNAMES = set('abcdef')\n"
    code += "print(fingerprint(lambda name: name in NAMES or name in {'x', 'y', 'z'}))"
    printed = subprocess.check_output([sys.executable, "-c", code], env=os.environ | {"PYTHONHASHSEED": "7"}, text=True)
    function = eval("lambda name: name in NAMES or name in {'x', 'y', 'z'}", {"NAMES": set("fedcba")})
    assert printed.strip() == fingerprint(function) != UNKNOWN
