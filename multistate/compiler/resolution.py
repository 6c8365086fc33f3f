"""Tells whether a piece of time is short enough for a few samples to show all that happens in it.

An error estimate sees only what its samples see. Sums and products of smooth functions hide
nothing, so a narrow feature must come from a non-linear operation whose argument moves far: an
`exp` over many powers of e, a divisor over many doublings, or a threshold that a curve crosses.
Each such argument is bounded by interval arithmetic.

Halving a piece ends, except at a crossing or a pole itself. There the caller must accept a piece
at its narrowest width. The samples must include both ends of the piece, or nearly.
"""

from collections.abc import Sequence
from functools import reduce

from multistate.compiler.bounds import bound
from multistate.compiler.breaks import THRESHOLDS, Shape
from multistate.compiler.lowering import T, U
from multistate.expressions import nodes
from multistate.expressions.nodes import ONE, ZERO, Node, apply, greater, lesser, where

_MIDDLE = nodes.leaf("middle")
# How far the argument of an `exp` may move, or a divisor in proportion to its least value.
_MOST_CHANGE = 3.0
# Beyond these, a value is as good as 0 or infinite beside anything that it is added to.
_HUGE, _LOG_HUGE = 1e20, 46.0
_LOW_POWER = 4
_FAR_SCORE = 9.0  # standard deviations
# Two curves that differ by less than this, in proportion, are one curve.
_TIE = 1e-11
_SAMPLES = (0.0, 0.31, 0.64, 1.0)
_MONOTONE = frozenset({"exp", "expm1", "log", "log1p", "sqrt", "stretch", "pow", "div"})


def resolved(roots: Sequence[Node]) -> Node:
    """Non-zero if no bump, pulse, kink or jump of any root can hide between `T` and `U`.

    No break that `Shape` charts may lie inside the piece. The answer is `ONE` itself where the
    form of the roots shows that no check is needed. It is never NaN, and it cannot see inside a
    user's function.
    """
    shape = Shape(roots)
    checks = _Checks(shape)
    needed = [
        condition
        for root in shape.roots
        if not checks.is_plain(root)
        for condition in checks.conditions[root]
    ]
    return nodes.substitute(_all(needed), {_MIDDLE: (T + U) * 0.5})


def _all(conditions: Sequence[Node]) -> Node:
    return reduce(Node.__mul__, dict.fromkeys(conditions), ONE)


class _Checks:
    """The conditions under which each part of some expressions hides nothing."""

    def __init__(self, shape: Shape) -> None:
        self._shape = shape
        self.conditions: dict[Node, tuple[Node, ...]] = {}
        # Each part, with whatever is constant over a piece read at its middle, clear of the breaks.
        self._inside: dict[Node, Node] = {}
        for node in nodes.walk(shape.roots):
            if self._is_level(node):
                self._inside[node] = nodes.substitute(node, {T: _MIDDLE})
            elif node.args:
                args = (self._inside[arg] for arg in node.args)
                self._inside[node] = apply(node.op, *args, value=node.value)
            else:
                self._inside[node] = node
            self.conditions[node] = self._gather(node) if "t" in node.ops else ()

    def is_plain(self, node: Node) -> bool:
        """Whether `node` is a polynomial, or one plus a multiple of a monotone curve."""
        while self.conditions[node]:
            open_parts = [arg for arg in node.args if self.conditions[arg]]
            moving = [arg for arg in node.args if not self._is_level(arg)]
            if not open_parts:
                return node.op in _MONOTONE and len(moving) == 1 and self._is_straight(moving[0])
            is_scaled = node.op in ("mul", "neg", "where") or (
                node.op == "div" and open_parts[0] is node.args[0]
            )
            is_shifted = node.op in ("add", "sub")
            if len(open_parts) > 1 or not (is_shifted or (is_scaled and moving == open_parts)):
                return False
            node = open_parts[0]
        return True

    def _is_level(self, node: Node) -> bool:
        return self._shape.slope(node) is ZERO

    def _is_straight(self, node: Node) -> bool:
        return self._shape.slope(node) is not None and not self.conditions[node]

    def _gather(self, node: Node) -> tuple[Node, ...]:
        below = [self.conditions[arg] for arg in node.args]
        if node.op == "where" and (below[1] or below[2]):
            test = nodes.substitute(node.args[0], {T: _MIDDLE})
            taken = where(test, _all(below[1]), _all(below[2]))
            return (*below[0], apply("otherwise", taken, 1))
        found = [condition for conditions in below for condition in conditions]
        if (own := self._own(node)) is not None:
            # A value that does not exist is for the samples to find.
            found.append(apply("otherwise", own, 1))
        return tuple(dict.fromkeys(found))

    def _own(self, node: Node) -> Node | None:
        """The condition on the arguments of one operation, if it needs any."""
        if all(map(self._is_level, node.args)):
            return None
        args = [self._inside[arg] for arg in node.args]
        if node.op in THRESHOLDS:
            return None if all(map(self._is_straight, node.args)) else _stays_aside(node, args)
        match node.op:
            case "exp" | "expm1":
                return _spans_little(args[0])
            case "sin":
                low, high = _range(args[0])
                return high - low <= _MOST_CHANGE / 2
            case "log_ndtr":
                low, high = (_clipped(end, -_FAR_SCORE, _FAR_SCORE) for end in _range(args[0]))
                return high - low <= _MOST_CHANGE
            case "log":
                return _keeps_its_size(args[0])
            case "log1p":
                return _keeps_its_size(1 + args[0])
            case "stretch":
                return _keeps_its_size(1 - args[0])
            case "div" if not self._is_level(node.args[1]):
                return _keeps_its_size(args[1])
            case "pow" if not self._is_level(node.args[1]):
                return _spans_little(args[1] * apply("log", args[0]))
            case "pow":
                return _power_is_tame(*args)
            case "sqrt":
                return _power_is_tame(args[0], nodes.const(0.5))
        return None


