"""Numbers that are huge or tiny on purpose must not drown the ordinary ones."""

import pyomo.environ as pyo
import pytest

import pyomo_sdro as sdro
from tests.models import MULTISTAGE, TWO_STAGE, newsvendor, reservoir, solve


def many_penalties(m, size):
    m.sell.slack = pyo.Var(range(30), bounds=(0, None))
    m.sell.cost.set_value(-5 * m.sell.sold + size * sum(m.sell.slack.values()))


def tie_breakers(m, size):
    m.buy.idle = pyo.Var(range(20), bounds=(1 / size, size))
    m.buy.cost.set_value(2 * m.buy.order + sum(m.buy.idle.values()) / size)


def huge_quantities(m, size):
    m.buy.bulk = pyo.Var(range(20), bounds=(size, None))
    m.buy.cost.set_value(2 * m.buy.order + sum(m.buy.bulk.values()) / size - 20)


@pytest.mark.parametrize("size", [1e6, 1e9, 1e12])
@pytest.mark.parametrize("add", [many_penalties, tie_breakers, huge_quantities])
def test_extreme_numbers_beside_ordinary_ones(add, size):
    add(m := newsvendor(), size)
    for solver in TWO_STAGE:
        assert solve(solver, m, tolerance=1e-7).objective == pytest.approx(-260), solver


def test_a_huge_penalty_over_several_stages():
    m = reservoir(6)
    for b in m.month.values():
        b.shed = pyo.Var(bounds=(0, None))
        b.thermal.setub(100)
        b.demand.set_value(b.hydro + b.thermal + b.shed == 150)
        b.cost.set_value(b.cost.expr + 1e9 * b.shed + 1e-6 * b.spill)
    values = [solve(solver, m).objective for solver in MULTISTAGE]
    assert values == pytest.approx([values[0]] * len(values), rel=1e-4)


@pytest.mark.parametrize("solver", ["extensive", "lshaped"])
@pytest.mark.parametrize("big", [1e6, 1e9, 1e12])
def test_a_big_m_never_leaks(solver, big):
    m = newsvendor()
    m.buy.open = pyo.Var(domain=pyo.Binary)
    m.buy.link = pyo.Constraint(expr=m.buy.order <= big * m.buy.open)
    m.buy.cost.set_value(2 * m.buy.order + 50 * m.buy.open)
    try:
        assert solve(solver, m).objective == pytest.approx(-210, rel=1e-4)
    except sdro.NumericalError as error:
        assert big > 1e10 and "big-M" in str(error)
