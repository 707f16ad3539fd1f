"""Read an SMPS problem into an ordinary model."""

import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from pyomo_sdro.common.text import PathLike, read_text
from pyomo_sdro.errors import FormatError, OptionError
from pyomo_sdro.formats.core_file import Core, Place, read_core
from pyomo_sdro.formats.smps_tree import Branch, grow
from pyomo_sdro.formats.stoch_file import Entry, Stoch, entry_name
from pyomo_sdro.formats.time_file import Periods, read_time
from pyomo_sdro.modeling.random_var import RandomVar
from pyomo_sdro.modeling.scenario_tree import ScenarioTree
from pyomo_sdro.modeling.stage import Stage

Read = TypeVar("Read")
CORE, TIME, STOCH = (".cor", ".core", ".mps"), (".tim", ".time"), (".sto", ".stoch", ".sce")


def read_smps(
    core: PathLike, time: PathLike | None = None, stoch: PathLike | None = None, *, inherit: str | None = None
) -> Any:
    """Return the model of an SMPS problem. By default the time and stoch files lie beside the core file.

    Stage t, counted from one, is `m.stage[t]`, with the variables `x[column]`, the constraints `row[name]` and the
    objective `cost`. Its RandomVars are `independent`, `block_1`, ... and `scenario`, indexed by entry.

    `inherit` says whose value a scenario has, after it branches, for an entry that it does not list: its "parent"'s
    or the "core" file's. By default it is the parent's, with a warning if the file could mean either.
    """
    if inherit not in (None, "parent", "core"):
        raise OptionError(f"inherit must be 'parent' or 'core', not {inherit!r}.")
    numbers = _either_format(core, read_core)
    periods = _either_format(
        time or _sibling(core, TIME), lambda path, text, fixed: read_time(path, text, numbers, fixed)
    )
    random = _either_format(
        stoch or _sibling(core, STOCH), lambda path, text, fixed: Stoch(path, text, numbers, periods, fixed)
    )
    with PauseGC():
        return _Builder(numbers, periods, random, inherit).model


def _sibling(core: PathLike, endings: tuple[str, ...]) -> Path:
    core = Path(core)
    beside = [path for path in sorted(core.parent.iterdir()) if path.suffix.lower() in endings]
    found = [path for path in beside if path.stem == core.stem] or [
        path for path in beside if path.stem.lower() == core.stem.lower()
    ]
    what = "time" if endings is TIME else "stoch"
    if len(found) != 1:
        problem = f"has no {what} file beside it ({', '.join(core.stem + ending for ending in endings)})"
        problem = f"has several {what} files: {', '.join(path.name for path in found)}" if found else problem
        raise FormatError(f"{core} {problem}. Name the one to use: read_smps(core, time, stoch).")
    return found[0]


def _either_format(path: PathLike, read: Callable[[str, str, bool], Read]) -> Read:
    """Free format comes first. Only fixed columns can hold names with spaces."""
    text = read_text(path)
    try:
        return read(os.fspath(path), text, False)
    except FormatError as error:
        try:
            return read(os.fspath(path), text, True)
        except FormatError:
            raise error from None


