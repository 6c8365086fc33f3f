"""Starts policies, and does each morning's vaccinating and isolating."""

import math

import numpy as np

from multistate._arrays import Array
from multistate.compiler.lowering import STATE
from multistate.contact.engine.layout import (
    DISTANCING,
    HOURS,
    ISOLATION,
    NOWHERE,
    RING,
    VACCINATION,
    OutbreakState,
    PopulationArrays,
)
from multistate.engines.runtime.jit import Record, helper, inline
from multistate.engines.runtime.randomness import bits_at, name_key, uniform
from multistate.model.sections.contact import MOST_POLICIES

# A person's lots are the same under every policy, so a higher coverage reaches those and more.
_WILLING, _SUCCESS, _ORDER = (np.uint64(name_key(x)) for x in ("willing", "success", "order"))
_DOSED = 1 << MOST_POLICIES
_MORNING = (HOURS[0] - 1) / 24
_ROUNDING = 1e-9


@helper
def act(arrays: PopulationArrays, outbreak: OutbreakState, edges: Array, day: int) -> None:
    """Do a morning's work. `edges` has each state's exit for each flow."""
    tallies, now = outbreak.tallies[0], day + _MORNING
    tallies.closes = 0
    for kind in range(len(outbreak.hazards)):
        outbreak.hazards[kind] = outbreak.transmission[kind]
    for index in range(len(outbreak.policies)):
        policy = outbreak.policies[index]
        if policy.begins == math.inf and now >= policy.start and tallies.known >= policy.cases:
            # Those that follow up each case have their delay there.
            policy.begins = day + (0 if policy.kind in (RING, ISOLATION) else policy.delay)
        policy.is_on = (
            policy.begins - _ROUNDING <= day < policy.begins + policy.duration - _ROUNDING
        )
        if not policy.is_on:
            continue
        if policy.kind == DISTANCING:
            tallies.closes |= policy.closes
            outbreak.reached[index, day] = len(outbreak.fates)
            for kind in range(len(outbreak.hazards)):
                outbreak.hazards[kind] *= 1 - policy.coverage * (1 - policy.contacts[kind])
            continue
        # A capacity below one a day adds up, but unused capacity is not kept.
        policy.allowance = min(policy.allowance % 1 + policy.capacity, len(outbreak.fates))
        while policy.allowance >= 1 - _ROUNDING:
            person = _next(arrays, outbreak, index, day)
            if person == NOWHERE:
                break
            if policy.kind == ISOLATION:
                is_done = _isolate(outbreak, policy, person)
            else:
                is_done = _vaccinate(outbreak, edges, policy, person, day)
            policy.allowance -= is_done
            outbreak.reached[index, day] += is_done
        policy.allowance = max(policy.allowance, 0)


@inline
def _next(arrays: PopulationArrays, outbreak: OutbreakState, index: int, day: int) -> int:
    """The next person in a policy's line. Mass vaccination goes through everyone, scattered."""
    policy, size = outbreak.policies[index], len(outbreak.fates)
    if policy.kind != VACCINATION:
        if policy.head == policy.tail or outbreak.queues[index, policy.head, 1] > day:
            return NOWHERE
        policy.head += 1
        return outbreak.queues[index, policy.head - 1, 0]
    shift = int(uniform(bits_at(outbreak.key + _ORDER, 0)) * size)
    while policy.head < size:
        person = (policy.head * arrays.stride + shift) % size
        policy.head += 1
        if _is_covered(arrays, outbreak, index, person):
            return person
    return NOWHERE


@inline
def _is_covered(arrays: PopulationArrays, outbreak: OutbreakState, index: int, person: int) -> bool:
    policy = outbreak.policies[index]
    stream = _WILLING + np.uint64(policy.kind == ISOLATION)
    if uniform(bits_at(bits_at(outbreak.key, person) + stream, 0)) >= policy.coverage:
        return False
    is_listed = policy.branches == 0
    for branch in outbreak.branches[index, : policy.branches]:
        is_listed |= arrays.branch[person] == branch
    return is_listed and policy.lowest_age <= arrays.age[person] <= policy.highest_age


@inline
def _isolate(outbreak: OutbreakState, policy: Record, person: int) -> bool:
    place = outbreak.infections[-1 - outbreak.fates[person]].case
    if place == NOWHERE or outbreak.cases[place].is_isolated:
        return False
    outbreak.cases[place].is_isolated, outbreak.cases[place].share = True, policy.residual
    return True


@inline
def _vaccinate(
    outbreak: OutbreakState, edges: Array, policy: Record, person: int, day: int
) -> bool:
    """Give a dose, unless they have had one or are known to have had the disease."""
    fate = outbreak.fates[person]
    if outbreak.marks[person] & _DOSED:
        return False
    outbreak.marks[person] |= _DOSED
    if uniform(bits_at(bits_at(outbreak.key, person) + _SUCCESS, 0)) >= policy.success:
        return True
    if fate == 0:
        hour = min(24 * (day + _MORNING + policy.lag), 1e9)
        turn = 2 * int(hour // 24) + int(hour % 24 > HOURS[0]) + int(hour % 24 > HOURS[1])
        outbreak.fates[person] = turn + 1
    elif policy.averts != NOWHERE and outbreak.infections[-1 - fate].case != NOWHERE:
        row = outbreak.infections[-1 - fate]
        infected = 0 if row.turn < 0 else row.turn // 2 + HOURS[row.turn & 1] / 24
        edge = edges[int(outbreak.rows[row.case, STATE]), policy.averts]
        if edge != NOWHERE and day + _MORNING - infected <= policy.window:
            outbreak.dues[row.case] = (day + _MORNING) * outbreak.day
            outbreak.cases[row.case].edge = edge
    return True


@inline
def note_case(arrays: PopulationArrays, outbreak: OutbreakState, case: Record, time: float) -> None:
    """Count a case that has come to light, and list them or their contacts where a policy is on."""
    outbreak.tallies[0].known += 1
    if len(outbreak.policies):
        outbreak.marks[case.person] |= _DOSED
        _follow_up(arrays, outbreak, case, time)


@helper
def _follow_up(
    arrays: PopulationArrays, outbreak: OutbreakState, case: Record, time: float
) -> None:
    for index in range(len(outbreak.policies)):
        policy = outbreak.policies[index]
        due = int(min(math.ceil(time + policy.delay - _MORNING), 1e9))
        if policy.is_on and policy.kind == ISOLATION:
            _list(arrays, outbreak, index, case.person, due)
        if policy.is_on and policy.kind == RING:
            home = arrays.places[case.home]
            for person in range(home.first, home.first + home.size):
                _list(arrays, outbreak, index, person, due)
            if case.day != NOWHERE:
                place = arrays.places[case.day]
                for member in arrays.members[place.first : place.first + place.size]:
                    _list(arrays, outbreak, index, member, due)


@inline
def _list(
    arrays: PopulationArrays, outbreak: OutbreakState, index: int, person: int, due: int
) -> None:
    policy, queue = outbreak.policies[index], outbreak.queues[index]
    if outbreak.marks[person] >> index & 1 or not _is_covered(arrays, outbreak, index, person):
        return
    outbreak.marks[person] |= 1 << index
    # Cases come to light a batch at a time, so keep the line in order of the day due.
    place = policy.tail
    while place > policy.head and queue[place - 1, 1] > due:
        place -= 1
    queue[policy.tail, 0], queue[policy.tail, 1] = queue[place, 0], queue[place, 1]
    queue[place, 0], queue[place, 1] = person, due
    policy.tail += 1
