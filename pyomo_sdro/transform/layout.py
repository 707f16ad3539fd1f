"""Find a model's stages, and which of them each component belongs to."""

from collections import defaultdict
from typing import Any

import pyomo.core as pyo
from pyomo.core.base.block import BlockData

from pyomo_sdro.errors import ModelError, UnsupportedError, listing
from pyomo_sdro.modeling.measures import RiskMeasure
from pyomo_sdro.modeling.process import Process, Situation
from pyomo_sdro.modeling.random_var import RandomVar
from pyomo_sdro.modeling.sets import AmbiguitySet
from pyomo_sdro.modeling.stage import Stage

OUTSIDE = 0  # the place of whatever is in no stage. Stages are numbered from one.

_READ = (pyo.Var, pyo.Constraint, pyo.Objective, RandomVar, RiskMeasure, AmbiguitySet, Process)
_HARMLESS = {
    *("Block", "Param", "Set", "RangeSet", "SetOf", "ContinuousSet", "Expression", "Suffix", "BooleanVar"),
    *("BuildAction", "BuildCheck", "ExternalFunction", "Port"),
}


class Layout:
    """The active components of a model, sorted by place."""

    def __init__(self, model: Any) -> None:
        if not isinstance(model, BlockData):
            raise ModelError(f"Expected a Pyomo model, not {type(model).__name__}.")
        if not model.is_constructed():
            raise ModelError("The model is abstract. Solve model.create_instance(data) instead.")
        self.model = model
        self.stages: list[Any] = []
        self._places = {id(model): OUTSIDE}
        self._components: dict[tuple[int, type], list[Any]] = defaultdict(list)
        for block in model.block_data_objects(active=True):
            self._enter(block)
        if not self.stages:
            raise ModelError("The model has no Stage. Declare one for each step, as in m.buy = Stage().")
        if stray := self.components(OUTSIDE, RandomVar):
            raise ModelError(f"The RandomVar {stray[0].name} is in no stage. Declare it in the Stage that sees it.")
        self.random_values: list[Any] = []
        self.first_random: dict[int, int] = {}  # the number of each stage's first random value
        self._random_places: dict[int, tuple[int, int]] = {}
        for place in range(1, len(self.stages) + 1):
            self.first_random[place] = len(self.random_values)
            for value in self.data(place, RandomVar):
                self._random_places[id(value)] = place, len(self.random_values)
                self.random_values.append(value)

    def _enter(self, block: Any) -> None:
        if block is not self.model:
            place = self.place(block)
            if isinstance(block.parent_component(), Stage):
                if place != OUTSIDE:
                    raise ModelError(f"The stage {block.name} is inside another. Declare stages side by side.")
                self.stages.append(block)
                place = len(self.stages)
            self._places[id(block)] = place
        for component in block.component_objects(active=True, descend_into=False):
            if component.ctype in _READ:
                if component.ctype is pyo.Constraint or not component.is_reference():
                    self._components[self._places[id(block)], component.ctype].append(component)
            elif component.ctype.__name__ not in _HARMLESS and any(part.active for part in _parts(component)):
                raise UnsupportedError(
                    f"{component.name} is a {component.ctype.__name__}, which cannot be solved here. "
                    "Transform it into linear constraints first, or deactivate it."
                )

    def place(self, component: Any) -> int:
        """The stage that a component lies in, even by way of a deactivated block."""
        block = component.parent_block()
        while block is not None and id(block) not in self._places:
            if isinstance(block.parent_component(), Stage):
                raise ModelError(f"{component.name} is used, but its stage {block.name} is not active in this model.")
            block = block.parent_block()
        if block is None:
            raise ModelError(f"{component.name} is used, but is not part of this model.")
        return self._places[id(block)]

    def random_place(self, value: Any, user: Any) -> tuple[int, int]:
        """A random value's stage, and its number within the model."""
        if id(value) not in self._random_places:
            raise ModelError(f"{user.name} uses the RandomVar {value.name}, which is in no active stage of this model.")
        return self._random_places[id(value)]

    def components(self, place: int, kind: type) -> list[Any]:
        return self._components.get((place, kind), [])

    def data(self, place: int, kind: type) -> list[Any]:
        """The active members of all components of a kind."""
        members = {id(member): member for component in self.components(place, kind) for member in component.values()}
        return [member for member in members.values() if member.active]

    def single(self, place: int, kind: type) -> Any:
        """The one objective, measure or set of a place, or None."""
        found = self.data(place, kind) if kind is pyo.Objective else self.components(place, kind)
        if len(found) > 1:
            advice = "Write their intersection as a & b." if kind is AmbiguitySet else "Deactivate all but one."
            names = listing([component.name for component in found])
            raise ModelError(f"There is more than one active {kind.__name__} in {self.title(place)}: {names}. {advice}")
        return found[0] if found else None

    def title(self, place: int) -> str:
        return "the model" if place == OUTSIDE else f"stage {self.stages[place - 1].name}"

    def process_layers(self) -> list[list[Situation]] | None:
        found = [process for place in range(len(self.stages) + 1) for process in self.components(place, Process)]
        if len(found) > 1:
            raise UnsupportedError(
                f"A model takes one ScenarioTree or MarkovChain, but has {listing([each.name for each in found])}. "
                "Join them into one, with a state for each combination."
            )
        return found[0].layers(len(self.stages)) if found else None


def _parts(component: Any) -> list[Any]:
    return list(component.values()) if component.is_indexed() else [component]
