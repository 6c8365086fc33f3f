"""Finds a person's next move without visiting the time in between.

For each person and transition, picture a unit Poisson process of points in the plane of time
and height. The transition happens at the first point that lies under its hazard. This is exact
for any hazard. It is exact on a grid too: with the hazard held at its mid-step value, the first
point in a step is that step's draw, with the right split among competing exits.

The points are fixed by the person's key alone. The plane is tiled by cells: wide flat ones at
the bottom, and on top of each, four that are a quarter as wide and reach four times as high.
A bound on the hazard tells which cells, and how much of each, need to be looked at. It has no
effect on the answer, so two strategies give the same life until their hazards differ at one of
the person's points, and a run can be stopped and resumed anywhere.
"""

import math

import numpy as np

from multistate._arrays import Array
from multistate.compiler.lowering import ENTERED
from multistate.engines.people.chunk import Chunk, append, frame_for
from multistate.engines.runtime.faults import IN_STATE, OVER_BOUND, TOO_SHARP, first_invalid
from multistate.engines.runtime.jit import Frame, Record, call, helper, inline
from multistate.engines.runtime.quadrature import DONE, REACHED, SHARP, Integrand, integrate
from multistate.engines.runtime.randomness import (
    Key,
    bits_at,
    bits_at_time,
    exponential,
    second_uniform,
    uniform,
)
from multistate.engines.runtime.rules import (
    INTEGRATED,
    LOG_SPAN,
    OPENING,
    SCHEDULED,
    SLICES,
    SQUEEZED_CELLS,
    WAITED,
    Rules,
)

# Stands in place of a kind of fault for an ordinary move.
NO_FAULT = -1
# The top of every cell, as height times width: the expected number of points at or under it.
_TOP = 4.0
_FLOOR = math.exp(-_TOP / 4)  # the depth at the bottom of a cell that stands on another


@helper
def find_moves(
    rules: Rules, chunk: Chunk, frame: Frame, state: Record, people: Array, until: float, end: float
) -> None:
    """Set each person's first move after their `start` and before `until`; the edge is -1 if none.

    Bounds that people share are kept for later calls, so they reach to the `end` of the run.

    A hazard that turns invalid counts as a move, since it is a fault only for someone who is
    still there. `fault` then gives its kind.
    """
    earliest = until
    for who in people:
        member = chunk.members[who]
        member.best, member.edge, member.fault = until, -1, NO_FAULT
        earliest = min(earliest, member.start)
        if state.visits >= 0:
            _end_waits(rules, frame_for(chunk, frame, who), state, member)
    root, has_more = int(earliest / rules.cell), True
    while has_more:
        left, right, count, has_more = root * rules.cell, (root + 1) * rules.cell, 0, False
        for who in people:
            member = chunk.members[who]
            chunk.keys[np.uint64(count)] = member.key
            count = append(chunk.waiting, count, who, (member.start < right) & (left < member.best))
            has_more |= right < member.best
        for index in range(state.first, state.last):
            if rules.exits[index].method < WAITED:
                search(rules, chunk, frame, index, root, count, end)
        root += 1


@inline
def _end_waits(rules: Rules, frame: Frame, state: Record, member: Record) -> None:
    """Invert each waiting time, with a draw that belongs to this visit to the state."""
    since, visit = max(frame.row[ENTERED], 0.0), int(frame.row[state.visits])
    for index in range(state.first, state.last):
        edge = rules.exits[index]
        if edge.method == WAITED or edge.method == SCHEDULED:
            exposure = exponential(bits_at(member.key + edge.key, visit))
            due = call(
                edge.hazard, frame, since if edge.method == WAITED else member.start, exposure
            )
            if math.isnan(due):
                member.best, member.edge, member.fault = member.start, index, IN_STATE
                return
            _offer(member, max(due, member.start), index, NO_FAULT)


@inline
def _offer(member: Record, time: float, edge: int, fault: int) -> None:
    if time < member.best:
        member.best, member.edge, member.fault = time, edge, fault


