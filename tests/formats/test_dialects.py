"""When an outcome is seen, and how other programs spell SMPS and StochOptFormat."""

import itertools
import json

import pytest

import pyomo_sdro as sdro
from tests.formats.files import BLOCKS, CORE, INDEP, SCENARIOS, TIME, write
from tests.instances import FOLDER, needs_instances
from tests.models import solve

NUMBERED = TIME.replace("BUY", "TIME1").replace("SELL", "TIME2")


def optimum(folder, inherit=None, **texts):
    return solve("extensive", sdro.read_smps(write(folder, **texts), inherit=inherit)).objective


def outcomes(section, label, *extras):
    """The newsvendor's three demands, each with further lines."""
    lines = ["STOCH", f"{section} DISCRETE"]
    for demand, chance, extra in zip((60, 100, 140), (0.2, 0.5, 0.3), itertools.cycle(extras or [""])):
        head = f" BL DAY {label} {chance}" if section == "BLOCKS" else f" SC S{demand} ROOT {chance} {label}"
        lines += [head, f" RHS DEMAND {demand}", extra]
    return "\n".join([*lines, "ENDATA\n"])


@pytest.mark.filterwarnings("ignore::pyomo_sdro.SdroWarning")
@pytest.mark.parametrize("section", ["BLOCKS", "SCENARIOS"])
@pytest.mark.parametrize("label", ["TIME2", "PERIOD2", ""])
@pytest.mark.parametrize(
    ("extras", "value"),
    [
        ([" ORDER COST 2"], -260),
        ([" ORDER COST 2.5"], -210),
        ([" RHS BUDGET 50"], -150),
        ([" ORDER COST 5", " ORDER COST 1.4", " ORDER COST 1"], -260),  # their mean is 2
        ([" RHS COST 10", " RHS COST 20", " RHS COST 0"], -272),
    ],
)
def test_the_order_is_placed_before_demand_is_seen(section, label, extras, value, tmp_path):
    assert optimum(tmp_path, time=NUMBERED, stoch=outcomes(section, label, *extras)) == pytest.approx(value)


@pytest.mark.filterwarnings("ignore::pyomo_sdro.SdroWarning")
@pytest.mark.parametrize("section", ["BLOCKS", "SCENARIOS"])
@pytest.mark.parametrize("label", ["TIME2", "PERIOD2", "LATER", ""])
def test_a_first_period_constraint_that_differs_with_a_later_outcome_is_refused(section, label, tmp_path):
    with pytest.raises(sdro.FormatError, match="line"):
        optimum(tmp_path, time=NUMBERED, stoch=outcomes(section, label, " RHS BUDGET 400", " RHS BUDGET 300"))


@pytest.mark.parametrize("section", ["BLOCKS", "SCENARIOS"])
def test_foresight_that_the_file_declares_is_pointed_out(section, tmp_path):
    with pytest.warns(sdro.SdroWarning, match="first decision is made knowing"):
        value = optimum(tmp_path, stoch=outcomes(section, "BUY", *(f" RHS BUDGET {most}" for most in (200, 300, 400))))
    assert value == pytest.approx(-3 * (0.2 * 60 + 0.5 * 100 + 0.3 * 140))


# Buy B at 1 before the need is seen, or C at 3 after. D at 1 covers an extra need.
THREE = {
    "core": "NAME\nROWS\n N COST\n L R1\n L R2\n G NEED\n G EXTRA\nCOLUMNS\n A COST 9 R1 1\n B COST 1 R2 1\n B NEED 1\n"
    " C COST 3 NEED 1\n D COST 1 EXTRA 1\nRHS\n RHS R1 5 R2 50\n RHS EXTRA 8\nENDATA\n",
    "time": "TIME\nPERIODS\n A R1 T1\n B R2 T2\n C NEED T3\nENDATA\n",
}


def tree(*lines):
    return THREE | {"stoch": "\n".join(["STOCH", "SCENARIOS", *lines, "ENDATA"])}


def test_scenarios_that_restate_the_first_period_still_share_the_second(tmp_path):
    texts = tree(" SC P ROOT 0.5 T3", " RHS R1 4 NEED 10", " SC Q ROOT 0.5 T3", " RHS R1 4 NEED 30")
    assert optimum(tmp_path, **texts) == pytest.approx(30 + 8)


def test_a_middle_periods_cost_is_paid_when_it_is_known(tmp_path):
    texts = tree(" SC P ROOT 0.5 T1", " RHS NEED 10", " B COST 0.5", " SC Q P 0.5 T3", " B COST 4.5")
    assert optimum(tmp_path, "parent", **texts) == pytest.approx(25 + 8)


@pytest.mark.filterwarnings("error::pyomo_sdro.SdroWarning")
def test_what_a_scenario_leaves_out(tmp_path):
    lines = " SC P ROOT 0.5 T2", " RHS EXTRA 2", " SC Q P 0.25 T3", " RHS NEED 0", " SC R P 0.25 T3"
    assert optimum(tmp_path, "parent", **tree(*lines)) == pytest.approx(2)
    assert optimum(tmp_path, "core", **tree(*lines)) == pytest.approx(5)
    with pytest.warns(sdro.SdroWarning, match="Q does not list EXTRA.*inherit="):
        assert optimum(tmp_path, **tree(*lines)) == pytest.approx(2)
    assert optimum(tmp_path, **tree(*lines, " RHS EXTRA 8")) == pytest.approx(3.5)  # Smi would not list the 8
    with pytest.raises(sdro.OptionError, match="inherit"):
        optimum(tmp_path, "root")


BOUNDED = CORE.replace("100.0", "999").replace("ENDATA", " UP BND SOLD 1\nENDATA")


