"""The block that holds one stage."""

from typing import Any

from pyomo.core.base.block import Block, IndexedBlock, ScalarBlock
from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.global_set import UnindexedComponent_set


@ModelComponentFactory.register("One stage of a decision problem under uncertainty.")
class Stage(Block):
    """A Block that sees its random values and then decides. Stages run in order of declaration, then of index.

    A stage has at most one active Objective, and may use the variables of any earlier stage.
    """

    def __new__(cls, *index: Any, **options: Any) -> Any:
        if cls is not Stage:
            return super().__new__(cls)
        scalar = not index or (len(index) == 1 and index[0] is UnindexedComponent_set)
        return super().__new__(ScalarStage if scalar else IndexedStage)


class ScalarStage(Stage, ScalarBlock):
    def __init__(self, *index: Any, **options: Any) -> None:
        ScalarBlock.__init__(self, *index, **options)


class IndexedStage(Stage, IndexedBlock):
    pass
