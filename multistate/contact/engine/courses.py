"""Takes infected people through the disease, with the same code and draws as `des`."""

import math
from typing import NamedTuple

import numpy as np

from multistate._arrays import Array
from multistate.compiler.lowering import STATE
from multistate.compiler.process import Process
from multistate.contact.engine.layout import NOWHERE, OutbreakState, PopulationArrays
from multistate.contact.engine.policies import note_case
from multistate.engines.people.chunk import CHUNK, Chunk, append, frame_for, identify, sort_by_state
from multistate.engines.people.moves import Recorder, begin, count_instant, draw, finish, leave
from multistate.engines.people.thinning import NO_FAULT, find_moves
from multistate.engines.runtime.faults import IN_BEHAVIOUR, fail
from multistate.engines.runtime.jit import Frame, Record, call, copy, helper, inline
from multistate.engines.runtime.randomness import bits_at, name_key, uniform
from multistate.engines.runtime.rules import CompiledRules, Rules, RuleWriter
from multistate.expressions import nodes

_ADMISSION = np.uint64(name_key("admission"))


class Disease(NamedTuple):
    """What the rules do not say. Arrays are by state, or by (state, flow)."""

    behaviour: Array  # the function for infectiousness and whereabouts, or 0
    is_case: Array
    edges: Array
    susceptible: int
    infection: int  # its exit
    age: int  # in `shared`: the register's columns
    sex: int
    male: float  # the codes of the sexes
    female: float
    counts_all: bool  # whether those who escape have outcomes too


class OutbreakRun(NamedTuple):
    """All that one replicate of one strategy works on."""

    rules: Rules
    disease: Disease
    arrays: PopulationArrays
    outbreak: OutbreakState
    frame: Frame
    recorder: Recorder
    totals: Array


def compile_disease(process: Process) -> tuple[CompiledRules, Disease]:
    """The rules of a model whose people come from a register, and what the kernel needs besides."""
    model, writer = process.model, RuleWriter(process, every_step=False)
    contact = model.contact
    assert contact is not None
    routines, states = {}, range(len(model.states))
    for state, written in contact.behaviour.items():
        strength, *chances = values = [process.lower(item.node, state) for item in written]
        checks = [strength >= 0, strength < math.inf, *(x >= 0 for x in chances), chances[2] <= 1]
        checks.append(chances[0] + chances[1] <= 1 + 1e-9)
        routines[state] = writer.program.vector(values, nodes.total(checks) - len(checks))
    compiled, edges = writer.finish(), np.full((len(states), len(model.flows)), NOWHERE)
    for index, edge in enumerate(edge for exits in process.exits for edge in exits):
        edges[edge.source, edge.flow] = index
    (susceptible,) = contact.infection.sources
    has_amounts = any(amount is not nodes.ZERO for amount in process.amounts[susceptible])
    return compiled, Disease(
        behaviour=np.array([compiled.machine.address(routines.get(state)) for state in states]),
        is_case=np.isin(states, contact.cases),
        edges=edges,
        susceptible=susceptible,
        infection=int(edges[susceptible, model.flows.index(contact.infection.name)]),
        age=compiled.drawn[nodes.leaf("column", "age")],
        sex=compiled.drawn[nodes.leaf("column", "sex")],
        male=float(model.labels.index("male")),
        female=float(model.labels.index("female")),
        counts_all=has_amounts or bool(compiled.rules.initial),
    )


@inline
def _draw(run: OutbreakRun, frame: Frame, person: int) -> None:
    rules, disease, arrays = run.rules, run.disease, run.arrays
    outbreak, recorder = run.outbreak, run.recorder
    frame.shared[disease.age] = arrays.age[person] + 0.5
    frame.shared[disease.sex] = disease.male if arrays.sex[person] == 1 else disease.female
    draw(rules, frame, bits_at(outbreak.key, person), 0, 0.0, disease.susceptible)
    begin(rules, frame, recorder, 0.0)


@helper
def admit(run: OutbreakRun, first: int, time: float) -> None:
    """Make cases of those infected from row `first` on. Their infection is their next move."""
    disease, arrays, outbreak = run.disease, run.arrays, run.outbreak
    frame = run.frame
    tallies = outbreak.tallies[0]
    for row in range(first, tallies.infections):
        place, person = tallies.cases, outbreak.infections[row].infected
        case = outbreak.cases[place]
        outbreak.infections[row].case = place
        outbreak.dues[place] = time
        case.person, case.infection, case.edge = person, row, disease.infection
        case.home, case.day = arrays.home[person], arrays.day[person]
        case.place, case.bed, case.share = case.home, NOWHERE, 1.0
        case.is_isolated = case.is_known = False
        own = Frame(outbreak.rows[place], frame.shared, frame.out, frame.report)
        _draw(run, own, person)
        tallies.cases += 1


