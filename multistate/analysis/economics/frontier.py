"""The efficiency frontier, and the interval of a ratio."""

import math
from itertools import pairwise

import numpy as np

from multistate._arrays import Array

# Values this close, beside the largest, are the same.
SAME = 1e-12


def tied(values: Array) -> Array:
    """`values`, with those that differ only by rounding made equal."""
    values, order = values.astype(float), np.argsort(values)
    for lower, upper in pairwise(order):
        if values[upper] - values[lower] <= SAME * np.abs(values).max():
            values[upper] = values[lower]
    return values


def frontier(costs: Array, effects: Array) -> tuple[list[str], list[int | None]]:
    """Each strategy's status, and for those on the frontier, the strategy before it there.

    A strategy is on the frontier if none is better at some threshold above 0. So identical
    strategies share their place, and one in line with its two neighbours stays.
    """
    points = list(zip(costs.tolist(), effects.tolist(), strict=True))
    kept: list[tuple[float, float]] = []
    for point in sorted(set(points), key=lambda point: (point[0], -point[1])):
        if not kept or point[1] > kept[-1][1]:
            kept.append(point)
    hull: list[tuple[float, float]] = []
    for point in kept:
        while len(hull) > 1 and _ratio(*hull[-2:]) > _ratio(hull[-1], point) * (1 + SAME):
            hull.pop()
        hull.append(point)
    before = {later: points.index(earlier) for earlier, later in pairwise(hull)}
    status = [
        "frontier" if point in hull else "extendedly_dominated" if point in kept else "dominated"
        for point in points
    ]
    return status, [before.get(point) for point in points]


def _ratio(first: tuple[float, float], second: tuple[float, float]) -> float:
    return (second[0] - first[0]) / (second[1] - first[1])


def fieller(cost: float, effect: float, covariance: Array, critical: float) -> tuple[float, float]:
    """Fieller's interval for `cost / effect`. It has no ends if the effect might be 0."""
    (by_cost, together), (_, by_effect) = critical**2 * covariance
    square, middle = effect**2 - by_effect, cost * effect - together
    if square <= 0:
        return -math.inf, math.inf
    # The discriminant, with its two largest terms already cancelled.
    spread = cost**2 * by_effect + effect**2 * by_cost - 2 * cost * effect * together
    half = math.sqrt(max(spread + together**2 - by_cost * by_effect, 0))
    return (middle - half) / square, (middle + half) / square
