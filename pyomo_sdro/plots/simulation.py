"""The distribution of the total cost, and fan charts."""

from typing import Any

import numpy as np

from pyomo_sdro.common.drawing import axes, draw, literal
from pyomo_sdro.errors import DataError, listing
from pyomo_sdro.graph.names import split
from pyomo_sdro.policy.simulation import Simulation


@draw.register
def _(simulation: Simulation, variable: str | None, ax: Any) -> Any:
    return _totals(simulation, ax) if variable is None else _fan(simulation, variable, ax)


def _totals(simulation: Simulation, ax: Any) -> Any:
    costs, word = simulation.costs[np.isfinite(simulation.costs)], "cost" if simulation.sense > 0 else "profit"
    left_out = f", without {len(simulation.infeasible)} infeasible ones" if simulation.infeasible else ""
    ax = axes(ax, f"Total {word} on {len(costs)} paths{left_out}", f"total {word}", "paths")
    if len(costs):
        width = max(np.ptp(costs), 1e-6 * np.abs(costs).max(), 1e-12)
        ax.hist(
            costs,
            np.linspace(costs.min(), costs.min() + width, int(np.clip(np.sqrt(len(costs)), 5, 50)) + 1),
            alpha=0.6,
        )
        edge = np.quantile(costs, 0.95 if simulation.sense > 0 else 0.05)
        ax.axvline(costs.mean(), color="black", label=f"mean: {costs.mean():.6g}")
        ax.axvline(edge, color="C3", linestyle="--", label=f"worst 5%: beyond {edge:.6g}")
        ax.legend(framealpha=0.9, edgecolor="none")
    return ax


def _fan(simulation: Simulation, variable: str, ax: Any) -> Any:
    frame = simulation.frame
    columns = [name for name in frame.columns if name not in ("path", "stage", "node")]
    if variable not in columns:
        raise DataError(f"The simulation has no column {variable!r}. It has {listing(columns, 12)}.")
    stages = list(frame["stage"].cat.categories)
    values = frame[variable].to_numpy().reshape(-1, len(stages))
    having = np.flatnonzero(~np.isnan(values).all(axis=0))
    bands = np.nanquantile(values[:, having], [0.05, 0.25, 0.5, 0.75, 0.95], axis=0).reshape(5, -1)
    one_component = len({split(name)[0] for name in stages}) == 1
    ax = axes(ax, f"{variable} over {len(values)} paths", split(stages[0])[0] if one_component else "stage", variable)
    places, bands = (
        (having, bands) if len(having) != 1 else (having + np.array([-0.2, 0.2]), np.repeat(bands, 2, axis=1))
    )
    ax.fill_between(places, bands[0], bands[4], color="C0", alpha=0.18, linewidth=0, label="5% to 95%")
    ax.fill_between(places, bands[1], bands[3], color="C0", alpha=0.35, linewidth=0, label="25% to 75%")
    ax.plot(places, bands[2], color="C0", label="median")
    ticks = range(0, len(stages), -(-len(stages) // (12 if one_component else 6)))
    ax.set_xticks(ticks, [literal(split(stages[at])[1] or stages[at] if one_component else stages[at]) for at in ticks])
    ax.legend(frameon=False, ncols=3, loc="upper center", bbox_to_anchor=(0.5, -0.17))
    return ax
