"""The interior point method against tangents in HiGHS, on small degenerate programs with every kind of term."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from pyomo_sdro.common import lanes
from pyomo_sdro.common.compiled import compiled
from pyomo_sdro.common.lanes import LANES, LaneArray
from pyomo_sdro.common.records import Record, opener
from pyomo_sdro.engine.lp.batch import DOUBTFUL, INFEASIBLE, OPTIMAL, Batch, LinearProgram, Pattern, Solutions
from pyomo_sdro.engine.lp.cut_pool import CutPool
from pyomo_sdro.engine.lp.interior import data, entry, workspace
from pyomo_sdro.engine.lp.interior.solver import InteriorSolver
from pyomo_sdro.engine.lp.subsolver_batches import SubsolverBatches
from pyomo_sdro.graph.convex.functions import NONNEGATIVE, Function
from pyomo_sdro.graph.convex.terms import ConvexTerms
from tests.engine.test_compiled import CheckedRecord
from tests.engine.test_kernel import MEMBERS, NONE, random_batch

KINDS = [  # the function, its exponent, and whether it has a second form
    (Function.POWER, 2.0, False),
    (Function.POWER, 2.0, True),
    (Function.POWER, 1.5, False),
    (Function.POWER, 3.0, True),
    (Function.ROOT, 0.5, False),
    (Function.ROOT, 0.3, True),
    (Function.INVERSE, -1.0, False),
    (Function.EXP, 0.0, False),
    (Function.NEGATIVE_LOG, 0.0, False),
    (Function.ENTROPY, 0.0, False),
    (Function.ENTROPY, 0.0, True),
    (Function.NORM, 0.0, False),
    (Function.NORM, 0.0, True),
]
TERMS = 5


def with_terms(seed, kind):
    """A random LP within a box. Each form is a shifted column, and the first two terms share a limit."""
    program, batch, cuts, cut_sides = random_batch(seed, kind)
    rng = np.random.default_rng(seed)
    rows, columns = program.matrix.shape
    functions, exponents, has_second = map(
        np.array, zip(*(KINDS[(seed + 3 * k) % 13] for k in range(TERMS)), strict=True)
    )
    own, forms, seconds = columns + np.arange(3 * TERMS).reshape(3, -1)
    weights, gains = rng.uniform(0.5, 2, TERMS), rng.uniform(0.1, 0.5, TERMS)
    terms = ConvexTerms(functions, exponents, own, forms, np.where(has_second, seconds, -1), weights, gains)
    matrix = np.zeros((rows + 2 * TERMS + 1, columns + 3 * TERMS))
    matrix[:rows, :columns] = program.matrix.toarray()
    matrix[rows + np.arange(2 * TERMS), np.append(forms, seconds)] = 1
    matrix[rows + np.arange(2 * TERMS), rng.integers(columns, size=2 * TERMS)] = -1
    matrix[-1, own[:2]] = 1
    shifts = rng.uniform(4, 7, 2 * TERMS)
    program = replace(
        program,
        cost=np.concatenate([program.cost, [0.0], rng.uniform(0.5, 2, TERMS - 1), np.zeros(2 * TERMS)]),
        lower=np.concatenate(
            [program.lower.clip(-9), np.where(np.isin(functions, NONNEGATIVE), 0, -np.inf), 0 * shifts]
        ),
        upper=np.append(program.upper.clip(max=9), np.full(3 * TERMS, np.inf)),
        matrix=sparse.csr_array(matrix),
        row_lower=np.concatenate([program.row_lower, shifts, [-np.inf]]),
        row_upper=np.concatenate([program.row_upper, shifts, [rng.uniform(3, 12)]]),
        pattern=program.pattern._replace(convex=terms),
    )
    pool = CutPool(2)
    plain = ~cuts[:, 3:].any(axis=1)
    pool.add(cuts[plain, :3], cut_sides[plain])
    return program, batch._replace(lower=batch.lower.clip(-9), upper=batch.upper.clip(max=9)), pool


class NoAnswers:
    def __init__(self, program):
        self.program = program

    def solve(self, batch, members, shift, primal):
        found = Solutions.blank(self.program, len(members), primal)
        found.status[:] = DOUBTFUL
        return found


def alone(program, pool):
    """The method without a fallback."""
    return InteriorSolver(program, pool, lambda: NoAnswers(program))


def no_shift(program):
    return np.zeros((1, len(program.pattern.rows)))


@pytest.mark.parametrize("kind", ["plain", "degenerate", "infeasible"])
def test_it_finds_nearly_all_optima_and_claims_no_other(kind):
    statuses, proven = [], 0
    for seed in range(26):
        program, batch, pool = with_terms(seed, kind)
        found = alone(program, pool).solve(batch, MEMBERS, no_shift(program), True)
        expected = SubsolverBatches(program, pool).solve(batch, MEMBERS, no_shift(program), True)
        optimal = found.status == OPTIMAL
        assert (expected.status[optimal] == OPTIMAL).all()
        assert found.objective[optimal] == pytest.approx(expected.objective[optimal], rel=1e-6, abs=2e-6)
        statuses += expected.status.tolist()
        proven += optimal.sum()
    assert INFEASIBLE in statuses
    assert proven >= 0.97 * statuses.count(OPTIMAL) > 20


def test_its_duals_give_cuts_that_hold_at_other_states():
    checked = 0
    for seed in range(26):
        program, batch, pool = with_terms(seed, "plain")
        shift = np.random.default_rng(seed).normal(0, 0.2, (len(MEMBERS), len(program.pattern.rows)))
        here = alone(program, pool).solve(batch, MEMBERS, no_shift(program), False)
        there = SubsolverBatches(program, pool).solve(batch, MEMBERS, shift, False)
        both = (here.status == OPTIMAL) & (there.status == OPTIMAL)
        heights = here.objective - (here.row_duals * shift).sum(axis=1)
        assert (heights[both] <= there.objective[both] + 1e-6).all()
        checked += both.sum()
    assert checked > 40


def test_an_answer_does_not_depend_on_the_other_lanes():
    for seed in range(8):
        program, batch, _ = with_terms(seed, "infeasible")
        solver = alone(program, CutPool(2))
        together = solver.solve(batch, np.tile(MEMBERS, 3), no_shift(program), True)
        for member in MEMBERS[together.status[: len(MEMBERS)] == OPTIMAL]:
            single = solver.solve(batch, np.array([member]), no_shift(program), True)
            assert (together.primal[member :: len(MEMBERS)] == single.primal).all()


def test_bounds_that_cross_or_are_absent_in_some_outcomes():
    program, batch, pool = with_terms(1, "plain")
    batch.lower[0, 0] = batch.upper[0, 0] + 1e-3
    batch.lower[1, 0] = -np.inf
    batch.upper[2, 1] = 1e12
    batch.row_lower[3] = -np.inf
    found = alone(program, pool).solve(batch, MEMBERS, no_shift(program), False)
    expected = SubsolverBatches(program, pool).solve(batch, MEMBERS[1:4], no_shift(program), False)
    assert found.status[:4].tolist() == [DOUBTFUL, OPTIMAL, OPTIMAL, OPTIMAL]
    assert found.objective[1:4] == pytest.approx(expected.objective, rel=1e-6)


def separate_terms(function, exponent, upper, cost):
    """Four terms of bounded columns, each at a cost of one, and a last column in no term."""
    ones = np.ones(4)
    terms = ConvexTerms(
        np.full(4, function), exponent * ones, np.arange(4), np.arange(4, 8), np.full(4, -1), ones, ones
    )
    pattern = Pattern(NONE, NONE, NONE, NONE, NONE, terms)
    costs, lower = np.concatenate([ones, cost]), np.append(-np.inf * ones, np.zeros(5))
    no_rows = sparse.csr_array((0, 9)), np.zeros(0), np.zeros(0)
    program = LinearProgram(costs, lower, np.append(np.inf * ones, upper), *no_rows, pattern, NONE)
    return alone(program, CutPool(0)).solve(Batch(*[np.zeros((1, 0))] * 6), MEMBERS[:1], no_shift(program), True)


@pytest.mark.parametrize("price", [-1e-8, -1e-10, -1e-6])
def test_a_tiny_cost_counts_up_to_a_distant_bound(price):
    found = separate_terms(Function.POWER, 2.0, [100, 100, 100, 100, 1e6], [-100, -100, -100, -100, price])
    optimum = 4 * (50**2 - 100 * 50) + 1e6 * price
    if found.status[0] == DOUBTFUL:  # The regularisation keeps so small a cost from moving its column that far.
        assert abs(price) < 1e-6
    else:
        assert optimum - 2e-8 * 30_000 <= found.objective[0] <= optimum + 1e-9


def test_the_room_of_a_fixed_column_does_not_pass_for_value():
    assert separate_terms(Function.ROOT, 0.5, [0, 1, 1, 1, 1], np.zeros(5)).status[0] == DOUBTFUL
    assert separate_terms(Function.ROOT, 0.5, [1, 1, 1, 1, 0], -np.ones(5)).objective[0] == pytest.approx(-8, abs=1e-6)


def test_it_stays_within_its_arrays_and_computes_the_same_as_python(monkeypatch):
    cases = [with_terms(seed, "plain") for seed in (1, 3)]
    expected = [alone(program, pool).solve(batch, MEMBERS, no_shift(program), False) for program, batch, pool in cases]
    monkeypatch.setattr(workspace, "solve_outcomes", entry.solve_outcomes.python)
    for name in ("open_layout", "open_group"):
        monkeypatch.setattr(entry, name, lambda memory, name=name: CheckedRecord(getattr(data, name)(memory)))
    for (program, batch, pool), fast in zip(cases, expected, strict=True):
        with np.errstate(all="ignore"):
            found = alone(program, pool).solve(batch, MEMBERS, no_shift(program), False)
        assert found.status.tolist() == fast.status.tolist() and OPTIMAL in found.status
        assert found.objective == pytest.approx(fast.objective, rel=1e-7)


class Table(Record):
    rows: LaneArray


open_table = opener(Table)


@compiled(allocates=False)
def use_every_operation(memory):
    rows = open_table(memory).rows
    first, second = rows[0], rows[1]
    rows[2] = -first / 2 + (1 - second) * lanes.spread(3)
    rows[3] = lanes.root(abs(first)) + lanes.exp(second) - lanes.log(abs(second))
    rows[4] = lanes.if_below(first, second, 1.0, first)
    rows[5] = lanes.least(first, second)
    rows[6] = lanes.most(first, 0.5)
    rows[7] += lanes.total(second)


def test_compiled_lanes_mean_what_they_do_in_python():
    given = np.random.default_rng(0).normal(size=(8, LANES))
    given[0, 3] = np.nan
    fast, plain = Table.of(rows=given), Table.of(rows=given)
    use_every_operation(fast.memory)
    use_every_operation.python(plain.memory)
    assert fast.rows == pytest.approx(plain.rows, nan_ok=True)
    assert not np.allclose(plain.rows[2:], given[2:])
