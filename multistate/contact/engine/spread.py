"""Passes infection in every place that has someone infectious in it.

Someone present escapes with probability exp(-hazard times the combined infectiousness). That is
the same as each infectious person making a Poisson number of contacts, on seats picked at random,
so only the few people who are hit need to be looked at. A place has a seat for each member, one
for each member's guest and, in an emergency room, one for each other visitor.
"""

import math

import numpy as np

from multistate.contact.engine.layout import BATCH, NOWHERE, Scene, Town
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
def seed(scene: Scene) -> None:
    """Infect some people at random."""
    counter = 0
    while scene.tallies[0].infections < scene.seeds:
        counter += 1
        person = int(uniform(bits_at(scene.key + _SEEDING, counter)) * len(scene.fates))
        if scene.fates[person] == 0:
            _infect(scene, person, NOWHERE, NOWHERE, NOWHERE, math.nan)


@helper
def spread(town: Town, scene: Scene, turn: int) -> None:
    """Add a pass's infections to the log."""
    tallies = scene.tallies[0]
    first, has_guests = tallies.infections, scene.travel > 0 and not turn & 1
    for start in range(0, tallies.cases, BATCH):
        # Short loops without branches let the processor fetch many places from memory at once.
        count = 0
        for index in range(start, min(start + BATCH, tallies.cases)):
            case = scene.cases[index]
            count = append(scene.listed, count, index, case.infectiousness * case.share > 0)
        for index in scene.listed[:count]:
            case = scene.cases[index]
            if case.place == NOWHERE:
                case.place = routine_place(town, scene, case.person, case.home, case.day, turn)
        for index in scene.listed[:count]:
            case = scene.cases[index]
            load = scene.loads[case.place]
            before = load.infectiousness * (load.turn == turn + 1)
            load.infectiousness, load.turn = before + case.infectiousness * case.share, turn + 1
            scene.nearby[index - start] = town.places[case.place]
        for index in scene.listed[:count]:
            case, place = scene.cases[index], scene.nearby[index - start]
            visitor, visitors = _visitors(town, scene, place)
            seats = place.size * (1 + has_guests) + visitors
            mean = _hazard(scene, place, visitors) * case.infectiousness * case.share * seats
            key = bits_at(bits_at(scene.key, case.person) + _CONTACTS, turn)
            if uniform(bits_at(key, 1)) < 1 - mean:  # The draw is then 0, and needs no exp.
                continue
            for contact in range(poisson(key, mean)):
                bits = bits_at(~key, contact)
                seat = int(uniform(bits) * seats)
                if seat < visitors:
                    person = visitor + seat * scene.visit_every
                else:
                    person = _seated(town, scene, place, seat - visitors, turn)
                    if person == NOWHERE or (visitors and first_visitor(scene, person) == person):
                        continue
                _expose(town, scene, case, person, turn, first, second_uniform(bits))
    for row in scene.infections[first : tallies.infections]:
        place = town.places[row.place]
        hazard = _hazard(scene, place, _visitors(town, scene, place)[1])
        row.risk = -math.expm1(-hazard * scene.loads[row.place].infectiousness)


@inline
def _visitors(town: Town, scene: Scene, place: Record) -> tuple[int, int]:
    """The first of those with other business at an emergency room, and how many there are."""
    if place.kind != EMERGENCY or scene.visit_every == 0:
        return 0, 0
    unit = town.units[place.unit]
    first = first_visitor(scene, unit.first)
    return first, (unit.first + unit.people - first + scene.visit_every - 1) // scene.visit_every


@inline
def _hazard(scene: Scene, place: Record, visitors: int) -> float:
    """At home the rate holds for each pair. Elsewhere it is shared among the others."""
    return scene.hazards[place.kind] / (
        1 if place.kind == HOME else max(place.size + visitors - 1, 1)
    )


@inline
def _seated(town: Town, scene: Scene, place: Record, seat: int, turn: int) -> int:
    """Whose a seat is, if anyone's. A traveller has only the seat that their host gives them."""
    is_guest = seat >= place.size
    index = place.first + seat - is_guest * place.size
    person = index if place.kind == HOME else town.members[index]
    person = guest_of(town, scene, person) if is_guest else person
    return person if travels(scene, person, turn) == is_guest else NOWHERE


@inline
def _expose(
    town: Town, scene: Scene, case: Record, person: int, turn: int, first: int, lot: float
) -> None:
    """Infect someone, if they are there and can be. Of several contacts, the lowest lot counts."""
    fate = scene.fates[person]
    if 0 < fate <= turn + 1 or -first <= fate < 0:
        return
    if routine_place(town, scene, person, town.home[person], town.day[person], turn) != case.place:
        return
    if fate >= 0:
        _infect(scene, person, case.person, case.place, turn, lot)
    elif lot < scene.infections[-1 - fate].risk:
        scene.infections[-1 - fate].infector, scene.infections[-1 - fate].risk = case.person, lot


@inline
def _infect(scene: Scene, person: int, infector: int, place: int, turn: int, risk: float) -> None:
    tallies = scene.tallies[0]
    row, scene.fates[person] = scene.infections[tallies.infections], -1 - tallies.infections
    row.turn, row.infected, row.infector, row.place, row.risk = turn, person, infector, place, risk
    tallies.infections += 1
