import numpy as np
import pytest
from scipy import stats
from scipy.optimize import linprog

from pyomo_sdro.errors import EmptySetError, ModelError, UnsupportedError
from pyomo_sdro.graph.criterion import Criterion
from tests import definitions as d

KINKED = [d.CVaR(0.8, 0.5), d.CVaR(0.6), d.CVaR(0.7, 2, True), d.QuantileDeviation(1, 4, 0.5), d.ExpectedExcess(4, 2)]
OTHERS = [d.SemiDeviation(0.7), d.WorstCase(), d.Entropic(0.4)]
SETS = [
    d.Wasserstein(0.4),
    d.Wasserstein(1.5, norm=2, scale="std"),
    d.Wasserstein(0.7, norm="inf", scale=[1, 2, 0.5]),
    d.MomentMatching(),
    d.MomentMatching(3, 0.05),
    d.DelageYe(0.3, 1.4),
    d.DelageYe(0, 1.2),
    d.TotalVariation(0.3),
    d.ChiSquared(0.2),
    d.ChiSquared(3),
    d.KullbackLeibler(0.1),
    d.Intersection((d.Wasserstein(0.8), d.MomentMatching(1))),
    d.Intersection((d.KullbackLeibler(0.3), d.DelageYe(0.1, 1.5), d.TotalVariation(0.5))),
]
PAIRS = [(r, None) for r in KINKED + OTHERS] + [(r, a) for r in [None, *KINKED] for a in SETS]


def case(seed):
    """Tied costs, unequal weights and, by turns, duplicate points and a singular covariance."""
    rng = np.random.default_rng(seed)
    count = int(rng.integers(5, 16))
    points = rng.integers(-2, 5, (count, 3)).astype(float)
    if seed % 2:
        points[1] = points[0]
    if seed % 3 == 0:
        points[:, 2] = points[:, 0] - points[:, 1]
    return points, rng.dirichlet(np.full(count, 2.0)), rng


@pytest.mark.parametrize(("risk", "ambiguity"), PAIRS, ids=lambda part: part.describe() if part else "")
def test_oracle_and_epigraph_agree_with_the_definition(risk, ambiguity):
    criterion = Criterion(risk, ambiguity)
    for seed in range(6 if risk is None or ambiguity is None else 3):
        points, p, rng = case(seed)
        oracle, found = criterion.oracle(points), []
        for costs in (rng.integers(0, 8, len(p)).astype(float), rng.normal(4, 3, len(p))):
            expected = d.value(risk, ambiguity, costs, p, points)
            weights = oracle(costs, p)
            assert weights.value == pytest.approx(expected, abs=2e-6)
            assert weights.weights @ costs + weights.offset == pytest.approx(weights.value, abs=1e-10)
            assert all(old.weights @ costs + old.offset <= expected + 2e-6 for old in found)
            found.append(weights)
        if criterion.linear:
            form = criterion.epigraph(points, p)
            bounds = np.column_stack([np.append(costs, form.lower), np.append(costs, form.upper)])
            solved = linprog(form.objective, -form.matrix, -form.row_lower, bounds=bounds)
            assert solved.fun == pytest.approx(expected, abs=2e-6)


@pytest.mark.parametrize("ball", [d.Wasserstein, d.TotalVariation, d.ChiSquared, d.KullbackLeibler])
def test_radius_zero_is_nominal_and_a_huge_radius_the_worst_case(ball):
    rng = np.random.default_rng(0)
    points, p, costs = rng.normal(size=(9, 2)), rng.dirichlet(np.ones(9)), rng.normal(size=9)
    assert Criterion(None, ball(0)).oracle(points)(costs, p).value == pytest.approx(p @ costs, abs=1e-12)
    assert Criterion(None, ball(1e12)).oracle(points)(costs, p).value == pytest.approx(costs.max(), abs=1e-12)


