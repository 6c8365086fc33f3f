"""What every survival curve can say of itself, as expressions."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property, reduce
from typing import Any, Self

from multistate.expressions import nodes
from multistate.expressions.nodes import INFINITY, NAN, Node, apply, greater, lesser, where
from multistate.expressions.roots import root_of

# The most hazard that a curve can gather: finite, and still so when a few are added up.
MOST_HAZARD = 1e300
# Marks a field that is read as time passes. The others are read on entering a state.
RUNS = {"runs": True}
_MOVING = frozenset({"time", "duration", "clock", "count", "t"})
_LOG_TIMES = (-300.0, 300.0)

Requirement = tuple[Node, str]
Mapper = Callable[[Node], Node]


def moves(node: Node) -> bool:
    """Whether a value can change while someone stays in a state, with no event."""
    return not node.ops.isdisjoint(_MOVING) or nodes.AGE in nodes.walk([node])


@dataclass(frozen=True)
class Curve(ABC):
    """A survival distribution. Times are readings of its clock, and are 0 or more."""

    @abstractmethod
    def hazard(self, x: Node) -> Node:
        """The hazard at `x`."""

    @abstractmethod
    def cumulative(self, x: Node) -> Node:
        """The cumulative hazard up to `x`. Only a curve that `is_closed` has one."""

    def inverse(self, hazard: Node) -> Node:
        """The time at which the cumulative hazard reaches `hazard`."""

        def on_log_scales(log_time: Node) -> tuple[Node, Node]:
            reached = self.cumulative(time := apply("exp", log_time))
            return apply("log", reached), time * self.hazard(time) / reached

        found = root_of(on_log_scales, apply("log", hazard), *_LOG_TIMES)
        return self.guarded(where(found < _LOG_TIMES[1] - 1, apply("exp", found), INFINITY))

    def gathered(self, start: Node, end: Node) -> Node:
        """The hazard between two times. Whatever runs is held still between them."""
        before = self.cumulative(start)
        gain = lesser(greater(self.cumulative(end) - before, 0), MOST_HAZARD)
        return where(apply("eq", before, INFINITY), MOST_HAZARD, gain)

    def corners(self, x: Node) -> list[Node]:
        """Values that jump wherever the hazard does."""
        return [corner for curve in self.curves for corner in curve.corners(x)]

    def own_requirements(self) -> list[Requirement]:
        """Each condition on this curve's own arguments, with the words for it."""
        return []

    def requirements(self) -> list[Requirement]:
        """Those, and the conditions of the curves that it is made of."""
        inner = (rule for curve in self.curves for rule in curve.requirements())
        return [*self.own_requirements(), *inner]

    def guarded(self, node: Node) -> Node:
        """`node` where this curve's own arguments are valid, else NaN."""
        for holds, _ in self.own_requirements():
            node = where(holds, node, NAN)
        return node

    @property
    def is_fixed(self) -> bool:
        """Whether everyone waits just as long."""
        return False

    @property
    def empties(self) -> bool:
        """Whether survival can reach 0 in a finite time."""
        return self.is_fixed or any(curve.empties for curve in self.curves)

    @property
    def is_closed(self) -> bool:
        """Whether the cumulative hazard has a closed form, which needs nothing in it to run."""
        running = (getattr(self, item.name) for item in fields(self) if item.metadata)
        return not any(map(moves, running)) and all(curve.is_closed for curve in self.curves)

    @property
    def end(self) -> Node:
        """The last time at which it can be read."""
        return reduce(lesser, (curve.end for curve in self.curves), INFINITY)

    @cached_property
    def curves(self) -> tuple["Curve", ...]:
        """The curves that it is made of."""
        return tuple(value for value in self._values() if isinstance(value, Curve))

    @cached_property
    def parts(self) -> tuple[Node, ...]:
        """Every expression that it reads."""
        own = (value for value in self._values() if isinstance(value, Node))
        return (*own, *(part for curve in self.curves for part in curve.parts))

    @cached_property
    def held(self) -> tuple[Node, ...]:
        """Those that are read on entering a state."""
        own = (value for value in self._values(runs=False) if isinstance(value, Node))
        return (*own, *(part for curve in self.curves for part in curve.held))

    def mapped(self, held: Mapper, running: Mapper | None = None) -> Self:
        """The same curve of other expressions."""

        def new(value: Any, mapper: Mapper) -> Any:
            if isinstance(value, tuple):
                return tuple(new(item, mapper) for item in value)
            if isinstance(value, Curve):
                return value.mapped(held, running)
            return mapper(value) if isinstance(value, Node) else value

        mappers = {x.name: running if x.metadata and running else held for x in fields(self)}
        return replace(self, **{name: new(getattr(self, name), x) for name, x in mappers.items()})

    def _values(self, *, runs: bool = True) -> Iterator[Any]:
        for item in fields(self):
            value = getattr(self, item.name)
            if runs or not item.metadata:
                yield from value if isinstance(value, tuple) else [value]
