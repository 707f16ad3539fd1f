import re

import numpy as np
import pytest

import pyomo_sdro as sdro
from pyomo_sdro.graph.outcomes import draw_noise
from tests.formats.files import BLOCKS, CORE, INDEP, SCENARIOS, TIME, write
from tests.models import solve
from tests.mutations import mutations

EDITS = {
    "as it is": lambda text: text,
    "tabs": lambda text: re.sub(" +", "\t", text),
    "no final newline, CRLF": lambda text: text.rstrip().replace("\n", "\r\n"),
    "comments that are not UTF-8": lambda text: b"* caf\xe9 \x81\n" + text.encode().replace(b"\n", b"\n* \xff\n\n", 2),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "lower case": str.lower,
    "no indent": lambda text: re.sub("(?m)^ +", "", text),
    "objective as the marker": lambda text: text.replace("ORDER     BUDGET    BUY", "ORDER COST BUY"),
    "periods with spaces": lambda text: text.replace("SELL", "Stage 1").replace("BUY", "Stage 0"),
    "right-hand side called RIGHT": lambda text: text.replace("    RHS  ", "    RIGHT"),
    "unnamed right-hand side": lambda text: text.replace("    RHS  ", "         "),
    "Fortran exponents": lambda text: text.replace("100.0", "1.D+2"),
    "names with spaces": lambda text: (
        text.replace("ORDER", "OR ER").replace("DEMAND", "DEM ND")
        if "PERIODS" not in text
        else text.replace("ORDER", "OR ER")
    ),
}


def optimum(folder, **texts):
    return solve("extensive", sdro.read_smps(write(folder, **texts))).objective


@pytest.mark.parametrize("stoch", [INDEP, BLOCKS, SCENARIOS], ids=["indep", "blocks", "scenarios"])
@pytest.mark.parametrize("edit", EDITS)
def test_files_as_they_come(edit, stoch, tmp_path):
    assert optimum(tmp_path, core=EDITS[edit](CORE), time=EDITS[edit](TIME), stoch=EDITS[edit](stoch)) == pytest.approx(
        -260
    )


@pytest.mark.parametrize("endings", [(".core", ".time", ".stoch"), (".mps", ".tim", ".sce"), (".COR", ".TIM", ".STO")])
def test_extensions(endings, tmp_path):
    assert optimum(tmp_path, endings=endings) == pytest.approx(-260)


EXPLICIT = "TIME\nPERIODS EXPLICIT\n BUY\n SELL\nCOLUMNS\n SOLD SELL\n ORDER BUY\n"
EXPLICIT += "ROWS\n STOCK SELL\n BUDGET BUY\n DEMAND SELL\nENDATA"


def ranged(kind, side, span):
    return (
        CORE.replace("L  BUDGET", f"{kind}  BUDGET")
        .replace("500.0", side)
        .replace("BOUNDS", f"RANGES\n RNG BUDGET {span}\nBOUNDS")
    )


def bounded(*lines):
    return CORE.replace(" UP BND       ORDER     400.0", "\n".join(lines))


def stoch_of(*lines):
    return "\n".join(["STOCH", *lines, "ENDATA"])


@pytest.mark.parametrize(
    ("texts", "value"),
    [
        ({"time": EXPLICIT}, -260),
        ({"stoch": INDEP.replace("SELL", "")}, -260),
        ({"stoch": INDEP.replace("DISCRETE", "DISCRETE ADD"), "core": CORE.replace("100.0", "-10")}, -230),
        (
            {
                "stoch": stoch_of(
                    "INDEP DISCRETE MULTIPLY", " RHS DEMAND 0.6 0.2", " RHS DEMAND 1 0.5", " RHS DEMAND 1.4 0.3"
                )
            },
            -260,
        ),
        ({"stoch": stoch_of("INDEP DISCRETE", " UP BND SOLD 10 SELL 0.5", " UP BND SOLD 30 SELL 0.5")}, -40),
        ({"stoch": stoch_of("INDEP DISCRETE", " ORDER STOCK -1 0.5", " ORDER STOCK -2 0.5")}, -300),
        ({"stoch": stoch_of("INDEP DISCRETE", " ORDER COST 1 SELL 0.5", " ORDER COST 7 SELL 0.5")}, -100),
        ({"core": CORE.replace("RHS\n", "RHS\n RHS COST 40\n")}, -300),
        ({"core": CORE.replace("ROWS", "OBJSENSE\n MAX\nROWS").replace("2.0", "-2").replace("-5.0", "5")}, 260),
        ({"core": CORE.replace(" L  BUDGET", " N  OTHER\n L  BUDGET").replace("-1.0", "-1.0 OTHER 9")}, -260),
        ({"core": ranged("L", "500", "380")}, -250),
        ({"core": ranged("G", "10", "-40")}, -150),
        ({"core": ranged("E", "10", "40")}, -150),
        ({"core": ranged("E", "160", "-40")}, -250),
        ({"core": bounded(" LO BND ORDER 120")}, -250),
        ({"core": bounded(" FX ORDER 50")}, -150),
        ({"core": bounded(" BV BND ORDER")}, -3),
        ({"core": bounded(" UI BND ORDER 50.5")}, -150),
        ({"core": bounded(" LI BND ORDER 119.5", " PL BND ORDER")}, -250),
        ({"core": bounded(" MI BND SOLD", " FR BND ORDER", " UP BND ORDER -1")}, 3),
        ({"core": bounded(" UP BND ORDER 1e30")}, -260),
        (
            {
                "core": bounded(" UP BND ORDER 50.5")
                .replace("COLUMNS", "COLUMNS\n M 'MARKER' 'INTORG'")
                .replace("-1.0", "-1.0\n M 'MARKER' 'INTEND'")
            },
            -150,
        ),
    ],
)
def test_what_the_sections_mean(texts, value, tmp_path):
    assert optimum(tmp_path, **texts) == pytest.approx(value)


