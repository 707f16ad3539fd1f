"""The classes behind SolverFactory."""

import time
from importlib import metadata
from typing import Any, ClassVar

from pyomo.common.collections import Bunch
from pyomo.opt import Solution, SolutionStatus

from pyomo_sdro.graph.policy_graph import PolicyGraph
from pyomo_sdro.solvers.options import checked
from pyomo_sdro.solvers.results import Results
from pyomo_sdro.solvers.session import Session
from pyomo_sdro.transform.decompose import decomposition


class Solver:
    """Options go as keywords of `solve`, in its `options`, or in the solver's `options`, in that order of rank."""

    name: ClassVar[str]

    def __init__(self, options: dict[str, Any] | None = None, **keywords: Any) -> None:
        self.options = Bunch(**(options or {}), **keywords)

    def solve(self, model: Any, options: dict[str, Any] | None = None, **keywords: Any) -> Results:
        """Solve the model, and load its first decision."""
        started, given = (
            time.monotonic(),
            checked(self.name, self.options, {} if options is None else options, keywords),
        )
        decomposed = decomposition(model)
        results = Session(self.name, decomposed.graph, given, started).solve()
        results.problem.name, results._smap, results._smap_id = model.name, None, None
        if results.first_stage is not None and given.get("load_solutions", True):
            decomposed.load(list(results.first_stage.values()))
        elif results.first_stage is not None:  # for model.solutions.load_from(results)
            solution = Solution()
            solution.status, solution._cuid = SolutionStatus.feasible, False
            solution.variable.update({name: {"Value": value} for name, value in results.first_stage.items()})
            results.solution.insert(solution)
        return results

    def available(self, exception_flag: bool = False) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return False

    def version(self) -> tuple[int, ...]:
        return tuple(map(int, metadata.version("pyomo-sdro").split(".")[:3]))

    def __enter__(self) -> "Solver":
        return self

    def __exit__(self, *raised: object) -> None:
        pass


def solve_graph(solver: str, graph: PolicyGraph, options: dict[str, Any]) -> Results:
    """Solve a policy graph, which no model need stand behind."""
    return Session(solver, graph, checked(solver, options), time.monotonic()).solve()
