"""People's lives: being drawn, moving, and what is written down about it."""

import math
from typing import NamedTuple

import numpy as np

from multistate._arrays import Array
from multistate.compiler.exits import NO_FLOW
from multistate.compiler.lowering import ENTERED, STATE
from multistate.engines.contract import STOP, Stopped
from multistate.engines.people.chunk import Chunk, append, frame_for, sort_by_state
from multistate.engines.people.thinning import NO_FAULT, find_moves
from multistate.engines.runtime.accrual import WEIGHT, Discounting, add_lump, add_stay, expect_point
from multistate.engines.runtime.faults import (
    AT_START,
    CASE,
    ENDLESS,
    IN_DRAW,
    IN_STATE,
    ON_MOVE,
    STRATEGY,
    fail,
)
from multistate.engines.runtime.jit import Frame, Record, call, helper, inline, invoke
from multistate.engines.runtime.outputs import SAME_TIME, OutputTimes, output_after
from multistate.engines.runtime.randomness import Key, bits_at, bits_at_time, uniform
from multistate.engines.runtime.rules import PASSED, Rules

# Each line of a log starts with the case, the strategy and the person.
LOG_PREFIX = 3
# The elements of `Recorder.used`.
EVENTS, PEOPLE = range(2)
_MOST_INSTANT_MOVES = 10_000


class Recorder(NamedTuple):
    """Where one strategy's lives are written down. A log with no room is not wanted."""

    output_times: OutputTimes
    moves: Array  # by (output, edge)
    discounting: Discounting
    events: Array  # a line for each move: the prefix, the time and the edge
    people: Array  # a line for each person: the prefix and their final row
    used: Array  # lines needed in each log, which may be more than there is room for
    signal: Array


@inline
def draw(rules: Rules, frame: Frame, key: Key, origin: int, time: float, state: int) -> None:
    """Fill the row with a new person, in `state` unless that is negative."""
    for index in range(len(rules.streams)):
        frame.shared[rules.drawn + index] = uniform(bits_at(key + rules.streams[index], 0))
    row = frame.row
    if not math.isfinite(invoke(rules.origins[origin].draw, row, frame.shared, row, time, state)):
        fail(
            frame,
            IN_DRAW,
            time,
            rules.exits[rules.first_arrival + origin - 1].flow if origin else -1,
        )
    for index in range(rules.totals, rules.key):
        row[index] = 0
    row[rules.anchor] = time
    call(rules.derive, frame, 0.0, 0.0)


@inline
def begin(rules: Rules, frame: Frame, recorder: Recorder, person: float) -> None:
    """Add the amounts that someone present at time 0 incurs once."""
    if rules.initial:
        add_lump(rules, frame, recorder.discounting.weights, rules.initial, 0.0, AT_START, -1)
    if rules.initial_counts:
        note_counts(
            rules, frame, recorder, person, rules.initial_counts, 0.0, int(frame.row[STATE])
        )


@inline
def _note_move(frame: Frame, recorder: Recorder, person: float, edge: int, time: float) -> None:
    """Count a move or an arrival, and log it if events are recorded."""
    recorder.moves[np.uint64(output_after(recorder.output_times, time)), np.uint64(edge)] += 1
    if len(recorder.events):
        line = recorder.events[_open_line(frame, recorder.events, recorder.used, EVENTS, person)]
        line[LOG_PREFIX], line[LOG_PREFIX + 1] = time, edge


@helper
def note_counts(
    rules: Rules,
    frame: Frame,
    recorder: Recorder,
    person: float,
    counts: int,
    time: float,
    state: int,
) -> None:
    """Count the tallied flows of an instant that leaves someone in `state`, and log each."""
    call(counts, frame, time, 0.0)
    moves = recorder.moves[np.uint64(output_after(recorder.output_times, time))]
    for index in range(rules.tallies):
        count, column = frame.out[index], len(rules.exits) + index
        if math.isnan(count):
            fail(frame, ON_MOVE, time, -1)
        moves[column] += np.int64(count)
        for _ in range(np.int64(count) if len(recorder.events) else 0):
            line = recorder.events[
                _open_line(frame, recorder.events, recorder.used, EVENTS, person)
            ]
            line[LOG_PREFIX], line[LOG_PREFIX + 1] = time, column + state * len(moves)


