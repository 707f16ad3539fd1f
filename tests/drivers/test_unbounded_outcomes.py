import pyomo.environ as pyo
import pytest

from pyomo_sdro import MarkovChain, RandomVar, Stage, UnsupportedError, Wasserstein


@pytest.mark.parametrize(("radius", "felt"), [(0.01, True), (10.0, False)])
def test_a_ball_lists_more_outcomes_than_were_declared(radius, felt):
    """Sales are unbounded where there is a price. A large ball can move all weight away from there."""
    m = pyo.ConcreteModel()
    m.buy, m.sell = Stage(), Stage()
    m.buy.order = pyo.Var(bounds=(0, 5))
    m.sell.price, m.sell.demand, m.sell.sold = RandomVar(), RandomVar(), pyo.Var()
    m.sell.least = pyo.Constraint(expr=m.sell.sold >= m.sell.demand - m.buy.order)
    m.cost = pyo.Objective(expr=m.buy.order - m.sell.price * m.sell.sold)
    states = {"a": {"price": 0, "demand": 1}, "b": {"price": 1, "demand": 2}, "c": {"price": 1, "demand": 3}}
    m.chain = MarkovChain(states, [[0.4, 0.3, 0.3]] * 3, initial="a")
    m.doubt = Wasserstein(radius=radius, bounds={"demand": (0, 9)})
    solver = pyo.SolverFactory("lshaped")
    if felt:
        assert solver.solve(m, load_solutions=False).stopped_by == "unbounded"
    else:
        with pytest.raises(UnsupportedError, match="may give it no weight"):
            solver.solve(m)
