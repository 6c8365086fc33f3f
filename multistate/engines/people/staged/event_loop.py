"""Takes a chunk of people through their moves and events, in order of time.

Draws depend only on the person and the time, so it makes no difference where a run is paused.
"""

import math
from typing import NamedTuple

import numpy as np

from multistate._arrays import Array
from multistate.compiler.lowering import ENTERED, JOINED, STATE
from multistate.engines.contract import STOP, Stopped
from multistate.engines.people.chunk import Chunk, append, frame_for, sort_by_state
from multistate.engines.people.moves import (
    Recorder,
    count_instant,
    ending_of,
    horizon_of,
    leave,
    restarts_stay,
)
from multistate.engines.people.staged.census import book, count_in, count_out, follow
from multistate.engines.people.staged.event_tables import (
    FIRST_RATE,
    FIXED,
    SHARED,
    STEADY,
    EventTables,
)
from multistate.engines.people.thinning import NO_FAULT, find_moves
from multistate.engines.runtime.accrual import WEIGHT, add_stay
from multistate.engines.runtime.faults import IN_EVENT, IN_STATE, ON_MOVE, fail
from multistate.engines.runtime.jit import Frame, Record, call, helper, inline, invoke
from multistate.engines.runtime.outputs import output_after
from multistate.engines.runtime.randomness import Key, bits_at, bits_at_time, uniform
from multistate.engines.runtime.rules import Rules

# What comes next for a person: when it takes effect, the exit or -1, and the events. None of
# their steady exits comes before `calm`.
NEXT = np.dtype(
    [(name, "f8") for name in ("time", "found", "calm")]
    + [(name, "i8") for name in ("edge", "due", "repeat", "fault", "flow")]
)


class EventState(NamedTuple):
    """What one case and strategy needs beside its recorder."""

    tables: EventTables
    searches: Rules
    nexts: Array  # for each of the chunk
    listed: Array  # room for positions in the chunk
    values: Array  # room for what an event sets
    census: Array  # by (output, group, column); it has no groups if it is not wanted
    key: Key


@helper
def advance_to(
    rules: Rules,
    chunk: Chunk,
    frame: Frame,
    recorder: Recorder,
    pending: EventState,
    size: int,
    point: Record,
) -> None:
    """Take the first `size` people up to a time point, and through the events set for it."""
    tables = pending.tables
    until, count, ready = point.time, 0, 0
    for who in range(size):
        row = chunk.rows[who]
        chunk.members[who].instants = pending.nexts[who].due = 0
        clock = _clock(rules, tables, row)
        is_early = clock < until if rules.stepped else clock <= until > 0
        count = append(chunk.active, count, who, (row[STATE] >= 0) & is_early)
    while count:
        if recorder.signal[STOP]:
            raise Stopped
        people = chunk.active[:count]
        if tables.every_step:
            _step(rules, chunk, frame, recorder, pending, people, until)
        else:
            _search(rules, chunk, frame, recorder, pending, people, until)
        count = _take(rules, chunk, frame, recorder, pending, people, until)
    for who in range(size):
        coming = pending.nexts[who]
        coming.time, coming.repeat = until, point.repeat
        if chunk.rows[who, STATE] >= 0 and chunk.rows[who, JOINED] <= until:
            coming.due |= point.due
        ready = append(chunk.taken, ready, who, coming.due != 0)
    _fire(rules, chunk, frame, recorder, pending, chunk.taken[:ready])


@helper
def _search(
    rules: Rules,
    chunk: Chunk,
    frame: Frame,
    recorder: Recorder,
    pending: EventState,
    people: Array,
    until: float,
) -> None:
    """Find what comes next by thinning. On a grid, a move and events can share a step."""
    tables, searches = pending.tables, pending.searches
    horizon, end = horizon_of(rules, until), horizon_of(rules, recorder.output_times.end)
    turns = FIRST_RATE + len(tables.rated)
    for who in people:
        pending.nexts[who].time = math.inf
    sort_by_state(chunk, people)
    for number in range(len(rules.states)):
        everyone = chunk.order[chunk.ends[number] : chunk.ends[number + 1]]
        for turn in range(turns if len(everyone) else 0):
            state, count = searches.states[number * turns + turn], 0
            if state.first == state.last:
                continue
            for who in everyone:
                row, member = chunk.rows[who], chunk.members[who]
                member.start = _clock(rules, tables, row)
                if turn == STEADY:
                    member.start = max(row[ENTERED], row[tables.edited])
                is_open = (turn != STEADY) | (pending.nexts[who].calm < horizon)
                count = append(pending.listed, count, who, is_open)
            group, reach = pending.listed[:count], end if turn == STEADY else horizon
            find_moves(searches, chunk, frame, state, group, reach, end)
            for who in group:
                member, coming = chunk.members[who], pending.nexts[who]
                if turn == STEADY:
                    coming.calm = member.best
                if member.best < (horizon if member.fault == NO_FAULT else until):
                    _offer(searches, tables, turn, member, coming)


