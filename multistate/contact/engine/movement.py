"""Where people are at a pass. For the healthy this is worked out only when it is asked."""

import numpy as np

from multistate.contact.engine.layout import NOWHERE, Scene, Town
from multistate.engines.runtime.jit import helper, inline
from multistate.engines.runtime.randomness import bits_at, name_key, uniform

_TRIP, _HOST, _VISIT, _STAY = (np.uint64(name_key(x)) for x in ("trip", "host", "visit", "stay"))


@inline
def travels(scene: Scene, person: int, turn: int) -> bool:
    """Whether someone who is able to makes a day trip."""
    if turn & 1 or scene.travel == 0:
        return False
    return uniform(bits_at(bits_at(scene.key, person) + _TRIP, turn)) < scene.travel


@inline
def host_of(town: Town, scene: Scene, person: int) -> int:
    """Whose usual place a traveller goes to. Each day pairs everyone with a different host."""
    return (person * town.stride + scene.tallies[0].shift) % len(town.home)


@inline
def guest_of(town: Town, scene: Scene, host: int) -> int:
    """Who would come to someone's usual place, if they travelled."""
    return (host + len(town.home) - scene.tallies[0].shift) * town.inverse % len(town.home)


@inline
def first_visitor(scene: Scene, first: int) -> int:
    """The first person from `first` on who has other business at an emergency room."""
    return first + (scene.tallies[0].offset - first) % scene.visit_every


@inline
def usual_place(town: Town, scene: Scene, home: int, day: int, turn: int) -> int:
    """The day place in the daytime, if there is one and it is open; else the home."""
    if turn & 1 or day == NOWHERE:
        return home
    if scene.tallies[0].closes:
        kind = town.places[day].kind
        for policy in scene.policies:
            if policy.is_on and policy.closes >> kind & 1:
                lot = uniform(bits_at(scene.key + policy.key, 8 * town.site[day] + kind))
                if lot < policy.coverage:
                    return home
    return day


@inline
def routine_place(town: Town, scene: Scene, person: int, home: int, day: int, turn: int) -> int:
    """Where someone is whom the disease does not keep from anything."""
    if scene.visit_every and first_visitor(scene, person) == person:
        return town.emergency[home]
    if travels(scene, person, turn):
        host = host_of(town, scene, person)
        home, day = town.home[host], town.day[host]
    return usual_place(town, scene, home, day, turn)


@helper
def move_cases(town: Town, scene: Scene, turn: int) -> None:
    """Send each case somewhere, an hour before a pass. A patient keeps a bed while they need it."""
    tallies = scene.tallies[0]
    tallies.shift = int(uniform(bits_at(scene.key + _HOST, turn)) * len(town.home))
    tallies.offset = int(uniform(bits_at(scene.key + _VISIT, turn)) * scene.visit_every)
    for case in scene.cases[: tallies.cases]:
        if case.needs_bed:
            unit = town.places[town.hospital[case.home]].unit
            if case.bed == NOWHERE and scene.beds[unit] > 0:
                case.bed = town.hospital[case.home]
                scene.beds[unit] -= 1
            if case.bed == NOWHERE:
                case.place = case.home
                scene.waiting[turn, unit] += 1
            else:
                case.place = case.bed
                scene.occupied[turn, unit] += 1
            continue
        lot = 1.0
        if case.stays + case.seeks_care > 0:
            lot = uniform(bits_at(bits_at(scene.key, case.person) + _STAY, turn))
        if lot < case.seeks_care and not case.is_isolated:
            case.place = town.emergency[case.home]
            scene.occupied[turn, town.places[case.place].unit] += 1
        elif lot < case.seeks_care + case.stays or case.is_isolated:
            case.place = case.home
        else:
            case.place = NOWHERE
