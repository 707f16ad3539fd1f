"""Spend the radius where it raises the cost most.

By duality, the worst mean is the least, over a price of transport, of price * radius plus the mean of each
observation's highest cost less price * distance. A measure with a kink asks that of both its slopes, and a quantile
decides between the two answers. What is left is convex in the price, and is minimised by cutting lines.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.engine.ball.reach import Reach
from pyomo_sdro.risk.kinked import Kinked
from pyomo_sdro.risk.measure import Measure

PROHIBITIVE = 1e100  # a price at which nothing moves
_ROUNDING = 1e-9  # a move must gain more than this


class Moves(NamedTuple):
    """One move for each observation."""

    values: Array  # (rows,) the cost there
    distances: Array  # (rows,)
    choices: IntArray  # (rows, ...) which move it is, as the one who offers it counts


Offer = Callable[[float], Moves]  # the moves with the highest cost less price * distance


class Menu:
    """An offer from a table (options, blocks, rows), in which each block chooses alone. Option 0 is to stay."""

    def __init__(self, values: Array, gains: Array, distances: Array) -> None:
        self._values = values
        self._gains, self._distances = (np.ascontiguousarray(table.T) for table in (gains, distances))
        self._starts = len(gains) * np.arange(gains[0].size).reshape(gains.T.shape[:2])

    @staticmethod
    def of(values: Array, distances: Array) -> "Menu":
        """For a single block, from tables (options, rows)."""
        return Menu(values[0], (values - values[0])[:, None], distances[:, None])

    def __call__(self, price: float) -> Moves:
        net = self._gains - price * self._distances
        net[..., 0] += _ROUNDING
        choices = net.argmax(axis=2)
        gains, distances = (table.take(self._starts + choices).sum(axis=1) for table in (self._gains, self._distances))
        return Moves(self._values + gains, distances, choices)


class _Line(NamedTuple):
    """Weighted moves. At any price, the dual function is at least level + price * (radius - distance)."""

    rows: IntArray
    choices: IntArray
    weights: Array
    offset: float
    level: float
    distance: float


@dataclass(frozen=True)
class Spending:
    """A worst distribution, as moves with the weights that the risk measure gives their costs."""

    rows: IntArray  # (moves,)
    choices: IntArray  # (moves, ...)
    weights: Array  # (moves,) positive
    offset: float
    escape: float  # the weight of the steepest slope at an open end, which gets what is left of the radius
    escape_share: float  # of the radius
    value: float
    prices: tuple[float, ...]  # those asked of the offer at the optimum


def spend(reach: Reach, offer: Offer, steepest: float) -> Spending:
    """`steepest` is how fast the cost rises with the distance at an open end, far out, or zero."""
    low, high = _slopes(reach.risk)
    price = high * steepest * (1 + 1e-10)
    over = under = _line(reach, offer, price)
    share = 0.0
    if over.distance > reach.radius:
        under = _line(reach, offer, PROHIBITIVE)
        for _ in range(100):
            price = (over.level - under.level) / (over.distance - under.distance)
            line = _line(reach, offer, price)
            if line.level - under.level - price * (line.distance - under.distance) <= 1e-12 * (1 + abs(line.level)):
                break
            over, under = (line, under) if line.distance > reach.radius else (over, line)
        share = (reach.radius - under.distance) / (over.distance - under.distance)
    left = reach.radius - under.distance if over is under and steepest > 0 else 0.0
    weights = np.append(share * over.weights, (1 - share) * under.weights)
    used = weights > 0
    return Spending(
        np.append(over.rows, under.rows)[used],
        np.concatenate([over.choices, under.choices])[used],
        weights[used],
        share * over.offset + (1 - share) * under.offset,
        high * left,
        left / reach.radius,
        share * over.level + (1 - share) * under.level + high * left * steepest,
        tuple(price / slope for slope in sorted({low, high} - {0.0})),
    )


def _slopes(risk: Measure | None) -> tuple[float, float]:
    if not isinstance(risk, Kinked):
        return 1.0, 1.0
    low, high = risk.slopes
    return (low, low) if risk.fixed_threshold is None and risk.mass <= low else (low, high)


def _line(reach: Reach, offer: Offer, price: float) -> _Line:
    (low, high), probabilities = _slopes(reach.risk), reach.outcomes.probabilities
    rows, far = _with_hops(reach, offer, price / high)
    if low == high:
        weights = high * probabilities
        return _Line(rows, far.choices, weights, 0.0, float(weights @ far.values), float(probabilities @ far.distances))
    assert reach.risk is not None
    near_rows, near = _with_hops(reach, offer, price / low if low else PROHIBITIVE)
    # Below this threshold, an observation does better in the tail than outside it.
    thresholds = (high * far.values - low * near.values - price * (far.distances - near.distances)) / (high - low)
    weighed = reach.risk.weigh(thresholds, probabilities)
    in_tail = ((weighed.weights - low * probabilities) / (high - low)).clip(0.0, probabilities)
    outside = probabilities - in_tail
    weights = np.append(high * in_tail, low * outside)
    return _Line(
        np.append(rows, near_rows),
        np.concatenate([far.choices, near.choices]),
        weights,
        weighed.offset,
        float(weights @ np.append(far.values, near.values)) + weighed.offset,
        float(in_tail @ far.distances + outside @ near.distances),
    )


def _with_hops(reach: Reach, offer: Offer, price: float) -> tuple[IntArray, Moves]:
    """An observation may first hop to its twin at another anchor, and then make the twin's move."""
    moves, anchors = offer(price), len(reach.anchors)
    if anchors == 1:
        return reach.rows, moves
    net = (moves.values - price * moves.distances).reshape(anchors, -1)
    targets = np.array([(net - price * hops[:, None]).argmax(axis=0) for hops in reach.hops])
    rows = (reach.anchors[targets] + np.arange(net.shape[1])).ravel()
    hops = np.take_along_axis(reach.hops, targets, axis=1).ravel()
    return rows, Moves(moves.values[rows], moves.distances[rows] + hops, moves.choices[rows])
