"""The time file of an SMPS problem: which period each row and column belongs to."""

import bisect
import re
from dataclasses import dataclass

from pyomo_sdro.formats.cards import Card, sections
from pyomo_sdro.formats.core_file import Core, Place


@dataclass(frozen=True)
class Periods:
    names: list[str]
    of_column: dict[str, int]
    of_row: dict[str, int]  # of the constraints

    def of(self, place: Place) -> int:
        return max(self.of_column.get(place[1], 0), self.of_row.get(place[2], 0))

    def find(self, words: list[str]) -> int | None:
        name = " ".join(words).strip("'\"")
        for names in (self.names, [each.upper() for each in self.names]):
            if name in names or (name := name.upper()) in names:
                return names.index(name)
        return None

    def resembling(self, words: list[str]) -> int | None:
        """The one period whose name ends in the same number, as TIME2 does for PERIOD2."""
        wanted = _last_number(" ".join(words))
        alike = [period for period, name in enumerate(self.names) if _last_number(name) == wanted]
        return alike[0] if wanted is not None and len(alike) == 1 else None


def _last_number(name: str) -> int | None:
    found = re.search(r"[0-9]{1,9}$", name.strip("'\""))
    return int(found[0]) if found else None


def read_time(path: str, text: str, core: Core, fixed: bool) -> Periods:
    found = {
        header.words[0]: (header, cards)
        for header, cards in sections(path, text, {"TIME", "NAME", "PERIODS", "ROWS", "COLUMNS"}, fixed)
    }
    header, cards = found.get("PERIODS", (Card(path, 1, []), []))
    if not cards:
        raise header.error("the time file lists no PERIODS.")
    if "COLUMNS" in found:
        periods = _explicit(core, cards, found["COLUMNS"], found.get("ROWS", (header, [])))
    else:
        periods = _implicit(core, cards)
    if len(set(periods.names)) < len(periods.names):
        raise header.error("two periods have the same name.")
    return periods


def _implicit(core: Core, cards: list[Card]) -> Periods:
    """Each line gives a period's first column and first row. The objective stands for no row in particular."""
    columns, rows = ({name: at for at, name in enumerate(names)} for names in (core.columns, core.rows))
    first_columns: list[int] = []
    first_rows: list[int | None] = []
    for card in cards:
        if len(card.words) < 3:
            raise card.error(f"expected a column, a row and the period's name, but found '{' '.join(card.words)}'.")
        column, row = columns[core.column(card, card.words[0])], rows[core.row(card, card.words[1])]
        first_rows.append(None if card.words[1] == core.objective else row)
        earlier = [at for at in first_rows[-2:-1] if at is not None]
        if (first_columns and column <= first_columns[-1]) or (
            first_rows[-1] is not None and earlier and row < earlier[0]
        ):
            raise card.error("the periods must follow the order of the core file's columns and rows.")
        first_columns.append(column)
    starts = [len(rows)]
    for start in reversed(first_rows[1:]):
        starts.insert(0, starts[0] if start is None else min(start, starts[0]))
    of_column = {name: bisect.bisect_right(first_columns[1:], at) for name, at in columns.items()}
    of_row = {name: bisect.bisect_right(starts, at) for name, at in rows.items() if core.rows[name] != "N"}
    return Periods([" ".join(card.words[2:]) for card in cards], of_column, of_row)


def _explicit(
    core: Core, cards: list[Card], columns: tuple[Card, list[Card]], rows: tuple[Card, list[Card]]
) -> Periods:
    periods = Periods([" ".join(card.words) for card in cards], {}, {})
    constraints = [name for name, kind in core.rows.items() if kind != "N"]
    for (header, lines), known, wanted, of in (
        (columns, core.column, core.columns, periods.of_column),
        (rows, core.row, constraints, periods.of_row),
    ):
        given = {}
        for card in lines:
            if (period := periods.find(card.words[1:])) is None:
                raise card.error(f"there is no period {' '.join(card.words[1:])!r}.")
            given[known(card, card.words[0])] = period
        if missing := [name for name in wanted if name not in given]:
            raise header.error(f"{missing[0]} is in no period.")
        of.update({name: given[name] for name in wanted})
    return periods
