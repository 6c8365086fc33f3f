"""Divides people into compartments: state, by attribute group, by the bin in which a clock began.

A base is a state with a value for each slot that matters there. A clock that began during the
run has no one value: it is a dimension of the base, which has a compartment for each bin of
time. Clocks that began together share a dimension. Bases are found by following every exit from
the starting people, so groups merge as soon as nothing tells them apart.
"""

import math
from dataclasses import dataclass

import numpy as np

from multistate._arrays import Array
from multistate.compiler.liveness import averaged_slots, live_slots, slots_read
from multistate.compiler.process import FIRST_CLOCK, STATE, Exit, Process, T
from multistate.compiler.representatives import Representatives, represent
from multistate.errors import ModelError
from multistate.expressions import nodes
from multistate.expressions.evaluate import Inputs, evaluate
from multistate.model.definition import Entrants, Register
from multistate.model.diagnostics import Inspector

MOST_COMPARTMENTS = 5_000_000
MOST_BASES = 500_000
MOST_DIMENSIONS = 3
FIXED = NOW = -1  # a slot that has one value; a dimension that begins with the move

Base = tuple[int, tuple[float, ...], tuple[int, ...]]  # state, values, dimension of each slot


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
        self, process: Process, constants: Inputs, *, groups: int, scramble: int = 0
    ) -> None:
        self.process = process
        self._constants, self._groups, self._scramble = constants, groups, scramble
        self._live = live_slots(process)
        self._averaged = averaged_slots(process)
        self.clock_count = FIRST_CLOCK + len(process.clock_slots)
        self._numbers: dict[Base, int] = {}
        self._bases: list[Base] = []
        model, population = process.model, process.model.population
        self.start = self._inlet(population.entrants, population.register, dict(population.counts))
        self.arrivals = [self._inlet(arrival.entrants, None, None) for arrival in model.arrivals]
        links = [self._link(base, edge) for base in self._bases for edge in process.exits[base[0]]]
        # For each base's exits in turn: the base reached, and the origin of each of its dimensions.
        self.links = np.array(links, np.int64).reshape(-1, 1 + MOST_DIMENSIONS)
        self.states = np.array([base[0] for base in self._bases], np.int64)
        self.rows = np.zeros((len(self._bases), process.width))
        self.dimension_of = np.full((len(self._bases), self.clock_count), FIXED, np.int64)
        for number, (state, values, pattern) in enumerate(self._bases):
            self.rows[number, [STATE, *self._live[state]]] = (state, *values)
            self.dimension_of[number, self._live[state][: len(pattern)]] = pattern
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
        note = (
            f"People's attributes are approximated by {count:,} weighted representatives. Raise "
            "groups to refine this."
        )
        if names := [
            n for n, slot in self.process.attribute_slots.items() if slot in self._averaged
        ]:
            note += f" Only amounts read {', '.join(names)}, linearly, so each group has its mean."
        return [note]

    def _inlet(
        self, entrants: Entrants, register: Register | None, placed: dict[int, int] | None
    ) -> Inlet:
        """`placed` is None for arrivals, all of whose clocks begin when they join."""
        process = self.process
        states = tuple(sorted({*entrants.shares, *(placed or ())}))
        initial = set() if placed is None else slots_read(process.initial_amounts())
        drawn = [process.row_of(entrants, nodes.const(state)) for state in states]
        cells = {
            (option, slot): nodes.substitute(node, {T: nodes.ZERO})
            for option, (state, row) in enumerate(zip(states, drawn, strict=True))
            for slot, node in enumerate(row if placed is None else process.opening(row))
            if slot in {STATE, *self._live[state], *initial}
        }
        wanted = [*cells.values(), *(share.node for share in entrants.shares.values())]
        people = represent(
            wanted, register, self._constants, most=self._groups, scramble=self._scramble
        )
        inputs = {**self._constants, **people.inputs}
        Inspector(process.model, inputs).entrants(entrants)
        rows = np.zeros((len(people.weights), len(states), process.width))
        for (option, slot), node in cells.items():
            rows[:, option, slot] = evaluate(node, inputs)
        shares = np.zeros(rows.shape[:2])
        for state, share in entrants.shares.items():
            shares[:, states.index(state)] = np.maximum(evaluate(share.node, inputs), 0)
        shares /= shares.sum(axis=1, keepdims=True)
        size = float(self._constants[nodes.SIZE])
        expected = expected_people(people.weights, shares, states, placed or {}, max(size, 1))
        bases = np.full(shares.shape, -1)
        for option, state in enumerate(states):
            there = expected[:, option] > 0
            _check_events(process, rows[there, option])
            rows[there, option], bases[there, option] = self._enter(
                state, rows[there, option], expected[there, option], arriving=placed is None
            )
        return Inlet(people, states, shares, rows, bases)

    def _enter(
        self, state: int, rows: Array, weights: Array, *, arriving: bool
    ) -> tuple[Array, Array]:
        """The rows with group means in place of averaged attributes, and the base of each."""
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

    def _number(self, base: Base) -> int:
        if base not in self._numbers:
            if len(self._bases) == MOST_BASES:
                raise too_many(f"more than {MOST_BASES:,} groups, counting each state's")
            self._numbers[base] = len(self._bases)
            self._bases.append(base)
        return self._numbers[base]

    def _link(self, base: Base, edge: Exit) -> list[int]:
        state, values, pattern = base
        value_of = dict(zip(self._live[state], values, strict=True))
        dimension_of = dict(zip(self._live[state], pattern, strict=False))
        origins: list[int] = []
        new_pattern = []
        for slot in (slot for slot in self._live[edge.target] if slot < self.clock_count):
            if slot not in edge.restarts and dimension_of[slot] == FIXED:
                new_pattern.append(FIXED)
                continue
            value_of[slot], origin = 0.0, NOW if slot in edge.restarts else dimension_of[slot]
            origins += [origin] * (origin not in origins)
            new_pattern.append(origins.index(origin))
        if len(origins) > MOST_DIMENSIONS:
            raise too_many(f"over {MOST_DIMENSIONS} clocks that begin at different times")
        new_values = tuple(value_of[slot] for slot in self._live[edge.target])
        target = self._number((edge.target, new_values, tuple(new_pattern)))
        return [target, *origins, *[NOW] * (MOST_DIMENSIONS - len(origins))]


def _check_events(process: Process, rows: Array) -> None:
    for event in process.model.events:
        for name, change in event.changes.items():
            if not np.isfinite(rows[:, process.attribute_slots[name]]).all():
                raise change.place.error(
                    f"Events at time 0 leave some people's {name} without a finite value. Run "
                    "the model on micro or des to see who, and why."
                )


def expected_people(
    weights: Array, shares: Array, states: tuple[int, ...], placed: dict[int, int], size: float
) -> Array:
    """The expected number of people by (representative, starting state)."""
    forced = np.array([placed.get(state, 0) for state in states])
    return weights[:, None] * (shares * (size - forced.sum()) + forced)


def too_many(what: str) -> ModelError:
    """The error for a model that does not fit in compartments."""
    return ModelError(
        f"In compartments this model needs {what}, which is over the limit. Lower groups or bins, "
        "ask for fewer times, read fewer clocks at once, or use micro or des.",
        key="compartments",
    )
