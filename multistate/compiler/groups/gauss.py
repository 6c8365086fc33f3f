"""Gauss rules for a draw, over panels of the uniform number that it is made from.

A uniform draw takes Legendre's rule. Any other is a smooth function of a normal score, far into its
tails, so it takes the Gauss rule of the normal distribution on each panel.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from multistate._arrays import Array

_MOST_NODES = 16  # A panel that needs more is divided.
_UNEVEN = 0.02  # a third difference in the logarithms of panels' masses
_BULK = 4.0  # Points are shared out among panels by how much they have of the scores within this.


class Scores(NamedTuple):
    """The normal scores of a draw, for each panel. A truncated one has part of their range."""

    reach: float  # the furthest to use
    least: Array  # the probability that the uniform number 0 stands for
    span: Array

    @classmethod
    def between(cls, reach: float, least: Array, most: Array) -> "Scores":
        """A range that lies far out, or is invalid, is taken as if it were whole."""
        edge = ndtr(reach - 2)
        is_usable = (least < edge) & (most > 1 - edge) & (most - least > 1e-6)
        return cls(reach, np.where(is_usable, least, 0), np.where(is_usable, most - least, 1))

    def of(self, people: Array) -> "Scores":
        return Scores(self.reach, self.least[people], self.span[people])

    def at(self, uniform: Array | float, limit: float) -> Array:
        return ndtri((self.least + self.span * uniform).clip(0, 1)).clip(-limit, limit)


def shares_of(low: Array, high: Array, scores: Scores | None) -> Array:
    """The share of a draw's points that each panel deserves."""
    if scores is None:
        return high - low
    whole = scores.at(1.0, _BULK) - scores.at(0.0, _BULK)
    return (scores.at(high, _BULK) - scores.at(low, _BULK)) / whole.clip(1e-9)


def gauss_points(
    low: Array, high: Array, counts: Array, scores: Scores | None
) -> tuple[Array, Array, Array]:
    """About `counts` points in each panel: the panel of each, its uniform number and its weight.

    A uniform draw has no `scores`.
    """
    parts = -(-counts // _MOST_NODES)
    panel = np.arange(len(low)).repeat(parts)
    part = np.arange(len(panel)) - (parts.cumsum() - parts)[panel]
    ends = [low, high] if scores is None else [scores.at(x, scores.reach) for x in (low, high)]
    width = ((ends[1] - ends[0]) / parts)[panel]
    left, sizes = ends[0][panel] + part * width, (-(-counts // parts))[panel]
    found = []
    for size in np.unique(sizes).tolist():
        chosen = np.flatnonzero(sizes == size)
        if scores is None:
            nodes, weights = _legendre(size)
            points = left[chosen, None] + width[chosen, None] * nodes
            weights = np.broadcast_to(weights, points.shape)
        else:
            nodes, weights = _normal(left[chosen], width[chosen], size)
            own = scores.of(panel[chosen, None])
            points = (ndtr(nodes) - own.least) / own.span
        found.append((panel[chosen].repeat(size), points.ravel(), weights.ravel()))
    panel, points, weights = map(np.concatenate, zip(*found, strict=True))
    weights = weights * ((high - low) / np.bincount(panel, weights))[panel]
    order = np.lexsort([points, panel])
    return panel[order], points[order], weights[order]


def thinned(masses: Array, count: int) -> Array | None:
    """New masses for a row of panels, mostly 0, that give a smooth sequence about the same sum.

    Evenly spaced cuts, as from a life table, give a ripple that is alike in each panel, and a
    panel's mean is smooth in its number. So the ends are kept, with the `count` panels nearest to
    the nodes of Gauss's rule for the rest. Gives None if the masses show that cuts are uneven.
    """
    inner = masses[1:-1]
    if np.abs(np.diff(np.log(inner[inner > 1e-6]), 3)).max(initial=0) > _UNEVEN:
        return None
    if len(inner) <= 2 * count or count > _MOST_NODES:
        return masses
    places = np.linspace(0, 1, len(inner))
    nodes = _gauss_rules(places, inner[None], count)[0][0]
    chosen = np.rint(nodes * (len(inner) - 1)).astype(int)
    if not np.diff(chosen).all():
        return masses
    powers = np.polynomial.legendre.legvander(2 * places - 1, count - 1)
    kept = np.zeros(len(inner))
    kept[chosen] = np.linalg.solve(powers[chosen].T, inner @ powers)
    return np.concatenate([masses[:1], kept, masses[-1:]]) if kept[chosen].min() > 0 else masses


@cache
def _legendre(size: int) -> tuple[Array, Array]:
    nodes, weights = np.polynomial.legendre.leggauss(size)
    return (nodes + 1) / 2, weights / 2


def _normal(left: Array, width: Array, size: int) -> tuple[Array, Array]:
    spans, kind = np.unique(left + 1j * width, return_inverse=True)
    left, width = spans.real[:, None], spans.imag[:, None]
    places, fine = _legendre(96)
    nodes, weights = _gauss_rules(places, fine * np.exp(-((left + width * places) ** 2) / 2), size)
    return (left + width * nodes)[kind], weights[kind]


def _gauss_rules(places: Array, masses: Array, size: int) -> tuple[Array, Array]:
    """A rule for each row of masses, by Stieltjes's recurrence and its Jacobi matrix."""
    whole = masses.sum(axis=1, keepdims=True)
    jacobi = np.zeros((len(masses), size, size))
    before, current, beta = 0.0, np.sqrt(masses / whole), 0.0
    for index in range(size):
        jacobi[:, index, index] = alpha = (places * current**2).sum(axis=1)
        following = (places - alpha[:, None]) * current - beta * before
        beta = np.linalg.norm(following, axis=1, keepdims=True)
        jacobi[:, index + 1 : index + 2, index] = beta[:, : size - index - 1]
        before, current = current, following / beta
    nodes, vectors = np.linalg.eigh(jacobi)
    return nodes, vectors[:, 0] ** 2 * whole
