"""A periodic vector autoregression, by least squares in each season."""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_sdro.common.arrays import Array
from pyomo_sdro.errors import DataError
from pyomo_sdro.processes.history import History

_SPARE_ROWS = 2  # of a season, beyond its number of coefficients. Without them the residuals say nothing.
_LEAST_INTERCEPT = 1e-3  # of a season's mean. It keeps forecasts positive, so that every value has a shock.
_REWEIGHTINGS = 12


@dataclass(frozen=True)
class Season:
    """The value is forecast + shock or, if `positive`, forecast * shock. Lags are whole rows, the latest first."""

    intercept: Array  # (columns,)
    coefficients: Array  # (columns, lags)
    shocks: Array  # (outcomes, columns), equally likely
    positive: bool

    def forecast(self, lags: Array) -> Array:
        return self.intercept + lags @ self.coefficients.T

    def values_for(self, lags: Array, shocks: Array) -> Array:
        return self.forecast(lags) * shocks if self.positive else self.forecast(lags) + shocks

    def shocks_for(self, lags: Array, values: Array) -> Array:
        return values / self.forecast(lags) if self.positive else values - self.forecast(lags)


@dataclass(frozen=True)
class Regression:
    history: History
    order: int
    seasons: list[Season]

    @property
    def latest(self) -> Array:
        """The lags with which the history ends."""
        return self.history.values[::-1][: self.order].ravel()

    def sample(self, paths: int, stages: int, rng: np.random.Generator) -> Array:
        """Values (paths, stages, columns), from the history's last row on."""
        values, lags = np.tile(self.history.values[-1], (paths, stages, 1)), np.tile(self.latest, (paths, 1))
        for stage in range(1, stages):
            season = self.seasons[stage % len(self.seasons)]
            values[:, stage] = season.values_for(lags, rng.choice(season.shocks, paths))
            lags = shifted(lags, values[:, stage])
        return values


def shifted(lags: Array, values: Array) -> Array:
    """The lags (paths, lags) after one more row of values (paths, columns)."""
    return np.hstack([values, lags])[:, : lags.shape[1]]


def fit_regression(history: History, order: int, positive: bool) -> Regression:
    values, width = history.values, len(history.columns)
    least = order + history.period * (1 + order * width + _SPARE_ROWS)
    history.require_rows(least, f"order {order} on {width} column(s)", "a lower order, fewer columns")
    if positive and (values < 0).any():
        row, column = np.argwhere(values < 0)[0]
        raise DataError(
            f"Column {history.columns[column]!r} of the history has the negative value {values[row, column]:g}. "
            "Correct it, or leave positive=True out."
        )
    seasons = []
    for season in range(history.period):
        rows = history.rows_of(season)
        rows = rows[rows >= order]
        lags = np.hstack([values[rows - lag] for lag in range(1, order + 1)])
        seasons.append(_fit_season(lags, values[rows], positive))
    if (growth := _growth(seasons)) >= 1 - 1e-9:
        raise DataError(
            f"The fitted autoregression explodes: it multiplies a deviation by {growth:.4g} every {history.period} "
            "row(s), so its values would not stay near the history's. Remove the history's trend, give a longer "
            "history or a lower order, or use MarkovChain.fit."
        )
    return Regression(history, order, seasons)


def _fit_season(lags: Array, values: Array, positive: bool) -> Season:
    width, varying = values.shape[1], np.ptp(lags, axis=0) > 0  # a constant lag is part of the intercept
    intercept, coefficients, scale = values[0].copy(), np.zeros((width, lags.shape[1])), lags[:, varying].std(axis=0)
    solve = _nonnegative_fit if positive else _least_squares
    for column in np.flatnonzero(np.ptp(values, axis=0) > 0):
        intercept[column], slopes = solve(lags[:, varying] / scale, values[:, column])
        coefficients[column, varying] = slopes / scale
    if positive:
        intercept[intercept == 0] = 1.0  # a column of zeros, whose shocks are then zero
    season = Season(intercept, coefficients, np.zeros((0, width)), positive)
    return replace(season, shocks=season.shocks_for(lags, values))


def _least_squares(lags: Array, values: Array) -> tuple[float, Array]:
    slopes = np.linalg.lstsq(lags - lags.mean(axis=0), values - values.mean(), rcond=1e-8)[0]
    slopes[np.abs(slopes) < 1e-10 * values.std()] = 0.0  # rounding, which would be a tiny coefficient of the LP
    return float(values.mean() - lags.mean(axis=0) @ slopes), slopes


def _nonnegative_fit(lags: Array, values: Array) -> tuple[float, Array]:
    """Errors that multiply grow with the forecast, so each row is weighted by the inverse of the forecast so far."""
    from scipy.optimize import nnls

    design, mean = np.column_stack([np.ones(len(lags)), lags]), values.mean()
    targets, forecasts = values / mean, np.ones(len(values))
    for _ in range(_REWEIGHTINGS):
        weights = 1 / np.maximum(forecasts, 0.05)  # or a few rows near zero would decide the fit
        solution = nnls(design * weights[:, None], (targets - _LEAST_INTERCEPT) * weights)[0]
        solution[0] += _LEAST_INTERCEPT
        forecasts = design @ solution
    return mean * solution[0], mean * solution[1:]


def _growth(seasons: list[Season]) -> float:
    """The spectral radius of the map from the lags to their expectation one period later."""
    width, count = seasons[0].coefficients.shape
    product = np.eye(count)
    for season in seasons:
        slopes = season.coefficients * (season.shocks.mean(axis=0)[:, None] if season.positive else 1.0)
        product = np.vstack([slopes, np.eye(count - width, count)]) @ product
    return float(np.abs(np.linalg.eigvals(product)).max()) if np.isfinite(product).all() else np.inf
