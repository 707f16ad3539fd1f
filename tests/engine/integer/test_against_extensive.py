import pyomo.environ as pyo
import pytest

from tests.differential.cases import MEASURES, PLACES, SETS, Case, Problem
from tests.facilities import KINDS, facilities

pytestmark = pytest.mark.filterwarnings("ignore:No active constraint")
CRITERIA = [(measure, "none") for measure in MEASURES] + [("mean", each) for each in SETS if each != "none"]
CRITERIA += [("cvar", "wasserstein"), ("expected excess", "total variation")]


def compare(m, may_stall=False, **options):
    exact = pyo.SolverFactory("extensive").solve(m.clone(), tolerance=1e-6)
    found = pyo.SolverFactory("lshaped").solve(m, tolerance=1e-5, **options)
    if exact.stopped_by == "infeasible":
        assert found.stopped_by == "infeasible"
        return
    sense, slack = 1 if found.problem.sense == "minimize" else -1, 2e-5 * (1 + abs(exact.objective))
    assert sense * found.bound <= sense * exact.objective + slack
    assert found.objective_kind == "exact" and sense * found.objective >= sense * exact.objective - slack
    if may_stall and found.stopped_by == "stalled":
        assert 1e-5 < found.gap < 0.02
    else:
        assert found.stopped_by == "gap" and found.objective == pytest.approx(exact.objective, abs=slack)
    decided = [m.find_component(name) for name in found.first_stage]
    assert all(x.value == round(x.value) for x in decided if x.is_integer())


def check_facilities(seed):
    (measure, ambiguity), kind = CRITERIA[seed % len(CRITERIA)], KINDS[(seed + seed // len(CRITERIA)) % 4]
    criterion = {"risk": MEASURES[measure](10), "ambiguity": SETS[ambiguity]()}
    size = {"sites": 2, "customers": 3} if kind == "continuous state" else {}
    m = facilities(seed, kind, complete=seed % 3 > 0, sense=1 if seed % 7 < 4 else -1, **size, **criterion)
    compare(m, kind == "continuous state", lp_solver="highs" if seed % 11 == 0 else "kernel")


def check_random_entries(seed):
    """Random numbers stand in every place of these models, some of whose variables are made integers."""
    (measure, ambiguity), kind = CRITERIA[7 * seed % len(CRITERIA)], KINDS[seed % 4]
    places = frozenset(PLACES[seed % 2 :: 1 + seed % 3])
    case = Case(seed, 2, "independent", places, seed % 5 < 2, False, seed % 3 > 0, False, measure, ambiguity)
    m = Problem(case).model()
    for number, x in enumerate(m.stage[0].x.values()):
        if kind == "binary state":
            x.domain = pyo.Binary
        elif kind == "integer state" or (number == 0) == (kind == "first stage alone"):
            x.domain = pyo.Integers
    for x in list(m.stage[1].x.values())[: 2 * (kind != "first stage alone")]:
        x.domain = pyo.Integers
    for number, row in enumerate(m.stage[1].rows.values()):  # whole coefficients would leave little to branch on
        row.set_value((row.lower, row.body + 0.37 * m.stage[1].x[number % len(m.stage[1].x)], row.upper))
    compare(m, kind == "continuous state", lp_solver="kernel")


@pytest.mark.parametrize("seed", range(len(CRITERIA)))
def test_facilities_under_every_measure_and_set(seed):
    check_facilities(seed)


@pytest.mark.parametrize("seed", range(16))
def test_random_entries_in_every_place(seed):
    check_random_entries(seed)
