"""Follows those who enter a base during a cell, and keeps those who are there at its end."""

import math

import numpy as np

from multistate.engines.compartments.integral.exposure import People, follow
from multistate.engines.compartments.integral.particles import NO_SPAN, OPEN, find, triple
from multistate.engines.compartments.integral.polynomials import NODES, ORDER, WEIGHTS, lagrange
from multistate.engines.compartments.integral.workspace import (
    MOVE,
    PROBE,
    Equation,
    Workspace,
    frame_at,
)
from multistate.engines.runtime.jit import Record, call, helper, inline

# How many of a clock's coming breaks are lined up with the mesh.
_BREAKS_AHEAD = 8
# Later occurrences of a schedule are lined up with the outputs alone.
_MOST_RECURRING = 100_000
# Entries with stretches of their own follow one another at most this often within a cell.
_MOST_NESTED = 4


@helper
def advance(equation: Equation, work: Workspace, people: People) -> None:
    """Follow people, and keep those who stay."""
    mass = follow(equation, work, people)
    if mass != 0 and work.status[0].mode == MOVE and not work.status[0].is_trial:
        _keep(equation, work, people, mass)


@helper
def enter(equation: Equation, work: Workspace, entry: Record) -> None:
    """Follow those who enter a base, by a Gauss rule in their time of entry.

    What becomes of them turns sharply for those who enter just before the end of the cell, in the
    way that it does for anyone just after entering. So the rule's panels mirror the pieces of one
    person's stay. They are also cut where a later break of a clock falls on a point of the mesh.
    """
    status, cuts, mode = work.status[0], work.cuts, work.status[0].mode
    left, length = entry.since, entry.until - entry.since
    status.cuts, status.depth = 0, entry.depth
    if length == 0:
        status.basis[0] = status.basis[1] = status.basis[2] = 1.0
        a, b, c = triple(entry.spreads)
        mass = entry.masses[0] + entry.masses[1] + entry.masses[2] if mode == MOVE else 1.0
        advance(equation, work, _entering(entry, left, -max(abs(a), abs(b), abs(c)), mass))
        return
    if 2 * entry.until > entry.since + status.right:
        status.mode = PROBE
        follow(equation, work, _entering(entry, left, 1.0, 1.0))
        status.mode = mode
    _line_up(equation, work, entry)
    count = status.cuts
    while left < entry.until:
        right = entry.until
        for cut in cuts[:count]:
            right = cut if left + 1e-15 * status.right < cut < right else right
        for node in range(ORDER):
            time, mass = left + NODES[node] * (right - left), 0.0
            parts = lagrange((time - entry.since) / length)
            for other in range(ORDER):
                weight = WEIGHTS[node] * (right - left) / length
                status.basis[other] = weight * parts[other] / WEIGHTS[other]
                mass += status.basis[other] * entry.masses[other]
            people = _entering(entry, time, right - left, mass if mode == MOVE else 1.0)
            if entry.depth < _MOST_NESTED:
                advance(equation, work, people)
            elif mode == MOVE and not status.is_trial:
                _keep(equation, work, people, mass)
        left = right


@inline
def _entering(entry: Record, time: float, spread: float, mass: float) -> People:
    (a, b, c), (x, y, z) = triple(entry.starts), triple(entry.spreads)
    starts = (time if a == OPEN else a, time if b == OPEN else b, time if c == OPEN else c)
    if entry.since < entry.until:
        x, y, z = spread if a == OPEN else x, spread if b == OPEN else y, spread if c == OPEN else z
    return People(entry.base, starts, (x, y, z), time, spread, mass)


@inline
def _line_up(equation: Equation, work: Workspace, entry: Record) -> None:
    """Add the times of entry from which a wait ends, or a clock breaks, on a point of the mesh."""
    status = work.status[0]
    state = equation.states[equation.bases[entry.base].state]
    breaks = state.clock_breaks
    if not breaks or OPEN not in triple(entry.starts):
        return
    first, last = entry.since, entry.until
    for ahead in range(_MOST_RECURRING if state.recurs else _BREAKS_AHEAD):
        frame = frame_at(equation, entry.base, _entering(entry, entry.since, 1.0, 0.0).starts)
        first = call(breaks, frame, first + status.instant, 0.0)
        frame = frame_at(equation, entry.base, _entering(entry, entry.until, 1.0, 0.0).starts)
        last = call(breaks, frame, last + status.instant, 0.0)
        if not (first < status.end and last < math.inf):
            return
        points = work.points[: status.cells + 1] if ahead < _BREAKS_AHEAD else work.stops
        low, high = status.cell + 1 if ahead < _BREAKS_AHEAD else 0, len(points)
        while low < high:
            middle = (low + high) // 2
            is_early = points[middle] <= first + status.instant
            low, high = (middle + 1, high) if is_early else (low, middle)
        for point in points[low:]:
            if point >= last - status.instant or status.cuts == len(work.cuts) - 1:
                break
            share = (point - first) / (last - first)
            work.cuts[status.cuts] = entry.since + share * (entry.until - entry.since)
            status.cuts += 1


@helper
def _keep(equation: Equation, work: Workspace, people: People, mass: float) -> None:
    """Add to the survivors. Clocks that began long ago are moved onto nodes that many share.

    Their future is then a smooth function of when they began, which a parabola matches over a
    stretch whose width is in proportion to its distance. So the number of particles grows only
    with the logarithm of the number of cells.
    """
    status, state = work.status[0], equation.states[equation.bases[people.base].state]
    (a, b, c), (x, y, z) = people.starts, people.spreads
    p, q, r = _stretch(status, a, abs(x)), _stretch(status, b, abs(y)), _stretch(status, c, abs(z))
    is_merged = state.may_merge and p + q + r > 0
    for side in range(2 if is_merged and state.clock_breaks else 0):
        ends = (_within(a, p, side), _within(b, q, side), _within(c, r, side))
        frame = frame_at(equation, people.base, ends)
        is_merged &= call(state.clock_breaks, frame, status.right - max(p, q, r), 0.0) > status.end
    if not is_merged:
        p = q = r = 0.0
    spreads = (p if p else x, q if q else y, r if r else z)
    for i in range(ORDER if p else 1):
        for j in range(ORDER if q else 1):
            for k in range(ORDER if r else 1):
                starts = (_within(a, p, NODES[i]), _within(b, q, NODES[j]), _within(c, r, NODES[k]))
                place = find(work.survivors, people.base, starts, spreads, NO_SPAN)
                share = _share(a, p, i) * _share(b, q, j) * _share(c, r, k)
                work.survivors.particles[place].masses[0] += share * mass


@inline
def _stretch(status: Record, start: float, spread: float) -> float:
    """The width, a power of two, of the stretch that a clock's start can join; or else 0."""
    room = (status.right - start) / status.distance
    if not 0 < spread < room:
        return 0.0
    width = float(
        np.uint64(np.float64(room).view(np.uint64) & np.uint64(0x7FF << 52)).view(np.float64)
    )
    while _within(start, width, 1.0) + status.distance * width > status.right:
        width /= 2
    return width if width > spread else 0.0


@inline
def _within(start: float, width: float, share: float) -> float:
    """A point of the stretch that holds `start`."""
    return (np.floor(start / width) + share) * width if width else start


@inline
def _share(start: float, width: float, node: int) -> float:
    return lagrange(start / width - np.floor(start / width))[node] if width else 1.0
