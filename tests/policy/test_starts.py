"""Walking every path, and taking up the horizon from a state."""

import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats

from pyomo_sdro import (
    Autoregression,
    Cycle,
    MarkovChain,
    OptionError,
    PolicyError,
    RandomVar,
    Stage,
    TooLargeError,
)

HISTORY = pd.Series([20.0, 32, 35, 24, 18, 27], name="demand")


def shop(weeks, stock=10, first=1, **demand):
    def week(b, t):
        b.stock = pyo.Var(bounds=(0, 50))
        if t == first - 1:
            b.stock.fix(stock)
            return
        b.demand = RandomVar(**demand)
        b.make, b.rush = pyo.Var(bounds=(0, 25)), pyo.Var(bounds=(0, None))
        b.balance = pyo.Constraint(expr=b.stock == m.week[t - 1].stock + b.make + b.rush - b.demand)
        b.cost = pyo.Objective(expr=t * b.make + 9 * b.rush + 0.5 * b.stock)

    m = pyo.ConcreteModel()
    m.week = Stage(range(first - 1, weeks + 1), rule=week)
    return m


def with_chain(m, initial="calm"):
    m.market = MarkovChain({"calm": {"demand": 15}, "busy": {"demand": 40}}, [[0.8, 0.2], [0.4, 0.6]], initial)
    return m


def solve(m, solver="nested_benders"):
    return pyo.SolverFactory(solver).solve(m, tolerance=1e-7)


def test_all_paths_come_once_with_their_probabilities():
    results = solve(with_chain(shop(3)))
    everything = results.policy.simulate("all")
    assert tuple(everything.estimate) == pytest.approx((results.objective,) * 3)
    paths = everything.frame.dropna().groupby("path").agg({"demand": tuple, "probability": "first"})
    assert len(set(paths["demand"])) == len(paths) == 8
    assert dict(paths.to_numpy())[15, 40, 40] == pytest.approx(0.8 * 0.2 * 0.6)
    assert results.policy.simulate("all", stages=2).probabilities.tolist() == pytest.approx([0.8, 0.2])
    busier = results.policy.simulate("all", stages=2, distribution=with_chain(shop(3), "busy"))
    assert busier.probabilities.tolist() == pytest.approx([0.4, 0.6])


def test_paths_that_cannot_be_listed_are_refused():
    for law, message in ((stats.uniform(10, 20), r"week\[1\].demand"), (range(10, 40), "at most 1,000,000")):
        policy = pyo.SolverFactory("sddp").solve(shop(5, distribution=law), samples=2, iteration_limit=1).policy
        with pytest.raises(TooLargeError, match=message):
            policy.simulate("all")
    with pytest.raises(OptionError, match="'all'"):
        policy.simulate("every")


def test_another_state_gives_the_optimum_of_the_model_that_starts_there():
    policy = solve(with_chain(shop(4)), "extensive").policy
    for options, rest in [
        ({"state": {"stock": 3}, "start": 3, "node": "busy"}, with_chain(shop(4, 3, first=3), "busy")),
        ({"state": {"week[2].stock": 3}, "node": {"demand": 15}}, with_chain(shop(4, 3, first=3))),
    ]:
        assert policy.simulate("all", **options).estimate.mean == pytest.approx(solve(rest).objective)
    with pytest.raises(PolicyError, match="node= one of calm, busy"):
        policy.simulate(5, state={"stock": 3}, start=3)
    with pytest.raises(PolicyError, match="Pass start="):
        policy.simulate(5, state={"make": 3, "stock": 3})
    with pytest.raises(OptionError, match="only 2 are left"):
        policy.simulate(5, state={"stock": 3}, start=3, node="calm", stages=3)


@pytest.mark.parametrize("cycle", [False, True])
@pytest.mark.parametrize("process", [lambda: MarkovChain.fit(HISTORY, 2), lambda: Autoregression.fit(HISTORY)])
def test_a_path_walked_in_two_parts_is_the_whole(process, cycle):
    m, demands = shop(2 if cycle else 4), [31.0, 12, 44, 26]
    m.process = process()
    if cycle:
        m.year = Cycle(0.5)
    policy = pyo.SolverFactory("sddp").solve(m, iteration_limit=15).policy
    whole, decision = policy.simulate([demands]).frame, policy.decide()
    for done in (1, 2, 3):
        decision = policy.decide(whole["stage"][done], decision, {"demand": demands[done - 1]})
        for state in (decision, whole.iloc[done]):
            rest = policy.simulate([demands[done:]], state=state)
            assert rest.frame["stage"].tolist() == whole["stage"][done + 1 :].tolist()
            for column in ("demand", "stock", "stage_cost"):
                assert rest.frame[column].tolist() == pytest.approx(whole[column][done + 1 :].tolist(), abs=1e-6)
            factors = 0.5 ** rest.frame["cycle"] if cycle else 1
            assert rest.costs[0] == pytest.approx((rest.frame["stage_cost"] * factors).sum())
        drawn = policy.simulate(3, state=decision, stages=4 - done)
        assert policy.simulate(drawn.frame, state=decision).costs == pytest.approx(drawn.costs)
