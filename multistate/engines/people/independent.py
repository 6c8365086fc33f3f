"""Streams people who do not affect each other, a pack at a time, in flat memory."""

from functools import partial
from typing import NamedTuple

import numpy as np

from multistate._arrays import Array
from multistate.engines.contract import (
    PROGRESS,
    STOP,
    Job,
    Moments,
    Plan,
    Stopped,
    Tally,
    Work,
)
from multistate.engines.people.chunk import PACK, Pack, blank_pack
from multistate.engines.people.entry import arrivals_in_step, arrive, gather, next_arrival
from multistate.engines.people.moments import Sums, add_pack, blank_sums, summed
from multistate.engines.people.moves import Books, add_totals, live
from multistate.engines.people.partition import block_edges, case_batches
from multistate.engines.people.workspace import (
    Desk,
    Office,
    books_of,
    frame_of,
    open_case,
)
from multistate.engines.runtime.jit import Frame, inline, kernel
from multistate.engines.runtime.randomness import Key
from multistate.engines.runtime.rules import Rulebook, Rules
from multistate.engines.runtime.starting import Roster


class Share(NamedTuple):
    """A job's part of each of its cases: some starting people, and a stretch of the arrivals."""

    first: int
    last: int
    opens: float
    closes: float
    stepping: bool


def divide(plan: Plan, book: Rulebook, *, stepping: bool) -> Work:
    """Split large populations into blocks, and gather small replicates into batches."""
    office, people = Office(plan, book), block_edges(plan.size, 8 if plan.model.arrivals else 1)
    times = np.linspace(0, plan.end, len(people))
    times = np.floor(times) if plan.grid else times
    shares = [
        Share(people[index], people[index + 1], times[index], times[index + 1], stepping)
        for index in range(len(people) - 1)
    ]
    jobs: list[Job] = [
        partial(_run, office, batch, share)
        for batch in case_batches(plan, book, people[1], 32)
        for share in shares
    ]
    return Work(jobs, book.notes)


def _run(office: Office, cases: range, share: Share, signal: Array) -> Tally:
    people = share.last - share.first

    def simulate(desk: Desk) -> Moments:
        sums, pack = blank_sums(len(cases), desk.totals[0].size), blank_pack(PACK, office.book)
        _simulate(office.book.rules, office.roster, desk, pack, share, sums)
        totals, moments = summed(sums, people)
        desk.totals[:] += totals.reshape(desk.totals.shape)
        return moments

    return office.tally(cases, people, signal, simulate)


@kernel
def _simulate(
    rules: Rules, roster: Roster, desk: Desk, pack: Pack, share: Share, sums: Sums
) -> None:
    """Follow each pack through every strategy in turn, so that people's outcomes can be paired."""
    for case in range(len(desk.keys)):
        open_case(rules, desk, case)
        for first in range(share.first, share.last, len(pack.rows)):
            size = min(len(pack.rows), share.last - first)
            for strategy in range(len(desk.shared)):
                frame, books = frame_of(desk, case, strategy), books_of(desk, case, strategy)
                gather(rules, roster, desk, pack, case, strategy, first, size)
                live(rules, pack, frame, books, size, share.stepping)
                for who in range(size):
                    for outcome in range(rules.outcomes):
                        total = pack.rows[who, rules.totals + outcome]
                        sums.latest[strategy * rules.outcomes + outcome, who] = total
            add_pack(sums, case, size, first == share.first)
        for strategy in range(len(desk.shared)):
            frame, books = frame_of(desk, case, strategy), books_of(desk, case, strategy)
            for stream in range(rules.first_arrival, len(rules.exits)):
                totals = desk.totals[case, strategy]
                _admit(rules, pack, frame, books, desk.keys[case], share, stream, totals)
        desk.signal[PROGRESS] = (case + 1) / len(desk.keys)


@inline
def _admit(
    rules: Rules,
    pack: Pack,
    frame: Frame,
    books: Books,
    key: Key,
    share: Share,
    stream: int,
    totals: Array,
) -> None:
    """Follow everyone who arrives by one stream during the job's stretch of time."""
    now, size, due = share.opens, 0, 0
    while now < share.closes or due or size:
        if books.signal[STOP]:
            raise Stopped
        if size == len(pack.rows) or not (due or now < share.closes):
            live(rules, pack, frame, books, size, share.stepping)
            add_totals(rules, pack, size, totals)
            size = 0
        elif due:
            due -= 1
            arrive(rules, pack, frame, books, key, stream, now, due, size)
            size += 1
        elif rules.stepped:
            due, now = arrivals_in_step(frame, key, rules.exits[stream], int(now)), now + 1
        else:
            now = next_arrival(rules, pack, frame, books, key, stream, now, share.closes, size)
            due = int(now < share.closes)
