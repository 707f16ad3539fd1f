"""Read a model of a converted model's structure as one path."""

import contextlib
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData

from pyomo_sdro.common.checks import is_number
from pyomo_sdro.conversion.members import as_index, member_of, require_concrete
from pyomo_sdro.conversion.merging.readings import Reading, read
from pyomo_sdro.conversion.merging.recipe import Recipe, changed
from pyomo_sdro.conversion.merging.table import Place, Places, nonlinear_numbers, owner_of
from pyomo_sdro.errors import DataError, PolicyError
from pyomo_sdro.graph.policy_graph import Source
from pyomo_sdro.modeling.pyomo_internals import private
from pyomo_sdro.modeling.random_var import RandomVar
from pyomo_sdro.modeling.stage import Stage
from pyomo_sdro.policy.model_paths import Change, ModelPath, read_model, unusable


@read_model.register(BlockData)
def _read_model(model: Any, label: Any, source: Source) -> ModelPath:
    require_concrete(model, f"Scenario {label}")
    if source.model is None:
        raise PolicyError(
            "A pickled policy has lost its model, so it cannot read others. Keep it with policy.save, and open it "
            "with load_policy(path, model)."
        )
    origins = [each.origin for each in source.model.component_objects(pyo.Block) if isinstance(each, Stage)]
    if not origins or origins[0] is None:
        raise DataError(
            "Models serve as paths only after add_stages or from_scenarios. Give a table of the random values, or "
            "draw from another staged model with distribution=."
        )
    with PauseGC():
        if origins[0].recipe is None:
            return _by_params(model, label, source)
        return _by_recipe(model, label, origins[0].recipe)


def _by_recipe(model: Any, label: Any, recipe: Recipe) -> ModelPath:
    reading, values, changes = recipe.apply(str(label), model)
    _require_numbers(reading, recipe.places)
    nodes: dict[str, str] = {}
    node = 0
    for at, (stage, regions) in enumerate(recipe.regions):
        if regions is not None:
            offsets = (values[recipe.value_stages == at] - regions.centres) / regions.scale
            node = int((offsets**2).sum(axis=1).argmin())
        nodes[stage] = str(node)
    by_name = dict(zip(recipe.names, values.tolist(), strict=True))
    return ModelPath(label, by_name, nodes, *_by_name(changes, reading, recipe.constants, recipe.folded))


def _by_params(model: Any, label: Any, source: Source) -> ModelPath:
    """Compare it with the model that was solved, while that has the new values in its random Params."""
    values, settings = {}, list(source.params)
    for variable in source.model.component_objects(RandomVar):
        for index, param in variable.replaces.items():
            values[variable[index].name] = value = _value_in(model, param, source.model, label)
            settings.append((param, value))
    with _set_to(settings):
        own = read("that was solved", source.model, None, staged=True)
    reading = read(str(label), model, own, staged=True)
    places = Places.of([own, reading])
    _require_numbers(reading, places)
    ours, theirs = (nonlinear_numbers(each.with_data_in_curves()) for each in (own, reading))
    if (odd := next((key for key in ours | theirs if ours.get(key) != theirs.get(key)), None)) is not None:
        raise unusable(f"a nonlinear term of {owner_of(odd, reading).name}", label)
    changes = changed(places, places.numbers(reading)[0], places.numbers(own)[0])
    return ModelPath(label, values, {}, *_by_name(changes, reading, own.fixed, folded=False))


def _value_in(model: Any, param: Any, home: Any, label: Any) -> float:
    """The value of a Param's namesake in another model."""
    found = model
    try:
        for component, key in member_of(param, home).path:
            found = getattr(found, component.local_name)[as_index(key)]
        value = pyo.value(found, exception=False)
    except (AttributeError, KeyError, TypeError, ValueError):
        value = None
    if not is_number(value) or not np.isfinite(value):
        raise DataError(f"Scenario {label} has no finite value for {param.name}, which is random. Give it one.")
    return float(value)


@contextlib.contextmanager
def _set_to(settings: list[tuple[Any, Any]]) -> Iterator[None]:
    """Give Params and fixed variables these values for a while. A Param's setter cannot restore that it had none."""
    before = [(data, private(data, "_value")) for data, _ in settings]
    try:
        for data, value in settings:
            data._value = value
        yield
    finally:
        for data, value in before:
            data._value = value


def _require_numbers(reading: Reading, places: Places) -> None:
    for column in np.flatnonzero(np.isnan(places.numbers(reading)[0]))[:1].tolist():
        row, variable, _ = places.place(column)
        owner = reading.variables[variable or 0] if row is None else reading.owners[row]
        raise DataError(f"In scenario {reading.label}, {owner.name} holds the number nan. Correct the data.")


def _by_name(
    changes: dict[Place, float], reading: Reading, constants: Any, folded: bool
) -> tuple[dict[Change, float], dict[str, float]]:
    """The changes by name, and the new values of fixed variables.

    A variable that is one of the solved model's `constants` has no column there, so its changes go to the ends of its
    rows, unless those are `folded` and hold them already.
    """
    amounts: dict[Place, float] = defaultdict(float)
    of_constants: dict[Place, float] = {}
    for place, change in changes.items():
        is_constant = place.variable is not None and constants[place.variable]
        (of_constants if is_constant else amounts)[place] = change
    values = _changed_values(of_constants, reading)
    objective = len(reading.owners) - 1
    for row, shift in ({} if folded else _shifts(of_constants, values, reading)).items():
        for side, ends in (("lower", reading.row_lower), ("upper", reading.row_upper)):
            if np.isfinite(ends[row]):
                amounts[Place(row, None, side)] += shift if row == objective else -shift
    found = {}
    for place, amount in amounts.items():
        variable = None if place.variable is None else reading.variables[place.variable].name
        if place.row == objective:
            found[Change(None, variable, "")] = amount
        elif amount:
            constraint = None if place.row is None else reading.owners[place.row].name
            found[Change(constraint, variable, place.side)] = amount
    return found, {reading.variables[at].name: float(reading.lower[at]) for at in values}


def _changed_values(changes: dict[Place, float], reading: Reading) -> dict[int, float]:
    """By how much the value of each fixed variable has changed."""
    values = {}
    for (row, variable, _), change in changes.items():
        assert variable is not None
        if reading.lower[variable] != reading.upper[variable]:
            raise unusable(f"{reading.variables[variable].name}, which is not fixed,", reading.label)
        if row is None:
            values[variable] = change
    return values


def _shifts(changes: dict[Place, float], values: dict[int, float], reading: Reading) -> dict[int, float]:
    """By how much the terms of fixed variables have changed in each row: by their factors, and by their values."""
    shifts: dict[int, float] = defaultdict(float)
    for (row, variable, _), change in changes.items():
        if row is not None and variable is not None:
            shifts[row] += change * (reading.lower[variable] - values.get(variable, 0.0))
    for at in np.flatnonzero(np.isin(reading.columns, list(values))).tolist():
        shifts[int(reading.rows[at])] += reading.factors[at] * values[int(reading.columns[at])]
    return shifts
