import pyomo.environ as pyo
import pytest
from pyomo.core.base.matrix_constraint import MatrixConstraint
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity, complements
from pyomo.network import Arc, Port

from pyomo_sdro import ModelError, RandomVar, SdroWarning, Stage, decompose
from tests.transform.shops import optimum, shop


def existing(refer):
    """The shop, written with no thought of stages. Deciding everything in advance costs 80."""
    m = pyo.ConcreteModel()
    m.buy = pyo.Var([1, 2], ["bread"], bounds=(0, 100))
    m.stage = Stage([1, 2])
    m.stage[2].demand = RandomVar(distribution=[20, 40])
    m.meet = pyo.Constraint(expr=m.buy[1, "bread"] + m.buy[2, "bread"] >= m.stage[2].demand)
    m.cost = pyo.Objective(expr=2 * m.buy[1, "bread"] + 3 * m.buy[2, "bread"])
    for t, stage in m.stage.items():
        stage.own = pyo.Reference(refer(m, t))
    return m


@pytest.mark.parametrize(
    "refer",
    [
        lambda m, t: m.buy[t, :],
        lambda m, t: m.buy[t, "bread"],
        lambda m, t: [m.buy[t, "bread"]],
        lambda m, t: {"it": m.buy[t, "bread"]},
        lambda m, t: [m.buy[t, "bread"], m.meet] if t == 2 else [m.buy[t, "bread"]],
    ],
)
def test_a_reference_puts_variables_in_its_stage(refer):
    m = existing(refer).clone()
    results = pyo.SolverFactory("sdro").solve(m, tolerance=1e-9)
    assert results.objective == pytest.approx(70)
    assert results.first_stage == {"buy[1,bread]": pytest.approx(20)}
    assert (m.buy[1, "bread"].value, m.buy[2, "bread"].value) == (pytest.approx(20), None)
    assert results.policy.decide(2, {"buy[1,bread]": 20}, {"demand": 33})[m.buy[2, "bread"]] == pytest.approx(13)
    assert set(results.policy.simulate(20).frame["buy[2,bread]"].dropna().round()) == {0, 20}


@pytest.mark.parametrize("stages_first", [True, False])
def test_a_reference_to_a_block_takes_all_that_is_in_it(stages_first):
    m = pyo.ConcreteModel()
    for name in ["stage", "period"][:: 1 if stages_first else -1]:
        m.add_component(name, (Stage if name == "stage" else pyo.Block)([1, 2]))
    for t, period in m.period.items():
        period.inner = pyo.Block()
        period.inner.buy = pyo.Var(bounds=(0, 100))
        period.cost = pyo.Objective(expr=(1 + t) * period.inner.buy)
        m.stage[t].period = pyo.Reference(period)
    m.period[2].demand = RandomVar(distribution=[20, 40])
    m.period[2].before = pyo.Reference(m.period[1].inner.buy)  # not declared in a Stage, so only another name
    m.period[2].meet = pyo.Constraint(expr=sum(m.period[:].inner.buy) >= m.period[2].demand)
    assert optimum(m) == pytest.approx(70)
    m.stage[1].rival = pyo.Reference(m.period[2].inner.buy)
    with pytest.raises(ModelError, match=r"Two stages claim period\[2\].inner.buy"):
        optimum(m)


def test_a_reference_puts_a_constraint_in_its_stage_once():
    m = existing(lambda m, t: m.buy[t, :])
    m.most = pyo.Constraint(expr=m.buy[1, "bread"] <= 50)
    m.stage[2].most = pyo.Reference(m.most)
    m.again = pyo.Reference(m.meet)
    assert [stage.rows for stage in decompose(m).stages] == [(), ("meet", "most")]
    m.stage[1].meet = pyo.Reference(m.meet)
    with pytest.raises(ModelError, match="cannot see the future"):
        decompose(m)


def test_two_stages_cannot_claim_one_variable():
    with pytest.raises(ModelError, match=r"claim buy\[1,bread\].*stage\[2\].own.*stage\[1\].own"):
        decompose(existing(lambda m, t: m.buy))
    m = shop()
    m.buy.late = pyo.Reference(m.sell.late)
    with pytest.raises(ModelError, match="claim sell.late"):
        decompose(m)


