"""What Pyomo users expect of any solver."""

import io
import json
import sys
import tomllib
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pyomo.core.base.units_container import UnitsError
from pyomo.scripting import pyomo_main
from pyomo.util.check_units import assert_units_consistent

from pyomo_sdro import CVaR, OptionError, RandomVar, Stage, Wasserstein
from tests.transform.shops import optimum, shop


def solve(m, **keywords):
    return pyo.SolverFactory("sdro").solve(m, **keywords)


def test_keywords_that_change_nothing_are_accepted():
    keywords = {"symbolic_solver_labels": True, "keepfiles": True, "warmstart": True, "io_options": {}}
    solver = pyo.SolverFactory("sdro", solver_io="python", executable=None)
    assert solver.solve(shop(), timelimit=None, solnfile=None, **keywords).objective == pytest.approx(70)


@pytest.mark.parametrize(
    "keywords",
    [
        {"options_string": "samples=7 seed=2"},
        {"options": "samples=7"},
        {"solver_options": {"samples": 7}},
        {"solver_options": {"samples": 3}, "samples": 7},
    ],
)
def test_options_are_read_in_every_form(keywords):
    assert solve(shop(), **keywords).samples == 7


def test_timelimit_is_the_time_limit():
    assert pyo.SolverFactory("sd").solve(shop(), timelimit=0).stopped_by == "time_limit"


def test_the_time_limit_covers_reading_the_model(monkeypatch):
    monkeypatch.setattr("pyomo_sdro.solvers.plugin._GRACE", -1)
    results = solve(shop(), time_limit=0)
    assert (results.stopped_by, results.policy) == ("time_limit", None)


def test_a_mutable_param_is_an_option():
    m = shop()
    m.count = pyo.Param(initialize=3, mutable=True)
    solver = pyo.SolverFactory("sdro", options={"samples": 2 * m.count})
    m.count = 4
    assert solver.solve(m, time_limit=100 * m.count).samples == 8


def test_a_mutable_param_is_a_state_or_a_value():
    m = shop()
    m.size = pyo.Param(initialize=20, mutable=True)
    assert solve(m).policy.decide(1, {"order": m.size}, [2 * m.size])["late"] == pytest.approx(20)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"solnfile": "out.sol"}, "results.write"),
        ({"timelimit": 1, "time_limit": 2}, "mean the same"),
        ({"options_string": "samples"}, "a string such as"),
        ({"logfile": "no/such/folder/log"}, "cannot be written"),
        ({"suffixes": "dual"}, "a list"),
        ({"mipgap": 0.1}, "no option"),
    ],
)
def test_other_keywords_are_refused(keywords, message):
    with pytest.raises(OptionError, match=message):
        solve(shop(), **keywords)


def test_the_log_goes_to_the_file_and_to_the_stream(tmp_path, capsys):
    solve(shop(), logfile=tmp_path / "quiet.log", report_timing=True)
    assert "optimal" in (tmp_path / "quiet.log").read_text()
    assert ["seconds required" in line for line in capsys.readouterr().out.splitlines()] == [True, True]
    solve(shop(), logfile=str(tmp_path / "both.log"), tee=(stream := io.StringIO()))
    assert "optimal" in stream.getvalue() == (tmp_path / "both.log").read_text()


def test_units_are_checked_through_random_variables():
    units = pyo.units
    m = pyo.ConcreteModel()
    m.buy, m.sell, m.risk, m.doubt = Stage(), Stage(), CVaR(0.5), Wasserstein(0)
    m.buy.order = pyo.Var(bounds=(0, 1e5), units=units.kg)
    m.sell.demand = RandomVar(["north"], distribution=[2, 4], units=units.metric_ton)
    m.sell.sold = pyo.Var(bounds=(0, m.sell.demand["north"]), units=units.kg)
    m.sell.stock = pyo.Constraint(expr=m.sell.sold <= m.buy.order)
    m.cost = pyo.Objective(expr=2 * m.buy.order - 5 * m.sell.sold)
    assert_units_consistent(m)
    assert optimum(m) == pytest.approx(-3 * 2000)
    m.sell.wrong = pyo.Constraint(expr=m.sell.sold <= m.sell.demand["north"])
    with pytest.raises(UnitsError):
        assert_units_consistent(m)


def test_the_pyomo_command_solves_a_model(tmp_path, monkeypatch, capsys):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    assert "pyomo_sdro" in project["entry-points"]["pyomo.command"].values()
    (tmp_path / "a_shop.py").write_text("from tests.transform.shops import shop\nmodel = shop()\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    options = ["--solver-options=tolerance=1e-9", "--solver-suffix=rc", "--summary", "--json"]
    pyomo_main.main(["solve", "--solver=sdro", "a_shop.py", *options])
    assert "ERROR" not in capsys.readouterr().out
    written = json.loads((tmp_path / "results.json").read_text())
    assert written["Solution"][1]["Variable"]["buy.order"]["Value"] == pytest.approx(20)
    assert written["Problem"][0]["Upper bound"] == pytest.approx(70)
