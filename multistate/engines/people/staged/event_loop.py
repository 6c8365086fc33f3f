"""Takes a pack of people through their moves and events, in order of time.

Draws depend only on the person and the time, so it makes no difference where a run is paused.
"""

import math
from typing import NamedTuple

import numpy as np

from multistate._arrays import Array
from multistate.compiler.process import ENTERED, JOINED, STATE
from multistate.engines.contract import STOP, Stopped
from multistate.engines.people.chunk import Pack, append, frame_for, sort_by_state
from multistate.engines.people.moves import Books, count_instant, horizon_of, leave
from multistate.engines.people.staged.census import count_in, count_out, follow
from multistate.engines.people.staged.event_tables import FIRST_RATE, FIXED, SHARED, STEADY, Agenda
from multistate.engines.people.thinning import SOUND, find_moves
from multistate.engines.runtime.accrual import WEIGHT, add_stay
from multistate.engines.runtime.faults import IN_EVENT, IN_STATE, fail
from multistate.engines.runtime.jit import Frame, Record, call, helper, inline, invoke
from multistate.engines.runtime.outputs import output_after
from multistate.engines.runtime.randomness import Key, bits_at, bits_at_time, uniform
from multistate.engines.runtime.rules import Rules

# What comes next for a person: when it takes effect, the exit or -1, and the events. None of
# their steady exits comes before `calm`.
NEXT = np.dtype(
    [(name, "f8") for name in ("time", "found", "calm")]
    + [(name, "i8") for name in ("way", "due", "repeat", "fault", "flow")]
)


class Diary(NamedTuple):
    """What one case and strategy needs beside its books."""

    nexts: Array  # for each of the pack
    listed: Array  # room for positions in the pack
    values: Array  # room for what an event sets
    census: Array  # by (output, group, column); it has no groups if it is not wanted
    key: Key


@helper
def go_on(
    rules: Rules,
    searches: Rules,
    agenda: Agenda,
    pack: Pack,
    frame: Frame,
    books: Books,
    diary: Diary,
    size: int,
    moment: Record,
) -> None:
    """Take the first `size` people up to a moment, and through the events set for it."""
    until, count, ready = moment.time, 0, 0
    for who in range(size):
        row = pack.rows[who]
        pack.members[who].instants = diary.nexts[who].due = 0
        clock = _clock(rules, agenda, row)
        is_early = clock < until if rules.stepped else clock <= until > 0
        count = append(pack.active, count, who, (row[STATE] >= 0) & is_early)
    while count:
        if books.signal[STOP]:
            raise Stopped
        people = pack.active[:count]
        if agenda.stepping:
            _step(rules, searches, agenda, pack, frame, books, diary, people, until)
        else:
            _search(rules, searches, agenda, pack, frame, books, diary, people, until)
        count = _take(rules, agenda, pack, frame, books, diary, people, until)
    for who in range(size):
        coming = diary.nexts[who]
        coming.time, coming.repeat = until, moment.repeat
        if pack.rows[who, STATE] >= 0 and pack.rows[who, JOINED] <= until:
            coming.due |= moment.due
        ready = append(pack.taken, ready, who, coming.due != 0)
    _fire(rules, agenda, pack, frame, books, diary, pack.taken[:ready])


@helper
def _search(
    rules: Rules,
    searches: Rules,
    agenda: Agenda,
    pack: Pack,
    frame: Frame,
    books: Books,
    diary: Diary,
    people: Array,
    until: float,
) -> None:
    """Find what comes next by thinning. On a grid, a move and events can share a step."""
    horizon, end = horizon_of(rules, until), horizon_of(rules, books.calendar.end)
    turns = FIRST_RATE + len(agenda.rated)
    for who in people:
        diary.nexts[who].time = math.inf
    sort_by_state(pack, people)
    for number in range(len(rules.states)):
        everyone = pack.order[pack.ends[number] : pack.ends[number + 1]]
        for turn in range(turns if len(everyone) else 0):
            state, count = searches.states[number * turns + turn], 0
            if state.first == state.last:
                continue
            for who in everyone:
                row, member = pack.rows[who], pack.members[who]
                member.start = _clock(rules, agenda, row)
                if turn == STEADY:
                    member.start = max(row[ENTERED], row[agenda.edited])
                is_open = (turn != STEADY) | (diary.nexts[who].calm < horizon)
                count = append(diary.listed, count, who, is_open)
            group, reach = diary.listed[:count], end if turn == STEADY else horizon
            find_moves(searches, pack, frame, books.purse.work, state, group, reach, end)
            for who in group:
                member, coming = pack.members[who], diary.nexts[who]
                if turn == STEADY:
                    coming.calm = member.best
                if member.best < (horizon if member.fault == SOUND else until):
                    _offer(searches, agenda, turn, member, coming)


