"""The policy that a solve returns."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_sdro.common import drawing
from pyomo_sdro.common.arrays import Array
from pyomo_sdro.common.checks import is_count, is_number
from pyomo_sdro.common.text import PathLike
from pyomo_sdro.engine.parallel.workers import one_thread, start_workers
from pyomo_sdro.engine.stages.stage_data import StageData
from pyomo_sdro.errors import DataError, OptionError, PolicyError, SdroWarning, TooLargeError, listing
from pyomo_sdro.graph.names import Names, split
from pyomo_sdro.graph.outcomes import MOST_NUMBERS, Stream, generator, sampled
from pyomo_sdro.graph.paths import drawn
from pyomo_sdro.graph.scaling import Prepared, prepare
from pyomo_sdro.policy import scenarios as sources
from pyomo_sdro.policy import signature, storage
from pyomo_sdro.policy.controller import Controller, DecisionRule
from pyomo_sdro.policy.rollout import roll_out
from pyomo_sdro.policy.simulation import Simulation
from pyomo_sdro.policy.snapshot import Snapshot, plan_of, pools_of


class Decision(dict[str, float]):
    """One stage's variables by full name. A local name or a Pyomo variable works as a key too.

    Attributes:
        cost: The stage's own objective.
        state: What it hands on. Pass this, or the decision itself, to the next stage's `decide`.
    """

    def __init__(self, names: Names, values: Array, cost: float, state: dict[str, float]) -> None:
        super().__init__(zip(names.names, (values + 0.0).tolist(), strict=False))
        self._names, self.cost, self.state = names, cost, state

    def __getitem__(self, key: Any) -> Any:
        if key not in self._names:
            raise KeyError(str(key))
        full = [self._names.names[position] for position in self._names.positions(key)]
        return dict.get(self, full[0]) if len(full) == 1 else {split(name)[1]: dict.get(self, name) for name in full}


class FutureCost(NamedTuple):
    """The `value` of all later stages, and its derivative in each state: `slopes`, by full name."""

    value: float
    slopes: pd.Series


class Policy:
    """Decides in every stage, for outcomes that the solver has seen and for others.

    A stage is given as its Block, its name, its index if all stages are one indexed Stage, or else its position
    from zero. Values and states are dicts by local or full name, or by position.
    """

    def __init__(
        self, prepared: Prepared, snapshot: Snapshot, follows_plan: bool = True, lp_solver: str = "auto"
    ) -> None:
        self._prepared, self._snapshot, self._follows_plan, self._lp_solver = (
            prepared,
            snapshot,
            follows_plan,
            lp_solver,
        )

    @cached_property
    def _rule(self) -> DecisionRule:
        prepared, snapshot, origin = self._prepared, self._snapshot, self._snapshot.origin
        solved = prepared.graph if origin.lookahead else None
        if solved is not None and origin.samples is not None:
            solved = sampled(solved, origin.samples, origin.seed, origin.replication)
        plan = plan_of(snapshot, prepared) if self._follows_plan else {}
        return DecisionRule(prepared, solved, pools_of(snapshot, prepared), plan, self._lp_solver)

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
            seed: Equal seeds draw equal paths, whatever the policy. They are independent of the solver's sample.
            distribution: Draw from this instead: another model, or `{name of a RandomVar: distribution}`.
            variables: The variables to keep in the frame. By default, all.
            duals: Add each constraint's dual to the frame: the objective's derivative in its right-hand side.
            allow_infeasible: Count a path without a feasible decision as infinitely bad, instead of raising.
            workers: A number of processes, or a Dask client.
        """
        graph = self._prepared.declared
        if not is_count(seed, 0):
            raise OptionError(f"seed must be a whole number of at least 0, not {seed!r}.")
        rng = generator(int(seed), Stream.SIMULATION)
        if not is_number(paths):
            if distribution is not None:
                raise OptionError("Give either the paths themselves or a distribution to draw them from, not both.")
            scenarios = sources.given(graph, paths)
        elif not is_count(paths):
            raise OptionError(f"paths must be a positive whole number or a table of paths, not {paths!r}.")
        elif distribution is None:
            scenarios = drawn(graph, int(paths), rng)
        else:
            scenarios = sources.drawn_from(graph, distribution, int(paths), rng)
        kept = self._kept(variables)
        if len(scenarios) * sum(map(len, kept)) > MOST_NUMBERS:
            raise TooLargeError(
                "So many paths of all variables do not fit in memory. Pass variables=[...], or fewer paths."
            )
        with one_thread():
            trace = roll_out(self._rule, scenarios, kept, duals, start_workers(workers))
        if trace.reasons and not allow_infeasible:
            path = min(trace.reasons)
            raise PolicyError(
                f"The policy has no decision on {len(trace.reasons)} of {len(scenarios)} paths. On path {path}, "
                f"{trace.reasons[path]} Add a penalised slack to the model, or pass allow_infeasible=True."
            )
        return Simulation(graph, scenarios, kept, trace)

    def _variables(self, at: int) -> Names:
        stage = self._prepared.declared.stages[at]
        return Names(stage.columns[: stage.declared], stage.name, f"the variables of stage {stage.name}")

    def _kept(self, variables: Sequence[Any] | None) -> list[Any]:
        if variables is None:
            return [np.arange(stage.declared) for stage in self._prepared.declared.stages]
        keys = [variables] if isinstance(variables, str) else list(variables)
        known = [self._variables(at) for at in range(len(self.stages) if keys else 0)]
        if unknown := [str(key) for key in keys if not any(key in names for names in known)]:
            raise DataError(f"No stage has a variable called {listing(unknown)}.")
        kept = [sorted({at for key in keys if key in names for at in names.positions(key)}) for names in known]
        return [np.array(columns, dtype=np.int64) for columns in kept or [[]] * len(self.stages)]

    def _place(self, stage: Any) -> int:
        names = self.stages
        indexed = (
            {split(name)[1]: at for at, name in enumerate(names)}
            if len({split(name)[0] for name in names}) == 1
            else {}
        )
        label = str(getattr(stage, "name", stage))
        if label in names:
            return names.index(label)
        if label in indexed:
            return indexed[label]
        if is_count(stage, 0) and stage < len(names) and not any(str(key).lstrip("-").isdigit() for key in indexed):
            return int(stage)
        raise PolicyError(f"There is no stage {label}. The stages are {listing(names)}.")

    def _state(self, at: int, state: Any) -> Array:
        """The state that stage `at` hands on, in the graph's units. Its own cost, if part of that, defaults to zero."""
        if at < 0:
            return np.zeros(0)
        stage, lifted = self._prepared.declared.stages[at], self._prepared.graph.stages[at]
        state, names = (
            getattr(state, "state", {} if state is None else state),
            Names(stage.state_names, stage.name, f"the states after stage {stage.name}"),
        )
        cost = 0.0
        if (
            hasattr(state, "items")
            and not isinstance(state, pd.Series)
            or isinstance(state, pd.Series)
            and state.index.dtype.kind != "i"
        ):
            cost, own = self._prepared.declared.sense * dict(state.items()).get("stage_cost", 0.0), self._variables(at)
            state = {
                str(key): value
                for key, value in state.items()
                if key in names or not (key in own or str(key) == "stage_cost")
            }
        values, data = names.vector(state), StageData(stage)
        inside = values.clip(data.lower[stage.state], data.upper[stage.state])
        values = np.where(
            np.abs(inside - values) <= 1e-6 * (1 + np.abs(inside)), inside, values
        )  # another solver's rounding
        return np.append(values, [cost] * lifted.hands_on_cost) / self._prepared.state_units(at)

    def _node(self, at: int, node: Any, point: Array | None = None) -> int:
        graph = self._prepared.graph
        layer, dependent = graph.layers[at], graph.stages[at].dependent
        if node is not None:
            return sources.node_named(graph, at, node)
        if len(layer) > 1 and at < len(graph.stages) - 1:
            layer = [
                each
                for each in layer
                if point is not None and np.allclose(graph.nodes[each].values, point[dependent], rtol=1e-9, atol=0)
            ]
            if len(layer) != 1:
                names = listing([graph.nodes[each].name for each in layer or graph.layers[at]])
                raise PolicyError(f"Say which node of stage {graph.stages[at].name} is meant: node= one of {names}.")
        return layer[0]

    def decide(self, stage: Any = None, state: Any = None, values: Any = None, node: Any = None) -> Decision:
        """Return the decision of one stage: by default, the first.

        Args:
            stage: The stage that decides.
            state: The earlier stages' variables that it needs, or the previous stage's `Decision`.
            values: Its random values. Those that a tree or chain gives default to the node's.
            node: The tree node or Markov state, where the values do not tell.
        """
        prepared, at = self._prepared, 0 if stage is None else self._place(stage)
        problem, lifted, names = (
            prepared.declared.stages[at],
            prepared.graph.stages[at],
            sources.random_names(prepared.graph.stages[at]),
        )
        values = {} if values is None else values
        if hasattr(values, "items") and not isinstance(values, pd.Series):
            known = names.assign(values)
            if node is not None or len(prepared.graph.layers[at]) == 1:
                known = (
                    dict(
                        zip(problem.dependent.tolist(), prepared.graph.nodes[self._node(at, node)].values, strict=True)
                    )
                    | known
                )
            for factor in problem.noise:
                if (law := factor.law.finite()) is not None and len(law.points) == 1:
                    known = dict(zip(factor.positions.tolist(), law.points[0], strict=True)) | known
            names.require(known)
            values = [known[position] for position in range(len(names.names))]
        point, incoming = names.vector(values), self._state(at - 1, state)
        made = Controller(self._rule).decide(at, np.array([self._node(at, node, point)]), point[None], incoming[None])
        if made.reasons:
            raise PolicyError(f"The policy has no decision: {made.reasons[0]}")
        decision, sense = made.decisions[0] * prepared.units.columns[at], prepared.declared.sense
        before = (incoming * prepared.state_units(at - 1))[None, : problem.incoming]
        cost = (
            sense * float(problem.cost_of(decision[None, : len(problem.columns)], before, problem.fill(point[None]))[0])
            + 0.0
        )
        handed = dict(zip(lifted.state_names, decision[lifted.state].tolist(), strict=True))
        return Decision(
            self._variables(at), decision, cost, handed | ({"stage_cost": cost} if lifted.hands_on_cost else {})
        )

    def future_cost(self, stage: Any, state: Any = None, node: Any = None) -> FutureCost:
        """Return the value of all stages after this one, at the state that it hands on, and the slopes there.

        For a reservoir, the negative slope is the water value. A policy with cuts knows the value from the
        optimistic side, and closely only near the states that it visits. An infeasible state is infinitely bad.
        """
        prepared, at = self._prepared, self._place(stage)
        value, slopes = Controller(self._rule).future_cost(self._node(at, node), self._state(at, state))
        names = prepared.declared.stages[at].state_names
        slopes = prepared.declared.sense * prepared.units.cost * slopes / prepared.state_units(at) + 0.0
        return FutureCost(prepared.user_value(value), pd.Series(slopes[: len(names)], index=list(names), name="slope"))

    def plot_future_cost(
        self, stage: Any, variable: Any = None, values: Any = None, state: Any = None, node: Any = None, ax: Any = None
    ) -> Any:
        """Draw the future cost against one state, at these `values` of it, and return the Matplotlib axes.

        By default the state runs between its bounds, and the others are at their mean over simulated paths.
        """
        return drawing.draw(self, self._place(stage), variable, values, state, node, ax)

    def save(self, path: PathLike) -> None:
        """Write the policy to a file, which is replaced whole or not at all."""
        storage.write(path, self._snapshot, self._signature)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_rule"}

    def __repr__(self) -> str:
        cuts = sum(len(node.cuts.lower) for node in self._snapshot.nodes.values())
        return f"<Policy from {self._snapshot.origin.solver}: {len(self.stages)} stages, {cuts} cuts>"


def load_policy(path: PathLike, model: Any) -> Policy:
    """Read a saved policy, for a model with the same stages, variables and random values.

    If the model's data have changed, the policy still decides, with its old future costs, and a warning says so.
    """
    snapshot, graph = storage.read(path), sources.graph_of(model)
    if graph is None:
        raise PolicyError(f"load_policy(path, model) needs the Pyomo model, not {type(model).__name__}.")
    prepared, saved = prepare(graph), snapshot.signature or {}
    present = signature.signature(prepared)
    if difference := signature.other_structure(saved, present):
        raise PolicyError(f"The policy in {path} is for another model: {difference}.")
    if changes := signature.other_data(saved, present):
        message = f"Since the policy in {path} was solved, these have changed: {listing(changes)}."
        warnings.warn(f"{message} Its future costs are the old ones.", SdroWarning, stacklevel=2)
    return Policy(prepared, snapshot, follows_plan=not changes)
