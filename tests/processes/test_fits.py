import numpy as np
import pandas as pd
import pytest

from pyomo_sdro import Autoregression, DataError, MarkovChain, ModelError

FITS = [lambda history, **more: MarkovChain.fit(history, 3, **more), Autoregression.fit]


def persistent(rows, seed=0):
    rng, values = np.random.default_rng(seed), [50.0]
    for _ in range(rows - 1):
        values.append(10 + 0.8 * values[-1] + rng.normal(0, 5))
    return pd.Series(values, name="price")


def test_a_periodic_chain_is_recovered():
    levels = [np.array([10.0, 30.0]), np.array([50.0, 90.0])]
    moves = [np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([[0.6, 0.4], [0.2, 0.8]])]
    rng, state, values = np.random.default_rng(0), 0, []
    for row in range(6001):  # so the last row is in season 0
        values.append(levels[row % 2][state] + rng.normal())
        state = int(rng.random() < moves[row % 2][state, 1])
    chain = MarkovChain.fit(pd.Series(values, name="price"), states=2, period=2)
    for season in range(2):
        assert chain.states[season]["price"].to_numpy() == pytest.approx(levels[season], abs=0.1)
        assert chain.transition[season].to_numpy() == pytest.approx(moves[season], abs=0.03)
    drawn = chain.sample(4000, 3, seed=1).pivot(index="path", columns="stage", values="price")
    assert (drawn[0] == values[-1]).all()
    assert (drawn[1] > 70).mean() == pytest.approx(moves[0][int(values[-1] > 20), 1], abs=0.04)


def test_a_periodic_vector_autoregression_is_recovered():
    slopes = np.array([[[0.5, 0.2, 0.1, 0.0], [0.0, 0.3, 0.0, 0.2]], [[0.2, 0.0, 0.0, 0.3], [-0.4, 0.6, 0.1, 0.0]]])
    intercepts, rng, rows = np.array([[1.0, 2.0], [3.0, -1.0]]), np.random.default_rng(1), [np.zeros(2), np.zeros(2)]
    for row in range(2, 12001):
        shock = rng.normal() * np.array([1, 0.8]) + rng.normal() * np.array([0, 0.6])
        rows.append(intercepts[row % 2] + slopes[row % 2] @ np.concatenate([rows[-1], rows[-2]]) + shock)
    fit = Autoregression.fit(pd.DataFrame(rows, columns=["north", "south"]), order=2, period=2)
    assert list(fit.coefficients.columns) == ["intercept", "north(t-1)", "south(t-1)", "north(t-2)", "south(t-2)"]
    assert fit.coefficients.to_numpy()[:, 1:] == pytest.approx(slopes.reshape(4, 4), abs=0.05)
    assert fit.coefficients["intercept"].to_numpy() == pytest.approx(intercepts.ravel(), abs=0.25)
    first = fit.sample(5000, 2).query("stage == 1")[["north", "south"]]
    assert first.mean().to_numpy() == pytest.approx(intercepts[1] + slopes[1] @ np.r_[rows[-1], rows[-2]], abs=0.15)
    assert first.corr().iloc[0, 1] == pytest.approx(0.8, abs=0.03)  # rows of residuals stay whole


def test_shocks_that_multiply_are_recovered_and_keep_values_positive():
    rng, values = np.random.default_rng(2), [10.0]
    for _ in range(8000):
        values.append((4 + 0.6 * values[-1]) * rng.gamma(4, 0.25))
    fit = Autoregression.fit(pd.Series(values, name="inflow"), positive=True)
    assert fit.coefficients.to_numpy()[0] == pytest.approx([4, 0.6], rel=0.05)
    drawn = fit.sample(500, 40).query("stage > 10")["inflow"]
    assert drawn.min() > 0 and drawn.mean() == pytest.approx(10, rel=0.05)


@pytest.mark.parametrize("fit", [*FITS, lambda history, **more: Autoregression.fit(history, positive=True, **more)])
def test_constant_columns_and_seasons_stay_constant(fit):
    sun = persistent(120) * (np.arange(120) % 2 == 0)
    drawn = fit(pd.DataFrame({"sun": sun, "fee": 7.0}), period=2).sample(20, 6)
    assert drawn["fee"].to_numpy() == pytest.approx(7.0)
    assert (drawn["sun"][drawn["stage"] % 2 == 0] == 0).all() and drawn["sun"][drawn["stage"] == 1].std() > 1


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-03-20", periods=60, freq="D", tz="Europe/Oslo"),
        pd.date_range("2020-03-28", periods=60, freq="h", tz="Europe/Oslo"),
        pd.date_range("2020-01-01", periods=60, freq="B"),
        pd.date_range("2020-01-01", periods=60, freq="ME"),
        pd.date_range("2020-01-01", periods=60, freq="MS") + pd.Timedelta(days=14),
        pd.period_range("2020-01", periods=60, freq="M"),
        pd.date_range("2020-01-01", periods=60, freq="W").strftime("%Y-%m-%d"),
    ],
)
def test_dated_rows_are_sorted_and_a_gap_is_named(index):
    history = persistent(60).set_axis(index)
    expected = Autoregression.fit(persistent(60)).coefficients
    assert Autoregression.fit(history.iloc[::-1]).coefficients.equals(expected)
    assert Autoregression.fit(history.rename_axis("day").reset_index()).coefficients.equals(expected)
    with pytest.raises(DataError, match=f"gap between {str(index[30])[:7]}"):
        Autoregression.fit(history.drop(index[31]))


@pytest.mark.parametrize("fit", FITS)
def test_bad_histories_are_refused_by_name(fit):
    history = persistent(60)
    for bad, message in [
        (history.mask(history.index == 7), "'price' .* missing value.* row 7"),
        (history.drop(7), "gap between 6 and 8"),
        (history.to_frame().assign(site="a"), "'site' .* holds 'a'"),
        (history.set_axis(pd.to_datetime(["2020-01-01"] * 60)), "more than one row"),
        (history[:0], "empty"),
        ("prices.csv", "DataFrame or Series"),
    ]:
        with pytest.raises(DataError, match=message):
            fit(bad)
    with pytest.raises(DataError, match="60 rows, which is too few .* 24 seasons"):
        fit(history, period=24)
    for options, message in [({"period": 0}, "period must be"), ({"periods": 2}, "Did you mean period=")]:
        with pytest.raises(ModelError, match=message):
            fit(history, **options)


def test_an_autoregression_refuses_growth_and_negative_values():
    for growing in (1.05 ** np.arange(80) + persistent(80) / 100, np.arange(80.0)):
        with pytest.raises(DataError, match="explodes"):
            Autoregression.fit(growing)
    with pytest.raises(DataError, match="negative value"):
        Autoregression.fit(persistent(80) - 50, positive=True)


def test_a_state_that_only_the_last_row_is_in_has_a_future():
    chain = MarkovChain.fit([1.0, 2, 1, 2, 1, 2, 50], states=3)
    assert chain.transition[0].loc[2].tolist() == pytest.approx([2 / 3, 0, 1 / 3])  # that of its nearest neighbour


@pytest.mark.parametrize("fit", FITS)
def test_the_picture_shows_the_history(fit):
    history = persistent(60)
    ax = fit(history).plot()
    assert ax.lines[0].get_ydata() == pytest.approx(history.to_numpy())
    ax.figure.clf()
