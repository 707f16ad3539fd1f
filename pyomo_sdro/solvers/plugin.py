"""The classes behind SolverFactory."""

import functools
import math
import time
from typing import Any, ClassVar

import pyomo.core as pyo
from pyomo.common.collections import Bunch
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.opt import Solution, SolutionStatus, SolverResults

from pyomo_sdro.engine.control.verdicts import Stopped
from pyomo_sdro.errors import OptionError, UnsupportedError
from pyomo_sdro.graph.policy_graph import PolicyGraph
from pyomo_sdro.modeling.pyomo_internals import SolutionSet, changed
from pyomo_sdro.policy.policy import Policy
from pyomo_sdro.processes.records import Kept
from pyomo_sdro.solvers import report
from pyomo_sdro.solvers.conventions import parsed, translated
from pyomo_sdro.solvers.options import checked
from pyomo_sdro.solvers.results import Results
from pyomo_sdro.solvers.session import Session
from pyomo_sdro.solvers.streams import Streams, logging_to, streams_of
from pyomo_sdro.solvers.suffixes import OF_VARIABLES, suffix_values
from pyomo_sdro.transform.decompose import Decomposition, decomposition
from pyomo_sdro.version import __version__

_GRACE = 0.8  # seconds past the time limit in which reading the model may still finish


class Solver:
    """Options go as keywords of `solve`, in its `options`, or in the solver's `options`, in that order of rank."""

    name: ClassVar[str]

    def __init__(self, options: dict[str, Any] | str | None = None, **keywords: Any) -> None:
        self.options = Bunch(**{**parsed(options), **keywords})

    def solve(self, model: Any, options: dict[str, Any] | str | None = None, **keywords: Any) -> Results:
        """Solve the model, and load its first decision and the Suffixes that it imports."""
        started, nested = time.monotonic(), [keywords.pop(name, None) for name in ("options_string", "solver_options")]
        given = translated(self.options, *nested, options, keywords)
        logfile, timing, asked = (given.pop(name, None) for name in ("logfile", "report_timing", "suffixes"))
        if not isinstance(asked or [], list | tuple | set):
            raise OptionError(f"suffixes must be a list such as ['dual'], not {asked!r}.")
        given = checked(self.name, given)
        if not given.get("load_solutions", True) and not _can_load_later():
            raise UnsupportedError(changed("how a solution is loaded") + " Or leave load_solutions=False out.")

        def check() -> None:
            if time.monotonic() > started + given.get("time_limit", math.inf) + _GRACE:
                raise Stopped("time_limit")

        try:
            resumed = given.get("resume")
            by_label = resumed is not None and resumed._prepared.declared.source.by_label
            decomposed = decomposition(model, check, fits_of(resumed), by_label)
        except Stopped:
            return report.unstarted(self.name, started)
        reading = time.monotonic() - started
        with logging_to(logfile, given.get("tee", False)) as tee:
            try:
                session = Session(self.name, decomposed.graph, given | {"tee": tee}, started, check)
            except Stopped:
                return report.unstarted(self.name, started)
            results = session.solve()
        results.problem.name, results._smap, results._smap_id = model.name, None, None
        imported = dict(active_import_suffix_generator(model))
        suffixes = suffix_values(results, [*imported, *(asked or ())])
        loading = given.get("load_solutions", True)
        if loading:
            _load(decomposed, results, imported, suffixes)
        if results.first_stage is not None:
            results.solution = _Solutions(_solution(results.first_stage, suffixes), shown=bool(asked) or not loading)
        if timing:
            output = Streams(*streams_of(True))
            output.write(f"{reading:8.2f} seconds required to read the model\n")
            output.write(f"{time.monotonic() - started - reading:8.2f} seconds required for solver\n")
        return results

    def set_options(self, options: dict[str, Any] | str) -> None:
        self.options.update({name: value for name, value in parsed(options).items() if value is not None})

    def config_block(self, init: bool = False) -> Any:
        """The settings of the command `pyomo solve`."""
        from pyomo.scripting.solve_config import default_config_block

        return default_config_block(self, init)[0]

    def available(self, exception_flag: bool = False) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return False

    def version(self) -> tuple[int, ...]:
        return tuple(map(int, __version__.split(".")[:3]))

    def __enter__(self) -> "Solver":
        return self

    def __exit__(self, *raised: object) -> None:
        pass


def _load(
    decomposed: Decomposition, results: Results, imported: dict[str, Any], suffixes: dict[str, dict[str, float]]
) -> None:
    if results.first_stage is not None:
        decomposed.load(list(results.first_stage.values()))
    for name, suffix in imported.items():
        if not suffix.export_enabled() or name in suffixes:
            suffix.clear_all_values()
        if name in suffixes:
            members = decomposed.first_variables if name in OF_VARIABLES else decomposed.first_constraints
            suffix.update((member, suffixes[name][member.name]) for member in members)


def _solution(decision: dict[str, float], suffixes: dict[str, dict[str, float]]) -> Solution:
    """The first stage as `model.solutions.load_from` reads it."""
    solution = Solution()
    solution.status = SolutionStatus.feasible
    solution._cuid = False  # its keys are names
    solution.variable.update({name: {"Value": value} for name, value in decision.items()})
    for suffix, values in suffixes.items():
        entries = solution.variable if suffix in OF_VARIABLES else solution.constraint
        for name, value in values.items():
            entries.setdefault(name, {})[suffix.capitalize()] = value
    return solution


@functools.cache
def _can_load_later() -> bool:
    """Whether `model.solutions.load_from` reads what `_solution` writes, which rests on private attributes."""
    try:
        model = pyo.ConcreteModel()
        model.x = pyo.Var()
        results = SolverResults()
        results._smap = results._smap_id = None
        results.solution.insert(_solution({"x": 1.0}, {}))
        model.solutions.load_from(results)
    except Exception:
        return False
    return model.x.value == 1.0


class _Solutions(SolutionSet):
    """A solution that was loaded is hidden, as in Pyomo, until `model.solutions.store_to(results)` asks for it.

    That call clears the set and then copies the model's own solutions. The first decision cannot be one of those,
    for they need a value for every variable of every stage.
    """

    def __init__(self, solution: Solution, shown: bool) -> None:
        super().__init__()
        self._first = solution
        if shown:
            self.insert(solution)

    def clear(self) -> None:
        super().clear()
        self.insert(self._first)


def fits_of(resumed: Policy | None) -> Kept:
    """The fits that its cuts hold for. A model's own give way to them where the two differ only by rounding."""
    fit = None if resumed is None else resumed._prepared.declared.fit
    return Kept(() if fit is None else fit.processes)


def solve_graph(solver: str, graph: PolicyGraph, options: dict[str, Any]) -> Results:
    """Solve a policy graph, which no model need stand behind."""
    return Session(solver, graph, checked(solver, translated(options)), time.monotonic()).solve()
