"""Textbook SDDP on the Brazilian system: one warm highspy model a stage, outcomes sorted, all cuts kept."""

import time

import highspy
import numpy as np

from benchmarks.brazil import DISCOUNT, FIRST_INFLOW, NODES, REGIONS, SPILL_COST, Data

WATER = np.arange(4, dtype=np.int32)


def stage_model(data: Data, t: int) -> highspy.Highs:
    """The first columns are the storages and the future cost, and the first rows the water balances."""
    model, demand, discount = highspy.Highs(), data.demand[t % 12], DISCOUNT**t
    model.setOptionValue("output_flag", False)
    for side in [0.0] * 4 + [*demand, 0.0]:
        model.addRow(side, side, 0, WATER[:0], np.zeros(0))

    def column(cost: float, lower: float, upper: float, entries: dict[int, float]) -> None:
        model.addCol(
            cost,
            lower,
            upper,
            len(entries),
            np.array(list(entries), dtype=np.int32),
            np.array(list(entries.values()), dtype=float),
        )

    for i in REGIONS:
        column(0, 0, data.most_stored[i], {i: 1})
    column(1, 0, np.inf, {})
    for i in REGIONS:
        column(discount * SPILL_COST, 0, np.inf, {i: 1})
        column(0, 0, data.most_hydro[i], {i: 1, 4 + i: 1})
        for lower, upper, cost in data.thermal[i]:
            column(discount * cost, lower, upper, {4 + i: 1})
        for cost, share in data.deficit:
            column(discount * cost, 0, share * demand[i], {4 + i: 1})
    for i in NODES:
        for j in set(NODES) - {i}:
            column(discount * data.exchange_cost[i, j], 0, data.exchange[i, j], {4 + i: -1, 4 + j: 1})
    return model


def solve(model: highspy.Highs, water: np.ndarray) -> float:
    model.changeRowsBounds(4, WATER, water, water)
    model.run()
    if model.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        model.clearSolver()
        model.run()
    return model.getObjectiveValue()


def train(data: Data, stages: int, iterations: int, seed: int = 0) -> list[tuple[float, float]]:
    """Return the bound after each iteration, and the CPU seconds until then."""
    models, rng = [stage_model(data, t) for t in range(stages)], np.random.default_rng(seed)
    inflows = [np.array([FIRST_INFLOW])] + [data.inflows[t % 12] for t in range(1, stages)]
    inflows = [outcomes[np.argsort(outcomes.sum(axis=1))] for outcomes in inflows]
    started, history = time.process_time(), []
    for _ in range(iterations):
        states = [data.first_stored]
        for model, outcomes in zip(models[:-1], inflows, strict=False):
            solve(model, states[-1] + outcomes[rng.integers(len(outcomes))])
            states.append(np.array(model.getSolution().col_value[:4]))
        for t in range(stages - 1, 0, -1):
            value, slope = 0.0, np.zeros(4)
            for inflow in inflows[t]:
                value += solve(models[t], states[t] + inflow) / len(inflows[t])
                slope += np.array(models[t].getSolution().row_dual[:4]) / len(inflows[t])
            models[t - 1].addRow(
                value - slope @ states[t], np.inf, 5, np.arange(5, dtype=np.int32), np.append(-slope, 1.0)
            )
        bound = solve(models[0], data.first_stored + inflows[0][0])
        history.append((bound, time.process_time() - started))
    return history
