"""Every measure and set as the manual defines it, written directly in cvxpy."""

import cvxpy as cp
import numpy as np

from pyomo_sdro.ambiguity.chi_squared import ChiSquared
from pyomo_sdro.ambiguity.delage_ye import DelageYe
from pyomo_sdro.ambiguity.intersection import Intersection
from pyomo_sdro.ambiguity.kullback_leibler import KullbackLeibler
from pyomo_sdro.ambiguity.moments import MomentMatching
from pyomo_sdro.ambiguity.total_variation import TotalVariation
from pyomo_sdro.ambiguity.wasserstein import Wasserstein
from pyomo_sdro.risk.cvar import CVaR
from pyomo_sdro.risk.entropic import Entropic
from pyomo_sdro.risk.expected_excess import ExpectedExcess
from pyomo_sdro.risk.quantile_deviation import QuantileDeviation
from pyomo_sdro.risk.semideviation import SemiDeviation
from pyomo_sdro.risk.worst_case import WorstCase


def members(ambiguity, q, p, points):
    match ambiguity:
        case None:
            return [q == p]
        case Intersection(parts=parts):
            return [constraint for part in parts for constraint in members(part, q, p, points)]
        case Wasserstein(radius=radius, norm=norm, scale=scale):
            if isinstance(scale, str):
                scale = np.maximum(np.sqrt(p @ (points - p @ points) ** 2), 1e-6)
            scaled = points if scale is None else points / scale
            distance = np.linalg.norm(scaled[:, None] - scaled[None], ord=norm, axis=2)
            plan = cp.Variable(distance.shape, nonneg=True)
            return [plan.sum(axis=1) == p, plan.sum(axis=0) == q, cp.sum(cp.multiply(distance, plan)) <= radius]
        case MomentMatching(order=order, tolerance=tolerance):
            powers = np.hstack([points**k for k in range(1, order + 1)])
            if tolerance == 0:
                return [q @ powers == p @ powers]
            return [cp.abs(q @ powers - p @ powers) <= tolerance * np.abs(p @ powers)]
        case DelageYe(gamma1=gamma1, gamma2=gamma2):
            centred = points - p @ points
            values, vectors = np.linalg.eigh((centred.T * p) @ centred)
            centred, values = centred @ vectors[:, values > 1e-9], values[values > 1e-9]
            second = sum(q[i] * np.outer(point, point) for i, point in enumerate(centred))
            return [cp.norm(q @ centred / np.sqrt(values)) <= np.sqrt(gamma1), second << gamma2 * np.diag(values)]
        case TotalVariation(radius=radius):
            return [cp.norm1(q - p) <= radius]
        case ChiSquared(radius=radius):
            return [cp.sum(cp.square(q - p) / p) <= radius]
        case KullbackLeibler(radius=radius):
            return [cp.sum(cp.rel_entr(q, p)) <= radius]


def value(risk, ambiguity, costs, p, points):
    match risk:
        case WorstCase():
            return costs.max()
        case SemiDeviation(weight=weight):
            return p @ costs + weight * p @ np.maximum(costs - p @ costs, 0)
        case Entropic(aversion=aversion):
            return np.log(p @ np.exp(aversion * costs)) / aversion
    q, level = cp.Variable(len(p), nonneg=True), cp.Variable()
    constraints = [cp.sum(q) == 1, *members(ambiguity, q, p, points)]
    # The minimum over a threshold of a piecewise linear function lies at one of the costs.
    above, below = np.maximum(costs[None] - costs[:, None], 0), np.maximum(costs[:, None] - costs[None], 0)
    match risk:
        case None:
            objective = q @ costs
        case ExpectedExcess(target=target, weight=weight):
            objective = q @ (costs + weight * np.maximum(costs - target, 0))
        case CVaR(alpha=alpha, weight=weight, additive=additive):
            constraints.append(level <= costs + above @ q / (1 - alpha))
            objective = (1 if additive else 1 - weight) * q @ costs + weight * level
        case QuantileDeviation(under=under, over=over, weight=weight):
            constraints.append(level <= (under * below + over * above) @ q)
            objective = q @ costs + weight * level
    problem = cp.Problem(cp.Maximize(objective), constraints)
    if problem.is_qp() and problem.objective.expr.is_pwl():
        return problem.solve(solver="SCIPY")
    return problem.solve(solver="CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
