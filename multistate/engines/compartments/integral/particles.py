"""People in a base whose clocks began at given times, and tables in which to gather them."""

from typing import NamedTuple

import numpy as np

from multistate._arrays import Array
from multistate.compiler.compartments import MOST_DIMENSIONS
from multistate.engines.compartments.integral.polynomials import ORDER
from multistate.engines.runtime.jit import helper, inline

# In place of the start of a clock that begins on entry.
OPEN = -1.0
Triple = tuple[float, float, float]
Span = tuple[float, float]
NO_SPAN = (0.0, 0.0)

PARTICLE = np.dtype(
    # `starts` has the time at which each clock began. It is exact where the spread is 0, and else
    # a quadrature node that stands for a stretch of about that width. A negative spread marks a
    # start that follows exactly from that of another clock.
    [("base", "i8"), ("starts", "f8", MOST_DIMENSIONS), ("spreads", "f8", MOST_DIMENSIONS)]
    # Those who enter during a cell do so from `since` to `until`, which may be one moment, with
    # the parabola that has these masses at the nodes. The rest have only a first mass.
    + [("since", "f8"), ("until", "f8"), ("masses", "f8", ORDER)]
    # `depth` counts the entries in a row that led here and had a stretch of time of their own.
    + [(name, "i8") for name in ("bucket", "depth")]
    # For `cycles`.
    + [(name, "i8") for name in ("first", "last", "feeders", "leader", "next", "place")]
)


class Full(Exception):
    """A table needs more room."""


class MatrixFull(Full):
    """A linear system needs more room."""


class TooLong(Exception):
    """A run has tried all the pieces that it may."""


class Table(NamedTuple):
    """Particles in the order in which they came, with a hash index."""

    particles: Array
    buckets: Array  # a particle's place plus 1, or 0
    size: Array  # one number


def blank_table(room: int) -> Table:
    """A table for `room` particles, which is a power of two."""
    return Table(np.zeros(room, PARTICLE), np.zeros(2 * room, np.int32), np.zeros(1, np.int64))


@inline
def empty(table: Table) -> None:
    """Remove every particle."""
    for index in range(table.size[0]):
        table.buckets[table.particles[index].bucket] = 0
    table.size[0] = 0


@inline
def triple(values: Array) -> Triple:
    return values[0], values[1], values[2]


@helper
def find(table: Table, base: int, starts: Triple, spreads: Triple, span: Span) -> int:
    """The place of a particle, which is added with no mass if it is new."""
    mixed = np.float64(base * 0.7548776662 + starts[0] + 1.3247 * starts[1] + 1.7549 * starts[2])
    bits = np.float64(mixed + 2.2207 * span[0] + 0.6823 * span[1]).view(np.uint64) * np.uint64(
        0x9E3779B97F4A7C15
    )
    mask = len(table.buckets) - 1
    bucket = np.int64(bits >> np.uint64(36)) & mask
    while table.buckets[bucket]:
        found = table.particles[table.buckets[bucket] - 1]
        if (
            found.base == base
            and (found.since, found.until) == span
            and triple(found.starts) == starts
        ):
            return int(table.buckets[bucket]) - 1
        bucket = (bucket + 1) & mask
    index = table.size[0]
    if index == len(table.particles):
        raise Full
    table.size[0] = table.buckets[bucket] = index + 1
    new = table.particles[index]
    new.base, new.since, new.until, new.bucket, new.depth = base, span[0], span[1], bucket, -1
    for axis in range(3):
        new.starts[axis], new.spreads[axis], new.masses[axis] = starts[axis], spreads[axis], 0.0
    return index
