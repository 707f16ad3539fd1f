"""When each number that differs between the scenarios is learnt.

A constraint's numbers are learnt in its period, and a bound in its variable's. A cost is learnt with the latest
variable that it multiplies, and so are the terms of a variable that only adds up costs. Stages count from zero.
"""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from pyomo_sdro.common.arrays import Array
from pyomo_sdro.conversion.dating.calendar import START
from pyomo_sdro.conversion.dating.rules import Dates
from pyomo_sdro.conversion.merging.curves import Slot
from pyomo_sdro.conversion.merging.params import VaryingParams, up_to_sign
from pyomo_sdro.conversion.merging.table import Combination, Table, absent_number, nonlinear_numbers
from pyomo_sdro.conversion.merging.written import PricedSum, Written, random_sums, share

_OF_COST = "it is a cost, and is learnt with the latest variable that it multiplies"
_OF_ROW = "it is learnt in the period of its constraint"
_OF_BOUND = "it is learnt with the variable that it bounds or fixes"
UNDATED = "it belongs to no period, so nobody decides knowing it until the other data tell it"
_MOST_STAGES = 2  # in one curve. With more, it holds a sum over time, whose factors may be learnt one by one.


@dataclass(eq=False)
class Piece:
    """A number, or the part of one that is learnt in one stage."""

    combination: Combination
    values: Array  # (scenarios,)
    stage: int | None  # that learns it. None: it tells nobody anything, and waits until it is known.
    why: str
    earliest: int = 0  # the first stage that can use it
    deadline: int | None = None  # the stage that has to know it
    other: int | None = None  # the stage of another reading that remains
    late: bool = False  # whether it is a part that is learnt after its variable

    @property
    def is_random(self) -> bool:
        return bool((self.values != self.values[0]).any())


