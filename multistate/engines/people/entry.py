"""Puts people into a chunk: those who are there at the start, and those who arrive."""

from typing import NamedTuple

import numpy as np

from multistate.compiler.lowering import STATE
from multistate.engines.contract import STOP, Stopped
from multistate.engines.people.chunk import Chunk, frame_for, identify
from multistate.engines.people.moves import Recorder, begin, draw, note_exit
from multistate.engines.people.thinning import NO_FAULT, search
from multistate.engines.people.workspace import Workspace, frame_of, recorder_of
from multistate.engines.runtime.faults import IN_ARRIVAL, IN_STATE, fail
from multistate.engines.runtime.jit import Frame, Record, call, inline
from multistate.engines.runtime.randomness import (
    Key,
    bits_at,
    bits_at_time,
    name_key,
    poisson,
    uniform,
)
from multistate.engines.runtime.rules import Rules
from multistate.engines.runtime.starting import StartingPeople, first_above

_RESAMPLING, _PLACING = np.uint64(name_key("resampling")), np.uint64(name_key("placing"))


class Stream(NamedTuple):
    """One case's stream of arrivals, up to a time."""

    key: Key
    edge: int
    until: float


@inline
def enrol(
    rules: Rules, starting: StartingPeople, frame: Frame, population: Key, number: int
) -> None:
    """Draw the starting person with this number.

    A file is resampled systematically: people stand at equal distances along its cumulated
    counts, from a random start.
    """
    rank = number
    if len(starting.reach):
        position = number + min(uniform(bits_at(population + _RESAMPLING, 0)), 1 - 1e-6)
        row = first_above(starting.reach, position)
        for column in range(starting.columns.shape[1]):
            frame.shared[rules.drawn + len(rules.streams) + column] = starting.columns[row, column]
        if starting.placed[-1]:
            shift = int(uniform(bits_at(population + _PLACING, 0)) * starting.size)
            rank = (number * starting.stride + shift) % starting.size
    state = first_above(starting.placed, rank) if rank < starting.placed[-1] else -1
    draw(rules, frame, bits_at(population, number), 0, 0.0, state)


@inline
def gather(
    rules: Rules,
    starting: StartingPeople,
    workspace: Workspace,
    chunk: Chunk,
    run: tuple[int, int],
    first: int,
    size: int,
) -> None:
    """Draw `size` starting people from number `first` on, for a case and a strategy."""
    case, strategy = run
    frame, recorder = frame_of(workspace, case, strategy), recorder_of(workspace, case, strategy)
    key = workspace.keys[case]
    population = workspace.populations[case]
    starts = workspace.starts[case, strategy]
    for who in range(size):
        if recorder.signal[STOP]:
            raise Stopped
        own = frame_for(chunk, frame, who)
        identify(rules, chunk, who, bits_at(key, first + who), float(first + who))
        enrol(rules, starting, own, population, first + who)
        starts[np.uint64(np.int64(own.row[STATE]))] += 1
        begin(rules, own, recorder, float(first + who))


@inline
def arrivals_in_step(frame: Frame, key: Key, edge: Record, step: int) -> int:
    """How many arrive during a step. They are there from its end."""
    mean = call(edge.hazard, frame, step, 0.0)
    if not mean < 1e15:
        fail(frame, IN_ARRIVAL, step, edge.flow)
    return poisson(bits_at(key + edge.key, step), mean)


@inline
def admit(
    rules: Rules,
    chunk: Chunk,
    frame: Frame,
    recorder: Recorder,
    stream: Stream,
    now: float,
    due: int,
) -> tuple[int, float, int]:
    """Fill the chunk with the next arrivals, of whom `due` are still to come at the time `now`.

    Gives how many were drawn, and the new `now` and `due`. A chunk that is not full is the last.
    """
    size = 0
    while size < len(chunk.rows) and (due or now < stream.until):
        if recorder.signal[STOP]:
            raise Stopped
        if due:
            due -= 1
            arrive(rules, chunk, frame, recorder, stream, (now, due), size)
            size += 1
        elif rules.stepped:
            due = arrivals_in_step(frame, stream.key, rules.exits[stream.edge], int(now))
            now = now + 1
        else:
            time = _next_arrival(rules, chunk, frame, stream, now, size, recorder.output_times.end)
            if time >= stream.until:
                break
            due, now = 1, time
    return size, now, due


@inline
def _next_arrival(
    rules: Rules, chunk: Chunk, frame: Frame, stream: Stream, now: float, spare: int, end: float
) -> float:
    """The time of the next arrival, or the stream's last time if that is sooner.

    It is found as a move is, by a `spare` place in the chunk with the stream's rate as its hazard.
    """
    member, root = chunk.members[spare], int(now / rules.cell)
    member.key, member.start, member.best, member.fault = stream.key, now, stream.until, NO_FAULT
    chunk.waiting[0], chunk.keys[0] = spare, stream.key
    while root * rules.cell < member.best:
        search(rules, chunk, frame, stream.edge, root, 1, end)
        root += 1
    if member.fault != NO_FAULT or member.best <= now:
        kind = IN_ARRIVAL if member.fault == IN_STATE else member.fault
        fail(frame, kind, member.best, rules.exits[stream.edge].flow)
    return member.best


@inline
def arrive(
    rules: Rules,
    chunk: Chunk,
    frame: Frame,
    recorder: Recorder,
    stream: Stream,
    arrival: tuple[float, int],
    who: int,
) -> None:
    """Draw into place `who` the arrival with a given time, and a given number at that time."""
    (time, number), own = arrival, frame_for(chunk, frame, who)
    person = bits_at(bits_at_time(~(stream.key + rules.exits[stream.edge].key), time), number)
    # They go by a negative number until the run is over and their order is known.
    identify(rules, chunk, who, person, -1.0 - float(np.int64(person >> np.uint64(12))))
    draw(rules, own, person, 1 + stream.edge - rules.first_arrival, time, -1)
    note_exit(rules, own, recorder, chunk.members[who].number, stream.edge, time)
