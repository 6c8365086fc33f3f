"""The ways out of a state."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from multistate.compiler.lowering import ENTERED, T
from multistate.expressions import nodes
from multistate.expressions.curves.curve import Curve
from multistate.expressions.nodes import INFINITY, ZERO, Node, where
from multistate.model.branches import jointly

NO_FLOW = -1


@dataclass(frozen=True, eq=False)
class Exit:
    """One way out of one state. It has a `hazard` per tick, a `wait`, or a time that is `coming`.

    Branches and events can give what sets it off several endings. Each is then an exit with the
    same timing and a `share`, and the first of them is their `leader`. Expressions of the ending
    are read at the time of the move, on the row as it was before.
    """

    name: str
    source: int
    target: int
    leader: int  # a place among the state's exits
    tick: float
    flow: int = NO_FLOW
    restarts: tuple[int, ...] = ()  # the slots that take the time of the move
    hazard: Node | None = None
    is_of_step: bool = False  # whether `hazard` is that of the step from `T`, and not of a moment
    wait: Curve | None = None  # with its arguments as they were on entering the state
    clock: Node = ZERO  # what the wait runs on
    coming: Node | None = None  # when a schedule next has an occurrence
    conditions: tuple[Node, ...] = ()  # the chances that lead to this ending, in turn
    changes: Mapping[int, Node] = field(default_factory=dict)  # by slot
    amounts: tuple[Node, ...] = ()  # by outcome
    counts: tuple[Node, ...] = ()  # by tallied flow
    written: tuple[Node, ...] = ()  # the model's own expressions, from which the ending is made

    @property
    def is_fixed(self) -> bool:
        """Whether it comes at a time that is known."""
        return self.coming is not None or (self.wait is not None and self.wait.is_fixed)

    @property
    def is_idle(self) -> bool:
        """Whether it leaves someone as they were."""
        return ENTERED not in self.restarts and not self.changes

    @cached_property
    def share(self) -> Node:
        return jointly(self.conditions)

    @property
    def timing(self) -> list[Node]:
        """All that decides when it comes."""
        own = (self.clock, *self.wait.parts) if self.wait else (self.hazard, self.coming)
        return [node for node in own if node is not None]

    def cumulative(self, time: Node) -> Node:
        """The wait's cumulative hazard at `time`."""
        assert self.wait is not None
        return self.wait.cumulative(nodes.substitute(self.clock, {T: time}))

    def gathered(self, start: Node, end: Node) -> Node:
        """The wait's hazard between two times."""
        assert self.wait is not None
        readings = (nodes.substitute(self.clock, {T: time}) for time in (start, end))
        return self.wait.gathered(*readings)

    def due(self, exposure: Node) -> Node:
        """When it comes, for someone who is waiting at `T` and can bear `exposure` more."""
        if self.coming is not None:
            return self.coming
        assert self.wait is not None
        reading = self.wait.inverse(self.cumulative(T) + exposure)
        due = (reading - nodes.substitute(self.clock, {T: ZERO})) / self.tick
        return due if self.is_fixed else where(self.cumulative(T) < INFINITY, due, T)
