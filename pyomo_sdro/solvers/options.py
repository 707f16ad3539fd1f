"""Every option of `solve`: its meaning, its default and its check."""

import difflib
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from pyomo_sdro.common.checks import is_count, is_number
from pyomo_sdro.engine.control.settings import Settings
from pyomo_sdro.engine.stages.variants import VARIANTS
from pyomo_sdro.errors import OptionError
from pyomo_sdro.policy.policy import Policy

LEVELS = {"loose": 1e-2, "nominal": 1e-3, "tight": 1e-4}
_SDDP = ("drsddp", "sddp", "sdro")


def _option(default: Any, valid: Callable[[Any], bool], expected: str, solvers: tuple[str, ...] = ()) -> Any:
    return field(default=default, metadata={"valid": valid, "expected": expected, "solvers": solvers})


def _flag(default: bool) -> Any:
    return _option(default, lambda value: value in (True, False), "True or False")


def _count(default: int | None, least: int = 1, most: float = math.inf) -> Any:
    expected = f"a whole number of at least {least}" + (f" and at most {most:,}" if most < math.inf else "")
    return _option(default, lambda value: is_count(value, least) and value <= most, expected)


def _choice(default: str, choices: tuple[str, ...], solvers: tuple[str, ...] = ()) -> Any:
    return _option(
        default, lambda value: isinstance(value, str) and value in choices, f"one of {', '.join(choices)}", solvers
    )


def _is_tolerance(value: Any) -> bool:
    return value in LEVELS if isinstance(value, str) else is_number(value) and 0 <= value < 1


@dataclass(frozen=True)
class Options:
    """The options of `solve`. None stands for the default.

    Attributes:
        samples: Replace each stage's independent randomness by this many draws.
        seed: Fixes all draws.
        tolerance: The relative gap. For the solvers that sample sequentially, also "loose", "nominal" or "tight".
        time_limit: In seconds.
        iteration_limit: For each replication.
        replications: Solve this often, on independent draws, and give intervals.
        precision: The half-width wanted of `estimate`, relative to its mean. By default 0.005, if that is quick.
        workers: A number of processes, or a Dask client.
        resume: A policy to go on from.
        checkpoint: A path where the policy is saved as the run goes, and at its end.
        callback: Called with each row of the history. It stops the run by returning True.
        tee: Print a log: to standard output, or to the stream given.
        progress: Show the progress of a long run on standard error. `tee` implies it.
        load_solutions: Load the first decision into the model.
        lp_solver: "highs" never uses the compiled kernel, and "kernel" uses it even for tiny problems.
        variant: Of `drsddp`: "single_cut", "multi_cut" or "dual".
        worst_case_sampling: Of `drsddp` and `msd`: the share of the worst-case weights in forward sampling.
    """

    samples: int | None = _count(None)
    seed: int = _count(Settings.seed, least=0)
    tolerance: float | str = _option(
        Settings.tolerance, _is_tolerance, "a relative gap from 0 to below 1, or loose, nominal or tight"
    )
    time_limit: float = _option(math.inf, lambda value: is_number(value) and value >= 0, "a number of seconds")
    iteration_limit: int | None = _count(None)
    replications: int = _count(1, most=10_000)
    precision: float | None = _option(None, lambda value: is_number(value) and 0 < value < 1, "a share between 0 and 1")
    workers: Any = _option(
        1, lambda value: is_count(value) or hasattr(value, "nthreads"), "a positive whole number or a Dask client"
    )
    resume: Policy | None = _option(
        None, lambda value: isinstance(value, Policy), "results.policy, or load_policy(path, model)"
    )
    checkpoint: Any = _option(None, lambda value: isinstance(value, str | os.PathLike), "a path")
    callback: Callable[[Any], Any] | None = _option(None, callable, "a function of one row of the history")
    tee: Any = _option(
        False, lambda value: hasattr(value, "write") or value in (True, False), "True, False or a stream"
    )
    progress: bool = _flag(False)
    load_solutions: bool = _flag(True)
    lp_solver: str = _choice(Settings.lp_solver, ("auto", "highs", "kernel"))
    variant: str = _choice(Settings.variant, VARIANTS, _SDDP)
    worst_case_sampling: float = _option(
        Settings.worst_case_sampling, lambda value: is_number(value) and 0 <= value <= 1, "from 0 to 1", (*_SDDP, "msd")
    )

    def settings(self, solver: str) -> Settings:
        """For `drsd` a number is the gap on its sample, and the in-sample rule is then the nominal one."""
        named = isinstance(self.tolerance, str)
        tolerance = LEVELS[self.tolerance] if isinstance(self.tolerance, str) else float(self.tolerance)
        sampling = max(tolerance, 1e-3) if solver == "drsd" and not named else tolerance
        variant = self.variant if solver in _SDDP else "single_cut"
        return Settings(
            tolerance, sampling, self.seed, 0, self.iteration_limit, self.lp_solver, variant, self.worst_case_sampling
        )


def checked(solver: str, *sources: Mapping[str, Any]) -> dict[str, Any]:
    """Merge options, later sources first in rank, and return those that are given."""
    known, merged = {option.name: option for option in fields(Options)}, dict[str, Any]()
    for source in sources:
        if not isinstance(source, Mapping):
            raise OptionError(f"options must be a dict, not {source!r}.")
        merged |= source
    for name, value in merged.items():
        if name not in known:
            close = difflib.get_close_matches(str(name).lower(), known, 1)
            raise OptionError(
                f"{name!r} is no option. "
                + (f"Did you mean {close[0]!r}?" if close else f"They are {', '.join(known)}.")
            )
        rule = known[name].metadata
        if value is not None and not rule["valid"](value):
            raise OptionError(f"{name} must be {rule['expected']}, not {value!r}.")
        if value is not None and rule["solvers"] and solver not in rule["solvers"]:
            raise OptionError(f"{name} is an option of 'drsddp', not of '{solver}'.")
    if isinstance(merged.get("tolerance"), str) and solver not in ("sd", "msd", "drsd", "sdro"):
        raise OptionError(
            f"tolerance={merged['tolerance']!r} is for 'sd' and 'msd'. Give '{solver}' a relative gap, such as 1e-4."
        )
    whole = ("samples", "seed", "iteration_limit", "replications")
    return {name: int(value) if name in whole else value for name, value in merged.items() if value is not None}
