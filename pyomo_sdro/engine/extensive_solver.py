"""Solve an extensive form with HiGHS. Criteria that are not in its matrix enter as cutting planes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_sdro import highs
from pyomo_sdro.arrays import Array
from pyomo_sdro.engine.box import FALLING, Box
from pyomo_sdro.engine.elastic import conflict
from pyomo_sdro.engine.extensive_form import ExtensiveForm, Fork
from pyomo_sdro.engine.run import relative_gap
from pyomo_sdro.engine.verdicts import Infeasible, Stopped, Unbounded
from pyomo_sdro.graph.policy_graph import PolicyGraph
from pyomo_sdro.risk.oracle import Oracle, Weights


@dataclass(frozen=True)
class Solved:
    primal: Array
    value: float  # of these decisions, by the criteria's own definitions
    bound: float
    totals: list[Array]  # by layer, each copy's own and future cost
    duals: tuple[Array, Array]  # of the rows and of the columns. With integers there are none.


class ExtensiveSolver:
    def __init__(
        self,
        graph: PolicyGraph,
        form: ExtensiveForm,
        magnitude: float,
        gap: float,
        check: Callable[[], None] | None = None,
    ):
        self._graph, self.form, self._gap, self._check, self._box = graph, form, gap, check, Box(magnitude)
        self._mixed, self._oracles, self._objective = bool(form.integer.any()), dict[int, Oracle](), -np.inf
        # Small probabilities would push the last stage's costs below HiGHS's tolerance.
        self._cutting = not all(fork.written for layer in form.layers for fork in layer.forks)
        self._boost = 1e4 if self._cutting else min(len(form.layers[-1].nodes), 1000.0)
        arrays = self._boost * form.cost, form.lower, form.upper, form.matrix, form.row_lower, form.row_upper
        self.model = highs.create(
            *arrays, form.integer, mip_rel_gap=gap, mip_abs_gap=1e-9, mip_feasibility_tolerance=1e-7
        )
        self.model.changeObjectiveOffset(self._boost * form.offset)

    def solutions(self) -> Iterator[Solved]:
        """Yield each round's decisions, until value and bound meet."""
        if self._cutting:
            self._evaluate(np.zeros(self.form.column_count), cut=None)
        target, boxed = self._gap if self._mixed else min(self._gap, 1e-7), False
        best, stalled = np.inf, 0
        while True:
            try:
                verdict = highs.run(self.model, self._check)
            except Stopped:
                if self._mixed and self.model.getInfo().primal_solution_status == 2 and not boxed:
                    yield self._read(False)[0]
                raise
            if verdict == highs.INFEASIBLE and not (boxed and self._box.size < 1e18):
                raise Infeasible(self._conflict())
            if verdict == highs.UNBOUNDED and (boxed or not self._cutting):
                raise Unbounded(f"{self._runaway()}the objective improves without limit.")
            if verdict != highs.OPTIMAL:
                if verdict == highs.INFEASIBLE:
                    self._box.grow()
                boxed = self._hold(True)
                continue
            solved, added = self._read(boxed)
            lower = self._objective
            if added and relative_gap(lower, min(best, solved.value)) > target:
                solved = self._tidied(solved, relative_gap(lower, min(best, solved.value)))
            yield solved
            stalled, best = (
                0 if solved.value < best - 1e-9 * abs(solved.value) else stalled + 1,
                min(best, solved.value),
            )
            if added and relative_gap(lower, best) > target and stalled < 500:
                continue
            if not boxed:
                return
            if self._box.largest:
                raise Unbounded(f"{FALLING}.")
            self._box.grow()
            boxed = self._hold(False)

    def _tidied(self, solved: Solved, gap: float) -> Solved:
        """A history that the binding cuts give no weight is decided carelessly, and then draws the next cut to itself.

        Solving again with a little weight on every history gives better decisions and cuts, though no bound.
        """
        columns = highs.indices(np.concatenate([layer.values for layer in self.form.layers]))
        weight = self._boost * float(np.clip(gap / 10, 1e-7, 1e-2)) / len(columns)
        self.model.changeColsCost(len(columns), columns, np.full(len(columns), weight))
        tidy = self._read(True)[0] if highs.run(self.model, self._check) == highs.OPTIMAL else solved
        self.model.changeColsCost(len(columns), columns, np.zeros(len(columns)))
        return replace(tidy, bound=solved.bound) if tidy.value < solved.value else solved

    def _hold(self, boxed: bool) -> bool:
        form, columns = self.form, np.concatenate([layer.columns.ravel() for layer in self.form.layers])
        size = self._box.size if boxed else np.inf
        bounds = np.maximum(form.lower[columns], -size), np.minimum(form.upper[columns], size)
        self.model.changeColsBounds(len(columns), highs.indices(columns), *bounds)
        return boxed

    def _read(self, boxed: bool) -> tuple[Solved, bool]:
        form, info = self.form, self.model.getInfo()
        self._objective = (info.mip_dual_bound if self._mixed else info.objective_function_value) / self._boost
        solution, factor = self.model.getSolution(), np.nan if self._mixed else 1 / self._boost
        primal = np.array(solution.col_value[: form.column_count]).clip(form.lower, form.upper)
        primal[form.integer] = primal[form.integer].round()
        rows = self.model.getNumRow()
        value, totals = self._evaluate(primal, cut=primal)
        duals = factor * np.array(solution.row_dual), factor * np.array(solution.col_dual)
        return Solved(
            primal, value, -np.inf if boxed else self._objective, totals, duals
        ), self.model.getNumRow() > rows

    def _evaluate(self, primal: Array, cut: Array | None) -> tuple[float, list[Array]]:
        """Work back from the last stage. Where a future cost column falls short of its criterion, add a cut."""
        totals: list[Array] = []
        cuts: list[tuple[Array, Weights]] = []
        future: Array | float = 0.0
        for layer in reversed(self.form.layers):
            totals.insert(0, layer.stage.cost_of(primal[layer.columns], primal[layer.incoming], layer.entries) + future)
            future = np.zeros(sum(len(fork.parents) for fork in layer.forks))
            for fork in layer.forks:
                if fork.criterion.neutral:
                    future[fork.parents] = totals[0][fork.children] @ fork.outcomes.probabilities
                    continue
                for parent, children in zip(fork.parents, fork.children, strict=True):
                    weights = self.weigh(fork, totals[0][children])
                    future[parent], column = weights.value, layer.futures[parent]
                    if not fork.written and (
                        cut is None or weights.value > cut[column] + 1e-8 + 1e-11 * abs(weights.value)
                    ):
                        cuts.append((np.append(layer.values[children], column), weights))
        if cuts:
            starts = np.cumsum([0, *(len(columns) for columns, _ in cuts)])
            values = np.concatenate([np.append(-weights.weights, 1.0) for _, weights in cuts])
            matrix = sparse.csr_array(
                (values, np.concatenate([columns for columns, _ in cuts]), starts), (len(cuts), len(primal))
            )
            matrix.eliminate_zeros()
            highs.add_rows(
                self.model, matrix, np.array([weights.offset for _, weights in cuts]), np.full(len(cuts), np.inf)
            )
        return float(np.sum(future)), totals

    def weigh(self, fork: Fork, costs: Array) -> Weights:
        if self._check is not None:
            self._check()
        if id(fork) not in self._oracles:
            self._oracles[id(fork)] = fork.criterion.oracle(fork.outcomes.points)
        return self._oracles[id(fork)](costs, fork.outcomes.probabilities)

    def _runaway(self) -> str:
        """Name a variable that moves along HiGHS's ray, if it has one."""
        _, exists, ray = (None, False, None) if self._mixed else self.model.getPrimalRay()
        for layer in self.form.layers if exists else ():
            moving = np.argwhere(np.abs(np.array(ray)[layer.columns[:, : layer.stage.declared]]) > 1e-9)
            if len(moving):
                return f"in stage {layer.stage.name}, as {layer.stage.columns[moving[0][1]]} moves, "
        return ""

    def _conflict(self) -> str:
        """Break the stages' rows as little as possible. The rows with a dual then cannot hold together."""
        form = self.form
        rows, columns = form.row_lower > form.row_upper + 1e-7, form.lower > form.upper + 1e-7
        broken = rows
        if not (rows.any() or columns.any()):
            slack, count = sparse.eye_array(form.row_count), 2 * form.row_count
            cost, matrix = (
                np.append(np.zeros(form.column_count), np.ones(count)),
                sparse.hstack([form.matrix, slack, -slack]),
            )
            bounds = np.append(form.lower, np.zeros(count)), np.append(form.upper, np.full(count, np.inf))
            for integer in (None, np.append(form.integer, np.zeros(count, dtype=bool)))[: 1 + self._mixed]:
                elastic = highs.create(cost, *bounds, matrix, form.row_lower, form.row_upper, integer)
                if highs.run(elastic, self._check) == highs.OPTIMAL and elastic.getObjectiveValue() > 1e-8:
                    solution = elastic.getSolution()
                    rows = broken = np.array(solution.col_value[-count:]).reshape(2, -1).sum(axis=0) > 1e-9
                    if integer is None:
                        rows, columns = (np.abs(duals) > 1e-9 for duals in (solution.row_dual, solution.col_dual))
                    break
        parts = []
        for layer in form.layers:
            blame = 2 * broken[layer.rows].any(axis=1) + (
                rows[layer.rows].any(axis=1) | columns[layer.columns].any(axis=1)
            )
            if blame.any():
                copy = int(blame.argmax())
                places = np.flatnonzero(rows[layer.rows[copy]]), np.flatnonzero(columns[layer.columns[copy]])
                parts.append(
                    conflict(layer.stage, layer.points[copy], self._graph.nodes[layer.nodes[copy]].name, *places)
                )
        shown = parts if len(parts) <= 3 else [parts[0], *parts[-2:]]
        return f"these cannot be met together: {'; '.join(shown) or 'the constraints and the domains of the integers'}."