def test_a_variable_declared_in_an_earlier_stage_stays_there():
    m = shop()
    m.sell.order = pyo.Reference(m.buy.order)
    with pytest.warns(SdroWarning, match="does not move buy.order"):
        assert optimum(m) == pytest.approx(70)


def test_a_reference_outside_the_stages_is_only_a_name():
    m = shop()
    m.names = pyo.Block()
    for component in (m.sell, m.sell.demand, m.sell.late, m.sell.meet, m.sell.cost):
        m.names.add_component(component.local_name, pyo.Reference(component))
    assert optimum(m) == pytest.approx(70)


@pytest.mark.parametrize("where", [lambda m: m, lambda m: m.buy, lambda m: m.sell])
@pytest.mark.parametrize("form", ["INC", "DCC", "CC"])
def test_a_piecewise_function_is_evaluated_in_the_stage_of_its_input(where, form):
    m = shop()
    m.buy.order.fix(10)
    m.sell.late.setub(40)
    m.sell.fee = pyo.Var()
    m.sell.cost.expr = m.sell.fee
    where(m).curve = pyo.Piecewise(
        m.sell.fee, m.sell.late, pw_pts=[0, 20, 40], f_rule=[0, 60, 80], pw_constr_type="EQ", pw_repn=form
    )
    assert optimum(m) == pytest.approx(20 + 0.5 * 30 + 0.5 * 70)


def test_a_choice_made_in_advance_leaves_its_variables_to_their_stage():
    m = shop()
    m.tight, m.loose = Disjunct(), Disjunct()
    m.tight.most = pyo.Constraint(expr=m.sell.late <= 5)
    m.loose.least = pyo.Constraint(expr=m.buy.order >= 22)
    m.choice = Disjunction(expr=[m.tight, m.loose])
    pyo.TransformationFactory("gdp.hull").apply_to(m)
    assert optimum(m) == pytest.approx(44 + 0.5 * 3 * 18)


@pytest.mark.parametrize("name", ["gdp.bigm", "gdp.hull"])
def test_a_disjunction_of_constraints_belongs_to_the_latest_stage_that_it_mentions(name):
    m = shop()
    m.lots = Disjunction(expr=[[m.sell.late <= 0], [m.sell.late >= 25]])
    pyo.TransformationFactory(name).apply_to(m)
    assert optimum(m) == pytest.approx(40 + 0.5 * 75)


def test_a_complementarity_is_settled_in_the_stage_of_its_variables():
    m = shop()
    m.sell.spare = pyo.Var(bounds=(0, 100))
    m.buy.order.fix(30)
    m.sell.meet.set_value(m.buy.order + m.sell.late - m.sell.spare == m.sell.demand)
    m.either = Complementarity(expr=complements(m.sell.late >= 0, m.sell.spare >= 0))
    pyo.TransformationFactory("mpec.simple_disjunction").apply_to(m)
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    assert optimum(m) == pytest.approx(60 + 0.5 * 30)


def test_flows_on_arcs_are_decided_with_their_ports():
    m = shop()
    m.sell.supply = pyo.Var([1, 2], bounds=(0, 12))
    m.sell.inlet = Port(initialize={"flow": (m.sell.late, Port.Extensive)})
    m.sell.outlet = Port([1, 2], rule=lambda b, i: {"flow": (b.supply[i], Port.Extensive)})
    m.road = Arc([1, 2], rule=lambda m, i: {"source": m.sell.outlet[i], "destination": m.sell.inlet})
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    assert optimum(m) == pytest.approx(70)


def test_a_matrix_constraint_is_read():
    m = shop()
    m.buy.most = MatrixConstraint([2.0], [0], [0, 1], [None], [20.0], [m.buy.order])
    assert optimum(m) == pytest.approx(20 + 3 * 20)
    m.sell.meet.deactivate()
    m.meet = MatrixConstraint([1.0, 2.0], [0, 1], [0, 2], [m.sell.demand], [None], [m.buy.order, m.sell.late])
    assert optimum(m) == pytest.approx(1.5 * 30)


def test_a_branch_that_is_not_taken_may_be_undefined():
    m = shop()
    m.size = pyo.Param(initialize=0, mutable=True)
    m.sell.cost.expr = pyo.Expr_if(m.size > 0, m.sell.late / m.size, 3 * m.sell.late)
    assert optimum(m) == pytest.approx(70)
    m.size = 2
    assert optimum(m) == pytest.approx(15)
