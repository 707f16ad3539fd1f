import numpy as np

from pyomo_sdro.engine.stages.tours import shortened, tour_of


def test_points_on_a_line_are_visited_in_their_order():
    rng = np.random.default_rng(0)
    places = rng.normal(size=40)
    points, some = np.outer(places, [1.0, -2.0, 0.5]), rng.permutation(40)[:25]
    assert tour_of(points).tolist() == np.argsort(-places).tolist()
    tour = shortened(some, points)
    assert sorted(tour) == sorted(some)
    assert np.abs(np.diff(places[tour])).sum() < 1.5 * np.ptp(places[some]) < np.abs(np.diff(places[some])).sum() / 3


def test_equal_points_keep_their_order():
    assert shortened(np.arange(6), np.ones((6, 2))).tolist() == list(range(6))
