"""A checked model, as the compiler and the engines see it. States are indices."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from typing import Any, Literal, TypeVar

from multistate.expressions import nodes
from multistate.expressions.distributions import Distribution
from multistate.expressions.nodes import Node
from multistate.expressions.source import Place
from multistate.expressions.table import Table
from multistate.expressions.units import unit_length
from multistate.model.namespace import ModelScope
from multistate.model.register import Register
from multistate.model.spec import ModelSpec

# How far a probability may stray outside 0 to 1 and still count as rounding.
ROUNDING = 1e-9
Cached = TypeVar("Cached")


@dataclass(frozen=True)
class Expression:
    """A parsed expression and the key at which it was written."""

    node: Node
    place: Place


@dataclass(frozen=True)
class Transition:
    """A way from some states to another. For `after`, `value` is the clock that it runs on."""

    name: str
    sources: tuple[int, ...]
    target: int
    kind: Literal["rate", "prob", "after"]
    value: Expression
    wait: Distribution | None = None

    @property
    def reads(self) -> tuple[Node, ...]:
        """Everything that decides when the transition happens."""
        return (self.value.node, *(self.wait.arguments if self.wait else ()))


@dataclass(frozen=True)
class Entrants:
    """How people start out, in terms of parameters, a file's columns and uniform numbers.

    `duration` and `clocks` may also read the state.
    """

    attributes: Mapping[str, Expression]
    shares: Mapping[int, Expression]
    duration: Expression
    clocks: Mapping[str, Expression]

    def expressions(self) -> list[Expression]:
        """Every expression, in the order in which a person is drawn."""
        return [
            *self.attributes.values(),
            *self.shares.values(),
            self.duration,
            *self.clocks.values(),
        ]


@dataclass(frozen=True)
class Population:
    """The people present at time 0."""

    size: int | None
    entrants: Entrants
    counts: Mapping[int, int]
    register: Register | None
    recipes: Mapping[str, Node]  # attributes as written, in terms of those before them


@dataclass(frozen=True)
class Arrival:
    """A stream of people who join during the run."""

    name: str
    target: int
    rate: Expression
    entrants: Entrants


@dataclass(frozen=True)
class Event:
    """A change to some attributes, all at once. One of `at`, `every`, `rate` and `on` is given."""

    name: str
    place: Place
    changes: Mapping[str, Expression]
    when: Expression
    at: tuple[Fraction, ...]
    every: Fraction | None
    rate: Expression | None
    on: tuple[str, ...]

    @property
    def reads(self) -> list[Node]:
        """Everything that the event works out."""
        written = [self.when, *self.changes.values(), *filter(None, [self.rate])]
        return [item.node for item in written]


@dataclass(frozen=True)
class SubgroupAxis:
    """One axis of the groups that a run reports by: its labels, or its bands' lower bounds."""

    name: str
    levels: tuple[float | str, ...]
    index: Node

    @property
    def bands(self) -> list[float | str] | None:
        """The lower bounds that were asked for, below which lies one more band."""
        return None if isinstance(self.levels[0], str) else list(self.levels[1:])


@dataclass(frozen=True)
class Outcome:
    """Something added up over each life. State amounts are per time unit."""

    name: str
    states: Mapping[int, Expression]
    transitions: Mapping[str, Expression]
    initial: Expression
    discount: Expression


@dataclass(frozen=True)
class Measure:
    """A count of people in some states, as a share of those in others if `among` is given."""

    count: tuple[int, ...]
    among: tuple[int, ...] | None


@dataclass(frozen=True)
class Policy:
    """Something done against an outbreak. Kinds of place are indices."""

    kind: str
    numbers: Mapping[str, Expression]
    ages: tuple[float, float]
    branches: tuple[int, ...]
    averts: str | None
    closes: tuple[int, ...]
    contacts: Mapping[int, Expression]
    costs: Mapping[str, Expression]


@dataclass(frozen=True)
class Contact:
    """How a disease passes in places."""

    infection: Transition
    behaviour: Mapping[int, tuple[Expression, ...]]  # infectiousness, and chances of each place
    cases: tuple[int, ...]
    transmission: Mapping[int, Expression]
    travel: Expression
    visits: Expression
    beds: Expression
    policies: Mapping[str, Policy]


