"""Blocks of people, by (slot, person), and what can be done to them.

A block is never changed: each step gives a new one. Someone who was removed has state -1.
"""

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from multistate._arrays import Array
from multistate.compiler.process import JOINED, STATE
from multistate.engines.contract import STOP, Plan, Stopped
from multistate.engines.people.chunk import PACK, Pack, blank_pack, frame_for, identify
from multistate.engines.people.entry import arrivals_in_step, arrive, enrol, next_arrival
from multistate.engines.people.moves import Books, begin, finish, horizon_of
from multistate.engines.people.staged.census import count_in, follow
from multistate.engines.people.staged.event_loop import NEXT, Diary, go_on, shift_waits
from multistate.engines.people.staged.event_tables import MOMENT, Agenda, Charter, schedule
from multistate.engines.people.workspace import Desk, Office, books_of, frame_of, open_strategy
from multistate.engines.runtime.accrual import add_stay
from multistate.engines.runtime.jit import (
    Frame,
    call,
    copy,
    helper,
    inline,
    kernel,
    private,
    private_records,
)
from multistate.engines.runtime.randomness import bits_at
from multistate.engines.runtime.rules import Rules
from multistate.engines.runtime.starting import Roster
from multistate.errors import ModelError

MOST_VALUES = 1_000_000_000  # in the people whom one job holds at once
# What is done with people once they have gone through the moments.
KEEP, PAUSE, FINISH = range(3)
_NO_COUNTS, _NO_CENSUS = np.empty(0), np.empty((1, 0, 0))


class _Task(NamedTuple):
    case: int
    strategy: int
    opens: bool  # whether the parameters must be loaded
    counts: Array


class _Passage(NamedTuple):
    source: Array
    target: Array
    first_slot: int  # the first that `target` holds
    moments: Array
    begins: bool
    ending: int


class Clerk:
    """Works on blocks for one case and strategy, at one desk."""

    def __init__(
        self,
        office: Office,
        charter: Charter,
        desk: Desk,
        run: tuple[int, int] = (0, 0),
        census: Array = _NO_CENSUS,
    ) -> None:
        self._office, self._charter, self._desk, self._run = office, charter, desk, run
        self._pack, self._rules = blank_pack(PACK, charter.book), charter.book.rules
        self._diary = Diary(
            private_records(PACK, NEXT),
            np.zeros(PACK + 1, np.uint64),
            private(len(desk.out)),
            census,
            desk.keys[run[0]],
        )
        self._is_open = False
        self.counts = _NO_COUNTS  # what count() reads

    def draw(self, first: int, last: int) -> Array:
        """The starting people from number `first` up to `last`."""
        block = np.empty((len(self._charter.slots), last - first))
        _draw(*self._tools(), self._office.roster, first, block)
        return block

    def arrivals(self, since: Array, until: float) -> Array:
        """Those who arrive by `until`, in order. Each stream's `since` is moved on."""
        slots = len(self._charter.slots)
        batches = [np.empty((slots, 0))]
        for stream in range(len(since)):
            # The time reached, how many are still to come at it, and how many were drawn.
            cursor = np.array([since[stream], 0, PACK])
            while cursor[2] == PACK:
                batch = np.empty((slots, PACK))
                _admit(*self._tools(), stream, cursor, until, batch)
                batches.append(batch[:, : int(cursor[2])])
                check_room(slots * PACK * (len(batches) - len(since)))
            since[stream] = cursor[0]
        block = np.hstack(batches)
        return block.take(np.lexsort(block[[self._charter.agenda.number, JOINED]]), axis=1)

    def advance(
        self,
        block: Array,
        moments: Array,
        *,
        begins: bool = False,
        ending: int = KEEP,
        slots: range | None = None,
    ) -> Array:
        """The people after some moments, or only some of their `slots`.

        If it `begins`, the first moment is time 0, which gives people their keys and initial
        amounts. To `PAUSE` adds amounts up to the last moment and takes each wait's gathered
        hazard from its offset. To `FINISH` closes the books.
        """
        slots = range(len(block)) if slots is None else slots
        target = np.empty((len(slots), block.shape[1]))
        passage = _Passage(block, target, slots.start, moments, begins, ending)
        _advance(*self._tools(), self._charter.searches, self._diary, passage)
        return target

    def _tools(self) -> tuple[Rules, Agenda, Desk, Pack, _Task]:
        task, self._is_open = _Task(*self._run, not self._is_open, self.counts), True
        return self._rules, self._charter.agenda, self._desk, self._pack, task


def check_room(values: int) -> None:
    """Refuse to hold more people at once than fit in memory."""
    if values > MOST_VALUES:
        raise ModelError(
            f"This run must hold people in memory, and would pass the limit of {MOST_VALUES:,} "
            "values. Lower the size or the arrivals.",
            key="size",
        )


def moments_of(*parts: Array | float) -> Array:
    """Schedules and plain times, in turn."""
    listed: Sequence[Array] = [
        part if isinstance(part, np.ndarray) else np.array([(part, 0, 0)], MOMENT) for part in parts
    ]
    return np.concatenate([np.empty(0, MOMENT), *listed])


@inline
def _open(rules: Rules, desk: Desk, task: _Task) -> None:
    if task.opens:
        open_strategy(rules, desk, task.case, task.strategy)
    copy(task.counts, desk.shared[task.strategy])


@inline
def _store(pack: Pack, size: int, target: Array, first: int, first_slot: int) -> None:
    for index in range(len(target)):
        for who in range(size):
            target[index, first + who] = pack.rows[who, first_slot + index]


