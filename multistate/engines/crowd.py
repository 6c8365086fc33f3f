"""Steps people together, for models in which rates depend on how many are in each state."""

from functools import partial
from typing import NamedTuple

import numpy as np

from multistate._arrays import Array
from multistate.compiler.process import STATE
from multistate.engines.contract import PROGRESS, STOP, Plan, Stopped, Tally, Work, batches
from multistate.engines.desk import Desk, Office, books_of, frame_of, open_case
from multistate.engines.independent import arrivals_in_step, arrive
from multistate.engines.jit import copy, inline, kernel
from multistate.engines.lives import Person, begin, finish, move, take_step
from multistate.engines.randomness import bits_at
from multistate.engines.roster import Roster, enrol
from multistate.engines.rules import Rulebook, Rules
from multistate.errors import ModelError

MOST_VALUES = 500_000_000


class Crowd(NamedTuple):
    """Everyone at once. Those who can still move are listed in `active`."""

    rows: Array
    keys: Array
    numbers: Array
    active: Array
    counts: Array


class _Full(Exception):
    """More people arrived than there is room for."""


def divide(plan: Plan, book: Rulebook) -> Work:
    """Each job takes whole replicates."""
    office, cases = Office(plan, book), len(plan.samples)
    together = max(1, min(10_000 // max(plan.size, 1), cases // 32))
    return Work([partial(_run, office, batch) for batch in batches(cases, together)], book.notes)


def _run(office: Office, cases: range, signal: Array) -> Tally:
    plan, width = office.plan, office.book.machine.row_width
    room = plan.size + (plan.size + 1_000) * bool(plan.model.arrivals)

    def simulate(desk: Desk) -> None:
        if room * width > MOST_VALUES:
            raise ModelError(
                f"With count(), micro holds everyone at once, and this model leaves room for "
                f"{MOST_VALUES // width:,} people. Lower the size or the arrivals, or use an "
                "engine that works on counts.",
                key="size",
            )
        crowd = Crowd(
            rows=np.empty((room, width)),
            keys=np.empty(room, np.uint64),
            numbers=np.empty(room),
            active=np.empty(room, np.int64),
            counts=np.empty(len(plan.model.states), np.int64),
        )
        _simulate(office.book.rules, office.roster, desk, crowd)

    while True:
        try:
            return office.tally(cases, plan.size, signal, simulate)
        except _Full:
            room *= 3


@kernel
def _simulate(rules: Rules, roster: Roster, desk: Desk, crowd: Crowd) -> None:
    """Every rate in a step reads the counts as they were at its start."""
    strategies, steps = len(desk.shared), int(desk.calendar.end)
    for case in range(len(desk.keys)):
        open_case(rules, desk, case)
        for strategy in range(strategies):
            _gather(rules, roster, desk, crowd, case, strategy)
            size = active = roster.size
            for step in range(steps):
                copy(crowd.counts, desk.shared[strategy])
                active = _step(rules, desk, crowd, case, strategy, step, active)
                joined = _admit(rules, desk, crowd, case, strategy, step, size, active)
                size, active = size + joined, active + joined
                done = case * strategies + strategy + step / steps
                desk.signal[PROGRESS] = done / (len(desk.keys) * strategies)
            for index in range(size):
                frame = frame_of(desk, case, strategy, crowd.rows[index])
                person = Person(crowd.keys[index], crowd.numbers[index])
                finish(rules, frame, books_of(desk, case, strategy), person)
                for outcome in range(rules.outcomes):
                    desk.totals[case, strategy, outcome] += frame.row[rules.totals + outcome]


@inline
def _gather(rules: Rules, roster: Roster, desk: Desk, crowd: Crowd, case: int, strategy: int) -> None:
    for number in range(roster.size):
        if desk.signal[STOP]:
            raise Stopped
        frame = frame_of(desk, case, strategy, crowd.rows[number])
        enrol(rules, roster, frame, desk.populations[case], number)
        begin(rules, frame, books_of(desk, case, strategy))
        desk.starts[case, strategy, int(frame.row[STATE])] += 1
        crowd.keys[number] = bits_at(desk.keys[case], number)
        crowd.numbers[number] = crowd.active[number] = number
    copy(desk.starts[case, strategy], crowd.counts)


@inline
def _step(rules: Rules, desk: Desk, crowd: Crowd, case: int, strategy: int, step: int, active: int) -> int:
    """Move the active people through one step, and give how many are still active."""
    if desk.signal[STOP]:
        raise Stopped
    books, kept = books_of(desk, case, strategy), 0
    for position in range(active):
        index = crowd.active[position]
        frame = frame_of(desk, case, strategy, crowd.rows[index])
        source = int(frame.row[STATE])
        state = rules.states[source]
        if state.first == state.last:
            continue
        crowd.active[kept] = index
        kept += 1
        way = take_step(rules, frame, books.purse.worth, crowd.keys[index], state, step)
        frame.row[rules.anchor] = step + 1
        if way >= 0:
            person = Person(crowd.keys[index], crowd.numbers[index])
            crowd.counts[source] -= 1
            crowd.counts[move(rules, frame, books, person, way, step + 1.0)] += 1
    return kept


@inline
def _admit(
    rules: Rules, desk: Desk, crowd: Crowd, case: int, strategy: int, step: int, size: int, active: int
) -> int:
    """Add a step's arrivals to the crowd, and give how many there were."""
    books, key, joined = books_of(desk, case, strategy), desk.keys[case], 0
    for stream in range(rules.first_arrival, len(rules.exits)):
        way = rules.exits[stream]
        count = arrivals_in_step(frame_of(desk, case, strategy, desk.row), key, way, step)
        if size + joined + count > len(crowd.rows):
            raise _Full
        for number in range(count):
            index = crowd.active[active + joined] = size + joined
            frame = frame_of(desk, case, strategy, crowd.rows[index])
            person = arrive(rules, frame, books, key, stream, step + 1.0, number)
            crowd.keys[index], crowd.numbers[index] = person.key, person.number
            joined += 1
        crowd.counts[way.target] += count
    return joined
