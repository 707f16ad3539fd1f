"""The core file of an SMPS problem, which is an MPS file."""

import math
import re
import warnings
from dataclasses import dataclass, field

from pyomo_sdro.errors import SdroWarning
from pyomo_sdro.formats.cards import Card, is_numeral, sections

# A number of the problem: ("matrix", column, row), ("rhs", "", row), ("range", "", row),
# or ("lower" or "upper", column, "").
Place = tuple[str, str, str]

_SECTIONS = {"NAME", "OBJSENSE", "OBJNAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS"}
VALUED_BOUNDS = {"UP": ("upper",), "UI": ("upper",), "LO": ("lower",), "LI": ("lower",), "FX": ("lower", "upper")}
_PLAIN_BOUNDS = {"FR": (-math.inf, math.inf), "MI": (-math.inf, None), "PL": (None, math.inf), "BV": (0.0, 1.0)}
_LP_FORMAT = re.compile(r"\s*(\\.*\n\s*)*(min|max)(imi[sz]e|imum)?\b", re.IGNORECASE)


@dataclass
class Core:
    name: str = ""
    maximise: bool = False
    objective: str = ""
    rows: dict[str, str] = field(default_factory=dict)  # with their types
    columns: dict[str, bool] = field(default_factory=dict)  # with whether they are integer
    numbers: dict[Place, float] = field(default_factory=dict)
    cards: dict[Place, Card] = field(default_factory=dict)
    set_names: dict[str, str] = field(default_factory=dict)  # by section, the name of the set that is used
    bound_types: dict[str, set[str]] = field(default_factory=dict)  # by column, those that were given with a value

    def value(self, place: Place) -> float:
        return self.numbers.get(place, math.inf if place[0] == "upper" else 0.0)

    def is_cost(self, place: Place) -> bool:
        """Whether the number constrains nothing, so that a decision can be made before it is known."""
        return self.rows.get(place[2]) == "N"

    def row(self, card: Card, name: str) -> str:
        if name not in self.rows:
            raise card.error(f"the core file has no row {name!r}.")
        return name

    def column(self, card: Card, name: str) -> str:
        if name not in self.columns:
            raise card.error(f"the core file has no column {name!r}.")
        return name

    def put(self, card: Card, place: Place, value: float) -> None:
        # A repeated coefficient might be meant to add up, but a repeated right-hand side is harmless.
        if place in self.numbers and (place[0] == "matrix" or self.numbers[place] != value):
            raise card.error(
                f"{' in '.join(filter(None, place[1:]))} already has a value, from line {self.cards[place].line}."
            )
        self.numbers[place], self.cards[place] = value, card


def read_core(path: str, text: str, fixed: bool) -> Core:
    if _LP_FORMAT.match(text):
        raise Card(path, 1, []).error(
            "this file is in LP format, but the core file of an SMPS problem must be in MPS format. Write it again as "
            "MPS, with its columns and rows in the order of the periods."
        )
    core = Core()
    for header, cards in sections(path, text, _SECTIONS, fixed):
        section, words = header.words[0], [*header.words[1:], *(word for card in cards[:2] for word in card.words)]
        if section == "NAME":
            if cards:
                raise cards[0].error("expected the section ROWS.")
            core.name = " ".join(words)
        elif section == "OBJSENSE":
            if len(words) != 1 or words[0].upper()[:3] not in ("MIN", "MAX"):
                raise header.error("OBJSENSE must be MIN or MAX.")
            core.maximise = words[0].upper().startswith("MAX")
        elif section == "OBJNAME":
            core.objective = " ".join(words)
        elif section == "ROWS":
            _read_rows(core, header, cards)
        elif section == "COLUMNS":
            _read_columns(core, cards)
        elif section == "BOUNDS":
            _read_bounds(core, cards)
        else:
            for card in cards:
                named = len(card.words) % 2
                if _is_used(core, card, section, card.words[0] if named else ""):
                    for row, value in card.pairs(named, infinite=True):
                        core.put(card, ("rhs" if section == "RHS" else "range", "", core.row(card, row)), value)
    if not core.columns:
        raise Card(path, 1, []).error("the core file has no columns.")
    return core


