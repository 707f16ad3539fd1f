"""How far a policy's value lies above the bound, from the residuals of its cuts.

The residual at a state is the criterion's value of all its outcomes, each at its decision's own cost plus the future
cost by the cuts, less what the cuts say at the state itself. Under the mean these telescope: the policy's value is the
bound plus the expected sum of residuals along a path. Under another criterion the same sum, along paths drawn by the
worst-case weights, is a lower estimate.
"""

from dataclasses import dataclass, field

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray, distinct_rows
from pyomo_sdro.engine.multistage.forks import Forks, decide_forks
from pyomo_sdro.engine.multistage.passes import TrialPoint
from pyomo_sdro.engine.multistage.teams import TEAM, Teams
from pyomo_sdro.engine.stages.decider import Decider
from pyomo_sdro.engine.stages.value_model import NO_STATE, ValueModel
from pyomo_sdro.graph.policy_graph import ROOT


@dataclass(frozen=True)
class Layer:
    """Distinct states of one stage."""

    nodes: IntArray  # (states,)
    states: Array  # (states, outgoing)
    expected: Array  # (states,) the future cost by the cuts

    def __len__(self) -> int:
        return len(self.nodes)

    @staticmethod
    def merged(nodes: IntArray, states: Array, expected: Array) -> tuple["Layer", IntArray]:
        """Also return each state's place in the layer. States that differ by rounding are one."""
        first, places = distinct_rows(np.column_stack([nodes, states.round(10)]))
        return Layer(nodes[first], states[first], expected[first]), places

    def trials(self, places: IntArray) -> list[TrialPoint]:
        return [(int(self.nodes[place]), self.states[place]) for place in places]


@dataclass
class Beginning:
    """The stages in which the policy reaches so few states that all are visited."""

    excess: float = 0.0  # of the policy's value over the bound, that they account for. Infinite if it is infeasible.
    frontier: Layer | None = None  # where they end, unless that is the end of the horizon
    masses: Array = field(default_factory=lambda: np.ones(1))  # the weight of each state of the frontier
    trials: list[TrialPoint] = field(default_factory=list)  # where the cuts fall short


@dataclass(frozen=True)
class Walk:
    """What some teams of paths found."""

    sums: Array  # (teams,) independent estimates of the expected sum of residuals, or infinite without a decision
    lengths: Array  # (teams,) over the expected length. They differ from one only on a cycle.
    trials: list[TrialPoint]  # each stage's worst state


def _residuals(model: ValueModel, layer: Layer, forks: Forks, later: Array | float = 0.0) -> tuple[Array, Array]:
    """Each state's residual, and each outcome's weight. `later` is added to the outcomes' values."""
    weighed = [
        model.weigh(node, state, values)
        for node, state, values in zip(
            layer.nodes.tolist(), layer.states, forks.split(forks.costs + forks.futures + later), strict=True
        )
    ]
    residuals = np.array([each.value for each in weighed]) - layer.expected
    residuals[np.abs(residuals) <= 1e-7 + 1e-10 * np.abs(layer.expected)] = 0.0
    return residuals, np.concatenate([each.weights for each in weighed])


def _without_decision(layer: Layer, forks: Forks) -> list[TrialPoint]:
    return layer.trials(np.unique(forks.parents[~forks.solved]))


def _unshared(model: ValueModel, layer: Layer) -> list[TrialPoint]:
    """Nodes with the same children share their cuts, so one of them serves for each state."""
    trials = layer.trials(np.arange(len(layer)))
    keys = [(model.graph.nodes[node].children.tobytes(), state.tobytes()) for node, state in trials]
    return list(dict(zip(keys, trials, strict=True)).values())


def walk_all(decider: Decider, bound: float, most: int) -> Beginning:
    """Visit every state, for as long as a stage has at most so many. If that lasts, the excess is exact."""
    model, found, visited = decider.model, Beginning(), list[TrialPoint]()
    steps: list[tuple[Layer, Forks, IntArray]] = []
    layer = Layer(np.array([ROOT]), NO_STATE[None], np.array([bound]))
    while len(layer) <= most and len(steps) <= len(model.graph.stages):  # a cycle is walked once
        forks = decide_forks(decider, layer.nodes, layer.states)
        if not forks.solved.all():
            return Beginning(np.inf, trials=_without_decision(layer, forks))
        residuals, weights = _residuals(model, layer, forks)
        found.excess += float(found.masses @ residuals)
        visited += _unshared(model, layer)
        if (residuals > 0).any():  # new cuts here raise the values of all earlier states too
            found.trials = list(visited)
        following, places = Layer.merged(forks.nodes, forks.outgoing, forks.futures)
        steps.append((layer, forks, places))
        if model.is_last(int(forks.nodes[0])):
            excesses = np.zeros(len(following))
            for layer, forks, places in reversed(steps):  # the worst weights of the policy's true values
                excesses = _residuals(model, layer, forks, excesses[places])[0]
            return Beginning(float(excesses[0]), trials=found.trials)
        layer, found.masses = following, np.bincount(places, found.masses[forks.parents] * weights).astype(float)
    found.frontier = layer
    return found


def walk_paths(decider: Decider, layer: Layer, masses: Array, teams: int, rng: np.random.Generator) -> Walk:
    """Follow teams of paths from a layer on."""
    model, trials = decider.model, list[TrialPoint]()
    paths, totals = Teams(teams, model.graph.mean_steps, rng), np.zeros(teams * TEAM)
    picks = paths.draw(masses, layer.expected, np.array([0, len(layer)]), np.zeros(len(totals), dtype=np.int64))
    layer, places = Layer.merged(layer.nodes[picks], layer.states[picks], layer.expected[picks])
    going_on, steps = np.arange(len(totals)), np.zeros(len(totals))
    expected_steps = model.graph.mean_steps - model.graph.nodes[layer.nodes[0]].stage
    while len(layer) and not model.is_last(int(layer.nodes[0])):
        forks = decide_forks(decider, layer.nodes, layer.states)
        if not forks.solved.all():
            return Walk(np.full(teams, np.inf), np.ones(teams), trials + _without_decision(layer, forks))
        residuals, weights = _residuals(model, layer, forks)
        totals[going_on] += paths.factors * residuals[places]
        steps[going_on] += 1
        trials += layer.trials(np.argsort(-residuals)[: int(residuals.max() > 0)])
        picks = paths.draw(weights, forks.futures, forks.starts, places)
        if (discount := model.graph.nodes[layer.nodes[0]].criterion.discount) < 1:
            lasting = paths.thin(discount)
            going_on, picks = going_on[lasting], picks[lasting]
        layer, places = Layer.merged(forks.nodes[picks], forks.outgoing[picks], forks.futures[picks])
    lengths = np.ones(teams) if model.graph.cycle is None else steps[::TEAM] / expected_steps
    return Walk(totals.reshape(teams, TEAM).mean(axis=1), lengths, trials)
