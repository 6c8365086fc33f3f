"""A model as one stochastic process: in continuous time, or on a given step.

Here expressions stop speaking of age and clocks, and read a person's row of numbers and the
time `T` instead. With a step, `T` counts steps, so that grid points are exact integers; the
unit of `T` is called a tick either way. An invalid value becomes NaN, which kernels check for.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, reduce
from typing import TypeVar

from multistate._arrays import Array
from multistate.compiler.bounds import valid_rate
from multistate.compiler.program import Program
from multistate.compiler.rounding import forgiving
from multistate.expressions import nodes
from multistate.expressions.distributions import Distribution, cuts, pick
from multistate.expressions.nodes import INFINITY, NAN, ZERO, Node, apply, leaf, where
from multistate.model.definition import (
    ROUNDING,
    Definition,
    Entrants,
    Event,
    Expression,
    Transition,
)
from multistate.model.diagnostics import SHARE_ROUNDING
from multistate.model.parameters import constants

# The two arguments of every compiled function: a time, and a second number such as a later time.
T, U = leaf("t"), leaf("u")

# Where a row keeps the state, and the times at which the person entered it and joined the run.
# The start of each named clock follows, and then the attributes, with age as it was on joining.
STATE, ENTERED, JOINED, FIRST_CLOCK = range(4)

# A fixed wait that ends this little after a grid point ends on it.
GRID_ROUNDING = 1e-9
# exp(-750) is 0, so a total hazard of this size empties a state within a step.
_CERTAIN = 750.0
# The most hazard that a wait can gather: finite, and still so when a few are added up.
_MOST_HAZARD = 1e300
Ticks = TypeVar("Ticks", Node, Array)


def slot(index: int) -> Node:
    """An element of the person's row."""
    return leaf("slot", index)


@dataclass(frozen=True)
class Exit:
    """One transition out of one state. It has either a `hazard` per tick or a `wait`."""

    transition: Transition
    flow: int
    source: int
    restarts: tuple[int, ...]  # the slots that take the time of the move
    hazard: Node | None
    wait: Distribution | None  # with its arguments as they were on entering the state
    clock: Node  # what the wait runs on
    tick: float
    amounts: tuple[Node, ...]

    @property
    def target(self) -> int:
        return self.transition.target

    @property
    def is_fixed(self) -> bool:
        return self.wait is not None and self.wait.name == "fixed"

    def cumulative(self, time: Node) -> Node:
        """The wait's cumulative hazard at `time`."""
        assert self.wait is not None
        return self.wait.cumulative(nodes.substitute(self.clock, {T: time}))

    def gathered(self, start: Node, end: Node) -> Node:
        """The wait's hazard between two times."""
        before = self.cumulative(start)
        gain = nodes.lesser(nodes.greater(self.cumulative(end) - before, 0), _MOST_HAZARD)
        return where(apply("eq", before, INFINITY), _MOST_HAZARD, gain)

    def due(self, exposure: Node) -> Node:
        """When the wait ends for someone who is waiting at `T` and can bear `exposure` more."""
        assert self.wait is not None
        reading = self.wait.inverse(self.cumulative(T) + exposure)
        due = (reading - nodes.substitute(self.clock, {T: ZERO})) / self.tick
        return due if self.is_fixed else where(self.cumulative(T) < INFINITY, due, T)


