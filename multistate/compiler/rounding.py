"""Keeps rounding from moving a threshold on time, age or a clock, so that day 28 is day 28.

Two values are equal if they differ by under one part in 10^12 of the largest term that went into
them. Judging by the terms matters where they cancel, as in `time % week == 0`.
"""

from multistate.expressions import nodes
from multistate.expressions.nodes import ZERO, Node, apply, lesser, where

_SAME = 1e-12
_COMPARISONS = frozenset({"lt", "le", "eq"})
_STEPS = _COMPARISONS | {"floor", "band"}
# A term may be infinite, but the allowance for its rounding must not be.
_LARGEST = 1e100
# The rounding of one sum, in proportion, with room to spare.
_LAST_BITS = 1e-15
# Has every divisor up to 10, so waits in simple ratios share its multiples.
_PARTS = 5040.0


def forgiving(root: Node, *, at_instants: bool, now: Node = ZERO) -> Node:
    """`root` with every threshold on a moving value made blind to rounding.

    What is integrated over time is not read `at_instants`, and a tie matters to it only between
    values that stand still. Give `now` if clocks carry the rounding of the time itself.
    """
    new: dict[Node, Node] = {}
    sizes: dict[Node, Node] = {}
    sliding: set[Node] = set()
    for node in nodes.walk([root], until=lambda part: "moving" not in part.ops):
        if "moving" not in node.ops:
            new[node], sizes[node] = node, ZERO
            continue
        args = [new[arg] for arg in node.args]
        below = [sizes[arg] for arg in node.args]
        if node.op == "moving" or (node.op not in _STEPS and sliding.intersection(node.args)):
            sliding.add(node)
        decisive = node.args[:1] if node.op == "where" else node.args
        is_forgiven = at_instants or sliding.isdisjoint(decisive)
        if is_forgiven and node.op == "where" and not _is_exact(node.args[0]):
            args[0] = 1 - _compared("eq", args[0], ZERO, _SAME * below[0])
        new[node] = apply(node.op, *args, value=node.value)
        sizes[node] = _size(new[node], node.op, args, below, now)
        if is_forgiven and node.op in _COMPARISONS:
            new[node] = _compared(node.op, args[0], args[1], _SAME * nodes.total(below))
        elif is_forgiven and node.op in _STEPS:
            new[node] = apply(node.op, args[0] + _SAME * below[0], value=node.value)
            sizes[node] = _magnitude(new[node]) if node.op == "floor" else ZERO
        elif is_forgiven and _is_remainder(node):
            new[node] = where(apply("abs", new[node]) <= _SAME * sizes[node], 0, new[node])
    return new[root]


def _compared(op: str, left: Node, right: Node, slack: Node) -> Node:
    if slack is ZERO:
        return apply(op, left, right)
    if op == "lt":
        return left + slack < right
    at_most = left <= right + slack
    return at_most if op == "le" else at_most * (right <= left + slack)


def _is_exact(test: Node) -> bool:
    """Whether `test` is a truth value, or is made of them by `and`, `or` and `not`."""
    pending = [test]
    for node in pending:
        if node.op == "where":
            pending += [arg for arg in node.args[1:] if arg not in pending]
        elif "moving" in node.ops and node.op not in _STEPS:
            return False
    return True


def _is_remainder(node: Node) -> bool:
    """Whether `node` is what `a % b` is read as."""
    if node.op != "sub":
        return False
    whole, taken = node.args
    divisor = taken.args[0] if taken.op == "mul" else nodes.ONE
    return taken is divisor * apply("floor", whole / divisor)


def _magnitude(value: Node) -> Node:
    size = nodes.const(abs(value.value)) if value.op == "const" else apply("abs", value)
    return size if value.op in ("moving", "floor") else lesser(size, _LARGEST)


def _size(node: Node, op: str, args: list[Node], below: list[Node], now: Node) -> Node:
    """The size of the terms that went into `node`, given that of each of its arguments."""
    match op:
        case "lt" | "le" | "eq" | "band":
            return ZERO
        case "moving":
            return _magnitude(node) + (now if args[0].op == "sub" else ZERO)
        case "add" | "sub":
            pairs = zip(args, below, strict=True)
            return nodes.total(_magnitude(arg) if size is ZERO else size for arg, size in pairs)
        case "neg" | "abs" | "min" | "max":
            return nodes.total(below)
        case "where":
            return ZERO if below[1] is below[2] is ZERO else where(args[0], below[1], below[2])
        case "mul":
            pairs = zip(args[::-1], below, strict=True)
            return nodes.total(size * _magnitude(arg) for arg, size in pairs if size is not ZERO)
        case "div" if below[1] is ZERO and below[0] is not ZERO:
            return below[0] * _magnitude(1 / args[1])
    return _magnitude(node)


def tidied(due: Node, wait: Node, seconds: float) -> Node:
    """The end of a fixed `wait`, cleared of rounding, which would build up over thousands of them.

    A time within its last bits of a whole second (a time unit has `seconds`), or else of a simple
    multiple of the wait, is taken to be that.
    """
    slack, best = _LAST_BITS * (apply("abs", due) + wait), due
    for nearest in (
        apply("floor", due / wait * _PARTS + 0.5) * wait / _PARTS,
        apply("floor", due * seconds + 0.5) / seconds,
    ):
        best = where(apply("otherwise", apply("abs", nearest - due) <= slack, 0), nearest, best)
    return best
