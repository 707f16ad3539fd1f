"""Numbers as people write them."""

import re

from pyomo_sdro.distributions.spreadsheets.grid import Cell

_MISSING = {
    "",
    "na",
    "n/a",
    "#n/a",
    "#na",
    "nan",
    "-nan",
    "null",
    "none",
    "-",
    "--",
    "–",
    "—",
    "?",
    ".",
    "..",
    "...",
    "n.a.",
    "<na>",
    "\\n",
}
_GROUPED = {
    mark: re.compile(
        rf"[1-9]\d{{0,2}}([{other}'’ ]\d{{3}})+(\{mark}\d*)?|[1-9]\d?(,\d\d)+,\d{{3}}(\.\d*)?"
        if mark == "."
        else rf"[1-9]\d{{0,2}}([{other}'’ ]\d{{3}})+(,\d*)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_PLAIN = {mark: re.compile(rf"(\d+[{mark}]?\d*|[{mark}]\d+)([eE][-+]?\d+)?", re.ASCII) for mark in ".,"}
_DRESSED = re.compile(
    r"(?P<open>\()?(?P<sign>[-+]?) ?[$€£¥]? ?(?P<inner>[-+]?)"
    r"(?P<digits>[\d.,][-+\d.,'’ eE]*?) ?[$€£¥]?(?P<percent>%?)(?(open)\))"
)


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.lower() in _MISSING


def readings(cell: Cell) -> dict[str, float]:
    """The cell's value under each decimal mark that gives it one."""
    if isinstance(cell, float):
        return {".": cell, ",": cell}
    text = re.sub(r"\s", " ", cell).replace("−", "-").removeprefix("'")
    if len(text) > 400 or not (dressed := _DRESSED.fullmatch(text)) or (dressed["sign"] and dressed["inner"]):
        return {}
    digits, found = dressed["digits"], {}
    sign = "-" if dressed["open"] or "-" in (dressed["sign"], dressed["inner"]) else ""
    for mark in ".,":
        if _PLAIN[mark].fullmatch(digits):
            found[mark] = float(sign + digits.replace(",", "."))
        elif _GROUPED[mark].fullmatch(digits):
            found[mark] = float(sign + re.sub(rf"[^\d{mark}]", "", digits).replace(",", "."))
    return {mark: value / 100 for mark, value in found.items()} if dressed["percent"] else found
