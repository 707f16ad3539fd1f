import csv
import json
import subprocess
import sys

import pytest
from click.testing import CliRunner

from pyomo_sdro.cli import main
from tests.formats.files import CORE, write
from tests.instances import core_file, needs_instances

MODEL = """
import pyomo.environ as pyo
from pyomo_sdro import MarkovChain, WorstCase
from tests.models import reservoir
print("building")
states = {"=1+1": {"inflow": 100}, "-dry": {"inflow": 0}}
model = reservoir(inflows=None, chain=MarkovChain(states, [[0.75, 0.25], [0, 1]], "=1+1"))
model.month[1].risk = WorstCase()
model.month[0].add_component("@sum", pyo.Var(bounds=(-2, -2)))
"""


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def test_json_and_nothing_else_on_standard_output(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    command = [
        sys.executable,
        "-m",
        "pyomo_sdro",
        "solve",
        tmp_path / "model.py",
        "--json",
        "-v",
        "--risk",
        "cvar:alpha=0.5,weight=0",
    ]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    answer = json.loads(done.stdout)
    assert answer["objective"] == pytest.approx(10000, rel=1e-4) and answer["first_stage"][
        "month[0].thermal"
    ] == pytest.approx(150)
    assert {"objective_kind", "bound", "gap", "estimate", "bound_estimate", "stopped_by", "message"} <= set(answer)
    assert "building" in done.stderr and "lp_solves" in done.stderr


def test_options_reach_the_solver(tmp_path):
    core = write(tmp_path)
    answer = json.loads(
        run(
            "solve", core, "--ambiguity", "total_variation:radius=0.2 & wasserstein:radius=99,norm=inf", "--json"
        ).stdout
    )
    assert answer["objective"] == pytest.approx(-240, rel=1e-4)
    answer = json.loads(
        run("solve", core, "--solver", "sd", "--tolerance", "loose", "--replications", 3, "--seed", 1, "--json").stdout
    )
    assert set(answer["estimate"]) == set(answer["bound_estimate"]) == {"mean", "low", "high"}
    assert run("solve", core, "--time-limit", 0).exit_code == 0


def test_infeasible_is_status_one(tmp_path):
    result = run("solve", write(tmp_path, core=CORE.replace("500.0", "-1")))
    assert result.exit_code == 1 and "BUDGET" in result.stdout


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--risk", "cvar:alfa=0.9"], "alpha"),
        (["--risk", "cvar:alpha=high"], "alpha must be"),
        (["--ambiguity", "waserstein:radius=1"], "wasserstein"),
        (["--ambiguity", "kl:radius=-1"], "radius"),
        (["--samples", "0"], "samples"),
        (["--tolerance", "fine"], "loose"),
        (["--workers", "many"], "workers"),
        (["--solver", "best"], "lshaped"),
    ],
)
def test_bad_input_is_status_two(arguments, words, tmp_path):
    result = run("solve", write(tmp_path), "--json", *arguments)
    assert (result.exit_code, result.stdout) == (2, "") and words in result.stderr


@pytest.mark.parametrize(
    ("name", "text", "words"), [("m.py", "x = 1", "'model'"), ("m.py", "\n1 / 0", "line 2"), ("m.txt", "", "no model")]
)
def test_a_file_that_is_no_model(name, text, words, tmp_path):
    (tmp_path / name).write_text(text)
    result = run("info", tmp_path / name)
    assert result.exit_code == 2 and words in result.stderr


def test_info(tmp_path):
    facts = json.loads(run("info", write(tmp_path), "--json").stdout)
    assert (
        facts["scenarios"] == 3
        and facts["stages"][0]["states"] == ["stage[1].x[ORDER]"]
        and facts["scaling"]["costs"] == [2, 5]
    )
    assert "2 stages, scenarios: 3" in run("info", write(tmp_path)).stdout


def test_convert_both_ways(tmp_path):
    core = write(tmp_path)
    assert (
        run("convert", core, tmp_path / "a.sof.json").exit_code
        == run("convert", tmp_path / "a.sof.json", tmp_path / "b.cor").exit_code
        == 0
    )
    assert json.loads(run("solve", tmp_path / "b.cor", "--json").stdout)["first_stage"] == pytest.approx(
        {"stage[1].x[ORDER]": 100}, rel=1e-3
    )
    assert run("convert", core, tmp_path / "news.mps").exit_code == 2 and core.read_text() == CORE


def test_simulating_a_saved_policy_writes_no_formulas(tmp_path):
    model, policy, output = tmp_path / "model.py", tmp_path / "policy", tmp_path / "out.csv"
    model.write_text(MODEL)
    run("solve", model, "--save", policy)
    assert run("simulate", model, "--policy", policy, "--paths", 30, "-o", output).exit_code == 0
    header, *rows = csv.reader(output.read_text().splitlines())
    assert len(rows) == 90 and {row[2] for row in rows} == {"'=1+1", "'-dry"} and "-2.0" in rows[0]
    assert not any(name[0] in "=+-@" for name in header)
    (tmp_path / "paths.csv").write_text("second;third\n100;0\n0;0\n")
    assert len(run("simulate", model, "--policy", policy, "--paths", tmp_path / "paths.csv").stdout.splitlines()) == 7
    assert run("simulate", model, "--policy", policy, "-o", policy).exit_code == 2


CYCLIC = """
import pandas as pd
from pyomo_sdro import Cycle, MarkovChain
from tests.models import reservoir
history = pd.Series([0.0, 90, 100, 10, 0, 100, 90, 90, 10], name="inflow") * {}
model = reservoir(inflows=None, chain=MarkovChain.fit(history, 2))
model.year = Cycle(discount=0.5)
"""


def test_a_fitted_cycle_resumes_lists_its_scenarios_and_reads_its_own_paths(tmp_path):
    model, policy, output = tmp_path / "model.py", tmp_path / "policy", tmp_path / "out.csv"
    short = ["--iteration-limit", 2, "--option", "lp_solver=highs"]
    model.write_text(CYCLIC.format(1))
    assert run("solve", model, "--save", policy, *short).exit_code == 0
    model.write_text(CYCLIC.format(1 + 1e-15))
    assert run("solve", model, "--resume", policy, *short).exit_code == 0
    assert run("simulate", model, "--policy", policy, "--paths", "all", "--stages", 5, "-o", output).exit_code == 0
    listed, again = output.read_text(), run("simulate", model, "--policy", policy, "--paths", output).stdout
    costs = [[float(row["stage_cost"]) for row in csv.DictReader(text.splitlines())] for text in (listed, again)]
    assert len(costs[0]) == 5 * 2**4 and costs[1] == pytest.approx(costs[0])


@needs_instances
def test_storm_under_a_wasserstein_set():
    arguments = ["--solver", "drsd", "--ambiguity", "wasserstein:radius=0.05", "--samples", 500, "--json"]
    answer = json.loads(run("solve", core_file("storm"), *arguments).stdout)
    assert answer["gap"] <= 1e-4 and answer["objective"] == pytest.approx(15.5e6, rel=0.005)
