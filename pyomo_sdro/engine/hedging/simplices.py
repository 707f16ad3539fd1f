"""Many small quadratic programs on simplices, all at once, by the primal active-set method.

A library solves one program a call, and the calls would cost far more than the few pivots that a warm start leaves.
"""

import numpy as np

from pyomo_sdro.common.arrays import Array, BoolArray

RIDGE = 1e-10  # of a program's largest curvature, since its vertices may depend on each other
OPTIMALITY = 1e-9  # the same, for the slope at which a vertex enters
MOST_PIVOTS = 100  # Any shares will do for the bound, so a program may be left short of its minimum.


def minimise_on_simplices(hessians: Array, gradients: Array, allowed: BoolArray, start: Array) -> Array:
    """For each row, the shares s >= 0 with a sum of one that minimise s @ hessian @ s / 2 + gradient @ s.

    Only the `allowed` shares may be positive. `start` is feasible.
    """
    scales = hessians.diagonal(axis1=1, axis2=2).max(axis=1)
    scales = np.maximum(scales, RIDGE * np.ptp(gradients, axis=1))
    scales = np.where(scales > 0, scales, 1.0)
    hessians = hessians / scales[:, None, None] + RIDGE * np.eye(gradients.shape[1])
    gradients = gradients / scales[:, None]
    shares = start.copy()
    supports = shares > 0
    pending = np.arange(len(shares))
    for _ in range(MOST_PIVOTS):
        hessian = hessians[pending]
        gradient = gradients[pending]
        moved, is_blocked = _move_within_support(hessian, gradient, supports[pending], shares[pending])
        slopes = np.einsum("svw,sw->sv", hessian, moved) + gradient
        slopes -= (slopes * moved).sum(axis=1, keepdims=True)
        slopes[~allowed[pending] | supports[pending]] = 0.0
        enters = ~is_blocked & (slopes.min(axis=1) < -OPTIMALITY)
        shares[pending] = moved
        supports[pending] = moved > 0
        supports[pending[enters], slopes[enters].argmin(axis=1)] = True
        pending = pending[is_blocked | enters]
        if not len(pending):
            break
    return shares


def _move_within_support(
    hessians: Array, gradients: Array, supports: BoolArray, shares: Array
) -> tuple[Array, BoolArray]:
    """Go towards the minimum on the support's affine hull. Also return whether a share reached zero on the way."""
    targets = _affine_minima(hessians, gradients, supports)
    reaches = np.divide(shares, shares - targets, out=np.full(shares.shape, np.inf), where=targets < 0)
    lengths = reaches.min(axis=1, keepdims=True)
    moved = shares + lengths.clip(max=1.0) * (targets - shares)
    moved[(reaches <= lengths.clip(max=1.0)) | (moved < 0)] = 0.0
    return moved / moved.sum(axis=1, keepdims=True), lengths[:, 0] < 1


def _affine_minima(hessians: Array, gradients: Array, supports: BoolArray) -> Array:
    """Solve the optimality conditions of all supports, each padded to the size of the largest."""
    size = int(supports.sum(axis=1).max())
    places = np.argsort(~supports, axis=1, kind="stable")[:, :size]
    programs = np.arange(len(places))[:, None]
    used = supports[programs, places]
    systems = np.zeros((len(places), size + 1, size + 1))
    gathered = hessians[programs[:, :, None], places[:, :, None], places[:, None, :]]
    systems[:, :size, :size] = np.where(used[:, :, None] & used[:, None, :], gathered, np.eye(size))
    systems[:, size, :size] = used
    systems[:, :size, size] = used
    own = gradients[programs, places]
    sides = np.column_stack([(own[:, :1] - own) * used, np.ones(len(places))])  # a common level would only cost digits
    minima = np.zeros(supports.shape)
    minima[programs, places] = np.linalg.solve(systems, sides[:, :, None])[:, :size, 0] * used
    return minima
