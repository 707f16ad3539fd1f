"""The stoch file of an SMPS problem: INDEP, BLOCKS and SCENARIOS."""

import math
from dataclasses import dataclass, field
from typing import Any

from pyomo_sdro.common.checks import normalised
from pyomo_sdro.distributions.discrete import Discrete
from pyomo_sdro.errors import DataError
from pyomo_sdro.formats.cards import Card, is_numeral, sections
from pyomo_sdro.formats.core_file import VALUED_BOUNDS, Core, Place
from pyomo_sdro.formats.time_file import Periods

Entry = tuple[Place, ...]  # the places that one random value fills: two for a fixed bound
_KINDS = {"INDEP": ("DISCRETE", "UNIFORM", "NORMAL"), "BLOCKS": ("DISCRETE",), "SCENARIOS": ("DISCRETE",)}


@dataclass
class Element:
    """Entries that are drawn together."""

    card: Card
    stated: int | None  # the period that the file gives
    outcomes: list[dict[Entry, float]] = field(default_factory=list)
    probabilities: list[float] = field(default_factory=list)
    entries: list[Entry] = field(default_factory=list)
    distribution: Any = None


@dataclass
class Scenario:
    card: Card
    parent: str | None
    probability: float
    branch: int
    values: dict[Entry, float] = field(default_factory=dict)


