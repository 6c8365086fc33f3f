"""A few hundred people who are followed together.

One person's life is a chain of unpredictable branches, and a processor spends most of its time
recovering from them. So each stage of the work is done for a whole list of people in one state,
and a branch becomes a shorter list: write the entry, then add the condition to the length.
The order of the work has no effect on anyone's draws.
"""

from typing import NamedTuple

import numpy as np

from multistate._arrays import Array
from multistate.compiler.lowering import STATE
from multistate.engines.runtime.jit import Frame, inline, private, private_records
from multistate.engines.runtime.randomness import Key
from multistate.engines.runtime.rules import CompiledRules, Rules

CHUNK = 512

_MEMBER = np.dtype(
    [("key", "u8"), ("number", "f8"), ("instants", "i8")]
    # The next move, as far as it is known: its time and exit, or the kind of fault.
    + [("start", "f8"), ("best", "f8"), ("edge", "i8"), ("fault", "i8")]
    # The search for it (see `thinning`).
    + [(name, "i8") for name in ("level", "cell")]
    + [("stream", "u8")]
    + [(name, "f8") for name in ("width", "ceiling", "reach", "depth", "time", "trial", "hazard")]
)


class Chunk(NamedTuple):
    """People's rows and bookkeeping, and room for lists of their positions."""

    rows: Array
    members: Array
    active: Array  # who can still move
    order: Array  # the same people, by state
    ends: Array  # where each state's people end in `order`
    waiting: Array
    tall: Array  # whose bound reaches above one of the widest cells
    candidates: Array
    inside: Array
    taken: Array
    keys: Array
    flags: Array
    work: Array  # for integrating a hazard


def blank_chunk(people: int, compiled: CompiledRules) -> Chunk:
    """A chunk with room for `people`, who are taken `CHUNK` at a time."""

    def positions(count: int = CHUNK) -> Array:
        return private(count + 1).view(np.uint64)

    return Chunk(
        rows=private(people, compiled.machine.row_width),
        members=private_records(people, _MEMBER),
        active=positions(people),
        order=positions(),
        ends=private(len(compiled.rules.states) + 1).view(np.int64),
        waiting=positions(),
        tall=positions(),
        candidates=positions(),
        inside=positions(),
        taken=positions(),
        keys=positions(),
        flags=private(CHUNK).view(np.int64),
        work=private(3, compiled.out_size),
    )


@inline
def identify(rules: Rules, chunk: Chunk, who: int, key: Key, number: float) -> None:
    """Say who is in a place of the chunk. Compiled steps read the key from the row."""
    chunk.members[who].key, chunk.members[who].number = key, number
    chunk.rows[who, np.uint64(rules.key)] = np.uint64(key).view(np.float64)


@inline
def frame_for(chunk: Chunk, frame: Frame, who: int) -> Frame:
    """`frame`, for one of the chunk."""
    return Frame(chunk.rows[who], frame.shared, frame.out, frame.report)


@inline
def sort_by_state(chunk: Chunk, people: Array) -> None:
    """Fill `order` and `ends`. Those in state s lie from `ends[s]` to `ends[s + 1]`."""
    for state in range(len(chunk.ends)):
        chunk.ends[state] = 0
    for who in people:
        chunk.ends[np.uint64(np.int64(chunk.rows[who, STATE]))] += 1
    for state in range(1, len(chunk.ends)):
        chunk.ends[state] += chunk.ends[state - 1]
    for who in people:
        place = np.uint64(np.int64(chunk.rows[who, STATE]))
        chunk.ends[place] -= 1
        chunk.order[np.uint64(chunk.ends[place])] = who


@inline
def append(positions: Array, length: int, who: int, condition: bool) -> int:
    """Add `who` to a list if the condition holds, without a branch. Gives the new length."""
    positions[np.uint64(length)] = who
    return length + condition
