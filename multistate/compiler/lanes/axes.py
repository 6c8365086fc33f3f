"""Tells along which axes an expression varies, and rewrites it so that its parts vary along few.

Stepping a cohort is a nest of loops: over runs, dates, bases and, in a tunnel, bins. A bin has an
entry, the point at which its clock began, and at each date a lag, the steps since then. A part of
an expression need only be computed once for each point of the axes that it varies along.
"""

from collections.abc import Callable, Iterable, Sequence
from enum import Flag, auto
from functools import cache, reduce

from multistate.compiler.lowering import T, slot
from multistate.expressions import nodes
from multistate.expressions.nodes import NAN, ONE, Node, apply, leaf, where


class Axes(Flag):
    """A set of axes."""

    RUN = auto()
    BASE = auto()
    DATE = auto()
    LAG = auto()
    ENTRY = auto()
    BIN = LAG | ENTRY
    TIME = DATE | LAG | ENTRY
    ALL = RUN | BASE | TIME


LAG, ENTRY = leaf("lag"), leaf("entry")
MASS = leaf("mass")  # the people in one compartment
_INPUTS = {
    "param": Axes.RUN,
    "size": Axes.RUN,
    "slot": Axes.BASE,
    "t": Axes.DATE,
    "dated": Axes.DATE,  # a number that the caller gives for each date
    "lag": Axes.LAG,
    "entry": Axes.ENTRY,
    "mass": Axes.ALL,
    "sum": Axes.RUN | Axes.BASE | Axes.DATE,  # its value is the expression added up over bins
}
_MOST_EXPONENT = 230.0  # so that a factor each by date, lag and entry have a product in range


def axes_of(node: Node) -> Axes:
    """The axes along which `node` can vary."""
    return _axes(node.ops)


@cache
def _axes(ops: frozenset[str]) -> Axes:
    return reduce(Axes.__or__, (_INPUTS[op] for op in ops & _INPUTS.keys()), Axes(0))


def is_tabulated(node: Node) -> bool:
    """Whether `node` is used often enough, and has few enough values, to be kept in a table."""
    return bool(node.args) and _has_table(axes_of(node))


@cache
def _has_table(axes: Axes) -> bool:
    return not (Axes.DATE in axes or Axes.BIN in axes) or axes == Axes.DATE


def is_by_bin(node: Node) -> bool:
    """Whether `node` has to be computed afresh for each bin at each date."""
    return bool(axes_of(node) & Axes.BIN) and not _has_table(axes_of(node))


def tabulated_parts(roots: Sequence[Node]) -> list[Node]:
    """The parts that need a table, since something with more axes reads them."""
    read = (arg for node in nodes.walk(roots) for arg in node.args if axes_of(arg) != axes_of(node))
    return [node for node in dict.fromkeys([*roots, *read]) if is_tabulated(node)]


def in_tunnel(root: Node, clocks: Iterable[int]) -> Node:
    """`root` in terms of `LAG` and `ENTRY`, where the slots `clocks` hold a bin's entry."""

    def lagged(node: Node) -> Node:
        is_elapsed = node.op == "sub" and node.args[1] is ENTRY
        return LAG + ahead if is_elapsed and (ahead := _ahead(node.args[0])) is not None else node

    return nodes.rewrite(nodes.substitute(root, {slot(index): ENTRY for index in clocks}), lagged)


def _ahead(node: Node) -> float | None:
    """The number that `node` adds to `T`, if that is all that it does."""
    if node.op == "add" and node.args[1].op == "const":
        before = _ahead(node.args[0])
        return None if before is None else before + node.args[1].value
    return 0.0 if node is T else None


def with_shortcuts(root: Node) -> Node:
    """`root` with less left to compute for each bin, and the same value but for rounding.

    Factors are gathered by their axes. Powers, exponentials and logarithms get a second form, made
    of parts with fewer axes: "shortcut" is its first argument, or its second where that is NaN.
    """
    return nodes.rewrite(root, _shortened)


def usual_parts(roots: Sequence[Node]) -> list[Node]:
    """The parts that are computed while every shortcut holds."""

    def taken(node: Node) -> Node:
        return node.args[0] if node.op == "shortcut" else node

    return nodes.walk(nodes.rewrite(root, taken) for root in roots)


def _shortened(node: Node) -> Node:
    if node.op == "pow" and axes_of(node) & Axes.TIME:
        base, power = node.args
        if power is nodes.const(2):
            return base * base
        exponent = power * _logarithm(base)
        return apply("shortcut", _exponential(exponent) or apply("exp", exponent), node)
    if not is_by_bin(node):
        return node
    if node.op in ("mul", "div"):
        return reduce(Node.__mul__, _gathered(_factors(node), Node.__mul__))
    if node.op == "exp" and (product := _exponential(node.args[0])):
        return apply("shortcut", product, node)
    if node.op == "log" and (summed := _logarithm(node.args[0])) is not node:
        return apply("shortcut", summed, node)
    return node


def _factors(node: Node) -> list[Node]:
    if is_by_bin(node) and node.op == "mul":
        return [factor for arg in node.args for factor in _factors(arg)]
    if is_by_bin(node) and node.op == "div" and not is_by_bin(node.args[1]):
        return [*_factors(node.args[0]), 1 / node.args[1]]
    return [node]


def _terms(node: Node) -> list[Node]:
    """What `node` is the sum of, with factors multiplied out."""
    if not is_by_bin(node):
        return [node]
    match node.op, node.args:
        case "shortcut", (first, _):
            return _terms(first)
        case "add", (first, second):
            return _terms(first) + _terms(second)
        case "sub", (first, second):
            return _terms(first) + _terms(-second)
        case "neg", (first,):
            return [-term for term in _terms(first)]
        case "mul", (factor, other) if not axes_of(factor) & Axes.TIME:
            return [factor * term for term in _terms(other)]
    return [node]


def _exponential(exponent: Node) -> Node | None:
    """As a product, if that spares an exponential for each bin. NaN wherever it could overflow."""
    groups = grouped(_terms(exponent))
    if len(groups) == 1 or any(map(is_by_bin, groups)):
        return None
    factors = (where(apply("abs", x) < _MOST_EXPONENT, apply("exp", x), NAN) for x in groups)
    return reduce(Node.__mul__, factors)


def _logarithm(node: Node) -> Node:
    """As a sum, where the factors have fewer axes than their product. NaN if one is negative."""
    if node.op in ("mul", "div") and axes_of(node) not in map(axes_of, node.args):
        first, second = map(_logarithm, node.args)
        return first + second if node.op == "mul" else first - second
    return apply("log", node)


def factored(node: Node) -> tuple[Node, Node]:
    """`node` as a factor that is the same in every bin of a tunnel, and the rest."""
    if not axes_of(node) & Axes.BIN:
        return node, ONE
    if node.op == "mul" and axes_of(node) & Axes.DATE:
        (first, rest), (second, other) = map(factored, node.args)
        return first * second, rest * other
    return ONE, node


def grouped(terms: Iterable[Node]) -> list[Node]:
    """Terms added up by their axes, starting with those that are the same in every bin."""
    return _gathered(terms, Node.__add__)


def _gathered(parts: Iterable[Node], join: Callable[[Node, Node], Node]) -> list[Node]:
    groups: dict[int, list[Node]] = {}
    for part in parts:
        axes = axes_of(part)
        groups.setdefault((axes & Axes.TIME).value if axes & Axes.BIN else 0, []).append(part)
    return [reduce(join, groups[key]) for key in sorted(groups)]
