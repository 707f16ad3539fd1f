"""The convex functions of one number that terms are made of, with their derivatives. All work on arrays.

A concave function is stored negated. The kernel has the same formulas in `engine.lp.kernel.tangents`.
"""

from enum import IntEnum

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray

TINY = 1e-300  # stands for zero at the edge of a domain, where a formula would give NaN


class Function(IntEnum):
    POWER = 0  # |r| ** exponent, with an exponent above one
    ROOT = 1  # -(r ** exponent), with an exponent between zero and one
    INVERSE = 2  # r ** exponent, with a negative exponent
    EXP = 3  # exp(r)
    NEGATIVE_LOG = 4  # -log(r)
    ENTROPY = 5  # r * log(r)
    NORM = 6  # the length of a vector of one or two numbers. It is no function of a ratio: see `ConvexTerms`.


ON_HALF_LINE = (Function.ROOT, Function.INVERSE, Function.NEGATIVE_LOG, Function.ENTROPY)  # defined only for r >= 0
INFINITE_AT_ZERO = (Function.INVERSE, Function.NEGATIVE_LOG)
NONNEGATIVE = (Function.POWER, Function.INVERSE, Function.EXP, Function.NORM)
STEEP = (Function.INVERSE, Function.EXP)  # change by many orders of magnitude over an ordinary range
SUBLINEAR = (Function.ROOT, Function.NEGATIVE_LOG)  # fall without limit, but more slowly than any line


def derivative(functions: IntArray, exponents: Array, points: Array, order: int) -> Array:
    """Each function's value (order 0), slope (1) or curvature (2) at its point. The last axis counts the functions."""
    found = np.zeros(points.shape)
    with np.errstate(all="ignore"):
        for function in np.unique(functions).tolist():
            some = functions == function
            found[..., some] = _derivative(function, exponents[some], points[..., some], order)
    return found


def _derivative(function: int, exponent: Array, point: Array, order: int) -> Array:
    if function in ON_HALF_LINE:
        point = np.maximum(point, TINY)
    if function == Function.EXP:
        return np.exp(point)
    if function == Function.NEGATIVE_LOG:
        return -np.log(point) if order == 0 else (-1 / point) ** order
    if function == Function.ENTROPY:
        return (point * np.log(point), np.log(point) + 1, 1 / point)[order]
    if function == Function.NORM:
        return np.zeros(point.shape)
    factor = (1.0, exponent * np.sign(point), exponent * (exponent - 1))[order]
    size = np.abs(point) ** (exponent - order)
    return -factor * size if function == Function.ROOT else factor * size


def point_of_slope(functions: IntArray, exponents: Array, slopes: Array) -> Array:
    """Where each function has this slope. Where it has none such, the end of its domain that comes nearest."""
    with np.errstate(all="ignore"):
        falling = np.maximum(-slopes, 0.0) + 0.0
        of_power = np.abs(np.where(functions == Function.POWER, slopes, falling) / exponents) ** (1 / (exponents - 1))
        choices = [
            np.sign(slopes) * of_power,
            of_power,
            of_power,
            np.log(np.maximum(slopes, 0.0)),
            1 / falling,
            np.exp(slopes - 1),
            np.zeros(slopes.shape),
        ]
    return np.choose(functions, choices)
