"""One staged model from a model for each scenario."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC

from pyomo_sdro.common.arrays import Array
from pyomo_sdro.common.checks import is_count, normalised
from pyomo_sdro.conversion.dating.calendar import START
from pyomo_sdro.conversion.dating.doubts import Doubt, say, that_matter
from pyomo_sdro.conversion.dating.rules import Dates, Structure
from pyomo_sdro.conversion.members import free_name, require_concrete
from pyomo_sdro.conversion.merging.differences import Differences, Number
from pyomo_sdro.conversion.merging.histories import Histories, stated_paths
from pyomo_sdro.conversion.merging.knowledge import Knowledge
from pyomo_sdro.conversion.merging.outlines import (
    annotated_stages,
    in_first_scenario,
    listed_stages,
    outline_of_scenarios,
)
from pyomo_sdro.conversion.merging.params import VaryingParams
from pyomo_sdro.conversion.merging.processes import Regions, Tables, chain_of, give_distribution, tree_of
from pyomo_sdro.conversion.merging.readings import Reading, read
from pyomo_sdro.conversion.merging.recipe import Recipe
from pyomo_sdro.conversion.merging.recombining import Recombination
from pyomo_sdro.conversion.merging.table import Table
from pyomo_sdro.conversion.merging.timing import Piece, Timing
from pyomo_sdro.conversion.merging.writer import Writer, random_numbers
from pyomo_sdro.conversion.stages import Claims, origin_of
from pyomo_sdro.distributions.inputs import in_rows, numbers, plain
from pyomo_sdro.errors import DataError, ModelError, listing
from pyomo_sdro.modeling.stage import Stage


def from_scenarios(
    models: Any,
    first: Any = None,
    probabilities: Any = None,
    *,
    over: Any = None,
    times: Any = None,
    every: Any = None,
    when: Callable[[Any], Any] | None = None,
    dependence: str | int = "tree",
    tree: Any = None,
) -> pyo.ConcreteModel:
    """Return a new model with the scenarios' variables, constraints and objective, and the stages `model.stage[t]`.

    Whatever number differs between the scenarios is random. They stay as they are.

    Args:
        models: A list or dict of ordinary models of one structure.
        first: The variables that are decided at the start, or their names. Without `over`, a list of such lists gives
            the stages 1, 2 and so on, and a last one for all other variables. With neither `first`, `over` nor `when`,
            the stages and the tree are those of mpi-sppy's node lists.
        probabilities: One for each scenario, in order or by its key. By default they are mpi-sppy's, or else equal.
        over: The ordered set of periods, or its name.
        times: The other sets that count time, as for `add_stages`.
        every: How many periods make a stage, as for `add_stages`.
        when: A function from a variable of the first scenario to its period, or to None where the rules should decide.
        dependence: With "tree", scenarios share a node as long as their data agree. With "independent", the scenarios'
            data for a stage are that stage's outcomes, whatever came before. A number n gives a Markov chain with n
            nodes a stage: the scenarios in a node are its outcomes, and their moves give the transitions.
        tree: For each scenario, in order or by key, the names of its nodes. The root or the leaves may be left out.
            Data that cannot fit this tree are an error.
    """
    labelled = _labelled(models)
    weights = _probabilities(labelled, probabilities)
    if not (is_count(dependence) or (isinstance(dependence, str) and dependence in ("tree", "independent"))):
        raise ModelError(f"dependence must be 'tree', 'independent' or a number of nodes, not {dependence!r}.")
    if tree is not None and dependence != "tree":
        raise ModelError(f"tree= gives the nodes, so dependence={dependence!r} cannot. Leave one of them out.")
    with PauseGC():
        readings: list[Reading] = []
        for label, model in labelled.items():
            readings.append(read(str(label), model, readings[0] if readings else None))
        over, times = in_first_scenario(over, readings), in_first_scenario(times, readings)
        annotated = None
        if first is None and all(each is None for each in (over, when, times, every)):
            groups, annotated = annotated_stages(readings)
            structure = Structure(None, groups, None, None, None, "a node list of mpi-sppy names it")
        else:
            structure = Structure(over, listed_stages(readings, first, over is not None), times, every, when)
        merger = _Merger(readings, structure, dependence, nodes_are_given=annotated is not None or tree is not None)
        if tree is not None:
            merger.follow(stated_paths(tree, list(labelled), merger.stage_count, over is not None), strictly=True)
        elif annotated is not None and dependence == "tree":
            merger.follow([[*path, each.label] for path, each in zip(annotated, readings, strict=True)], strictly=False)
        model = merger.model(weights)
    say(merger.doubts)
    return model


def _labelled(models: Any) -> dict[Any, Any]:
    if hasattr(models, "parent_block") or isinstance(models, str) or not isinstance(models, Iterable):
        raise ModelError(f"from_scenarios takes a list or dict of models, not a {type(models).__name__}.")
    labelled = dict(models.items() if isinstance(models, Mapping | pd.Series) else enumerate(models))
    if not labelled:
        raise ModelError("from_scenarios needs at least one scenario.")
    for label, model in labelled.items():
        require_concrete(model, f"Scenario {label}")
    return labelled


def _probabilities(models: dict[Any, Any], given: Any) -> Array:
    what = "The probabilities of the scenarios"
    if given is None:
        marks = {label: getattr(model, "_mpisppy_probability", "uniform") for label, model in models.items()}
        unmarked = [label for label, mark in marks.items() if isinstance(mark, str) and mark == "uniform"]
        if 0 < len(unmarked) < len(marks):
            raise DataError(f"Scenario {unmarked[0]} has no probability, but others do. Give one to all or to none.")
        given = [1 / len(marks)] * len(marks) if unmarked else list(marks.values())
    weights = numbers(in_rows(plain(given, what), list(models), "The list of the scenarios' probabilities"), what)
    if weights.shape != (len(models),):
        raise DataError(f"There are {len(models)} scenarios and {weights.size} probabilities.")
    return normalised(weights, "the scenarios")


class _Merger:
    """Dates the scenarios' variables and numbers, and writes the staged model. Stages count from zero."""

    def __init__(
        self, readings: list[Reading], structure: Structure, dependence: str | int, nodes_are_given: bool
    ) -> None:
        self._dependence = dependence
        # On a tree of listed stages a node knows its whole history, so each constraint can keep its numbers together.
        self._is_listed_tree = structure.over is None and dependence == "tree"
        # A variable that has one fixed value stays in its curves, since a cycle may put another in its place.
        constant = np.all([each.fixed & (each.lower == readings[0].lower) for each in readings], axis=0)
        readings = [each.with_data_in_curves(constant) for each in readings]
        self._table = Table([reading.folded() for reading in readings] if self._is_listed_tree else readings)
        self._params = VaryingParams([reading.model for reading in readings])
        outline = outline_of_scenarios(readings, self._table, [match.member for match in self._params.all])
        self._dates = Dates(readings[0].model, outline, structure)
        if not self._is_listed_tree:
            self._dates.date_observations()
        self.stage_count = len(self._dates.calendar.stages)
        whole_costs = self._is_listed_tree and (nodes_are_given or self.stage_count == 2)
        self._timing = Timing(self._table, self._dates, self._params, as_written=not whole_costs)
        self.doubts: list[Doubt] = []
        if dependence != "tree":
            self.doubts += Recombination(self._table, self._dates, self._timing, self._params).split()
        self._knowledge = Knowledge(self._table, self._dates, self._timing)
        self._given: Histories | None = None

    def follow(self, paths: list[list[str]], strictly: bool) -> None:
        """Take these nodes. Unless `strictly`, a constraint on which a node's scenarios disagree holds for each."""
        self._given = Histories.by_names(paths)
        if strictly:
            self._knowledge.require_fit(self._given)

    def model(self, probabilities: Array) -> pyo.ConcreteModel:
        table, dates = self._table, self._dates
        histories, seen_in = self._settle_knowledge()
        differences = Differences(table, dates, self._params, seen_in)
        random = random_numbers(table, self._timing, differences)

        writer = Writer(table, dates, random)
        model = writer.model
        staged = Stage(dates.calendar.stages)
        model.add_component(free_name(model, "stage"), staged)
        stages = list(staged.values())
        declared = differences.declare(stages)
        claims = self._claims(writer.variables, writer.fill(), bool(declared[0]), random)
        claims.fill(stages)

        tables = [{name: np.column_stack([v.values for v in own]) for name, own in each.items()} for each in declared]
        regions = self._give_values(model, stages, tables, probabilities, histories)

        if not self._is_listed_tree:
            staged.conversion = claims.conversion(model, None, [])
        values = [value for each in declared for own in each.values() for value in own]
        chain = [(stage.name, own) for stage, own in zip(stages, regions, strict=False)]
        recipe = Recipe.of(table, self._timing, random, values, self._is_listed_tree, writer.variables, chain)
        reasons = {name: own[0].why for each in declared for name, own in each.items()}
        staged.origin = origin_of(dates, reasons, self.doubts, recipe)._replace(caveat=self._caveat())
        return model

    def _settle_knowledge(self) -> tuple[Histories | None, dict[Piece, int]]:
        """The nodes of a tree, if there is one, and the stage that sees each random piece. Notes what is in doubt."""
        knowledge = self._knowledge
        histories = None
        if self._dependence != "tree":
            seen_in = knowledge.by_stage()
            self.doubts += knowledge.doubts(None)
        else:
            histories = self._given or knowledge.histories()
            seen_in = knowledge.on_tree(histories, whole_rows=self._is_listed_tree)
            if self._given is None:
                self.doubts += knowledge.doubts(knowledge.histories(cautious=True))
        self.doubts += that_matter(self._dates.doubts, self._dates.calendar, set(seen_in.values()))
        return histories, seen_in

    def _claims(
        self, variables: list[Any], constraints: list[Any], first_is_random: bool, random: dict[int, Number]
    ) -> Claims:
        """A constraint with a period belongs to it, or to its latest variable or random value."""
        dates = self._dates
        learnt: dict[int | None, int] = {}
        for column, number in random.items():
            owner = self._table.row_of(column)
            learnt[owner] = max([learnt.get(owner, START), *(value.stage for value, _ in number.random)])
        claims = Claims(dates, variables, first_is_random)
        for at, row in enumerate(dates.outline.rows) if dates.has_periods else ():
            own = dates.own_period(at)
            latest = max([learnt.get(at, START), *map(dates.stage, row.terms)])
            stage = None if own is None or latest == START else max(dates.calendar.stage_of[own], latest)
            claims.add_row(at, constraints[at], stage)
        return claims

    def _give_values(
        self, model: Any, stages: list[Any], tables: list[Tables], probabilities: Array, histories: Histories | None
    ) -> list[Regions | None]:
        """Return the regions of a chain's nodes, if there is one."""
        one_branching = self.stage_count <= (2 if self._is_listed_tree else 1)
        if self._dependence == "independent" or one_branching or not (any(tables) or self._is_listed_tree):
            for stage, own in zip(stages, tables, strict=True):
                give_distribution(stage, own, probabilities)
            return []
        if histories is not None:
            tree = tree_of(histories, tables, probabilities)
            model.add_component(free_name(model, "tree"), tree)
            if self._given is None and (fan := tree._fan()) is not None:
                self._doubt_a_fan(*fan, "Pass dependence='independent', or a number of Markov nodes")
            return []
        assert not isinstance(self._dependence, str)
        chain, regions = chain_of(tables, probabilities, self._dependence)
        model.add_component(free_name(model, "chain"), chain)
        sizes = [len(each.centres) for each in regions if each is not None]
        if len(sizes) > 1 and min(sizes) == np.count_nonzero(probabilities):
            self._doubt_a_fan(sizes[0], sizes[0], "Pass a smaller number as dependence=")
        return regions

    def _doubt_a_fan(self, parting: int, count: int, advice: str) -> None:
        message = (
            f"The scenarios form a fan: {parting} of {count} part at the first branch, so the model knows their whole "
            f"future from there on, and its optimum is too good. {advice}. If it is meant, state it with tree=."
        )
        self.doubts.append(Doubt(["the scenarios"], message))

    def _caveat(self) -> str:
        if self._dependence == "tree" or self.stage_count < 3 or not (undated := self._knowledge.undated()):
            return ""
        return (
            f"from_scenarios found no period for {listing(undated, 3)}, and draws it with the last stage. That keeps "
            "its mean, but not its spread, which a measure or a set weighs. Write it period by period."
        )
