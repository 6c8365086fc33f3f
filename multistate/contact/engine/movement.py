"""Where people are at a pass. For the healthy this is worked out only when it is asked."""

import numpy as np

from multistate.contact.engine.layout import NOWHERE, OutbreakState, PopulationArrays
from multistate.engines.runtime.jit import helper, inline
from multistate.engines.runtime.randomness import bits_at, name_key, uniform

_TRIP, _HOST, _VISIT, _STAY = (np.uint64(name_key(x)) for x in ("trip", "host", "visit", "stay"))


@inline
def travels(outbreak: OutbreakState, person: int, turn: int) -> bool:
    """Whether someone who is able to makes a day trip."""
    if turn & 1 or outbreak.travel == 0:
        return False
    return uniform(bits_at(bits_at(outbreak.key, person) + _TRIP, turn)) < outbreak.travel


@inline
def host_of(arrays: PopulationArrays, outbreak: OutbreakState, person: int) -> int:
    """Whose usual place a traveller goes to. Each day pairs everyone with a different host."""
    return (person * arrays.stride + outbreak.tallies[0].shift) % len(arrays.home)


@inline
def guest_of(arrays: PopulationArrays, outbreak: OutbreakState, host: int) -> int:
    """Who would come to someone's usual place, if they travelled."""
    return (host + len(arrays.home) - outbreak.tallies[0].shift) * arrays.inverse % len(arrays.home)


@inline
def first_visitor(outbreak: OutbreakState, first: int) -> int:
    """The first person from `first` on who has other business at an emergency room."""
    return first + (outbreak.tallies[0].offset - first) % outbreak.visit_every


@inline
def usual_place(
    arrays: PopulationArrays, outbreak: OutbreakState, home: int, day: int, turn: int
) -> int:
    """The day place in the daytime, if there is one and it is open; else the home."""
    if turn & 1 or day == NOWHERE:
        return home
    if outbreak.tallies[0].closes:
        kind = arrays.places[day].kind
        for policy in outbreak.policies:
            if policy.is_on and policy.closes >> kind & 1:
                lot = uniform(bits_at(outbreak.key + policy.key, 8 * arrays.site[day] + kind))
                if lot < policy.coverage:
                    return home
    return day


@inline
def routine_place(
    arrays: PopulationArrays, outbreak: OutbreakState, person: int, home: int, day: int, turn: int
) -> int:
    """Where someone is whom the disease does not keep from anything."""
    if outbreak.visit_every and first_visitor(outbreak, person) == person:
        return arrays.emergency[home]
    if travels(outbreak, person, turn):
        host = host_of(arrays, outbreak, person)
        home, day = arrays.home[host], arrays.day[host]
    return usual_place(arrays, outbreak, home, day, turn)


@helper
def move_cases(arrays: PopulationArrays, outbreak: OutbreakState, turn: int) -> None:
    """Send each case somewhere, an hour before a pass. A patient keeps a bed while they need it."""
    tallies = outbreak.tallies[0]
    tallies.shift = int(uniform(bits_at(outbreak.key + _HOST, turn)) * len(arrays.home))
    tallies.offset = int(uniform(bits_at(outbreak.key + _VISIT, turn)) * outbreak.visit_every)
    for case in outbreak.cases[: tallies.cases]:
        if case.needs_bed:
            unit = arrays.places[arrays.hospital[case.home]].unit
            if case.bed == NOWHERE and outbreak.beds[unit] > 0:
                case.bed = arrays.hospital[case.home]
                outbreak.beds[unit] -= 1
            if case.bed == NOWHERE:
                case.place = case.home
                outbreak.waiting[turn, unit] += 1
            else:
                case.place = case.bed
                outbreak.occupied[turn, unit] += 1
            continue
        lot = 1.0
        if case.stays + case.seeks_care > 0:
            lot = uniform(bits_at(bits_at(outbreak.key, case.person) + _STAY, turn))
        if lot < case.seeks_care and not case.is_isolated:
            case.place = arrays.emergency[case.home]
            outbreak.occupied[turn, arrays.places[case.place].unit] += 1
        elif lot < case.seeks_care + case.stays or case.is_isolated:
            case.place = case.home
        else:
            case.place = NOWHERE
