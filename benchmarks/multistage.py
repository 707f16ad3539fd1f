"""The choices within the multistage drivers."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo

import pyomo_sdro as sdro
from benchmarks import brazil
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


def _timed(solver: str, model: pyo.ConcreteModel, iterations: int, bound: float) -> tuple[float, sdro.Results]:
    """The CPU time until so many iterations are made or the bound is reached."""
    started, times = time.process_time(), []

    def done(row: Any) -> bool:
        times.append(time.process_time() - started)
        return row.iteration == iterations or row.bound >= bound

    results = solve(solver, model, tolerance=1e-9, callback=done)
    return times[-1], results


def many_outcomes(folder: Path) -> Table:
    """Brazil over six stages, with inflows drawn from a lognormal fit, to the bound of 100 iterations of sddp.

    The costs are means over the same 2,000 paths.
    """
    data, rng = brazil.read(folder / "brazil"), np.random.default_rng(0)
    for count in (100, 1000, 5000):
        draws = [rng.multivariate_normal(logs.mean(axis=0), np.cov(logs.T), count) for logs in np.log(data.inflows)]
        model = brazil.build(replace(data, inflows=np.exp(draws)), 6)
        sddp_seconds, sddp = _timed("sddp", model, 100, np.inf)
        msd_seconds, msd = _timed("msd", model, 2000, sddp.bound)
        costs = (each.policy.simulate(2000, variables=[]).estimate.mean for each in (sddp, msd))
        yield {
            "outcomes a stage": f"{count:,}",
            "sddp": f"{sddp_seconds:.2f} s",
            "msd": f"{msd_seconds:.2f} s",
            "msd's iterations": msd.iterations,
            "ratio": f"{sddp_seconds / msd_seconds:.2f}" if msd.bound >= sddp.bound else "not reached",
            "policies' costs": "{:,.0f}, {:,.0f}".format(*costs),
        }
