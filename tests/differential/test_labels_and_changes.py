"""The order of labels, the hash seed and the cuts of an earlier model change no optimum."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_sdro as sdro
from tests.differential.cases import Problem
from tests.differential.test_drivers_agree import sampled_cases, solve
from tests.differential.test_extreme_numbers import LINEAR, finds, plain_optimum

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sdro.SdroWarning")

MONTHS, GOODS = pd.Index(["Nov", "Dec", "Jan", "Feb"]), ["tea", "rice", "salt"]
DEMAND = pd.DataFrame([[3, 20, 7], [9, 11, 1], [5, 30, 4]], ["dry", "wet", "mild"], GOODS)
CHANCE = pd.Series([0.1, 0.3, 0.6], DEMAND.index)
PRICE, MARKUP = pd.Series([1.0, 2.0, 4.0], GOODS), pd.Series([1.0, 1.5, 0.7, 3.0], MONTHS)


def shop(seed):
    """Goods are bought a month ahead, and spoil. The seed shuffles every label, and picks how the data is given."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()

    def month(b, name):
        goods = pd.Index(rng.permutation(GOODS).tolist())
        table, chance = DEMAND.iloc[rng.permutation(3), rng.permutation(3)], CHANCE.iloc[rng.permutation(3)]
        b.bought, b.sold = pyo.Var(GOODS, bounds=(0, None)), pyo.Var(GOODS, bounds=(0, None))
        cost = sum(MARKUP[name] * PRICE[good] * b.bought[good] - 5 * b.sold[good] for good in GOODS)
        b.cost, b.rows = pyo.Objective(expr=cost), pyo.ConstraintList()
        if not (place := MONTHS.get_loc(name)):
            b.sold.fix(0)
            return
        given = [
            sdro.Discrete(table, chance),
            table.assign(probability=chance),
            sdro.Discrete(table[goods].to_numpy(), chance[table.index].to_numpy()),
        ][(seed + place) % 3]
        b.demand = sdro.RandomVar(goods if seed % 2 else dict.fromkeys(goods).keys(), distribution=given)
        for good in GOODS:
            b.rows.add(b.sold[good] <= b.demand[good])
            b.rows.add(b.sold[good] <= m.month[MONTHS[place - 1]].bought[good])

    m.month = sdro.Stage([MONTHS, MONTHS.to_numpy(), MARKUP.to_dict().keys()][seed % 3], rule=month)
    return m


def shop_optimum():
    """Each month and good is a newsvendor, whose best order is one of its demands or nothing."""
    return sum(
        min(markup * PRICE[good] * order - 5 * CHANCE @ np.minimum(DEMAND[good], order) for order in (0, *DEMAND[good]))
        for markup in MARKUP.iloc[:-1]
        for good in GOODS
    )


@pytest.mark.parametrize("seed", range(6))
def test_data_is_matched_by_label(seed):
    finds(shop_optimum(), shop(seed), ("extensive", "sddp")[seed // 3])


@pytest.mark.parametrize("hash_seed", ["1", "2", "3"])
def test_the_hash_seed_changes_nothing(hash_seed):
    code = f"from {__name__} import shop, solve; print(*(solve('extensive', shop(s)).objective for s in range(6)))"
    environment = os.environ | {"PYTHONHASHSEED": hash_seed}
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True)
    assert list(map(float, done.stdout.split())) == pytest.approx([shop_optimum()] * 6), done.stderr


def resumes_rightly(optimum, model, solver, policy, sense=1):
    """It may refuse the policy, but must not prove anything by cuts that no longer hold."""
    try:
        finds(optimum, model, solver, sense, resume=policy)
    except sdro.PolicyError as error:
        assert "resum" in str(error).lower()
        finds(optimum, model, solver, sense)


@sampled_cases(0.15, LINEAR)
def test_a_change_between_solve_and_resume_is_seen(case):
    problem, solver = Problem(case), "lshaped" if case.stages == 2 and not case.random_start else "nested_benders"
    if plain_optimum(problem) is None:
        return
    policy = solve(solver, problem.model()).policy
    fixed = problem.stages[-1][-1]
    if case.seed % 3 == 0:
        fixed[0] -= 5
    elif case.seed % 3 == 1:
        chances, values = zip(*problem.noise[-1], strict=True)
        problem.noise[-1] = list(zip(chances[::-1], values, strict=True))
    else:
        problem.case = replace(case, measure="mean" if case.measure != "mean" else "cvar")
    resumes_rightly(plain_optimum(problem), problem.model(), solver, policy, -1 if case.maximise else 1)


class Cautious(sdro.RiskMeasure):
    def __init__(self, caution):
        self.caution = caution

    def weights(self, costs, probabilities):
        return (1 - self.caution) * probabilities + self.caution * np.eye(len(costs))[costs.argmax()]


def test_a_change_inside_a_measure_of_the_users_own_is_seen():
    m = shop(0)
    m.caution = pyo.Param(initialize=0.8, mutable=True)
    m.risk = Cautious(m.caution)
    first = solve("nested_benders", m)
    assert first.bound > shop_optimum() + 1
    m.caution = 0
    resumes_rightly(shop_optimum(), m, "nested_benders", first.policy)
