"""A stage whose integers are held at given values, which leaves an LP that has duals."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_sdro.graph.stage import StageProblem


def with_integers_held(stage: StageProblem) -> StageProblem:
    """The values follow the incoming states, and the rows that hold the integers follow the stage's own."""
    held = np.flatnonzero(stage.integer)
    zeros = np.zeros(len(held))
    return replace(
        stage,
        rows=(*stage.rows, *(f"the value of {stage.columns[column]}" for column in held)),
        matrix=sparse.vstack([stage.matrix, sparse.eye_array(len(stage.columns), format="csr")[held]], format="csr"),
        technology=sparse.block_diag([stage.technology, -sparse.eye_array(len(held))], format="csr"),
        row_lower=np.append(stage.row_lower, zeros),
        row_upper=np.append(stage.row_upper, zeros),
        state_cost=np.append(stage.state_cost, zeros),
    )
