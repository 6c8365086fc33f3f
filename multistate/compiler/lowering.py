"""Rewrites expressions so that they read a person's row of numbers, and the time `T`.

With a step, `T` counts steps, so that grid points are exact integers. The unit of `T` is called a
tick either way.
"""

from collections.abc import Iterable
from fractions import Fraction
from typing import TypeVar

from multistate._arrays import Array
from multistate.compiler.rounding import forgiving
from multistate.expressions import nodes
from multistate.expressions.nodes import ZERO, Node, apply, leaf, where
from multistate.model.amounts import later_relief
from multistate.model.definition import Definition, Outcome

# The two arguments of every compiled function: a time, and a second number such as a later time.
T, U = leaf("t"), leaf("u")
# Where a row keeps the state, and the times at which the person entered it and joined the run.
# The start of each named clock follows, and then the attributes, with age as it was on joining.
STATE, ENTERED, JOINED, FIRST_CLOCK = range(4)
# A fixed wait that ends this little after a grid point ends on it.
GRID_ROUNDING = 1e-9
LAST_EXIT = ""  # a clock that every exit restarts, in a form that `remembers`

Ticks = TypeVar("Ticks", Node, Array)


def slot(index: int) -> Node:
    """An element of the person's row."""
    return leaf("slot", index)


def is_in(states: Iterable[int], state: Node | None = None) -> Node:
    """Whether a state, by default that of the row, is one of some."""
    return nodes.total(apply("eq", state or slot(STATE), index) for index in sorted(states))


class Lowering:
    """The layout of a row, for one `step`, or for continuous time if that is None."""

    def __init__(self, model: Definition, step: Fraction | None) -> None:
        self.model, self.step, self.tick = model, step, float(step or 1)
        clocks = [*model.clocks, *[LAST_EXIT] * model.form.remembers]
        self.clock_slots = {name: FIRST_CLOCK + index for index, name in enumerate(clocks)}
        first = FIRST_CLOCK + len(clocks)
        self.attribute_slots = {name: first + index for index, name in enumerate(model.attributes)}
        self.width = first + len(model.attributes)
        self.readings = self._readings()

    def lower(self, node: Node, state: int, *, at_instant: bool = False) -> Node:
        """A model's expression, for someone in `state` at time `T`.

        In continuous time, say if it is read `at_instant`s that may lie right on a threshold.
        """
        lowered = nodes.substitute(self.model.within(state, node), self.readings)
        return self._forgiving(lowered, at_instant)

    def anywhere(self, node: Node) -> Node:
        """A model's expression at time `T`, for someone in whichever state their row says."""
        stopped = {
            leaf("clock", name): where(is_in(states), self.readings[leaf("clock", name)], 0)
            for name, states in self.model.clocks.items()
        }
        readings = {**self.readings, **stopped, nodes.STATE: slot(STATE)}
        return self._forgiving(nodes.substitute(node, readings), at_instant=True)

    def reading(self, clock: Node, state: int) -> Node:
        """The reading of a clock, in time units even if it is age."""
        lowered = self.lower(clock, state)
        return lowered * self.model.year if clock is nodes.AGE else lowered

    def begun(self, source: int, target: int) -> tuple[int, ...]:
        """The slots that take the time of a move."""
        clocks = self.model.clocks.items()
        names = (name for name, states in clocks if target in states and source not in states)
        return ENTERED, *(self.clock_slots[name] for name in names)

    def banded(self, outcome: Outcome, amount: Node) -> Node:
        """A lowered amount, with what an outcome's later bands of discount change in its weight."""
        exponent = later_relief(outcome, self.readings[nodes.TIME] / self.model.year)
        return amount if ZERO in (exponent, amount) else amount * apply("exp", exponent)

    def in_units(self, ticks: Ticks) -> Ticks:
        """Ticks as time units. Multiplying and then dividing lands exactly on whole ones."""
        top, bottom = (self.step or 1).as_integer_ratio()
        return ticks * float(top) / float(bottom)

    def _readings(self) -> dict[Node, Node]:
        """How each of a person's inputs follows from their row."""
        model = self.model
        readings = {leaf("attr", name): slot(index) for name, index in self.attribute_slots.items()}
        # An attribute that is the same for everyone can be worked out once.
        for name in set(model.attributes) - model.changing:
            value, *others = {entrants.attributes[name].node for entrants in model.entrants}
            if not others and value.ops.isdisjoint({"uniform", "column"}):
                readings[leaf("attr", name)] = value
        starts = {leaf("clock", name): index for name, index in self.clock_slots.items()}
        moving = {nodes.TIME: self.in_units(T)} | {
            clock: self.in_units(T - slot(index))
            for clock, index in (starts | {nodes.DURATION: ENTERED}).items()
        }
        if nodes.AGE in readings:
            present = T - slot(JOINED) if model.arrivals or model.is_open else T
            moving[nodes.AGE] = readings[nodes.AGE] + self.in_units(present) / model.year
        return readings | {name: apply("moving", value) for name, value in moving.items()}

    def _forgiving(self, node: Node, at_instant: bool) -> Node:
        if self.step:
            return forgiving(node, at_instants=True)
        return forgiving(node, at_instants=at_instant, now=apply("abs", T))
