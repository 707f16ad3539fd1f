"""Check that an earlier policy's cuts hold for the problem at hand."""

from dataclasses import replace
from typing import Any

from pyomo_sdro.errors import PolicyError, listing
from pyomo_sdro.graph.scaling import Prepared
from pyomo_sdro.policy import signature
from pyomo_sdro.policy.policy import Policy
from pyomo_sdro.policy.snapshot import Snapshot


def inherited(policy: Policy) -> dict[str, Any]:
    """The options that a resumed run takes over unless they are given."""
    snapshot = policy._snapshot
    options = {
        "samples": snapshot.origin.samples,
        "seed": snapshot.origin.seed,
        "replications": len(snapshot.memories) or None,
    }
    return {name: value for name, value in options.items() if value is not None}


def fitting(policy: Policy, prepared: Prepared, samples: int | None, seed: int) -> Snapshot:
    """The first stage's own data may change, since no cut depends on them."""
    snapshot, saved, present = policy._snapshot, policy._signature, signature.signature(prepared)
    if difference := signature.other_structure(saved, present):
        raise PolicyError(f"The policy to resume is for another model: {difference}.")
    origin, changes = (
        snapshot.origin,
        signature.other_randomness(saved, present, 1) + signature.other_data(saved, present, 1),
    )
    if samples != origin.samples:
        changes.append(f"samples, from {origin.samples} to {samples}")
    elif seed != origin.seed and (samples is not None or snapshot.memories):
        changes.append(f"seed, from {origin.seed} to {seed}")
    if changes:
        raise PolicyError(
            f"The policy cannot be resumed, because its cuts do not hold after a change of {listing(changes)}. "
            "Solve without resume."
        )
    if saved["units"] != present["units"] or signature.other_data(saved, present):
        snapshot = replace(snapshot, memories=[])
    return snapshot