@pytest.mark.parametrize(
    ("line", "mean", "variance"), [("NORMAL", 50, 150), ("UNIFORM", 100, 100**2 / 12), ("NORMAL ADD", 150, 150)]
)
def test_continuous_entries(line, mean, variance, tmp_path):
    graph = sdro.decompose(sdro.read_smps(write(tmp_path, stoch=stoch_of(f"INDEP {line}", " RHS DEMAND 50 SELL 150"))))
    draws = draw_noise(graph.stages[1], np.random.default_rng(0), 50_000)
    assert [draws.mean(), draws.var()] == pytest.approx([mean, variance], rel=0.02)


@pytest.mark.parametrize(
    ("texts", "words"),
    [
        ({"core": CORE.replace("-5.0", "five")}, r"news.cor, line 10: 'five' is not a number"),
        ({"core": CORE.replace("-5.0", "nan")}, "line 10"),
        ({"core": CORE.replace("SOLD      DEMAND", "SOLD      DMND  ")}, "line 11.*DMND"),
        ({"core": CORE.replace("BOUNDS", "QUADOBJ")}, "line 14.*QUADOBJ"),
        ({"core": bounded(" SC BND ORDER 5")}, "line 15.*semi-continuous"),
        ({"core": CORE.replace("SOLD      DEMAND", "SOLD      BUDGET")}, "line 11.*BUDGET.*SOLD.*later period"),
        ({"time": TIME.replace("SOLD ", "SALE ")}, r"news.tim, line 4.*SALE"),
        ({"stoch": INDEP.replace("DISCRETE", "GAMMA")}, r"news.sto, line 2.*GAMMA"),
        ({"stoch": INDEP.replace("INDEP", "CHANCE")}, "line 2.*CHANCE"),
        ({"stoch": INDEP.replace("0.5", "0.4")}, "line 3.*0.9"),
        ({"stoch": INDEP.replace("RHS       DEMAND    100", "SLOD      DEMAND    100")}, "line 4.*SLOD"),
        ({"stoch": INDEP.replace("ENDATA\n", "") + BLOCKS.split("\n", 1)[1]}, "line 8.*already random"),
        ({"stoch": SCENARIOS.replace("HIGH      LOW", "HIGH      LOU")}, "line 6.*LOU"),
        ({"stoch": SCENARIOS.replace("140.0", "140.0\n    RHS       BUDGET    1.0")}, "line 6.*before it branches"),
    ],
)
def test_a_broken_file_is_named_with_line_and_cause(texts, words, tmp_path):
    with pytest.raises(sdro.FormatError, match=words):
        sdro.read_smps(write(tmp_path, **texts))


def test_missing_files(tmp_path):
    with pytest.raises(sdro.FormatError, match="absent.cor cannot be read"):
        sdro.read_smps(tmp_path / "absent.cor")
    core = write(tmp_path, endings=(".cor", ".tim", ".other"))
    with pytest.raises(sdro.FormatError, match="no stoch file"):
        sdro.read_smps(core)
    assert len(sdro.read_smps(core, stoch=tmp_path / "news.other").stage) == 2


@pytest.mark.filterwarnings("ignore::pyomo_sdro.SdroWarning")
@pytest.mark.parametrize(
    ("part", "text"),
    [
        ("core", ranged("E", "10", "40")),
        ("time", TIME),
        ("time", EXPLICIT),
        ("stoch", INDEP),
        ("stoch", BLOCKS),
        ("stoch", SCENARIOS),
    ],
    ids=range(6),
)
def test_mutants_give_only_our_errors(part, text, tmp_path):
    refused = 0
    for data in mutations(text.encode(), 200):
        try:
            optimum(tmp_path, **{part: data})
        except sdro.SdroError:
            refused += 1
    assert refused > 80
