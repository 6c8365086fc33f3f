"""Looks between a rule's representatives, for a bump or a tail that all of them have missed.

Two rules that both miss it agree. But hazards and amounts cost little to read, so their means over
a fine grid of one draw, or over all of a file's rows, show whether a rule has seen everything.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from multistate._arrays import Array
from multistate.compiler.groups.representatives import ROWS, Draws, Representatives
from multistate.compiler.lowering import T
from multistate.expressions import nodes
from multistate.expressions.evaluate import Inputs, evaluate_parts
from multistate.expressions.nodes import Node

_POINTS, _REACH = 4_096, 8.0  # normal scores, as far out as a uniform number can tell apart
_CONTEXTS = 4  # people whose other attributes are tried
_EXPLAINED = 3  # A miss is in line with the changes between rules if within this many of them.
_SLIGHT = 1e-9
_JUMPS = ("lt", "le", "eq", "band", "floor")


class Readings(NamedTuple):
    """What a model reads of a person, in terms of draws and columns."""

    hazards: Sequence[Node]
    arguments: Sequence[Node]  # of waits
    amounts: Sequence[Node]


class Scan:
    """The readings along one axis: a continuous draw, or `ROWS`."""

    def __init__(
        self, readings: Readings, draws: Draws, axis: str, constants: Inputs, end: float
    ) -> None:
        self._constants, self._end, self._is_rows = constants, end, axis == ROWS
        self._values: Mapping[Node, Array] = {}
        if self._is_rows and draws.rows:
            self._values, self._weights = draws.rows.inputs, draws.rows.weights
        for draw in (draw for draw in draws.continuous if draw.value == axis):
            scores = ((np.arange(_POINTS) + 0.5) * 2 / _POINTS - 1) * _REACH
            self._values, self._weights = {draw: ndtr(scores)}, np.exp(-(scores**2) / 2)
        self._readings = Readings(*([*filter(self._varies, group)] for group in readings))
        self._roots = [root for group in self._readings for root in group]
        self._context: dict[Node, Array] = {}
        self._right: tuple[Array, Array, Array] | None = None

    def missed(self, people: Representatives, others: Sequence[Representatives]) -> float:
        """The share by which `people` miss some mean, beyond what `others` would suggest."""
        if not self._roots:
            return 0.0
        right, size, noise = self._right = self._right or self._begin(people)
        own, *rest = (self._read(x.inputs) @ x.weights for x in (people, *others))
        miss, change = np.abs(own - right), np.abs(np.array(rest) - own).max(axis=0)
        is_unexplained = miss > _EXPLAINED * change + noise + _SLIGHT * size
        return float((miss / np.maximum(size, miss + 1e-300) * is_unexplained).max())

    def _varies(self, node: Node) -> bool:
        return not self._values.keys().isdisjoint(nodes.leaves([node], "uniform", "column"))

    def _begin(self, people: Representatives) -> tuple[Array, Array, Array]:
        """The true means, the mean sizes, and how far jumps between its points put the grid off."""
        others = {*nodes.leaves(self._roots, "uniform", "column")}.difference(self._values)
        spread = np.linspace(0, len(people.weights) - 1, _CONTEXTS)
        picked = np.unique(spread.round().astype(int))
        whole = {node: values[picked, None] for node, values in people.inputs.items()}
        # A draw that matters only to those who start elsewhere may have been left out.
        whole = dict.fromkeys(others, np.array(0.5)) | whole
        counts = dict.fromkeys(nodes.leaves(self._roots, "count"), self._constants[nodes.SIZE] / 2)
        self._context = {**self._constants, **counts, T: np.array([0.0, self._end])[:, None, None]}
        # A jump that moves with time or with another draw is for `cuts` to find. It is held still.
        jumps = [x for x in nodes.walk(self._roots) if x.op in _JUMPS]
        jumps = [x for x in jumps if "t" in x.ops or not others.isdisjoint(nodes.walk([x]))]
        held = evaluate_parts(jumps, self._context | whole)
        self._context |= {x: held[x] for x in jumps} | {x: whole[x] for x in others}
        self._shape = (2, len(picked))
        values, weights = self._read(self._values), self._weights / self._weights.sum()
        noise = 0.0 if self._is_rows else np.abs(np.diff(values, 4)) @ weights[2:-2] / 4
        return values @ weights, np.abs(values) @ weights, np.asarray(noise)

    def _read(self, inputs: Mapping[Node, Array]) -> Array:
        """By (reading, time, context, person). A high hazard counts for less: all leave anyway."""
        varied = {node: inputs[node] for node in self._values}
        found = evaluate_parts(self._roots, self._context | varied)
        shape = (*self._shape, len(next(iter(varied.values()))))
        hazards, arguments, amounts = self._readings
        with np.errstate(all="ignore"):
            values = [np.log1p(found[x] * self._end) for x in hazards]
            values += [np.arcsinh(found[x]) for x in arguments] + [found[x] for x in amounts]
        return np.nan_to_num([np.broadcast_to(x, shape) for x in values], posinf=0, neginf=0)