@dataclass(frozen=True, eq=False)
class Definition:
    """Everything a model says."""

    spec: ModelSpec
    root: Place
    states: tuple[str, ...]
    cycle: Fraction | None
    parameters: Mapping[str, float]
    priors: Mapping[str, Expression]
    clocks: Mapping[str, frozenset[int]]
    tables: Mapping[str, Table]
    functions: Mapping[str, Callable[..., float]]
    population: Population
    transitions: tuple[Transition, ...]
    arrivals: tuple[Arrival, ...]
    events: tuple[Event, ...]
    outcomes: tuple[Outcome, ...]
    strategies: Mapping[str, Mapping[str, Expression]]
    measures: Mapping[str, Measure]
    contact: Contact | None
    labels: tuple[str, ...]  # the text that each code stands for
    text_attributes: frozenset[str]
    remarks: tuple[str, ...]
    scope: ModelScope
    misread: tuple[str, ...] = ()  # warnings for text that parses, but not as it was meant
    subgroup_axes: tuple[SubgroupAxis, ...] = ()
    # In a simulation anyone may join and any attribute may change, but events skip those held.
    is_open: bool = False
    held: frozenset[str] = frozenset()
    _cache: dict[Hashable, Any] = field(default_factory=dict)

    def cached(self, key: Hashable, make: Callable[[], Cached]) -> Cached:
        """What `make` gives, made once for this model: machine code outlives a run."""
        if key not in self._cache:
            self._cache.setdefault(key, make())
        return self._cache[key]

    def changed(self, **fields: Any) -> "Definition":
        """A copy with some fields replaced, and with nothing that was compiled for the original."""
        return replace(self, **fields, _cache={})

    @property
    def time_unit(self) -> str:
        return self.spec.time_unit

    @cached_property
    def year(self) -> float:
        """The length of a year in time units."""
        return float(unit_length("year", self.time_unit))

    @cached_property
    def attributes(self) -> tuple[str, ...]:
        return tuple(self.population.entrants.attributes)

    @cached_property
    def flows(self) -> tuple[str, ...]:
        """The names under which moves are counted: transitions, then arrivals."""
        return (*(item.name for item in self.transitions), *(item.name for item in self.arrivals))

    @property
    def entrants(self) -> list[Entrants]:
        """How the starting people are drawn, and then each stream of arrivals."""
        return [self.population.entrants, *(arrival.entrants for arrival in self.arrivals)]

    @cached_property
    def changing(self) -> frozenset[str]:
        """The attributes that something may write during a run."""
        written = (name for event in self.events for name in event.changes)
        return frozenset(self.attributes if self.is_open else written)

    @property
    def group_count(self) -> int:
        """How many groups a run reports by; 0 if it has none."""
        return (
            math.prod(len(axis.levels) for axis in self.subgroup_axes) if self.subgroup_axes else 0
        )

    def exits(self, state: int) -> list[Transition]:
        """The transitions out of `state`, in the order written."""
        return list(self._exits[state])

    @cached_property
    def _exits(self) -> list[list[Transition]]:
        exits: list[list[Transition]] = [[] for _ in self.states]
        for transition in self.transitions:
            for state in transition.sources:
                exits[state].append(transition)
        return exits

    def hazards(self) -> Iterator[Expression]:
        """The expressions that may read count()."""
        yield from (transition.value for transition in self.transitions if not transition.wait)
        yield from (arrival.rate for arrival in self.arrivals)

    @cached_property
    def interaction(self) -> Expression | None:
        """The first expression that reads count(), if any does."""
        return next((hazard for hazard in self.hazards() if "count" in hazard.node.ops), None)

    def expressions(self) -> list[Node]:
        """Everything that a run may work out."""
        found = [node for item in self.transitions for node in item.reads]
        found += [node for event in self.events for node in event.reads]
        written = [*self.population.entrants.expressions()]
        for arrival in self.arrivals:
            written += [arrival.rate, *arrival.entrants.expressions()]
        for outcome in self.outcomes:
            written += [*outcome.states.values(), *outcome.transitions.values()]
            written += [outcome.initial, outcome.discount]
        written += [item for changes in self.strategies.values() for item in changes.values()]
        return found + [item.node for item in written]

    @cached_property
    def scales_freely(self) -> bool:
        """Whether a large run is no different from several smaller ones put together."""
        reads_size = any("size" in node.ops for node in self.expressions())
        return not (self.interaction or self.arrivals or self.population.counts or reads_size)

    def within(self, state: int, node: Node) -> Node:
        """`node` for someone in `state`, where clocks that are not running read 0."""
        stopped = {
            nodes.leaf("clock", name): nodes.ZERO
            for name, states in self.clocks.items()
            if state not in states
        }
        return nodes.substitute(node, {nodes.STATE: nodes.const(state), **stopped})
