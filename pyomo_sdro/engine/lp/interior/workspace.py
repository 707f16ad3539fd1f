"""The memory in which programs of one standard form are solved, and the way of their numbers in and out of it."""

from typing import NamedTuple

import numpy as np

from pyomo_sdro.common import work
from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.common.lanes import LANES
from pyomo_sdro.engine.lp.batch import DOUBTFUL, OPTIMAL, LinearProgram, Solutions
from pyomo_sdro.engine.lp.interior.cones import SCALING_ROWS
from pyomo_sdro.engine.lp.interior.data import Group
from pyomo_sdro.engine.lp.interior.entry import solve_outcomes
from pyomo_sdro.engine.lp.interior.standard_form import BoundKinds, StandardForm

_UNUSED = -1
_FIRST_ROOM = 64  # cuts

# Beside the factorisation, an iteration takes about so many multiplications.
_OPERATIONS_PER_SLOT = 8
_OPERATIONS_PER_INEQUALITY = 40


class Numbers(NamedTuple):
    """A program's numbers at some places, with a row for each outcome if they vary. Rows follow columns."""

    cost: Array
    lower: Array
    upper: Array
    coefficients: Array

    def in_one(self) -> Array:
        """Side by side, with the signs that a `Group` gives them."""
        return np.concatenate([-self.cost, self.lower, -self.upper, self.coefficients], axis=-1)


class Workspace:
    """It keeps nothing from one call to the next, so all nodes whose programs have one form can share it."""

    def __init__(self, program: LinearProgram, kinds: BoundKinds) -> None:
        self._pattern = program.pattern
        self._cut_width = len(program.shared)
        self._kinds = kinds
        self.form = StandardForm(program, kinds)
        self._room = -1

    def _make_room(self, cuts: int) -> None:
        form = self.form
        self._room = cuts
        self._layout = form.layout(cuts)
        self._group = _new_group(form, form.first_cut + cuts)
        pattern = self._pattern
        limits = np.append(pattern.columns, len(form.unknowns.columns) + pattern.rows)
        cost, lower, upper, coefficients = self._destinations()
        self._of_fixed = np.concatenate([cost, lower, upper])
        self._of_varying = np.concatenate([cost[pattern.cost_columns], lower[limits], upper[limits], coefficients])
        sources = [
            self._places("is_proven", np.arange(1)),
            self._places("bound", np.arange(1)),
            self._places("point", form.unknowns.rows[pattern.rows]),
            self._places("reduced_cost", form.unknowns.columns[pattern.columns]),
            self._places("point", form.unknowns.columns),
        ]
        self._sources = np.concatenate(sources)
        self._ends = np.cumsum([len(part) for part in sources])[:-1]

    def _places(self, field: str, rows: IntArray) -> IntArray:
        """Where in the group's memory the first lanes of these rows are."""
        return self._group.offset(field) + LANES * rows

    def _destinations(self) -> tuple[IntArray, ...]:
        """The places of all `Numbers`."""
        form = self.form
        lower = np.full(len(self._kinds.has_lower), _UNUSED)
        upper = lower.copy()
        lower[form.floored] = self._places("side", form.first_floor + np.arange(len(form.floored)))
        upper[form.capped] = self._places("side", form.first_cap + np.arange(len(form.capped)))
        equations = np.flatnonzero(self._kinds.is_equation)
        lower[equations] = self._places("right", form.unknowns.rows[equations - len(form.unknowns.columns)])
        coefficients = self._places("entry", np.arange(len(self._pattern.entry_rows)))
        return self._places("right", form.unknowns.columns), lower, upper, coefficients

    def solve(self, fixed: Numbers, varying: Numbers, cuts: Array, cut_sides: Array) -> Solutions:
        """Solve outcomes with cuts (cuts, shared columns). The answers have all columns in `primal`.

        Args:
            fixed: The program's own numbers. It has no coefficients.
            varying: The outcomes' numbers at the places of its pattern.
            cuts: Their coefficients.
            cut_sides: Their lower bounds.
        """
        if len(cuts) > self._room:
            self._make_room(max(2 * len(cuts), _FIRST_ROOM))
        self._load(fixed, cuts, cut_sides)
        used = self._of_varying != _UNUSED
        given = np.ascontiguousarray(varying.in_one()[:, used])
        answers = np.zeros((len(given), len(self._sources)))
        memory = self._group.memory
        destinations = self._of_varying[used]
        iterations = solve_outcomes(
            self._layout.memory, memory, memory.view(float), given, destinations, answers, self._sources
        )
        work.charge(work.BATCH)
        work.charge(work.GROUP_ITERATION, self.operations(len(cuts)), iterations)
        is_proven, bound, negated_duals, reduced_costs, primal = np.split(answers, self._ends, axis=1)
        return Solutions(
            np.where(is_proven[:, 0], OPTIMAL, DOUBTFUL), bound[:, 0], -negated_duals, reduced_costs, primal
        )

    def operations(self, cuts: int) -> int:
        """About how many multiplications an iteration takes with so many cuts."""
        factors = self.form.factors
        of_cut = _OPERATIONS_PER_INEQUALITY + self._cut_width * (self._cut_width // 2 + _OPERATIONS_PER_SLOT)
        of_others = _OPERATIONS_PER_SLOT * len(factors.slot_unknown) + _OPERATIONS_PER_INEQUALITY * self.form.first_cut
        return factors.operations + cuts * of_cut + of_others

    def _load(self, fixed: Numbers, cuts: Array, cut_sides: Array) -> None:
        """Write what all outcomes share into every lane."""
        layout = self._layout
        first_cut = self.form.first_cut
        layout.inequalities = first_cut + len(cuts)
        start = layout.first_coefficient[first_cut]
        layout.coefficient[start : start + cuts.size] = cuts.ravel()
        self._group.side[first_cut : first_cut + len(cuts)] = cut_sides[:, None]
        used = self._of_fixed != _UNUSED
        lanes = self._of_fixed[used, None] + np.arange(LANES)
        self._group.memory.view(float)[lanes] = fixed.in_one()[used, None]


def _new_group(form: StandardForm, inequalities: int) -> Group:
    """A group with the fixed entries and the cones' sides."""
    rows = dict.fromkeys(("right", "point", "residual", "step", "reduced_cost"), form.factors.unknowns)
    rows |= dict.fromkeys(("side", "slack", "dual", "slack_residual", "push", "slack_step", "dual_step"), inequalities)
    rows["entry"] = len(form.entries.values)
    rows["factor"] = len(form.factors.slot_unknown)
    rows["scaling"] = SCALING_ROWS * len(form.cones)
    rows["curvature"] = len(form.smooth)
    rows["is_proven"] = 1
    rows["bound"] = 1
    group = Group.of(**{name: (count, LANES) for name, count in rows.items()}).aligned()
    group.entry[:] = form.entries.values[:, None]
    group.side[: form.first_floor] = -form.cone_constants.reshape(-1, 1)
    return group
