import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_sdro import CVaR, ExpectedExcess, RandomVar, SdroWarning, Stage
from tests.transform.shops import optimum, shop

DEMANDS = np.random.default_rng(0).uniform(10, 60, (12, 4))


def importing(m, *names):
    for name in names:
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    return m


def warehouse(sense=1, risk=None):
    m, goods = pyo.ConcreteModel(), range(4)
    m.limit = pyo.Param(
        ["room", "contract", "shelf"], initialize={"room": 8e4, "contract": 35, "shelf": 11}, mutable=True
    )
    m.buy, m.sell = Stage(), Stage()
    order = m.buy.order = pyo.Var(goods, bounds=(0, 100))
    order[3].setub(m.limit["shelf"])
    m.buy.room = pyo.Constraint(expr=1000 * sum(order.values()) <= m.limit["room"])
    m.contract = pyo.Constraint(expr=order[0] >= m.limit["contract"])
    m.buy.idle = pyo.Constraint(expr=pyo.inequality(-500, order[0] + 5, 90))
    m.sell.demand = RandomVar(goods, distribution=DEMANDS)
    m.sell.late = pyo.Var(goods, bounds=(0, None))
    m.sell.meet = pyo.Constraint(goods, rule=lambda b, i: order[i] + b.late[i] >= b.demand[i])
    m.cost = pyo.Objective(expr=sense * sum(2 * order[i] + (4 + 2 * i) * m.sell.late[i] for i in goods), sense=sense)
    if risk is not None:
        m.risk = risk
    return m


def slope(m, name):
    step, values = 1e-5 * m.limit[name].value, []
    for change in (step, -2 * step):
        m.limit[name].value += change
        values.append(optimum(m))
    m.limit[name].value += step
    return (values[0] - values[1]) / (2 * step)


@pytest.mark.parametrize("solver", ["extensive", "lshaped", "sddp", "nested_benders", "drsd"])
@pytest.mark.parametrize(
    ("sense", "risk"), [(1, lambda: None), (-1, lambda: CVaR(0.7, 0.4)), (-1, lambda: ExpectedExcess(-500, 0.5))]
)
def test_duals_are_the_slopes_of_the_optimal_value(solver, sense, risk):
    m = warehouse(sense, risk())
    expected = [slope(m, name) for name in m.limit]
    pyo.SolverFactory(solver).solve(importing(m, "dual", "rc", "slack"), tolerance=1e-8)
    assert [m.dual[m.buy.room], m.dual[m.contract], m.rc[m.buy.order[3]]] == pytest.approx(expected, rel=1e-4)
    assert [m.dual[m.buy.idle], m.rc[m.buy.order[0]]] == pytest.approx([0, 0], abs=1e-7)
    assert [m.slack[m.buy.idle], m.slack[m.contract]] == pytest.approx([50, 0], abs=1e-5)
    assert m.sell.meet[0] not in m.dual


@pytest.mark.parametrize("solver", ["sd", "msd"])
def test_solvers_that_sample_estimate_the_duals(solver):
    m = importing(shop(), "dual")
    m.buy.most = pyo.Constraint(expr=m.buy.order <= 10)
    pyo.SolverFactory(solver).solve(m)
    assert m.dual[m.buy.most] == pytest.approx(2 - 3)


def test_known_random_values_of_the_first_stage_count():
    m = importing(shop(), "rc", "slack")
    m.buy.known = RandomVar(distribution=[4])
    m.buy.order.setub(m.buy.known)
    m.buy.idle = pyo.Constraint(expr=m.buy.known * m.buy.order >= m.buy.known)
    optimum(m)
    assert (m.rc[m.buy.order], m.slack[m.buy.idle]) == pytest.approx((2 - 3, 4 - 16))


def test_duals_wait_in_the_results_until_they_are_loaded():
    m = importing(shop(), "dual")
    m.buy.most = pyo.Constraint(expr=m.buy.order <= 10)
    results = pyo.SolverFactory("sdro").solve(m, load_solutions=False)
    assert not m.dual
    m.solutions.load_from(results)
    assert (m.buy.order.value, m.dual[m.buy.most]) == pytest.approx((10, -1))


def test_a_suffix_that_cannot_be_filled_is_emptied_with_a_warning():
    m = importing(shop(), "dual")
    m.buy.most = pyo.Constraint(expr=m.buy.order <= 10)
    optimum(m)
    m.sell.late.domain = pyo.Integers
    with pytest.warns(SdroWarning, match="dual stays empty.*integer"):
        optimum(m)
    assert not m.dual
    with pytest.warns(SdroWarning, match="iis stays empty"):
        optimum(importing(shop(), "iis"))
    m = importing(shop(), "dual")
    m.buy.price = RandomVar(distribution=[1, 2])
    m.buy.cost.expr = m.buy.price * m.buy.order
    with pytest.warns(SdroWarning, match="no single first decision"):
        optimum(m)
