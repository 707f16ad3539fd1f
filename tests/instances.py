"""Where the public instances are. Tests that need them skip without them, unless they are required."""

import csv
import os
from pathlib import Path

import pytest

FOLDER = Path(os.environ.get("SDRO_INSTANCES", Path(__file__).resolve().parents[2] / "shared" / "instances"))

needs_instances = pytest.mark.skipif(
    not FOLDER.is_dir() and not os.environ.get("SDRO_REQUIRE_INSTANCES"),
    reason="the public instances are absent: set SDRO_INSTANCES to their folder",
)


def core_file(name):
    return FOLDER / "smps" / name / f"{name}.cor"


def reference_rows():
    if not FOLDER.is_dir():
        return []
    with open(FOLDER / "reference.csv", newline="") as file:
        return list(csv.DictReader(file))
