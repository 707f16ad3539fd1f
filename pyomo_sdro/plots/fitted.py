"""A fitted process beside its history."""

from typing import Any

import numpy as np

from pyomo_sdro.common.drawing import axes, draw, literal
from pyomo_sdro.distributions.labels import find
from pyomo_sdro.modeling.fitted.base import Fitted

_MOST_COLUMNS = 4


@draw.register
def _(process: Fitted, column: Any, ax: Any) -> Any:
    history, labels = process.history, process.columns
    chosen = range(len(labels))[:_MOST_COLUMNS] if column is None else find(labels, [column], "The history")
    steps = min(len(history.values), max(4 * history.period, 100))
    values = process.estimate.sample(500, steps, np.random.default_rng(0))
    names = ", ".join(str(labels[at]) for at in chosen)
    ax = axes(ax, "The history, and how the fit continues it", "periods after the history's last row", names)
    for number, at in enumerate(chosen):
        colour, (low, high) = f"C{number}", np.quantile(values[:, :, at], [0.05, 0.95], axis=0)
        past = "history" if len(chosen) == 1 else literal(labels[at])
        band, path = ("5% to 95%", "one drawn path") if at == chosen[-1] else (None, None)
        ax.plot(np.arange(1 - steps, 1), history.values[-steps:, at], color=colour, label=past)
        ax.fill_between(np.arange(steps), low, high, color=colour, alpha=0.2, linewidth=0, label=band)
        ax.plot(values[0, :, at], color=colour, linewidth=0.9, linestyle="--", label=path)
    ax.axvline(0, color="0.4", linewidth=1)
    ax.legend(frameon=False, ncols=3, loc="upper center", bbox_to_anchor=(0.5, -0.17))
    return ax
