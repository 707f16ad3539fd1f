"""Data in distributions, chains, trees and sets goes by its labels, in whatever order they come."""

import itertools

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_sdro as sdro
from pyomo_sdro import Discrete, MarkovChain, RandomVar, Sampler, ScenarioTree, Stage
from pyomo_sdro.graph.names import Names
from tests.models import newsvendor, reservoir, solve

pytestmark = pytest.mark.filterwarnings("error::pyomo_sdro.SdroWarning")

SITES, GOODS = ["n", "s"], ["oil", "gas", "coal"]
CUBE = np.arange(12.0).reshape(2, 2, 3) ** 2
WIDE = pd.DataFrame(CUBE.reshape(2, 6), columns=pd.MultiIndex.from_product([SITES, GOODS]))
SHUFFLED = WIDE.iloc[:, [4, 0, 5, 2, 1, 3]]


def outcomes(distribution, *index):
    m = pyo.ConcreteModel()
    m.only = Stage()
    m.only.d, m.only.x = RandomVar(*index, distribution=distribution), pyo.Var(bounds=(0, 1))
    m.only.cost = pyo.Objective(expr=m.only.x * sum(m.only.d.values()))
    (factor,) = sdro.decompose(m).stages[-1].noise
    return factor.law


@pytest.mark.parametrize(
    "make",
    [
        lambda: Discrete(pd.Series({"low": 10, "high": 100}), pd.Series({"high": 0.25, "low": 0.75})),
        lambda: Discrete({"low": 10, "high": 100}, {"high": 0.25, "low": 0.75}),
        lambda: Discrete(pd.DataFrame({"d": [10, 100]}), pd.Series([0.75, 0.25]).sort_values()),
        lambda: Discrete([10, 100], pd.Series({100: 0.25, 10: 0.75})),
        lambda: Discrete([10, 100], pd.Series({"low": 0.75, "high": 0.25})),
        lambda: pd.Series([100, 10, 10, 10]).value_counts(normalize=True),
        lambda: pd.DataFrame({"d": [100, 10, 10, 10]}).value_counts(normalize=True),
        lambda: pd.DataFrame({"Probability": [0.25, 0.75], "d": [100, 10]}),
        lambda: pd.DataFrame({"p": [0.25, 0.75], "d": [100, 10]}).set_index("d")["p"],
        lambda: [{"d": 100, "probability": 0.25}, {"probability": 0.75, "d": 10}],
        lambda: pd.Series([100, 10, 10, 10]).value_counts() / 4,
        lambda: Discrete(pd.Series({"a": 10, "b": 100}), pd.DataFrame({"p": {"b": 0.25, "a": 0.75}})),
        lambda: np.ma.masked_equal([10, -999, 10, 100, 10], -999),
        lambda: pd.Series([10, 10, 100, 10], index=[7, 3, 9, 1]),
    ],
)
def test_values_meet_their_probabilities(make):
    law = outcomes(make())
    assert dict(zip(law.points[:, 0], law.probabilities, strict=True)) == pytest.approx({10: 0.75, 100: 0.25})


@pytest.mark.parametrize(
    ("make", "index", "words"),
    [
        (lambda: Discrete(pd.Series({"a": 1, "b": 2}), pd.Series({"a": 0.5, "c": 0.5})), (), "no label 'b'"),
        (lambda: pd.Series([20, 40, 40]).value_counts(), (), "frequencies"),
        (lambda: pd.Series([0.4, 0.6], [2020, 2021], name="share"), (), "frequencies"),
        (lambda: np.ma.masked_equal([[1, 2], [3, -9]], -9), (SITES,), "masked"),
        (lambda: Discrete(np.ma.masked_equal([1, -9], -9), [0.5, 0.5]), (), "masked"),
        (lambda: pd.date_range("2025", periods=2), (), "dates"),
        (lambda: pd.Series({"s": 3, "n": 4}), (SITES,), "one number for each index"),
        (lambda: CUBE.swapaxes(1, 2), (SITES, GOODS), "shape"),
    ],
)
def test_data_without_a_plain_meaning_is_refused(make, index, words):
    with pytest.raises(sdro.DataError, match=words):
        outcomes(make(), *index)


def test_an_unnamed_series_that_sums_to_one_is_read_as_probabilities_with_a_warning():
    with pytest.warns(sdro.SdroWarning, match="read as frequencies"):
        assert Discrete(pd.Series({20: 0.4, 40: 0.6})).values.tolist() == [[20], [40]]


