"""Divides people into compartments: state, by attribute group, by the bin in which a clock began.

A base is a state with a value for each slot that matters there. A clock that began during the
run has no one value: it is a dimension of the base, which has a compartment for each bin of
time. Clocks that began together share a dimension. Bases are found by following every exit from
the starting people, so groups merge as soon as nothing tells them apart.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from multistate._arrays import Array
from multistate.compiler.exits import Exit
from multistate.compiler.groups.changes import Base, changed, endless_changes
from multistate.compiler.instants.opening import unsound_opening
from multistate.compiler.liveness import averaged_slots, live_slots
from multistate.compiler.lowering import ENTERED, FIRST_CLOCK, STATE
from multistate.compiler.process import Process
from multistate.errors import ModelError
from multistate.expressions import nodes
from multistate.expressions.evaluate import Inputs
from multistate.model.diagnostics import Inspector

if TYPE_CHECKING:
    from multistate.compiler.groups.origins import Origin
    from multistate.compiler.groups.representatives import Representatives

MOST_COMPARTMENTS = 5_000_000
MOST_BASES = 500_000
MOST_DIMENSIONS = 3
FIXED = NOW = -1  # a slot that has one value; a dimension that begins with the move

_MOST_CHANGES = 200  # in a row, each to values that no one has had


@dataclass(frozen=True)
class Inlet:
    """Where starting people or arrivals go. Arrays are by (representative, starting state)."""

    people: Representatives
    states: tuple[int, ...]
    shares: Array
    rows: Array
    bases: Array  # -1 where nobody goes


class Compartments:
    """The bases of a process, and the links that its exits make between them."""

    def __init__(
        self,
        process: Process,
        constants: Inputs,
        people: Mapping[Origin, Representatives],
        *,
        averages: bool,
    ) -> None:
        """The starting people come first. `averages` lets an attribute take its group's mean."""
        self.process, self.constants = process, constants
        self._live = live_slots(process)
        self._averaged = averaged_slots(process) if averages else set()
        self.clock_count = FIRST_CLOCK + len(process.clock_slots)
        self._numbers: dict[Base, int] = {}
        self._bases: list[Base] = []
        self._routes: dict[tuple[int, tuple[int, ...]], list[_Route]] = {}
        self.start, *self.arrivals = map(self._inlet, people, people.values())
        links = self._all_links()
        # For each base's exits in turn: the base reached, and the origin of each of its dimensions.
        self.links = np.array(links, np.int64).reshape(-1, 1 + MOST_DIMENSIONS)
        self.states = np.array([base[0] for base in self._bases], np.int64)
        self.rows = np.zeros((len(self._bases), process.width))
        self.dimension_of = np.full((len(self._bases), self.clock_count), FIXED, np.int64)
        for state in np.unique(self.states).tolist():
            own, live = np.flatnonzero(self.states == state), np.array(self._live[state], int)
            _, values, patterns = zip(*(self._bases[x] for x in own.tolist()), strict=True)
            self.rows[own, STATE], self.rows[own[:, None], live] = state, values
            self.dimension_of[own[:, None], live[: len(patterns[0])]] = patterns
        self.dimensions = self.dimension_of.max(axis=1) + 1

    @property
    def is_exact(self) -> bool:
        """Whether the representatives are all the kinds of people that there are."""
        return all(inlet.people.is_exact for inlet in (self.start, *self.arrivals))

    def size(self, bins: int) -> int:
        """The number of compartments with this many bins."""
        return sum(
            int(bases) * bins**power for power, bases in enumerate(np.bincount(self.dimensions))
        )

    def occupied(self, bins: int) -> float:
        """How many compartments can hold anyone, on average over a run."""
        counts = enumerate(np.bincount(self.dimensions))
        return sum(int(bases) * bins**power / math.factorial(power + 1) for power, bases in counts)

    def notes(self) -> list[str]:
        """How the grouping approximates, if it does."""
        if self.is_exact:
            return []
        count = max(len(inlet.people.weights) for inlet in (self.start, *self.arrivals))
        note = f"People's attributes are approximated by {count:,} weighted representatives."
        if names := [
            n for n, slot in self.process.attribute_slots.items() if slot in self._averaged
        ]:
            note += f" Only amounts read {', '.join(names)}, linearly, so each group has its mean."
        return [note]

    def _inlet(self, origin: Origin, people: Representatives) -> Inlet:
        """All the clocks of arrivals begin when they join."""
        process, states, count = self.process, origin.states, len(people.weights)
        inputs = {**self.constants, **people.inputs}
        Inspector(process.model, inputs).entrants(origin.entrants)
        rows, shares = (
            origin.rows(inputs, count),
            origin.normalised(origin.shares(inputs, (count,))),
        )
        size = float(self.constants[nodes.SIZE])
        expected = origin.expected(people.weights, shares, max(size, 1))
        bases = np.full(shares.shape, -1)
        for option in range(len(states)):
            _check_events(process, rows[expected[:, option] > 0, option])
            for state in (
                np.unique(rows[expected[:, option] > 0, option, STATE]).astype(int).tolist()
            ):
                there = (expected[:, option] > 0) & (rows[:, option, STATE] == state)
                rows[there, option], bases[there, option] = self._enter(
                    state,
                    rows[there, option],
                    expected[there, option],
                    arriving=not origin.is_start,
                )
        return Inlet(people, states, shares, rows, bases)

    def _enter(
        self, state: int, rows: Array, weights: Array, *, arriving: bool
    ) -> tuple[Array, Array]:
        """The rows with group means in place of averaged attributes, and the base of each."""
        self._check_count(state, rows)
        kept = [slot for slot in range(rows.shape[1]) if slot not in self._averaged]
        _, first, group = np.unique(rows[:, kept], axis=0, return_index=True, return_inverse=True)
        for slot in self._averaged:
            means = np.bincount(group, rows[:, slot] * weights) / np.bincount(group, weights)
            rows[:, slot] = means[group]
        live = self._live[state]
        pattern = tuple(0 if arriving else FIXED for slot in live if slot < self.clock_count)
        bases = [
            self._number((state, tuple(row), pattern)) for row in rows[first][:, live].tolist()
        ]
        return rows, np.array(bases, int)[group]

    def _check_count(self, state: int, rows: Array) -> None:
        """Refuse too many bases before the slow work of listing them. Events only add to them."""
        if len(rows) * len(self._live) <= MOST_BASES:
            return
        reached, found = [state], 0
        for source in reached:
            reached += {edge.target for edge in self.process.exits[source]} - {*reached}
            slots = [x for x in self._live[source] if x >= self.clock_count]
            slots = [x for x in slots if x not in self._averaged]
            found += len(np.unique(sum(rows[:, x] * math.sqrt(x + math.pi) for x in slots)))
            if found > MOST_BASES:
                raise _too_many_bases()

    def _number(self, base: Base) -> int:
        if base not in self._numbers:
            if len(self._bases) == MOST_BASES:
                raise _too_many_bases()
            self._numbers[base] = len(self._bases)
            self._bases.append(base)
        return self._numbers[base]

    def _all_links(self) -> list[list[int]]:
        """The links of every base in turn. Each round follows one more change of attributes."""
        links, done, most = list[list[int]](), 0, self.process.model.form.most_changes
        for changes in itertools.count():
            waiting: dict[Exit, list[tuple[int, Base, Base]]] = {}
            while done < len(self._bases):
                for edge, target, origins in self._steps(base := self._bases[done]):
                    if edge.changes:
                        waiting.setdefault(edge, []).append((len(links), base, target))
                    links.append([-1 if edge.changes else self._number(target), *origins])
                done += 1
            if not waiting:
                break
            if most is None and changes > _MOST_CHANGES:
                raise endless_changes(self.process, next(iter(waiting)))
            for edge, own in waiting.items():
                places, sources, targets = zip(*own, strict=True)
                if most is None or changes < most:
                    targets = changed(
                        self.process, edge, self._live, self.constants, sources, targets
                    )
                for place, target in zip(places, targets, strict=True):
                    links[place][0] = self._number(target)
        return links

    def _steps(self, base: Base) -> Iterator[tuple[Exit, Base, list[int]]]:
        """Each exit of a base, where it leads but for its changes, and its clocks' origins."""
        state, values, pattern = base
        if (routes := self._routes.get((state, pattern))) is None:
            routes = [self._route(edge, pattern) for edge in self.process.exits[state]]
            self._routes[state, pattern] = routes
        padded = (*values, 0.0)
        for edge, places, new_pattern, origins in routes:
            yield edge, (edge.target, tuple([padded[x] for x in places]), new_pattern), origins

    def _route(self, edge: Exit, pattern: tuple[int, ...]) -> _Route:
        place_of = {slot: place for place, slot in enumerate(self._live[edge.source])}
        dimension_of = dict(zip(self._live[edge.source], pattern, strict=False))
        origins: list[int] = []
        new_pattern = []
        for slot in (slot for slot in self._live[edge.target] if slot < self.clock_count):
            if slot not in edge.restarts and dimension_of[slot] == FIXED:
                new_pattern.append(FIXED)
                continue
            place_of[slot], origin = -1, NOW if slot in edge.restarts else dimension_of[slot]
            origins += [origin] * (origin not in origins)
            new_pattern.append(origins.index(origin))
        if len(origins) > MOST_DIMENSIONS:
            raise too_many(f"over {MOST_DIMENSIONS} clocks that begin at different times")
        origins += [NOW] * (MOST_DIMENSIONS - len(origins))
        places = [place_of[slot] for slot in self._live[edge.target]]
        return _Route(edge, places, tuple(new_pattern), origins)


class _Route(NamedTuple):
    """What an exit does to every base of one state and pattern."""

    edge: Exit
    places: list[int]  # where each new value is among the old; -1 for a clock that is a dimension
    pattern: tuple[int, ...]
    origins: list[int]


def _check_events(process: Process, rows: Array) -> None:
    if not np.isfinite(rows[:, [STATE, ENTERED]]).all():
        raise unsound_opening(process.model)
    for event in process.model.events:
        for name, change in event.changes.items():
            if not np.isfinite(rows[:, process.attribute_slots[name]]).all():
                raise change.place.error(
                    f"Events at time 0 leave some people's {name} without a finite value. Run "
                    "the model on micro or des to see who, and why."
                )


def _too_many_bases() -> ModelError:
    return too_many(f"more than {MOST_BASES:,} groups, counting each state's")


def too_many(what: str) -> ModelError:
    """The error for a model that does not fit in compartments."""
    return ModelError(
        f"In compartments this model needs {what}, which is over the limit. Lower groups or bins, "
        "ask for fewer times, read fewer clocks at once, or use micro or des.",
        key="compartments",
    )
