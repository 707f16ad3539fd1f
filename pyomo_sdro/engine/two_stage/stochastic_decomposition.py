"""The steps of regularised stochastic decomposition, which `sd` and `drsd` share."""

import time

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.engine.control.run import Run
from pyomo_sdro.engine.control.verdicts import Unbounded
from pyomo_sdro.engine.stages.box import FALLING, REACH
from pyomo_sdro.engine.stages.stage_solver import StageSolutions
from pyomo_sdro.engine.two_stage.bundle import Bundle, Cut
from pyomo_sdro.engine.two_stage.problem import TwoStage
from pyomo_sdro.engine.two_stage.sample import Sample
from pyomo_sdro.errors import PolicyError

_ONE_BY_ONE = 2500  # beyond this many observations, they come in batches
_ONE_BY_ONE_IN_A_SET = 1000  # whose worst case is searched for in each iteration
_ACCEPTED = 0.2  # the share of its promised gain that a candidate must keep


class StochasticDecomposition:
    def __init__(self, problem: TwoStage, run: Run, sample: Sample) -> None:
        self.problem, self.sample, self._run = problem, sample, run
        self.bundle = Bundle(problem, sample)
        self.incumbent = self.candidate = problem.first_trial(run.start)
        self.proximal_weight = self.first_proximal_weight = 0.0
        self.multipliers = np.zeros(0)
        self.stabilities: list[float] = []  # one an observation, so that a window moves on under batches too
        self._taken = 1  # observations in this iteration
        self._candidate_cut: Cut | None = None
        self._promised, self._listed_at = 0.0, 0
        self._pool_sizes = [(0, 0)]  # (observations, duals) after each iteration
        self._offers = [-1, -1]
        self._lp_seconds = 0.0
        if run.memory and not sample.listed:
            self._recall(run.memory)

    def solve(self, decision: Array, members: IntArray) -> StageSolutions | None:
        """Solve these outcomes. None if the decision is infeasible for one, and has been cut off."""
        problem, started, state = self.problem, time.perf_counter(), self.problem.state(decision)[None]
        pieces = [np.arange(at, min(at + 500, len(members))) for at in range(0, len(members), 500)]
        parts = [
            problem.model.solve(problem.second, self.sample.realisations, members[piece], state) for piece in pieces
        ]
        solutions = parts[0] if len(parts) == 1 else StageSolutions.joined(parts, pieces)
        self._lp_seconds += time.perf_counter() - started
        return solutions if problem.accept(decision, solutions, self.sample.points, members) else None

    def store(self, decision: Array, members: IntArray, solutions: StageSolutions) -> int:
        sample = self.sample
        return int(
            self.bundle.duals.add(
                sample.realisations, sample.features, members, self.problem.state(decision), solutions
            )[0]
        )

    def restore_feasibility(self) -> None:
        """Move the incumbent, as little as the feasibility cuts allow."""
        self.incumbent = self.candidate = self.problem.nearest(self.incumbent)

    def observe(self) -> None:
        """Take the next observation, solve it at the incumbent and the candidate, and bring the old cuts up to date."""
        sample, bundle = self.sample, self.bundle
        one_by_one = sample.mixes and sample.fast
        most = _ONE_BY_ONE if self.problem.criterion.ambiguity is None else _ONE_BY_ONE_IN_A_SET
        observations = 1 if one_by_one and sample.size < most else max(sample.size // (20 if one_by_one else 8), 1)
        (members, gained), self._taken = sample.upcoming(observations), observations
        while (solutions := self.solve(self.incumbent, members)) is None:
            self.restore_feasibility()
        self._offers = [self.store(self.incumbent, members, solutions), -1]
        if self.candidate is not self.incumbent:
            if (solutions := self.solve(self.candidate, members)) is None:
                self.candidate = self.incumbent
            else:
                self._offers[1] = self.store(self.candidate, members, solutions)
        known, started = sample.count, time.perf_counter()
        sample.advance(observations)
        stale = sample.size > 1.25 * self._listed_at and sample.count <= 5000
        self._listed_at = sample.size if stale else self._listed_at
        bundle.lists.fill(np.arange(0 if stale else known, sample.count), self.problem.state(self.incumbent))
        bundle.argmax_seconds += time.perf_counter() - started
        if len(members) == 1 and sample.mixes:
            bundle.mix_in(int(members[0]), float(gained[0]) / sample.total)
        elif len(bundle.intercepts):
            bundle.keep(np.union1d([0], np.flatnonzero(self.multipliers > 0)))
            bundle.form_again()

    def revisit(self, members: IntArray) -> bool:
        """Solve old outcomes at the incumbent, and store their duals. False if it is infeasible, and has been moved."""
        if (solutions := self.solve(self.incumbent, members)) is None:
            self.restore_feasibility()
            return False
        for start in range(0, len(members), 2000):  # lists are filled from recent duals, so these must still be recent
            some = slice(start, start + 2000)
            self.store(self.incumbent, members[some], solutions.part(some))
            self.bundle.lists.fill(members[some], self.problem.state(self.incumbent))
        return True

    def shortfall(self) -> float:
        """By how much the incumbent's cut would rise if it were formed now."""
        cut = self.bundle.form(self.problem.state(self.incumbent))
        return self.problem.own_cost(self.incumbent) + cut.value - self.bundle.height(self.incumbent)

    def form_cuts(self) -> None:
        """Form the incumbent's cut anew, and add one at the candidate."""
        bundle, problem = self.bundle, self.problem
        while len(self._pool_sizes) > 1 and self._pool_sizes[1][0] <= 0.9 * self.sample.size:
            del self._pool_sizes[0]
        young = self._pool_sizes[0][1]
        self._pool_sizes.append((self.sample.size, bundle.duals.count))
        self._candidate_cut = None
        if self.candidate is not self.incumbent:
            self._candidate_cut = bundle.form(problem.state(self.candidate), self._offers[1])
        incumbent_cut = bundle.form(problem.state(self.incumbent), self._offers[0], young)
        self.stabilities += [incumbent_cut.stability] * min(self._taken, problem.model.settings.window // 8)
        bundle.put(incumbent_cut, 0)
        if self._candidate_cut is not None:
            bundle.put(self._candidate_cut)

    def update_incumbent(self) -> None:
        """The candidate becomes the incumbent if the new cuts confirm enough of its promised gain."""
        bundle = self.bundle
        if self._candidate_cut is None:
            return
        gain = bundle.height(self.incumbent) - bundle.height(self.candidate)
        if gain > _ACCEPTED * self._promised:
            held_back = self.proximal_weight * self.problem.master.metric @ (self.candidate - self.incumbent) ** 2
            self.incumbent = self.candidate
            order = np.arange(len(bundle.intercepts))
            order[[0, -1]] = order[[-1, 0]]
            bundle.keep(order)
            self.proximal_weight *= 0.7 if gain > 0.7 * self._promised and held_back > 0.3 * self._promised else 1.0
        else:
            self.proximal_weight *= 1.05
        self.proximal_weight = float(
            np.clip(self.proximal_weight, 1e-9 * self.first_proximal_weight, 10 * self.first_proximal_weight)
        )

    def step(self) -> None:
        """Solve the proximal master for the next candidate. Idle cuts go beyond three more than there are variables."""
        problem, bundle = self.problem, self.bundle
        levels, slopes = problem.whole_cuts(bundle.intercepts, bundle.slopes)
        if not self.proximal_weight:  # a first step about as long as the decision, or as the data's unit
            steepest = max(float(np.linalg.norm(slopes[0])), float(np.linalg.norm(problem.cost)), 1.0)
            self.proximal_weight = self.first_proximal_weight = steepest / max(problem.model.magnitude, 8.0)
        move = problem.master.step(self.incumbent, levels, slopes, self.proximal_weight)
        height = bundle.height(self.incumbent)
        self._promised = height - bundle.height(move.decision)
        self.candidate = move.decision if self._promised > 1e-10 * abs(height) + 1e-9 else self.incumbent
        if np.abs(self.candidate).max(initial=0.0) > REACH * problem.model.magnitude:
            # The first few observations may have no optimum where the whole distribution has one.
            if not self.sample.listed and self.sample.size >= problem.model.settings.window:
                raise Unbounded(f"in stage {problem.stage.name}, {FALLING}.")
            self.candidate = self.incumbent
        idle = np.flatnonzero(move.multipliers[1:] <= 0) + 1
        kept = np.delete(np.arange(len(levels)), idle[: max(len(levels) - slopes.shape[1] - 2, 0)])
        bundle.keep(kept)
        self.multipliers = move.multipliers[kept]

    def report(self) -> None:
        found = self._run.found
        found.objective, found.exact, found.sample_size = self.bundle.height(self.incumbent), False, self.sample.size
        found.seconds = {"argmax": self.bundle.argmax_seconds, "lp": self._lp_seconds}
        found.plan = self.problem.plan(self.incumbent)
        if not self.sample.listed:
            found.memory = self.memory

    def publish(self) -> None:
        """Hand the cuts to the first stage's pool. They hold for the sample seen so far."""
        for intercept, slope in zip(self.bundle.intercepts, self.bundle.slopes, strict=True):
            self.problem.pool.add_minorant(intercept, slope)

    def memory(self) -> dict[str, Array]:
        """All that a later run needs to go on. The observations are drawn again from the seed."""
        numbers = np.array([self.sample.size, self.proximal_weight, self.first_proximal_weight])
        cuts = {"intercepts": self.bundle.intercepts, "cut_slopes": self.bundle.slopes, "states": self.bundle.states}
        own = {"numbers": numbers, "incumbent": self.incumbent, "stabilities": np.array(self.stabilities)}
        return {name: array.copy() for name, array in (own | cuts | self.bundle.duals.tables()).items()}

    def _recall(self, memory: dict[str, Array]) -> None:
        blank, duals, cuts = self.memory(), len(memory.get("constant", ())), len(memory.get("intercepts", ()))
        rows = {"numbers": 3, "incumbent": len(self.incumbent), "intercepts": cuts, "cut_slopes": cuts, "states": cuts}
        rows |= {"stabilities": len(memory.get("stabilities", ()))}
        fits = all(np.shape(memory.get(name, 0.0)) == (rows.get(name, duals), *blank[name].shape[1:]) for name in blank)
        if not (fits and cuts and 1 <= memory["numbers"][0] <= 1e7 and memory["numbers"].min() > 0):
            raise PolicyError("The saved sample of the policy to resume is damaged. Solve without resume.")
        size, self.proximal_weight, self.first_proximal_weight = memory["numbers"].tolist()
        self.sample.advance(int(size))
        self.bundle.duals.store(memory)
        self.incumbent = self.candidate = memory["incumbent"]
        self.stabilities, self._pool_sizes = memory["stabilities"].tolist(), [(0, int(0.9 * self.bundle.duals.count))]
        while not self.revisit(np.arange(self.sample.count)):
            pass
        self.bundle.intercepts, self.bundle.slopes, self.bundle.states = (
            memory[name].copy() for name in ("intercepts", "cut_slopes", "states")
        )
        self.multipliers = np.ones(len(self.bundle.intercepts))

    def iterate(self) -> None:
        self.observe()
        if not self.bundle.duals.universal:  # with random costs, an outcome may be served by its own duals alone
            self.revisit(np.unique((2 * self.sample.size + np.arange(2)) % self.sample.count))
        self.form_cuts()
        self.update_incumbent()
        self.step()
        self.report()
