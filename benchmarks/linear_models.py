"""Linear and integer models of many kinds, timed beside an earlier release."""

import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pyomo_sdro as sdro
from benchmarks import brazil, horizons, integer_models
from benchmarks.measure import Table, instance, solve, warm_up
from benchmarks.release import RELEASE, on_release

_REPEATS = 3


def _jobs(folder: Path) -> dict[str, tuple[Callable[[], Any], Callable[[Any], Any]]]:
    """For each job, what prepares it and what is timed."""
    data = brazil.read(folder / "brazil")

    def by(solver: str, **options: Any) -> Callable[[Any], Any]:
        return lambda model: solve(solver, model, **options)

    return {
        "Brazil, sddp, 300 iterations": (lambda: brazil.build(data, 12), by("sddp", iteration_limit=300)),
        "Brazil, msd, 200 iterations": (lambda: brazil.build(data, 6), by("msd", iteration_limit=200)),
        "Brazil, simulating 3,000 paths": (
            lambda: solve("sddp", brazil.build(data, 12), iteration_limit=20).policy,
            lambda policy: policy.simulate(3000),
        ),
        "730 hours, sddp": (lambda: horizons.hourly(730), by("sddp")),
        "pltexpa-6-6": (lambda: instance(folder, "pltexpa-6-6"), by("sdro")),
        "storm, 500 samples": (lambda: instance(folder, "storm"), by("sdro", samples=500)),
        "20term, 500 samples": (lambda: instance(folder, "20term"), by("sdro", samples=500)),
        "retail, 10,000 samples": (lambda: instance(folder, "retail"), by("sdro", samples=10_000)),
        "4node, sd": (lambda: instance(folder, "4node"), by("sd", replications=4)),
        "sslp_10_50_50": (
            lambda: sdro.read_smps(next((folder / "integer" / "sslp_10_50_50").glob("*.cor"))),
            by("lshaped"),
        ),
        "unit commitment, 6 hours, sddp": (lambda: integer_models.unit_commitment(6), by("sddp")),
    }


def seconds(folder: str) -> dict[str, float]:
    """The least CPU time of each job, which leaves out the loading of compiled code."""
    warnings.simplefilter("ignore", sdro.SdroWarning)
    warm_up()
    least: dict[str, float] = {}
    for _ in range(_REPEATS):
        for name, (prepare, work) in _jobs(Path(folder)).items():
            prepared = prepare()
            started = time.process_time()
            work(prepared)
            least[name] = min(time.process_time() - started, least.get(name, float("inf")))
    return least


def beside_release(folder: Path) -> Table:
    place = str(folder.resolve())
    earlier = on_release("linear_models", "seconds", place)
    for name, now in seconds(place).items():
        yield {
            "work": name,
            "time": f"{now:.2f} s",
            RELEASE: f"{earlier[name]:.2f} s",
            "times as fast": f"{earlier[name] / now:.2f}",
        }
