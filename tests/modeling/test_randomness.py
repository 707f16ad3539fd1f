import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats

import pyomo_sdro as sdro
from pyomo_sdro import Discrete, MarkovChain, RandomVar, Sampler, ScenarioTree, Stage
from pyomo_sdro.graph.outcomes import draw_noise, list_outcomes
from tests.models import MULTISTAGE, newsvendor, reservoir, solve

pytestmark = pytest.mark.filterwarnings("ignore:No active constraint")
OBSERVED = [60] * 2 + [100] * 5 + [140] * 3
FRAME = pd.DataFrame({"day": ["mon", "tue"], "south": [1.0, 2.0], "north": [10.0, 20.0]})


def graph_of(**variables):
    m = pyo.ConcreteModel()
    m.s = Stage()
    for name, variable in variables.items():
        m.s.add_component(name, variable)
    return sdro.decompose(m)


def points(**variables):
    return sorted(list_outcomes(graph_of(**variables), 0).points.tolist())


@pytest.mark.parametrize(
    "demand",
    [
        {60: 0.2, 100: 0.5, 140: 0.3, 999: 0},
        OBSERVED,
        tuple(OBSERVED),
        np.array(OBSERVED),
        pd.Series(OBSERVED),
        pd.DataFrame({"demand": OBSERVED}),
        Discrete([60, 100, 140], [0.2, 0.5, 0.3]),
        Discrete(pd.DataFrame({"a": 0, "b": OBSERVED}))["b"],
        stats.rv_discrete(values=([60, 100, 140], [0.2, 0.5, 0.3])),
    ],
)
def test_every_way_of_giving_a_distribution(demand):
    assert solve("extensive", newsvendor(demand)).objective == pytest.approx(-260)


def test_columns_match_the_index_by_label_or_else_by_position():
    assert points(x=RandomVar(["north", "south"], distribution=FRAME)) == [[10, 1], [20, 2]]
    assert points(x=RandomVar(["north", "south"], distribution=[[1, 10], [2, 20]])) == [[1, 10], [2, 20]]
    assert points(x=RandomVar([1, 2], distribution=pd.DataFrame({"2": [5], "1": [7]}))) == [[7, 5]]
    assert points(x=RandomVar("ab", distribution={(1, 2): 0.5, (3, 4): 0.5})) == [[1, 2], [3, 4]]


def test_only_columns_of_one_table_are_drawn_together():
    data, single = Discrete(FRAME), Discrete([1, 2])
    assert points(a=RandomVar(distribution=data["north"]), b=RandomVar(distribution=data["south"])) == [
        [10, 1],
        [20, 2],
    ]
    assert len(points(a=RandomVar(distribution=single), b=RandomVar(distribution=single))) == 4
    assert len(points(x=RandomVar([1, 2, 3], distribution=single))) == 8
    assert len(points(x=RandomVar([1, 2], distribution={1: [1, 2], 2: stats.binom(2, 0.5)}))) == 6


@pytest.mark.parametrize(
    ("distribution", "mean", "correlation"),
    [
        (stats.norm(3, 1), [3, 3], 0),
        (stats.Normal(mu=3, sigma=1), [3, 3], 0),
        (stats.norm([1, 2], 1), [1, 2], 0),
        (stats.poisson(4), [4, 4], 0),
        (stats.multivariate_normal([1, 2], [[1, 0.8], [0.8, 1]]), [1, 2], 0.8),
        (Sampler(lambda rng, size: rng.normal(3, 1, size)), [3, 3], 0),
        (Sampler(lambda rng, size: pd.DataFrame(rng.normal(size=(size, 1)) + [2, 1], columns=["b", "a"])), [1, 2], 1),
    ],
)
def test_drawn_distributions(distribution, mean, correlation):
    stage = graph_of(x=RandomVar(["a", "b"], distribution=distribution)).stages[0]
    draws = draw_noise(stage, np.random.default_rng(0), 20_000)
    assert draws.mean(axis=0) == pytest.approx(mean, abs=0.05)
    assert np.corrcoef(draws.T)[0, 1] == pytest.approx(correlation, abs=0.03)
    assert all(draw_noise(stage, np.random.default_rng(0), size).shape == (size, 2) for size in (1, 2))


@pytest.mark.filterwarnings("error")
def test_probabilities_are_rescaled_silently_with_a_warning_or_not_at_all():
    assert Discrete([1, 2], [0.5, 0.5000005]).probabilities.sum() == pytest.approx(1, abs=1e-15)
    with pytest.warns(sdro.SdroWarning, match="0.999"):
        Discrete([1, 2], [0.5, 0.499])
    with pytest.raises(sdro.DataError, match="0.99"):
        Discrete([1, 2], [0.5, 0.49])


@pytest.mark.parametrize(
    "demand",
    [
        [1, np.nan],
        [1, np.inf],
        [],
        {1: -0.5, 2: 1.5},
        "high",
        5,
        FRAME,
        pd.Series([1, None]),
        stats.gamma,
        stats.norm(0, -1),
    ]
    + [Sampler(lambda rng, size: np.full(size, np.nan)), Sampler(lambda rng, size: 1.0)],
)
def test_a_bad_distribution_names_its_variable(demand):
    with pytest.raises(sdro.DataError, match="sell.demand"):
        newsvendor(demand)


def test_a_sampler_that_fails_late_is_named():
    m = newsvendor(Sampler(lambda rng, size: np.where(rng.random(size) < 0.999, 100, np.inf)))
    with pytest.raises(sdro.DataError, match="sell.demand must be finite"):
        solve("lshaped", m, samples=5000)


