"""From the scenarios of a stoch file to a tree."""

from dataclasses import dataclass, field

from pyomo_sdro.common.checks import normalised
from pyomo_sdro.errors import DataError
from pyomo_sdro.formats.core_file import Core, Place
from pyomo_sdro.formats.stoch_file import Scenario
from pyomo_sdro.formats.time_file import Periods


@dataclass(eq=False)
class Branch:
    name: str
    parent: "Branch | None"
    values: dict[Place, float]  # where they differ from the core file
    probability: float = 0.0  # of the whole history
    children: list["Branch"] = field(default_factory=list)


def grow(scenarios: dict[str, Scenario], core: Core, periods: Periods) -> list[list[Branch]]:
    """Return the nodes by period. A scenario shares its parent's nodes before it branches, and inherits its values."""
    first, count = next(iter(scenarios.values())).card, len(periods.names)
    if len(scenarios) * count > 5e6:
        raise first.error("there are more than 5e6 scenarios times periods. Use INDEP or BLOCKS, or fewer scenarios.")
    try:
        weights = normalised(
            [scenario.probability for scenario in scenarios.values()], f"the scenarios of {first.path}"
        )
    except DataError as error:
        raise first.error(str(error)) from None
    paths: dict[str | None, list[Branch]] = {None: []}
    for _ in range(count):
        paths[None].append(Branch("ROOT", paths[None][-1] if paths[None] else None, {}))
    layers: list[list[Branch]] = [[] for _ in range(count)]
    starts = {frozenset[tuple[Place, float]](): paths[None][0]}
    for (name, scenario), weight in zip(scenarios.items(), weights.tolist(), strict=True):
        own: list[dict[Place, float]] = [{} for _ in range(count)]
        for entry, value in scenario.values.items():
            own[periods.of(entry[0])].update(dict.fromkeys(entry, value))
        path = paths[name] = []
        for period, inherited in enumerate(paths[scenario.parent]):
            values = {
                place: value for place, value in (inherited.values | own[period]).items() if value != core.value(place)
            }
            if period == 0 and (scenario.branch == 0 or scenario.parent is None):  # equal first stages are one
                node = starts.setdefault(frozenset(values.items()), Branch(name, None, values))
            elif period >= scenario.branch or (scenario.parent is None and path[-1] is not inherited.parent):
                node = Branch(name, path[-1], values)
            elif values == inherited.values:
                node = inherited
            else:
                raise scenario.card.error(
                    f"{name} differs from its parent in {periods.names[period]}, before it branches."
                )
            if weight > 0 and node.probability == 0:
                layers[period].append(node)
                if node.parent is not None:
                    node.parent.children.append(node)
            node.probability += weight
            path.append(node)
    return layers
