"""From the scenarios of a stoch file to a tree."""

from dataclasses import dataclass, replace

from pyomo_sdro.common.checks import normalised
from pyomo_sdro.errors import DataError
from pyomo_sdro.formats.core_file import Core, Place
from pyomo_sdro.formats.stoch_file import FORESIGHT, Scenario, entry_name
from pyomo_sdro.formats.time_file import Periods


@dataclass(eq=False)
class Branch:
    name: str
    parent: "Branch | None"
    values: dict[Place, float]  # where they differ from the core file
    probability: float = 0.0  # of the whole history


def grow(scenarios: dict[str, Scenario], core: Core, periods: Periods, inherit: str | None) -> list[list[Branch]]:
    """Return the nodes by period. A scenario shares its parent's nodes before it branches.

    From there on, what it does not list is as in its parent, or with `inherit="core"` as in the core file.
    """
    first, count = next(iter(scenarios.values())).card, len(periods.names)
    if len(scenarios) * count > 5e6:
        raise first.error("there are more than 5e6 scenarios times periods. Use INDEP or BLOCKS, or fewer scenarios.")
    try:
        weights = normalised(
            [scenario.probability for scenario in scenarios.values()], f"the scenarios of {first.path}"
        )
    except DataError as error:
        raise first.error(str(error)) from None
    scenarios = _with_one_start(scenarios, count)
    listed = {
        name: {place: value for entry, value in scenario.values.items() for place in entry}
        for name, scenario in scenarios.items()
    }
    late_costs = _late_costs(scenarios, listed, core, periods, inherit)
    layers: list[list[Branch]] = [[] for _ in range(count)]
    paths: dict[str, list[Branch]] = {}
    starts: dict[frozenset[tuple[Place, float]], Branch] = {}  # equal first stages are one
    trunk: dict[int, Branch] = {}  # by period, the node of the children of ROOT that have yet to branch
    for (name, scenario), weight in zip(scenarios.items(), weights.tolist(), strict=True):
        own: list[dict[Place, float]] = [{} for _ in range(count)]
        for place, value in listed[name].items():
            own[late_costs.get(place, periods.of(place))][place] = value
        path = paths[name] = []
        for period in range(count):
            branched = period >= scenario.branch
            parent = None if scenario.parent is None else paths[scenario.parent][period]
            inherited = {} if parent is None or (branched and inherit == "core") else parent.values
            values = {place: value for place, value in (inherited | own[period]).items() if value != core.value(place)}
            node = Branch(name, path[-1] if path else None, values)
            if period == 0:
                node = starts.setdefault(frozenset(values.items()), node)
            if not branched:
                node = parent or trunk.setdefault(period, node)
            if node.values != values:
                place = min(place for place, _ in node.values.items() ^ values.items())
                raise scenario.card.error(
                    f"{name} differs from {node.name} in {entry_name((place,))} of {periods.names[period]}, "
                    "before it branches."
                )
            if weight > 0 and node.probability == 0:
                layers[period].append(node)
            node.probability += weight
            path.append(node)
    if len(layers[0]) > 1 and count > 1:
        first.warn(FORESIGHT)
    if inherit is None:
        _warn_of_inheritance(scenarios, listed, paths, core)
    return layers


def _with_one_start(scenarios: dict[str, Scenario], count: int) -> dict[str, Scenario]:
    """By custom the first scenario names the first period, though it has nothing there to branch from."""
    name, first = next(iter(scenarios.items()))
    if count > 1 and [other for other, scenario in scenarios.items() if scenario.branch == 0] == [name]:
        return scenarios | {name: replace(first, branch=1)}
    return scenarios


def _late_costs(
    scenarios: dict[str, Scenario],
    listed: dict[str, dict[Place, float]],
    core: Core,
    periods: Periods,
    inherit: str | None,
) -> dict[Place, int]:
    """The costs in which scenarios differ before they branch, each with the period by which it is known."""
    early = {
        place
        for name, scenario in scenarios.items()
        for place in listed[name]
        if core.is_cost(place) and periods.of(place) < scenario.branch
    }
    late: dict[Place, int] = {}
    for place in early:
        values: dict[str | None, float] = {}  # under None, that of the first child of ROOT that branches later
        for name, scenario in scenarios.items():
            shared = periods.of(place) < scenario.branch
            inherits = scenario.parent is not None and (shared or inherit != "core")
            values[name] = listed[name].get(place, values[scenario.parent] if inherits else core.value(place))
            if shared and values.setdefault(scenario.parent, values[name]) != values[name]:
                late[place] = max(late.get(place, 0), scenario.branch)
    return late


def _warn_of_inheritance(
    scenarios: dict[str, Scenario], listed: dict[str, dict[Place, float]], paths: dict[str, list[Branch]], core: Core
) -> None:
    """Writers disagree on what a scenario leaves out. One that leaves out the core's values never lists one."""
    omitted = None
    for name, scenario in scenarios.items():
        for node in paths[scenario.parent][scenario.branch :] if scenario.parent is not None else ():
            for place in node.values:
                if listed[name].get(place) == core.value(place):
                    return
                if omitted is None and place not in listed[name]:
                    omitted = name, scenario, place
    if omitted is not None:
        name, scenario, place = omitted
        scenario.card.warn(
            f"{name} does not list {entry_name((place,))}, so it has the value of its parent {scenario.parent}, as "
            "SMPS prescribes. COIN-OR Smi means the core file's value. Choose with read_smps(..., inherit='parent') "
            "or inherit='core'."
        )