def _range(node: Node) -> tuple[Node, Node]:
    """The least and the greatest value over the piece.

    Intervals are far too wide for a difference of like terms, and would have the piece halved
    without end. The terms have conditions of their own, under which samples of them can be trusted.
    """
    values = [nodes.substitute(node, {T: T + (U - T) * share}) for share in _SAMPLES]
    least, most = reduce(lesser, values), reduce(greater, values)
    low, high = least - (most - least), most + (most - least)
    uses: dict[Node, int] = {}
    for part in nodes.walk([node]):
        if "t" in part.ops and part.op == "call":
            return low, high
        uses[part] = (part is T) + sum(uses[arg] for arg in part.args)
    span = bound(node, {T: (T, U)})
    if uses[node] <= 1:
        return span.low, span.high
    return (
        apply("otherwise", greater(span.low, low), span.low),
        apply("otherwise", lesser(span.high, high), span.high),
    )


def _clipped(value: Node, least: float, most: float) -> Node:
    return lesser(greater(value, least), most)


def _spans_little(exponent: Node) -> Node:
    low, high = (_clipped(end, -_LOG_HUGE, _LOG_HUGE) for end in _range(exponent))
    return high - low <= _MOST_CHANGE


def _keeps_its_size(value: Node, power: Node = ONE) -> Node:
    low, high = _range(value)
    least, most = (
        _clipped(size, 1 / _HUGE, _HUGE) for size in (greater(low, -high), greater(-low, high))
    )
    return (most - least) * power <= _MOST_CHANGE * least


def _power_is_tame(base: Node, power: Node) -> Node | None:
    if power.op == "const" and power.value in range(_LOW_POWER + 1):
        return None
    is_smooth = apply("eq", apply("floor", power), power) + (_range(base)[0] >= 0)
    is_low = (power >= 0) * (power <= _LOW_POWER)
    return where(is_low, is_smooth, _keeps_its_size(base, greater(apply("abs", power), 1)))


def _stays_aside(node: Node, args: list[Node]) -> Node:
    """Whether a threshold's argument keeps to one side of it."""
    if node.op in ("floor", "band"):
        low, high = (apply(node.op, end, value=node.value) for end in _range(args[0]))
        return apply("eq", apply("otherwise", low, -1), apply("otherwise", high, -1))
    low, high = _range(args[0] if len(args) == 1 else args[0] - args[1])
    sizes = (apply("abs", nodes.substitute(arg, {T: _MIDDLE})) for arg in args)
    slack = _TIE * reduce(lesser, sizes)
    return (low >= -slack) + (high <= slack) > 0
