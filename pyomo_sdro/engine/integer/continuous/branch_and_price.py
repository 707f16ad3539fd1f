"""Integer recourse after a continuous state: the dual decomposition of Carøe and Schultz, by column generation.

Within a box of states, Lagrangian cuts reach each outcome's convex envelope and no further. Smaller boxes have tighter
envelopes, so the search splits them, for as long as that pays. Here the state is all that the outcomes copy.
"""

import heapq
import itertools
from typing import NamedTuple

import numpy as np

from pyomo_sdro.common.arrays import Array
from pyomo_sdro.engine.control.run import Run
from pyomo_sdro.engine.control.verdicts import Infeasible
from pyomo_sdro.engine.integer.continuous.copies import Copies
from pyomo_sdro.engine.integer.continuous.lower_model import LowerModel
from pyomo_sdro.engine.integer.continuous.mixtures import Mixed, MixtureMaster, Points
from pyomo_sdro.engine.integer.continuous.repair import completed, repaired, rounded
from pyomo_sdro.engine.integer.continuous.trust_region import TrustRegion
from pyomo_sdro.engine.integer.recourse import IntegerRecourse
from pyomo_sdro.engine.integer.state_box import state_box
from pyomo_sdro.engine.stages.mixed.lagrangian import Priced, StateBox
from pyomo_sdro.engine.two_stage.minorants import Minorants
from pyomo_sdro.engine.two_stage.problem import TwoStage
from pyomo_sdro.risk.oracle import Weights

_MOST_ROUNDS = 100  # of pricing, in one part
_MOST_LINKS = 300_000  # outcomes times copies
_INHERITED = 8  # points for each outcome, on average, that a part hands to its halves


class Part(NamedTuple):
    """A box of first decisions, with what its parent has learnt."""

    bound: float
    number: int
    lower: Array  # (columns,)
    upper: Array  # (columns,)
    region: TrustRegion
    points: Points
    weights: list[Weights]