@pytest.mark.parametrize(
    "data",
    [
        CUBE,
        Discrete(CUBE),
        SHUFFLED,
        SHUFFLED.swaplevel(axis=1),
        SHUFFLED.T,
        SHUFFLED.set_axis([str(label) for label in SHUFFLED], axis=1),
        SHUFFLED.stack(0, future_stack=True),
        SHUFFLED.stack([1, 0], future_stack=True),
        SHUFFLED.to_dict("records"),
        Sampler(lambda rng, size: CUBE[np.arange(size) % 2]),
        Sampler(lambda rng, size: WIDE.iloc[np.arange(size) % 2, rng.permutation(6)]),
    ],
)
def test_outcomes_over_two_sets(data):
    law = outcomes(data, SITES, GOODS)
    points = law.points if law.finite() else law.sample(np.random.default_rng(1), 2)
    assert points.tolist() == CUBE.reshape(2, 6).tolist()


@pytest.mark.parametrize(
    "data",
    [
        pd.Series([0, 0, 1]).value_counts(),
        pd.Series({"low": 0.3, "high": 0.7}),
        pd.DataFrame({"d": [1, 2], "p": [0.3, 0.7]}),
    ],
)
def test_what_may_be_frequencies_is_not_read_as_observations_in_silence(data):
    with pytest.warns(sdro.SdroWarning, match="read as (observations|equally likely)"):
        assert Discrete(data).probabilities.tolist() == [0.5, 0.5]


def test_nested_dicts_of_distributions():
    laws = {"s": {"gas": [4], "oil": {3: 1.0}}, "n": {"oil": [1], "gas": [2]}}
    m = pyo.ConcreteModel()
    m.d = RandomVar(SITES, ["oil", "gas"], distribution=laws)
    assert [pyo.value(entry) for entry in m.d.values()] == [1, 2, 3, 4]


def test_numbered_and_dated_columns_are_labels():
    assert outcomes(pd.DataFrame([[5, 6]]), [1, 0]).points.tolist() == [[6, 5]]
    assert outcomes(pd.DataFrame([[5, 6]]), [2, 1]).points.tolist() == [[5, 6]]
    days = list(pd.date_range("2025-01-01", periods=2))
    assert outcomes(pd.DataFrame({"2025-01-02": [6], "2025-01-01": [5]}), days).points.tolist() == [[5, 6]]


NAMES = Names([f"b.d[{site},{good}]" for site, good in itertools.product(SITES, GOODS)], "b", "the random values")
ONE = SHUFFLED.iloc[1]


@pytest.mark.parametrize(
    "values", [CUBE[1], ONE, ONE.swaplevel(), ONE.unstack(), ONE.unstack().T, ONE.unstack().to_dict(), ONE.to_dict()]
)
def test_one_value_for_each_of_two_indices(values):
    assert NAMES.vector({"d": values}).tolist() == NAMES.vector(values).tolist() == CUBE[1].ravel().tolist()


def test_an_array_of_another_shape_is_refused():
    for values in (CUBE[1].T, {"d": CUBE[1].T}):
        with pytest.raises(sdro.DataError, match="shape"):
            NAMES.vector(values)


def test_a_covariance_goes_by_label_on_both_axes():
    covariance = pd.DataFrame(np.arange(36.0).reshape(6, 6), WIDE.columns, WIDE.columns)
    order = [4, 0, 5, 2, 1, 3]
    mixed = covariance.iloc[order, order]
    for given in (covariance.iloc[order, ::-1], mixed.reset_index(drop=True), mixed.to_dict(), covariance.to_numpy()):
        assert NAMES.matrix(given).tolist() == covariance.to_numpy().tolist()


STATES = {"wet": {"inflow": 100}, "dry": {"inflow": 0}}
MOVES = pd.DataFrame([[0, 1], [0.75, 0.25]], ["dry", "wet"], ["wet", "dry"])
PATHS = pd.DataFrame({"month[1]": [100, 100, 0], "month[2]": [100, 0, 0]}, index=["a", "b", "c"])
CHANCES = pd.Series({"c": 1 / 4, "a": 9 / 16, "b": 3 / 16})
TIDY = PATHS.reset_index(names="path").melt("path", var_name="stage", value_name="inflow")


