"""Every driver against the extensive form. SDRO_CASES sets the number of cases, and SDRO_SEED draws others."""

import os

import pyomo.environ as pyo
import pytest
from hypothesis import HealthCheck, Phase, given, seed, settings

import pyomo_sdro as sdro
from tests.differential import by_hand
from tests.differential.cases import ALONE, PLACES, Case, Problem, cases

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sdro.SdroWarning")


def sampled_cases(share, drawn=None):
    count = int(share * int(os.environ.get("SDRO_CASES", 150)))
    quick = settings(
        max_examples=count,
        deadline=None,
        database=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    return lambda test: seed(int(os.environ.get("SDRO_SEED", 0)))(
        quick(given(cases() if drawn is None else drawn)(test))
    )


def solve(solver, model, **options):
    return pyo.SolverFactory(solver).solve(model, time_limit=60, **options)


def exact_runs(case):
    runs = [("nested_benders", {}), ("drsddp", {"variant": ("single_cut", "multi_cut", "dual")[case.seed % 3]})]
    if case.measure == "entropic" or case.ambiguity in ("delage ye", "chi squared", "kl"):
        runs[1][1]["variant"] = ("single_cut", "multi_cut")[case.seed % 2]
    return runs + [("lshaped", {}), ("drsd", {})] * (case.stages == 2 and not case.random_start)


def agree(results, reference, sense, unit=1.0, shift=0.0):
    assert results.solver.termination_condition == reference.solver.termination_condition, results.message
    if reference.objective is not None:
        expected, slack = (
            unit * reference.objective + shift,
            unit * 3e-6 * (1 + abs(reference.objective)) + 1e-6 * abs(shift),
        )
        assert results.objective == pytest.approx(expected, abs=slack)
        assert sense * results.bound <= sense * expected + slack
        assert results.objective_kind == "exact"


def run_or_refuse(solver, model, case, **options):
    """A decomposition may refuse an unbounded outcome that the measure can give no weight, and nothing else."""
    try:
        return solve(solver, model, **options)
    except sdro.UnsupportedError as error:
        assert "no weight" in str(error) and case.free and (case.measure, case.ambiguity) != ("mean", "none")
        return None


def check_drivers(case):
    problem, sense = Problem(case), -1 if case.maximise else 1
    model = problem.model()
    reference = solve("extensive", model)
    if case.ambiguity == "none" and case.measure in by_hand.COVERED:
        status, value = by_hand.optimum(problem)
        assert str(reference.solver.termination_condition) == status
        assert status != "optimal" or reference.objective == pytest.approx(value, rel=1e-6, abs=1e-6)
    for solver, options in exact_runs(case):
        lp_solver = ("highs", "kernel", "auto", "kernel")[case.seed // 3 % 4]
        if results := run_or_refuse(solver, model, case, tolerance=1e-6, lp_solver=lp_solver, **options):
            agree(results, reference, sense)
    if (
        case.ambiguity == "none"
        and case.measure not in ALONE
        and (results := run_or_refuse("msd", model, case, tolerance="loose"))
    ):
        assert results.solver.termination_condition == reference.solver.termination_condition, results.message
        if reference.objective is not None:
            slack = 3e-6 * (1 + abs(reference.objective))
            assert sense * results.bound - slack <= sense * reference.objective <= sense * results.objective + slack


def check_invariance(case):
    problem, sense, runs = Problem(case), -1 if case.maximise else 1, [("extensive", {}), *exact_runs(case)]
    reference = solve("extensive", problem.model())
    changes = [
        {"cost_unit": 1e6},
        {"cost_unit": 1e-6},
        {"quantity_unit": 1e6},
        {"quantity_unit": 1e-6},
        {"shuffled": True},
    ]
    changes += [{"constant": 50.0}] * (case.measure not in ("additive cvar", "expected excess"))
    for number, change in enumerate(changes):
        solver, options = runs[(case.seed + number) % len(runs)]
        if results := run_or_refuse(solver, problem.model(**change), case, tolerance=1e-6, **options):
            agree(
                results,
                reference,
                sense,
                change.get("cost_unit", 1) * change.get("quantity_unit", 1),
                sense * change.get("constant", 0),
            )


@sampled_cases(1)
def test_drivers_agree_with_the_extensive_form(case):
    check_drivers(case)


@pytest.mark.parametrize(
    "case",
    [
        Case(5437, 4, "markov", frozenset(PLACES), True, True, False, True, "expected excess", "chi squared"),
        Case(
            42,
            2,
            "independent",
            frozenset(["coefficient", "side", "state coefficient"]),
            False,
            True,
            True,
            False,
            "quantile deviation",
            "total variation",
        ),
        Case(208, 4, "tree", frozenset(["cost", "earlier side"]), True, True, False, True, "entropic", "none"),
        Case(
            2433,
            3,
            "independent",
            frozenset(["bound", "cost", "earlier side", "state coefficient"]),
            False,
            True,
            True,
            True,
            "entropic",
            "none",
        ),
        Case(
            4429,
            3,
            "tree",
            frozenset(["coefficient", "cost", "earlier side", "state coefficient"]),
            True,
            True,
            False,
            True,
            "quantile deviation",
            "delage ye",
        ),
    ],
    ids=[
        "an unbounded LP that HiGHS cannot classify",
        "an unbounded outcome without weight",
        "an unbounded subtree that the entropic measure ignores",
        "an infimum that no decision reaches",
        "conic noise along a ray",
    ],
)
def test_hard_cases(case):
    check_drivers(case)


@sampled_cases(0.4)
def test_units_constants_and_order_change_only_what_they_should(case):
    check_invariance(case)
