"""The argmax step's three operations in NumPy, for small jobs. `argmax_loops` says what each does."""

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray

LENGTH = 16  # of an outcome's list of duals


def scan(
    listed: IntArray,
    bases: Array,
    lifts: Array,
    products: Array,
    crossed: Array,
    offered: int,
    offer: Array,
    young: int,
) -> tuple[IntArray, Array, Array]:
    count, everyone = len(products), np.arange(len(products))
    listed, bases = listed[:count], bases[:count]
    heights = bases + lifts[listed]
    if products.shape[1]:
        heights += np.einsum("je,jle->jl", products, crossed[listed])
    best = heights.argmax(axis=1)
    chosen, values = listed[everyone, best], heights[everyone, best]
    old_values, newer = values.copy(), np.flatnonzero(chosen >= young)
    old_values[newer] = np.where(listed[newer] < young, heights[newer], -np.inf).max(axis=1) if young else -np.inf
    if offered >= 0:
        height, worst = offer + lifts[offered] + products @ crossed[offered], heights.argmin(axis=1)
        absent = np.ones(count, dtype=bool)
        absent[np.flatnonzero((listed == offered) & (bases > -np.inf)) // LENGTH] = False
        taking = np.flatnonzero(absent & (height > heights[everyone, worst]))
        listed[taking, worst[taking]], bases[taking, worst[taking]] = offered, offer[taking]
        chosen, values = np.where(height > values, offered, chosen), np.maximum(values, height)
        old_values = np.maximum(old_values, height) if offered < young else old_values
    return chosen, values, old_values


def list_best(
    values: Array, bases: Array, first: int, members: IntArray, listed: IntArray, listed_bases: Array
) -> None:
    count, rows = values.shape[1], np.arange(len(members))[:, None]
    newest_first = -values[:, ::-1]
    best = count - 1 - (np.argpartition(newest_first, LENGTH)[:, :LENGTH] if count > LENGTH else np.arange(count))
    listed[members], listed_bases[members] = 0, -np.inf
    listed[members, :count], listed_bases[members, :count] = first + best, bases[rows, best]


def weighted_rows(table: Array, chosen: IntArray, weights: Array) -> Array:
    return np.bincount(chosen, weights, len(table)) @ table
