"""Three ways to write the results of a backward step into a pool, after Duque and Morton."""

import numpy as np
from scipy import sparse

from pyomo_sdro.common.arrays import Array
from pyomo_sdro.engine.lp.cut_pool import CutPool
from pyomo_sdro.graph.criterion import Criterion
from pyomo_sdro.graph.outcomes import Outcomes
from pyomo_sdro.risk.oracle import Weights

VARIANTS = ("single_cut", "multi_cut", "dual")


def set_up(variant: str, pool: CutPool, criterion: Criterion, outcomes: Outcomes) -> None:
    """Give each outcome a helper for its value. The dual variant also writes the whole criterion into the LP."""
    if variant == "single_cut" or variant in pool.helper_groups:
        return
    free, first = np.full(len(outcomes.points), np.inf), pool.helpers
    if variant == "multi_cut":
        pool.add_helpers(variant, -free, free)
        return
    form = criterion.epigraph(outcomes.points, outcomes.probabilities)
    pool.add_helpers(variant, np.append(-free, form.lower), np.append(free, form.upper))
    rows = sparse.vstack([sparse.csr_array(-form.objective[None]), form.matrix], format="csr")
    shared = np.zeros((rows.shape[0], len(pool.shared)))
    shared[0, -1] = 1.0
    pool.add(shared, np.append(0.0, form.row_lower), _moved(rows, first, pool))


def add_outcome_cuts(variant: str, pool: CutPool, intercepts: Array, slopes: Array, weights: Weights) -> None:
    """Bound each outcome's helper. The multi-cut variant also bounds the future cost by the worst weights found."""
    count, first = len(intercepts), pool.helper_groups[variant]
    each = sparse.csr_array((np.ones(count), first + np.arange(count), np.arange(count + 1)), (count, pool.helpers))
    pool.add(np.column_stack([-slopes, np.zeros(count)]), intercepts, each)
    if variant == "multi_cut":
        shared = np.eye(1, len(pool.shared), len(pool.shared) - 1)
        pool.add(shared, np.array([weights.offset]), _moved(sparse.csr_array(-weights.weights[None]), first, pool))


def _moved(rows: sparse.csr_array, first: int, pool: CutPool) -> sparse.csr_array:
    return sparse.csr_array((rows.data, rows.indices + first, rows.indptr), (rows.shape[0], pool.helpers))
