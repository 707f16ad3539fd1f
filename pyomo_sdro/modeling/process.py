"""What a scenario tree and a Markov chain have in common."""

from dataclasses import dataclass
from typing import Any

from pyomo_sdro.common.arrays import Array
from pyomo_sdro.distributions.stage_labels import StageLabels
from pyomo_sdro.errors import UnsupportedError
from pyomo_sdro.modeling.declaration import Declaration


@dataclass(frozen=True)
class Situation:
    """A node of a process, as declared."""

    name: str
    values: Any  # {local name of a RandomVar: value or distribution}, or for a fitted chain a row of its history
    children: list[int]  # positions in the next layer, without those of probability zero
    transition: Array
    risk: Any = None
    ambiguity: Any = None
    shared: bool = False  # whether the values may name RandomVars that only other stages have


class Process(Declaration):
    """Gives values, with dependence over time, to the RandomVars that have no distribution."""

    def match(self, stages: StageLabels) -> None:
        """Learn what the model's stages are called, before `layers` is asked for."""

    def layers(self, stages: int) -> list[list[Situation]]:
        """Return a layer with one situation before the first stage, then a layer for each stage."""
        raise NotImplementedError

    def cyclic_layers(self, stages: int, start: int) -> list[list[Situation]]:
        """As `layers`, but the last stage's situations have children in the stage `start`, counted from zero."""
        raise UnsupportedError(
            f"A Cycle cannot repeat the scenario tree {self.name}, for a tree's histories never meet again. "
            "Use a MarkovChain, or RandomVars with distributions."
        )
