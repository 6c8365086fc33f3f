"""Finds the times at which expressions jump or bend, so that integration can stop at them.

Nearly every threshold in a model is on something that moves at a steady speed: an age, a clock,
or a multiple of one. The time at which it is crossed then follows from a division.
"""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from multistate.compiler.lowering import T
from multistate.expressions import nodes
from multistate.expressions.nodes import INFINITY, NAN, ONE, ZERO, Node, Numbers, apply, where

_STEPS = frozenset({"lt", "le", "eq", "floor", "band", "cell"})
THRESHOLDS = frozenset({"lt", "le", "eq", "floor", "band", "min", "max", "abs"})


class Shape:
    """How a group of expressions changes with `T`."""

    def __init__(self, roots: Sequence[Node]) -> None:
        self.roots = [nodes.rewrite(root, _unguarded) for root in roots]
        self.is_steady = all("t" not in root.ops for root in roots)
        self._slopes: dict[Node, Node | None] = {}
        self._crossings: list[Node] = []
        # Whether every jump and bend is one that `next_break` finds.
        self.is_charted = True
        for node in nodes.walk(self.roots):
            self._slopes[node] = self._slope(node)
            if "t" in node.ops and node.op in THRESHOLDS:
                self._chart(node)
            self.is_charted &= not ("t" in node.ops and node.op == "call")

    @property
    def is_linear(self) -> bool:
        """Whether every expression is a straight line between breaks."""
        return self.is_charted and all(self._slopes[root] is not None for root in self.roots)

    @property
    def has_breaks(self) -> bool:
        """Whether `next_break` can ever be finite."""
        return bool(self._crossings)

    def slope(self, part: Node) -> Node | None:
        """The change per tick of a part of `roots`, if it is a straight line between jumps."""
        return self._slopes[part]

    def next_break(self) -> Node:
        """The first time after `T` at which anything jumps or bends; infinite if none does."""
        ahead = (apply("otherwise", where(x > 0, x, math.inf), math.inf) for x in self._crossings)
        return T + reduce(nodes.lesser, ahead, INFINITY)

    def _slope(self, node: Node) -> Node | None:
        """The change per tick, if `node` is a straight line between breaks."""
        if "t" not in node.ops or node.op in _STEPS:
            return ZERO
        if node is T:
            return ONE
        args = node.args
        slopes = [slope for arg in args if (slope := self._slopes[arg]) is not None]
        if len(slopes) < len(args):
            return None
        if all(slope is ZERO for slope in slopes):
            return ZERO
        match node.op:
            case "moving":
                return slopes[0]
            case "add" | "sub" | "neg":
                return apply(node.op, *slopes)
            case "mul" | "div" if slopes[1] is ZERO:
                return apply(node.op, slopes[0], args[1])
            case "mul" if slopes[0] is ZERO:
                return args[0] * slopes[1]
            case "where":
                return where(args[0], slopes[1], slopes[2])
            case "min":
                return where(args[0] < args[1], *slopes)
            case "max":
                return where(args[0] > args[1], *slopes)
            case "abs":
                return where(args[0] < 0, -slopes[0], slopes[0])
        return None

    def _chart(self, node: Node) -> None:
        """Note how long it takes for the argument of `node` to reach its threshold."""
        value = node.args[0] if len(node.args) == 1 else node.args[0] - node.args[1]
        slopes = [slope for arg in node.args if (slope := self._slopes[arg]) is not None]
        if len(slopes) < len(node.args):
            # A bend in a curve is easy to integrate over; only a jump needs special care.
            self.is_charted &= node.op not in _STEPS
            return
        slope = slopes[0] if len(slopes) == 1 else slopes[0] - slopes[1]
        if slope is ZERO:
            return
        threshold = ZERO
        if node.op == "floor":
            threshold = node + (slope > 0)
        elif node.op == "band":
            edges = Numbers(np.array([-math.inf, *node.value.values, math.inf]))
            threshold = nodes.cell(edges, apply("otherwise", node + 1, 0) + (slope > 0))
        self._crossings.append((threshold - value) / slope)


def _unguarded(node: Node) -> Node:
    """Drop a check of validity, which shapes no valid value."""
    return node.args[1] if node.op == "where" and node.args[2] is NAN else node