class Timing:
    """The pieces of each column of the table that differs.

    Attributes:
        stages: The stage that each variable is about.
        row_stages: The stage in which each row that has pieces is complete.
        param_stages: The stage of each member of a Param that varies and has a time index.
        costs: The rows of the totals that are seen through.
        sums: For each row that is read term by term, its sums with a random price.
    """

    def __init__(self, table: Table, dates: Dates, params: VaryingParams, as_written: bool) -> None:
        """Without `as_written`, a cost is not taken apart. That serves where the nodes are given."""
        self._table = table
        self._dates = dates
        self._params = params
        self._as_written = as_written
        self.first_random = 0 if dates.has_periods else 1  # the first of the stages that `first` lists is the start
        self._stage_of = dates.calendar.stage_of
        self._starts = table.places.starts()
        self._variables: list[int] = table.places.variables.tolist()
        self.pieces: dict[int, list[Piece]] = {}
        self._final: list[Piece] = []  # the coefficients of totals that may be data of their own, last stage
        periods = ((match.key, dates.axes.latest(match.member)) for match in params.all)
        self.param_stages = {key: self._stage_of[period] for key, period in periods if period is not None}
        self.row_stages: dict[int, int] = {}
        self.sums: dict[int, dict[Hashable, list[PricedSum]]] = {}
        self.stages = [self._stage_of[dates.concerns(variable)] for variable in range(len(dates.decided))]
        if not dates.has_periods:
            self._date_unlisted_fixed_variables()
        self._defining = {total.row: variable for variable, total in dates.totals.items() if variable in dates.sums}
        self.costs = self._sums_of_costs()
        self._date_bounds()
        for at, row in enumerate(dates.outline.rows):
            if row.varies:
                self._date_row(at)
        self._date_objective()
        self._date_nonlinear_terms()
        self._consult_values()

    def _piece(self, combination: Combination, stage: int | None, why: str, earliest: int = 0) -> Piece:
        if stage is None or stage < self.first_random:
            stage, why = None, UNDATED
        return Piece(combination, self._table.sum(combination), stage, why, max(earliest, 0))

    def _add(self, column: int, stage: int | None, why: str, earliest: int = 0) -> Piece:
        self.pieces[column] = [piece := self._piece({column: 1.0}, stage, why, earliest)]
        return piece

    def _differing(self, columns: range | tuple[int, ...]) -> list[int]:
        return [column for column in columns if self._table.differs[column]]

    def _coefficients(self, row: int) -> range:
        return range(self._starts[row], self._starts[row + 1])

    def series(self, variable: int) -> Hashable:
        """Equal for the variables that differ only in time, as far as that is known."""
        dates = self._dates
        return dates.labelling.series[variable] if dates.has_periods else dates.outline.variables[variable].family

    def _date_unlisted_fixed_variables(self) -> None:
        """Nobody lists a fixed variable. It keeps the date that its place among the listed ones gives it."""
        outline, stated = self._dates.outline, self._dates.stated
        unlisted = [each for each, fixed in enumerate(outline.fixed) if fixed and each not in stated]
        families = {outline.variables[each].family for each in unlisted}
        known: dict[tuple[str, int], dict[Hashable, set[int]]] = defaultdict(dict)  # the stages of each label
        for variable, member in enumerate(outline.variables) if unlisted else ():
            if member.family in families:
                for position, label in enumerate(member.labels):
                    own = known[member.family, position].setdefault(label, set())
                    own.update([self.stages[variable]] if variable in stated or not outline.fixed[variable] else [])
        by_label = {key: _stages_by_label(labels, self._dates.calendar.last) for key, labels in known.items()}
        for variable in unlisted:
            member = outline.variables[variable]
            found = (by_label[member.family, at].get(label) for at, label in enumerate(member.labels))
            self.stages[variable] = max((stage for stage in found if stage is not None), default=START)

    def _label_stage(self, variable: int) -> int | None:
        """For a level that is set a period ahead, the stage of its own label, if that is another."""
        dates = self._dates
        if variable not in dates.levels.moved:
            return None
        stage = self._stage_of[dates.labelling.variables[variable] or 0]
        return stage if stage != self.stages[variable] else None

    def _own_number(self, piece: Piece, variable: int) -> None:
        """The cost or the bound of such a level may be data of the period that sets it, or of the next."""
        if (stage := self._label_stage(variable)) is not None and variable not in self._dates.outline.observed:
            piece.stage, piece.other = stage, piece.stage
            piece.deadline = None if piece.deadline is None else stage

    def _date_bounds(self) -> None:
        dates, places = self._dates, self._table.places
        lower, upper = places.bounds(0)
        differs = self._table.differs[lower:upper] | self._table.differs[upper:]
        for variable in np.flatnonzero(differs).tolist():
            stage = max(self.stages[variable], dates.stage(variable))
            for column in self._differing(places.bounds(variable)):
                piece = self._add(column, stage, _OF_BOUND, dates.stage(variable))
                piece.deadline = piece.stage
                self._own_number(piece, variable)

    def _sums_of_costs(self) -> set[int]:
        """The rows of totals that plainly add up costs over time. A final wealth or stock has data of its own."""
        dates, outline = self._dates, self._dates.outline
        only_totals = all(each in dates.totals or outline.fixed[each] for each in outline.objective)
        terms = {at: [v for v in outline.rows[at].terms if v not in dates.totals] for at in self._defining}
        peers: dict[Hashable, set[int]] = defaultdict(set)
        for at, total in self._defining.items():
            peers["" if only_totals else outline.variables[total].family].update(self.stages[v] for v in terms[at])
        plain = set()
        for at, total in self._defining.items():
            family = outline.variables[total].family
            if any(outline.variables[each].family == family for each in terms[at]):
                continue  # it continues a series, as a stock does
            several = len(peers["" if only_totals else family]) > 1
            has_peers = only_totals or len(outline.variables[total].labels) > 0
            if dates.has_periods or (several and has_peers) or self._spans_time(terms[at]):
                plain.add(at)
        return plain

    def _spans_time(self, variables: list[int]) -> bool:
        """Whether one series has members in several stages."""
        series = {(self.series(variable), self.stages[variable]) for variable in variables}
        return len(series) > len({component for component, _ in series})

    def _stage_of_row(self, at: int) -> tuple[int, int | None]:
        """The stage in which a row's numbers are learnt, and that of another reading if one remains."""
        dates, row = self._dates, self._dates.outline.rows[at]
        latest = max((self.stages[variable] for variable in row.terms), default=START)
        own = dates.own_period(at)
        if at in dates.levels.unsure:
            return latest, self._stage_of[dates.levels.unsure[at]]
        if own is None or self._stage_of[own] == latest:
            return latest, None
        if (stage := self._stage_of[own]) > latest:  # it binds earlier decisions, unless nothing could respond then
            return (latest if row.equality and latest != START else stage), None
        later, present = ({self.series(v) for v in row.terms if self.stages[v] == s} for s in (latest, stage))
        if later <= present and present - later:  # its period's own variables, and a level from elsewhere
            return stage, None
        return latest, (stage if present - later else None)

    def _date_row(self, at: int) -> None:
        dates, row = self._dates, self._dates.outline.rows[at]
        stage, other = self._stage_of_row(at)
        decided = max((dates.stage(each) for each in row.terms if not dates.outline.fixed[each]), default=START)
        complete = self.row_stages[at] = max(stage, decided)
        ends = self._differing(self._table.places.ends(at))
        if at in self.costs:
            self._date_terms(at, deadline=None)
            for column in ends:
                self._add(column, None, UNDATED, complete)
            return
        for column in ends + self._differing(self._coefficients(at)):
            is_end = column in ends
            earliest = complete if is_end else dates.stage(self._variables[column])
            piece = self._add(column, stage if is_end else max(stage, earliest), _OF_ROW, max(earliest, stage))
            piece.deadline = complete if piece.stage is not None or row.equality else None
            piece.other = other
        if dates.own_period(at) is None:
            self._date_sum_over_time(at, stage)

    def _date_sum_over_time(self, at: int, stage: int) -> None:
        """The coefficients of a budget may be prices of their periods, or yields that only its end shows."""
        columns = self._differing(self._coefficients(at))
        is_total = at in self._defining
        if not is_total and not self._spans_time([self._variables[column] for column in columns]):
            return
        whole = {column: self.pieces[column][0] for column in columns}
        self._date_terms(at, deadline=self.row_stages[at])
        for column, late in whole.items():
            (own, *priced) = self.pieces[column]
            if priced or own.stage in (None, stage):
                if not priced:
                    self.pieces[column] = [late]
            elif self._dates.has_periods:
                own.other = stage
            else:
                late.other = own.stage
                self._final += [late] * is_total
                self.pieces[column] = [late]

    def _date_objective(self) -> None:
        row = self._table.places.row_count - 1
        self._date_terms(row, deadline=None)
        for column in self._differing(self._table.places.ends(row)):
            self._add(column, None, UNDATED)

    def _date_nonlinear_terms(self) -> None:
        numbers = [nonlinear_numbers(reading) for reading in self._table.readings]
        for key, number in {key: number for own in reversed(numbers) for key, number in own.items()}.items():
            column = self._table.add(key, [own.get(key, absent_number(key, number)) for own in numbers])
            values = self._table.column(column)
            if (values == values[0]).all():
                continue
            if isinstance(key, Slot):
                self._date_number_in_curve(column, key)
            else:
                stage = max(self.stages[variable] for variable in key[1])
                self._add(column, stage, _OF_COST, stage)

    def _date_number_in_curve(self, column: int, slot: Slot) -> None:
        """It is learnt with its constraint. In a cost or a sum over time, that is with its curve's latest variable."""
        dates = self._dates
        variables = self._table.curves[slot.row][slot.curve].variables
        stages = {self.stages[each] for each in variables if not dates.outline.fixed[each]}
        latest = max(stages, default=START)
        is_cost = slot.row not in self.row_stages or slot.row in self.costs
        if is_cost:
            piece = self._add(column, latest, _OF_COST, latest)
        else:
            stage, other = self._stage_of_row(slot.row)
            piece = self._add(column, max(stage, latest), _OF_ROW, max(stage, latest))
            piece.deadline = self.row_stages[slot.row] if piece.stage is not None else None
            piece.other = other
            if dates.own_period(slot.row) is None and self._is_sum_of_curves_over_time(slot.row):
                piece.other = latest
        atom = slot.path[-1]
        if slot.role == "factor" and isinstance(atom, int) and len(stages) > _MOST_STAGES:
            piece.other = self.stages[atom]

    def _is_sum_of_curves_over_time(self, row: int) -> bool:
        curves = self._table.curves[row].values()
        return self._spans_time([max(curve.variables, key=self.stages.__getitem__) for curve in curves])

    def _date_terms(self, row: int, deadline: int | None) -> None:
        """Date a sum of costs term by term."""
        columns = {self._variables[column]: column for column in self._coefficients(row)}
        late: dict[int, dict[int, Combination]] = defaultdict(lambda: defaultdict(dict))  # by variable and stage
        if self._as_written and self._differing(self._coefficients(row)):
            written = [Written(reading, row, self.stages) for reading in self._table.readings]
            self.sums[row] = random_sums(written)
            for key, sums in self.sums[row].items():
                for variable in sums[0].terms:
                    if variable in columns and self.stages[variable] < sums[0].stage:
                        values = [share(each, key, sums, variable) for each in written]
                        late[variable][sums[0].stage][self._table.add(("sum", row, key, variable), values)] = 1.0
        for variable, column in columns.items():
            if not self._table.differs[column] and variable not in late:
                continue
            parts = late.get(variable, {})
            decided = self._dates.stage(variable)
            rest = {column: 1.0} | {extra: -1.0 for part in parts.values() for extra in part}
            own = self._piece(rest, self.stages[variable], _OF_COST, decided)
            self._own_number(own, variable)
            self.pieces[column] = [own, *(self._piece(part, at, _OF_COST, decided) for at, part in parts.items())]
            for piece in self.pieces[column]:
                piece.deadline = deadline
                piece.late = piece is not own

    def _consult_values(self) -> None:
        """A Param's index dates its values. So does a firmly dated number, where the same one is in doubt."""
        pieces = [piece for own in self.pieces.values() for piece in own if piece.is_random]
        for piece in pieces if self._dates.has_periods else ():
            self._consult_params(piece)
        final = set(self._final)
        if final and not any(piece.stage == self._final[0].stage for piece in pieces if piece not in final):
            for piece in final:  # the other reading would leave their stage nothing to learn
                piece.other = None
        doubtful = [piece for piece in pieces if piece.other is not None]
        firm: dict[bytes, set[int | None]] = defaultdict(set)
        for piece in pieces if doubtful else ():
            if piece.other is None:
                firm[_up_to_scale(piece.values)].add(piece.stage)
        for piece in doubtful:
            if len(found := firm[_up_to_scale(piece.values)] & {piece.stage, piece.other}) == 1:
                piece.stage, piece.other = found.pop(), None

    def _consult_params(self, piece: Piece) -> None:
        stages = {self.param_stages.get(match.key, START) for match in self._params.find(piece.values)} - {START}
        readings = stages & {piece.stage, piece.other} or stages
        if len(readings) != 1:
            return
        (stage,) = readings
        if piece.deadline is not None and stage > piece.deadline:  # its constraint looks ahead
            piece.other = stage
            return
        if stage != piece.stage:
            piece.why = "it is learnt in the period of its Param"
        piece.stage, piece.other = stage, None


def _up_to_scale(values: Array) -> bytes:
    return up_to_sign((values / np.abs(values).max()).astype(np.float32))


def _stages_by_label(labels: dict[Hashable, set[int]], last: int) -> dict[Hashable, int]:
    """The stage of each label, if they tell the stage. One that only fixed members have follows the one before it."""
    distinct = set().union(*labels.values())
    if any(len(stages) > 1 for stages in labels.values()) or not distinct - {last}:
        return {}
    found = {}
    previous = START
    for label, stages in labels.items():
        following = START if previous == START else min(previous + 1, last)
        previous = found[label] = min(stages, default=following)
    return found
