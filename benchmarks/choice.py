"""What `sdro` chooses, beside one program in HiGHS. Both sides read the Pyomo model within their time."""

import contextlib
import io
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo

import pyomo_sdro as sdro
from benchmarks import fresh_shapes, shapes
from benchmarks.measure import Table, instance, solve

LEAD = 5  # HiGHS is stopped at this multiple of our time
COMMITMENT = ["UnitOn", "UnitStart", "UnitStop"]


def gap_of(results: sdro.Results) -> str:
    return "no decision" if results.gap is None else f"{results.gap:.2%}"


def load_branch_and_bound() -> None:
    solve("lshaped", shapes.servers(5, 10, 20))


def _beside_one_program(name: str, model: pyo.ConcreteModel) -> dict[str, object]:
    """The extensive form is stopped once `sdro` can no longer have taken twice its time plus a second."""
    ours = solve("sdro", model)
    theirs = solve("extensive", model, time_limit=ours.seconds + 0.2)
    ended = theirs.stopped_by == "solved"
    return {
        "model": name,
        "ended by": ours.solver_name,
        "gap": gap_of(ours),
        "sdro": f"{ours.seconds:.2f} s",
        "extensive": f"{theirs.seconds:.2f} s" if ended else "slower",
        "within twice plus a second": "yes" if ours.seconds <= 2 * theirs.seconds + 1 else "no",
    }


def many_shapes(folder: Path, part: slice = slice(None)) -> Table:
    load_branch_and_bound()
    for place, (name, build) in list(enumerate(shapes.SHAPES.items()))[part]:
        yield _beside_one_program(name, build()) | {"half": "only seen" if place % 2 else "fitted"}


def unseen_shapes(folder: Path) -> Table:
    load_branch_and_bound()
    for name, build in fresh_shapes.SHAPES.items():
        yield _beside_one_program(name, build())


def _sampled_two_stage(folder: Path) -> Iterator[tuple[str, str, pyo.ConcreteModel, int | None]]:
    """Each model's half, its name, the model, and the sample size if it does not list its own draws."""
    fitted = {"retail": 1000, "baa99-20": 500, "4node": 500, "storm": 1000, "20term": 200, "ssn": 200}
    for name, samples in fitted.items():
        yield "fitted", f"{name}, {samples:,} outcomes", instance(folder, name), samples
    yield "fitted", "transport, 40 plants, 300 outcomes", shapes.transport(40, 40, 300), None
    yield "fitted", "transport, 20 plants, 400 outcomes", shapes.transport(20, 60, 400), None
    yield "fitted", "capacity, 160 states, 400 outcomes", shapes.capacity_plan(8, 400), None
    yield "fitted", "newsvendor, 100 products, 1,000 outcomes", shapes.newsvendor(100, 1000), None
    for name, samples in {"pgp2": 1000, "cep": 1000}.items():
        yield "held out", f"{name}, {samples:,} outcomes", instance(folder, name), samples
    for cities, sources in ((12, 3), (24, 6), (32, 8)):
        yield "held out", f"backbone, {cities} cities, 200 outcomes", fresh_shapes.backbone(cities, sources, 200), None
    for zones, days in ((20, 4), (50, 6), (90, 4)):
        yield "held out", f"fleet, {zones} zones, 300 outcomes", fresh_shapes.fleet(zones, days, 300), None
    for parts, products in ((40, 60), (150, 250)):
        yield "held out", f"assembly, {parts} parts, 300 outcomes", fresh_shapes.assembly(parts, products, 300), None


def drsd_rule(folder: Path, halves: tuple[str, ...] = ("fitted", "held out")) -> Table:
    """Both decompositions run alone. The one that `sdro` does not pick is stopped at three times the other's time."""
    for half, name, model, samples in _sampled_two_stage(folder):
        if half not in halves:
            continue
        picked = solve("sdro", model, samples=samples, iteration_limit=1).solver_name
        ours = solve(picked, model, samples=samples)
        other = solve("lshaped" if picked == "drsd" else "drsd", model, samples=samples, time_limit=3 * ours.seconds)
        yield {
            "model": name,
            "half": half,
            "picked": picked,
            "its time": f"{ours.seconds:.2f} s",
            "the other's, as a multiple": f"{other.seconds / ours.seconds:.1f}"
            if other.stopped_by == "gap"
            else "over 3",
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