class BranchAndPrice:
    """`recourse` solves the second stage as it is, and `pricing` the one with the copies."""

    def __init__(
        self, problem: TwoStage, run: Run, copies: Copies, recourse: IntegerRecourse, pricing: IntegerRecourse
    ) -> None:
        self._problem, self._run, self._copies, self._recourse, self._pricing = problem, run, copies, recourse, pricing
        self._all = np.arange(len(recourse.branching.outcomes.points))
        self._open, self._numbers = list[Part](), itertools.count()
        self._least_left = np.inf  # the bound of the parts that are not split
        self._evaluated: set[bytes] = set()

    def search(self, cheap: Minorants) -> None:
        """Go on for as long as twice the rounds of pricing halve the gap."""
        run, found, first = self._run, self._run.found, self._run.iteration
        self._open, due, earlier = self._root(cheap), min(300, 5000 // len(self._all)), np.inf
        while self._open and not run.closed:
            self._process(heapq.heappop(self._open))
            if not self._open and self._least_left == np.inf == found.objective:
                name = self._problem.stage.name
                raise Infeasible(f"in stage {name}, no decision leaves every outcome an integer decision after it.")
            self._raise_bound(np.inf)
            if (rounds := run.iteration - first) >= due:
                gap = min(found.objective - found.bound, 1e300)
                if gap > earlier / 2:
                    return
                due, earlier = 2 * rounds, gap

    def _root(self, cheap: Minorants) -> list[Part]:
        """The box of all decisions that can beat the incumbent, unless it has no end or the master is too large."""
        problem, first, (_, columns, constraining) = self._problem, self._problem.master.program, self._copies
        if len(self._all) * len(columns) > _MOST_LINKS:
            return []
        lower, upper = first.lower.copy(), first.upper.copy()
        lower[first.shared], upper[first.shared] = state_box(problem, self._run.found.objective)
        if not np.isfinite(widths := (upper - lower)[columns][constraining]).all():
            return []
        values, slopes = cheap.at(problem.state(problem.solve_master().decision))
        slopes = np.pad(slopes, ((0, 0), (0, len(columns) - slopes.shape[1])))
        radii = (np.abs(slopes).mean(axis=0) + np.abs(first.cost[columns])) * constraining * 0.5
        radii[constraining] += 1e-3 * (1 + np.abs(values).mean()) / np.maximum(widths, 1e-3)
        region, weights = (
            TrustRegion(slopes, np.tile(radii, (len(values), 1))),
            [self._recourse.branching.weigh(values)],
        )
        nothing = Points(self._all[:0], slopes[:0], values[:0])
        return [Part(self._run.found.bound, next(self._numbers), lower, upper, region, nothing, weights)]

    def _raise_bound(self, current: float) -> None:
        waiting = self._open[0].bound if self._open else np.inf
        self._run.raise_bound(min(current, waiting, self._least_left, self._run.found.objective))

    def _beaten(self, part: Part) -> bool:
        return self._run.within_tolerance(part.bound, self._run.found.objective)

    def _box(self, part: Part) -> StateBox:
        """A state that constrains nothing has an exact slope, and its copy is held at zero."""
        _, columns, constraining = self._copies
        return StateBox(*(np.where(constraining, side[columns], 0.0) for side in (part.lower, part.upper)))

    def _points(self, priced: Priced) -> Points:
        return Points(self._all, priced.states, priced.values).only(np.isfinite(priced.values))

    def _process(self, part: Part) -> None:
        box, states = self._box(part), part.points.states
        priced = self._pricing.price(self._all, part.region.centre, box)
        if (priced.intercepts == np.inf).any():
            return
        inside = np.flatnonzero(((states >= box.lower - 1e-9) & (states <= box.upper + 1e-9)).all(axis=1))
        points = part.points.only(inside).joined(self._points(priced))
        master = MixtureMaster(self._problem, self._copies.columns, part.lower, part.upper, points, part.weights)
        if (solved := self._generate_columns(part, master, priced.intercepts)) is None:
            return
        part, mixed = solved
        if self._beaten(part) or not self._branch(part, mixed, master):
            self._least_left = min(self._least_left, part.bound)

    def _generate_columns(self, part: Part, master: MixtureMaster, intercepts: Array) -> tuple[Part, Mixed] | None:
        """Given the intercepts at the trust region's centre, return the part as improved, and the master's solution."""
        run, box, best, before = self._run, self._box(part), -np.inf, -np.inf
        below = LowerModel(self._problem, self._copies.columns, part.lower, part.upper)
        below.add(intercepts, part.region.centre)
        for rounds in itertools.count(1):
            if (mixed := master.solve(part.region)) is None:
                return None
            priced, weighed = self._pricing.price(self._all, mixed.slopes, box, mixed.cutoffs), mixed.weights > 0
            shortfalls = np.minimum(priced.intercepts[weighed] - mixed.cutoffs[weighed], 0.0)
            best = max(best, mixed.value + float(mixed.weights[weighed] @ shortfalls))
            below.add(priced.intercepts, mixed.slopes)
            best = max(best, below.bound(mixed.decision))
            state = mixed.decision[self._copies.columns]
            region, intercepts = part.region.moved(intercepts, state, mixed.slopes, mixed.cutoffs, priced.intercepts)
            part = part._replace(bound=max(part.bound, best), region=region)
            self._raise_bound(part.bound)
            enough = max(0.1 * min(run.found.objective - part.bound, 0.01 * abs(best)), 1e-6)
            free = not (mixed.held_back & self._copies.constraining).any() or mixed.value - before <= enough / 5
            last = (mixed.value - best <= enough and free) or rounds == _MOST_ROUNDS or region.radii.max() > 1e9
            if (last or rounds % 5 == 0) and not self._beaten(part):
                self._try(mixed, priced.intercepts, box)
            run.end_iteration(self._problem.model.lp_solves)
            if last or self._beaten(part):
                break
            master.add(self._points(priced))
            before = mixed.value
        assert mixed is not None
        return part, mixed

    def _try(self, mixed: Mixed, intercepts: Array, box: StateBox) -> None:
        problem, copies = self._problem, self._copies
        whole = rounded(problem, mixed.decision)
        for wanted in repaired(problem, copies, self._pricing, whole, mixed, box), whole:
            decision = completed(problem, copies, wanted, mixed)
            if decision is not None and decision.tobytes() not in self._evaluated:
                self._evaluated.add(decision.tobytes())
                # These bounds hold only in the box, which is all right for dropping a guess.
                self._recourse.evaluate(decision, intercepts + mixed.slopes @ decision[copies.columns])

    def _branch(self, part: Part, mixed: Mixed, master: MixtureMaster) -> bool:
        """Split on a fractional integer, or else on the state that the mixtures spread most. False if there is none."""
        integer, decision, points = self._problem.stage.integer, mixed.decision, master.points
        fractions = np.abs(decision - decision.round()) * integer
        away = np.abs(points.states - decision[self._copies.columns]) * self._copies.constraining
        weights = mixed.weights + 0.1 / len(self._all)  # one without weight may gain some once it cannot mix
        spread = (mixed.shares * (mixed.shares > 1e-9) * weights[points.outcomes]) @ (away * (away > 1e-7))
        if fractions.max(initial=0.0) > 1e-6:
            column = int(fractions.argmax())
        elif spread.any():
            column = int(self._copies.columns[np.argmax(spread * (weights @ np.abs(mixed.slopes) + 1e-9))])
        else:
            return False
        lower, upper, low, high = part.lower.copy(), part.upper.copy(), part.lower[column], part.upper[column]
        if integer[column]:
            upper[column] = np.floor(min(decision[column] + 1e-6, high - 1e-6))
            lower[column] = upper[column] + 1
        else:
            upper[column] = lower[column] = np.clip(decision[column], 0.9 * low + 0.1 * high, 0.1 * low + 0.9 * high)
        net_costs = points.values - (mixed.slopes[points.outcomes] * points.states).sum(axis=1)
        promising = np.argsort(net_costs - mixed.cutoffs[points.outcomes])[: _INHERITED * len(self._all)]
        part = part._replace(points=points.only(promising), weights=master.weights[-50:])
        for half in part._replace(upper=upper), part._replace(lower=lower):
            heapq.heappush(self._open, half._replace(number=next(self._numbers)))
        return True