class _Builder:
    def __init__(self, core: Core, periods: Periods, stoch: Stoch, inherit: str | None) -> None:
        self._core, self._periods = core, periods
        self.model = pyo.ConcreteModel(name=core.name or "SMPS problem")
        self.model.stage = Stage(range(1, len(periods.names) + 1))
        self._stages = list(self.model.stage.values())
        self._values: dict[Place, Any] = core.numbers | stoch.constants  # a number, or the RandomVar that stands there
        self._seen_in: dict[Place, int] = {}
        self._add_elements(stoch)
        if stoch.scenarios:
            self._add_tree(grow(stoch.scenarios, core, periods, inherit))
        self._add_linear_program()

    def _declare(self, period: int, name: str, entries: list[Entry], distribution: Any) -> None:
        variable = RandomVar([entry_name(entry) for entry in entries], distribution=distribution)
        self._stages[period].add_component(name, variable)
        for entry in entries:
            self._values.update(dict.fromkeys(entry, variable[entry_name(entry)]))
            self._seen_in.update(dict.fromkeys(entry, period))

    def _add_elements(self, stoch: Stoch) -> None:
        singles: dict[int, dict[Entry, Any]] = {}
        for entry, element in stoch.independent.items():
            singles.setdefault(element.period, {})[entry] = element.distribution
        for period, laws in singles.items():
            self._declare(period, "independent", list(laws), {entry_name(entry): law for entry, law in laws.items()})
        for number, block in enumerate(stoch.blocks.values(), start=1):
            if block.entries:
                self._declare(block.period, f"block_{number}", block.entries, block.distribution)

    def _add_tree(self, layers: list[list[Branch]]) -> None:
        self.model.tree = tree = ScenarioTree()
        made = {}
        for period, layer in enumerate(layers):
            varying = []
            for place in dict.fromkeys(place for node in layer for place in node.values):
                values = {node.values.get(place, self._core.value(place)) for node in layer}
                if len(values) == 1:
                    self._values[place] = values.pop()
                elif all(map(math.isfinite, values)):
                    varying.append(place)
                else:
                    raise self._core.cards[place].error(
                        f"{entry_name((place,))} must be finite in all scenarios, or in none."
                    )
            if varying:
                self._declare(period, "scenario", [(place,) for place in varying], None)
            for node in layer:
                given = (
                    {"scenario": [node.values.get(place, self._core.value(place)) for place in varying]}
                    if varying
                    else {}
                )
                if period == 0 and len(layer) == 1:
                    made[node], tree.root.values = tree.root, given
                else:
                    parent, whole = (
                        (tree.root, 1.0) if node.parent is None else (made[node.parent], node.parent.probability)
                    )
                    made[node] = parent.add(node.probability / whole, given, name=node.name)

    def _add_linear_program(self) -> None:
        core, periods, values, variables = self._core, self._periods, self._values, {}
        for stage, columns in zip(self._stages, _grouped(periods.of_column, len(self._stages)), strict=True):
            stage.x = pyo.Var(columns)
            for name, variable in stage.x.items():
                variable.bounds = values.get(("lower", name, ""), 0.0), values.get(("upper", name, ""), math.inf)
                variable.domain, variables[name] = pyo.Integers if core.columns[name] else pyo.Reals, variable
        bodies: dict[str, list[Any]] = {row: [] for row in core.rows}
        costs: list[list[Any]] = [[] for _ in self._stages]
        for place, value in values.items():
            kind, column, row = place
            if kind == "matrix" and row == core.objective:
                costs[max(periods.of(place), self._seen_in.get(place, 0))].append(
                    MonomialTermExpression((value, variables[column]))
                )
            elif kind == "matrix" and row in periods.of_row and not (isinstance(value, float) and value == 0):
                if periods.of_column[column] > periods.of_row[row]:
                    raise core.cards[place].error(
                        f"the row {row} holds the column {column} of a later period. Check the time file."
                    )
                bodies[row].append(MonomialTermExpression((value, variables[column])))
        constant = ("rhs", "", core.objective)
        if constant in values:
            costs[self._seen_in.get(constant, 0)].append(-values[constant])
        for stage, rows, cost in zip(self._stages, _grouped(periods.of_row, len(self._stages)), costs, strict=True):
            stage.row = pyo.Constraint(rows)
            for row in rows:
                body = LinearExpression(bodies[row] or [MonomialTermExpression((0, next(iter(variables.values()))))])
                lower, upper = self._sides(row)
                stage.row[row] = body == lower if lower is upper else (lower, body, upper)
            stage.cost = pyo.Objective(
                expr=LinearExpression(cost) if cost else 0, sense=pyo.maximize if core.maximise else pyo.minimize
            )

    def _sides(self, row: str) -> tuple[Any, Any]:
        kind, side, span = (
            self._core.rows[row],
            self._values.get(("rhs", "", row), 0.0),
            self._values.get(("range", "", row)),
        )
        if isinstance(side, float) and math.isinf(side) and (span is not None or kind != ("L" if side > 0 else "G")):
            raise self._core.cards["rhs", "", row].error(f"nothing meets the infinite right-hand side of {row}.")
        if span is None:
            return -math.inf if kind == "L" else side, math.inf if kind == "G" else side
        if kind == "E" and not isinstance(span, float):
            return side + (span - abs(span)) / 2, side + (span + abs(span)) / 2
        return (side - abs(span), side) if kind == "L" or (kind == "E" and span < 0) else (side, side + abs(span))


def _grouped(periods: dict[str, int], count: int) -> list[list[str]]:
    groups: list[list[str]] = [[] for _ in range(count)]
    for name, period in periods.items():
        groups[period].append(name)
    return groups
