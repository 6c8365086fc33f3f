"""Streams people who do not affect each other, one whole life at a time, in flat memory."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from multistate._arrays import Array
from multistate.compiler.process import STATE
from multistate.engines.contract import PROGRESS, STOP, Job, Moments, Plan, Stopped, Tally, Work, batches
from multistate.engines.desk import (
    MOST_LOGGED,
    Desk,
    Office,
    books_of,
    frame_of,
    newcomer,
    open_case,
    too_many_lines,
)
from multistate.engines.faults import IN_ARRIVAL, IN_STATE, fail
from multistate.engines.jit import Frame, Record, call, helper, inline, kernel, private
from multistate.engines.lives import (
    Books,
    Person,
    begin,
    draw,
    finish,
    live_by_jumps,
    live_by_steps,
    note_move,
)
from multistate.engines.randomness import Key, bits_at, bits_at_time, poisson
from multistate.engines.roster import Roster, enrol
from multistate.engines.rules import Rulebook, Rules
from multistate.engines.thinning import SOUND, first_point

_SMALLEST_BLOCK, _LARGEST_BLOCK = 2_048, 65_536
_MOST_CELLS = 1_000_000


class Share(NamedTuple):
    """A job's part of each of its cases: some starting people, and a stretch of the arrivals."""

    first: int
    last: int
    opens: float
    closes: float
    stepping: bool


class Sums(NamedTuple):
    """Sums of people's outcomes, taken about the first person's to keep their precision."""

    latest: Array  # the current person's outcomes in every strategy
    origin: Array
    linear: Array
    products: Array


