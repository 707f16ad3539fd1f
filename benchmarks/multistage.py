"""The choices within the multistage drivers."""

from pathlib import Path

import numpy as np

from benchmarks.measure import Table, solve
from examples import cascade, hydrothermal

OUTCOMES, SECONDS = (5, 10, 40), 6


def variants(folder: Path) -> Table:
    """The cascade's bound after a third of the time and after all of it, under Wasserstein(1)."""
    model = cascade.build(radius=1)
    for variant, share in [
        *(("single_cut", share) for share in (0, 0.5, 0.95)),
        *((v, s) for v in ("multi_cut", "dual") for s in (0, 0.95)),
    ]:
        row: dict[str, object] = {"variant": variant, "worst_case_sampling": share}
        for count in OUTCOMES:
            history = solve(
                "drsddp",
                model,
                samples=count,
                variant=variant,
                worst_case_sampling=share,
                time_limit=SECONDS,
                lp_solver="kernel",
            ).history
            bounds = (history["bound"][history["seconds"] <= seconds].max() for seconds in (SECONDS / 3, SECONDS))
            row[f"{count} outcomes"] = ", ".join("none" if np.isnan(bound) else f"{bound:.0f}" for bound in bounds)
        yield row


def radius(folder: Path) -> Table:
    """The mean and the 90th percentile of the cascade's cost, on the same 500 paths of the true distribution."""
    for size in (0, 0.3, 1, 3, 10):
        row: dict[str, object] = {"radius": size}
        for count in OUTCOMES:
            costs = (
                solve("drsddp", cascade.build(size), samples=count, iteration_limit=150)
                .policy.simulate(500, variables=[])
                .costs
            )
            row[f"{count} outcomes"] = f"{costs.mean():.0f}, {np.quantile(costs, 0.9):.0f}"
        yield row


def msd(folder: Path) -> Table:
    for solver in ("msd", "sddp"):
        results = solve(solver, hydrothermal.build(), tolerance=1e-3)
        solves, cost = results.history["lp_solves"].iloc[-1], results.policy.simulate(2000, variables=[]).estimate
        effort = {
            "iterations": results.iterations,
            "LP solves": f"{solves:,}",
            "an iteration": round(solves / results.iterations),
        }
        yield {
            "solver": solver,
            "bound": f"{results.bound:,.0f}",
            "policy's cost": f"{cost.mean:,.0f}",
            **effort,
            "time": f"{results.seconds:.1f} s",
        }
