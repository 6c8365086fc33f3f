"""A process compiled for `gillespie`: each hazard with its range over times and counts."""

import math
from typing import NamedTuple

import numpy as np

from multistate._arrays import Array
from multistate.compiler.bounds import bound, can_bound
from multistate.compiler.breaks import Shape
from multistate.compiler.lowering import T, U
from multistate.compiler.process import Process
from multistate.engines.runtime.jit import Fields
from multistate.engines.runtime.rules import INTEGRATED, THINNED, CompiledRules, RuleWriter
from multistate.expressions import nodes
from multistate.expressions.nodes import Node, apply, leaf


class Reactions(NamedTuple):
    """What hazards read. Edges are numbered as in the rules."""

    is_steady: Array  # by edge: time plays no part
    reads_count: Array  # by edge: it reads count()
    is_counted: Array  # by state
    boxes: int  # in `shared`: the least and the greatest count of each state in turn
    most_slack: float  # 0 if some hazard has no range over a box of counts


def compile_reactions(process: Process) -> tuple[CompiledRules, Reactions]:
    """The rules and reactions of a process, compiled once."""
    return process.model.cached("reactions", lambda: _compile(process))


def _compile(process: Process) -> tuple[CompiledRules, Reactions]:
    exits = [edge.hazard or nodes.ZERO for edges in process.exits for edge in edges]
    hazards, writer = [*exits, *process.arrival_rates], _Writer(process)
    counted = [count.value for count in nodes.leaves(hazards, "count")]
    interacting = [hazard for hazard in hazards if "count" in hazard.ops]
    return writer.finish(), Reactions(
        is_steady=np.array(["t" not in hazard.ops for hazard in hazards], bool),
        reads_count=np.array(["count" in hazard.ops for hazard in hazards], bool),
        is_counted=np.isin(np.arange(len(process.exits)), counted),
        boxes=writer.boxes,
        most_slack=float(all(can_bound(x, frozenset({"t", "count"})) for x in interacting)),
    )


class _Writer(RuleWriter):
    def __init__(self, process: Process) -> None:
        super().__init__(process, every_step=False)
        self.boxes = self.program.reserve(2 * len(process.exits))

    def searching(self, hazard: Node, what: str) -> Fields:
        """`span` writes the least and the greatest value, and gives whether it may be invalid."""
        program, shape = self.program, Shape([hazard])
        fields: Fields = {
            "hazard": program.scalar(hazard),
            "integrand": program.vector([hazard]),
            "breaks": program.scalar(shape.next_break()),
            "resolved": self._resolved([hazard]),
        }
        if not can_bound(hazard, frozenset({"t"})):
            return fields | {"method": INTEGRATED, "widest": self._widest([hazard], what)}
        ranges = {T: (T, U)}
        if can_bound(hazard, frozenset({"count"})):
            for count in nodes.leaves([hazard], "count"):
                box = self.boxes + 2 * count.value
                ranges[count] = (leaf("scratch", box), leaf("scratch", box + 1))
        span = bound(hazard, ranges)
        # The library's exp and pow are not monotone to the last bit.
        margin = 0 if span.is_point else 1e-9
        low = apply("otherwise", span.low * (1 - margin), 0)
        high = apply("otherwise", span.high * (1 + margin), math.inf)
        limits = [nodes.greater(low, 0), nodes.greater(high, 0)]
        return fields | {
            "method": THINNED,
            "widest": self.cell / 64,
            "span": program.vector(limits, apply("otherwise", span.doubt, 1)),
        }
