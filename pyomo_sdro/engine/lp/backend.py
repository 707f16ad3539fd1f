"""The seam between the engine and whatever solves its programs.

A backend says which programs it takes, and opens a warm solver for one. The engine holds a list of backends in order
of preference, and never asks which of them answers. The subsolver ends every list, since it takes every program.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

from pyomo_sdro.backends.warm_model import Check
from pyomo_sdro.common import compiled
from pyomo_sdro.common.tolerances import MIP_GAP
from pyomo_sdro.engine.lp.batch import BatchSolver, LinearProgram
from pyomo_sdro.engine.lp.cut_pool import CutPool
from pyomo_sdro.engine.lp.interior.solver import InteriorSolver
from pyomo_sdro.engine.lp.kernel.solver import KernelSolver
from pyomo_sdro.engine.lp.subsolver_batches import SubsolverBatches
from pyomo_sdro.graph.convex.terms import ConvexTerms

_MOST_KERNEL_ROWS = 30_000  # At 20,000, its cold starts are only level with those of HiGHS.
_MOST_KERNEL_CUT = 1000  # columns that cuts can have, for the kernel holds those in use as dense rows
_LEAST_INTERIOR_TERMS = 4  # With two, tangents are faster. With four, they take one and a half times as long.
_MOST_SIZE_PER_TERM = 100  # rows and columns, which a warm basis carries at little cost


@dataclass(frozen=True)
class Hints:
    """What a backend is told besides the program. Only `check` is binding."""

    check: Check = None
    gap: float = MIP_GAP  # the relative gap at which a mixed-integer solve may stop
    similar: BatchSolver | None = None  # a solver of a program that differs only in its costs, to share a basis with
    prototypes: dict[Any, Any] | None = None  # a place shared by all programs that differ only in costs and bounds


class Backend(Protocol):
    compiled: bool  # whether it needs compiled code

    def takes(self, program: LinearProgram, pool: CutPool) -> bool:
        """Whether it can solve this program with these cuts, and is a good choice for it."""

    def open(self, program: LinearProgram, pool: CutPool, hints: Hints) -> BatchSolver:
        """A solver that stays warm between batches, and follows the pool as that gains cuts."""


class SubsolverBackend:
    """HiGHS, or the Pyomo solver that the user gave as `subsolver`."""

    compiled = False

    def takes(self, program: LinearProgram, pool: CutPool) -> bool:
        return True

    def open(self, program: LinearProgram, pool: CutPool, hints: Hints) -> BatchSolver:
        return SubsolverBatches(program, pool, hints.gap, hints.check)


class KernelBackend:
    """The compiled dual simplex method, for continuous programs of moderate size."""

    compiled = True

    def takes(self, program: LinearProgram, pool: CutPool) -> bool:
        cut_width = len(program.shared) + 2 * (pool.helpers + len(program.pattern.convex or ()))
        fits = len(program.row_lower) <= _MOST_KERNEL_ROWS and cut_width <= _MOST_KERNEL_CUT
        return fits and not program.mixed and compiled.available()

    def open(self, program: LinearProgram, pool: CutPool, hints: Hints) -> BatchSolver:
        if isinstance(hints.similar, KernelSolver):
            return hints.similar.with_costs_of(program)
        return KernelSolver(program, pool, hints.check, hints.prototypes)


class InteriorBackend:
    """The compiled interior point method, for continuous programs in which tangents would take most of the pivots."""

    compiled = True

    def takes(self, program: LinearProgram, pool: CutPool) -> bool:
        suits = has_many_terms(program.pattern.convex, sum(program.matrix.shape))
        return suits and not (program.mixed or pool.helpers) and compiled.available()

    def open(self, program: LinearProgram, pool: CutPool, hints: Hints) -> BatchSolver:
        by_tangents = partial(Backends(KernelBackend()).open, program, pool, hints.check)
        return InteriorSolver(program, pool, by_tangents, hints.check, hints.prototypes)


def has_many_terms(terms: ConvexTerms | None, size: int) -> bool:
    """Whether a program with so many rows and columns is solved faster from the interior than by tangents."""
    curved = int(terms.is_curved.sum()) if terms else 0
    return curved >= _LEAST_INTERIOR_TERMS and size <= _MOST_SIZE_PER_TERM * curved


class Backends:
    """Backends in order of preference, with the subsolver behind them."""

    def __init__(self, *preferred: Backend) -> None:
        self.preferred = preferred

    @property
    def compiled(self) -> bool:
        """Whether compiled code is in use, so that other parts of the job may load theirs at little cost."""
        return any(backend.compiled for backend in self.preferred)

    def choose(self, program: LinearProgram, pool: CutPool) -> Backend:
        return next((backend for backend in self.preferred if backend.takes(program, pool)), SubsolverBackend())

    def open(self, program: LinearProgram, pool: CutPool, check: Check = None, gap: float = MIP_GAP) -> BatchSolver:
        """A solver from the first backend that takes the program."""
        return self.choose(program, pool).open(program, pool, Hints(check, gap))


SUBSOLVER_ONLY = Backends()