@pytest.mark.parametrize(
    "process",
    [
        lambda: MarkovChain(STATES, MOVES, pd.Series({"dry": 0, "wet": 1})),
        lambda: MarkovChain(pd.DataFrame(STATES).T, MOVES.stack(), [1, 0]),
        lambda: MarkovChain(STATES, pd.DataFrame([[1, 0], [0.25, 0.75]], index=["dry", "wet"]), "wet"),
        lambda: MarkovChain(STATES, pd.DataFrame([[1, 0], [0.25, 0.75]], columns=["dry", "wet"]), "wet"),
        lambda: MarkovChain({1: STATES["wet"], 0: STATES["dry"]}, pd.DataFrame([[1, 0], [0.25, 0.75]]), 1),
        lambda: MarkovChain(
            {1: STATES["wet"], 2: STATES["dry"]}, pd.DataFrame({"2": {1: 0.25, 2: 1}, "1": {1: 0.75, 2: 0}}), 1
        ),
        lambda: ScenarioTree.from_paths(PATHS, CHANCES),
        lambda: ScenarioTree.from_paths(PATHS.iloc[:, ::-1], CHANCES.to_dict()),
        lambda: ScenarioTree.from_paths(PATHS.set_axis([1, 2], axis=1)[[2, 1]], CHANCES),
        lambda: ScenarioTree.from_paths(TIDY.iloc[::-1], CHANCES),
        lambda: ScenarioTree.from_paths(TIDY.pivot(index="path", columns="stage"), CHANCES),
        lambda: ScenarioTree.from_paths(
            TIDY.replace({"month[1]": "t9", "month[2]": "t10"}).sort_values("stage"), CHANCES
        ),
        lambda: ScenarioTree.from_paths(PATHS.to_numpy()[:, :, None], [9 / 16, 3 / 16, 1 / 4]),
    ],
)
def test_chains_and_trees_go_by_label(process):
    model = reservoir(inflows=None, process=process())
    for each in (model.clone(), model, model):
        assert solve("extensive", each).objective == pytest.approx(7500 + 10000 / 4)


def test_a_tree_whose_nodes_were_changed_is_not_grown_anew():
    model = reservoir(inflows=None, tree=ScenarioTree.from_paths(PATHS.iloc[:, ::-1]))
    model.tree.root.children[0].risk = sdro.WorstCase()
    with pytest.raises(sdro.ModelError, match="model's order"):
        sdro.decompose(model)


def test_a_fan_is_warned_of():
    with pytest.warns(sdro.SdroWarning, match="fan: 3 of 3"):
        ScenarioTree.from_paths([[0, 1, 2], [0, 3, 4], [0, 5, 6]])
    assert len(ScenarioTree.from_paths([[0, 1], [0, 3]]).nodes) == 3


def tree_with(m):
    tree = ScenarioTree()
    tree.root.add(m.p, {"demand": m.low}), tree.root.add(1 - m.p, {"demand": 100})
    return tree


@pytest.mark.parametrize(
    "make",
    [
        lambda m: Discrete([m.low, 100], [m.p, 1 - m.p]),
        lambda m: Discrete(m.level, {"high": 1 - m.p, "low": m.p}),
        lambda m: {50: m.p, 100: 1 - m.p},
        tree_with,
        lambda m: ScenarioTree.from_paths([[m.low], [100]], [m.p, 1 - m.p]),
        lambda m: MarkovChain({"a": {"demand": m.low}, "b": {"demand": 100}}, [[m.p, 1 - m.p], [0, 1]], "a"),
    ],
)
def test_params_are_read_at_every_solve_and_follow_a_clone(make):
    m = newsvendor(None)
    m.p, m.low = pyo.Param(initialize=0.9, mutable=True), pyo.Param(initialize=50, mutable=True)
    m.level = pyo.Param(["low", "high"], initialize={"low": 50, "high": 100}, mutable=True)
    if isinstance(data := make(m), ScenarioTree | MarkovChain):
        m.process = data
    else:
        m.sell.demand.distribution = data
    assert solve("extensive", m).objective == pytest.approx(100 - 5 * 50)
    twin = m.clone()
    twin.p = 0.2
    assert solve("extensive", twin).objective == pytest.approx(200 - 5 * 90)
    assert solve("extensive", m).objective == pytest.approx(100 - 5 * 50)


def test_a_random_value_is_no_outcome():
    model = newsvendor()
    with pytest.raises(sdro.DataError, match="sell.demand"):
        Discrete([1, 2 * model.sell.demand], [0.5, 0.5])


def test_a_wrong_keyword_names_the_right_ones():
    for call in (lambda: Discrete([1], probs=[1]), lambda: ScenarioTree().root.add(prob=1)):
        with pytest.raises(sdro.ModelError, match="probabilit"):
            call()
