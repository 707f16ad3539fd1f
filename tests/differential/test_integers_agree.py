"""The multistage drivers against the extensive form, on random problems some of whose variables are integers."""

from dataclasses import replace

import pyomo.environ as pyo
import pytest
from hypothesis import strategies as st

from tests.differential.cases import ALONE, Problem, cases
from tests.differential.test_drivers_agree import exact_runs, sampled_cases, solve

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sdro.SdroWarning")
KINDS = ("binary", "integer", "first stage", "mixed", "unbounded")


def with_integers(case, kind):
    m = Problem(replace(case, free=kind == "unbounded")).model()
    for t, stage in m.stage.items():
        for number, x in stage.x.items():
            if kind == "binary":
                x.domain = pyo.Binary
            elif {"first stage": t == 0, "mixed": (number + t + case.seed) % 2}.get(kind, True):
                x.domain = pyo.Integers
        for number, row in enumerate(stage.rows.values()):  # whole coefficients would leave little to branch on
            if not row.equality or case.complete:
                row.set_value((row.lower, row.body + 0.37 * stage.x[number % len(stage.x)], row.upper))
    return m


def check(case, kind):
    if kind not in ("binary", "first stage"):  # or the extensive form would take minutes
        case = replace(case, stages=min(case.stages, 3 - case.random_start))
    model, sense = with_integers(case, kind), -1 if case.maximise else 1
    reference = solve("extensive", model, tolerance=1e-7)
    if reference.stopped_by == "unbounded":
        return
    closes = kind == "first stage" or (kind in ("binary", "integer") and case.measure != "expected excess")
    runs = exact_runs(case)[:2]
    if kind == "first stage" and case.ambiguity == "none" and case.measure not in ALONE:
        runs.append(("msd", {"tolerance": "loose"}))
    for solver, options in runs:
        lp_solver = "kernel" if case.seed % 4 or case.stages > 2 else "highs"
        results = solve(solver, model, **{"tolerance": 1e-6, "lp_solver": lp_solver} | options)
        if reference.stopped_by == "infeasible":
            assert results.stopped_by == "infeasible" or (not closes and results.objective_kind == "bound")
            continue
        slack = 5e-6 * (1 + abs(reference.objective))
        assert sense * results.bound <= sense * reference.objective + slack
        if results.objective_kind == "exact":
            assert sense * results.objective >= sense * reference.objective - slack
        if solver != "msd" and (closes or results.stopped_by != "stalled"):
            assert results.stopped_by == "gap", results.message
            assert results.objective == pytest.approx(reference.objective, abs=slack)
        decided = [model.find_component(name) for name in results.first_stage or ()]
        assert all(x.value == round(x.value) for x in decided if x.is_integer())


@sampled_cases(0.12, st.tuples(cases(), st.sampled_from(KINDS)))
def test_drivers_agree_with_the_extensive_form(drawn):
    check(*drawn)
