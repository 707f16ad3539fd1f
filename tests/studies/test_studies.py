import matplotlib
import numpy as np
import pytest
from scipy import stats

import pyomo_sdro as sdro
from examples import inventory_tree
from tests.models import newsvendor, reservoir, solve

matplotlib.use("Agg")
OBSERVED = np.round(stats.gamma(4, scale=25).rvs(12, random_state=1))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    matplotlib.pyplot.close("all") if hasattr(matplotlib, "pyplot") else None


@pytest.mark.parametrize("maximise", [False, True])
def test_the_frontier_trades_mean_for_risk(maximise):
    m, sign = newsvendor(maximise=maximise), -1 if maximise else 1
    frontier = sdro.efficient_frontier(m, sdro.CVaR(0.8), weights=[0, 1], tolerance=1e-8)
    assert frontier.frame.to_numpy() == pytest.approx(
        np.array([[0, sign * -260, sign * -100, sign * -260, 100], [1, *[sign * -180] * 3, 60]])
    )
    assert frontier.plot().lines[0].get_xdata() == pytest.approx(frontier["risk"]) and m.buy.order.value is None


def test_the_frontier_of_the_models_own_measure():
    frontier = sdro.efficient_frontier(newsvendor(OBSERVED, risk=sdro.QuantileDeviation(2, 8, 0.1)), tolerance=1e-8)
    assert len(frontier) == 11 and frontier["objective"].to_numpy() == pytest.approx(
        frontier["mean"] + frontier["weight"] * frontier["risk"]
    )
    assert (frontier["risk"].diff()[1:] <= 1e-6).all()
    with pytest.raises(sdro.ModelError, match="risk=CVaR"):
        sdro.efficient_frontier(newsvendor())


def test_cross_validation_holds_each_observation_out():
    study = sdro.tune_radius(newsvendor(OBSERVED), [0, 20, 1000], folds=12, tolerance=1e-9)
    orders = [np.delete(OBSERVED, at).min() for at in range(12)]
    assert study["mean"][2] == pytest.approx(np.mean(2 * np.array(orders) - 5 * np.minimum(orders, OBSERVED)))
    assert study.best == study["radius"][study["mean"].idxmin()] and (study["tail"] >= study["mean"]).all()
    assert study.plot().get_xlabel() == "radius"


def test_the_radius_on_validation_paths():
    study = sdro.tune_radius(
        reservoir(inflows=(20, 100), ambiguity=sdro.TotalVariation(1)), [0, 1], validation=[[0, 0], [0, 10]], by="tail"
    )
    assert study["objective"][0] < study["objective"][1] and study["mean"][1] <= study["mean"][0]
    with pytest.raises(sdro.DataError, match="sell.demand.*validation="):
        sdro.tune_radius(newsvendor(), [0, 1])


def test_comparing_on_common_random_numbers():
    m = newsvendor()
    robust = solve("lshaped", newsvendor(risk=sdro.WorstCase()), tolerance=1e-9)
    study = sdro.compare(
        m, {"<b>best</b>": {"order": 100}, "one more": {"buy.order": 101}, "robust": robust}, paths=4000
    )
    assert study["difference_low"]["one more"] < 0.5 < study["difference_high"]["one more"]
    assert (study["difference_high"] - study["difference_low"])["one more"] < 0.2
    assert study["mean"]["robust"] == pytest.approx(-180) and study["high"].iloc[0] - study["low"].iloc[0] > 4
    assert "<b>" not in study._repr_html_() and len(study.plot().get_yticklabels()) == 3
    with pytest.raises(sdro.DataError, match="bounds of buy.order"):
        sdro.compare(m, {"negative": {"order": -1}})


def test_comparing_multistage_policies():
    m = reservoir()
    study = sdro.compare(m, {"best": solve("sddp", m), "spend": {"storage": 50}}, paths=[[0, 0], [100, 100]])
    assert study["difference"]["spend"] > 0


@pytest.mark.parametrize("maximise", [False, True])
def test_the_value_of_information(maximise):
    study = sdro.value_of_information(newsvendor(maximise=maximise), tolerance=1e-9)
    assert study["value"][:3].abs().tolist() == pytest.approx([258, 260, 312])  # the mean demand is 104
    assert (study.vss, study.evpi) == pytest.approx((2, 52)) and "2" in study.plot().get_title()


def test_the_value_of_information_from_drawn_paths():
    study = sdro.value_of_information(reservoir(8), paths=100)
    assert study.evpi > 0 and (study["low"] < study["high"])["value of perfect information"]


def test_plots_show_the_numbers():
    results = solve("sddp", reservoir(6, ambiguity=sdro.Wasserstein(10)))
    assert results.plot().lines[0].get_ydata().tolist() == results.history["bound"].tolist()
    assert results.plot_worst_case().lines[1].get_ydata() == pytest.approx(results.worst_case["worst_case"])
    simulation = results.policy.simulate(51)
    assert sum(bar.get_height() for bar in simulation.plot().patches) == 51
    assert simulation.plot("storage").lines[0].get_ydata() == pytest.approx(
        simulation.frame.groupby("stage", observed=True)["storage"].median()
    )
    assert results.policy.plot_future_cost(2).lines[0].get_ydata()[-1] == results.policy.future_cost(2, [200]).value
    assert len(inventory_tree.build(3).tree.plot().collections[0].get_segments()) == 12
    with pytest.raises(sdro.DataError, match="storage"):
        simulation.plot("storge")
