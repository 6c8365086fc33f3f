"""Passes infection in every place that has someone infectious in it.

Someone present escapes with probability exp(-hazard times the combined infectiousness). That is
the same as each infectious person making a Poisson number of contacts, on seats picked at random,
so only the few people who are hit need to be looked at. A place has a seat for each member, one
for each member's guest and, in an emergency room, one for each other visitor.
"""

import math

import numpy as np

from multistate.contact.engine.layout import BATCH, NOWHERE, OutbreakState, PopulationArrays
from multistate.contact.engine.movement import first_visitor, guest_of, routine_place, travels
from multistate.contact.places import EMERGENCY, HOME
from multistate.engines.people.chunk import append
from multistate.engines.runtime.jit import Record, helper, inline
from multistate.engines.runtime.randomness import (
    bits_at,
    name_key,
    poisson,
    second_uniform,
    uniform,
)

_CONTACTS, _SEEDING = np.uint64(name_key("contacts")), np.uint64(name_key("seeding"))


@helper
def seed(outbreak: OutbreakState) -> None:
    """Infect some people at random."""
    counter = 0
    while outbreak.tallies[0].infections < outbreak.seeds:
        counter += 1
        person = int(uniform(bits_at(outbreak.key + _SEEDING, counter)) * len(outbreak.fates))
        if outbreak.fates[person] == 0:
            _infect(outbreak, person, NOWHERE, NOWHERE, NOWHERE, math.nan)


@helper
def spread(arrays: PopulationArrays, outbreak: OutbreakState, turn: int) -> None:
    """Add a pass's infections to the log."""
    tallies = outbreak.tallies[0]
    first, has_guests = tallies.infections, outbreak.travel > 0 and not turn & 1
    for start in range(0, tallies.cases, BATCH):
        # Short loops without branches let the processor fetch many places from memory at once.
        count = 0
        for index in range(start, min(start + BATCH, tallies.cases)):
            case = outbreak.cases[index]
            count = append(outbreak.listed, count, index, case.infectiousness * case.share > 0)
        for index in outbreak.listed[:count]:
            case = outbreak.cases[index]
            if case.place == NOWHERE:
                case.place = routine_place(arrays, outbreak, case.person, case.home, case.day, turn)
        for index in outbreak.listed[:count]:
            case = outbreak.cases[index]
            load = outbreak.loads[case.place]
            before = load.infectiousness * (load.turn == turn + 1)
            load.infectiousness, load.turn = before + case.infectiousness * case.share, turn + 1
            outbreak.nearby[index - start] = arrays.places[case.place]
        for index in outbreak.listed[:count]:
            case, place = outbreak.cases[index], outbreak.nearby[index - start]
            visitor, visitors = _visitors(arrays, outbreak, place)
            seats = place.size * (1 + has_guests) + visitors
            mean = _hazard(outbreak, place, visitors) * case.infectiousness * case.share * seats
            key = bits_at(bits_at(outbreak.key, case.person) + _CONTACTS, turn)
            if uniform(bits_at(key, 1)) < 1 - mean:  # The draw is then 0, and needs no exp.
                continue
            for contact in range(poisson(key, mean)):
                bits = bits_at(~key, contact)
                seat = int(uniform(bits) * seats)
                if seat < visitors:
                    person = visitor + seat * outbreak.visit_every
                else:
                    person = _seated(arrays, outbreak, place, seat - visitors, turn)
                    if person == NOWHERE or (
                        visitors and first_visitor(outbreak, person) == person
                    ):
                        continue
                _expose(arrays, outbreak, case, person, turn, first, second_uniform(bits))
    for row in outbreak.infections[first : tallies.infections]:
        place = arrays.places[row.place]
        hazard = _hazard(outbreak, place, _visitors(arrays, outbreak, place)[1])
        row.risk = -math.expm1(-hazard * outbreak.loads[row.place].infectiousness)


@inline
def _visitors(arrays: PopulationArrays, outbreak: OutbreakState, place: Record) -> tuple[int, int]:
    """The first of those with other business at an emergency room, and how many there are."""
    if place.kind != EMERGENCY or outbreak.visit_every == 0:
        return 0, 0
    unit = arrays.units[place.unit]
    first = first_visitor(outbreak, unit.first)
    return first, (
        unit.first + unit.people - first + outbreak.visit_every - 1
    ) // outbreak.visit_every


@inline
def _hazard(outbreak: OutbreakState, place: Record, visitors: int) -> float:
    """At home the rate holds for each pair. Elsewhere it is shared among the others."""
    return outbreak.hazards[place.kind] / (
        1 if place.kind == HOME else max(place.size + visitors - 1, 1)
    )


@inline
def _seated(
    arrays: PopulationArrays, outbreak: OutbreakState, place: Record, seat: int, turn: int
) -> int:
    """Whose a seat is, if anyone's. A traveller has only the seat that their host gives them."""
    is_guest = seat >= place.size
    index = place.first + seat - is_guest * place.size
    person = index if place.kind == HOME else arrays.members[index]
    person = guest_of(arrays, outbreak, person) if is_guest else person
    return person if travels(outbreak, person, turn) == is_guest else NOWHERE


@inline
def _expose(
    arrays: PopulationArrays,
    outbreak: OutbreakState,
    case: Record,
    person: int,
    turn: int,
    first: int,
    lot: float,
) -> None:
    """Infect someone, if they are there and can be. Of several contacts, the lowest lot counts."""
    fate = outbreak.fates[person]
    if 0 < fate <= turn + 1 or -first <= fate < 0:
        return
    if (
        routine_place(arrays, outbreak, person, arrays.home[person], arrays.day[person], turn)
        != case.place
    ):
        return
    if fate >= 0:
        _infect(outbreak, person, case.person, case.place, turn, lot)
    elif lot < outbreak.infections[-1 - fate].risk:
        outbreak.infections[-1 - fate].infector, outbreak.infections[-1 - fate].risk = (
            case.person,
            lot,
        )


@inline
def _infect(
    outbreak: OutbreakState, person: int, infector: int, place: int, turn: int, risk: float
) -> None:
    tallies = outbreak.tallies[0]
    row, outbreak.fates[person] = outbreak.infections[tallies.infections], -1 - tallies.infections
    row.turn, row.infected, row.infector, row.place, row.risk = turn, person, infector, place, risk
    tallies.infections += 1
