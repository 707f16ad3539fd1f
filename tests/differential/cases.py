"""Small random problems, as plain data. Hypothesis draws their shape, and a seed their numbers."""

from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from hypothesis import strategies as st

import pyomo_sdro as sdro

MEASURES = {
    "mean": lambda unit: None,
    "cvar": lambda unit: sdro.CVaR(0.7, 0.5),
    "pure cvar": lambda unit: sdro.CVaR(0.5),
    "additive cvar": lambda unit: sdro.CVaR(0.6, 0.5, additive=True),
    "quantile deviation": lambda unit: sdro.QuantileDeviation(1, 3, 0.4),
    "expected excess": lambda unit: sdro.ExpectedExcess(3 * unit, 0.8),
    "semideviation": lambda unit: sdro.SemiDeviation(0.6),
    "worst case": lambda unit: sdro.WorstCase(),
    "entropic": lambda unit: sdro.Entropic(0.05 / unit),
}
SETS = {
    "none": lambda: None,
    "wasserstein": lambda: sdro.Wasserstein(0.4),
    "scaled wasserstein": lambda: sdro.Wasserstein(0.5, norm=2, scale="std"),
    "moments": lambda: sdro.MomentMatching(1),
    "moment band": lambda: sdro.MomentMatching(2, 0.1),
    "delage ye": lambda: sdro.DelageYe(0.2, 1.3),
    "total variation": lambda: sdro.TotalVariation(0.3),
    "chi squared": lambda: sdro.ChiSquared(0.2),
    "kl": lambda: sdro.KullbackLeibler(0.1),
    "intersection": lambda: sdro.Wasserstein(0.6) & sdro.TotalVariation(0.4),
}
ALONE = ("semideviation", "worst case", "entropic")
PLACES = ("side", "bound", "cost", "coefficient", "state coefficient", "earlier side")


@dataclass(frozen=True)
class Case:
    seed: int
    stages: int
    process: str
    places: frozenset
    maximise: bool
    free: bool
    complete: bool
    random_start: bool
    measure: str
    ambiguity: str


@st.composite
def cases(draw):
    measure = draw(st.sampled_from(list(MEASURES)))
    return Case(
        seed=draw(st.integers(0, 10**6)),
        stages=draw(st.sampled_from([2, 2, 3, 3, 4])),
        process=draw(st.sampled_from(["independent", "markov", "tree"])),
        places=draw(st.frozensets(st.sampled_from(PLACES), min_size=1)),
        maximise=draw(st.booleans()),
        free=draw(st.booleans()),
        complete=draw(st.booleans()),
        random_start=draw(st.sampled_from([False, False, False, True])),
        measure=measure,
        ambiguity="none" if measure in ALONE or draw(st.booleans()) else draw(st.sampled_from(list(SETS))),
    )


