"""Tells along which axes an expression varies, and rewrites it so that its parts vary along few.

Stepping a cohort is a nest of loops: over runs, dates, bases and, in a tunnel, bins. A bin has an
entry, the point at which its clock began, and at each date a lag, the steps since then. A part of
an expression need only be computed once for each point of the axes that it varies along.
"""

from collections.abc import Iterable, Sequence
from enum import Flag, auto
from functools import cache, reduce

from multistate.compiler.process import T, slot
from multistate.expressions import nodes
from multistate.expressions.nodes import ONE, Node, apply, leaf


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


def with_logarithms(root: Node) -> Node:
    """`root` with each power that varies in time given a second form, as exp(power * log(base)).

    The logarithm, or its terms, often vary along fewer axes than the power does. The second form
    is NaN for a negative base, and then the first is used.
    """

    def restated(node: Node) -> Node:
        if node.op != "pow" or not axes_of(node) & Axes.TIME:
            return node
        base, power = node.args
        if power is nodes.const(2):
            return base * base
        return apply("pow", base, power, apply("exp", power * _logarithm(base)))

    return nodes.rewrite(root, restated)


def _logarithm(node: Node) -> Node:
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
    groups: dict[int, list[Node]] = {}
    for term in terms:
        axes = axes_of(term)
        groups.setdefault((axes & Axes.TIME).value if axes & Axes.BIN else 0, []).append(term)
    return [nodes.total(groups[key]) for key in sorted(groups)]
