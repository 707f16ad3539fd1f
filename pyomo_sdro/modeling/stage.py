"""The block that holds one stage."""

import inspect
from typing import Any, NamedTuple

from pyomo.core.base.block import Block, IndexedBlock, ScalarBlock
from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.global_set import UnindexedComponent_set

from pyomo_sdro.common.checks import check_keywords
from pyomo_sdro.errors import ModelError, listing
from pyomo_sdro.modeling.indices import has_plain_order, in_order, is_unordered


class Conversion(NamedTuple):
    """What add_stages saw when it made a Stage."""

    over: Any  # the model's Set of periods, or None
    variables: list[Any]
    initial: list[tuple[Any, int]]  # each variable before the first period, with a stage that reads it, from one
    totals: list[Any]  # the variables without a time index that add up the periods
    params: list[tuple[Any, int]]  # each Param of a period in an objective, with its stage, from one


@ModelComponentFactory.register("One stage of a decision problem under uncertainty.")
class Stage(Block):
    """A Block that sees its random values and then decides. Stages run in order of declaration, then of index.

    It takes a Block's arguments. `Stage()` is one stage, and `Stage(range(12), rule=month)` is twelve, each of which is
    filled by `month(block, t)`. A stage has at most one active Objective, and may use the variables of any earlier
    stage.
    """

    conversion: Conversion | None = None

    @property
    def converted(self) -> bool:
        """Whether add_stages made it."""
        return self.conversion is not None

    def __new__(cls, *index: Any, **options: Any) -> Any:
        if cls is not Stage:
            return super().__new__(cls)
        scalar = not index or (len(index) == 1 and index[0] is UnindexedComponent_set)
        return super().__new__(ScalarStage if scalar else IndexedStage)


class ScalarStage(Stage, ScalarBlock):
    def __init__(self, *index: Any, **options: Any) -> None:
        _check_options(options)
        ScalarBlock.__init__(self, *index, **options)


class IndexedStage(Stage, IndexedBlock):
    def __init__(self, *index: Any, **options: Any) -> None:
        _check_options(options)
        for part in index:
            if is_unordered(part) and not has_plain_order(part):
                raise _without_order(part)
        IndexedBlock.__init__(self, *map(in_order, index), **options)

    def construct(self, data: Any = None) -> None:
        super().construct(data)
        if is_unordered(self.index_set()):  # the set of an abstract model, which had no members to sort
            raise _without_order(self.index_set())


def _without_order(index: Any) -> ModelError:
    return ModelError(
        f"The index of a Stage is a set, so nothing says in which order {listing(sorted(map(str, index)))} run. "
        "Give a list or an ordered Set."
    )


def _check_options(options: dict[str, Any]) -> None:
    """Pyomo hands the keywords that it does not know to the rule."""
    parameters = inspect.signature(options["rule"]).parameters.values() if callable(options.get("rule")) else ()
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        given = options.keys() - {"concrete", "ctype", "dense", "options", *(each.name for each in parameters)}
        check_keywords("Stage", given, ["rule", "doc", "name"])