@helper
def search(
    rules: Rules, chunk: Chunk, frame: Frame, index: int, root: int, count: int, end: float
) -> None:
    """Offer people the first point under one hazard, over the widest cell number `root`.

    They are the first `count` in `chunk.waiting`, with their keys in `chunk.keys`. Every cell that
    the bound reaches into is visited, in order of time.
    """
    edge, candidates, tall, squeeze = rules.exits[index], 0, 0, -1
    stream, width, people = edge.key, rules.cell, chunk.waiting[:count]
    common = _common_ceiling(frame, edge, root, width, end)
    if 0 <= common * width <= _TOP:
        # Most people have no point under the bound, and one vectorised loop tells which.
        reach = _exp_between(common * width)[1]
        squeeze = _squeeze(frame, edge, root, width, end) if root < SQUEEZED_CELLS else -1
        for place in range(count):
            chunk.flags[place] = uniform(bits_at(chunk.keys[place] + stream, root * 32)) * reach > 1
        for place in range(count):
            candidates = append(chunk.candidates, candidates, people[place], chunk.flags[place])
        for who in chunk.candidates[:candidates]:
            _open_cell(chunk.members[who], stream, 0, root, width, common)
    else:
        for who in people:
            member = chunk.members[who]
            member.level, member.cell, member.width, member.ceiling = 0, root, width, common
        if math.isnan(common) and edge.method != INTEGRATED:
            _bound_all(chunk, frame, edge, people)
        for who in people:
            member = chunk.members[who]
            ceiling = math.inf if edge.method == INTEGRATED else member.ceiling
            if not 0 <= ceiling < math.inf:
                own = frame_for(chunk, frame, who)
                ceiling = abs(_inspect(own, chunk.work, edge, index, member, ceiling, rules.finest))
            tall = append(chunk.tall, tall, who, ceiling * width > _TOP)
            is_open = _open_cell(member, stream, 0, root, width, ceiling)
            candidates = append(chunk.candidates, candidates, who, is_open)
    while candidates or tall:
        _try_points(chunk, frame, edge, index, candidates, squeeze)
        climbers, candidates, tall = chunk.tall[:tall], 0, 0
        for who in climbers:
            own = frame_for(chunk, frame, who)
            tall = append(
                chunk.tall, tall, who, _next_cell(rules, own, edge, index, chunk.members[who])
            )
        _bound_all(chunk, frame, edge, chunk.tall[:tall])
        for who in chunk.tall[:tall]:
            member = chunk.members[who]
            ceiling = abs(member.ceiling)
            is_open = _open_cell(member, stream, member.level, member.cell, member.width, ceiling)
            candidates = append(chunk.candidates, candidates, who, is_open)


@inline
def _bound_all(chunk: Chunk, frame: Frame, edge: Record, people: Array) -> None:
    """Set each person's ceiling over their present cell."""
    for who in people:
        member = chunk.members[who]
        first, last = _span(member)
        member.ceiling = call(edge.bound, frame_for(chunk, frame, who), first, last)


@inline
def _span(member: Record) -> tuple[float, float]:
    """The part of the present cell that matters."""
    left = member.cell * member.width
    return max(left, member.start), min(left + member.width, member.best)


@inline
def _common_ceiling(frame: Frame, edge: Record, root: int, width: float, end: float) -> float:
    """The bound over one of the widest cells if it is the same for everyone, else NaN."""
    if not edge.span:
        return math.nan
    return call(edge.bound, frame, root * width, min((root + 1) * width, end))


@inline
def _exp_between(x: float) -> tuple[float, float]:
    """Cheap bounds on exp(x) for x from 0 to the top of a cell, from its series."""
    square = x * x
    low = (1 + x) + square * ((1 / 2 + x * (1 / 6)) + square * (1 / 24))
    return low, low + 0.02 * x * square * square


@inline
def _open_cell(
    member: Record, stream: Key, level: int, cell: int, width: float, ceiling: float
) -> bool:
    """Find the lowest point in a cell, and say whether it might be under the bound.

    A point's depth is exp(-height times width). Going up, each is the last times a uniform number.
    """
    member.level, member.cell, member.width, member.ceiling = level, cell, width, ceiling
    member.stream = bits = bits_at(member.key + stream, cell * 32 + level)
    member.depth = (_FLOOR if level else 1.0) * uniform(bits)
    member.reach = _exp_between(min(ceiling * width, _TOP))[1]
    return member.depth * member.reach > 1


@inline
def _squeeze(frame: Frame, edge: Record, root: int, width: float, end: float) -> int:
    """For each slice of a cell, the depths at the least and the greatest hazard in it.

    Gives where they start in `shared`. They settle nearly all points without a call to
    the hazard.
    """
    first = edge.squeeze + root * 2 * SLICES
    if math.isnan(frame.shared[first]):
        for index in range(SLICES):
            left = (root + index / SLICES) * width
            call(edge.span, frame, min(left, end), min(left + width / SLICES, end))
            for side in range(2):
                frame.shared[first + 2 * index + side] = math.exp(-frame.out[side] * width)
    return first