def _read_rows(core: Core, header: Card, cards: list[Card]) -> None:
    for card in cards:
        if len(card.words) != 2 or card.words[0].upper() not in ("N", "E", "L", "G"):
            raise card.error(f"expected a row's type (N, E, L or G) and its name, but found '{' '.join(card.words)}'.")
        if card.words[1] in core.rows:
            raise card.error(f"the row {card.words[1]} is declared twice.")
        core.rows[card.words[1]] = card.words[0].upper()
    core.objective = core.objective or next((name for name, kind in core.rows.items() if kind == "N"), "")
    if core.rows.get(core.objective) != "N":
        raise header.error("there is no objective: a row of type N.")


def _read_columns(core: Core, cards: list[Card]) -> None:
    integer = False
    for card in cards:
        marks = [word.strip("'\"").upper() for word in card.words[-2:]]
        if marks[0] == "MARKER" and not is_numeral(marks[-1]):
            if marks[-1] not in ("INTORG", "INTEND"):
                raise card.error(f"the marker {marks[-1]} is not supported. Only INTORG and INTEND are.")
            integer = marks[-1] == "INTORG"
            continue
        core.columns.setdefault(card.words[0], integer)
        for row, value in card.pairs(1):
            core.put(card, ("matrix", card.words[0], core.row(card, row)), value)


def _is_used(core: Core, card: Card, section: str, name: str) -> bool:
    """By MPS's convention, the first set of a section counts."""
    if not name or core.set_names.setdefault(section, name) == name:
        return True
    if section != "BOUNDS":
        card.pairs(1, infinite=True)
    warnings.warn(f"{card.path}: only the first set of {section} is used, not {name}.", SdroWarning, stacklevel=2)
    return False


def _read_bounds(core: Core, cards: list[Card]) -> None:
    for card in cards:
        kind, words = card.words[0].upper(), card.words
        if kind not in VALUED_BOUNDS and kind not in _PLAIN_BOUNDS:
            cause = (
                "semi-continuous variables are not supported" if kind == "SC" else f"{words[0]!r} is no type of bound"
            )
            raise card.error(f"{cause}. The types are {', '.join([*VALUED_BOUNDS, *_PLAIN_BOUNDS])}.")
        valued = kind in VALUED_BOUNDS or (len(words) > 2 and words[-1] not in core.columns and is_numeral(words[-1]))
        names = words[1 : len(words) - valued]
        if len(names) not in (1, 2):
            raise card.error(f"expected a type, a set's name, a column and a value, but found '{' '.join(words)}'.")
        column = core.column(card, names[-1])
        if not _is_used(core, card, "BOUNDS", names[0] if len(names) == 2 else ""):
            continue
        if kind in VALUED_BOUNDS:
            bounds = dict.fromkeys(VALUED_BOUNDS[kind], card.number(-1, infinite=True))
            core.bound_types.setdefault(column, set()).add(kind)
        else:
            bounds = {
                side: value
                for side, value in zip(("lower", "upper"), _PLAIN_BOUNDS[kind], strict=True)
                if value is not None
            }
        if bounds.get("lower") == math.inf or bounds.get("upper") == -math.inf:
            raise card.error(f"no value of {column} meets this infinite bound.")
        core.numbers.update({(side, column, ""): value for side, value in bounds.items()})
        core.columns[column] |= kind in ("BV", "LI", "UI")
    for column in core.columns:
        if core.value(("upper", column, "")) < 0 and ("lower", column, "") not in core.numbers:
            warnings.warn(
                f"{column} has a negative upper bound and no lower one, so it is unbounded below.",
                SdroWarning,
                stacklevel=2,
            )
            core.numbers["lower", column, ""] = -math.inf
