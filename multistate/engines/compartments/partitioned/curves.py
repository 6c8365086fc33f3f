"""A partition's curves, read on a grid or on a mesh. Arrays are by (run, base, time)."""

from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
from numpy.polynomial import legendre

from multistate._arrays import Array
from multistate.compiler.exits import Exit
from multistate.compiler.lowering import T
from multistate.compiler.process import Process
from multistate.expressions.evaluate import Inputs, evaluate
from multistate.expressions.nodes import ZERO, Node

_ROOTS, _WEIGHTS = legendre.leggauss(6)
NODES, WEIGHTS = (_ROOTS + 1) / 2, _WEIGHTS / 2
# From a hazard at the nodes to its integral up to each of them.
_BASIS = np.linalg.inv(legendre.legvander(_ROOTS, len(_ROOTS) - 1))
_RUNNING = legendre.legval(_ROOTS, legendre.legint(_BASIS, lbnd=-1)) / 2


def falls_of(process: Process) -> list[Exit]:
    """The exit that stands for the fall of each curve."""
    return [edges[0] for edges in process.exits[:-1]]


def at(node: Node, inputs: Inputs, times: Array) -> Array:
    """A value at some times, with only the axes along which it varies."""
    value = evaluate(node, {**inputs, T: times})
    return value.reshape((1,) * (3 - value.ndim) + value.shape)


@dataclass(frozen=True)
class Curves:
    """Survival at the edges of panels, and at the samples by which amounts are added up."""

    edges: Array
    written: list[Array]  # at the edges, before any is capped
    samples: Array
    weights: Array  # the time that each sample stands for
    sampled: list[Array]
    hazards: list[Array]  # at the samples; on a grid there are none


def capped(curves: list[Array]) -> list[Array]:
    """Each curve, no higher than any later one."""
    return list(accumulate(curves[::-1], np.minimum))[::-1]


def shares(curves: list[Array]) -> list[Array]:
    """The share of people in each state, between some capped curves."""
    return [curves[0], *(b - a for a, b in pairwise(curves)), 1 - curves[-1]]


def on_grid(process: Process, inputs: Inputs, spans: Array) -> Curves:
    """At every grid point."""
    points, curves = np.arange(len(spans), dtype=float)[None, None], []
    for edge in falls_of(process):
        if edge.wait:
            curves.append(_surviving(edge, inputs, points))
        else:
            steps = at(process.step_hazard(edge), inputs, points[..., :-1])
            curves.append(_after(steps + 0 * points[..., :-1]))
    return Curves(points, curves, points, spans[None, None], curves, [])


def on_mesh(process: Process, inputs: Inputs, edges: Array) -> Curves:
    """At the edges of a mesh, and at Gauss's points between them."""
    widths = np.diff(edges)[..., None]
    times = edges[..., :-1, None] + widths * NODES
    samples, curves, sampled, hazards = _flat(times), [], [], []
    for edge in falls_of(process):
        node = edge.wait.hazard(edge.clock) if edge.wait else edge.hazard or ZERO
        hazard = at(node, inputs, samples) + 0 * samples
        hazards.append(hazard := np.where(_flat(widths + 0 * times) > 0, hazard, 0))
        if edge.wait:
            curves.append(_surviving(edge, inputs, edges))
            sampled.append(_surviving(edge, inputs, samples))
            continue
        gathered = hazard.reshape(*hazard.shape[:2], -1, len(NODES)) * widths
        curves.append(_after(gathered @ WEIGHTS))
        sampled.append(_flat(curves[-1][..., :-1, None] * np.exp(-(gathered @ _RUNNING).clip(0))))
    return Curves(edges, curves, samples, _flat(widths * WEIGHTS), sampled, hazards)


def _flat(by_node: Array) -> Array:
    return by_node.reshape(*by_node.shape[:2], -1)


def _surviving(edge: Exit, inputs: Inputs, times: Array) -> Array:
    curve = np.exp(-at(edge.cumulative(T), inputs, times))
    return np.broadcast_to(curve, np.broadcast_shapes(curve.shape, times.shape))


def _after(hazards: Array) -> Array:
    """Survival from 1, given the hazard in each panel. Once no one is left, none need exist."""
    gathered = np.concatenate([np.zeros_like(hazards[..., :1]), hazards.cumsum(axis=2)], axis=2)
    left = np.exp(-gathered)
    return (
        np.where(np.fmin.accumulate(left, axis=2) == 0, 0, left) if np.isnan(left).any() else left
    )
