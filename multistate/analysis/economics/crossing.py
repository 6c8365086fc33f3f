"""Finds the nearest value at which one strategy starts or stops being ahead of all the others.

Its lead over the best of the others has corners, and can be above 0 in a window of any width. Its
lead over each one is smooth, so those are what is followed.
"""

from collections.abc import Callable

import numpy as np

from multistate._arrays import Array

_EVEN, _NEAR = 33, 6  # values spread over the range, and on each side of the parameter's own
_PARTS, _MOST_DIVIDED = 4, 8
_NARROW = 1e-3  # of the range: an interval this short is taken to hold one crossing at most


def nearest_crossing(
    leads: Callable[[Array], Array], low: float, high: float, own: float, *, is_noisy: bool
) -> tuple[float | None, Array]:
    """The crossing nearest `own`, if any; and whether the strategy is ahead at each value tried.

    `leads` gives the strategy's leads at some values, by (value, other strategy).
    """
    own, width = min(max(own, low), high), high - low
    near = own + np.outer([-1, 1], width / 20 * 0.25 ** np.arange(_NEAR)).ravel()
    values = np.unique([*np.linspace(low, high, _EVEN), own, *near.clip(low, high)])
    # Values that differ only by rounding would show curvature where there is none.
    values = values[np.diff(values, prepend=-np.inf) > 1e-12 * width]
    found = leads(values)
    # On a staircase, finer intervals show only more steps.
    for _ in range(3 if is_noisy else 12):
        if not len(doubtful := _doubtful(values, found, own)):
            break
        added = np.linspace(values[doubtful], values[doubtful + 1], _PARTS + 1)[1:-1].ravel()
        values, order = np.unique([*values, *added], return_index=True)
        found = np.vstack([found, leads(added)])[order]
    least = found.min(axis=1)
    best = None
    changes, distances = np.flatnonzero(np.diff(least > 0)), _distances(values, own)
    for index in changes[np.argsort(distances[changes])]:
        if best is None or distances[index] < abs(best - own):
            ends = slice(index, index + 2)
            root = _root(leads, dict(zip(values[ends], least[ends], strict=True)), 1e-10 * width)
            best = root if best is None or abs(root - own) < abs(best - own) else best
    return best, least > 0


def _distances(values: Array, own: float) -> Array:
    """How far the nearer end of each interval is."""
    return np.minimum(abs(values[:-1] - own), abs(values[1:] - own))


def _doubtful(values: Array, leads: Array, own: float) -> Array:
    """The intervals that may hide a crossing nearer than those seen, nearest first."""
    if len(values) < 3:
        return np.zeros(0, int)
    widths = np.diff(values)[:, None]
    bends = abs(np.diff(np.diff(leads, axis=0) / widths, axis=0)) / (widths[:-1] + widths[1:])
    bends = np.pad(bends, ((1, 1), (0, 0)), mode="edge")
    # This is four times as far as a parabola of that curvature strays from its chord.
    slack = np.maximum(bends[:-1], bends[1:]) * widths**2
    is_ahead = (np.minimum(leads[:-1], leads[1:]) > slack).all(axis=1)
    is_behind = (np.maximum(leads[:-1], leads[1:]) <= -slack).any(axis=1)
    crosses, distances = np.diff((leads > 0).all(axis=1)), _distances(values, own)
    is_open = np.where(crosses, widths[:, 0] > _NARROW * np.ptp(values), ~is_ahead & ~is_behind)
    reach = (distances + widths[:, 0])[crosses].min(initial=np.inf)
    doubtful = np.flatnonzero(is_open & (distances < reach))
    return doubtful[np.argsort(distances[doubtful])][:_MOST_DIVIDED]


def _root(leads: Callable[[Array], Array], ends: dict[float, float], within: float) -> float:
    """The ends are not run again, since on another mesh their signs might differ."""
    from scipy.optimize import brentq

    def lead(value: float) -> float:
        return ends[value] if value in ends else float(leads(np.array([value])).min())

    return float(brentq(lead, *ends, xtol=within))