def divide(plan: Plan, book: Rulebook, *, stepping: bool) -> Work:
    """Split large populations into blocks, and gather small replicates into batches."""
    cases = len(plan.samples)
    if "people" in plan.record and plan.size * cases * len(plan.strategies) > MOST_LOGGED:
        raise too_many_lines()
    office = Office(plan, book)
    block = min(max(plan.size // 64, _SMALLEST_BLOCK), _LARGEST_BLOCK)
    blocks = max(math.ceil(plan.size / block), 8 if plan.model.arrivals else 1)
    people = [plan.size * index // blocks for index in range(blocks + 1)]
    times = np.linspace(0, plan.end, blocks + 1)
    times = np.floor(times) if plan.grid else times
    shares = [
        Share(people[index], people[index + 1], times[index], times[index + 1], stepping)
        for index in range(blocks)
    ]
    room = _MOST_CELLS // (len(plan.times) * len(plan.strategies) * (len(book.rules.exits) + 1))
    together = min(_LARGEST_BLOCK // max(people[1], 1), room, cases // 32)
    jobs: list[Job] = [
        partial(_run, office, batch, share)
        for batch in batches(cases, max(together, 1))
        for share in shares
    ]
    return Work(jobs, book.notes)


def _run(office: Office, cases: range, share: Share, signal: Array) -> Tally:
    people = share.last - share.first

    def simulate(desk: Desk) -> Moments:
        count, width = len(cases), desk.totals[0].size
        sums = Sums(
            private(width), private(count, width), private(count, width), private(count, width, width)
        )
        _simulate(office.book.rules, office.roster, desk, share, sums)
        desk.totals[:] += (people * sums.origin + sums.linear).reshape(desk.totals.shape)
        offset = sums.linear / max(people, 1)
        products = sums.products + np.tril(sums.products, -1).transpose(0, 2, 1)
        scatter = products - offset[:, :, None] * sums.linear[:, None, :]
        return Moments(np.full(count, people), sums.origin + offset, scatter)

    return office.tally(cases, people, signal, simulate)


@kernel
def _simulate(rules: Rules, roster: Roster, desk: Desk, share: Share, sums: Sums) -> None:
    """Follow each person through every strategy in turn, so that their outcomes can be paired."""
    for case in range(len(desk.keys)):
        open_case(rules, desk, case)
        for number in range(share.first, share.last):
            person = Person(bits_at(desk.keys[case], number), float(number))
            for strategy in range(len(desk.shared)):
                frame = frame_of(desk, case, strategy, desk.row)
                books = books_of(desk, case, strategy)
                enrol(rules, roster, frame, desk.populations[case], number)
                desk.starts[case, strategy, int(frame.row[STATE])] += 1
                begin(rules, frame, books)
                _live(rules, frame, books, person, share.stepping)
                for outcome in range(rules.outcomes):
                    total = frame.row[rules.totals + outcome]
                    sums.latest[strategy * rules.outcomes + outcome] = total
            _add_person(sums, case, number == share.first)
        for strategy in range(len(desk.shared)):
            for stream in range(rules.first_arrival, len(rules.exits)):
                _admit(rules, desk, share, case, strategy, stream)
        desk.signal[PROGRESS] = (case + 1) / len(desk.keys)


@inline
def _live(rules: Rules, frame: Frame, books: Books, person: Person, stepping: bool) -> None:
    if stepping:
        live_by_steps(rules, frame, books, person)
    else:
        live_by_jumps(rules, frame, books, person)
    finish(rules, frame, books, person)


@inline
def _add_person(sums: Sums, case: int, is_first: bool) -> None:
    latest = sums.latest
    for index in range(len(latest)):
        if is_first:
            sums.origin[case, index] = latest[index]
        latest[index] -= sums.origin[case, index]
        sums.linear[case, index] += latest[index]
        for other in range(index + 1):
            sums.products[case, index, other] += latest[index] * latest[other]


@helper
def _admit(rules: Rules, desk: Desk, share: Share, case: int, strategy: int, stream: int) -> None:
    """Follow everyone who arrives by one stream during the job's stretch of time."""
    frame, books = frame_of(desk, case, strategy, desk.row), books_of(desk, case, strategy)
    way, now = rules.exits[stream], share.opens
    while now < share.closes:
        if desk.signal[STOP]:
            raise Stopped
        if rules.stepped:
            count, now = arrivals_in_step(frame, desk.keys[case], way, int(now)), now + 1
        else:
            now = next_arrival(rules, frame, desk.work, desk.keys[case], way, now, share.closes, desk.calendar.end)
            count = 1 if now < share.closes else 0
        for number in range(count):
            person = arrive(rules, frame, books, desk.keys[case], stream, now, number)
            _live(rules, frame, books, person, share.stepping)
            for outcome in range(rules.outcomes):
                desk.totals[case, strategy, outcome] += frame.row[rules.totals + outcome]


@inline
def arrivals_in_step(frame: Frame, key: Key, way: Record, step: int) -> int:
    """How many arrive during a step. They are there from its end."""
    mean = call(way.hazard, frame, step, 0.0)
    if not mean < 1e15:
        fail(frame, IN_ARRIVAL, step, way.flow)
    return poisson(bits_at(key + way.key, step), mean)


@inline
def next_arrival(
    rules: Rules, frame: Frame, work: Array, key: Key, way: Record, now: float, last: float, end: float
) -> float:
    """The time of the next arrival, or `last` if that is sooner."""
    root = int(now / rules.cell)
    while root * rules.cell < last:
        time, fault = first_point(rules, frame, work, key, way, root, now, last, end)
        if time < last:
            if fault != SOUND or time <= now:
                fail(frame, IN_ARRIVAL if fault == IN_STATE else fault, time, way.flow)
            return time
        root += 1
    return last


@inline
def arrive(
    rules: Rules, frame: Frame, books: Books, key: Key, stream: int, time: float, number: int
) -> Person:
    """Draw one of the people who arrive at `time` into the frame's row."""
    person = newcomer(bits_at(bits_at_time(~(key + rules.exits[stream].key), time), number))
    draw(rules, frame, person.key, 1 + stream - rules.first_arrival, time, -1)
    note_move(frame, books, person, stream, time)
    return person