def test_huge_gammas_give_the_worst_case():
    points, p, rng = case(2)
    costs = rng.normal(size=len(p))
    assert Criterion(None, d.DelageYe(1e9, 1e9)).oracle(points)(costs, p).value == pytest.approx(costs.max(), abs=1e-7)


def test_transport_without_a_table_of_distances_meets_its_dual():
    rng = np.random.default_rng(1)
    points, p = rng.normal(size=(1300, 2)), np.full(1300, 1 / 1300)
    oracle = Criterion(None, d.Wasserstein(0.1)).oracle(points)
    distance = np.abs(points[:, None] - points[None]).sum(axis=2)
    for costs in (np.abs(points).sum(axis=1) ** 2, np.sin(points).sum(axis=1)):
        low, high = 0.0, 50.0
        dual = lambda price, costs=costs: 0.1 * price + p @ (costs - price * distance).max(axis=1)  # noqa: E731
        for _ in range(45):
            left, right = low + 0.382 * (high - low), low + 0.618 * (high - low)
            low, high = (low, right) if dual(left) < dual(right) else (left, high)
        assert oracle(costs, p).value == pytest.approx(dual(low), abs=1e-7)


@pytest.mark.parametrize("ambiguity", SETS[:5], ids=lambda part: part.describe())
def test_an_oracle_serves_a_growing_sample(ambiguity):
    points, p, rng = case(4)
    oracle, costs = Criterion(None, ambiguity).oracle(points), rng.normal(size=len(p))
    for count in range(3, len(p) + 1):
        nominal = p[:count] / p[:count].sum()
        expected = d.value(None, ambiguity, costs[:count], nominal, points[:count])
        assert oracle(costs[:count], nominal).value == pytest.approx(expected, abs=2e-6)


def test_an_empty_set_is_named():
    oracle = Criterion(None, d.DelageYe(0.1, 1, mean=[50], covariance=[[1]]), "stage sell").oracle(np.eye(3, 1))
    with pytest.raises(EmptySetError, match="stage sell, DelageYe"):
        oracle(np.arange(3.0), np.full(3, 1 / 3))


@pytest.mark.parametrize("risk", OTHERS)
def test_an_unsupported_pair_is_named(risk):
    with pytest.raises(UnsupportedError, match=f"{type(risk).__name__}.*TotalVariation"):
        Criterion(risk, d.TotalVariation(0.1))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: d.Wasserstein(-1), "radius"),
        (lambda: d.Wasserstein(1, norm=3), "norm"),
        (lambda: d.Wasserstein(1, scale=0), "scale"),
        (lambda: d.KullbackLeibler(float("nan")), "radius"),
        (lambda: d.CVaR(1), "WorstCase"),
        (lambda: d.CVaR(0.5, 2), "weight"),
        (lambda: d.QuantileDeviation(3, 1, 0.5), "under"),
        (lambda: d.MomentMatching(1.5), "order"),
        (lambda: d.DelageYe(1, 1, covariance=[[1, 2], [2, 1]]), "semidefinite"),
    ],
)
def test_bad_arguments_are_named(make, words):
    with pytest.raises(ModelError, match=words):
        make()


@pytest.mark.parametrize("count", [30, 100])
@pytest.mark.parametrize(
    "ball", [d.KullbackLeibler(0.1), d.KullbackLeibler(3), d.ChiSquared(0.3)], ids=lambda ball: ball.describe()
)
def test_the_conic_search_takes_tiny_probabilities(ball, count):
    """The other sets hold the whole ball, whose worst case has a closed form."""
    points = np.arange(count + 1.0)[:, None]
    nominal = stats.binom(count, 0.4).pmf(points[:, 0])
    for other in (d.TotalVariation(2), d.DelageYe(1e4, 1e4)):
        both, alone = (Criterion(None, each).oracle(points) for each in (d.Intersection((ball, other)), ball))
        for kink in (2, 0.4 * count):
            costs = -np.minimum(points[:, 0], kink)
            assert both(costs, nominal).value == pytest.approx(alone(costs, nominal).value, abs=1e-5 * kink)