@inline
def _clock(rules: Rules, tables: EventTables, row: Array) -> float:
    """How far someone has come."""
    return max(row[rules.anchor], row[tables.searched])


@inline
def _offer(searches: Rules, tables: EventTables, turn: int, member: Record, coming: Record) -> None:
    """Make what a search has found part of what comes next, unless something comes sooner."""
    time = np.floor(member.best) + 1 if searches.stepped else member.best
    if time < coming.time:
        coming.time, coming.found = time, math.inf
        coming.edge, coming.due, coming.fault = -1, 0, NO_FAULT
    if time > coming.time:
        return
    if member.fault != NO_FAULT:
        coming.fault, coming.flow = member.fault, searches.exits[member.edge].flow
        coming.found = member.best
    elif turn >= FIRST_RATE:
        coming.due |= 1 << tables.rated[turn - FIRST_RATE]
    elif member.best < coming.found and coming.fault == NO_FAULT:
        coming.edge, coming.found = tables.originals[member.edge], member.best


@helper
def _step(
    rules: Rules,
    chunk: Chunk,
    frame: Frame,
    recorder: Recorder,
    pending: EventState,
    people: Array,
    until: float,
) -> None:
    """Find what comes next by visiting every step."""
    tables, searches = pending.tables, pending.searches
    weights, rated = recorder.discounting.weights[WEIGHT], len(tables.rated)
    for who in people:
        if recorder.signal[STOP]:
            raise Stopped
        own, member, coming = frame_for(chunk, frame, who), chunk.members[who], pending.nexts[who]
        number = int(own.row[STATE])
        state, now = rules.states[number], _clock(rules, tables, own.row)
        coming.edge, coming.fault = -1, NO_FAULT
        first_rate = number * (FIRST_RATE + rated) + FIRST_RATE
        while now < until and coming.edge < 0 and coming.due == 0:
            for turn in range(rated):
                edge = searches.exits[searches.states[first_rate + turn].first]
                hazard = call(edge.hazard, own, now, 0.0)
                if math.isnan(hazard):
                    fail(own, IN_STATE, now, edge.flow)
                if uniform(bits_at(member.key + edge.key, int(now))) < -math.expm1(-hazard):
                    coming.due |= 1 << tables.rated[turn]
            stop = now + 1 if rated else until
            if state.first < state.last:
                add_stay(rules, own, recorder.discounting, state, now)
                taken = invoke(state.stay, own.row, own.shared, weights, now, stop)
                stop = own.row[rules.anchor]
                if math.isnan(taken):
                    fail(own, IN_STATE, stop - 1, -1)
                coming.edge = state.first + int(taken) if taken >= 0 else -1
            own.row[tables.searched] = now = stop
        coming.time = now if coming.edge >= 0 or coming.due else math.inf


@helper
def _take(
    rules: Rules,
    chunk: Chunk,
    frame: Frame,
    recorder: Recorder,
    pending: EventState,
    people: Array,
    until: float,
) -> int:
    """Make what comes next happen, and list in `chunk.active` those who may go further."""
    tables = pending.tables
    count, ready, is_counted = 0, 0, pending.census.shape[1] > 0
    for who in people:
        coming = pending.nexts[who]
        now = coming.time
        if now == math.inf:
            continue
        own, member = frame_for(chunk, frame, who), chunk.members[who]
        if coming.fault != NO_FAULT:
            fail(own, coming.fault, coming.found, coming.flow)
        is_instant = not rules.stepped and now == _clock(rules, tables, own.row)
        own.row[tables.searched] = member.start = now
        if coming.edge >= 0:
            count_instant(rules, own, member, is_instant, coming.edge)
            coming.calm = 0
            edge = ending_of(rules, own, coming.edge, now)
            if is_counted:
                _count_out(rules, own, recorder, pending, now)
                output, group = output_after(recorder.output_times, now), int(own.row[tables.cell])
                column = 2 * len(rules.states) + rules.exits[edge].flow
                if 2 * len(rules.states) <= column < pending.census.shape[2] - rules.outcomes:
                    pending.census[output, group, column] += 1
            _leave(rules, own, recorder, pending, member.number, edge, now)
            coming.due |= tables.triggers[coming.edge]
            if is_counted:
                book(rules, tables, own.row, pending.census)
                count_in(tables, own, recorder.output_times, pending.census, rules.stepped, now)
        # At the last grid point, events wait for those that are set for it.
        goes_on = now < until or not rules.stepped
        coming.repeat = member.instants
        ready = append(chunk.taken, ready, who, goes_on & (coming.due != 0))
        count = append(chunk.active, count, who, goes_on)
    if ready:
        _fire(rules, chunk, frame, recorder, pending, chunk.taken[:ready])
    return count


