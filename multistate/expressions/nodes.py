"""The checked form of an expression: a graph of operations on floats.

Text is coded as numbers, and truth as 1 or 0. A value that does not exist (the log of a
negative number, a key below a table's first band) is NaN, and every operation passes NaN on,
comparisons included, so that it always surfaces as an error. Only the branch that `where` does
not take can hide one.
"""

import math
import operator
import threading
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from multistate._arrays import Array


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """One operation. Equal expressions are the same object, so shared parts are found once."""

    op: str
    args: tuple["Node", ...]
    value: Any
    ops: frozenset[str] = field(default=frozenset())  # every operation at or below this one

    def __repr__(self) -> str:
        return f"Node({self.op}, {self.value!r}, {len(self.args)} arguments)"

    def __add__(self, other: "Operand") -> "Node":
        return apply("add", self, other)

    def __radd__(self, other: float) -> "Node":
        return apply("add", other, self)

    def __sub__(self, other: "Operand") -> "Node":
        return apply("sub", self, other)

    def __rsub__(self, other: float) -> "Node":
        return apply("sub", other, self)

    def __mul__(self, other: "Operand") -> "Node":
        return apply("mul", self, other)

    def __rmul__(self, other: float) -> "Node":
        return apply("mul", other, self)

    def __truediv__(self, other: "Operand") -> "Node":
        return apply("div", self, other)

    def __rtruediv__(self, other: float) -> "Node":
        return apply("div", other, self)

    def __pow__(self, other: "Operand") -> "Node":
        return apply("pow", self, other)

    def __neg__(self) -> "Node":
        return apply("neg", self)

    def __lt__(self, other: "Operand") -> "Node":
        return apply("lt", self, other)

    def __le__(self, other: "Operand") -> "Node":
        return apply("le", self, other)

    def __gt__(self, other: "Operand") -> "Node":
        return apply("lt", other, self)

    def __ge__(self, other: "Operand") -> "Node":
        return apply("le", other, self)


Operand = Node | float


@dataclass(frozen=True, eq=False)
class Numbers:
    """A constant array inside an expression, named for error messages."""

    values: Array
    name: str = ""


_FOLDED: dict[str, Callable[..., float]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "lt": operator.lt,
    "le": operator.le,
    "eq": operator.eq,
    "floor": np.floor,
    "min": min,
    "max": max,
}
_known: WeakValueDictionary[Hashable, Node] = WeakValueDictionary()
_lock = threading.Lock()


def _intern(op: str, args: tuple[Node, ...], value: Hashable) -> Node:
    key = (op, args, repr(value) if op == "const" else value)
    with _lock:
        if (node := _known.get(key)) is None:
            ops = frozenset({op}).union(*(arg.ops for arg in args))
            node = _known[key] = Node(op, args, value, ops)
    return node


def const(value: Operand) -> Node:
    """A number as a node."""
    return value if isinstance(value, Node) else _intern("const", (), float(value))


def leaf(op: str, value: Hashable = None) -> Node:
    """An input of kind `op`, such as `leaf("param", "beta")`."""
    return _intern(op, (), value)


ZERO, ONE, NAN, INFINITY = const(0), const(1), const(math.nan), const(math.inf)
TIME, DURATION, STATE, SIZE = leaf("time"), leaf("duration"), leaf("state"), leaf("size")
AGE = leaf("attr", "age")


def apply(op: str, *operands: Operand, value: Hashable = None) -> Node:
    """The node for `op`, simplified wherever that changes no bit of the answer."""
    args = tuple(const(operand) for operand in operands)
    known = [arg.value for arg in args if arg.op == "const" and arg is not NAN]
    if op in _FOLDED and len(known) == len(args) and (op != "div" or known[1] != 0):
        return const(_FOLDED[op](*known))
    if op == "where" and args[0].op == "const":
        return NAN if args[0] is NAN else args[1] if args[0].value else args[2]
    if op in ("add", "mul") and args[0] is (ZERO if op == "add" else ONE):
        return args[1]
    if op in ("add", "sub") and args[1] is ZERO:
        return args[0]
    if op in ("mul", "div", "pow") and args[1] is ONE:
        return args[0]
    return _intern(op, args, value)


def where(condition: Operand, then: Operand, otherwise: Operand) -> Node:
    """`then` if the condition is not zero, else `otherwise`."""
    return apply("where", condition, then, otherwise)


def lesser(first: Operand, second: Operand) -> Node:
    """The smaller of two values."""
    return apply("min", first, second)


def greater(first: Operand, second: Operand) -> Node:
    """The larger of two values."""
    return apply("max", first, second)


def total(terms: Iterable[Node]) -> Node:
    """The sum of `terms`, from left to right."""
    return sum(terms, ZERO)


def band(edges: Numbers, key: Node) -> Node:
    """The index of the last edge at or below `key`; NaN below the first."""
    return apply("band", key, value=edges)


def cell(table: Numbers, *indices: Node) -> Node:
    """An element of `table`."""
    return apply("cell", *indices, value=table)


def element(values: Iterable[float], index: Node) -> Node:
    """An element of a list of numbers."""
    return cell(Numbers(np.array(list(values), dtype=float)), index)


def walk(roots: Iterable[Node], *, until: Callable[[Node], bool] | None = None) -> list[Node]:
    """Every node under `roots`, once, arguments first. Nodes passing `until` are not entered."""
    order: dict[Node, None] = {}
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, entered = stack.pop()
        if node in order:
            continue
        if entered or not node.args or (until and until(node)):
            order[node] = None
        else:
            stack.append((node, True))
            stack.extend((arg, False) for arg in reversed(node.args))
    return list(order)


def leaves(roots: Iterable[Node], *ops: str) -> list[Node]:
    """The inputs of the given kinds that `roots` read."""
    return [node for node in walk(roots) if node.op in ops]


def rewrite(root: Node, rule: Callable[[Node], Node]) -> Node:
    """Rebuild `root` from the bottom up, passing each rebuilt node through `rule`."""
    new: dict[Node, Node] = {}
    for node in walk([root]):
        args = tuple(new[arg] for arg in node.args)
        rebuilt = node if args == node.args else apply(node.op, *args, value=node.value)
        # A simplification can hand back an argument, which has been through the rule already.
        new[node] = rebuilt if rebuilt in args else rule(rebuilt)
    return new[root]


def substitute(root: Node, replacements: Mapping[Node, Node]) -> Node:
    """`root` with the given parts replaced, all at once."""
    new: dict[Node, Node] = {}
    for node in walk([root], until=replacements.__contains__):
        if node in replacements or not node.args:
            new[node] = replacements.get(node, node)
        else:
            new[node] = apply(node.op, *(new[arg] for arg in node.args), value=node.value)
    return new[root]
