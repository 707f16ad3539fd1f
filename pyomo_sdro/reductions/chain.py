"""The chain of reductions that leads from the declared graph to the one that drivers solve."""

from dataclasses import dataclass

import numpy as np

from pyomo_sdro.backends.warm_model import Check
from pyomo_sdro.common.arrays import Array
from pyomo_sdro.graph.policy_graph import PolicyGraph
from pyomo_sdro.reductions.lifting import LiftedCosts
from pyomo_sdro.reductions.reduction import Reduction
from pyomo_sdro.reductions.scaling import Scaling
from pyomo_sdro.reductions.total_measure import MeasureOfTotals
from pyomo_sdro.reductions.units import Units, choose_units

# The features' reductions, in the order in which they are applied. Lifting and scaling follow them all.
REDUCTIONS: tuple[type[Reduction], ...] = (MeasureOfTotals,)


@dataclass(frozen=True)
class Prepared:
    """A graph as the user declared it and as drivers solve it, with the way back from the one to the other."""

    declared: PolicyGraph
    graph: PolicyGraph
    units: Units
    reductions: tuple[Reduction, ...]

    def user_value(self, cost: float) -> float:
        """The user's objective for a cost of the engine."""
        for reduction in reversed(self.reductions):
            cost = reduction.cost_back(cost)
        return self.declared.sense * cost + 0.0

    def user_decisions(self, stage: int, decisions: Array) -> Array:
        """The values (..., columns) of the declared stage's columns."""
        for reduction in reversed(self.reductions):
            decisions = reduction.decisions_back(stage, decisions)
        return decisions

    def user_incoming(self, stage: int, states: Array) -> Array:
        """The declared stage's incoming states (..., incoming)."""
        for reduction in reversed(self.reductions):
            states = reduction.incoming_back(stage, states)
        return states

    def user_duals(self, stage: int, duals: Array) -> Array:
        """The duals (..., rows) of the declared stage's rows, with costs still minimised."""
        for reduction in reversed(self.reductions):
            duals = reduction.duals_back(stage, duals)
        return duals

    def state_units(self, stage: int) -> Array:
        """The units of the whole state that a stage of `graph` hands on."""
        return self.units.columns[stage][self.graph.stages[stage].state] if stage >= 0 else np.zeros(0)


def prepare(declared: PolicyGraph, check: Check = None) -> Prepared:
    """Apply every reduction that the graph needs. `check` is called now and then, and may raise to end the work."""
    graph = declared
    applied = []
    for kind in REDUCTIONS:
        if kind.applies(graph):
            applied.append(kind(graph))
            graph = applied[-1].reduced
    lifting = LiftedCosts(graph)
    units = choose_units(graph, lifting.reduced, check)
    scaling = Scaling(lifting.reduced, units)
    return Prepared(declared, scaling.reduced, units, (*applied, lifting, scaling))
