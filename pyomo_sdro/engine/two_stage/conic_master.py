"""The master of a first stage with convex terms, whose proximal steps and projections are conic programs."""

import numpy as np
from scipy import sparse

from pyomo_sdro.backends.warm_model import Check
from pyomo_sdro.common.arrays import Array
from pyomo_sdro.engine.lp.batch import LinearProgram
from pyomo_sdro.engine.lp.convex.model import ConvexModel
from pyomo_sdro.engine.lp.cut_pool import CutPool
from pyomo_sdro.engine.two_stage.master import SHORTEST_ROW, Master, Move
from pyomo_sdro.graph.convex.cones import ConicForm
from pyomo_sdro.graph.stage import StageProblem

_TERM_METRIC = 1e-8  # A term's column only follows its forms, and must not make their steps shorter.
_LEAST_MULTIPLIER = 1e-6  # as a share of the largest. An interior point gives every cut a little.


class ConicMaster(Master):
    """It only proposes decisions. Each is checked against the true terms, and no bound rests on it."""

    def __init__(self, program: LinearProgram, pool: CutPool, metric: Array, stage: StageProblem, check: Check) -> None:
        self._check = check
        self._terms = stage.convex
        self._cost_row = program.matrix[[-1]].toarray()[0] if stage.hands_on_cost else None
        self._forms = [ConicForm(self._terms, len(metric) + values) for values in (0, 1)]
        metric = metric.copy()
        metric[self._terms.columns] = _TERM_METRIC
        super().__init__(program, pool, metric)

    def completed(self, decision: Array) -> Array:
        """The decision with the true terms, and with the true cost where the stage hands that on."""
        completed = self._terms.made_true(decision)
        if self._cost_row is not None:
            completed[-1] += (self.program.row_lower[-1] - self._cost_row @ completed) / self._cost_row[-1]
        return completed

    def feasible(self, decision: Array) -> bool:
        return super().feasible(self.completed(decision))

    def project(self, centre: Array, slopes: Array, limits: Array) -> Move | None:
        return super().project(self.completed(centre), slopes, limits)

    def step(self, centre: Array, intercepts: Array, slopes: Array, proximal_weight: float) -> Move:
        return super().step(self.completed(centre), intercepts, slopes, proximal_weight)

    def _solve(self, centre: Array, slopes: Array, slacks: Array, price: float | None) -> Move | None:
        columns = len(centre)
        values = int(price is not None)
        lower, upper = self._limits_on_step(centre)
        lengths = np.maximum(np.sqrt((slopes**2).sum(axis=1) + values), SHORTEST_ROW)
        rows = sparse.csr_array(self._rows, copy=True)
        rows.resize((rows.shape[0], columns + values))
        cuts = np.hstack([slopes, -np.ones((len(slopes), values))]) / lengths[:, None]
        free = np.full(values, np.inf)
        solution, duals = self._forms[values].solve(
            np.append(np.zeros(columns), [price or 0.0] * values),
            np.append(self.metric, np.zeros(values)),
            sparse.vstack([rows, sparse.csr_array(cuts)], format="csr"),
            np.concatenate([lower[:columns], -free, lower[columns:], np.full(len(cuts), -np.inf)]),
            np.concatenate([upper[:columns], free, upper[columns:], slacks / lengths]),
            self._check,
            origin=np.append(centre, np.zeros(values)),
        )
        decision = np.clip(centre + solution.primal[:columns], self.program.lower, self.program.upper)
        if not (solution.near and self.feasible(decision)):
            return None
        multipliers = -duals[len(duals) - len(cuts) :] / lengths
        multipliers[multipliers < _LEAST_MULTIPLIER * multipliers.max(initial=0.0)] = 0.0
        return Move(self.completed(decision), multipliers)

    def _step_in_box(self, centre: Array, slopes: Array, slacks: Array, radius: Array) -> Move:
        """The same step as an LP with tangents, within a box on all but the terms' columns."""
        radius = radius.copy()
        radius[self._terms.columns] = np.inf
        lower, upper = self._limits_on_step(centre)
        columns = len(centre)
        activity = self._rows @ centre
        model = ConvexModel(
            self._terms,
            np.append(np.zeros(columns), 1.0),
            np.append(centre + np.maximum(lower[:columns], -radius), -np.inf),
            np.append(centre + np.minimum(upper[:columns], radius), np.inf),
            sparse.block_array(
                [[sparse.csr_array(self._rows), None], [slopes, -np.ones((len(slacks), 1))]], format="csr"
            ),
            np.append(activity + lower[columns:], np.full(len(slacks), -np.inf)),
            np.append(activity + upper[columns:], slacks + slopes @ centre),
        )
        model.solve(self._check)
        if model.answer is None:
            return Move(centre, 1.0 * (slacks == 0))
        decision = np.clip(model.answer.values[:columns], self.program.lower, self.program.upper)
        return Move(self.completed(decision), np.maximum(-model.answer.certificate.row_duals[-len(slacks) :], 0.0))
