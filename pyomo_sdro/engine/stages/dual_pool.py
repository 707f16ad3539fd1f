"""Stored dual solutions of one LP, each of which bounds the LP's value at every state and outcome.

Any row duals y give the Lagrangian bound: the sum of y times the row bound that it points to, plus the sum of each
reduced cost times the column bound that it points to. It is minus infinity where such a bound is absent, which is
how a dual drops out for the outcomes whose costs or coefficients make it infeasible. The part that neither state nor
outcome changes is taken from the solve that the dual came from.
"""

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray, grown
from pyomo_sdro.engine.lp.lagrangian import LOOSE
from pyomo_sdro.engine.stages.stage_data import Realisations, StageData
from pyomo_sdro.engine.stages.stage_solver import StageSolutions
from pyomo_sdro.graph.stage import Kind

_TABLES = ("constant", "on_features", "slopes", "crossed", "plain_costs", "entry_duals")


class DualPool:
    """Dual i bounds outcome j at state s by bases[j, i] + slopes[i] @ s + crossed[i] @ products[j]."""

    def __init__(self, data: StageData) -> None:
        self.data, pattern, entries = data, data.pattern, data.stage.entries
        self._curved = np.searchsorted(pattern.columns, np.union1d(pattern.cost_columns, pattern.entry_columns))
        self._cost_at = np.searchsorted(pattern.columns[self._curved], pattern.cost_columns)
        self._entry_at = np.searchsorted(pattern.columns[self._curved], pattern.entry_columns)
        self._entry_rows = np.searchsorted(pattern.rows, pattern.entry_rows)
        # Each random bound is priced by the positive or the negative part of one dual or reduced cost.
        self._by_row, self._by_column = entries.kind <= Kind.ROW_UPPER, np.isin(entries.kind, (Kind.LOWER, Kind.UPPER))
        self._by_column &= ~np.isin(entries.column, pattern.columns[self._curved])
        self._rows = np.searchsorted(pattern.rows, entries.row[self._by_row])
        self._columns = np.searchsorted(pattern.columns, entries.column[self._by_column])
        self._sign = np.where(np.isin(entries.kind, (Kind.ROW_LOWER, Kind.LOWER)), 1.0, -1.0)
        self.count = 0
        self._known: dict[bytes, int] = {}
        self.constant = np.zeros(0)
        self.on_features = np.zeros((0, entries.formulas.slopes.shape[1]))
        self.slopes = np.zeros((0, data.stage.incoming))
        self.crossed = np.zeros((0, len(data.crossed_states)))
        self.plain_costs = np.zeros((0, len(self._curved)))  # reduced costs without their random parts
        self.entry_duals = np.zeros((0, len(self._entry_rows)))

    @property
    def universal(self) -> bool:
        """Whether every dual is feasible for every outcome."""
        return not len(self._curved)

    def add(
        self, realisations: Realisations, features: Array, members: IntArray, state: Array, solutions: StageSolutions
    ) -> IntArray:
        """Store the duals of optimal solutions, unless they are known. Return their numbers."""
        data, entries, duals = self.data, self.data.stage.entries, solutions.duals
        prices = np.zeros((len(members), len(entries.kind)))
        prices[:, self._by_row], prices[:, self._by_column] = (
            duals[:, self._rows],
            solutions.reduced_costs[:, self._columns],
        )
        prices *= prices * self._sign > 0
        prices[:, entries.of[Kind.CONSTANT]] = 1.0
        on_features, slopes = prices @ entries.formulas.slopes, data.stage.state_cost - duals @ data.technology
        crossed, entry_duals = data.crossed_factors(duals), duals[:, self._entry_rows]
        constant = solutions.values - (on_features * features[members]).sum(axis=1) - solutions.slopes @ state
        plain = solutions.reduced_costs[:, self._curved]
        if not self.universal:
            lower, upper = (bound[members][:, self._curved] for bound in realisations.batch[2:4])
            plain = np.where(np.isfinite(np.where(plain > 0, lower, upper)), plain, 0.0)  # rounding that points nowhere
            constant -= _priced(plain, lower, upper).sum(axis=1)
            plain[:, self._cost_at] -= realisations.batch.cost[members]
            np.add.at(plain.T, self._entry_at, (entry_duals * realisations.batch.coefficients[members]).T)
        return self.store(dict(zip(_TABLES, (constant, on_features, slopes, crossed, plain, entry_duals), strict=True)))

    def store(self, tables: dict[str, Array]) -> IntArray:
        keys = np.column_stack([tables[name] for name in _TABLES]).round(9).astype(np.float32) + np.float32(0)
        numbers, new = np.empty(len(keys), dtype=np.int64), list[int]()
        for place, key in enumerate(keys):
            numbers[place] = self._known.setdefault(key.tobytes(), self.count + len(new))
            if numbers[place] == self.count + len(new):
                new.append(place)
        for name in _TABLES if new else ():
            table = grown(getattr(self, name), self.count + len(new))
            table[self.count : self.count + len(new)] = tables[name][new]
            setattr(self, name, table)
        self.count += len(new)
        return numbers

    def tables(self) -> dict[str, Array]:
        return {name: getattr(self, name)[: self.count] for name in _TABLES}

    def keep(self, numbers: IntArray) -> None:
        """Forget all other duals, and number these anew."""
        tables = {name: table[numbers] for name, table in self.tables().items()}
        self.count, self._known = 0, {}
        self.store(tables)

    def bases(
        self, realisations: Realisations, features: Array, members: IntArray | slice, duals: IntArray | slice
    ) -> Array:
        """The bounds (members, duals) at the state zero."""
        bases = features[members] @ self.on_features[duals].T
        bases += self.constant[duals]
        for place, column in enumerate(self._curved):
            reduced = np.broadcast_to(self.plain_costs[duals, place], bases.shape)
            reduced = reduced + realisations.batch.cost[members][:, self._cost_at == place].sum(axis=1, keepdims=True)
            entries = self._entry_at == place
            reduced -= realisations.batch.coefficients[members][:, entries] @ self.entry_duals[duals][:, entries].T
            bases += _priced(
                reduced,
                realisations.batch.lower[members, column, None],
                realisations.batch.upper[members, column, None],
            )
        return bases

    def products(self, realisations: Realisations, members: IntArray | slice, state: Array) -> Array:
        """The outcomes' crossed entries times their states."""
        return realisations.crossed[members] * state[self.data.crossed_states]

    def lifts(
        self, realisations: Realisations, members: IntArray | slice, duals: IntArray | slice, state: Array
    ) -> Array:
        """What the state adds to the bases, in a shape that broadcasts to theirs."""
        lifts = self.slopes[duals] @ state
        return (
            lifts + self.products(realisations, members, state) @ self.crossed[duals].T
            if self.crossed.shape[1]
            else lifts
        )

    def slopes_of(self, realisations: Realisations, members: IntArray | slice, chosen: IntArray) -> Array:
        """The slopes (members, states) of one chosen dual for each member."""
        slopes = self.slopes[chosen]
        if self.crossed.shape[1]:
            np.add.at(slopes.T, self.data.crossed_states, (self.crossed[chosen] * realisations.crossed[members]).T)
        return slopes


def _priced(reduced: Array, lower: Array, upper: Array) -> Array:
    bound = np.where(reduced > 0, lower, upper)
    return reduced * np.where((np.abs(reduced) > 1e-9) | (np.abs(bound) < LOOSE), bound, 0.0)
