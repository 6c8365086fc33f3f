"""Marks out the smooth bumps of an expression, so that a mesh can stop at them as at a jump.

A bump is an `exp` of, or a division by, something that changes only through an even power or the
`abs` of a straight line in time.
"""

from collections.abc import Iterator, Sequence

from multistate.compiler.breaks import Shape
from multistate.expressions import nodes
from multistate.expressions.nodes import ONE, ZERO, Node, apply

# At each mark: how far an exponent has fallen, or by how many times a divisor has grown.
_FALLS = (1.0, 4.0, 16.0)


def bends_of_bumps(roots: Sequence[Node]) -> list[Node]:
    """Expressions that bend at the peak of each bump, and at some points down either side."""
    return [
        apply("abs", line + offset)
        for part in nodes.walk(roots)
        if part.op in ("exp", "div") and "t" in part.args[-1].ops
        for line, reaches in _bumps(part.args[-1], is_divisor=part.op == "div")
        for offset in (ZERO, *reaches, *(-reach for reach in reaches))
    ]


def _bumps(inner: Node, *, is_divisor: bool) -> Iterator[tuple[Node, list[Node]]]:
    """The line that is 0 at the peak, and its values at the marks on one side."""
    for core in nodes.walk([inner]):
        power = _even_power(core)
        if power and "t" in core.ops and Shape(core.args[:1]).is_linear:
            peak, further = (nodes.substitute(inner, {core: value}) for value in (ZERO, ONE))
            if "t" not in peak.ops:
                unit = apply("abs", (peak if is_divisor else ONE) / (further - peak))
                yield core.args[0], [apply("pow", unit * fall, 1 / power) for fall in _FALLS]


def _even_power(node: Node) -> float:
    """The power to which a node raises the size of its argument, if it ignores the sign; or 0."""
    if node.op == "pow" and node.args[1].op == "const" and node.args[1].value % 2 == 0:
        return max(node.args[1].value, 0)
    return 1 if node.op == "abs" else 2 * (node.op == "mul" and node.args[0] is node.args[1])