@kernel
def _draw(
    rules: Rules,
    agenda: Agenda,
    desk: Desk,
    pack: Pack,
    task: _Task,
    roster: Roster,
    number: int,
    block: Array,
) -> None:
    _open(rules, desk, task)
    frame = frame_of(desk, task.case, task.strategy)
    for first in range(0, block.shape[1], PACK):
        size = min(PACK, block.shape[1] - first)
        for who in range(size):
            if desk.signal[STOP]:
                raise Stopped
            own = frame_for(pack, frame, who)
            enrol(rules, roster, own, desk.populations[task.case], number + first + who)
            own.row[agenda.number] = number + first + who
        _store(pack, size, block, first, 0)


@kernel
def _admit(
    rules: Rules,
    agenda: Agenda,
    desk: Desk,
    pack: Pack,
    task: _Task,
    stream: int,
    cursor: Array,
    until: float,
    batch: Array,
) -> None:
    """Draw a stream's next arrivals, up to a pack of them."""
    _open(rules, desk, task)
    frame, books = (
        frame_of(desk, task.case, task.strategy),
        books_of(desk, task.case, task.strategy),
    )
    key, way = desk.keys[task.case], rules.first_arrival + stream
    now, due, size = cursor[0], int(cursor[1]), 0
    while size < PACK and (due or now < until):
        if desk.signal[STOP]:
            raise Stopped
        if due:
            due -= 1
            arrive(rules, pack, frame, books, key, way, now, due, size)
            pack.rows[size, agenda.number] = pack.members[size].number
            pack.rows[size, agenda.counted] = -1  # The census has yet to see them.
            size += 1
        elif rules.stepped:
            due, now = arrivals_in_step(frame, key, rules.exits[way], int(now)), now + 1
        else:
            time = next_arrival(rules, pack, frame, books, key, way, now, until, size)
            if time >= until:
                break
            due, now = 1, time
    cursor[0], cursor[1], cursor[2] = now, due, size
    _store(pack, size, batch, 0, 0)


@kernel
def _advance(
    rules: Rules,
    agenda: Agenda,
    desk: Desk,
    pack: Pack,
    task: _Task,
    searches: Rules,
    diary: Diary,
    passage: _Passage,
) -> None:
    _open(rules, desk, task)
    frame, books = (
        frame_of(desk, task.case, task.strategy),
        books_of(desk, task.case, task.strategy),
    )
    for first in range(0, passage.source.shape[1], PACK):
        size = min(PACK, passage.source.shape[1] - first)
        _load(rules, agenda, pack, frame, books, diary, passage, first, size)
        for index in range(len(passage.moments)):
            if desk.signal[STOP]:
                raise Stopped
            go_on(rules, searches, agenda, pack, frame, books, diary, size, passage.moments[index])
            for who in range(size if passage.begins and index == 0 and rules.initial else 0):
                if pack.rows[who, STATE] >= 0:
                    begin(rules, frame_for(pack, frame, who), books)
        if passage.ending != KEEP:
            _close(rules, agenda, pack, frame, books, diary, passage.ending, size)
        _store(pack, size, passage.target, first, passage.first_slot)


@helper
def _load(
    rules: Rules,
    agenda: Agenda,
    pack: Pack,
    frame: Frame,
    books: Books,
    diary: Diary,
    passage: _Passage,
    first: int,
    size: int,
) -> None:
    for index in range(len(passage.source)):
        for who in range(size):
            pack.rows[who, index] = passage.source[index, first + who]
    for who in range(size):
        own = frame_for(pack, frame, who)
        number, key = own.row[agenda.number], np.float64(own.row[rules.key]).view(np.uint64)
        identify(
            rules, pack, who, bits_at(diary.key, int(number)) if passage.begins else key, number
        )
        call(rules.derive, own, 0.0, 0.0)
        diary.nexts[who].calm = 0
        if diary.census.shape[1] and (passage.begins or own.row[agenda.counted] < 0):
            count_in(agenda, own, books.calendar, diary.census, rules.stepped, own.row[JOINED])


@helper
def _close(
    rules: Rules,
    agenda: Agenda,
    pack: Pack,
    frame: Frame,
    books: Books,
    diary: Diary,
    ending: int,
    size: int,
) -> None:
    end = books.calendar.end
    for who in range(size):
        own = frame_for(pack, frame, who)
        if own.row[STATE] < 0:
            continue
        if ending == PAUSE:
            add_stay(rules, own, books.purse, rules.states[int(own.row[STATE])], end)
            shift_waits(agenda, own, end, -1.0)
            continue
        if diary.census.shape[1]:
            follow(agenda, own, books.calendar, diary.census, rules.stepped, horizon_of(rules, end))
        finish(rules, own, books, pack.members[who].number)


def opening(plan: Plan) -> Array:
    """The moment at time 0."""
    found = schedule(plan.model.events, plan.step, Fraction(-1), Fraction(0))
    return found if len(found) else moments_of(0.0)


def stage(plan: Plan, since: Fraction, until: Fraction) -> Array:
    """The moments after `since`, ending with `until`."""
    found, end = (
        schedule(plan.model.events, plan.step, since, until),
        float(until / (plan.step or 1)),
    )
    # In continuous time, an event can end a wait on the spot, even at the very end.
    has_waits = plan.grid is None and any(item.wait for item in plan.model.transitions)
    return found if end in found["time"][-1:] and not has_waits else moments_of(found, end)


def counts_of(plan: Plan, states: Array) -> Array:
    """How many people are in each state."""
    return np.bincount(states.astype(int) + 1, minlength=len(plan.model.states) + 1)[1:]