@inline
def _clock(rules: Rules, agenda: Agenda, row: Array) -> float:
    """How far someone has come."""
    return max(row[rules.anchor], row[agenda.searched])


@inline
def _offer(searches: Rules, agenda: Agenda, turn: int, member: Record, coming: Record) -> None:
    """Make what a search has found part of what comes next, unless something comes sooner."""
    time = np.floor(member.best) + 1 if searches.stepped else member.best
    if time < coming.time:
        coming.time, coming.found = time, math.inf
        coming.way, coming.due, coming.fault = -1, 0, SOUND
    if time > coming.time:
        return
    if member.fault != SOUND:
        coming.fault, coming.flow = member.fault, searches.exits[member.way].flow
        coming.found = member.best
    elif turn >= FIRST_RATE:
        coming.due |= 1 << agenda.rated[turn - FIRST_RATE]
    elif member.best < coming.found and coming.fault == SOUND:
        coming.way, coming.found = agenda.originals[member.way], member.best


@helper
def _step(
    rules: Rules,
    searches: Rules,
    agenda: Agenda,
    pack: Pack,
    frame: Frame,
    books: Books,
    diary: Diary,
    people: Array,
    until: float,
) -> None:
    """Find what comes next by visiting every step."""
    weights, rated = books.purse.worth[WEIGHT], len(agenda.rated)
    for who in people:
        if books.signal[STOP]:
            raise Stopped
        own, member, coming = frame_for(pack, frame, who), pack.members[who], diary.nexts[who]
        number = int(own.row[STATE])
        state, now = rules.states[number], _clock(rules, agenda, own.row)
        coming.way, coming.fault = -1, SOUND
        first_rate = number * (FIRST_RATE + rated) + FIRST_RATE
        while now < until and coming.way < 0 and coming.due == 0:
            for turn in range(rated):
                way = searches.exits[searches.states[first_rate + turn].first]
                hazard = call(way.hazard, own, now, 0.0)
                if math.isnan(hazard):
                    fail(own, IN_STATE, now, way.flow)
                if uniform(bits_at(member.key + way.key, int(now))) < -math.expm1(-hazard):
                    coming.due |= 1 << agenda.rated[turn]
            stop = now + 1 if rated else until
            if state.first < state.last:
                add_stay(rules, own, books.purse, state, now)
                taken = invoke(state.stay, own.row, own.shared, weights, now, stop)
                stop = own.row[rules.anchor]
                if math.isnan(taken):
                    fail(own, IN_STATE, stop - 1, -1)
                coming.way = state.first + int(taken) if taken >= 0 else -1
            own.row[agenda.searched] = now = stop
        coming.time = now if coming.way >= 0 or coming.due else math.inf


@helper
def _take(
    rules: Rules,
    agenda: Agenda,
    pack: Pack,
    frame: Frame,
    books: Books,
    diary: Diary,
    people: Array,
    until: float,
) -> int:
    """Make what comes next happen, and list in `pack.active` those who may go further."""
    count, ready, is_counted = 0, 0, diary.census.shape[1] > 0
    for who in people:
        coming = diary.nexts[who]
        now = coming.time
        if now == math.inf:
            continue
        own, member = frame_for(pack, frame, who), pack.members[who]
        if coming.fault != SOUND:
            fail(own, coming.fault, coming.found, coming.flow)
        is_instant = not rules.stepped and now == _clock(rules, agenda, own.row)
        own.row[agenda.searched] = member.start = now
        if coming.way >= 0:
            count_instant(rules, own, member, is_instant, coming.way)
            coming.calm = 0
            if is_counted:
                _count_out(rules, agenda, own, books, diary, now)
                output, group = output_after(books.calendar, now), int(own.row[agenda.cell])
                column = 2 * len(rules.states) + rules.exits[coming.way].flow
                diary.census[output, group, column] += 1
            state = rules.states[int(own.row[STATE])]
            leave(rules, own, books, state, member.number, coming.way, now)
            for index in range(agenda.waits):
                own.row[agenda.offsets + index] = 0
            coming.due |= agenda.triggers[coming.way]
            if is_counted:
                count_in(agenda, own, books.calendar, diary.census, rules.stepped, now)
        # At the last grid point, events wait for those that are set for it.
        goes_on = now < until or not rules.stepped
        coming.repeat = member.instants
        ready = append(pack.taken, ready, who, goes_on & (coming.due != 0))
        count = append(pack.active, count, who, goes_on)
    if ready:
        _fire(rules, agenda, pack, frame, books, diary, pack.taken[:ready])
    return count


