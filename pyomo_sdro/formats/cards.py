"""The lines of an MPS-style file, each of which knows where it stands."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

from pyomo_sdro.errors import FormatError, SdroWarning

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|inf|infinity)", re.IGNORECASE | re.ASCII)
_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))


@dataclass(frozen=True, slots=True)
class Card:
    path: str
    line: int
    words: list[str]

    @property
    def place(self) -> str:
        return f"{self.path}, line {self.line}"

    def error(self, cause: str) -> FormatError:
        return FormatError(f"{self.place}: {cause[:400]}")

    def warn(self, remark: str) -> None:
        warnings.warn(f"{self.place}: {remark[:600]}", SdroWarning, stacklevel=2)

    def number(self, position: int, infinite: bool = False) -> float:
        """From 1e20 on, a number means infinity."""
        word = self.words[position]
        if not is_numeral(word):
            raise self.error(f"{word!r} is not a number.")
        value = float(word.lower().replace("d", "e"))
        if abs(value) >= 1e20 and not infinite:
            raise self.error(f"{word} must be finite, and below 1e20.")
        return value if abs(value) < 1e20 else value * float("inf")

    def pairs(self, start: int, infinite: bool = False) -> list[tuple[str, float]]:
        """The one or two pairs of a row and a number with which the line ends."""
        if len(self.words) - start not in (2, 4):
            raise self.error(f"expected one or two pairs of a row and a number, but found '{' '.join(self.words)}'.")
        return [(self.words[at], self.number(at + 1, infinite)) for at in range(start, len(self.words), 2)]


def is_numeral(word: str) -> bool:
    return len(word) < 400 and _NUMBER.fullmatch(word) is not None


def sections(path: str, text: str, known: set[str], fixed: bool) -> Iterator[tuple[Card, list[Card]]]:
    """Yield each section's header, in capitals, with its lines. With `fixed`, fields are told by their columns."""
    header: Card | None = None
    cards: list[Card] = []
    for number, line in enumerate(text.split("\n"), start=1):
        words = line.split()
        if not words or line[0] == "*" or words[0] == "*":
            continue
        keyword = words[0].upper()
        # In free format data may start in the first column, where a right-hand side called RHS is no header.
        data_like = header is not None and len(words) > 2 and any(map(is_numeral, words[2:]))
        starts_section = keyword in known and (
            not line[0].isspace() or (len(words) == 1 and keyword != "NAME") or header is None
        )
        if keyword in ("ENDATA", "ENDDATA") and header is not None:
            yield header, cards
            return
        if starts_section and not data_like:
            if header is not None:
                yield header, cards
            header, cards = Card(path, number, [keyword, *words[1:]]), []
        elif header is None or (
            not line[0].isspace()
            and not data_like
            and re.fullmatch(r"[A-Z]{4,}", words[0])
            and len(words) < 3
            and header.words[0] != "OBJSENSE"
        ):
            raise Card(path, number, words).error(
                f"the section {words[0]!r} is not supported. This file may have {', '.join(sorted(known))}."
            )
        else:
            fields = [field for start, end in _FIELDS if (field := line[start:end].strip())] if fixed else words
            intact = "".join(fields).replace(" ", "") == "".join(words)
            cards.append(Card(path, number, fields if intact else words))
    end = Card(path, text.rstrip().count("\n") + 1, [])
    if header is None or not _may_be_whole(header, cards, text):
        raise end.error("the file ends without ENDATA, and seems to be cut short. If it is whole, add that line.")
    yield header, cards
    end.warn("the file ends without ENDATA. It is read as it stands, so check that it is not cut short.")


def _may_be_whole(header: Card, cards: list[Card], text: str) -> bool:
    """Whether a file can end with this section, and its last line has lost nothing that would go unnoticed."""
    section = header.words[0]
    if not cards:
        return section in ("RHS", "RANGES", "BOUNDS")
    if section == "COLUMNS" and is_numeral(cards[-1].words[-1]) and len(cards[-1].words) > 2:
        return False  # a core file that stops before its right-hand sides
    if text[-1].isspace() or cards[-1].line <= text.count("\n"):
        return True
    # Without a line end, a last number may have lost digits. A probability that has will spoil their sum.
    is_probability = section == "INDEP" and not {"NORMAL", "UNIFORM"} & {word.upper() for word in header.words}
    return is_probability or section == "PERIODS" or not is_numeral(cards[-1].words[-1])
