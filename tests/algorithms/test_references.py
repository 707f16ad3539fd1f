"""Published and independently computed values."""

import pytest

import pyomo_sdro as sdro
from benchmarks import brazil
from pyomo_sdro.modeling.specs import parse_ambiguity, parse_risk
from tests.instances import FOLDER, core_file, needs_instances, reference_rows
from tests.models import solve

pytestmark = [needs_instances, pytest.mark.filterwarnings("ignore::pyomo_sdro.SdroWarning")]
HUGE = {"pltexpa-6-6": ["drsddp", "nested_benders"], "stormg2-1000": ["lshaped", "drsd", "nested_benders", "drsddp"]}
ROWS = reference_rows()


def label(row):
    return " ".join(filter(None, [row["instance"], row["risk"], row["ambiguity"]]))


def model_of(row):
    m = sdro.read_smps(core_file(row["instance"]))
    if row["risk"]:
        m.risk = parse_risk(row["risk"])
    if row["ambiguity"]:
        m.ambiguity = parse_ambiguity(row["ambiguity"])
    return m


def test_every_instance_reads():
    folders = sorted((FOLDER / "smps").iterdir())
    assert len(folders) >= 25 and len(ROWS) >= 60
    assert all(len(sdro.decompose(sdro.read_smps(core_file(folder.name))).stages) >= 2 for folder in folders)


@pytest.mark.parametrize("row", ROWS, ids=label)
def test_reference_values(row):
    m, value = model_of(row), float(row["value"])
    everyone = ["extensive", "nested_benders", "drsddp", *["lshaped", "drsd"] * (len(m.stage) == 2)]
    for solver in HUGE.get(row["instance"], everyone):
        results, slack = solve(solver, m), 2e-6 * abs(value)
        assert results.solver.termination_condition == "optimal" and results.gap <= 1e-4, solver
        assert results.bound - slack <= value <= results.objective + slack, solver


@pytest.mark.parametrize("variant", ["single_cut", "multi_cut", "dual"])
@pytest.mark.parametrize(
    ("stages", "component", "value"),
    [
        (2, lambda: sdro.CVaR(0.5, 0), 490_099.33),
        (3, lambda: sdro.CVaR(0.5, 0), 782_309.06),
        (3, lambda: sdro.CVaR(0.9, 0.5), 948_398.38),
        (3, lambda: sdro.Wasserstein(5000), 958_342.32),
        (3, lambda: sdro.TotalVariation(0.2), 831_137.84),
    ],
)
def test_the_brazilian_optima(stages, component, value, variant):
    m = brazil.build(brazil.read(FOLDER / "brazil"), stages)
    m.component_under_test = component()
    results = solve("drsddp", m, variant=variant)
    assert results.gap <= 1e-4 and results.bound - 0.02 <= value <= results.objective + 0.02


def is_mean_risk(row):
    return not row["ambiguity"] and row["risk"].split(":")[0] in ("", "cvar", "quantile_deviation", "expected_excess")


@pytest.mark.parametrize("row", [row for row in ROWS if row["instance"] == "pgp2" and is_mean_risk(row)], ids=label)
def test_the_compromise_decision_on_pgp2(row):
    m, value = model_of(row), float(row["value"])
    results = solve("sd", m, tolerance="nominal", replications=10)
    m.stage[1].x.fix()
    exact = solve("extensive", m).objective
    assert exact == pytest.approx(value, rel=0.01) and results.estimate.mean == pytest.approx(exact, rel=0.03)


SMALL_TREES = ("lands-3stage", "lands-3stage-tree", "kandw3", "pltexpa-3-6")


@pytest.mark.parametrize(
    "row", [row for row in ROWS if row["instance"] in SMALL_TREES and is_mean_risk(row)], ids=label
)
def test_msd_on_small_trees(row):
    results, value = solve("msd", model_of(row), tolerance="nominal"), float(row["value"])
    assert [results.objective, results.bound] == pytest.approx([value] * 2, rel=0.01)
    assert results.bound <= value + 2e-6 * abs(value)


def test_random_costs_and_normal_entries_under_sd():
    m = sdro.read_smps(core_file("transship"))
    assert solve("sd", m, tolerance="loose").objective == pytest.approx(
        solve("lshaped", m, samples=1000).objective, rel=0.01
    )
