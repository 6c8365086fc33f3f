"""When an event comes, as expressions of the reading of its clock.

Occurrences are counted by their number, so rounding never adds or drops one.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce

from multistate.expressions import nodes
from multistate.expressions.nodes import INFINITY, NAN, ZERO, Node, apply, greater, lesser, where
from multistate.model.expression import Expression

# Times within this many days are one moment. It is far above rounding, even over centuries.
SAME_MOMENT = 5e-6
_SHORTEST = 20  # times that, for a period


@dataclass(frozen=True)
class Schedule:
    """Some times, or the first of a series. They are in time units, even on the clock of age."""

    clock: Node
    slack: float  # `SAME_MOMENT` in time units
    times: tuple[Expression, ...]
    every: Expression | None = None
    last: Expression | None = None
    most: Expression | None = None

    @property
    def written(self) -> list[Expression]:
        return [*self.times, *filter(None, (self.every, self.last, self.most))]

    @property
    def is_only_at_start(self) -> bool:
        return self.clock is nodes.TIME and not self.every and self._firsts == [ZERO]

    def requirements(self) -> list[tuple[Expression, Node, str]]:
        """Each value, with the condition on it and the words for that."""
        shortest = _SHORTEST * self.slack
        rules = [(x, x.node >= shortest, "ten seconds or more") for x in filter(None, [self.every])]
        return rules + [(x, x.node >= 0, "0 or more") for x in self.written if x != self.every]

    def mapped(self, change: Callable[[Node], Node]) -> "Schedule":
        """The same with other expressions for its values."""
        times = tuple(replace(time, node=change(time.node)) for time in self.times)
        every, last, most = (
            x and replace(x, node=change(x.node)) for x in (self.every, self.last, self.most)
        )
        return Schedule(self.clock, self.slack, times, every, last, most)

    def passed(self, reading: Node) -> Node:
        """How many occurrences there have been by a reading."""
        if self.every is None:
            return self._guarded(nodes.total(x <= reading + self.slack for x in self._firsts))
        number = apply("floor", (reading + self.slack - self._firsts[0]) / self.every.node) + 1
        return self._guarded(self._capped(greater(number, 0)))

    def at_zero(self) -> Node:
        """How many occurrences there are as the clock starts."""
        if self.every is None:
            return nodes.total(x <= self.slack for x in self._firsts)
        if self._firsts[0] is self.every.node:
            return ZERO
        return where(self._firsts[0] <= self.slack, self._capped(nodes.ONE), 0)

    def following(self, reading: Node) -> Node:
        """The reading at the next occurrence after this one; infinite if there is none."""
        if self.every is None:
            ahead = (where(x <= reading + self.slack, INFINITY, x) for x in self._firsts)
            return self._guarded(reduce(lesser, ahead))
        number = self.passed(reading)
        due = self._firsts[0] + number * self.every.node
        return where(number < self._capped(INFINITY), due, INFINITY)

    @property
    def _firsts(self) -> list[Node]:
        return [time.node for time in self.times]

    def _capped(self, number: Node) -> Node:
        assert self.every is not None
        if self.most:
            number = lesser(number, apply("floor", self.most.node + 1e-9))
        if self.last:
            span = self.last.node + self.slack - self._firsts[0]
            number = lesser(number, greater(apply("floor", span / self.every.node) + 1, 0))
        return number

    def _guarded(self, value: Node) -> Node:
        for _, holds, _ in self.requirements():
            value = where(holds, value, NAN)
        return value
