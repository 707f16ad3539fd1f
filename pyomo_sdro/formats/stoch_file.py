"""The stoch file of an SMPS problem: INDEP, BLOCKS and SCENARIOS."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

from pyomo_sdro.common.checks import normalised
from pyomo_sdro.distributions.discrete import Discrete
from pyomo_sdro.errors import DataError, listing
from pyomo_sdro.formats.cards import Card, is_numeral, sections
from pyomo_sdro.formats.core_file import VALUED_BOUNDS, Core, Place
from pyomo_sdro.formats.time_file import Periods

Entry = tuple[Place, ...]  # the places that one random value fills: two for a fixed bound
_KINDS = {"INDEP": ("DISCRETE", "UNIFORM", "NORMAL"), "BLOCKS": ("DISCRETE",), "SCENARIOS": ("DISCRETE",)}
FORESIGHT = (
    "the outcome is given for the first period, so the first decision is made knowing it, with its values for later "
    "periods. If the decision comes first, name the second period."
)


@dataclass
class Element:
    """Entries that are drawn together."""

    card: Card
    label: list[str]  # the words with which the file names its period
    outcomes: list[dict[Entry, float]] = field(default_factory=list)
    probabilities: list[float] = field(default_factory=list)
    entries: list[Entry] = field(default_factory=list)
    distribution: Any = None
    period: int = 0  # in which it is seen


@dataclass
class Scenario:
    card: Card
    parent: str | None
    probability: float
    branch: int
    values: dict[Entry, float] = field(default_factory=dict)


def entry_name(entry: Entry) -> str:
    kind, column, row = entry[0]
    if kind == "matrix":
        return f"{column} in {row}"
    return row if kind == "rhs" else f"{'fixed' if len(entry) > 1 else kind} {row or column}"


class Stoch:
    def __init__(self, path: str, text: str, core: Core, periods: Periods, fixed: bool) -> None:
        self._core, self._periods, self._mode = core, periods, "REPLACE"
        self.independent: dict[Entry, Element] = {}
        self.blocks: dict[str, Element] = {}
        self.scenarios: dict[str, Scenario] = {}
        self.constants: dict[Place, float] = {}  # listed with outcomes of a later period, and the same in all
        self._remarks: dict[str, Card] = {}  # on the file's dialect, each with the first line that it applies to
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
                    self._read_independent(self._with_bound_type(card), kind)
            else:
                self._read_groups(cards, section)
        for element in (*self.independent.values(), *self.blocks.values()):
            self._finish(element)
        for remark, card in self._remarks.items():
            card.warn(remark)

    def _with_bound_type(self, card: Card) -> Card:
        """Some writers give a bound as 'column set value', and leave its type to the core file."""
        if len(card.words) < 3:
            return card
        core, (column, name, *rest) = self._core, card.words
        if column not in core.columns or name in core.rows or name != core.set_names.get("BOUNDS"):
            return card
        types = core.bound_types.get(column, set())
        if len({VALUED_BOUNDS[each] for each in types}) != 1:
            raise card.error(
                f"this line does not say which bound of {column} is random, and the core file gives it "
                f"{'several' if types else 'none'}. Write the type first, as in 'UP {name} {column}'."
            )
        self._remarks.setdefault("a random bound has no type, so it takes the one that the core file gives it.", card)
        return replace(card, words=[min(types), name, column, *rest])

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
        element = self.independent.setdefault(entry, Element(card, between, entries=[entry]))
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
            card = self._with_bound_type(card)
            kind, column, at = self._entry(card)
            for name, value in card.pairs(at, infinite=kind in VALUED_BOUNDS):
                entry = self._places(card, kind, column, name, owner)
                shift, factor = self._applied(card, entry)
                if values.setdefault(entry, shift + factor * value) != shift + factor * value:
                    raise card.error(f"{name} is given two values in one outcome.")

    def _open_block(self, card: Card) -> tuple[dict[Entry, float], str]:
        if len(card.words) < 3:
            raise card.error("expected BL, the block's name, its period and a probability.")
        block = self.blocks.setdefault(card.words[1], Element(card, card.words[2:-1]))
        block.outcomes.append({})
        block.probabilities.append(_probability(card, -1))
        return block.outcomes[-1], f"block {card.words[1]}"

    def _open_scenario(self, card: Card) -> dict[Entry, float]:
        if len(card.words) < (4 if len(self._periods.names) == 2 else 5):
            raise card.error("expected SC, the scenario's name, its parent, its probability and its period.")
        name, parent = (word.strip("'\"") for word in card.words[1:3])
        if name in self.scenarios:
            raise card.error(f"the scenario {name} is declared twice.")
        if parent not in self.scenarios and parent.upper() != "ROOT":
            raise card.error(f"the parent {parent} is neither ROOT nor an earlier scenario.")
        self.scenarios[name] = Scenario(
            card, parent if parent in self.scenarios else None, _probability(card, 3), self._branching_period(card)
        )
        return self.scenarios[name].values

    def _branching_period(self, card: Card) -> int:
        periods, label = self._periods, card.words[4:]
        if not label:
            self._remarks.setdefault(f"a scenario names no period, so it branches in {periods.names[1]}.", card)
            return 1
        ends_in_number = periods.find(label) is None and len(label) > 1 and is_numeral(label[-1])
        if ends_in_number and (periods.find(label[:-1]), periods.resembling(label[:-1])) != (None, None):
            self._remarks.setdefault("the number after a scenario's period, a bound on its cost, is ignored.", card)
            label = label[:-1]
        if (period := periods.find(label)) is not None:
            return period
        if (period := periods.resembling(label)) is None:
            raise card.error(f"{_unknown(label)}. It has {listing(periods.names)}.")
        self._remark_on_label(card, label, period)
        return period

    def _remark_on_label(self, card: Card, label: list[str], period: int) -> None:
        name = self._periods.names[period]
        self._remarks.setdefault(f"{_unknown(label)}, so the outcome is taken to be seen in {name}.", card)

    def _period(self, element: Element, entries: list[Entry]) -> int:
        """An entry is seen in the period that it stands in. Only a cost may be seen later."""
        periods, card = self._periods, element.card
        own = {entry: periods.of(entry[0]) for entry in entries}
        needed = {entry: period for entry, period in own.items() if not self._core.is_cost(entry[0])}
        earliest, stated = min(own.values()), periods.find(element.label)
        if stated is None:
            return self._unstated_period(element, set(own.values()), min(needed.values(), default=None))
        if early := [entry for entry, period in needed.items() if period < stated]:
            raise card.error(
                f"{entry_name(early[0])} is needed before the period {periods.names[stated]} that it is given for."
            )
        if stated < earliest:
            seen = f"stands in {periods.names[earliest]}, and is seen there, not in {periods.names[stated]}"
            self._remarks.setdefault(f"{entry_name(min(own, key=own.__getitem__))} {seen}.", card)
        elif stated == 0 and any(own.values()):
            self._remarks.setdefault(FORESIGHT, card)
        return max(stated, earliest)

    def _unstated_period(self, element: Element, own: set[int], needed_in: int | None) -> int:
        """Without a period that the time file knows, an outcome is never shown to the first stage on a guess."""
        periods, label = self._periods, element.label
        if len(periods.names) == 1 or (len(own) == 1 and own != {0}):
            return min(own)
        period, resembled = max(own) if needed_in is None else needed_in, periods.resembling(label)
        if needed_in is None and resembled is not None:
            period = max(resembled, min(own))
        if period == 0 and resembled != 0 and (label or len(own) > 1):
            raise element.card.error(
                f"{_unknown(label)}, and the outcome holds a number of the first period, so it is unclear when it is "
                f"seen. Name one of the periods {listing(periods.names)}."
            )
        self._remark_on_label(element.card, label, period)
        return period

    def _finish(self, element: Element) -> None:
        """What an outcome does not list is as in the first outcome, or else as in the core file."""
        if element.distribution is not None:
            element.period = self._period(element, element.entries)
            return
        listed = list(dict.fromkeys(entry for outcome in element.outcomes for entry in outcome))
        if not listed:
            return
        first = {entry: self._core.value(entry[0]) for entry in listed} | element.outcomes[0]
        varying = {entry for outcome in element.outcomes for entry, value in outcome.items() if value != first[entry]}
        # Some writers list every number that might vary. One that does not only confirms a later period's label.
        stated = self._periods.find(element.label) or None
        telling = [entry for entry in listed if entry in varying or self._periods.of(entry[0]) == stated]
        element.period = self._period(element, telling or listed)
        element.entries = []
        for entry in listed:
            if varying and entry not in varying and self._periods.of(entry[0]) < element.period:
                self.constants.update(dict.fromkeys(entry, first[entry]))
            else:
                element.entries.append(entry)
        if len(first) * len(element.outcomes) > 5e7:
            raise element.card.error("this block has more than 5e7 numbers. Split it, or use fewer outcomes.")
        table = [[outcome.get(entry, first[entry]) for entry in element.entries] for outcome in element.outcomes]
        what = f"the random element at {element.card.place}"
        try:
            element.distribution = Discrete(table, normalised(element.probabilities, what), name=what)
        except DataError as error:
            raise element.card.error(str(error).replace(f" at {element.card.place}", " that begins here")) from None


def _unknown(label: list[str]) -> str:
    return f"the time file has no period {' '.join(label)!r}" if label else "no period is given"


def _probability(card: Card, position: int) -> float:
    if not 0 <= (value := card.number(position)) <= 1.005:
        raise card.error(f"the probability {card.words[position]} is not from 0 to 1.")
    return value