@inline
def _try_points(
    chunk: Chunk, frame: Frame, edge: Record, index: int, count: int, squeeze: int
) -> None:
    """Go up through the points of each candidate's cell, as far as the bound."""
    function = edge.hazard
    while count:
        candidates, count, inside, taken = chunk.candidates[:count], 0, 0, 0
        for who in candidates:
            member = chunk.members[who]
            share, trial = second_uniform(member.stream), member.depth
            time = (member.cell + share) * member.width
            member.stream = bits = bits_at(member.stream, 1)
            depth = trial * uniform(bits)
            member.time, member.trial, member.depth = time, trial, depth
            is_open = (member.start < time) & (time < member.best)
            if squeeze >= 0:
                place = np.uint64(squeeze + 2 * np.int64(share * SLICES))
                is_sure = is_open & (trial > frame.shared[place])
                is_open &= (trial > frame.shared[place + np.uint64(1)]) & ~is_sure
                taken = append(chunk.taken, taken, who, is_sure)
            inside = append(chunk.inside, inside, who, is_open)
            count = append(chunk.candidates, count, who, depth * member.reach > 1)
        for who in chunk.inside[:inside]:
            member = chunk.members[who]
            member.hazard = call(function, frame_for(chunk, frame, who), member.time, 0.0)
        for who in chunk.inside[:inside]:
            member = chunk.members[who]
            if not member.hazard <= member.ceiling:
                _offer(
                    member,
                    member.time,
                    index,
                    IN_STATE if math.isnan(member.hazard) else OVER_BOUND,
                )
                continue
            height = min(member.hazard * member.width, _TOP)
            low, high = _exp_between(height)
            is_under = member.trial * low > 1
            if is_under != (member.trial * high > 1):
                is_under = member.trial * math.exp(height) > 1
            taken = append(chunk.taken, taken, who, is_under)
        for who in chunk.taken[:taken]:
            member = chunk.members[who]
            member.best, member.edge, member.fault = member.time, index, NO_FAULT


@inline
def _next_cell(rules: Rules, frame: Frame, edge: Record, index: int, member: Record) -> bool:
    """Climb to the cells on top if the bound reaches them, else go along. False when done."""
    first, last = _span(member)
    if member.ceiling * member.width > _TOP and first < last:
        if member.width > rules.finest:
            member.level += 1
            member.width /= 4
            member.cell = max(member.cell * 4, int(member.start / member.width))
            return True
        delay, opening = _above_finest(frame, member, edge, first), OPENING * (first + 1)
        if rules.stepped and delay < opening:
            delay = opening * (1 + math.log(delay / opening) / LOG_SPAN)
        time = first + delay
        _offer(member, time if time < last else math.inf, index, NO_FAULT)
    member.cell += 1
    while member.level > 0 and member.cell & 3 == 0:
        member.level -= 1
        member.cell >>= 2
        member.width *= 4
    return member.level > 0 and member.cell * member.width < member.best


@inline
def _above_finest(frame: Frame, member: Record, edge: Record, first: float) -> float:
    """The wait for a point over one of the narrowest cells, across which the hazard is constant."""
    excess = call(edge.hazard, frame, first + member.width / 2, 0.0) - _TOP / member.width
    bits = bits_at_time(member.key + edge.key, first)
    return exponential(bits) / excess if excess > 0 else math.inf


@helper
def _inspect(
    frame: Frame,
    work: Array,
    edge: Record,
    index: int,
    member: Record,
    ceiling: float,
    finest: float,
) -> float:
    """Deal with a bound that is infinite, or that doubts the hazard. Gives the bound to go on with.

    A hazard with no bound at all is integrated until it reaches an exponential draw.
    """
    first, last = _span(member)
    if first >= last:
        return 0.0
    is_unbounded = edge.method == INTEGRATED
    if edge.integrand and abs(ceiling) == math.inf and not is_unbounded:
        is_unbounded = abs(call(edge.bound, frame, first, first + finest)) == math.inf
    if is_unbounded:
        hazard = Integrand(edge.integrand, edge.breaks, 1, edge.widest, edge.resolved)
        right = (member.cell + 1) * member.width
        exposure = exponential(bits_at_time(member.key + edge.key, first))
        ending, time = integrate(hazard, frame, first, right, exposure, work)
        fault = NO_FAULT if ending == REACHED else TOO_SHARP if ending == SHARP else IN_STATE
        _offer(member, math.inf if ending == DONE else time, index, fault)
        return 0.0
    _offer(member, first_invalid(edge.hazard, edge.breaks, frame, first, last), index, IN_STATE)
    return 0.0 if member.best <= first + 1e-10 * max(first, 1) else ceiling
