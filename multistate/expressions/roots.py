"""An operation that solves an equation in one unknown, by Newton's method within a bracket."""

from collections.abc import Callable

from multistate.expressions import nodes
from multistate.expressions.nodes import Node, Operand, apply, leaf, where

# What one turn of the search reads: its point, its bracket, its last stride and the target.
POINT, LOW, HIGH, STRIDE, TARGET = SEARCH = tuple(
    leaf("search", name) for name in ("point", "low", "high", "stride", "target")
)
MOST_TURNS = 200


def given(index: int) -> Node:
    """One of the values that the equation reads, which follow the search's among the arguments."""
    return leaf("given", index)


def root_of(
    function: Callable[[Node], tuple[Node, Node]], target: Node, low: Operand, high: Operand
) -> Node:
    """Where a rising function, given with its slope, reaches `target`; or else the nearer end.

    The node's value is one turn: the next point, bracket and stride, and whether to go on.
    """
    parts = function(POINT)
    inputs = nodes.walk(parts, until=lambda part: "search" not in part.ops)
    inputs = [part for part in inputs if "search" not in part.ops and part.op != "const"]
    names = {part: given(index) for index, part in enumerate(inputs)}
    value, slope = (nodes.substitute(part, names) for part in parts)
    is_short = apply("otherwise", value < TARGET, 0)
    below, above = where(is_short, POINT, LOW), where(is_short, HIGH, POINT)
    newton = POINT + (TARGET - value) / slope
    is_good = (below <= newton) * (newton <= above) * (apply("abs", newton - POINT) < STRIDE / 2)
    point = where(apply("otherwise", is_good, 0), newton, (below + above) / 2)
    stride = apply("abs", point - POINT)
    goes_on = apply("otherwise", stride > 1e-13 * (1 + apply("abs", point)), 0)
    low, high = nodes.const(low), nodes.const(high)
    start = ((low + high) / 2, low, high, 2 * (high - low), target)
    return apply("root", *start, *inputs, value=(point, below, above, stride, goes_on))
