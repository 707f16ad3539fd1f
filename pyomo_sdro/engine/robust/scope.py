"""Refuse the models for which the search of a set would not be right."""

from typing import NamedTuple

import numpy as np

from pyomo_sdro.ambiguity.bounded import Bounded
from pyomo_sdro.ambiguity.wasserstein import Wasserstein
from pyomo_sdro.common.arrays import BoolArray
from pyomo_sdro.errors import ModelError, UnsupportedError, listing
from pyomo_sdro.graph.policy_graph import PolicyGraph
from pyomo_sdro.graph.stage import Kind, StageProblem


class _Searched(NamedTuple):
    """A searched set, with the words that its refusals use."""

    subject: str  # in the plural
    way_out: str
    moving: BoolArray  # the entries of the random vector that the search changes
    in_cost: BoolArray  # those of them in which it maximises the cost
    open_ended: BoolArray  # those that can go ever further out


def check_scope(graph: PolicyGraph, variant: str) -> None:
    for index, node in enumerate(graph.nodes):
        if not node.criterion.searched:
            continue
        stage = graph.stages[graph.next_stage(index)]
        searched = _of_regions(graph, index) if node.criterion.regions else _of_ambiguity(graph, index)
        if variant != "single_cut":
            raise UnsupportedError(
                f"variant={variant!r} keeps a variable for each outcome, but {searched.subject} in "
                f"{node.criterion.where} have no list of outcomes. Use variant='single_cut'."
            )
        later = [graph.stages[place] for place in graph.stages_after(node.stage)]
        _check_convex(stage, searched)
        _check_growth(stage, later, searched)
        if names := [each.columns[column] for each in later for column in np.flatnonzero(each.integer)]:
            raise UnsupportedError(
                f"{_capital(searched.subject)} need a cost that is convex in the random values of stage {stage.name}, "
                f"but the integer variables {listing(names)} are decided after those. {searched.way_out}"
            )


def _capital(words: str) -> str:
    return words[0].upper() + words[1:]


def _of_regions(graph: PolicyGraph, index: int) -> _Searched:
    moving, in_cost, open_ended = np.zeros((3, len(graph.stages[graph.next_stage(index)].random_names)), dtype=bool)
    later = graph.stages_after(graph.nodes[index].stage)
    curved_constraints = any(graph.stages[place].has_convex_constraints for place in later)
    for positions, region, has_distribution, _ in graph.nodes[index].criterion.regions:
        low, high = region.enclosing_ends
        moving[positions] = low < high
        in_cost[positions] = (low < high) & (not has_distribution)
        open_ended[positions] = np.isinf(high - low) & (curved_constraints or not has_distribution)
    way_out = "List the values that matter as a distribution instead, with WorstCase() as the measure."
    return _Searched("regions", way_out, moving, in_cost, open_ended)


def _of_ambiguity(graph: PolicyGraph, index: int) -> _Searched:
    criterion = graph.nodes[index].criterion
    ambiguity = criterion.ambiguity
    assert isinstance(ambiguity, Bounded)
    stage = graph.stages[graph.next_stage(index)]
    dimension = len(stage.random_names)
    subject = f"{type(ambiguity).__name__}'s bounds"
    way_out = "Leave bounds out to reweight the observations."
    if isinstance(ambiguity, Wasserstein):
        way_out = "Leave bounds out to reweight the observations, and list any further points in support=."
    if criterion.is_pointwise:
        subject = "Wasserstein balls of order inf"
        way_out = "Use order 1 without bounds, which reweights the observations."
    ends = ambiguity.ends(dimension)
    by_node = np.isnan(ends[0])
    if missing := [stage.random_names[at] for at in np.setdiff1d(np.flatnonzero(by_node), stage.dependent)]:
        raise ModelError(
            f"{type(ambiguity).__name__}'s bounds give no pair for {listing(missing)}. "
            "Give one, with None for an open end."
        )
    if not criterion.is_pointwise:
        between_nodes = isinstance(ambiguity, Wasserstein) and ambiguity.moves_to_ends(dimension)
        _check_nodes(graph, index, subject, by_node, between_nodes)
    movable = ambiguity.movable(dimension)
    open_ended = np.isinf(ends[1] - ends[0]) & (not criterion.is_pointwise)
    return _Searched(subject, way_out, movable, movable, open_ended)


def _check_nodes(graph: PolicyGraph, index: int, subject: str, by_node: BoolArray, between_nodes: bool) -> None:
    """Weight that leaves its observation must have a future. Only a ball in norm 1 moves it `between_nodes`."""
    stage = graph.stages[graph.next_stage(index)]
    if stage.node_noise:
        raise UnsupportedError(
            f"{subject} cannot be searched in stage {stage.name}, whose nodes have distributions of their "
            "own. Leave bounds out, and weight then moves between the outcomes of all nodes."
        )
    branches = len(graph.nodes[index].children) > 1 and not graph.is_last(graph.next_stage(index))
    if not between_nodes and (branches or by_node.any()):
        raise UnsupportedError(
            f"{subject} cannot move weight between the nodes of a tree or Markov chain in stage {stage.name}. Only "
            "Wasserstein can, in norm 1 on a box. Or leave bounds out, which reweights the nodes."
        )
    free = [stage.random_names[at] for at in stage.dependent if not by_node[at]]
    if free and branches:
        raise UnsupportedError(
            f"{subject} would move {listing(free)} to values that no node of the tree or Markov chain has, "
            f"and those have no future after stage {stage.name}. Give bounds as a dict that leaves those names out, "
            "and weight then moves between their nodes. Or leave bounds out."
        )


def _check_growth(stage: StageProblem, later: list[StageProblem], searched: _Searched) -> None:
    """A vanishing weight that moves ever further makes the worst case infinite if the cost outgrows the distance."""
    terms = [each.columns[column] for each in later for column in each.convex.columns]
    if terms and (names := [stage.random_names[at] for at in np.flatnonzero(searched.open_ended)]):
        raise UnsupportedError(
            f"{_capital(searched.subject)} leave an end open for {listing(names)}, and the worst case may then be "
            f"infinite, since the later stages hold {listing(terms, 2)}. Give both ends. {searched.way_out}"
        )


def _check_convex(stage: StageProblem, searched: _Searched) -> None:
    """The cost is convex in a random value that enters linearly, and multiplies no variable of its own stage."""

    def refuse(value: int, fault: str) -> UnsupportedError:
        return UnsupportedError(
            f"{_capital(searched.subject)} need a cost that is convex in {stage.random_names[value]}, but {fault}. "
            f"{searched.way_out}"
        )

    entries = stage.entries
    for entry, program in entries.formulas.programs.items():
        for operation, value in program:
            if operation == "random" and searched.moving[int(value)]:
                raise refuse(int(value), f"{stage.place(entry)} is not linear in it")
    places, values = entries.formulas.linear.nonzero()
    for cell in np.flatnonzero((entries.kind[places] == Kind.COST) & searched.in_cost[values]):
        variable = stage.columns[entries.column[places[cell]]]
        raise refuse(values[cell], f"it is in the cost of {variable}, which is decided after it")
    for cell in np.flatnonzero((entries.kind[places] == Kind.MATRIX) & searched.moving[values]):
        variable = stage.columns[entries.column[places[cell]]]
        constraint = stage.rows[entries.row[places[cell]]]
        raise refuse(values[cell], f"it multiplies {variable}, which is decided after it, in {constraint}")
