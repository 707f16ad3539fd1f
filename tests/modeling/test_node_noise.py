"""Distributions that depend on the node, against chains that have one state for each outcome."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats

import pyomo_sdro as sdro
from pyomo_sdro import CVaR, Cycle, DataError, Discrete, MarkovChain, RandomVar, ScenarioTree, Stage, Wasserstein

INFLOWS = {"wet": {30: 0.2, 50: 0.5, 80: 0.3}, "dry": {5: 0.6, 30: 0.4}, "ice": {0: 1.0}}
MOVES = {"wet": {"wet": 0.7, "dry": 0.3}, "dry": {"wet": 0.2, "dry": 0.6, "ice": 0.2}, "ice": {"dry": 1.0}}


def solve(m, solver="sdro", **options):
    return pyo.SolverFactory(solver).solve(m, **options)


def reservoir(stages, inflows=INFLOWS, demand=(35, 45)):
    def month(b, t):
        b.storage = pyo.Var(bounds=(0, 60))
        if t == 0:
            b.storage.fix(20)
            return
        b.inflow, b.demand = RandomVar(), RandomVar(distribution=list(demand))
        b.hydro, b.thermal, b.short = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, 15)), pyo.Var(bounds=(0, None))
        b.water = pyo.Constraint(expr=b.storage + b.hydro <= m.month[t - 1].storage + b.inflow)
        b.meet = pyo.Constraint(expr=b.hydro + b.thermal + b.short >= b.demand)
        b.cost = pyo.Objective(expr=b.thermal + 6 * b.short)

    m = pyo.ConcreteModel()
    m.month = Stage(range(stages), rule=month)
    if inflows is not None:
        m.weather = MarkovChain({state: {"inflow": law} for state, law in inflows.items()}, MOVES, "dry")
    return m


def written_out(stages):
    m = reservoir(stages, None)
    states = {f"{state} {value}": {"inflow": value} for state, law in INFLOWS.items() for value in law}
    moves = {
        source: {
            f"{state} {value}": chance * weight
            for state, chance in MOVES[source.split()[0]].items()
            for value, weight in INFLOWS[state].items()
        }
        for source in states
    }
    m.weather = MarkovChain(states, moves, "dry 5")
    return m


@pytest.mark.parametrize(
    ("solver", "stages", "extra"),
    [
        ("extensive", 4, CVaR(0.7)),
        ("nested_benders", 4, Wasserstein(4)),
        ("sddp", 4, None),
        ("lshaped", 2, CVaR(0.5)),
        ("sddp", 3, Cycle(0.5)),
    ],
)
def test_it_is_the_chain_with_a_state_for_each_outcome(solver, stages, extra):
    m, reference = reservoir(stages), written_out(stages)
    if extra is not None:
        m.extra, reference.extra = extra.detached(), extra.detached()
    expected = solve(reference, "sddp" if isinstance(extra, Cycle) else "extensive", tolerance=1e-6).bound
    assert solve(m, solver, tolerance=1e-6).bound == pytest.approx(expected, rel=1e-4)
    assert max(map(len, sdro.decompose(m).layers)) == 3


@pytest.mark.parametrize(("solver", "stages"), [("sd", 2), ("msd", 3)])
def test_solvers_that_sample_draw_from_the_nodes(solver, stages):
    policy = solve(reservoir(stages), solver, iteration_limit=150).policy
    assert policy.simulate("all").estimate.mean == pytest.approx(solve(written_out(stages)).objective, rel=0.02)


def test_samples_are_drawn_for_each_node():
    laws = {"wet": stats.uniform(30, 50), "dry": sdro.Sampler(lambda rng, size: rng.uniform(0, 20, size)), "ice": 0}
    m = reservoir(2, laws, demand=(50, 60))
    inflow, demand = np.linspace(0, 1, 2001)[:, None], np.array([50, 60])
    needs = [(demand - 20 - values).clip(0) for values in (30 + 50 * inflow, 20 * inflow, 0 * inflow)]
    exact = np.dot([0.2, 0.6, 0.2], [np.mean(need + 5 * (need - 15).clip(0)) for need in needs])
    results = solve(m, "extensive", samples=1500)
    assert results.bound == pytest.approx(exact, rel=0.03)
    frame = results.policy.simulate(500).frame.query("stage == 'month[1]'")
    assert frame.groupby("node")["inflow"].mean().to_dict() == pytest.approx({"wet": 55, "dry": 10, "ice": 0}, rel=0.1)
    assert sdro.value_of_information(m, paths=20, samples=5).evpi == pytest.approx(0, abs=1e-6)


def test_values_tell_the_node_only_where_they_can():
    policy = solve(reservoir(4)).policy
    first = policy.decide()
    assert policy.decide(1, first, {"inflow": 80, "demand": 35}).node == "wet"
    with pytest.raises(sdro.PolicyError, match="node= one of wet, dry"):
        policy.decide(1, first, {"inflow": 30, "demand": 35})
    with pytest.raises(DataError, match=r"No value is given for month\[1\].inflow"):
        policy.decide(1, first, {"demand": 35}, node="wet")
    drawn = policy.simulate(40)
    assert policy.simulate(drawn.frame).costs == pytest.approx(drawn.costs)
    with pytest.raises(DataError, match="column 'node'"):
        policy.simulate(drawn.frame.drop(columns="node"))


def test_files_keep_the_laws_and_resuming_notices_a_change(tmp_path):
    m, results = reservoir(3), solve(reservoir(3), "sddp", tolerance=1e-7)
    sdro.write_sof(m, tmp_path / "m.sof.json")
    sdro.write_smps(m, tmp_path / "m.cor")
    for copy in (sdro.read_sof(tmp_path / "m.sof.json"), sdro.read_smps(tmp_path / "m.cor")):
        assert solve(copy, "extensive").objective == pytest.approx(results.objective)
    results.policy.save(tmp_path / "policy")
    policy = sdro.load_policy(tmp_path / "policy", m)
    assert policy.simulate("all").estimate.mean == pytest.approx(results.objective)
    with pytest.raises(sdro.PolicyError, match="distribution of"):
        solve(reservoir(3, INFLOWS | {"dry": {5: 0.5, 25: 0.5}}), resume=policy)  # of the same mean
    with pytest.raises(sdro.FormatError, match=r"month\[1\].inflow.*samples=N"):
        sdro.write_sof(reservoir(3, INFLOWS | {"dry": stats.uniform(0, 9)}), tmp_path / "m.sof.json")
    m.ball = Wasserstein(1, bounds={"demand": (0, 99)})
    with pytest.raises(sdro.UnsupportedError, match="distributions of their own"):
        solve(m)


@pytest.mark.parametrize("branches", [1, 2])
def test_a_tree_node_takes_joint_tables_and_laws_by_index(branches):
    m = pyo.ConcreteModel()
    m.first, m.second = Stage(), Stage()
    m.second.need, m.second.buy = RandomVar(["a", "b"]), pyo.Var()
    m.second.meet = pyo.Constraint(["a", "b"], rule=lambda b, key: b.buy >= b.need[key] * (2 if key == "b" else 1))
    m.second.cost = pyo.Objective(expr=m.second.buy)
    m.tree = ScenarioTree()
    m.tree.root.add(1 / branches, {"need": Discrete(pd.DataFrame({"b": [1, 4], "a": [6, 3]}))})
    if branches == 2:
        m.tree.root.add(0.5, {"need": {"b": 2, "a": Discrete([0, 10])}})
    assert solve(m).objective == pytest.approx(7)
    m.tree.plot().figure.clf()
