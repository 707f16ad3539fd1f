"""Convergence, and nominal against worst-case weights."""

from typing import Any

import numpy as np

from pyomo_sdro.common.drawing import axes, draw
from pyomo_sdro.errors import DataError, listing
from pyomo_sdro.solvers.results import Results


@draw.register
def _(results: Results, kind: str, ax: Any, *arguments: Any) -> Any:
    return _convergence(results, ax) if kind == "convergence" else _weights(results, ax, *arguments)


def _convergence(results: Results, ax: Any) -> Any:
    history, replicated = results.history, results.replications is not None
    ax = axes(ax, f"Convergence of {results.solver_name}", "replication" if replicated else "iteration", "objective")
    for column, label, colour in (
        ("bound", "proven bound", "C0"),
        ("objective", "mean of the replications' bounds" if replicated else "objective", "C1"),
    ):
        known = history[history[column].notna()]
        if len(known):
            ax.plot(
                known["iteration"],
                known[column],
                marker="o" if len(known) < 40 else "",
                markersize=4,
                label=label,
                color=colour,
            )
    if (estimate := results.estimate) is not None:
        ax.axhspan(estimate.low, estimate.high, color="C2", alpha=0.2, label="on fresh draws (95%)")
    if results.inner_bound is not None:
        ax.axhline(results.inner_bound, color="C4", linestyle="--", label="proven inner bound")
    measured = _policy_values(results, ax)
    values = history[["bound", "objective"]].to_numpy(dtype=float)
    late = np.append(values[len(values) // 8 :], [*(estimate or ()), *measured, results.inner_bound or np.nan])
    late = late[np.isfinite(late)]
    if len(values) >= 8 and len(late) and np.ptp(late) > 0:  # the first iterations would flatten all others
        margin = 0.3 * np.ptp(late)
        ax.set_ylim(max(ax.get_ylim()[0], late.min() - margin), min(ax.get_ylim()[1], late.max() + margin))
    ax.xaxis.get_major_locator().set_params(integer=True)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False)
    return ax


def _policy_values(results: Results, ax: Any) -> list[float]:
    """Draw the policy's value wherever its gap was estimated. Return the ends of the last interval."""
    history, columns = results.history, ["gap_estimate", "gap_estimate_low", "gap_estimate_high"]
    if columns[0] not in history or (rows := history.dropna(subset=["bound", *columns])).empty:
        return []
    sense, bound = 1 if results.problem.sense == "minimize" else -1, rows["bound"].to_numpy()
    value, *ends = bound + sense * np.abs(bound) * rows[columns].to_numpy(dtype=float).T
    errors = np.abs(np.sort(ends, axis=0) - value)
    ax.errorbar(rows["iteration"], value, errors, fmt="o", markersize=4, capsize=3, color="C3", label="policy (95%)")
    return [end[-1] for end in ends]


def _weights(results: Results, ax: Any, against: str | None) -> Any:
    """By default, against the random value whose mean the worst case moves most."""
    if (table := results.worst_case) is None:
        raise DataError(
            "These results have no worst-case weights: the first stage is random, or the run was cut short."
        )
    names, shift = list(table.columns[:-2]), table["worst_case"] - table["nominal"]
    if against is None and names:
        against = max(names, key=lambda name: abs(shift @ table[name]) / (table[name].std(ddof=0) or 1))
    if against not in names:
        raise DataError(f"{against!r} is not one of the second stage's random values: {listing(names)}.")
    grouped = table.groupby(against)[["nominal", "worst_case"]].sum()
    grouped = grouped[grouped.any(axis=1)]
    ax, places = axes(ax, "Nominal and worst-case weights", str(against), "weight"), grouped.index.to_numpy()
    if len(grouped) > 60:
        edges = np.linspace(places[0], places[-1], 31)
        ax.stairs(
            np.histogram(places, edges, weights=grouped["nominal"])[0], edges, fill=True, alpha=0.35, label="nominal"
        )
        ax.stairs(
            np.histogram(places, edges, weights=grouped["worst_case"])[0],
            edges,
            color="C3",
            linewidth=1.8,
            label="worst case",
        )
    else:
        ax.vlines(places, grouped["nominal"], grouped["worst_case"], color="0.6", linewidth=1)
        seen = grouped["nominal"][grouped["nominal"] > 0]
        ax.plot(seen.index, seen, "o", markerfacecolor="white", markersize=8, label="nominal")
        ax.plot(places, grouped["worst_case"], "o", color="C3", markersize=4, label="worst case", clip_on=False)
    if len(new := grouped["worst_case"][grouped["nominal"] == 0]):
        ax.plot(new.index, new, "D", color="C3", markersize=7, label="moved to a value never seen", clip_on=False)
    ax.set_ylim(bottom=0)
    ax.legend(frameon=False)
    return ax
