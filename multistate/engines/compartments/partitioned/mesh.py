"""Lays a mesh through all that jumps, bends or crosses in a partitioned model."""

import math

import numpy as np

from multistate._arrays import Array
from multistate.compiler.breaks import Shape
from multistate.compiler.lowering import U
from multistate.compiler.process import Process
from multistate.compiler.resolution import resolved
from multistate.engines.compartments.partitioned.curves import Curves, at, capped, falls_of, on_mesh
from multistate.errors import ModelError
from multistate.expressions.evaluate import Inputs
from multistate.expressions.nodes import ONE, Node

_COARSEST, _MOST_BREAKS, _MOST_SPLITS = 8, 50_000, 24
_INSTANT = 1e-11  # of the run


def following(next_time: Node, inputs: Inputs, end: float) -> Array:
    """Every time up to `end` that follows from the one before, padded with infinity."""
    found, now = list[Array](), np.zeros((1, 1, 1))
    while True:
        now = at(next_time, inputs, np.minimum(now, end) + _INSTANT * end)
        now = np.where(now <= end * (1 + 1e-12), now, np.inf)
        if found:
            now = np.where(found[-1] < np.inf, now, np.inf)
        if not (now < np.inf).any():
            return _joined(*found, np.empty((1, 1, 0)))
        if len(found) == _MOST_BREAKS:
            raise ModelError(f"The curves or amounts jump over {_MOST_BREAKS:,} times. Use cohort.")
        found.append(now)


def curves_through(
    process: Process, inputs: Inputs, stops: list[Array], end: float, level: int
) -> Curves:
    """The curves on a mesh that passes through some times."""
    breaks, is_resolved = process.model.cached("partition mesh", lambda: _shape(process))
    # A hazard may have a pole at 0. That matters more if it has to be integrated.
    is_closed = all(edge.wait for edge in falls_of(process))
    decades = 5 + 2 * level if is_closed else 14 + 6 * level
    graded = np.geomspace(10.0**-decades, 0.5, math.ceil(2 * decades * (1 + level)))
    even = np.append(np.linspace(0, 1, _COARSEST * 2**level + 1), graded)[None, None] * end
    edges = np.sort(np.minimum(_joined(even, following(breaks, inputs, end), *stops), end))
    for _ in range(_MOST_SPLITS * (is_resolved is not ONE)):
        is_rough = at(is_resolved, {**inputs, U: edges[..., 1:]}, edges[..., :-1]) == 0
        is_rough = is_rough & (np.diff(edges) > 1e-9 * end) & (edges[..., :-1] > 0)
        if not is_rough.any():
            break
        edges = _split(edges, is_rough, 3)
    curves = on_mesh(process, inputs, edges)
    for _ in range(2 + level):
        if not (crosses := _crossings(curves)).any():
            break
        curves = on_mesh(process, inputs, _split(curves.edges, crosses, 12))
    return curves


def _shape(process: Process) -> tuple[Node, Node]:
    exits = [edge for edges in process.exits for edge in edges]
    moving = [x for edge in exits for x in (edge.hazard, *edge.written) if x]
    moving += [x for edge in exits if edge.wait for x in edge.wait.corners(edge.clock)]
    moving += [*(x for amounts in process.amounts for x in amounts), *process.groups]
    return Shape(moving).next_break(), resolved(moving)


def _crossings(curves: Curves) -> Array:
    """The panels in which a curve comes to be capped, or ceases to be."""
    found = np.zeros((1, 1, 1), bool)
    for own, later in zip(curves.written, capped(curves.written)[1:], strict=False):
        found = found | np.diff(own > later + 1e-13)
    return found


def _split(edges: Array, chosen: Array, parts: int) -> Array:
    """A mesh with some panels divided. Rows that have fewer are filled up at their end."""
    shape = (*np.broadcast_shapes(edges.shape[:2], chosen.shape[:2]), edges.shape[2])
    edges, chosen = (
        np.broadcast_to(edges, shape),
        np.broadcast_to(chosen, (*shape[:2], shape[2] - 1)),
    )
    panels = np.argsort(~chosen, kind="stable")[..., : chosen.sum(axis=2).max()]
    left, right, is_own = (
        np.take_along_axis(x, panels, 2) for x in (edges, edges[..., 1:], chosen)
    )
    added = (
        np.where(is_own, left + (right - left) * k / parts, edges[..., -1:])
        for k in range(1, parts)
    )
    return np.sort(_joined(edges, *added))


def _joined(*parts: Array) -> Array:
    shape = np.broadcast_shapes(*(part.shape[:2] for part in parts))
    return np.concatenate([np.broadcast_to(x, (*shape, x.shape[2])) for x in parts], axis=2)