def weather(**changes):
    arguments = {
        "states": {"wet": {"inflow": 100}, "dry": {"inflow": 0}},
        "transition": [[0.75, 0.25], [0, 1]],
        "initial": "wet",
    }
    return MarkovChain(**arguments | changes)


PATHS = pd.DataFrame(
    {"first": [0, 0, 0], "second": [100, 100, 0], "third": [100, 0, 0], "probability": [9 / 16, 3 / 16, 1 / 4]}
)


def by_hand():
    tree = ScenarioTree()
    wet, dry = tree.root.add(0.75, {"inflow": 100}), tree.root.add(0.25, {"inflow": 0})
    (
        wet.add(0.75, {"inflow": 100}),
        wet.add(0.25, {"inflow": 0}),
        dry.add(1, {"inflow": 0}),
        dry.add(0, {"inflow": -1e6}),
    )
    return tree


@pytest.mark.parametrize("solver", MULTISTAGE)
@pytest.mark.parametrize(
    "process",
    [
        weather,
        by_hand,
        lambda: weather(transition={"wet": {"wet": 0.75, "dry": 0.25}, "dry": {"dry": 1}}),
        lambda: weather(transition=pd.DataFrame([[1, 0], [0.25, 0.75]], ["dry", "wet"], ["dry", "wet"])),
        lambda: weather(
            states=[{"start": {}}, *[weather().states] * 2],
            transition=[[[0.75, 0.25]], weather().transition],
            initial={"start": 1},
        ),
        lambda: ScenarioTree.from_paths(PATHS),
        lambda: ScenarioTree.from_paths(PATHS.drop(columns="first")),
        lambda: ScenarioTree.from_paths(
            PATHS.reset_index(names="path").melt(["path", "probability"], var_name="stage", value_name="inflow")
        ),
    ],
)
def test_trees_and_chains_say_the_same(solver, process):
    # Keeping all 200 costs 7500 now, and then 100 * 100 if dry, or 100 * 0 if wet with 150 left for the last month.
    assert solve(solver, reservoir(inflows=None, process=process()), tolerance=1e-8).objective == pytest.approx(
        7500 + 10000 / 4
    )


@pytest.mark.parametrize("solver", ["extensive", "nested_benders", "drsddp"])
def test_an_outcome_of_probability_zero_is_no_worst_case(solver):
    m = reservoir(inflows=None, tree=by_hand(), risk=sdro.WorstCase())
    assert solve(solver, m).objective == pytest.approx(7500 + 10000, rel=1e-4)


@pytest.mark.parametrize("solver", ["extensive", "nested_benders", "drsddp"])
def test_a_node_governs_its_children_alone(solver):
    m = reservoir(inflows=None, tree=by_hand())
    m.tree.root.ambiguity = sdro.TotalVariation(0.5)
    assert solve(solver, m).objective == pytest.approx(7500 + 10000 / 2, rel=1e-4)


@pytest.mark.parametrize(
    ("process", "words"),
    [
        (lambda: weather(initial="damp"), "damp"),
        (lambda: weather(transition=[[0.5, 0.4], [0, 1]]), "'wet'.*0.9"),
        (lambda: weather(transition=[[1.0]]), "shape"),
        (lambda: weather(states={"wet": {"inflw": 1}, "dry": {"inflow": 0}}), "inflw"),
        (lambda: ScenarioTree(), "1 levels"),
    ],
)
def test_a_bad_process_is_refused(process, words):
    with pytest.raises(sdro.SdroError, match=words):
        sdro.decompose(reservoir(inflows=None, process=process()))


@pytest.mark.parametrize("solver", ["extensive", "lshaped", "drsd", "nested_benders", "drsddp"])
@pytest.mark.parametrize("support", [[0], {"demand": [0, 100]}, pd.DataFrame({"demand": [0]}), [{"demand": 0}]])
def test_extra_support_takes_weight(solver, support):
    results = solve(solver, newsvendor([100], ambiguity=sdro.Wasserstein(10, support=support)), tolerance=1e-8)
    assert results.objective == pytest.approx(200 - 0.9 * 500)
    assert results.worst_case.to_numpy() == pytest.approx(np.array([[100, 1, 0.9], [0, 0, 0.1]]))


class Capped(sdro.AmbiguitySet):
    def __init__(self, factor):
        self.factor = factor

    def constraints(self, weights, probabilities, points):
        return [weights <= self.factor * probabilities]


class Contaminated(sdro.AmbiguitySet):
    def worst_case(self, costs, probabilities, points):
        return 0.8 * probabilities + 0.2 * np.eye(len(costs))[costs.argmax()]


class MeanAndWorst(sdro.RiskMeasure):
    def weights(self, costs, probabilities):
        return Contaminated().worst_case(costs, probabilities, None)


@pytest.mark.parametrize("solver", ["extensive", "lshaped", "drsd", "drsddp"])
@pytest.mark.parametrize(
    ("own", "same"),
    [
        (lambda: Capped(2), lambda: sdro.CVaR(0.5)),
        (lambda: Capped(100) & sdro.TotalVariation(0.3), lambda: sdro.TotalVariation(0.3)),
        (Contaminated, lambda: sdro.CVaR(0.99, 0.2)),
        (MeanAndWorst, lambda: sdro.CVaR(0.99, 0.2)),
    ],
)
def test_a_users_own_set_or_measure(solver, own, same):
    expected = solve("extensive", newsvendor(it=same())).objective
    assert solve(solver, newsvendor(it=own()).clone(), tolerance=1e-7).objective == pytest.approx(expected, rel=1e-6)