@inline
def note_exit(
    rules: Rules, frame: Frame, recorder: Recorder, person: float, index: int, time: float
) -> None:
    """Price and count an exit or an arrival."""
    edge = rules.exits[np.uint64(index)]
    if edge.amounts:
        add_lump(rules, frame, recorder.discounting.weights, edge.amounts, time, ON_MOVE, edge.flow)
    if edge.flow != NO_FLOW:
        _note_move(frame, recorder, person, index, time)
    if edge.counts:
        note_counts(rules, frame, recorder, person, edge.counts, time, edge.target)


@inline
def ending_of(rules: Rules, frame: Frame, index: int, time: float) -> int:
    """The exit that is taken when a leader is set off."""
    return _choose(rules, frame, index, time) if rules.exits[np.uint64(index)].choose else index


@helper
def _choose(rules: Rules, frame: Frame, index: int, time: float) -> int:
    edge, key = rules.exits[index], np.float64(frame.row[rules.key]).view(np.uint64)
    for place in range(len(rules.exit_streams)):
        bits = bits_at_time(key + rules.exit_streams[place], time)
        frame.shared[rules.exit_drawn + place] = uniform(bits)
    offset = call(edge.choose, frame, time, uniform(bits_at_time(~(key + edge.key), time)))
    if math.isnan(offset):
        fail(frame, ON_MOVE, time, edge.flow)
    return index + int(offset)


@inline
def _open_line(frame: Frame, log: Array, used: Array, which: int, person: float) -> int:
    index = min(used[which], len(log) - 1)
    line = log[index]
    used[which] += 1
    line[0], line[1], line[2] = frame.report[CASE], frame.report[STRATEGY], person
    return index


@inline
def move(
    rules: Rules, frame: Frame, recorder: Recorder, person: float, index: int, time: float
) -> int:
    """Take an exit, and give the new state."""
    edge, row = rules.exits[np.uint64(index)], frame.row
    note_exit(rules, frame, recorder, person, index, time)
    row[STATE], row[ENTERED] = edge.target, time if restarts_stay(edge) else row[ENTERED]
    clocks, position = edge.restarts >> (ENTERED + 1), ENTERED + 1
    while clocks:
        if clocks & 1:
            row[position] = time
        clocks, position = clocks >> 1, position + 1
    return edge.target


@inline
def restarts_stay(edge: Record) -> bool:
    """Whether an exit begins a new visit, even if to the same state."""
    return bool(edge.restarts >> ENTERED & 1)


@inline
def finish(rules: Rules, frame: Frame, recorder: Recorder, person: float) -> None:
    """Add the amounts up to the end of the run, and log the person if people are recorded."""
    state = rules.states[int(frame.row[STATE])]
    add_stay(rules, frame, recorder.discounting, state, recorder.output_times.end + rules.stepped)
    if state.final:
        end = recorder.output_times.end
        add_lump(rules, frame, recorder.discounting.weights, state.final, end, ON_MOVE, -1)
    if len(recorder.people):
        line = recorder.people[_open_line(frame, recorder.people, recorder.used, PEOPLE, person)]
        for index in range(len(line) - LOG_PREFIX):
            line[LOG_PREFIX + index] = frame.row[index]


@inline
def add_totals(rules: Rules, chunk: Chunk, size: int, totals: Array) -> None:
    """Add the outcomes of the first `size` people of a chunk to `totals`."""
    for who in range(size):
        for outcome in range(rules.outcomes):
            totals[outcome] += chunk.rows[who, rules.totals + outcome]


@inline
def horizon_of(rules: Rules, time: float) -> float:
    """How far to search for the moves that have happened by `time`."""
    return time if rules.stepped else time * (1 + SAME_TIME)


@inline
def count_instant(rules: Rules, frame: Frame, member: Record, is_instant: bool, edge: int) -> None:
    """Stop for someone who keeps moving while no time passes."""
    member.instants = member.instants + 1 if is_instant else 0
    if member.instants > _MOST_INSTANT_MOVES:
        fail(frame, ENDLESS, member.start, rules.exits[edge].flow)


@inline
def leave(
    rules: Rules,
    frame: Frame,
    recorder: Recorder,
    state: Record,
    person: float,
    edge: int,
    time: float,
) -> int:
    """End a visit to a state, and give the new state."""
    add_stay(rules, frame, recorder.discounting, state, time)
    if state.visits >= 0 and restarts_stay(rules.exits[np.uint64(edge)]):
        frame.row[state.visits] += 1
    return move(rules, frame, recorder, person, edge, time)