@inline
def _count_out(
    rules: Rules, agenda: Agenda, frame: Frame, books: Books, diary: Diary, now: float
) -> None:
    """Take someone out of the group that they were in just before `now`."""
    before = now - 1 if rules.stepped else now * (1 - 1e-11)
    follow(agenda, frame, books.calendar, diary.census, rules.stepped, before)
    count_out(agenda, frame, books.calendar, diary.census, now)


@helper
def _fire(
    rules: Rules,
    agenda: Agenda,
    pack: Pack,
    frame: Frame,
    books: Books,
    diary: Diary,
    people: Array,
) -> None:
    """Apply the events that are due. One that changes nothing leaves no trace."""
    for who in people:
        own, key, coming = frame_for(pack, frame, who), pack.members[who].key, diary.nexts[who]
        while coming.due:
            event = agenda.events[
                _first(agenda, diary.key if agenda.order == SHARED else key, coming)
            ]
            for draw in range(event.first_draw, event.last_draw):
                bits = bits_at(bits_at_time(key + agenda.streams[draw], coming.time), coming.repeat)
                own.shared[agenda.drawn + draw] = uniform(bits)
            values, is_new = diary.values, False
            if not math.isfinite(
                invoke(event.change, own.row, own.shared, values, coming.time, 0.0)
            ):
                fail(own, IN_EVENT, coming.time, event.flow)
            for index in range(event.first, event.last):
                is_new |= values[index - event.first] != own.row[agenda.targets[index]]
            if is_new:
                _change(rules, agenda, own, books, diary, event, coming.time, values)


@inline
def _first(agenda: Agenda, key: Key, coming: Record) -> int:
    """Take the first of the events that are due off the list. A random order is by hashed rank."""
    chosen, lowest = -1, 2.0
    for index in range(len(agenda.events)):
        if coming.due >> index & 1:
            if agenda.order == FIXED:
                chosen = index
                break
            rank = uniform(bits_at_time(key + agenda.events[index].key, coming.time))
            if rank < lowest:
                chosen, lowest = index, rank
    coming.due ^= 1 << chosen
    return chosen


@inline
def _change(
    rules: Rules,
    agenda: Agenda,
    frame: Frame,
    books: Books,
    diary: Diary,
    event: Record,
    time: float,
    values: Array,
) -> None:
    """Settle the past under the old attributes, and go on under the new."""
    row, now = frame.row, max(time, frame.row[rules.anchor])
    if diary.census.shape[1]:
        _count_out(rules, agenda, frame, books, diary, now)
    add_stay(rules, frame, books.purse, rules.states[int(row[STATE])], now)
    shift_waits(agenda, frame, now, -1.0)
    for index in range(event.first, event.last):
        row[agenda.targets[index]] = values[index - event.first]
    call(rules.derive, frame, 0.0, 0.0)
    shift_waits(agenda, frame, now, 1.0)
    if diary.census.shape[1]:
        count_in(agenda, frame, books.calendar, diary.census, rules.stepped, now)


@inline
def shift_waits(agenda: Agenda, frame: Frame, now: float, sign: float) -> None:
    """Add, or take away, the hazard that each wait has gathered under its present law.

    Doing both, around a change, keeps the hazard that the person can still bear.
    """
    gathered = agenda.states[int(frame.row[STATE])].gathered
    if gathered:
        call(gathered, frame, now, 0.0)
        for index in range(agenda.waits):
            frame.row[agenda.offsets + index] += sign * frame.out[index]
