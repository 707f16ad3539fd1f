"""How the benchmarks time and weigh a solve."""

import multiprocessing
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import pyomo.environ as pyo

import pyomo_sdro as sdro
from examples import newsvendor

Table = Iterator[dict[str, object]]


def instance(folder: Path, name: str, **components: Any) -> pyo.ConcreteModel:
    with warnings.catch_warnings(action="ignore", category=sdro.SdroWarning):  # also on a worker
        model = sdro.read_smps(folder / "smps" / name / f"{name}.cor")
    for label, component in components.items():
        model.add_component(label, component)
    return model


def solve(solver: str, model: pyo.ConcreteModel, **options: Any) -> sdro.Results:
    return pyo.SolverFactory(solver).solve(model, **options)


def in_percent(gap: sdro.Interval | None) -> str:
    return "none" if gap is None else f"{gap.mean:.2%} ({gap.low:.2%} to {gap.high:.2%})"


def warm_up() -> None:
    """Load all compiled code, so that no timing includes it."""
    solve("drsd", newsvendor.model.clone(), samples=100, lp_solver="kernel")


def median_seconds(work: Callable[[], Any], repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return sorted(times)[repeats // 2]


def _megabytes(field: str) -> float:
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status[field].split()[0]) / 1024


def _weighed(work: Callable[..., float], *arguments: Any) -> tuple[float, float, float]:
    warnings.simplefilter("ignore", sdro.SdroWarning)
    warm_up()
    before = _megabytes("VmRSS")
    seconds = work(*arguments)
    return seconds, _megabytes("VmHWM"), _megabytes("VmHWM") - before


def in_new_process(work: Callable[..., float], *arguments: Any) -> tuple[float, float, float]:
    """The seconds that `work` returns, the peak memory in MB, and how much of that it added. Linux only."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_weighed, work, *arguments).result()
