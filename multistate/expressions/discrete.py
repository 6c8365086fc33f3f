"""Lists the ways in which the discrete draws of some expressions can fall."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

from multistate.expressions import nodes
from multistate.expressions.nodes import ONE, ZERO, Node, apply, where


def is_discrete(root: Node) -> bool:
    """Whether every draw that `root` makes is of a few values."""
    return (
        not any(
            argument.op == "uniform" and node.op != "discrete"
            for node in nodes.walk([root])
            for argument in node.args
        )
        and root.op != "uniform"
    )


def ways_to_fall(roots: Sequence[Node]) -> Iterator[tuple[tuple[Node, ...], list[Node]]]:
    """For each way, the chance of each draw in turn, and what the roots then are."""
    draw = next(iter(nodes.leaves(roots, "discrete")), None)
    if draw is None:
        yield (), list(roots)
        return
    cuts = draw.args[1:]
    for index, (low, high) in enumerate(pairwise([ZERO, *cuts])):
        if (chance := high - low) is ZERO:
            continue
        sides = {apply("lt", draw, cut): nodes.const(index <= cuts.index(cut)) for cut in cuts}
        fallen = [nodes.substitute(root, {**sides, draw: low}) for root in roots]
        for chances, values in ways_to_fall(fallen):
            yield (chance, *chances), values


def chance_of(condition: Node) -> Node:
    """The chance that a condition holds. Continuous draws in it are left to be made."""
    ways = ways_to_fall([condition]) if is_discrete(condition) else [((), [condition])]
    return nodes.total(where(holds, math.prod(chances, start=ONE), 0) for chances, (holds,) in ways)
