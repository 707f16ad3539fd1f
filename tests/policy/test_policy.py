import itertools

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats

import pyomo_sdro as sdro
from tests.models import MULTISTAGE, newsvendor, reservoir, solve

ALL_PATHS = np.array(list(itertools.product([0, 50, 100], repeat=2)), dtype=float)


@pytest.fixture(scope="module")
def policy():
    return solve("sddp", reservoir(), tolerance=1e-9).policy


@pytest.mark.parametrize("solver", MULTISTAGE)
def test_the_policy_achieves_the_exact_objective(solver):
    results = solve(solver, reservoir())
    assert (
        results.policy.simulate(ALL_PATHS).costs.mean()
        == pytest.approx(results.objective)
        == pytest.approx(7500 + 150 * 200 / 9, rel=1e-4)
    )


def test_paths_in_every_layout(policy):
    wide = pd.DataFrame(ALL_PATHS, columns=["month[1]", "month[2]"])
    simulation = policy.simulate(wide)
    tidy = wide.reset_index(names="path").melt("path", var_name="stage", value_name="inflow")
    for paths in (
        ALL_PATHS.tolist(),
        ALL_PATHS[:, :, None],
        wide[["month[2]", "month[1]"]],
        wide.add_suffix(".inflow"),
        wide.set_axis(pd.MultiIndex.from_product([[1, 2], ["inflow"]]), axis=1),
        tidy,
        tidy.set_index(["path", "stage"]),
        tidy.replace({"month[1]": 2001, "month[2]": 2002})
        .astype({"stage": int})
        .sort_values(["path", "stage"], ascending=[True, False]),
        simulation.frame,
    ):
        assert policy.simulate(paths).costs == pytest.approx(simulation.costs)


@pytest.mark.parametrize(
    ("paths", "words"),
    [
        ([[1, np.nan]], "finite"),
        (np.ones((2, 5)), "5 stages"),
        (pd.DataFrame({"path": [0, 0], "stage": [1, 2], "rain": [1, 2], "sun": 0}), "inflow"),
        (0, "positive"),
    ],
)
def test_bad_paths_are_refused(policy, paths, words):
    with pytest.raises(sdro.SdroError, match=words):
        policy.simulate(paths)


def test_the_frame_is_tidy_and_consistent(policy):
    simulation = policy.simulate(40, seed=1, duals=True)
    frame = simulation.frame
    assert list(frame) == [
        "path",
        "stage",
        "stage_cost",
        "storage",
        "hydro",
        "spill",
        "thermal",
        "dual(water)",
        "dual(demand)",
        "inflow",
    ]
    assert frame.groupby("path")["stage_cost"].sum().to_numpy() == pytest.approx(simulation.costs)
    assert (frame["hydro"] + frame["thermal"]).to_numpy() == pytest.approx(150)
    burning = frame.query("stage == 'month[2]' and thermal > 1")
    assert len(burning) and burning[["dual(demand)", "dual(water)"]].to_numpy() == pytest.approx(
        np.tile([150, -150], (len(burning), 1))
    )
    assert frame.equals(policy.simulate(40, seed=1, duals=True).frame) and not np.array_equal(
        policy.simulate(40, seed=2).costs, simulation.costs
    )
    assert list(policy.simulate(2, variables=["hydro"]).frame) == ["path", "stage", "stage_cost", "hydro", "inflow"]


def test_simulating_on_another_distribution(policy):
    dry = policy.simulate([[0, 0]]).costs[0]
    assert policy.simulate(5, distribution={"inflow": [0]}).costs == pytest.approx([dry] * 5)
    assert policy.simulate(5, distribution=reservoir(inflows=[0])).costs == pytest.approx([dry] * 5)
    with pytest.raises(sdro.DataError, match="rain"):
        policy.simulate(5, distribution={"rain": [0]})


def test_simulation_draws_from_the_declared_distribution_and_not_the_sample():
    results = solve("lshaped", newsvendor(stats.uniform(50, 100), maximise=True), samples=3)
    simulation = results.policy.simulate(200)
    assert simulation.frame["demand"].nunique() == 200 and simulation.estimate.low > 0


@pytest.mark.parametrize("solver", ["extensive", "nested_benders"])
@pytest.mark.parametrize("risk", [lambda: sdro.CVaR(0.5, 0), lambda: sdro.ExpectedExcess(9000)])
def test_deciding_stage_by_stage_follows_the_simulation(solver, risk):
    m = reservoir(risk=risk())
    policy = solve(solver, m).policy
    first = policy.decide()
    second = policy.decide(m.month[1], first, {"inflow": 50})
    third = policy.decide("month[2]", second.state, [0])
    assert first[m.month[0].storage] == m.month[0].storage.value
    assert first.cost + second.cost + third.cost == pytest.approx(policy.simulate([[50, 0]]).costs[0])


@pytest.mark.parametrize("solver", ["extensive", "sddp"])
def test_water_values(solver):
    value, slopes = solve(solver, reservoir(), tolerance=1e-9).policy.future_cost(1, {"storage": 75})
    assert value == pytest.approx(150 * (75 + 25) / 3) and slopes.to_dict() == pytest.approx({"month[1].storage": -100})
    assert solve(solver, newsvendor(maximise=True)).policy.future_cost("buy", [100]).value == pytest.approx(
        460, rel=1e-3
    )


def test_nodes_of_a_chain():
    chain = sdro.MarkovChain({"wet": {"inflow": 100}, "dry": {"inflow": 0}}, [[1, 0], [0, 1]], "wet")
    chain.transition = [[[0.5, 0.5], [0, 1]], [[1, 0], [0, 1]]]
    policy = solve("sddp", reservoir(inflows=None, chain=chain)).policy
    assert policy.decide(1, [200], {"inflow": 0}) == policy.decide(1, [200], node="dry")
    assert policy.simulate([[100, 100], [0, 0]]).frame["node"].tolist() == ["wet", "wet", "wet", "wet", "dry", "dry"]
    with pytest.raises(sdro.PolicyError, match="node= one of wet, dry"):
        policy.future_cost(1, [100])
    with pytest.warns(sdro.SdroWarning, match="nearest"):
        assert policy.simulate([[10, 0]]).frame["node"][1] == "dry"


def test_a_path_without_a_feasible_decision():
    m = newsvendor()
    m.sell.promise = pyo.Constraint(expr=m.sell.sold >= m.sell.demand)
    policy = solve("lshaped", m).policy
    with pytest.raises(sdro.PolicyError, match="path 1.*sell.demand = 500.*sell.promise"):
        policy.simulate([100, 500])
    assert policy.simulate([100, 500], allow_infeasible=True).costs.tolist() == pytest.approx([-220, np.inf])