@helper
def jump(rules: Rules, chunk: Chunk, frame: Frame, recorder: Recorder, people: Array) -> int:
    """Make each person's next move. On a grid, it takes effect at the end of its step.

    Those who might move again are listed in `chunk.active`. Gives their number.
    """
    end, count = recorder.output_times.end, 0
    horizon = horizon_of(rules, end)
    sort_by_state(chunk, people)
    for number in range(len(rules.states)):
        state = rules.states[number]
        group = chunk.order[chunk.ends[number] : chunk.ends[number + 1]]
        if state.first == state.last or len(group) == 0:
            continue
        for who in group:
            chunk.members[who].start = chunk.rows[who, rules.anchor]
        find_moves(rules, chunk, frame, state, group, horizon, horizon)
        for who in group[: len(group) * (rules.exits[state.last - 1].method == PASSED)]:
            _catch_up(
                rules, frame_for(chunk, frame, who), recorder, chunk.members[who], state.last - 1
            )
        movers = 0
        for who in group:
            movers = append(chunk.waiting, movers, who, chunk.members[who].edge >= 0)
        for who in chunk.waiting[: movers if rules.stepped and rules.outcomes else 0]:
            expect_point(recorder.discounting.weights, state, int(chunk.members[who].best) + 1)
        for who in chunk.waiting[:movers]:
            member, own = chunk.members[who], frame_for(chunk, frame, who)
            if member.fault != NO_FAULT:
                if member.best >= end:
                    continue
                fail(own, member.fault, member.best, rules.exits[member.edge].flow)
            count_instant(rules, own, member, member.best == member.start, member.edge)
            now = np.floor(member.best) + 1 if rules.stepped else member.best
            edge = ending_of(rules, own, member.edge, now)
            target = rules.states[
                np.uint64(leave(rules, own, recorder, state, member.number, edge, now))
            ]
            count = append(chunk.active, count, who, target.first < target.last)
    return count


@helper
def _catch_up(rules: Rules, frame: Frame, recorder: Recorder, member: Record, index: int) -> None:
    """Take the occurrences before someone's next move, of schedules that change nothing."""
    now = member.start
    while True:
        due = call(rules.exits[index].hazard, frame, now, 0.0)
        if due >= member.best:
            return
        if math.isnan(due):
            fail(frame, ON_MOVE, now, -1)
        now = np.floor(due) + 1 if rules.stepped else due
        if rules.stepped and now > member.best and member.edge >= 0:
            return
        note_exit(rules, frame, recorder, member.number, index, now)


@inline
def step(rules: Rules, frame: Frame, recorder: Recorder, member: Record, until: float) -> bool:
    """Take someone through every step up to `until`. Gives whether they could move again."""
    row, weights = frame.row, recorder.discounting.weights[WEIGHT]
    state, anchor = rules.states[np.uint64(np.int64(row[STATE]))], np.uint64(rules.anchor)
    while state.first < state.last and row[anchor] < until:
        taken = invoke(state.stay, row, frame.shared, weights, row[anchor], until)
        if math.isnan(taken):
            fail(frame, IN_STATE, row[anchor] - 1, -1)
        if taken >= 0:
            edge = ending_of(rules, frame, state.first + np.int64(taken), row[anchor])
            state = rules.states[
                np.uint64(move(rules, frame, recorder, member.number, edge, row[anchor]))
            ]
    return state.first < state.last


@inline
def follow_to_end(
    rules: Rules, chunk: Chunk, frame: Frame, recorder: Recorder, size: int, every_step: bool
) -> None:
    """Follow the first `size` people of a chunk to the end of the run."""
    count = 0
    for who in range(size):
        member = chunk.members[who]
        if every_step:
            if recorder.signal[STOP]:
                raise Stopped
            step(rules, frame_for(chunk, frame, who), recorder, member, recorder.output_times.end)
        else:
            member.instants = 0
            count = append(chunk.active, count, who, True)
    while count:
        if recorder.signal[STOP]:
            raise Stopped
        count = jump(rules, chunk, frame, recorder, chunk.active[:count])
    for who in range(size if rules.outcomes or len(recorder.people) else 0):
        finish(rules, frame_for(chunk, frame, who), recorder, chunk.members[who].number)
