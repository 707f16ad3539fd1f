"""Notice a policy whose convex terms are steeper than any tangent that an LP can hold.

There an LP's value is only a lower bound. The cuts stay valid, but an objective that was summed from such values is not
the policy's, and a convex constraint need not be met.
"""

from collections.abc import Callable

import numpy as np

from pyomo_sdro.common.arrays import Array, distinct_rows
from pyomo_sdro.common.tolerances import INHERITED_VIOLATION
from pyomo_sdro.engine.control.run import Run
from pyomo_sdro.engine.lp.convex import tangents
from pyomo_sdro.engine.stages.cuts.generator import Refinement
from pyomo_sdro.engine.stages.decider import Decider
from pyomo_sdro.engine.stages.value_model import NO_STATE
from pyomo_sdro.graph.policy_graph import ROOT, PolicyGraph
from pyomo_sdro.graph.stage import StageProblem

_MOST_SOLVES = 5000  # after one node. Beyond that, only some of the states that reach it are followed.


class MissedTerms(Refinement):
    """Follows the policy once more after a run that claims its exact value, and withdraws the claim if need be."""

    @staticmethod
    def applies(graph: PolicyGraph) -> bool:
        terms = (stage.convex for stage in graph.stages if stage.convex)
        return graph.finite and any(
            (np.isfinite(tangents.steepest_slopes(each)) & ~each.is_norm).any() for each in terms
        )

    def drive(self, algorithm: Callable[[], None], run: Run) -> None:
        self.inner.drive(algorithm, run)
        found = run.found
        by_cuts = self.model.cut_count and found.stopped_by != "solved"  # One program reports true costs itself.
        if not (found.exact and np.isfinite(found.objective) and by_cuts):
            return
        allowed = INHERITED_VIOLATION + run.settings.tolerance * abs(found.objective)
        if (name := self._first_missed(run, allowed)) is not None:
            found.objective = np.inf
            found.stopped_by = "stalled"
            found.note = (
                f"On some path, {name} is infinite or too steep to be followed, so the policy's cost is not known. The "
                "bound holds. Keep that term's argument within a narrower range."
            )

    def _first_missed(self, run: Run, allowed: float) -> str | None:
        model = self.model
        decider = Decider(model)
        reaching: dict[int, list[Array]] = {ROOT: [NO_STATE[None]]}
        while reaching:
            node = min(reaching)
            states = np.vstack(reaching.pop(node))
            states = states[distinct_rows(states)[0]] if states.size else states[:1]
            branching = model.branching(node)
            stage = model.graph.stages[model.graph.next_stage(node)]
            states = states[:: 1 + len(states) * len(branching.outcomes.points) // _MOST_SOLVES]
            for child, members in branching.groups:
                if node == ROOT and len(branching.outcomes.points) == 1 and 0 in run.found.plan:
                    decisions = run.found.plan[0].decisions
                else:
                    pairs = np.tile(members, len(states)), np.repeat(states, len(members), axis=0)
                    solutions = decider.decide(child, branching.realisations, *pairs)
                    decisions = solutions.primal[solutions.status == 0]
                if (name := _missed(stage, decisions, allowed)) is not None:
                    return name
                if len(decisions) and not model.is_last(child):
                    reaching.setdefault(child, []).append(decisions[:, stage.state])
        return None


def _missed(stage: StageProblem, decisions: Array, allowed: float) -> str | None:
    """The name of a term that lies further above its nearest tangent than is allowed."""
    terms = stage.convex
    if not (terms and len(decisions)):
        return None
    planes = tangents.planes_at(terms, tangents.within_reach(terms, tangents.points_at(terms, decisions)))
    heights = planes.slopes * decisions[:, terms.forms] + planes.second_slopes * terms.seconds(decisions)
    missed = np.flatnonzero((terms.at(decisions) - heights > allowed).any(axis=0))
    return stage.columns[terms.columns[missed[0]]] if len(missed) else None
