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

from multistate._arrays import Array
from multistate.compiler.process import ENTERED
from multistate.engines.faults import IN_STATE, OVER_BOUND, TOO_SHARP
from multistate.engines.jit import Frame, Record, call, helper, inline
from multistate.engines.quadrature import DONE, REACHED, SHARP, Integrand, integrate
from multistate.engines.randomness import Key, bits_at, bits_at_time, exponential, uniform
from multistate.engines.rules import CACHED_CELLS, INTEGRATED, STEADY, WAITED, Rules

# Stands in place of a kind of fault for an ordinary move.
SOUND = -1
# The top of every cell, as height times width: the expected number of points at or under it.
_TOP = 4.0
_PROBES = 8


@inline
def next_move(
    rules: Rules, frame: Frame, work: Array, key: Key, state: Record, start: float, end: float
) -> tuple[float, int, int]:
    """The time and exit of the first move before `end`; the exit is -1 if there is none.

    A hazard that turns invalid counts as a move, since it is a fault only for someone who is
    still there. The third value is then the kind of fault.
    """
    best, chosen, fault = end, -1, SOUND
    if state.visits >= 0:
        since, visit = max(frame.row[ENTERED], 0.0), int(frame.row[state.visits])
        for index in range(state.first, state.last):
            way = rules.exits[index]
            if way.method == WAITED:
                due = call(way.hazard, frame, since, exponential(bits_at(key + way.key, visit)))
                if math.isnan(due):
                    return start, index, IN_STATE
                if due < best:
                    best, chosen = max(due, start), index
    root = int(start / rules.cell)
    while root * rules.cell < best and start < best:
        for index in range(state.first, state.last):
            way = rules.exits[index]
            if way.method < WAITED:
                time, kind = first_point(rules, frame, work, key, way, root, start, best, end)
                if time < best:
                    best, chosen, fault = time, index, kind
        root += 1
    return best, chosen, fault


@inline
def first_point(
    rules: Rules,
    frame: Frame,
    work: Array,
    key: Key,
    way: Record,
    root: int,
    start: float,
    best: float,
    end: float,
) -> tuple[float, int]:
    """The first point under one hazard, between `start` and `best`, over one of the widest cells."""
    key += way.key
    width = rules.cell
    left = root * width
    first, last = max(left, start), min(left + width, best)
    if way.method == INTEGRATED:
        return _by_integration(frame, work, key, way, first, left + width)
    if way.cache >= 0 and root < CACHED_CELLS:
        ceiling = frame.shared[way.cache + root]
        if math.isnan(ceiling):
            ceiling = call(way.bound, frame, left, min(left + width, end))
            frame.shared[way.cache + root] = ceiling
    else:
        ceiling = call(way.bound, frame, first, last)
    if 0 <= ceiling * width <= _TOP:
        return _scan(frame, key, way, 0, root, width, ceiling, start, best)
    return _search(frame, work, key, way, root, width, ceiling, start, best, rules.finest)


@inline
def _scan(
    frame: Frame,
    key: Key,
    way: Record,
    level: int,
    cell: int,
    width: float,
    ceiling: float,
    start: float,
    best: float,
) -> tuple[float, int]:
    """Go up through the points of one cell, as far as the bound."""
    limit = min(ceiling * width, _TOP)
    stream = bits_at(key, cell * 32 + level)
    height = (_TOP / 4 if level else 0.0) + exponential(stream)
    counter, fault = 0, SOUND
    while height < limit:
        counter += 2
        time = (cell + uniform(bits_at(stream, counter))) * width
        if start < time < best:
            hazard = ceiling if way.method == STEADY else call(way.hazard, frame, time, 0.0)
            if not hazard <= ceiling:
                best, fault = time, IN_STATE if math.isnan(hazard) else OVER_BOUND
            elif height < hazard * width:
                best, fault = time, SOUND
        height += exponential(bits_at(stream, counter + 1))
    return best, fault


@helper
def _search(
    frame: Frame,
    work: Array,
    key: Key,
    way: Record,
    cell: int,
    width: float,
    ceiling: float,
    start: float,
    best: float,
    finest: float,
) -> tuple[float, int]:
    """Visit, in order of time, every cell over a widest one that the bound reaches into."""
    level, fault = 0, SOUND
    first, last = max(cell * width, start), min((cell + 1) * width, best)
    is_pole = abs(ceiling) == math.inf and finest < 1
    if is_pole and abs(call(way.bound, frame, first, first + finest)) == math.inf:
        return _by_integration(frame, work, key, way, first, (cell + 1) * width)
    invalid = first_invalid(way.hazard, way.breaks, frame, first, last) if ceiling < 0 else math.inf
    if invalid < best:
        best, fault = invalid, IN_STATE
    while True:
        time, kind = _scan(frame, key, way, level, cell, width, abs(ceiling), start, best)
        if time < best:
            best, fault = time, kind
        if abs(ceiling) * width > _TOP and width > finest and first < best:
            level, width = level + 1, width / 4
            cell = max(cell * 4, int(start / width))
        else:
            if abs(ceiling) * width > _TOP:
                time = _above_finest(frame, key, way, first, width)
                if time < min((cell + 1) * width, best):
                    best, fault = time, SOUND
            cell += 1
            while level > 0 and cell % 4 == 0:
                level, cell, width = level - 1, cell // 4, width * 4
            if level == 0 or cell * width >= best:
                return best, fault
        first, last = max(cell * width, start), min((cell + 1) * width, best)
        if way.method != STEADY:
            ceiling = call(way.bound, frame, first, last)


@inline
def _above_finest(frame: Frame, key: Key, way: Record, first: float, width: float) -> float:
    """The first point over one of the narrowest cells, across which the hazard is constant."""
    excess = call(way.hazard, frame, first + width / 2, 0.0) - _TOP / width
    return first + exponential(bits_at_time(key, first)) / excess if excess > 0 else math.inf


@helper
def _by_integration(
    frame: Frame, work: Array, key: Key, way: Record, first: float, last: float
) -> tuple[float, int]:
    """For a hazard with no bound: the time at which its integral reaches an exponential draw."""
    if way.integrand == 0:  # A steady hazard has no bound only if it is invalid.
        return first, IN_STATE
    hazard = Integrand(way.integrand, way.breaks, 1, way.widest)
    ending, time = integrate(hazard, frame, first, last, exponential(bits_at_time(key, first)), work)
    if ending == DONE:
        return math.inf, SOUND
    return time, SOUND if ending == REACHED else TOO_SHARP if ending == SHARP else IN_STATE


@helper
def first_invalid(hazard: int, breaks: int, frame: Frame, first: float, last: float) -> float:
    """When a hazard is first found invalid, trying it across each piece between its breaks."""
    good = first
    while first < last:
        inset = 1e-11 * max(1.0, first)
        edge = min(last, call(breaks, frame, first + inset, 0.0))
        for probe in range(_PROBES + 1 if edge - first > 2 * inset else 0):
            bad = first + inset + (edge - first - 2 * inset) * probe / _PROBES
            if math.isnan(call(hazard, frame, bad, 0.0)):
                while bad - good > 2 * inset:
                    middle = (good + bad) / 2
                    if math.isnan(call(hazard, frame, middle, 0.0)):
                        bad = middle
                    else:
                        good = middle
                return bad
            good = bad
        first = edge
    return math.inf
