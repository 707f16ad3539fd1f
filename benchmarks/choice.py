"""What `sdro` chooses, beside one program in HiGHS. Both sides read the Pyomo model within their time."""

import contextlib
import io
import logging
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo

import pyomo_sdro as sdro
from benchmarks import shapes
from benchmarks.measure import Table, solve

LEAD = 5  # HiGHS is stopped at this multiple of our time
COMMITMENT = ["UnitOn", "UnitStart", "UnitStop"]


def gap_of(results: sdro.Results) -> str:
    return "no decision" if results.gap is None else f"{results.gap:.2%}"


def load_branch_and_bound() -> None:
    solve("lshaped", shapes.servers(5, 10, 20))


def many_shapes(folder: Path, part: slice = slice(None)) -> Table:
    """The extensive form is stopped once `sdro` can no longer have taken twice its time plus a second."""
    load_branch_and_bound()
    for place, (name, build) in list(enumerate(shapes.SHAPES.items()))[part]:
        model = build()
        ours = solve("sdro", model)
        theirs = solve("extensive", model, time_limit=ours.seconds + 0.2)
        ended = theirs.stopped_by == "solved"
        yield {
            "model": name,
            "half": "held out" if place % 2 else "fitted",
            "ended by": ours.solver_name,
            "gap": gap_of(ours),
            "sdro": f"{ours.seconds:.2f} s",
            "extensive": f"{theirs.seconds:.2f} s" if ended else "slower",
            "within twice plus a second": "yes" if ours.seconds <= 2 * theirs.seconds + 1 else "no",
        }


def _beside_highs(name: str, model: pyo.ConcreteModel, **options: Any) -> dict[str, object]:
    ours = solve("sdro", model, **options)
    theirs = solve("extensive", model, time_limit=LEAD * ours.seconds, **options)
    ended = theirs.stopped_by == "solved"
    return {
        "model": name,
        "sdro": f"{ours.seconds:.1f} s",
        "its gap": gap_of(ours),
        "HiGHS": f"{theirs.seconds:.1f} s" if ended else f"stopped at {theirs.seconds:.0f} s",
        "HiGHS's gap": gap_of(theirs),
    }


def wide_first_stage(folder: Path, sizes: tuple[int, ...] = (30, 100)) -> Table:
    for zones in sizes:
        yield _beside_highs(f"{20 * zones:,} first-stage variables", shapes.capacity_plan(zones, 100))


def egret_scenarios(folder: Path, count: int, case: str = "test_case_1") -> list[pyo.ConcreteModel]:
    """Egret's tight formulation, in which each hour's load is off by 5% in the standard deviation."""
    with contextlib.redirect_stdout(io.StringIO()):
        from egret.data.model_data import ModelData
        from egret.models.unit_commitment import create_tight_unit_commitment_model

    data = ModelData.read(str(folder / "unit_commitment" / f"{case}.json"))
    rng = np.random.default_rng(0)
    models = []
    logging.disable(logging.WARNING)
    try:
        for _ in range(count):
            scenario = data.clone()
            for _, load in scenario.elements("load"):
                usual = np.array(load["p_load"]["values"])
                load["p_load"]["values"] = list(usual * rng.normal(1, 0.05, len(usual)))
            models.append(create_tight_unit_commitment_model(scenario, network_constraints="copperplate_power_flow"))
    finally:
        logging.disable(logging.NOTSET)
    return models


def unit_commitment(folder: Path) -> Table:
    try:
        scenarios = egret_scenarios(folder, 50)
    except ImportError:
        yield {"skipped": "pip install gridx-egret"}
        return
    yield _beside_highs("28 units, 50 scenarios", sdro.from_scenarios(scenarios, first=COMMITMENT), tolerance=0.01)
