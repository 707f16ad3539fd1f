"""What each outcome copies of the first stage."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_sdro.common.arrays import BoolArray, IntArray
from pyomo_sdro.engine.stages.mixed.lagrangian import constraining
from pyomo_sdro.engine.stages.stage_data import StageData
from pyomo_sdro.engine.two_stage.problem import TwoStage
from pyomo_sdro.graph.stage import StageProblem


class Copies(NamedTuple):
    stage: StageProblem  # the second, with these columns as its incoming state
    columns: IntArray  # (copies,) of the first stage, beginning with its state
    constraining: BoolArray  # (copies,) whether each appears in a row


def with_copies(problem: TwoStage) -> Copies:
    """Copy the state, the bounded integers that share a row with it, and the rows among all those.

    An outcome that wants a little more capacity must then bear a whole fixed charge, which tightens the bound greatly.
    """
    first, second, states = problem.master.program, problem.recourse.stage, problem.stage.state
    appears = (first.matrix != 0).astype(float)
    copied = np.zeros(len(first.cost), dtype=bool)
    copied[states[constraining(problem.recourse)]] = True
    eligible = problem.stage.integer & np.isfinite(first.upper - first.lower)
    rows = np.flatnonzero((appears @ copied > 0) & (appears @ ~(copied | eligible) == 0))
    columns = np.append(states, np.setdiff1d(appears[rows].indices, states))
    extra = len(columns) - len(states)
    technology = sparse.hstack([second.technology, sparse.csr_array((len(second.rows), extra))])
    widened = replace(
        second,
        rows=(*second.rows, *(problem.stage.rows[row] for row in rows)),
        matrix=sparse.vstack([second.matrix, sparse.csr_array((len(rows), len(second.cost)))], format="csr"),
        row_lower=np.append(second.row_lower, first.row_lower[rows]),
        row_upper=np.append(second.row_upper, first.row_upper[rows]),
        technology=sparse.vstack([technology, first.matrix[rows][:, columns]], format="csr"),
        state_cost=np.append(second.state_cost, np.zeros(extra)),
    )
    return Copies(widened, columns, constraining(StageData(widened)))
