"""Writes amounts as polynomials in time, so that a stay can be added up in closed form.

Between two breaks (see `breaks`) every comparison and every look-up in a table stands still.
What is left of most amounts is a polynomial, perhaps times the exponential of a straight line.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import product

from multistate.compiler.lowering import T
from multistate.expressions import nodes
from multistate.expressions.nodes import ONE, ZERO, Node, apply, where

MOST_DEGREE = 3
_MOST_TERMS = 12
# Under this much discount over a piece, its moments are found from a series with so many terms.
_SMALL, _SERIES = 0.1, 8
_JUMPS = frozenset({"lt", "le", "eq", "floor", "band"})

# The coefficient of each term s ** power * exp(growth * s), by (growth, power).
Terms = dict[tuple[Node, int], Node]
_LEVEL, _SLOPE = (ZERO, 0), (ZERO, 1)


class Polynomials:
    """Expressions as sums of terms in s, the time since `origin`, over a piece between two `ends`.

    The terms hold if `is_one_piece`, which is that every threshold is on the same side at both
    ends. Thresholds are on straight lines only, so they are then on that side all the way.
    """

    def __init__(self, roots: Sequence[Node], origin: Node, ends: tuple[Node, Node]) -> None:
        self._origin, self._ends = origin, ends
        self._terms: dict[Node, Terms | None] = {}
        self.is_one_piece = ONE
        for node in nodes.walk(roots, until=lambda part: "t" not in part.ops):
            terms = self._expand(node)
            is_small = terms is not None and len(terms) <= _MOST_TERMS
            self._terms[node] = (
                terms if is_small and _degree([terms or {}]) <= MOST_DEGREE else None
            )
        self._roots = [terms for root in roots if (terms := self._terms[root]) is not None]
        self.exist = len(self._roots) == len(roots)
        self.degree = _degree(self._roots)

    @property
    def are_plain(self) -> bool:
        """Whether they exist, and have no exponentials."""
        return self.exist and all(growth is ZERO for terms in self._roots for growth, _ in terms)

    def coefficients(self) -> list[Node]:
        """Those of each plain polynomial in turn, from the constant up to `degree`."""
        powers = range(self.degree + 1)
        return [terms.get((ZERO, power), ZERO) for terms in self._roots for power in powers]

    def integrals(self, decays: Sequence[Node], end: Node) -> list[Node]:
        """The integral of each from the origin to `end`, discounted to time 0 at its own rate."""
        found, width = [], end - self._origin
        for terms, decay in zip(self._roots, decays, strict=True):
            value = nodes.total(
                coefficient * _moments(decay - growth, width, self.degree)[power]
                for (growth, power), coefficient in terms.items()
            )
            is_plain = decay is ZERO or value is ZERO
            found.append(value if is_plain else value * apply("exp", -decay * self._origin))
        return found

    def _expand(self, node: Node) -> Terms | None:
        if "t" not in node.ops:
            return _gathered([(_LEVEL, node)])
        if node is T:
            return _gathered([(_LEVEL, self._origin), (_SLOPE, ONE)])
        args = [terms for arg in node.args if (terms := self._terms[arg]) is not None]
        if len(args) < len(node.args):
            return None
        if all(map(_is_level, args)):
            return {_LEVEL: apply(node.op, *map(_level, args), value=node.value)}
        first, last, are_straight = args[0], args[-1], all(map(_is_straight, args))
        match node.op:
            case "moving":
                return first
            case "add":
                return _gathered([*first.items(), *last.items()])
            case "sub":
                return _gathered([*first.items(), *_negated(last).items()])
            case "neg":
                return _negated(first)
            case "mul":
                return _product(first, last)
            case "div" if _is_level(last):
                return _product(first, {_LEVEL: 1 / _level(last)})
            case "pow" if node.args[1].op == "const" and node.args[1].value in (2, 3):
                square = _product(first, first)
                return square if node.args[1].value == 2 else _product(square, first)
            case "pow" if are_straight and _is_level(first):
                base = _level(first)
                return {(apply("log", base) * last[_SLOPE], 0): base ** _level(last)}
            case "exp" if are_straight:
                return {(first[_SLOPE], 0): apply("exp", _level(first))}
            case "where" if _is_level(first):
                return _either(_level(first), args[1], last)
            case "min" | "max" if are_straight:
                side = self._held(node.args[0] < node.args[1])
                return _either(side, *(args if node.op == "min" else args[::-1]))
            case "abs" if are_straight:
                return _either(self._held(node.args[0] < 0), _negated(first), first)
            case op if op in _JUMPS and op != "eq" and are_straight:
                return {_LEVEL: self._held(node)}
        return None

    def _held(self, jump: Node) -> Node:
        """The value of something that moves only by jumps, which must be the same at both ends."""
        first, last = (nodes.substitute(jump, {T: end}) for end in self._ends)
        self.is_one_piece *= apply("eq", first, last)
        return first


def _degree(sums: Iterable[Terms]) -> int:
    return max((power for terms in sums for _, power in terms), default=0)


def _level(terms: Terms) -> Node:
    return terms.get(_LEVEL, ZERO)


def _is_level(terms: Terms) -> bool:
    return terms.keys() <= {_LEVEL}


def _is_straight(terms: Terms) -> bool:
    return terms.keys() <= {_LEVEL, _SLOPE}


def _gathered(terms: Iterable[tuple[tuple[Node, int], Node]]) -> Terms:
    found: Terms = {}
    for kind, coefficient in terms:
        if coefficient is not ZERO:
            found[kind] = found.get(kind, ZERO) + coefficient
    return found


def _negated(terms: Terms) -> Terms:
    return {kind: -coefficient for kind, coefficient in terms.items()}


def _product(first: Terms, second: Terms) -> Terms:
    # A factor of 0 is kept, since it does not hide a value that is missing.
    pairs = product((first or {_LEVEL: ZERO}).items(), (second or {_LEVEL: ZERO}).items())
    return _gathered(((g + h, m + n), a * b) for ((g, m), a), ((h, n), b) in pairs)


def _either(test: Node, then: Terms, otherwise: Terms) -> Terms:
    return {
        kind: where(test, then.get(kind, ZERO), otherwise.get(kind, ZERO))
        for kind in then | otherwise
    }


def _moments(decay: Node, width: Node, degree: int) -> list[Node]:
    """The integral of s ** power * exp(-decay * s) from 0 to `width`, for each power to `degree`.

    Integration by parts links each to the next. That loses precision on the way up if there is
    little decay, and then they are found on the way down from the series for the last.
    """
    if decay is ZERO:
        shares = [nodes.const(1 / (power + 1)) for power in range(degree + 1)]
    else:
        x, series = decay * width, ZERO
        left, inverse = apply("exp", -x), 1 / x
        for term in reversed(range(_SERIES)):
            factor = 1 / (math.factorial(term) * (degree + term + 1))
            series = nodes.const(factor) if series is ZERO else factor - x * series
        rising, falling = [(1 - left) * inverse], [series]
        for power in range(1, degree + 1):
            rising.append((power * rising[-1] - left) * inverse)
            falling.insert(0, (x * falling[0] + left) * (1 / (degree + 1 - power)))
        is_small = apply("abs", x) < _SMALL
        shares = [where(is_small, *pair) for pair in zip(falling, rising, strict=True)]
    return [math.prod([width] * (power + 1), start=share) for power, share in enumerate(shares)]