class Process:
    """Lowers a model's expressions for one `step`, or for continuous time if that is None."""

    def __init__(self, model: Definition, step: Fraction | None) -> None:
        self.model = model
        self.step = step
        self.tick = float(step or 1)
        self.on_cycle = step is not None and step == model.cycle
        self.clock_slots = {name: FIRST_CLOCK + index for index, name in enumerate(model.clocks)}
        first = FIRST_CLOCK + len(model.clocks)
        self.attribute_slots = {name: first + index for index, name in enumerate(model.attributes)}
        self.width = first + len(model.attributes)
        self.readings = self._readings()
        self.exits = [self._exits(state) for state in range(len(model.states))]
        self.amounts = [
            self._per_outcome(state, (outcome.states.get(state) for outcome in model.outcomes))
            for state in range(len(model.states))
        ]
        self.arrival_rates = [self.hazard(arrival.rate, 0) for arrival in model.arrivals]

    @classmethod
    def of(cls, model: Definition, step: Fraction | None) -> "Process":
        """The process for `step`, lowered once for each model."""
        return model.cached(("process", step), lambda: cls(model, step))

    def program(self, extra_slots: int = 0) -> Program:
        """An empty program for rows with `extra_slots` of the engine's own after the attributes."""
        first_attribute = FIRST_CLOCK + len(self.clock_slots)
        return Program(
            len(self.model.states), constants(self.model), first_attribute, self.width + extra_slots
        )

    @cached_property
    def decays(self) -> list[Node]:
        """Each outcome's continuous rate of discount, per tick."""
        per_tick = self.tick / self.model.year
        rates = (outcome.discount.node for outcome in self.model.outcomes)
        return [ZERO if rate is ZERO else apply("log1p", rate) * per_tick for rate in rates]

    def lower(self, node: Node, state: int, *, at_instant: bool = False) -> Node:
        """A model's expression, for someone in `state` at time `T`.

        In continuous time, say if it is read `at_instant`s that may lie right on a threshold.
        """
        lowered = nodes.substitute(self.model.within(state, node), self.readings)
        return self._forgiving(lowered, at_instant)

    def discounted(self, amounts: Sequence[Node]) -> list[Node]:
        """The present value of each outcome's amount at `T`."""
        return [
            ZERO if amount is ZERO else amount * (1 if decay is ZERO else apply("exp", -decay * T))
            for amount, decay in zip(amounts, self.decays, strict=True)
        ]

    def anywhere(self, node: Node) -> Node:
        """A model's expression at time `T`, for someone in whichever state their row says."""
        stopped = {
            leaf("clock", name): where(_is_in(states), self.readings[leaf("clock", name)], 0)
            for name, states in self.model.clocks.items()
        }
        readings = {**self.readings, **stopped, nodes.STATE: slot(STATE)}
        return self._forgiving(nodes.substitute(node, readings), at_instant=True)

    def initial_amounts(self) -> list[Node]:
        """Each outcome's amount at time 0, whatever the state."""
        return [self.anywhere(outcome.initial.node) for outcome in self.model.outcomes]

    def hazard(self, rate: Expression, state: int) -> Node:
        """A rate per tick, for someone in `state`."""
        return valid_rate(self.lower(rate.node, state)) * self.tick

    def changes(self, event: Event) -> dict[int, Node]:
        """What each slot that an event writes holds after it, if it comes at `T`."""
        after, when = {}, self.anywhere(event.when.node)
        for name, change in event.changes.items():
            old, new = slot(self.attribute_slots[name]), self.anywhere(change.node)
            if name == "age":
                new = old + (new - self.readings[nodes.AGE])
            after[old.value] = where(when, new, old)
        return after

    def opening(self, row: Sequence[Node]) -> list[Node]:
        """A starting person's row after the events at time 0, in the order written."""
        row = list(row)
        for event in (event for event in self.model.events if 0 in event.at):
            before = {slot(index): node for index, node in enumerate(row)}
            for index, node in self.changes(event).items():
                row[index] = nodes.substitute(node, before)
        return row

    @cached_property
    def groups(self) -> list[Node]:
        """For each state, the number of the group that someone is reported in at `T`."""
        number = ZERO
        for axis in self.model.subgroup_axes:
            number = axis.index if number is ZERO else number * len(axis.levels) + axis.index
        return [self.lower(number, state) for state in range(len(self.exits))]

    def step_hazard(self, edge: Exit) -> Node:
        """The hazard that holds all through the step that starts at `T`."""
        assert edge.hazard is not None
        if edge.transition.kind == "prob" and self.on_cycle:
            return edge.hazard
        return nodes.substitute(edge.hazard, {T: T + 0.5})

    def step_gathered(self, edge: Exit, start: Node) -> Node:
        """A wait's hazard over the step from `start`. Those that overflow keep their ratios."""
        if edge.is_fixed:
            return ZERO
        gathered, logs = edge.gathered(start, start + 1), {}
        for other in self.exits[edge.source]:
            if other.wait and (log_cumulative := other.wait.family.log_cumulative):
                reading = nodes.substitute(other.clock, {T: start + 1})
                logs[other.flow] = log_cumulative(reading, *other.wait.arguments)
        if edge.flow not in logs or len(logs) == 1:
            return gathered
        top = reduce(nodes.greater, logs.values())
        scaled = _MOST_HAZARD * apply("exp", logs[edge.flow] - top)
        overflows = apply("otherwise", top > math.log(_MOST_HAZARD), 0)
        return where(overflows, nodes.lesser(scaled, gathered), gathered)

    def chances(self, state: int) -> list[Node]:
        """The probability of each exit in the step that starts at `T`. NaN if any is invalid."""
        exits = self.exits[state]
        if self.on_cycle and exits and exits[0].transition.kind == "prob":
            return self._probabilities(state)
        hazards = [
            self.step_gathered(edge, T) if edge.wait else self.step_hazard(edge) for edge in exits
        ]
        summed = nodes.total(hazards)
        share = ZERO if summed is ZERO else where(summed, -apply("expm1", -summed) / summed, 0)
        chances = [hazard * share for hazard in hazards]
        left = nodes.ONE if summed is ZERO else apply("exp", -summed)
        for index, edge in enumerate(exits):
            if edge.is_fixed:
                chances[index] = where(edge.due(ZERO) <= T + (1 + GRID_ROUNDING), left, 0)
                left = left - chances[index]
        return chances

    def step_check(self, state: int) -> Node:
        """The sum of a state's chances, spoilt to NaN by any of its amounts that is not finite."""
        spoilers = (amount - amount for amount in self.amounts[state] if amount is not ZERO)
        return nodes.total(self.chances(state)) + nodes.total(spoilers)

    def drawing(self, entrants: Entrants) -> list[Node]:
        """A new person's row. They join at `T`, in state `U` unless that is negative."""
        shares = [share.node for share in entrants.shares.values()]
        states = [nodes.const(state) for state in entrants.shares]
        if shares == [nodes.ONE]:
            state = states[0]
        else:
            points = cuts([at_least_zero(share, SHARE_ROUNDING) for share in shares])
            state = pick(leaf("uniform", "state#0"), points, states)
            state = where(apply("abs", nodes.total(shares) - 1) <= SHARE_ROUNDING, state, NAN)
        return self.row_of(entrants, where(U < 0, state, U))

    def row_of(self, entrants: Entrants, state: Node) -> list[Node]:
        """The row of someone who joins at `T` in `state`."""

        def began(start: Node) -> Node:
            return T - valid_rate(nodes.substitute(start, {nodes.STATE: state})) / self.tick

        starts = [
            where(
                _is_in(states, state), began(entrants.clocks.get(name, entrants.duration).node), T
            )
            for name, states in self.model.clocks.items()
        ]
        values = [entrants.attributes[name].node for name in self.model.attributes]
        return [state, began(entrants.duration.node), T, *starts, *values]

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

    def _per_outcome(
        self, state: int, amounts: Iterable[Expression | None], *, at_instant: bool = False
    ) -> tuple[Node, ...]:
        return tuple(
            self.lower(amount.node, state, at_instant=at_instant) if amount else ZERO
            for amount in amounts
        )

    def _transitions(self, state: int) -> list[Transition]:
        """A state's exits by name, so that their order in the file changes no draw.

        Fixed waits come last and as written: of two that end together, the first is taken.
        """
        exits = self.model.exits(state)
        fixed = [item for item in exits if item.wait and item.wait.name == "fixed"]
        others = [item for item in exits if item not in fixed]
        return sorted(others, key=lambda item: item.name) + fixed

    def _probabilities(self, state: int) -> list[Node]:
        written = [self.lower(item.value.node, state) for item in self._transitions(state)]
        return [at_least_zero(probability) for probability in written]

    def _hazards(self, state: int) -> list[Node | None]:
        transitions = self._transitions(state)
        if not transitions or transitions[0].kind != "prob":
            return [None if item.wait else self.hazard(item.value, state) for item in transitions]
        probabilities = self._probabilities(state)
        summed = nodes.total(probabilities)
        if self.on_cycle:
            stretch = nodes.lesser(apply("stretch", nodes.lesser(summed, 1)), _CERTAIN)
            factor = where(summed <= 1 + ROUNDING, stretch, NAN)
        else:
            stretch = apply("stretch", summed) * (self.tick / float(self.model.cycle or 1))
            factor = where(summed < 1 - ROUNDING, stretch, NAN)
        return [probability * factor for probability in probabilities]

    def _exits(self, state: int) -> list[Exit]:
        model, exits = self.model, []
        for transition, hazard in zip(self._transitions(state), self._hazards(state), strict=True):
            wait, clock = transition.wait, ZERO
            if wait:
                wait, clock = self._on_entry(wait, state), self._clock(transition, state)
            is_fixed = wait is not None and wait.name == "fixed"
            begun = [
                self.clock_slots[name]
                for name, states in model.clocks.items()
                if transition.target in states and state not in states
            ]
            amounts = (outcome.transitions.get(transition.name) for outcome in model.outcomes)
            exits.append(
                Exit(
                    transition=transition,
                    flow=model.flows.index(transition.name),
                    source=state,
                    restarts=(ENTERED, *begun),
                    hazard=hazard,
                    wait=wait,
                    clock=clock,
                    tick=self.tick,
                    amounts=self._per_outcome(state, amounts, at_instant=is_fixed),
                )
            )
        return exits

    def _on_entry(self, wait: Distribution, state: int) -> Distribution:
        """A wait with its arguments as they were on entering the state, which may be before time 0.

        A model need not reach back that far. Tables are then read at their first band, and
        arguments that are still not valid are read at time 0.
        """
        model, entered = self.model, slot(ENTERED)
        arguments = [self.lower(node, state, at_instant=True) for node in wait.arguments]
        in_run = tuple(_held(node, nodes.greater(entered, 0)) for node in arguments)
        may_predate = model.is_open or any(x.duration.node is not ZERO for x in model.entrants)
        if not may_predate or all("t" not in node.ops for node in arguments):
            return Distribution(wait.name, in_run)

        def extended(node: Node) -> Node:
            if node.op != "band" or "t" not in node.ops:
                return node
            least = where(T < 0, float(node.value.values[0]), -math.inf)
            return nodes.band(node.value, nodes.greater(node.args[0], least))

        then = tuple(_held(nodes.rewrite(node, extended), entered) for node in arguments)
        checked = Distribution(wait.name, then).guarded(nodes.total(then))
        is_valid = apply("otherwise", checked <= math.inf, 0)
        return Distribution(
            wait.name, tuple(where(is_valid, *pair) for pair in zip(then, in_run, strict=True))
        )

    def _clock(self, transition: Transition, state: int) -> Node:
        """The reading of a wait's clock, in time units like the wait's arguments."""
        clock = self.lower(transition.value.node, state)
        return clock * self.model.year if transition.value.node is nodes.AGE else clock


def _is_in(states: Iterable[int], state: Node | None = None) -> Node:
    return nodes.total(apply("eq", state or slot(STATE), index) for index in sorted(states))


def _held(node: Node, moment: Node) -> Node:
    """`node` as it was at an earlier moment, so that it no longer moves. NaN unless finite."""
    still = nodes.rewrite(node, lambda part: part.args[0] if part.op == "moving" else part)
    value = nodes.substitute(still, {T: moment})
    return where(apply("abs", value) < math.inf, value, NAN)


def at_least_zero(value: Node, rounding: float = ROUNDING) -> Node:
    """A probability, if it is no further below 0 than rounding explains. Else NaN."""
    return where(value >= -rounding, nodes.greater(value, 0), NAN)
