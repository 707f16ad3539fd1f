"""Nothing puts the mean of a RandomVar in the place of its randomness, unless the user asks for it."""

import pickle

import pyomo.environ as pyo
import pytest
from pyomo.contrib.fbbt.fbbt import fbbt
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.gdp import Disjunction

from pyomo_sdro import CVaR, ModelError, RandomVar, SdroError, SdroWarning
from tests.transform.shops import optimum, shop


def needing(m, need):
    m.sell.meet.set_value(m.buy.order + m.sell.late >= need)
    return m


@pytest.mark.parametrize("mutable", [True, False])
@pytest.mark.parametrize("index", [(), ([1, 2],)])
def test_a_param_built_from_a_random_variable_is_refused(mutable, index):
    m = shop()
    m.need = pyo.Param(*index, initialize=lambda m, *_: pyo.sqrt(m.sell.demand**2), mutable=mutable)
    needing(m, m.need[2] if index else m.need)
    for twin in (m, m.clone()):
        with pytest.raises(ModelError, match=r"need.* RandomVar sell.demand.*Expression"):
            optimum(twin)


def test_the_default_of_a_param_does_not_hide_a_random_variable():
    m = shop()
    m.need = pyo.Param(default=m.sell.demand, mutable=True, within=pyo.Any)
    with pytest.raises(ModelError, match="need is given"):
        optimum(needing(m, m.need))


def test_a_param_that_is_given_a_number_or_an_expression_later_is_solved_with_it():
    m = shop()
    m.need = pyo.Param(initialize=m.sell.demand, mutable=True, within=pyo.Any)
    with pytest.warns(SdroWarning, match="keeps only one number"):  # nothing uses it yet
        assert optimum(m) == pytest.approx(70)
    needing(m, m.need + 0 * m.sell.demand).need = 35
    assert optimum(m) == pytest.approx(70)
    m.need = 2 * m.sell.demand
    assert optimum(m) == pytest.approx(140)


def test_expressions_and_explicit_values_mean_what_they_say():
    m = shop()
    m.sell.need = pyo.Expression(expr=2 * m.sell.demand)
    m.mean = pyo.Param(initialize=pyo.value(m.sell.demand))
    assert optimum(needing(m, m.sell.need + m.mean)) == pytest.approx(140 + 2 * 30)
    other = pyo.ConcreteModel()
    other.mean = pyo.Param(initialize=m.sell.demand)
    assert (other.mean.value, optimum(m)) == (30, pytest.approx(200))


def test_a_variable_may_start_at_a_random_value_but_not_be_fixed_to_it():
    m = shop()
    m.sell.need = pyo.Var(initialize=m.sell.demand, bounds=(m.sell.demand, None))
    assert optimum(needing(m, m.sell.need)) == pytest.approx(70)
    m.sell.need.fix(m.sell.demand + 20)
    with pytest.raises(ModelError, match="sell.need .*Constraint"):
        optimum(pickle.loads(pickle.dumps(m)))
    m.sell.need.fix(45)
    assert optimum(m) == pytest.approx(90)


def test_a_piecewise_function_of_random_points_is_refused():
    m = shop()
    m.sell.fee = pyo.Var()
    m.sell.curve = pyo.Piecewise(
        m.sell.fee, m.sell.late, pw_pts=[0, 100], f_rule=lambda _, x: x * m.sell.demand, pw_constr_type="EQ"
    )
    with pytest.raises(ModelError, match="sell.curve .*sell.demand"):
        optimum(m)


@pytest.mark.parametrize("value", [25, 30])
def test_an_assigned_value_is_refused_until_the_distribution_is_set(value):
    m = shop()
    m.sell.demand = value
    assert pyo.value(m.sell.demand) == value
    with pytest.raises(ModelError, match=r"sell.demand.distribution = \[value\]"):
        optimum(m.clone())
    m.sell.demand.distribution = [value]
    assert optimum(m) == pytest.approx(2 * value)