@pytest.mark.parametrize(
    ("texts", "words"),
    [
        ({"core": CORE.replace("ENDATA\n", "")}, "ENDATA"),
        ({"time": TIME.replace("\nENDATA\n", "")}, "ENDATA"),
        ({"stoch": INDEP.replace("\nENDATA\n", "")}, "ENDATA"),
        ({"stoch": BLOCKS.replace("ENDATA\n", "* the end")}, "ENDATA"),
        ({"stoch": SCENARIOS.replace("ENDATA\n", "")}, "ENDATA"),
        ({"stoch": outcomes("SCENARIOS", "SELL -1e+20")}, "ignored"),
        ({"stoch": outcomes("SCENARIOS", "Stage 2 -500"), "time": TIME.replace("SELL", "Stage 2")}, "ignored"),
        ({"stoch": outcomes("SCENARIOS", "STAGE-2"), "time": NUMBERED}, "STAGE-2.*TIME2"),
        *(
            ({"stoch": stoch.replace("RHS       DEMAND", "SOLD BND"), "core": BOUNDED}, "no type")
            for stoch in (INDEP, BLOCKS)
        ),
    ],
)
def test_a_dialect_is_read_with_one_warning(texts, words, tmp_path):
    with pytest.warns(sdro.SdroWarning, match=words) as seen:
        assert optimum(tmp_path, **texts) == pytest.approx(-260)
    assert len(seen) == 1


@pytest.mark.parametrize(
    ("texts", "words"),
    [
        ({"core": CORE[: CORE.index("400.0") + 2]}, "line 15.*cut short"),
        ({"core": CORE[: CORE.index("RHS")]}, "line 11.*cut short"),
        ({"stoch": BLOCKS[: BLOCKS.index("140.0") + 2]}, "line 9.*cut short"),
        ({"stoch": "STOCH\n"}, "cut short"),
        ({"stoch": INDEP.replace("RHS       DEMAND", "SOLD BND")}, "line 3.*which bound of SOLD"),
        ({"core": "\\* Source *\\\n\nmin\nCOST: 2 ORDER\ns.t.\nend\n"}, "LP format"),
    ],
)
def test_what_cannot_be_read_is_named(texts, words, tmp_path):
    with pytest.raises(sdro.FormatError, match=words):
        optimum(tmp_path, **texts)


@needs_instances
@pytest.mark.parametrize(
    ("name", "binaries", "continuous"),
    [
        ("sslp_5_25_50", [5, 5 * 25], [0, 5]),
        ("dcap233_200", [2 * 3, 3 * 3 * 3], [6, 0]),
        ("sizes3", [10, 10], [65, 65]),
    ],
)
def test_integer_markers_of_public_instances(name, binaries, continuous):
    model = sdro.read_smps(FOLDER / "integer" / name / f"{name}.cor")
    stages = list(model.stage.values())
    assert [sum(x.is_integer() and x.bounds == (0, 1) for x in stage.x.values()) for stage in stages] == binaries
    assert [sum(x.is_continuous() for x in stage.x.values()) for stage in stages] == continuous


def row(name, allowed, **terms):
    terms = [{"variable": variable, "coefficient": value} for variable, value in terms.items()]
    function = {"type": "ScalarAffineFunction", "constant": 0, "terms": terms}
    return {"function": function, "set": allowed} | ({"name": name} if name else {})


def siblings(folder, *nodes):
    """Equally likely nodes that minimise u, each with its rows and the order of its random variables."""
    document = {"version": {"major": 1, "minor": 0}, "nodes": {}, "subproblems": {}}
    document["root"] = {"state_variables": {}, "successors": {str(at): 1 / len(nodes) for at in range(len(nodes))}}
    for at, (rows, random) in enumerate(nodes):
        model = {"version": {"major": 1, "minor": 2}, "variables": [{"name": name} for name in ("u", *random)]}
        model |= {"constraints": rows, "objective": {"sense": "min", "function": {"type": "Variable", "name": "u"}}}
        document["subproblems"][str(at)] = {"state_variables": {}, "random_variables": random, "subproblem": model}
        realization = {"probability": 1, "support": {"a": 6 + at, "b": 1}}
        document["nodes"][str(at)] = {"subproblem": str(at), "realizations": [realization]}
    (folder / "model.sof.json").write_text(json.dumps(document))
    return sdro.read_sof(folder / "model.sof.json")


@pytest.mark.parametrize("named", [True, False])
def test_sibling_nodes_may_list_things_in_any_order(named, tmp_path):
    def rows(scale):
        return [
            row(named and "low", {"type": "GreaterThan", "lower": 0}, u=scale, a=-1, b=2),
            row(named and "high", {"type": "LessThan", "upper": 90}, u=3 * scale),
            row(named and "band", {"type": "Interval", "lower": -scale, "upper": 50}, u=1),
        ]

    for order in itertools.permutations(rows(2)):
        model = siblings(tmp_path, (rows(1), ["a", "b"]), (list(order), ["b", "a"]))
        assert solve("extensive", model).objective == pytest.approx((4 + 5 / 2) / 2)


def test_an_empty_interval_and_an_old_version_are_named(tmp_path):
    empty = [row("band", {"type": "Interval", "lower": 3, "upper": 2}, u=1)], ["a", "b"]
    with pytest.raises(sdro.FormatError, match="constraints/0/set: nothing meets band"):
        siblings(tmp_path, empty)
    (tmp_path / "old.sof.json").write_text(json.dumps({"version": {"major": 0, "minor": 2}, "edges": []}))
    with pytest.raises(sdro.FormatError, match="StochOptFormat 0.2"):
        sdro.read_sof(tmp_path / "old.sof.json")
