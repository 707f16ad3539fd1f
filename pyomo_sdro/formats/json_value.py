"""A part of a JSON file that knows its place, and refuses to be what it is not."""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pyomo_sdro.common.checks import is_number
from pyomo_sdro.common.text import PathLike, read_text
from pyomo_sdro.errors import FormatError

_REQUIRED = object()


@dataclass(frozen=True, slots=True)
class Json:
    raw: Any
    path: str
    place: str = ""

    @staticmethod
    def read(path: PathLike) -> "Json":
        def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
            found: dict[str, Any] = {}
            for key, value in pairs:
                if found.setdefault(key, value) is not value:
                    raise FormatError(f"{path} has the key {key!r} twice in one object.")
            return found

        text = read_text(path)
        try:
            return Json(json.loads(text, object_pairs_hook=unique, parse_int=float), str(path))
        except json.JSONDecodeError as error:
            raise FormatError(
                f"{path}, line {error.lineno}, column {error.colno}: not valid JSON: {error.msg}."
            ) from None
        except RecursionError:
            raise FormatError(
                f"{path} is nested too deeply to be StochOptFormat. Check that it is the right file."
            ) from None

    def error(self, cause: str) -> FormatError:
        return FormatError(f"{self.path}, at {self.place[:200] or 'the top'}: {cause[:400]}")

    def _as(self, kind: type, name: str) -> Any:
        if not isinstance(self.raw, kind):
            raise self.error(f"expected {name}.")
        return self.raw

    def get(self, key: str, default: Any = _REQUIRED) -> "Json":
        if (raw := self._as(dict, "an object").get(key, default)) is _REQUIRED:
            raise self.error(f"the key {key!r} is missing.")
        return Json(raw, self.path, f"{self.place}/{key}")

    def only(self, *keys: str) -> "Json":
        """A misspelt key would otherwise drop data in silence."""
        if unknown := [key for key in self._as(dict, "an object") if key not in keys]:
            raise self.error(f"the key {unknown[0]!r} is unknown. The keys here are {', '.join(keys)}.")
        return self

    def items(self) -> list[tuple[str, "Json"]]:
        return [(key, self.get(key)) for key in self._as(dict, "an object")]

    def __iter__(self) -> Iterator["Json"]:
        return (Json(raw, self.path, f"{self.place}/{at}") for at, raw in enumerate(self._as(list, "a list")))

    def text(self) -> str:
        return self._as(str, "a string")

    def number(self, infinite: bool = False) -> float:
        if not is_number(self.raw) or math.isnan(self.raw) or (abs(self.raw) >= 1e20 and not infinite):
            raise self.error("expected a finite number.")
        return float(self.raw)