@helper
def progress(run: OutbreakRun, chunk: Chunk, now: float) -> None:
    """Make every move that is due by `now`, and let go of those whose course is over."""
    rules, arrays, outbreak = run.rules, run.arrays, run.outbreak
    frame, recorder, totals = run.frame, run.recorder, run.totals
    tallies, count = outbreak.tallies[0], 0
    for place in range(tallies.cases):
        count = append(outbreak.listed, count, place, outbreak.dues[place] <= now)
    for first in range(0, count, CHUNK):
        places = outbreak.listed[first : min(first + CHUNK, count)]
        for who in range(len(places)):
            member, person = chunk.members[who], outbreak.cases[places[who]].person
            copy(outbreak.rows[places[who]], chunk.rows[who])
            number = float(arrays.ids[person]) if len(recorder.events) else 0.0
            identify(rules, chunk, who, bits_at(outbreak.key, person), number)
            member.best, member.edge = outbreak.dues[places[who]], outbreak.cases[places[who]].edge
            member.fault, member.instants, chunk.active[who] = NO_FAULT, 0, who
        moving = len(places)
        while moving:
            moving = _move(run, chunk, places, moving, now)
        for who in range(len(places)):
            member, case = chunk.members[who], outbreak.cases[places[who]]
            copy(chunk.rows[who], outbreak.rows[places[who]])
            outbreak.dues[places[who]] = member.best if member.edge >= 0 else math.inf
            case.edge = member.edge
            if member.edge < 0 and not (case.infectiousness or case.seeks_care or case.needs_bed):
                close(rules, frame_for(chunk, frame, who), recorder, totals)
                outbreak.infections[case.infection].case = NOWHERE
    for index in range(count - 1, -1, -1):
        place = outbreak.listed[index]
        if outbreak.infections[outbreak.cases[place].infection].case == NOWHERE:
            tallies.cases = last = tallies.cases - 1
            if place < last:
                outbreak.cases[place] = outbreak.cases[last]
                outbreak.dues[place] = outbreak.dues[last]
                copy(outbreak.rows[last], outbreak.rows[place])
                outbreak.infections[outbreak.cases[place].infection].case = place


@inline
def _move(run: OutbreakRun, chunk: Chunk, places: Array, count: int, now: float) -> int:
    """Make one move for each of the active, and find the next. Gives how many are due again."""
    rules, disease, arrays = run.rules, run.disease, run.arrays
    outbreak, frame, recorder = run.outbreak, run.frame, run.recorder
    people, end = chunk.active[:count], recorder.output_times.end
    for who in people:
        own, member = frame_for(chunk, frame, who), chunk.members[who]
        count_instant(rules, own, member, member.best == own.row[rules.anchor], member.edge)
        state, member.start = rules.states[int(own.row[STATE])], member.best
        entered = leave(rules, own, recorder, state, member.number, member.edge, member.best)
        _behave(disease, arrays, outbreak, own, member, outbreak.cases[places[who]], entered)
        member.edge = NOWHERE
    sort_by_state(chunk, people)
    count = 0
    for number in range(len(rules.states)):
        state = rules.states[number]
        group = chunk.order[chunk.ends[number] : chunk.ends[number + 1]]
        if state.first < state.last and len(group):
            find_moves(rules, chunk, frame, state, group, end, end)
            for who in group:
                member = chunk.members[who]
                if member.fault != NO_FAULT:
                    fail(
                        frame_for(chunk, frame, who),
                        member.fault,
                        member.best,
                        rules.exits[member.edge].flow,
                    )
                count = append(chunk.active, count, who, (member.edge >= 0) & (member.best <= now))
    return count


@inline
def _behave(
    disease: Disease,
    arrays: PopulationArrays,
    outbreak: OutbreakState,
    frame: Frame,
    member: Record,
    case: Record,
    state: int,
) -> None:
    """Take on the ways of a new state."""
    case.infectiousness = case.stays = case.seeks_care = 0
    case.needs_bed = False
    if disease.behaviour[state]:
        if call(disease.behaviour[state], frame, member.start, 0.0) != 0:
            fail(frame, IN_BEHAVIOUR, member.start, -1)
        is_muted = outbreak.seeds_only and case.infection >= outbreak.seeds
        case.infectiousness = 0 if is_muted else frame.out[0]
        case.stays, case.seeks_care = frame.out[1], frame.out[2]
        case.needs_bed = uniform(bits_at(member.key + _ADMISSION, 0)) < frame.out[3]
    if case.bed != NOWHERE and not case.needs_bed:
        outbreak.beds[arrays.places[case.bed].unit] += 1
        case.bed, case.place = NOWHERE, case.home
    if disease.is_case[state] and not case.is_known:
        case.is_known = True
        note_case(arrays, outbreak, case, member.start / outbreak.day)


@inline
def close(rules: Rules, frame: Frame, recorder: Recorder, totals: Array) -> None:
    """Add someone's outcomes, up to the end of the run."""
    finish(rules, frame, recorder, 0.0)
    for outcome in range(rules.outcomes):
        totals[outcome] += frame.row[rules.totals + outcome]


@helper
def close_all(
    run: OutbreakRun,
) -> None:
    """Add the outcomes of the remaining cases, and of those who escaped if they have any."""
    rules, disease, outbreak = run.rules, run.disease, run.outbreak
    frame, recorder, totals = run.frame, run.recorder, run.totals
    for place in range(outbreak.tallies[0].cases):
        close(
            rules,
            Frame(outbreak.rows[place], frame.shared, frame.out, frame.report),
            recorder,
            totals,
        )
    for person in range(len(outbreak.fates) if disease.counts_all else 0):
        if outbreak.fates[person] >= 0:
            _draw(run, frame, person)
            close(rules, frame, recorder, totals)
