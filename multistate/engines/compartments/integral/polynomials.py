"""Gauss's three-point rule on (0, 1), and the polynomials through its nodes."""

import math

import numpy as np

from multistate.engines.runtime.jit import inline

ORDER = 3
_OFFSET = math.sqrt(0.15)
NODES = (0.5 - _OFFSET, 0.5, 0.5 + _OFFSET)
WEIGHTS = (5 / 18, 4 / 9, 5 / 18)


def _basis(points: tuple[float, ...]) -> list[np.polynomial.Polynomial]:
    """The polynomials that are 1 at one of `points`, and 0 at the others."""
    return [
        np.polynomial.Polynomial(x) for x in np.linalg.inv(np.vander(points, increasing=True)).T
    ]


# By (node, value at a node): the integral from 0 to the node.
RUNNING = np.array([[x.integ()(node) for x in _basis(NODES)] for node in NODES])
# By (node, value at a node or at 1): the slope at the node, of a function that is 0 at 0.
SLOPES = np.array([[x.deriv()(node) for x in _basis((0, *NODES, 1))[1:]] for node in NODES])


@inline
def lagrange(x: float) -> tuple[float, float, float]:
    """How much the value at each node counts in the parabola's value at `x`."""
    z = (x - 0.5) / _OFFSET
    return z * (z - 1) / 2, 1 - z * z, z * (z + 1) / 2


@inline
def share_before(x: float) -> tuple[float, float, float]:
    """How much of the mass at each node lies before `x`, when masses stand for a parabola."""
    z, left = (x - 0.5) / _OFFSET, -0.5 / _OFFSET
    linear, square = (z * z - left * left) * _OFFSET / 2, (z**3 - left**3) * _OFFSET / 3
    first, last = (square - linear) / (2 * WEIGHTS[0]), (square + linear) / (2 * WEIGHTS[2])
    return first, (x - square) / WEIGHTS[1], last
