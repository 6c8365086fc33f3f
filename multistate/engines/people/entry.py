"""Puts people into a chunk: those who are there at the start, and those who arrive."""

import numpy as np

from multistate.compiler.process import STATE
from multistate.engines.contract import STOP, Stopped
from multistate.engines.people.chunk import Chunk, frame_for, identify
from multistate.engines.people.moves import Recorder, begin, draw, note_move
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


@inline
def gather(
    rules: Rules,
    starting: StartingPeople,
    workspace: Workspace,
    chunk: Chunk,
    case: int,
    strategy: int,
    first: int,
    size: int,
) -> None:
    """Draw `size` starting people, from number `first` on."""
    frame, recorder = frame_of(workspace, case, strategy), recorder_of(workspace, case, strategy)
    key, population, starts = (
        workspace.keys[case],
        workspace.populations[case],
        workspace.starts[case, strategy],
    )
    for who in range(size):
        if recorder.signal[STOP]:
            raise Stopped
        own = frame_for(chunk, frame, who)
        identify(rules, chunk, who, bits_at(key, first + who), float(first + who))
        enrol(rules, starting, own, population, first + who)
        starts[np.uint64(np.int64(own.row[STATE]))] += 1
        begin(rules, own, recorder)


@inline
def arrivals_in_step(frame: Frame, key: Key, edge: Record, step: int) -> int:
    """How many arrive during a step. They are there from its end."""
    mean = call(edge.hazard, frame, step, 0.0)
    if not mean < 1e15:
        fail(frame, IN_ARRIVAL, step, edge.flow)
    return poisson(bits_at(key + edge.key, step), mean)


@inline
def next_arrival(
    rules: Rules,
    chunk: Chunk,
    frame: Frame,
    recorder: Recorder,
    key: Key,
    stream: int,
    now: float,
    last: float,
    spare: int,
) -> float:
    """The time of the next arrival, or `last` if that is sooner.

    It is found as a move is, by a `spare` place in the chunk with the stream's rate as its hazard.
    """
    member, root = chunk.members[spare], int(now / rules.cell)
    member.key, member.start, member.best, member.fault = key, now, last, NO_FAULT
    chunk.waiting[0], chunk.keys[0] = spare, key
    while root * rules.cell < member.best:
        search(
            rules,
            chunk,
            frame,
            recorder.discounting.work,
            stream,
            root,
            1,
            recorder.output_times.end,
        )
        root += 1
    if member.fault != NO_FAULT or member.best <= now:
        kind = IN_ARRIVAL if member.fault == IN_STATE else member.fault
        fail(frame, kind, member.best, rules.exits[stream].flow)
    return member.best


@inline
def arrive(
    rules: Rules,
    chunk: Chunk,
    frame: Frame,
    recorder: Recorder,
    key: Key,
    stream: int,
    time: float,
    number: int,
    who: int,
) -> None:
    """Draw one of the people who arrive at `time` into place `who`."""
    own, person = (
        frame_for(chunk, frame, who),
        bits_at(bits_at_time(~(key + rules.exits[stream].key), time), number),
    )
    # They go by a negative number until the run is over and their order is known.
    identify(rules, chunk, who, person, -1.0 - float(np.int64(person >> np.uint64(12))))
    draw(rules, own, person, 1 + stream - rules.first_arrival, time, -1)
    note_move(own, recorder, chunk.members[who].number, stream, time)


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
