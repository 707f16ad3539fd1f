"""Settle which stage of the merged model sees each random number, and say where that stays in doubt."""

from collections import defaultdict

from pyomo_sdro.common.arrays import Array
from pyomo_sdro.conversion.dating.doubts import Doubt
from pyomo_sdro.conversion.dating.rules import Dates
from pyomo_sdro.conversion.merging.histories import Histories
from pyomo_sdro.conversion.merging.table import Table
from pyomo_sdro.conversion.merging.timing import Piece, Timing
from pyomo_sdro.errors import DataError


class Knowledge:
    def __init__(self, table: Table, dates: Dates, timing: Timing) -> None:
        self._table = table
        self._dates = dates
        self._timing = timing
        self._last = len(dates.calendar.stages) - 1
        self._pieces = [(column, piece) for column, own in timing.pieces.items() for piece in own if piece.is_random]

    def histories(self, cautious: bool = False) -> Histories:
        """The tree of the data. If `cautious`, a number in doubt is learnt in the later of its two stages."""
        learnt: list[list[Array]] = [[] for _ in range(self._last + 1)]
        for _, piece in self._pieces:
            if piece.stage is not None:
                learnt[max(piece.stage, piece.other or 0) if cautious else piece.stage].append(piece.values)
        return Histories.by_data(learnt, [reading.label for reading in self._table.readings])

    def doubts(self, histories: Histories | None) -> list[Doubt]:
        """On a tree, two readings agree where the earlier stage knows the number anyway."""
        found: dict[str, Doubt] = {}
        for column, piece in self._pieces:
            if (
                piece.stage is None
                or piece.other in (None, piece.stage)
                or (piece.other or 0) < self._timing.first_random
            ):
                continue
            if histories is None or histories.disagreement(piece.values, min(piece.stage, piece.other or 0)):
                family, name = self._owner(column)
                if family not in found:
                    found[family] = Doubt([family], self._message(name, piece, histories is not None))
        return list(found.values())

    def require_fit(self, histories: Histories) -> None:
        """A cost can wait for the stage that knows it, but a constraint or a bound cannot."""
        for column, piece in self._pieces:
            stage = self._last if piece.deadline is None else piece.deadline
            if pair := histories.disagreement(piece.values, stage):
                one, other = (self._table.readings[scenario].label for scenario in pair)
                names = histories.names[max(stage, 0)] or []
                raise DataError(
                    f"The data do not fit the tree: scenarios {one} and {other} share the node {names[pair[0]]}, but "
                    f"differ in {self._owner(column)[1]}, which that node has to know. Correct the tree or the data."
                )

    def on_tree(self, histories: Histories, whole_rows: bool) -> dict[Piece, int]:
        """A number waits for a stage whose nodes know it. With `whole_rows`, the rest of its row waits with it."""
        stages = {}
        together: dict[object, list[Piece]] = defaultdict(list)
        for column, piece in self._pieces:
            row = self._table.row_of(column)
            earliest = max(piece.earliest, piece.stage or 0, self._timing.first_random)
            if whole_rows and row in self._timing.row_stages:
                earliest = max(earliest, self._timing.row_stages[row])
                together[row].append(piece)
            elif (slot := self._table.slots.get(column)) is not None:
                together[slot.row, slot.curve].append(piece)
            stages[piece] = histories.first_known(piece.values, earliest)
        for pieces in together.values():
            stages |= dict.fromkeys(pieces, max(stages[piece] for piece in pieces))
        return stages

    def by_stage(self) -> dict[Piece, int]:
        """Where the stages are drawn one by one, what belongs to no period is drawn with the last."""
        return {piece: self._last if piece.stage is None else piece.stage for _, piece in self._pieces}

    def undated(self) -> list[str]:
        """The names of what has such numbers."""
        return list(dict.fromkeys(self._owner(column)[1] for column, piece in self._pieces if piece.stage is None))

    def _owner(self, column: int) -> tuple[str, str]:
        """The family that a number belongs to, and words for its place."""
        places, reading, outline = self._table.places, self._table.readings[0], self._dates.outline
        is_extra = column >= places.size
        if is_extra and self._table.row_of(column) is None:
            return reading.owners[-1].name, f"a number in {reading.owners[-1].name}"
        row, variable = (self._table.row_of(column), None) if is_extra else places.place(column)[:2]
        if row is None:
            return outline.variables[variable or 0].family, f"a bound of {reading.variables[variable or 0].name}"
        name = reading.owners[row].name
        family = outline.rows[row].member.family if row < len(outline.rows) else name
        what = "the constant" if variable is None else f"the coefficient of {reading.variables[variable].name}"
        return family, f"{'a number' if is_extra else what} in {name}"

    def _message(self, name: str, piece: Piece, on_tree: bool) -> str:
        taken, other = (self._dates.calendar.stages[stage or 0] for stage in (piece.stage, piece.other))
        ways = ["pass tree="] * on_tree + [
            "hold it in a Param that is indexed by the periods"
        ] * self._dates.has_periods
        if self._dates.levels.unsure:
            ways.append("date the level that its constraint sets with when=")
        return (
            f"In the scenarios, {name} may be data of stage {taken} or of stage {other}. It is taken to be learnt in "
            f"stage {taken}. To settle that, {', or '.join(ways) or 'pass over=, and hold it in a Param by period'}."
        )