@inline
def _leave(
    rules: Rules,
    frame: Frame,
    recorder: Recorder,
    pending: EventState,
    person: float,
    index: int,
    now: float,
) -> None:
    """Take an exit, with any new attributes. Waits go on unless it begins a new visit."""
    tables, edge, row = pending.tables, rules.exits[index], frame.row
    if edge.changes:
        if not math.isfinite(invoke(edge.changes, row, frame.shared, pending.values, now, 0.0)):
            fail(frame, ON_MOVE, now, edge.flow)
        shift_waits(tables, frame, now, -1.0)
    leave(rules, frame, recorder, rules.states[int(row[STATE])], person, index, now)
    if edge.changes:
        for place in range(len(tables.settable)):
            row[tables.settable[place]] = pending.values[place]
        call(rules.derive, frame, 0.0, 0.0)
        shift_waits(tables, frame, now, 1.0)
    for place in range(tables.waits if restarts_stay(edge) else 0):
        row[tables.offsets + place] = 0


@inline
def _count_out(
    rules: Rules, frame: Frame, recorder: Recorder, pending: EventState, now: float
) -> None:
    """Take someone out of the group that they were in just before `now`."""
    tables = pending.tables
    before = now - 1 if rules.stepped else now * (1 - 1e-11)
    follow(rules, tables, frame, recorder, pending.census, before)
    count_out(tables, frame, recorder.output_times, pending.census, now)


@helper
def _fire(
    rules: Rules, chunk: Chunk, frame: Frame, recorder: Recorder, pending: EventState, people: Array
) -> None:
    """Apply the events that are due. One that changes nothing leaves no trace."""
    tables = pending.tables
    for who in people:
        own, key, coming = frame_for(chunk, frame, who), chunk.members[who].key, pending.nexts[who]
        while coming.due:
            event = tables.events[
                _first(tables, pending.key if tables.order == SHARED else key, coming)
            ]
            for draw in range(event.first_draw, event.last_draw):
                bits = bits_at(bits_at_time(key + tables.streams[draw], coming.time), coming.repeat)
                own.shared[tables.drawn + draw] = uniform(bits)
            values, is_new = pending.values, False
            if not math.isfinite(
                invoke(event.change, own.row, own.shared, values, coming.time, 0.0)
            ):
                fail(own, IN_EVENT, coming.time, event.flow)
            for index in range(event.first, event.last):
                is_new |= values[index - event.first] != own.row[tables.targets[index]]
            if is_new:
                _change(rules, own, recorder, pending, event, coming.time, values)


@inline
def _first(tables: EventTables, key: Key, coming: Record) -> int:
    """Take the first of the events that are due off the list. A random order is by hashed rank."""
    chosen, lowest = -1, 2.0
    for index in range(len(tables.events)):
        if coming.due >> index & 1:
            if tables.order == FIXED:
                chosen = index
                break
            rank = uniform(bits_at_time(key + tables.events[index].key, coming.time))
            if rank < lowest:
                chosen, lowest = index, rank
    coming.due ^= 1 << chosen
    return chosen


@inline
def _change(
    rules: Rules,
    frame: Frame,
    recorder: Recorder,
    pending: EventState,
    event: Record,
    time: float,
    values: Array,
) -> None:
    """Settle the past under the old attributes, and go on under the new."""
    tables = pending.tables
    row, now = frame.row, max(time, frame.row[rules.anchor])
    if pending.census.shape[1]:
        _count_out(rules, frame, recorder, pending, now)
    add_stay(rules, frame, recorder.discounting, rules.states[int(row[STATE])], now)
    shift_waits(tables, frame, now, -1.0)
    for index in range(event.first, event.last):
        row[tables.targets[index]] = values[index - event.first]
    call(rules.derive, frame, 0.0, 0.0)
    shift_waits(tables, frame, now, 1.0)
    if pending.census.shape[1]:
        book(rules, tables, row, pending.census)
        count_in(tables, frame, recorder.output_times, pending.census, rules.stepped, now)


@inline
def shift_waits(tables: EventTables, frame: Frame, now: float, sign: float) -> None:
    """Add, or take away, the hazard that each wait has gathered under its present law.

    Doing both, around a change, keeps the hazard that the person can still bear.
    """
    gathered = tables.states[int(frame.row[STATE])].gathered
    if gathered:
        call(gathered, frame, now, 0.0)
        for index in range(tables.waits):
            frame.row[tables.offsets + index] += sign * frame.out[index]
