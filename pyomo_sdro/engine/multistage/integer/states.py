"""Which states integers depend on, and whether cuts can close the gap in them."""

import numpy as np

from pyomo_sdro.common.arrays import Array, BoolArray
from pyomo_sdro.engine.control.run import Findings
from pyomo_sdro.engine.multistage.integer.encoding import Encoding
from pyomo_sdro.engine.multistage.integer.ranges import Ranges, state_ranges
from pyomo_sdro.engine.stages.mixed.lagrangian import constraining
from pyomo_sdro.engine.stages.value_model import ValueModel
from pyomo_sdro.errors import listing
from pyomo_sdro.risk.kinked import Kinked


class IntegerStates:
    """Nothing is worked out for a model whose later stages are continuous."""

    def __init__(self, model: ValueModel) -> None:
        self._model, stages = model, model.graph.stages
        self._last = max((at for at, stage in enumerate(stages) if stage.integer.any()), default=-1)
        if model.graph.cycle is not None and self._last >= model.graph.cycle.start:
            self._last = len(stages)
        self._ranges: list[Ranges] = []
        self._encodings: dict[int, Encoding] = {}

    def concern(self, node: int) -> bool:
        """Whether integers are decided after the node."""
        return self._model.graph.nodes[node].stage < self._last

    def explain(self, found: Findings) -> None:
        """Tell the user of a run that has stalled which states keep its gap open."""
        if found.stopped_by == "stalled" and (why := self._why_open()):
            if found.gap_estimate is None:
                lacking = "No policy was found that has an integer decision in every outcome."
                found.note = lacking if found.objective == np.inf else ""
            found.note = f"{found.note} {why}".strip()

    def _why_open(self) -> str:
        """Name the states that no cut can single out, if there are any."""
        stages = self._model.graph.stages
        names = [
            stages[at].state_names[place]
            for at in range(min(self._last, len(stages)))
            for place in np.flatnonzero(self._encoding(at).uncounted)
        ]
        declared = [name for name in dict.fromkeys(names) if name != "stage_cost"]
        if not names:
            return ""
        if not declared:
            return (
                "The risk measure's target makes the future cost depend on the cost so far, and integers decided later "
                "keep it from being convex in that. The bound holds."
            )
        return (
            f"Integers are decided after {listing(declared)}, so the future cost is not convex in them. The bound "
            "holds. The gap closes if they are made integers with bounds."
        )

    @property
    def later(self) -> bool:
        """Whether integers are decided after the first stage."""
        return self._last > 0

    @property
    def most_states(self) -> int:
        """How many states of any one stage the future cost is not linear in."""
        encodings = map(self._encoding, range(min(self._last, len(self._model.graph.stages))))
        return max((int(each.free[: len(each.linear)].sum()) for each in encodings), default=0)

    def snapped(self, stage: int, states: Array) -> Array:
        """States (..., states) that a stage hands on, without the rounding errors of the counted ones."""
        return self._encoding(stage).snapped(states) if stage < self._last else states

    @property
    def closes(self) -> bool:
        """Whether cuts can meet the future cost at every state."""
        return not self._why_open()

    def _encoding(self, stage: int) -> Encoding:
        """Of the state that a stage hands on."""
        if stage not in self._encodings:
            model = self._model
            if 0 <= stage < self._last:
                self._ranges = self._ranges or state_ranges(model, self._last - 1)
                ranges, linear = self._ranges[stage], self._linear(stage)
            else:  # no digits are needed, so nothing need be known
                none = np.full(len(model.graph.stages[stage].state) if stage >= 0 else 0, np.nan)
                ranges, linear = Ranges(none, none, none, none), np.ones(len(none), dtype=bool)
            self._encodings[stage] = Encoding(ranges, linear, model.magnitude)
        return self._encodings[stage]

    def _linear(self, stage: int) -> BoolArray:
        """The states in no row of the next stage, and the cost so far if every measure takes a constant outside."""
        graph = self._model.graph
        linear = ~constraining(self._model.data[graph.following(stage)])
        if graph.stages[stage].hands_on_cost:
            risks = [node.criterion.risk for node in graph.nodes if node.stage > stage or graph.cycle]
            linear[-1] |= not any(isinstance(risk, Kinked) and risk.fixed_threshold is not None for risk in risks)
        return linear
