import numpy as np
import pyomo.environ as pyo
import pytest

from tests.differential.cases import ALONE, MEASURES, PLACES, SETS, Case, Problem

CRITERIA = [(measure, "none") for measure in MEASURES] + [("mean", each) for each in SETS if each != "none"]
CRITERIA += [("cvar", "wasserstein"), ("expected excess", "total variation")]
KINDS = ["first stage alone", "binary state", "integer state", "continuous state"]
pytestmark = pytest.mark.filterwarnings("ignore:No active constraint")


def random_model(seed, kind, measure, ambiguity):
    """A small model of the differential tests, with some of its variables made integers."""
    assert ambiguity == "none" or measure not in ALONE
    rng = np.random.default_rng(seed)
    places = frozenset(place for place in PLACES if rng.random() < 0.5) | {"side"}
    case = Case(seed, 2, "independent", places, bool(seed % 2), False, seed % 3 > 0, False, measure, ambiguity)
    m = Problem(case).model()
    for number, x in enumerate(m.stage[0].x.values()):
        if kind == "binary state":
            x.domain = pyo.Binary
        elif kind == "integer state" or (number == 0) == (kind == "first stage alone"):
            x.domain = pyo.Integers
    for number, x in enumerate(m.stage[1].x.values()):
        if kind != "first stage alone" and number < 2:
            x.domain = pyo.Integers
    for number, row in enumerate(m.stage[1].rows.values()):  # whole coefficients would leave little to branch on
        row.set_value((row.lower, row.body + 0.37 * m.stage[1].x[number % len(m.stage[1].x)], row.upper))
    return m


def compare(seed, kind, measure, ambiguity, lp_solver):
    m = random_model(seed, kind, measure, ambiguity)
    exact = pyo.SolverFactory("extensive").solve(m.clone(), tolerance=1e-7)
    found = pyo.SolverFactory("lshaped").solve(m, tolerance=1e-6, lp_solver=lp_solver)
    if exact.stopped_by == "infeasible":
        assert found.stopped_by == "infeasible"
        return found
    sense, slack = (-1 if seed % 2 else 1), 2e-5 * (1 + abs(exact.objective))
    assert sense * found.bound <= sense * exact.objective + slack
    assert found.objective_kind == "exact"
    assert sense * found.objective >= sense * exact.objective - slack
    if kind != "continuous state" or found.stopped_by != "stalled":
        assert found.stopped_by == "gap"
        assert found.objective == pytest.approx(exact.objective, abs=slack)
    for x in m.stage[0].x.values():
        assert not x.is_integer() or x.value == round(x.value)
    return found


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("measure", "ambiguity"), CRITERIA)
def test_the_optimum_is_that_of_the_extensive_form(kind, measure, ambiguity):
    seed = 10 * CRITERIA.index((measure, ambiguity)) + KINDS.index(kind)
    compare(seed, kind, measure, ambiguity, "highs" if seed % 7 == 0 else "kernel")
