"""Match the labels that users write against the ones that a table has."""

from collections.abc import Hashable, Sequence
from typing import Any

from pyomo_sdro.errors import DataError, listing


def folded(label: Any) -> str:
    """A label without its type, letter case and stray spaces."""
    parts = label if isinstance(label, tuple) else str(label).split(",")
    return ",".join(" ".join(str(part).split()).casefold() for part in parts)


def find(labels: Sequence[Hashable], wanted: Sequence[Any], what: str) -> list[int]:
    """Return the position of each wanted label: the equal one, else the one that folds to the same."""
    exact: dict[Hashable, list[int]] = {}
    loose: dict[str, list[int]] = {}
    for position, label in enumerate(labels):
        exact.setdefault(label, []).append(position)
        loose.setdefault(folded(label), []).append(position)
    positions = []
    for label in wanted:
        matches = exact.get(label) or loose.get(folded(label), [])
        if len(matches) != 1:
            problem = "no column" if not matches else "more than one column"
            raise DataError(f"{what} has {problem} {label!r}. Its columns are {listing(list(map(repr, labels)), 15)}.")
        positions.append(matches[0])
    return positions
