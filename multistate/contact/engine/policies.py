"""Starts policies, and does each morning's vaccinating and isolating."""

import math

import numpy as np

from multistate._arrays import Array
from multistate.compiler.process import STATE
from multistate.contact.engine.layout import (
    DISTANCING,
    HOURS,
    ISOLATION,
    NOWHERE,
    RING,
    VACCINATION,
    Scene,
    Town,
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
def act(town: Town, scene: Scene, edges: Array, day: int) -> None:
    """Do a morning's work. `edges` has each state's exit for each flow."""
    tallies, now = scene.tallies[0], day + _MORNING
    tallies.closes = 0
    for kind in range(len(scene.hazards)):
        scene.hazards[kind] = scene.transmission[kind]
    for index in range(len(scene.policies)):
        policy = scene.policies[index]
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
            scene.reached[index, day] = len(scene.fates)
            for kind in range(len(scene.hazards)):
                scene.hazards[kind] *= 1 - policy.coverage * (1 - policy.contacts[kind])
            continue
        # A capacity below one a day adds up, but unused capacity is not kept.
        policy.allowance = min(policy.allowance % 1 + policy.capacity, len(scene.fates))
        while policy.allowance >= 1 - _ROUNDING:
            person = _next(town, scene, index, day)
            if person == NOWHERE:
                break
            if policy.kind == ISOLATION:
                is_done = _isolate(scene, policy, person)
            else:
                is_done = _vaccinate(scene, edges, policy, person, day)
            policy.allowance -= is_done
            scene.reached[index, day] += is_done
        policy.allowance = max(policy.allowance, 0)


@inline
def _next(town: Town, scene: Scene, index: int, day: int) -> int:
    """The next person in a policy's line. Mass vaccination goes through everyone, scattered."""
    policy, size = scene.policies[index], len(scene.fates)
    if policy.kind != VACCINATION:
        if policy.head == policy.tail or scene.queues[index, policy.head, 1] > day:
            return NOWHERE
        policy.head += 1
        return scene.queues[index, policy.head - 1, 0]
    shift = int(uniform(bits_at(scene.key + _ORDER, 0)) * size)
    while policy.head < size:
        person = (policy.head * town.stride + shift) % size
        policy.head += 1
        if _is_covered(town, scene, index, person):
            return person
    return NOWHERE


@inline
def _is_covered(town: Town, scene: Scene, index: int, person: int) -> bool:
    policy = scene.policies[index]
    stream = _WILLING + np.uint64(policy.kind == ISOLATION)
    if uniform(bits_at(bits_at(scene.key, person) + stream, 0)) >= policy.coverage:
        return False
    is_listed = policy.branches == 0
    for branch in scene.branches[index, : policy.branches]:
        is_listed |= town.branch[person] == branch
    return is_listed and policy.lowest_age <= town.age[person] <= policy.highest_age


@inline
def _isolate(scene: Scene, policy: Record, person: int) -> bool:
    place = scene.infections[-1 - scene.fates[person]].case
    if place == NOWHERE or scene.cases[place].is_isolated:
        return False
    scene.cases[place].is_isolated, scene.cases[place].share = True, policy.residual
    return True


@inline
def _vaccinate(scene: Scene, edges: Array, policy: Record, person: int, day: int) -> bool:
    """Give a dose, unless they have had one or are known to have had the disease."""
    fate = scene.fates[person]
    if scene.marks[person] & _DOSED:
        return False
    scene.marks[person] |= _DOSED
    if uniform(bits_at(bits_at(scene.key, person) + _SUCCESS, 0)) >= policy.success:
        return True
    if fate == 0:
        hour = min(24 * (day + _MORNING + policy.lag), 1e9)
        turn = 2 * int(hour // 24) + int(hour % 24 > HOURS[0]) + int(hour % 24 > HOURS[1])
        scene.fates[person] = turn + 1
    elif policy.averts != NOWHERE and scene.infections[-1 - fate].case != NOWHERE:
        row = scene.infections[-1 - fate]
        infected = 0 if row.turn < 0 else row.turn // 2 + HOURS[row.turn & 1] / 24
        edge = edges[int(scene.rows[row.case, STATE]), policy.averts]
        if edge != NOWHERE and day + _MORNING - infected <= policy.window:
            scene.dues[row.case], scene.cases[row.case].edge = (day + _MORNING) * scene.day, edge
    return True


@inline
def note_case(town: Town, scene: Scene, case: Record, time: float) -> None:
    """Count a case that has come to light, and list them or their contacts where a policy is on."""
    scene.tallies[0].known += 1
    if len(scene.policies):
        scene.marks[case.person] |= _DOSED
        _follow_up(town, scene, case, time)


@helper
def _follow_up(town: Town, scene: Scene, case: Record, time: float) -> None:
    for index in range(len(scene.policies)):
        policy = scene.policies[index]
        due = int(min(math.ceil(time + policy.delay - _MORNING), 1e9))
        if policy.is_on and policy.kind == ISOLATION:
            _list(town, scene, index, case.person, due)
        if policy.is_on and policy.kind == RING:
            home = town.places[case.home]
            for person in range(home.first, home.first + home.size):
                _list(town, scene, index, person, due)
            if case.day != NOWHERE:
                place = town.places[case.day]
                for member in town.members[place.first : place.first + place.size]:
                    _list(town, scene, index, member, due)


@inline
def _list(town: Town, scene: Scene, index: int, person: int, due: int) -> None:
    policy, queue = scene.policies[index], scene.queues[index]
    if scene.marks[person] >> index & 1 or not _is_covered(town, scene, index, person):
        return
    scene.marks[person] |= 1 << index
    # Cases come to light a batch at a time, so keep the line in order of the day due.
    place = policy.tail
    while place > policy.head and queue[place - 1, 1] > due:
        place -= 1
    queue[policy.tail, 0], queue[policy.tail, 1] = queue[place, 0], queue[place, 1]
    queue[place, 0], queue[place, 1] = person, due
    policy.tail += 1
