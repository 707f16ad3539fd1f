"""The Brazilian system as a yearly cycle, beside its first ten years written out."""

import time
from pathlib import Path

from benchmarks import brazil
from benchmarks.measure import Table, in_percent, solve
from pyomo_sdro import Cycle

YEARLY, GAP, MOST_SECONDS = 0.9, 0.02, 1200


def cycle(folder: Path) -> Table:
    """The tolerance is as loose as the gap, so that only the measured gap holds a run back."""
    data, monthly = brazil.read(folder / "brazil"), YEARLY ** (1 / 12)
    endless = brazil.build(data, 13, monthly)
    endless.year = Cycle(YEARLY)
    limit = MOST_SECONDS
    for name, model in (("a yearly cycle", endless), ("120 stages", brazil.build(data, 120, monthly))):
        started = time.perf_counter()
        results = solve("sddp", model, policy_gap=GAP, tolerance=GAP, time_limit=limit)
        seconds, gap = time.perf_counter() - started, results.gap_estimate
        limit = 1.2 * seconds  # enough to tell which comes first
        yield {
            "Horizon": name,
            "Stopped by": results.stopped_by,
            "Iterations": results.iterations,
            "Bound": f"{results.bound:,.0f}",
            "Gap": in_percent(gap),
            "Seconds": f"{seconds:.0f}",
        }
