"""A policy is matched to its model by name, in whatever order the labels come."""

from pathlib import Path

import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_sdro as sdro

pytestmark = pytest.mark.filterwarnings("error::pyomo_sdro.SdroWarning")

# Written by the first release, whose sets ran in the order of their hashes: here 16, 8, 3.
HASH_ORDER = Path(__file__).with_name("depots-v1.policy")
DEMANDS = pd.DataFrame({3: [1, 6, 2], 8: [9, 4, 13], 16: [20, 25, 40]})
PRICE, KEPT = {3: 9, 8: 4, 16: 2.5}, {3: 0.9, 8: 0.8, 16: 0.7}


def depots(labels, price=PRICE):
    def week(b, t):
        b.stock, b.bought = pyo.Var(labels, bounds=(0, 50)), pyo.Var(labels, bounds=(0, None))
        if t:
            b.demand = sdro.RandomVar(labels, distribution=DEMANDS)
            b.balance = pyo.Constraint(
                labels, rule=lambda b, k: b.stock[k] == KEPT[k] * m.week[t - 1].stock[k] + b.bought[k] - b.demand[k]
            )
            b.room = pyo.Constraint(expr=sum(b.demand[k] * b.stock[k] for k in labels) <= 900)
        else:
            b.balance = pyo.Constraint(labels, rule=lambda b, k: b.stock[k] == b.bought[k])
        b.cost = pyo.Objective(expr=sum((price[k] if t else 1) * b.bought[k] for k in labels))

    m = pyo.ConcreteModel()
    m.week = sdro.Stage(range(3), rule=week)
    m.risk = sdro.CVaR(0.5, 0.3, additive=True)
    return m


def solve(solver, m, **options):
    return pyo.SolverFactory(solver).solve(m, tolerance=1e-7, **options)


def assert_optimal(policy, m):
    best = solve("extensive", m)
    assert dict(policy.decide()) == pytest.approx(best.first_stage, abs=1e-4)
    assert policy.simulate(40).costs == pytest.approx(best.policy.simulate(40).costs, rel=1e-5)
    resumed = solve("sddp", m, resume=policy, iteration_limit=1)
    assert resumed.bound == pytest.approx(best.objective, rel=1e-6)


@pytest.mark.parametrize("labels", [[3, 8, 16], [8, 16, 3], [16, 3, 8]])
def test_a_saved_policy_serves_its_labels_in_any_order(labels, tmp_path):
    solve("sddp", depots([3, 8, 16])).policy.save(tmp_path / "first")
    sdro.load_policy(tmp_path / "first", depots(labels)).save(tmp_path / "second")
    assert_optimal(sdro.load_policy(tmp_path / "second", depots(labels)), depots(labels))


def test_a_file_of_version_1_in_the_order_of_hashes_opens_whole():
    labels = pd.Index([16, 3, 8])
    assert_optimal(sdro.load_policy(HASH_ORDER, depots(labels)), depots(labels))


def test_changed_data_are_not_taken_for_a_changed_order():
    policy = solve("sddp", depots([3, 8, 16])).policy
    with pytest.raises(sdro.PolicyError, match=r"the cost of week\[1\]\.bought"):
        solve("sddp", depots([8, 3, 16], PRICE | {3: 4, 8: 9}), resume=policy)