@pytest.mark.parametrize("assign", [lambda r: r.__setitem__(2, 5), lambda r: r.store_values({2: 5}, check=False)])
def test_a_value_assigned_to_one_entry_is_refused(assign):
    m = shop()
    m.sell.extra = RandomVar([1, 2], distribution=[0, 1])
    assign(m.sell.extra)
    with pytest.raises(ModelError, match=r"sell.extra\[2\]"):
        optimum(m)


def test_a_random_variable_is_no_argument_of_a_measure():
    m = shop()
    m.risk = CVaR(0.5, weight=m.sell.demand / 100)
    with pytest.raises(ModelError, match="is random"):
        optimum(m)


def lots(m, block):
    """Late purchases of none or at least 25. It is best to order 20 and pay for 25 half of the time."""
    block.lots = Disjunction(expr=[[m.sell.late <= 0], [m.sell.late >= 25, m.sell.late <= m.sell.demand]])
    return 40 + 0.5 * 75


@pytest.mark.parametrize("name", ["gdp.bigm", "gdp.hull"])
def test_a_disjunction_keeps_its_randomness(name):
    m = shop()
    expected = lots(m, m.sell)
    pyo.TransformationFactory(name).apply_to(m, **({"bigM": 1000} if name == "gdp.bigm" else {}))
    assert optimum(m) == pytest.approx(expected)


@pytest.mark.parametrize(
    "name",
    [
        *("core.relax_integer_vars", "core.scale_model", "gdp.bigm", "gdp.hull", "contrib.integer_to_binary"),
        *("contrib.constraints_to_var_bounds", "contrib.aggregate_vars", "core.tighten_constraints_from_vars"),
    ],
)
def test_a_transformation_that_computes_with_the_mean_is_refused_by_name(name):
    m = shop()
    m.sell.late.setub(m.sell.demand)
    m.sell.late.domain = pyo.Integers
    m.sell.twin = pyo.Var()
    m.sell.most = pyo.Constraint(expr=m.sell.twin - m.sell.demand <= 0)
    m.sell.same = pyo.Constraint(expr=m.sell.twin == m.sell.late)
    if name.startswith("gdp"):
        lots(m, m.sell)
    with pytest.raises(SdroError, match=name):
        optimum(pyo.TransformationFactory(name).create_using(m))
    if not name.startswith("gdp"):
        assert optimum(m) == pytest.approx(70)


def test_bounds_tightened_with_the_mean_are_refused():
    fbbt(m := shop())
    with pytest.raises(ModelError, match="fbbt"):
        optimum(m)


@pytest.mark.parametrize(
    "name", ["core.relax_integer_vars", "core.scale_model", "contrib.integer_to_binary", "contrib.init_vars_midpoint"]
)
def test_transformations_keep_random_constraints(name):
    m = shop()
    m.sell.late.domain = pyo.Integers if name != "core.scale_model" else pyo.Reals
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(m.sell.late, 10), (m.sell.meet, 0.5)])
    pyo.TransformationFactory(name).apply_to(m)
    assert optimum(m) == pytest.approx(70)


def test_slacks_are_decided_with_their_constraint():
    m = shop()
    m.buy.order.setub(10)
    m.sell.late.fix(0)
    pyo.TransformationFactory("core.add_slack_variables").apply_to(m)
    assert optimum(m) == pytest.approx(0.5 * 10 + 0.5 * 30)


def test_a_discretised_equation_keeps_its_randomness():
    m = shop()
    b = m.sell
    b.time = ContinuousSet(bounds=(0, 1))
    b.used = pyo.Var(b.time)
    b.rate = DerivativeVar(b.used, wrt=b.time)
    b.flow = pyo.Constraint(b.time, rule=lambda b, t: b.rate[t] == b.demand)
    b.used[0].fix(0)
    pyo.TransformationFactory("dae.finite_difference").apply_to(needing(m, b.used[1]), nfe=4)
    b.cost.expr = 6 * b.late  # now it pays to order 40, where the mean would ask for 30
    assert optimum(m) == pytest.approx(80)
