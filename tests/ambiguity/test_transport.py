"""Every search for the worst case of a Wasserstein set, against the transport LP and against its dual."""

import math

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog, minimize_scalar
from scipy.spatial.distance import cdist

from pyomo_sdro.ambiguity.transport import prices
from pyomo_sdro.ambiguity.transport.boxes import Boxes
from pyomo_sdro.ambiguity.transport.geometries import METRICS, Line, Table
from pyomo_sdro.ambiguity.transport.hulls import HullSearch
from pyomo_sdro.ambiguity.transport.prices import PriceSearch
from pyomo_sdro.ambiguity.transport.search import Transport

NORMS = [1, 2, math.inf]


def transport_lp(objective, distances, nominal, radius=None, arriving=None):
    count = len(nominal)
    rows, sides = sparse.kron(sparse.eye_array(count), np.ones((1, count))), nominal
    if arriving is not None:
        rows = sparse.vstack([rows, sparse.kron(np.ones((1, count)), sparse.eye_array(count))])
        sides = np.append(nominal, arriving)
    budget = (None, None) if radius is None else (distances.reshape(1, -1), [radius])
    return linprog(objective, *budget, rows, sides).fun


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("dimension", [1, 3])
def test_searches_agree_with_the_transport_lp_as_the_sample_grows(norm, dimension):
    """Whole numbers give equal points, tied costs and tied distances. Some points have no weight of their own."""
    for seed, radius in enumerate([0, 0.01, 0.4, 2, 50]):
        rng = np.random.default_rng(seed)
        points = rng.integers(-4, 5, (40, dimension)) + 1000.0 * (seed % 2)
        geometries = [Table(points, norm), Boxes(points, norm), *[Line(points[:, 0])] * (dimension == 1)]
        searches = [HullSearch(points, norm, radius), *(PriceSearch(each, radius) for each in geometries)]
        for count in (1, 20, 21, 40, 40):
            nominal = rng.random(count) * (np.arange(count) % 5 != 3)
            nominal /= nominal.sum()
            costs = (
                rng.integers(0, 6, count) * 1.0 if count % 2 else np.abs(points[:count] @ rng.normal(size=dimension))
            )
            distances = cdist(points[:count], points[:count], METRICS[norm])
            worst = -transport_lp(-np.tile(costs, count), distances, nominal, radius)
            for search in searches:
                weights = search(costs, nominal)
                assert weights.min() >= 0 and weights.sum() == pytest.approx(1, abs=1e-12)
                assert weights @ costs == pytest.approx(worst, rel=1e-9, abs=1e-8)
            assert transport_lp(distances.ravel(), distances, nominal, arriving=weights) <= radius + 1e-8


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("dimension", [1, 2, 5, 33])
def test_many_points_meet_the_dual(norm, dimension, monkeypatch):
    monkeypatch.setattr(prices, "_MANY", 500)
    rng = np.random.default_rng(dimension)
    points, nominal = rng.normal(size=(600, dimension)), np.full(600, 1 / 600)
    distances, radius = cdist(points, points, METRICS[norm]), 0.1 * dimension
    search = Transport(points, norm, radius)
    for kink in (0.0, 1.0):
        costs = np.maximum(points - kink, 0) @ rng.uniform(1, 3, dimension)

        def dual(price, costs=costs):
            return price * radius + nominal @ (costs - price * distances).max(axis=1)

        least = minimize_scalar(dual, bounds=(0, 3 * dimension), method="bounded", options={"xatol": 1e-10}).fun
        assert search(costs, nominal) @ costs == pytest.approx(least, rel=1e-7)