class Problem:
    """A number is (constant, factor of the stage's first random value, factor of its second)."""

    def __init__(self, case):
        self.case, rng = case, np.random.default_rng(case.seed)
        self.sizes, self.stages = rng.integers(1, 4, case.stages), []
        for t, size in enumerate(self.sizes):

            def number(value, place, t=t):
                random = place in case.places and (t > 0 or case.random_start) and rng.random() < 0.5
                return np.array([value, *(rng.integers(-2, 3, 2) / 2 * random)])

            known = [(s, j) for s in range(t + 1) for j in range(self.sizes[s])]
            bounds = []
            for _ in range(size):
                kind = rng.choice(["box", "below", "free"], p=[0.4, 0.3, 0.3] if case.free else [1, 0, 0])
                bounds.append(
                    (
                        None if kind == "free" else number(-rng.integers(0, 4), ""),
                        number(rng.integers(5, 12), "bound") if kind == "box" else None,
                    )
                )
            rows = []
            for _ in range(rng.integers(t > 0, 4)):
                chosen = [key for key in known if rng.random() < (0.7 if key[0] >= t - 1 else 0.3)] or known[-1:]
                terms = {
                    key: number(rng.choice([-2, -1, 1, 1, 2, 3]), "coefficient" if key[0] == t else "state coefficient")
                    for key in chosen
                }
                earlier = int(rng.integers(t)) if t and "earlier side" in case.places and rng.random() < 0.5 else None
                penalty = rng.integers(8, 20) if case.complete or rng.random() < 0.5 else None
                rows.append(
                    (
                        terms,
                        rng.choice(["<", ">", "="], p=[0.4, 0.4, 0.2]),
                        number(rng.integers(-3, 7), "side"),
                        earlier,
                        penalty,
                    )
                )
            cost = {key: number(rng.integers(-3, 5), "cost") for key in known if key[0] == t or rng.random() < 0.15}
            self.stages.append((bounds, rows, cost, number(rng.integers(-2, 3), "cost")))

        def branch(most=4):
            count = int(rng.integers(1, most + 1))
            return list(zip(rng.dirichlet(np.full(count, 3.0)), rng.permutation(5)[:count] - 1.0, strict=True))

        self.noise = [
            branch(4 if case.stages < 4 else 2) if t or case.random_start else [(1.0, 0.0)] for t in range(case.stages)
        ]
        self.transition = rng.dirichlet([1, 1], 2) * (rng.random((2, 2)) < 0.85) + np.eye(2) * 0.1
        self.transition /= self.transition.sum(axis=1, keepdims=True)
        self.tree, level = {}, [(0,)]
        for _ in range(case.stages - 1):
            self.tree |= {history: branch(2) for history in level}
            level = [(*history, at) for history in level for at in range(len(self.tree[history]))]

    def regimes(self, history):
        """After a history of regimes: (probability, next regime, second random value)."""
        if self.case.process == "independent" or not history:
            return [(1.0, 0, 0.0)]
        if self.case.process == "markov":
            return [
                (chance, state, 2.0 * state) for state, chance in enumerate(self.transition[history[-1]]) if chance > 0
            ]
        return [(chance, at, value) for at, (chance, value) in enumerate(self.tree[history])]

    def model(self, cost_unit=1.0, quantity_unit=1.0, constant=0.0, shuffled=False, no_limit=None, hard=None):
        """`no_limit` stands for every absent bound, and `hard` is a penalty for breaking the rows that have none."""
        case, m = self.case, pyo.ConcreteModel()
        m.stage = sdro.Stage(range(case.stages))
        for t, (bounds, rows, cost, fixed) in enumerate(self.stages):
            b, outcomes = m.stage[t], self.noise[t]
            if shuffled:
                outcomes = [
                    (outcomes[0][0] / 4, outcomes[0][1]),
                    *outcomes[:0:-1],
                    (outcomes[0][0] * 3 / 4, outcomes[0][1]),
                ]
            if t or case.random_start:
                b.noise = sdro.RandomVar(
                    distribution=sdro.Discrete([value for _, value in outcomes], [chance for chance, _ in outcomes])
                )
            if t and case.process != "independent":
                b.regime = sdro.RandomVar()

            def value(number, unit=1.0, b=b):
                parts = [1, getattr(b, "noise", 0), getattr(b, "regime", 0)]
                return (
                    None
                    if number is None
                    else sum(unit * float(factor) * part for factor, part in zip(number, parts, strict=True) if factor)
                )

            b.x = pyo.Var(
                range(len(bounds)),
                bounds=lambda b, j, bounds=bounds, value=value: tuple(value(side, quantity_unit) for side in bounds[j]),
            )
            b.slack, b.rows, paid = pyo.Var(range(len(rows)), [-1, 1], bounds=(0, no_limit)), pyo.ConstraintList(), 0
            for x, (lower, upper) in zip(b.x.values(), bounds, strict=True) if no_limit else ():
                x.bounds = (-no_limit if lower is None else x.lower, no_limit if upper is None else x.upper)
            for at, (terms, sense, side, earlier, penalty) in enumerate(rows):
                body = sum(value(number) * m.stage[s].x[j] for (s, j), number in terms.items())
                right = value(side, quantity_unit) + (
                    0 if earlier is None else quantity_unit * getattr(m.stage[earlier], "noise", 0)
                )
                if (penalty := penalty or hard) is not None:
                    body, paid = body + b.slack[at, 1] - b.slack[at, -1], paid + int(penalty) * sum(b.slack[at, :])
                b.rows.add(body <= right if sense == "<" else body >= right if sense == ">" else body == right)
            total = (
                paid
                + sum(value(number) * m.stage[s].x[j] for (s, j), number in cost.items())
                + value(fixed, quantity_unit)
            )
            total = cost_unit * total + constant * (t == case.stages - 1)
            b.cost = pyo.Objective(
                expr=-total if case.maximise else total, sense=pyo.maximize if case.maximise else pyo.minimize
            )
        if case.process == "markov":
            m.chain = sdro.MarkovChain({0: {"regime": 0}, 1: {"regime": 2}}, self.transition, 0)
        elif case.process == "tree":
            m.tree = sdro.ScenarioTree()
            nodes = {(0,): m.tree.root}
            for history in self.tree:
                for chance, at, number in self.regimes(history)[:: -1 if shuffled else 1]:
                    nodes[(*history, at)] = nodes[history].add(chance, {"regime": number})
        for name, component in (
            ("risk", MEASURES[case.measure](cost_unit * quantity_unit)),
            ("ambiguity", SETS[case.ambiguity]()),
        ):
            if component is not None:
                m.add_component(name, component)
        return m
