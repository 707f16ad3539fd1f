"""The paths and values that a policy is given go by their labels."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_sdro as sdro
from pyomo_sdro import Discrete, RandomVar, Stage
from tests.distributions.test_labels import CUBE, GOODS, SHUFFLED, SITES, STATES
from tests.models import DEMAND, newsvendor, reservoir, solve

pytestmark = pytest.mark.filterwarnings("error::pyomo_sdro.SdroWarning")

DAYS = list(pd.date_range("2025-01-01", periods=3, freq="MS"))
HISTORY = pd.DataFrame([[1, 2, 3], [6, 5, 4]], index=["a", "b"], columns=DAYS)
TIDY = HISTORY.reset_index(names="path").melt("path", var_name="stage", value_name="d")


def digits(labels, *index):
    """A policy whose cost shows which value went to which stage: the first counts once, the next ten times."""

    def rule(b, *label):
        b.d, b.x = RandomVar(*index, distribution=[1, 2]), pyo.Var()
        b.floor = pyo.Constraint(expr=b.x >= sum((at + 1) * entry for at, entry in enumerate(b.d.values())))
        b.cost = pyo.Objective(expr=10 ** labels.index(label if len(label) > 1 else label[0]) * b.x)

    m = pyo.ConcreteModel()
    m.s = Stage(labels, rule=rule)
    return solve("sddp", m, iteration_limit=1, samples=1).policy


@pytest.fixture(scope="module")
def dated():
    return digits(DAYS)


@pytest.mark.parametrize(
    "paths",
    [
        HISTORY.iloc[:, [2, 0, 1]],
        HISTORY.T.iloc[::-1],
        HISTORY.rename(columns=lambda day: day.date()).iloc[:, ::-1],
        HISTORY.rename(columns=lambda day: f"{day:%Y-%m}").iloc[:, ::-1].assign(year=2025),
        HISTORY.rename(columns=lambda day: day - pd.DateOffset(months=1)).iloc[:, ::-1],
        HISTORY.rename(columns=lambda day: f"s[{day}].d").iloc[:, ::-1],
        pd.concat({"d": HISTORY.iloc[:, ::-1]}, axis=1),
        {"d": HISTORY.iloc[:, ::-1]},
        {"d": HISTORY.to_numpy()},
        {DAYS[2]: HISTORY[DAYS[2]], DAYS[1]: HISTORY[DAYS[1]].iloc[::-1], DAYS[0]: HISTORY[DAYS[0]]},
        TIDY.sort_values(["path", "d"]).astype({"stage": str}),
        TIDY.set_index(["path", "stage"])["d"],
        TIDY.to_dict("list"),
        TIDY.to_dict("records"),
    ],
)
def test_dated_stages(dated, paths):
    assert dated.simulate(paths).costs == pytest.approx([321, 456])


@pytest.mark.parametrize(
    "path", [[1, 2, 3], {"d": [1, 2, 3]}, HISTORY.loc["a"].iloc[::-1], HISTORY.loc["a"].to_frame("d")]
)
def test_a_single_path(dated, path):
    assert dated.simulate(path).costs == pytest.approx([321])


@pytest.mark.parametrize("labels", [["jan", "feb", "mar"], [2, 0, 1], [(1, "z"), (1, "a"), (0, "z")]])
def test_named_stages_in_a_sorted_table(labels):
    policy, wide = digits(labels), HISTORY.set_axis(pd.Index(labels), axis=1).sort_index(axis=1)
    tidy = TIDY.assign(stage=[labels[DAYS.index(day)] for day in TIDY["stage"]]).sort_values(["path", "stage"])
    for paths in (wide, tidy, HISTORY.to_numpy()):
        assert policy.simulate(paths).costs == pytest.approx([321, 456])
    assert policy.decide(labels[2], values=[4]).cost == pytest.approx(400)


@pytest.mark.parametrize(
    ("paths", "words"),
    [
        (HISTORY.set_axis(["feb", "jan", "mar"], axis=1), "alphabetical"),
        (TIDY.replace(dict(zip(DAYS, "xyz", strict=True))).sort_values("d"), "different orders"),
        (HISTORY.set_axis([DAYS[1], "then", "last"], axis=1), "only some"),
        (np.ma.masked_equal(HISTORY.to_numpy(), 5), "masked"),
        (HISTORY.set_axis(["d", "e", "f"], axis=1), "Several stages have 'd'"),
        ({"e": HISTORY}, "'e'"),
    ],
)
def test_an_unknown_order_is_refused(dated, paths, words):
    with pytest.raises(sdro.DataError, match=words):
        dated.simulate(paths)


def test_numbered_stages():
    policy = solve("extensive", reservoir()).policy
    for paths in (
        pd.DataFrame({"inflow": {2: 7, 1: 5}}),
        pd.DataFrame({"2": [7], "1": [5]}),
        pd.DataFrame({"0": [5], "1": [7]}),
    ):
        assert policy.simulate(paths).frame["inflow"].tolist()[1:] == [5, 7]
    with pytest.warns(sdro.SdroWarning, match="12, 1 are taken in that order"):
        assert policy.simulate(pd.DataFrame({12: [5], 1: [7]})).frame["inflow"].tolist()[1:] == [5, 7]


def test_two_indices():
    expected = CUBE.reshape(2, 6) @ np.arange(1, 7)
    single, double = digits(["now"], SITES, GOODS), digits(["now", "later"], SITES, GOODS)
    for paths in (
        CUBE,
        CUBE[:, None],
        SHUFFLED,
        SHUFFLED.swaplevel(axis=1),
        {"d": SHUFFLED},
        {"d": CUBE},
        Discrete(CUBE),
    ):
        assert single.simulate(paths).costs == pytest.approx(expected)
    wide = pd.concat({"later": 2 * SHUFFLED, "now": SHUFFLED}, axis=1)
    long = wide.stack([0, 1, 2], future_stack=True).rename_axis(["path", "stage", "site", "good"]).to_frame("d")
    for paths in (
        np.stack([CUBE, 2 * CUBE], axis=1),
        wide,
        wide.swaplevel(0, 2, axis=1),
        long,
        {"later": 2 * CUBE, "now": SHUFFLED},
    ):
        assert double.simulate(paths).costs == pytest.approx(21 * expected)
    for values in (CUBE[1], SHUFFLED.iloc[1], SHUFFLED.iloc[[1]], {"d": SHUFFLED.iloc[1].unstack().T}):
        assert single.decide(values=values).cost == pytest.approx(expected[1])


WEIGHED = pd.DataFrame({"demand": list(DEMAND), "probability": list(DEMAND.values())})


@pytest.mark.parametrize(
    "paths",
    [WEIGHED, WEIGHED.assign(path=[5, 1, 3], stage="sell"), Discrete(DEMAND), DEMAND, WEIGHED.to_dict("list")]
    + [Discrete(WEIGHED)["demand"], WEIGHED.set_index("demand")["probability"]],
)
def test_paths_count_by_their_probabilities(paths):
    policy = solve("extensive", newsvendor()).policy
    simulation = policy.simulate(paths)
    assert simulation.estimate.mean == policy.simulate(simulation.frame).estimate.mean == pytest.approx(-260)


def test_weights_under_another_name_are_warned_of():
    policy, paths = solve("extensive", newsvendor()).policy, WEIGHED.rename(columns={"probability": "p"})
    for table in (paths, paths.assign(path=range(3), stage="sell")):
        with pytest.warns(sdro.SdroWarning, match="call it 'probability'"):
            assert policy.simulate(table).probabilities is None


def test_studies_and_plots_weigh_the_paths():
    model = newsvendor()
    study = sdro.compare(model, {"few": {"order": 60}, "best": {"order": 100}}, WEIGHED, alpha=0.6)
    assert study.frame.loc["best", ["mean", "difference", "tail"]].tolist() == pytest.approx([-260, -80, -200])
    assert sdro.tune_radius(model, [0], validation=WEIGHED)["mean"][0] == pytest.approx(-260, rel=1e-3)
    ax = solve("extensive", model).policy.simulate(WEIGHED).plot()
    assert ax.lines[0].get_xdata()[0] == pytest.approx(-260)


def test_dates_on_an_axis_do_not_overlap():
    figure = (ax := digits(list(pd.date_range("2025", periods=8))).simulate(3).plot("x")).figure
    figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert all(left.x1 < right.x0 for left, right in zip(boxes, boxes[1:], strict=False))


def test_decide_takes_what_simulate_takes():
    chain = sdro.MarkovChain(STATES, [[0.75, 0.25], [0.5, 0.5]], "wet")
    policy = solve("sddp", reservoir(inflows=None, chain=chain)).policy
    with pytest.warns(sdro.SdroWarning, match="nearest"):
        frame = policy.simulate([[10, 0]]).frame
    with pytest.warns(sdro.SdroWarning, match="nearest"):
        decision = policy.decide(1, policy.decide(), {"inflow": 10})
    assert decision.node == "dry" and decision.cost == pytest.approx(frame["stage_cost"][1])
    assert policy.decide(1, frame.iloc[0], frame.iloc[1]) == pytest.approx(decision)


def test_an_earlier_decision_tells_nodes_with_equal_values_apart():
    paths = [[0, 50, 0], [0, 50, 20], [100, 50, 100], [100, 50, 80]]
    policy = solve("extensive", reservoir(4, None, tree=sdro.ScenarioTree.from_paths(paths))).policy
    second = policy.decide(1, policy.decide(), [100])
    assert policy.decide(2, second, [50]).node == "root.2.1"
    with pytest.raises(sdro.PolicyError, match="node= one of root.1.1, root.2.1"):
        policy.decide(2, second.state, [50])


def test_a_state_at_the_first_stage_is_refused():
    policy = solve("extensive", newsvendor()).policy
    for state in ({"order": 5}, [5], 0, policy.decide()):
        with pytest.raises(sdro.PolicyError, match="first stage, buy"):
            policy.decide(state=state)
    assert policy.decide(state={})["order"] == pytest.approx(100)


def test_draws_that_missed_a_rare_outcome_do_not_give_a_point():
    model = newsvendor({100: 1 - 1e-6, 0: 1e-6})
    policy = solve("extensive", model).policy
    assert policy.simulate(50).estimate.high > -300 + 500e-6
    assert sdro.compare(model, {"all": {"order": 100}}, 50)["high"]["all"] > -300 + 500e-6
    assert solve("extensive", newsvendor([100])).policy.simulate(50).estimate.half_width == pytest.approx(0, abs=1e-9)
