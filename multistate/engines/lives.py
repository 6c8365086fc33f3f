"""One person's life: being drawn, moving, and what is written down about it."""

import math
from typing import NamedTuple

import numpy as np

from multistate._arrays import Array
from multistate.compiler.process import ENTERED, STATE
from multistate.engines.accrual import WEIGHT, Purse, add_lump, add_stay
from multistate.engines.contract import STOP, Stopped
from multistate.engines.faults import (
    AT_START,
    CASE,
    ENDLESS,
    IN_DRAW,
    IN_STATE,
    ON_MOVE,
    STRATEGY,
    fail,
)
from multistate.engines.jit import Frame, Record, call, inline, invoke
from multistate.engines.ledger import SAME_TIME, Calendar, output_after
from multistate.engines.randomness import Key, bits_at, uniform
from multistate.engines.rules import Rules
from multistate.engines.thinning import SOUND, next_move
from multistate.model.definition import ROUNDING

# Each line of a log starts with the case, the strategy and the person.
LOG_PREFIX = 3
# The elements of `Books.used`.
EVENTS, PEOPLE = range(2)
_MOST_INSTANT_MOVES = 10_000


class Books(NamedTuple):
    """Where one strategy's lives are written down. A log with no room is not wanted."""

    calendar: Calendar
    moves: Array  # by (output, way)
    purse: Purse
    events: Array  # a line for each move: the prefix, the time and the way
    people: Array  # a line for each person: the prefix and their final row
    used: Array  # lines needed in each log, which may be more than there is room for
    signal: Array


class Person(NamedTuple):
    """Who is being followed."""

    key: Key
    number: float


@inline
def draw(rules: Rules, frame: Frame, key: Key, origin: int, time: float, state: int) -> None:
    """Fill the row with a new person, in `state` unless that is negative."""
    for index in range(len(rules.streams)):
        frame.shared[rules.drawn + index] = uniform(bits_at(key + rules.streams[index], 0))
    row = frame.row
    if not math.isfinite(invoke(rules.origins[origin].draw, row, frame.shared, row, time, state)):
        fail(frame, IN_DRAW, time, rules.exits[rules.first_arrival + origin - 1].flow if origin else -1)
    for index in range(rules.anchor + 1, len(row)):
        row[index] = 0
    row[rules.anchor] = time
    call(rules.derive, frame, 0.0, 0.0)


@inline
def begin(rules: Rules, frame: Frame, books: Books) -> None:
    """Add the amounts that someone present at time 0 incurs once."""
    if rules.initial:
        add_lump(rules, frame, books.purse.worth, rules.initial, 0.0, AT_START, -1)


@inline
def note_move(frame: Frame, books: Books, person: Person, way: int, time: float) -> None:
    """Count a move or an arrival, and log it if events are recorded."""
    books.moves[np.uint64(output_after(books.calendar, time)), np.uint64(way)] += 1
    if len(books.events):
        line = books.events[_open_line(frame, books.events, books.used, EVENTS, person)]
        line[LOG_PREFIX], line[LOG_PREFIX + 1] = time, way


@inline
def _open_line(frame: Frame, log: Array, used: Array, which: int, person: Person) -> int:
    index = min(used[which], len(log) - 1)
    line = log[index]
    used[which] += 1
    line[0], line[1], line[2] = frame.report[CASE], frame.report[STRATEGY], person.number
    return index


@inline
def move(rules: Rules, frame: Frame, books: Books, person: Person, index: int, time: float) -> int:
    """Take an exit, and give the new state."""
    way, row = rules.exits[np.uint64(index)], frame.row
    if way.amounts:
        add_lump(rules, frame, books.purse.worth, way.amounts, time, ON_MOVE, way.flow)
    note_move(frame, books, person, index, time)
    row[STATE], row[ENTERED] = way.target, time
    clocks, position = way.restarts >> (ENTERED + 1), ENTERED + 1
    while clocks:
        if clocks & 1:
            row[position] = time
        clocks, position = clocks >> 1, position + 1
    return way.target


@inline
def finish(rules: Rules, frame: Frame, books: Books, person: Person) -> None:
    """Add the amounts up to the end of the run, and log the person if people are recorded."""
    state = rules.states[int(frame.row[STATE])]
    add_stay(rules, frame, books.purse, state, books.calendar.end + rules.stepped)
    if len(books.people):
        line = books.people[_open_line(frame, books.people, books.used, PEOPLE, person)]
        for index in range(len(line) - LOG_PREFIX):
            line[LOG_PREFIX + index] = frame.row[index]


@inline
def live_by_jumps(rules: Rules, frame: Frame, books: Books, person: Person) -> None:
    """Go from move to move. On a grid, a move takes effect at the end of its step."""
    row, end = frame.row, books.calendar.end
    horizon = end if rules.stepped else end * (1 + SAME_TIME)
    state, now, instant = rules.states[int(row[STATE])], row[rules.anchor], 0
    while state.first < state.last:
        if books.signal[STOP]:
            raise Stopped
        time, way, fault = next_move(rules, frame, books.purse.work, person.key, state, now, horizon)
        if way < 0 or (fault != SOUND and time >= end):
            return
        instant = instant + 1 if time == now else 0
        if fault != SOUND or instant > _MOST_INSTANT_MOVES:
            fail(frame, ENDLESS if fault == SOUND else fault, time, rules.exits[way].flow)
        now = np.floor(time) + 1 if rules.stepped else min(time, end)
        add_stay(rules, frame, books.purse, state, now)
        if state.visits >= 0:
            row[state.visits] += 1
        state = rules.states[np.uint64(move(rules, frame, books, person, way, now))]


@inline
def take_step(rules: Rules, frame: Frame, worth: Array, key: Key, state: Record, step: int) -> int:
    """Add the amounts at the start of a step, and give the exit taken in it, or -1.

    Each exit has its own draw, against its chance given that no earlier exit was taken. So a
    change in one chance hardly alters who takes the others.
    """
    if not call(state.chances, frame, step, 0.0) <= 1 + ROUNDING:
        fail(frame, IN_STATE, step, -1)
    totals, outcomes = np.uint64(rules.totals), np.uint64(rules.outcomes)
    for outcome in range(outcomes):
        frame.row[totals + outcome] += worth[WEIGHT, np.uint64(step), outcome] * frame.out[outcome]
    left, position = 1.0, outcomes
    for index in range(np.uint64(state.first), np.uint64(state.last)):
        chance = frame.out[position]
        if uniform(bits_at(key + rules.exits[index].key, step)) * left < chance:
            return np.int64(index).item()
        left -= chance
        position += np.uint64(1)
    return -1


@inline
def live_by_steps(rules: Rules, frame: Frame, books: Books, person: Person) -> None:
    """Visit every step until the end, or until there is no way out."""
    if books.signal[STOP]:
        raise Stopped
    state, step = rules.states[int(frame.row[STATE])], int(frame.row[rules.anchor])
    while step < int(books.calendar.end) and state.first < state.last:
        way = take_step(rules, frame, books.purse.worth, person.key, state, step)
        step += 1
        if way >= 0:
            state = rules.states[np.uint64(move(rules, frame, books, person, way, step))]
    frame.row[rules.anchor] = step
