"""Streams people who do not affect each other, a chunk at a time, in flat memory."""

from functools import partial
from typing import NamedTuple

import numpy as np

from multistate._arrays import Array
from multistate.engines.contract import PROGRESS, Job, Moments, Plan, Tally, Work
from multistate.engines.people.chunk import CHUNK, Chunk, blank_chunk
from multistate.engines.people.entry import (
    Stream,
    admit,
    gather,
)
from multistate.engines.people.moments import Sums, add_chunk, blank_sums, summed
from multistate.engines.people.moves import add_totals, follow_to_end
from multistate.engines.people.partition import block_edges, case_batches
from multistate.engines.people.workspace import (
    RunContext,
    Workspace,
    frame_of,
    open_case,
    recorder_of,
)
from multistate.engines.runtime.accuracy import quadrature_error
from multistate.engines.runtime.jit import kernel
from multistate.engines.runtime.rules import CompiledRules, Rules
from multistate.engines.runtime.starting import StartingPeople


class Share(NamedTuple):
    """A job's part of each of its cases: some starting people, and a stretch of the arrivals."""

    first: int
    last: int
    opens: float
    closes: float
    every_step: bool


def divide(plan: Plan, compiled: CompiledRules, *, every_step: bool) -> Work:
    """Split large populations into blocks, and gather small replicates into batches."""
    context = RunContext(plan, compiled)
    people = block_edges(plan.size, 8 if plan.model.arrivals else 1)
    times = np.linspace(0, plan.end, len(people))
    times = np.floor(times) if plan.grid else times
    shares = [
        Share(people[index], people[index + 1], times[index], times[index + 1], every_step)
        for index in range(len(people) - 1)
    ]
    jobs: list[Job] = [
        partial(_run, context, batch, share)
        for batch in case_batches(plan, compiled, people[1], 32)
        for share in shares
    ]
    return Work(jobs, compiled.notes, relative_error=quadrature_error(compiled.rules))


def _run(context: RunContext, cases: range, share: Share, signal: Array) -> Tally:
    people = share.last - share.first

    def simulate(workspace: Workspace) -> Moments:
        sums = blank_sums(len(cases), workspace.totals[0].size)
        chunk = blank_chunk(CHUNK, context.compiled)
        starting = context.starting(share.first, share.last)
        _simulate(context.compiled.rules, starting, workspace, chunk, share, sums)
        totals, moments = summed(sums, people)
        workspace.totals[:] += totals.reshape(workspace.totals.shape)
        return moments

    return context.tally(cases, people, signal, simulate)


@kernel
def _simulate(
    rules: Rules,
    starting: StartingPeople,
    workspace: Workspace,
    chunk: Chunk,
    share: Share,
    sums: Sums,
) -> None:
    """Follow each chunk through every strategy in turn, so that people's outcomes can be paired."""
    for case in range(len(workspace.keys)):
        open_case(rules, workspace, case)
        for first in range(share.first, share.last, len(chunk.rows)):
            size = min(len(chunk.rows), share.last - first)
            for strategy in range(len(workspace.shared)):
                frame = frame_of(workspace, case, strategy)
                recorder = recorder_of(workspace, case, strategy)
                gather(rules, starting, workspace, chunk, (case, strategy), first, size)
                follow_to_end(rules, chunk, frame, recorder, size, share.every_step)
                for who in range(size):
                    for outcome in range(rules.outcomes):
                        total = chunk.rows[who, rules.totals + outcome]
                        sums.latest[strategy * rules.outcomes + outcome, who] = total
            add_chunk(sums, case, size, first == share.first)
        for strategy in range(len(workspace.shared)):
            frame = frame_of(workspace, case, strategy)
            recorder = recorder_of(workspace, case, strategy)
            for edge in range(rules.first_arrival, len(rules.exits)):
                stream = Stream(workspace.keys[case], edge, share.closes)
                size, now, due = len(chunk.rows), share.opens, 0
                while size == len(chunk.rows):
                    size, now, due = admit(rules, chunk, frame, recorder, stream, now, due)
                    follow_to_end(rules, chunk, frame, recorder, size, share.every_step)
                    add_totals(rules, chunk, size, workspace.totals[case, strategy])
        workspace.signal[PROGRESS] = (case + 1) / len(workspace.keys)
