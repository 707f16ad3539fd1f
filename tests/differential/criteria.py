"""The objectives and the criterion that the quadratic and the convex cases share, for Pyomo and for cvxpy."""

import cvxpy as cp
import pyomo.environ as pyo

from pyomo_sdro import CVaR, TotalVariation

ALPHA, WEIGHT, RADIUS = 0.6, 0.4, 0.2


def completed(m, costs, case):
    """The model with the stages' costs as its objectives, in the case's sense and money, and with its criterion."""
    sense = pyo.minimize if case.sense > 0 else pyo.maximize
    objectives = [case.sense * case.money * cost for cost in costs]
    if case.summed:
        m.cost = pyo.Objective(expr=sum(objectives), sense=sense)
    else:
        for stage, objective in zip(m.stage.values(), objectives, strict=True):
            stage.cost = pyo.Objective(expr=objective, sense=sense)
    if case.criterion == "set":
        m.doubt = TotalVariation(radius=2 * RADIUS)
    elif case.criterion != "mean":
        m.risk = CVaR(alpha=ALPHA, weight=WEIGHT, additive=case.criterion == "additive")
    return m


def weighed(totals, criterion):
    """The criterion of equally likely outcomes, once its level is minimised over."""
    mean, level = cp.sum(totals) / totals.size, cp.Variable()
    excess = cp.sum(cp.pos(totals - level)) / totals.size
    if criterion == "set":  # the weight of the cheapest outcomes moves to the dearest
        return RADIUS * cp.max(totals) + (1 - RADIUS) * level + excess
    tail = level + excess / (1 - ALPHA)
    return {"mean": mean, "cvar": (1 - WEIGHT) * mean + WEIGHT * tail, "additive": mean + WEIGHT * tail}[criterion]
