"""The policy that a solve returns."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sdro.backends.subsolver import Subsolver, chosen_subsolver, using
from pyomo_sdro.common import drawing
from pyomo_sdro.common.checks import is_count, is_number
from pyomo_sdro.common.text import PathLike
from pyomo_sdro.distributions.inputs import is_parameter, plain
from pyomo_sdro.engine.parallel.workers import one_thread, start_workers
from pyomo_sdro.errors import OptionError, PolicyError, SdroWarning, listing
from pyomo_sdro.graph.constraints import reported_columns
from pyomo_sdro.graph.outcomes import Stream, generator, has_many_paths
from pyomo_sdro.graph.paths import Scenarios, Start, drawn
from pyomo_sdro.policy import scenarios as sources
from pyomo_sdro.policy import signature, storage
from pyomo_sdro.policy.controller import Controller, DecisionRule
from pyomo_sdro.policy.decision import Decision, FutureCost, decide
from pyomo_sdro.policy.learned_cuts import LearnedCuts
from pyomo_sdro.policy.model_paths import ModelPath, along, as_models, read_model, unusable, widened_plan
from pyomo_sdro.policy.reading.arguments import (
    kept_columns,
    outgoing_state,
    stage_position,
)
from pyomo_sdro.policy.reading.histories import given
from pyomo_sdro.policy.reading.nodes import node_for, node_given
from pyomo_sdro.policy.reading.start import start_of
from pyomo_sdro.policy.reordering import in_present_order
from pyomo_sdro.policy.rollout import roll_out
from pyomo_sdro.policy.simulation import Simulation, require_room
from pyomo_sdro.policy.snapshot import Snapshot, plan_of, pools_of, terms_of
from pyomo_sdro.processes.records import Kept, from_record
from pyomo_sdro.reductions.chain import Prepared, prepare

__all__ = ["Decision", "FutureCost", "Policy", "load_policy"]


class Policy:
    """Decides in every stage, for outcomes that the solver has seen and for others.

    A stage is given as its Block, its name, its index if all stages are one indexed Stage, or else its position
    from zero. Values and states are dicts by local or full name, or by position.
    """

    def __init__(
        self,
        prepared: Prepared,
        snapshot: Snapshot,
        follows_plan: bool = True,
        lp_solver: str = "auto",
        *,
        subsolver: Subsolver | None = None,
    ) -> None:
        self._prepared = prepared
        self._snapshot = snapshot
        self._follows_plan = follows_plan
        self._lp_solver = lp_solver
        self._subsolver = subsolver

    @cached_property
    def _rule(self) -> DecisionRule:
        prepared, snapshot, origin = self._prepared, self._snapshot, self._snapshot.origin
        solved = origin.problem_solved(prepared.graph) if origin.lookahead else None
        plan = plan_of(snapshot, prepared) if self._follows_plan else {}
        return DecisionRule(
            prepared, solved, pools_of(snapshot, prepared), plan, self._lp_solver, terms_of(snapshot, prepared)
        )

    @cached_property
    def _learned(self) -> LearnedCuts:
        return LearnedCuts(self._rule)

    @cached_property
    def _signature(self) -> signature.Signature:
        return self._snapshot.signature or signature.signature(self._prepared)

    @property
    def stages(self) -> list[str]:
        """The names of the stages."""
        return [stage.name for stage in self._prepared.graph.stages]

    def simulate(
        self,
        paths: Any = 1000,
        seed: int = 0,
        *,
        stages: int | None = None,
        state: Any = None,
        start: Any = None,
        node: Any = None,
        distribution: Any = None,
        variables: Sequence[Any] | None = None,
        duals: bool = False,
        allow_infeasible: bool = False,
        workers: Any = 1,
    ) -> Simulation:
        """Follow the policy along paths.

        Args:
            paths: How many paths to draw from the declared distribution, or the paths themselves: a table with the
                columns `path`, `stage` and one for each random value; or one row a path, with a column for each stage.
                A column `probability` weighs the paths. "all" walks every scenario once, with its probability.
                After `add_stages` or `from_scenarios`, a list or dict of ordinary models gives one path each.
            seed: Equal seeds draw equal paths, whatever the policy. They are independent of the solver's sample.
            stages: How many stages each path has. By default all or, on a cycle, so many that the rest is negligible.
            state: Begin after the stage that hands this state on: a `Decision`, a row of a simulation's frame, or a
                dict. A dict of local names is the first stage's. The paths and their costs leave earlier stages out.
            start: The first stage to simulate, if not the one after the state's.
            node: The tree node or Markov state in which the state was handed on, by name or by a dict of its values.
            distribution: Draw from this instead: another model, or `{name of a RandomVar: distribution}`.
            variables: The variables to keep in the frame. By default, all.
            duals: Add each constraint's dual to the frame: the objective's derivative in its right-hand side.
                In a stage with integers the columns are `fixed_dual(...)`: duals with the integers fixed as decided.
            allow_infeasible: Count a path without a feasible decision as infinitely bad, instead of raising.
            workers: A number of processes, or a Dask client.
        """
        graph = self._prepared.declared
        if not is_count(seed, 0):
            raise OptionError(f"seed must be a whole number of at least 0, not {seed!r}.")
        rng = generator(int(seed), Stream.SIMULATION)
        paths = plain(paths, "The paths") if is_parameter(paths) else paths
        if stages is not None and not (is_count(stages) and stages <= (10**7 if graph.cycle else len(graph.stages))):
            most = "ten million" if graph.cycle else f"{len(graph.stages)}, since the model has no Cycle"
            raise OptionError(f"stages must be a whole number from 1 to {most}, not {stages!r}.")
        steps, origin = None if stages is None else int(stages), start_of(self._prepared, state, start, node)
        if graph.cycle is None and (steps or 0) > (left := len(graph.stages) - origin.stage):
            raise OptionError(f"stages is {steps}, but only {left} are left from {graph.stages[origin.stage].name} on.")
        policy, models = self, list[ModelPath]()
        if isinstance(paths, str):
            if paths != "all":
                raise OptionError(f"paths must be a positive whole number, 'all' or a table of paths, not {paths!r}.")
            scenarios = sources.all_paths(graph, distribution, steps, origin)
        elif not is_number(paths):
            if distribution is not None:
                raise OptionError("Give either the paths themselves or a distribution to draw them from, not both.")
            if (given_models := as_models(paths)) is None:
                scenarios = given(graph, paths, origin)
            else:
                models = [read_model(model, label, graph.source) for label, model in given_models.items()]
                policy, scenarios = self._along(models, origin)
                graph = policy._prepared.declared
            if (steps or 0) > len(scenarios.nodes):
                raise OptionError(f"stages is {steps}, but the paths given reach only {len(scenarios.nodes)}.")
            scenarios = replace(scenarios, nodes=scenarios.nodes[:steps], points=scenarios.points[:steps])
        elif not is_count(paths):
            raise OptionError(f"paths must be a positive whole number, 'all' or a table of paths, not {paths!r}.")
        elif distribution is None:
            scenarios = drawn(graph, int(paths), rng, steps, origin)
        else:
            scenarios = sources.drawn_from(graph, distribution, int(paths), rng, steps, origin)
        kept = kept_columns(graph, variables)
        kept = [np.append(kept[at], reported_columns(graph.constraints, at)) for at in scenarios.stages(graph)]
        require_room(graph, scenarios, kept, duals)
        with one_thread(), using(self._subsolver):
            if duals or scenarios.probabilities is not None:  # where exact values are expected
                trace = roll_out(policy._rule, scenarios, kept, duals, start_workers(workers))
            else:
                is_declared = is_number(paths) and distribution is None and origin.stage == 0
                trace = policy._learned.roll_out(scenarios, is_declared, kept, start_workers(workers))
        if trace.reasons and not allow_infeasible:
            path = min(trace.reasons)
            raise PolicyError(
                f"The policy has no decision on {len(trace.reasons)} of {len(scenarios)} paths. On path {path}, "
                f"{trace.reasons[path]} Add a penalised slack to the model, or pass allow_infeasible=True."
            )
        random = is_number(paths) and (distribution is not None or has_many_paths(graph, origin.parent))
        return Simulation(graph, scenarios, kept, trace, random, exact=isinstance(paths, str), models=models)

    def _along(self, models: list[ModelPath], start: Start) -> tuple["Policy", Scenarios]:
        """The paths that models stand for, and a policy that also takes those of their numbers that never varied."""
        graph = self._prepared.declared
        widened, scenarios = along(graph, models, start)
        if widened is graph:
            return self, scenarios
        snapshot = replace(self._snapshot, plan=widened_plan(self._snapshot.plan, graph, widened))
        if snapshot.origin.lookahead and any(node.criterion.ambiguity for node in graph.nodes):
            path = next(path for path in models if path.changes)  # the set would move the change in later stages
            raise unusable(next(iter(path.changes)), path.label)
        policy = Policy(prepare(widened), snapshot, self._follows_plan, self._lp_solver, subsolver=self._subsolver)
        return policy, scenarios

    def decide(self, stage: Any = None, state: Any = None, values: Any = None, node: Any = None) -> Decision:
        """Return the decision of one stage: by default, the first.

        Args:
            stage: The stage that decides.
            state: The earlier stages' variables that it needs, or the previous stage's `Decision`.
            values: Its random values. Those that a tree or chain gives default to the node's.
            node: The tree node or Markov state. By default the one with these values, or else the nearest.
        """
        at = 0 if stage is None else stage_position(self._prepared.declared, stage)
        with using(self._subsolver):
            return decide(self._rule, at, state, values, node)

    def future_cost(self, stage: Any, state: Any = None, node: Any = None) -> FutureCost:
        """Return the value of all stages after this one, at the state that it hands on, and the slopes there.

        For a reservoir, the negative slope is the water value. A policy with cuts knows the value from the
        optimistic side, and closely only near the states that it visits. An infeasible state is infinitely bad.
        A tree node or Markov state is given by its name, or by a dict of its values.
        """
        prepared, at = self._prepared, stage_position(self._prepared.declared, stage)
        position = node_for(prepared.graph, at, None) if node is None else node_given(prepared.declared, at, node)
        with using(self._subsolver):
            value, slopes = Controller(self._rule).future_cost(position, outgoing_state(prepared, at, state))
        names = prepared.declared.stages[at].state_names
        slopes = prepared.declared.sense * prepared.units.cost * slopes / prepared.state_units(at) + 0.0
        return FutureCost(prepared.user_value(value), pd.Series(slopes[: len(names)], index=list(names), name="slope"))

    def plot_future_cost(
        self, stage: Any, variable: Any = None, values: Any = None, state: Any = None, node: Any = None, ax: Any = None
    ) -> Any:
        """Draw the future cost against one state, at these `values` of it, and return the Matplotlib axes.

        By default the state runs between its bounds, and the others are at their mean over simulated paths.
        """
        return drawing.draw(self, stage_position(self._prepared.declared, stage), variable, values, state, node, ax)

    def save(self, path: PathLike) -> None:
        """Write the policy to a file, which is replaced whole or not at all."""
        storage.write(path, self._snapshot, self._signature)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_rule", "_learned")}

    def __repr__(self) -> str:
        cuts = sum(len(node.cuts.lower) for node in self._snapshot.nodes.values())
        return f"<Policy from {self._snapshot.origin.solver}: {len(self.stages)} stages, {cuts} cuts>"


def load_policy(path: PathLike, model: Any, *, subsolver: Any = None) -> Policy:
    """Read a saved policy, for a model with the same stages, variables and random values.

    If the model's data have changed, the policy still decides, with its old future costs, and a warning says so.
    It keeps the processes that it was fitted with, whatever history the model's are fitted to.
    The file names no solver: the policy decides with the built-in ones, unless `subsolver` is given as for `solve`.
    """
    stored = storage.read(path)
    fits = tuple(map(from_record, (stored.signature or {}).get("processes", ())))
    differences = []
    readings = []
    # Older files have level[t + 1] in the stage of its label, and squares that are multiplied out as they were written.
    for by_label in (False, True):
        graph = sources.graph_of(model, Kept(fits, always=True), by_label)
        if graph is None:
            raise PolicyError(f"load_policy(path, model) needs the Pyomo model, not {type(model).__name__}.")
        present = signature.signature(prepared := prepare(graph))
        snapshot = in_present_order(stored, prepared.declared, present)
        differences.append(signature.other_structure(snapshot.signature or {}, present))
        if differences[-1] is None:
            readings.append((signature.other_data(snapshot.signature or {}, present), graph, prepared, snapshot))
            if not (readings[-1][0] and any(stage.convex for stage in graph.stages)):
                break
    if not readings:
        raise PolicyError(f"The policy in {path} is for another model: {differences[0]}.")
    changes, graph, prepared, snapshot = min(readings, key=lambda reading: bool(reading[0]))
    if graph.fit is not None and graph.fit.overruled:
        message = (
            f"The policy in {path} keeps its own fit of {listing(list(graph.fit.overruled))}, which differs from the "
            "model's. Its first stage is still the last row of the old history. Solve anew to use the new fit."
        )
        warnings.warn(message, SdroWarning, stacklevel=2)
    if changes:
        message = f"Since the policy in {path} was solved, these have changed: {listing(changes)}."
        warnings.warn(f"{message} Its future costs are the old ones.", SdroWarning, stacklevel=2)
    chosen = chosen_subsolver(subsolver, any(stage.integer.any() for stage in graph.stages))
    return Policy(prepared, snapshot, not changes, "auto" if subsolver is None else "highs", subsolver=chosen)