class Stoch:
    def __init__(self, path: str, text: str, core: Core, periods: Periods, fixed: bool) -> None:
        self._core, self._periods, self._mode = core, periods, "REPLACE"
        self.independent: dict[Entry, Element] = {}
        self.blocks: dict[str, Element] = {}
        self.scenarios: dict[str, Scenario] = {}
        self._owners: dict[Place, tuple[Any, Card]] = {}
        for header, cards in sections(path, text, {"STOCH", "NAME", *_KINDS}, fixed):
            section, options = header.words[0], [word.upper() for word in header.words[1:]]
            if section not in _KINDS:
                if cards:
                    raise cards[0].error(
                        f"expected one of the sections {', '.join(_KINDS)}, but found {cards[0].words[0]!r}."
                    )
                continue
            self._mode = options.pop() if options and options[-1] in ("REPLACE", "ADD", "MULTIPLY") else "REPLACE"
            kind = " ".join(options) or "DISCRETE"
            if kind not in _KINDS[section] and not (section == "SCENARIOS" and kind.isdigit()):
                raise header.error(
                    f"{section} {kind} is not supported. {section} may be {' or '.join(_KINDS[section])}."
                )
            if section == "INDEP":
                for card in cards:
                    self._read_independent(card, kind)
            else:
                self._read_groups(cards, section)
        for element in (*self.independent.values(), *self.blocks.values()):
            self._finish(element)

    def _entry(self, card: Card) -> tuple[str, str, int]:
        """The kind of number that a line is about, its column, and where its rows begin."""
        core, words = self._core, card.words
        if len(words) < 2:
            raise card.error(f"expected a column, a row and a value, but found {words[0]!r}.")
        if words[0] in core.columns and words[1] in core.rows and words[0] != core.set_names.get("RHS"):
            return "matrix", words[0], 1
        if words[0].upper() in VALUED_BOUNDS and words[0] not in core.rows:
            return (
                words[0].upper(),
                "",
                1 if words[1] in core.columns and is_numeral(words[2:3][0] if words[2:] else "") else 2,
            )
        if words[0] == core.set_names.get("RANGES") != core.set_names.get("RHS"):
            return "range", "", 1
        if words[0].upper() in (core.set_names.get("RHS", "").upper(), "RHS", "RHS1", "RIGHT"):
            return "rhs", "", 1
        if words[0] in core.rows and is_numeral(words[1]):
            return "rhs", "", 0
        core.column(card, words[0])
        raise card.error(f"the core file has no row {words[1]!r}.")

    def _places(self, card: Card, kind: str, column: str, name: str, owner: Any) -> Entry:
        """`owner` is the element that the entry belongs to. None makes it one of its own."""
        if kind in VALUED_BOUNDS:
            entry = tuple((side, self._core.column(card, name), "") for side in VALUED_BOUNDS[kind])
        else:
            entry = ((kind, column, self._core.row(card, name)),)
        for place in entry:
            first_owner, first_card = self._owners.setdefault(place, (owner or entry, card))
            if first_owner != (owner or entry):
                raise card.error(f"this entry is already random, from line {first_card.line}.")
            self._core.cards.setdefault(place, card)
        return entry

    def _applied(self, card: Card, entry: Entry) -> tuple[float, float]:
        """The shift and the factor that turn the file's number into the entry's value."""
        base = self._core.value(entry[0])
        if self._mode != "REPLACE" and not math.isfinite(base):
            raise card.error(f"{self._mode} needs a finite value in the core file.")
        return (base, 1.0) if self._mode == "ADD" else (0.0, base) if self._mode == "MULTIPLY" else (0.0, 1.0)

    def _read_independent(self, card: Card, law: str) -> None:
        kind, column, at = self._entry(card)
        if len(card.words) < at + 3:
            raise card.error(
                f"expected an entry, two numbers and perhaps a period, but found '{' '.join(card.words)}'."
            )
        entry, first, second = (
            self._places(card, kind, column, card.words[at], None),
            card.number(at + 1),
            card.number(-1),
        )
        between, (shift, factor) = card.words[at + 2 : -1], self._applied(card, entry)
        if between and self._periods.find(between) is None and any(map(is_numeral, between[:1] + between[2:])):
            raise card.error(f"expected one entry with a period and a probability, but found '{' '.join(card.words)}'.")
        element = self.independent.setdefault(entry, Element(card, self._periods.find(between), entries=[entry]))
        if element.distribution is not None or (law != "DISCRETE" and element.outcomes):
            raise card.error(f"this entry already has a distribution, from line {element.card.line}.")
        if law == "DISCRETE":
            element.outcomes.append({entry: shift + factor * first})
            element.probabilities.append(_probability(card, -1))
            return
        from scipy import stats

        spread = second if law == "NORMAL" else second - first
        if spread < 0:
            raise card.error(
                "a variance cannot be negative." if law == "NORMAL" else "the upper end is below the lower."
            )
        if spread * factor == 0:
            element.distribution = [shift + factor * first]
        elif law == "NORMAL":
            element.distribution = stats.norm(shift + factor * first, abs(factor) * math.sqrt(spread))
        else:
            element.distribution = stats.uniform(shift + min(factor * first, factor * second), abs(factor) * spread)

    def _read_groups(self, cards: list[Card], section: str) -> None:
        """A line BL or SC opens an outcome, and the lines after it give its values."""
        opener, values, owner = section[:2], None, section
        for card in cards:
            words = card.words
            if words[0].upper() == opener and not (
                words[0] in self._core.columns and words[1:2] and words[1] in self._core.rows
            ):
                values, owner = self._open_block(card) if opener == "BL" else (self._open_scenario(card), section)
                continue
            if values is None:
                raise card.error(f"expected a line that begins with {opener}.")
            kind, column, at = self._entry(card)
            for name, value in card.pairs(at, infinite=kind in VALUED_BOUNDS):
                entry = self._places(card, kind, column, name, owner)
                shift, factor = self._applied(card, entry)
                if values.setdefault(entry, shift + factor * value) != shift + factor * value:
                    raise card.error(f"{name} is given two values in one outcome.")

    def _open_block(self, card: Card) -> tuple[dict[Entry, float], str]:
        if len(card.words) < 3:
            raise card.error("expected BL, the block's name, its period and a probability.")
        block = self.blocks.setdefault(card.words[1], Element(card, self._periods.find(card.words[2:-1])))
        block.outcomes.append({})
        block.probabilities.append(_probability(card, -1))
        return block.outcomes[-1], f"block {card.words[1]}"

    def _open_scenario(self, card: Card) -> dict[Entry, float]:
        if len(card.words) < 5:
            raise card.error("expected SC, the scenario's name, its parent, its probability and its period.")
        name, parent = (word.strip("'\"") for word in card.words[1:3])
        if name in self.scenarios:
            raise card.error(f"the scenario {name} is declared twice.")
        if parent not in self.scenarios and parent.upper() != "ROOT":
            raise card.error(f"the parent {parent} is neither ROOT nor an earlier scenario.")
        if (branch := self._periods.find(card.words[4:])) is None:
            raise card.error(f"the time file has no period {' '.join(card.words[4:])!r}.")
        self.scenarios[name] = Scenario(
            card, parent if parent in self.scenarios else None, _probability(card, 3), branch
        )
        return self.scenarios[name].values

    def _finish(self, element: Element) -> None:
        """What an outcome does not list is as in the first outcome, or else as in the core file."""
        if element.distribution is not None:
            return
        element.entries = list(dict.fromkeys(entry for outcome in element.outcomes for entry in outcome))
        first = {entry: self._core.value(entry[0]) for entry in element.entries} | element.outcomes[0]
        if len(first) * len(element.outcomes) > 5e7:
            raise element.card.error("this block has more than 5e7 numbers. Split it, or use fewer outcomes.")
        table = [[outcome.get(entry, first[entry]) for entry in element.entries] for outcome in element.outcomes]
        what = f"the random element at {element.card.place}"
        try:
            element.distribution = (
                Discrete(table, normalised(element.probabilities, what), name=what) if first else None
            )
        except DataError as error:
            raise element.card.error(str(error).replace(f" at {element.card.place}", " that begins here")) from None


def _probability(card: Card, position: int) -> float:
    if not 0 <= (value := card.number(position)) <= 1.005:
        raise card.error(f"the probability {card.words[position]} is not from 0 to 1.")
    return value
