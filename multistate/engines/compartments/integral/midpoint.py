"""Carries expected numbers of people across a mesh of time, in continuous time.

Over each cell of the mesh, a compartment keeps exactly the share that its integrated hazards
leave, whatever their jumps and poles. The one approximation is that everyone who moves during a
cell moves at its middle, and is at risk in the new state from there. That is the midpoint rule
on the process's integral equation: its error falls with the square of the cell's width, people
are conserved, and no number goes negative. The cells are also the bins of the clocks.
"""

import math
from typing import NamedTuple

from multistate._arrays import Array
from multistate.engines.compartments.integral.system import System
from multistate.engines.compartments.layout import (
    CompartmentLayout,
    Scratch,
    base_frame,
    bins_of,
    destination,
    load_parameters,
    reach,
    set_clocks,
)
from multistate.engines.contract import STOP, Stopped
from multistate.engines.runtime.faults import IN_ARRIVAL, IN_STATE, ON_MOVE, TOO_SHARP, fail
from multistate.engines.runtime.jit import Frame, Record, call, clear, copy, helper, inline, kernel
from multistate.engines.runtime.quadrature import DONE, SHARP, Integrand, integrate
from multistate.engines.runtime.subgroups import after, group_of

# People may move this many times within a cell, until this share of them is left moving.
_MOST_ROUNDS, _NEGLIGIBLE = 40, 1e-13


class Mesh(NamedTuple):
    """The cells of time."""

    points: Array
    middles: Array
    outputs: Array  # the point at which each output is taken, and then one beyond the last
    instant: float  # a cell this narrow is a single moment


class Flow(NamedTuple):
    """The people, and what is gathered about them."""

    mass: Array
    after: Array
    entering: Array  # people who have moved in during the present cell
    queue: Array  # a ring of (compartment, base) for those entering
    ends: Array  # the ring's head and tail
    work: Array
    occupancy: Array
    moves: Array
    totals: Array
    census: Array  # by (output, group, column)
    stranded: Array  # people who were still moving when their cell had to end
    crowds: Array  # for each cell, a moment at which many move at once, and how many


class _AtRisk(NamedTuple):
    """People in a compartment, who were there at the start of a cell or have just moved in."""

    base: int
    here: int
    people: float
    is_entering: bool


@kernel
def carry(
    system: System,
    layout: CompartmentLayout,
    scratch: Scratch,
    values: Array,
    mesh: Mesh,
    flow: Flow,
) -> None:
    """Take the people in `flow.mass` from the first point to the last."""
    load_parameters(scratch, values)
    output, counts = 0, scratch.shared[: scratch.first_constant]
    for cell in range(len(mesh.points)):
        if scratch.signal[STOP]:
            raise Stopped
        while mesh.outputs[output] == cell:
            _count(layout, flow.mass, cell - 1, 1.0, flow.occupancy[output])
            if flow.census.shape[1]:
                _count_groups(system, layout, scratch, mesh, flow, cell, output)
            output += 1
        if cell == len(mesh.middles):
            break
        if system.interacts:
            # A trial crossing with the opening counts gives those at the middle of the cell.
            clear(counts)
            _count(layout, flow.mass, cell - 1, 1.0, counts)
            _cross(system, layout, scratch, mesh, flow, cell, -1)
            for state in range(len(counts)):
                counts[state] /= 2
            _count(layout, flow.after, cell, 0.5, counts)
        _cross(system, layout, scratch, mesh, flow, cell, output)
        copy(flow.after, flow.mass)


@inline
def _count(
    layout: CompartmentLayout, mass: Array, latest: int, factor: float, counts: Array
) -> None:
    for base in layout.bases:
        for offset in range(reach(layout, base, latest)):
            counts[base.state] += factor * mass[base.first + offset]


@inline
def _count_groups(
    system: System,
    layout: CompartmentLayout,
    scratch: Scratch,
    mesh: Mesh,
    flow: Flow,
    cell: int,
    output: int,
) -> None:
    for number in range(len(layout.bases)):
        base, frame = layout.bases[number], base_frame(scratch, number)
        for offset in range(reach(layout, base, cell - 1)):
            people = flow.mass[base.first + offset]
            if people > 0:
                set_clocks(layout, frame.row, number, bins_of(layout, base, offset), mesh.middles)
                group = group_of(system.states[base.state].group, frame, after(mesh.points[cell]))
                flow.census[output, group, base.state] += people


@inline
def _spread(
    state: Record, frame: Frame, start: float, end: float, amount: float, groups: Array
) -> None:
    """Share out an amount among the groups that people pass through, by their time in each."""
    time, span = start, end - start
    while True:
        stop = min(call(state.regroups, frame, after(time), 0.0), end)
        share = (stop - time) / span if span > 0 else 1.0
        groups[group_of(state.group, frame, after(time))] += amount * share
        if not stop < end:
            return
        time = stop


@helper
def _cross(
    system: System,
    layout: CompartmentLayout,
    scratch: Scratch,
    mesh: Mesh,
    flow: Flow,
    cell: int,
    output: int,
) -> None:
    """Fill `flow.after` with the people at the end of a cell. A negative `output` is a trial."""
    clear(flow.after)
    present = 0.0
    for number in range(len(layout.bases)):
        base = layout.bases[number]
        for here in range(base.first, base.first + reach(layout, base, cell - 1)):
            if flow.mass[here] > 0:
                present += flow.mass[here]
                _expose(
                    system,
                    layout,
                    scratch,
                    mesh,
                    flow,
                    (cell, output),
                    _AtRisk(number, here, flow.mass[here], False),
                )
    for inflow in layout.inflows:
        edge = system.first_arrival + inflow.stream
        frame = base_frame(scratch, inflow.base)
        start = mesh.points[cell]
        end = mesh.points[cell + 1]
        _gather(system.edges[edge], 1, frame, start, end, flow.work, IN_ARRIVAL)
        people = flow.work[0, 0] * inflow.share
        present += people
        _send(flow, inflow, (0, 0, 0), cell, people)
        if output >= 0:
            flow.moves[output, edge] += people
    rounds = 0
    while flow.ends[0] < flow.ends[1]:
        rounds += 1
        for _ in range(flow.ends[1] - flow.ends[0]):
            here, number = flow.queue[flow.ends[0] % len(flow.queue)]
            flow.ends[0] += 1
            people, flow.entering[here] = flow.entering[here], 0.0
            if rounds <= 2 or (rounds <= _MOST_ROUNDS and people > _NEGLIGIBLE * present):
                _expose(
                    system,
                    layout,
                    scratch,
                    mesh,
                    flow,
                    (cell, output),
                    _AtRisk(number, here, people, True),
                )
            else:
                flow.after[here] += people
                flow.stranded[0] += people * (rounds > _MOST_ROUNDS)


@inline
def _send(flow: Flow, link: Record, bins: tuple[int, int, int], cell: int, people: float) -> None:
    target = destination(link, bins, cell)
    if people > 0 and flow.entering[target] == 0:
        place = flow.queue[flow.ends[1] % len(flow.queue)]
        place[0], place[1] = target, link.base
        flow.ends[1] += 1
    flow.entering[target] += people


@inline
def _gather(
    source: Record, count: int, frame: Frame, start: float, end: float, work: Array, kind: int
) -> None:
    """Integrate a state's or a stream's values into `work[0]`."""
    if source.is_steady:
        call(source.values, frame, start, 0.0)
        for index in range(count):
            work[0, index] = frame.out[index] * (end - start)
            if not math.isfinite(work[0, index]):
                fail(frame, kind, start, -1)
        return
    values = Integrand(source.values, source.breaks, count, math.inf, 0)
    ending, time = integrate(values, frame, start, end, math.inf, work)
    if ending != DONE:
        fail(frame, TOO_SHARP if ending == SHARP else kind, time, -1)


@helper
def _expose(
    system: System,
    layout: CompartmentLayout,
    scratch: Scratch,
    mesh: Mesh,
    flow: Flow,
    when: tuple[int, int],
    at_risk: _AtRisk,
) -> None:
    """Put people at risk in a compartment, until the end of the cell."""
    (cell, output), (number, here, people, is_entering) = when, at_risk
    base, frame = layout.bases[number], base_frame(scratch, number)
    state, bins = system.states[base.state], bins_of(layout, base, here - base.first)
    start, end = mesh.middles[cell] if is_entering else mesh.points[cell], mesh.points[cell + 1]
    exits, gathered = state.last - state.first, flow.work[0]
    timed, due_share, due = -1, 0.0, end
    if state.dues:
        timed, due_share, due = _fixed_wait(layout, frame, mesh, state, at_risk, bins, cell)
    set_clocks(layout, frame.row, number, bins, mesh.middles)
    # Once everyone's wait is over nobody is there, and the state's values need not exist.
    until = min(max(due, start), end) if due_share == 1 else end
    _gather(state, exits + system.outcomes, frame, start, until, flow.work, IN_STATE)
    if state.waits:
        call(state.waits, frame, start, until)
    hazard = 0.0
    for index in range(exits):
        gathered[index] += frame.out[index] if state.waits else 0.0
        hazard += gathered[index]
    if math.isnan(hazard):
        fail(frame, IN_STATE, start, -1)
    before_due = 1.0 if due_share == 1 else min(max((due - start) / (end - start), 0.0), 1.0)
    stay = (1 - due_share) * math.exp(-hazard)
    on_time = due_share * math.exp(-hazard * before_due)
    leave = -(1 - due_share) * math.expm1(-hazard) - due_share * math.expm1(-hazard * before_due)
    flow.after[here] += people * stay
    if output >= 0:
        # Those who leave are here until the middle of the cell.
        to_middle = 0.0 if is_entering else 0.5
        if due_share == 1 and until > start:
            to_middle *= (end - start) / (until - start)
        for outcome in range(system.outcomes):
            flow.totals[outcome] += (
                people * (stay + (1 - stay) * to_middle) * gathered[exits + outcome]
            )
        if state.group:
            lived = people * (stay + (1 - stay) * to_middle) * (until - start)
            groups = flow.census[output, :, len(system.states) + base.state]
            _spread(state, frame, start, until, lived, groups)
    for index in range(exits):
        share = on_time if index == timed else leave * gathered[index] / hazard if hazard else 0.0
        _send(flow, layout.links[base.link + index], bins, cell, people * share)
        edge = system.edges[state.first + index]
        if output >= 0 and share > 0:
            flow.moves[output, state.first + index] += people * share
            if state.group:
                groups = flow.census[output, :, 2 * len(system.states) + edge.flow]
                _spread(state, frame, start, until, people * share, groups)
            if edge.amounts:
                moment = min(max(due, start), end) if index == timed else (start + until) / 2
                _price(system, frame, edge, moment, people * share, flow.totals)
    if output >= 0 and due_share == 1 and end - mesh.points[cell] > mesh.instant:
        _vote(flow.crowds[cell], max(due, start), people * on_time * (due >= start), mesh.instant)


@inline
def _price(
    system: System, frame: Frame, edge: Record, time: float, people: float, totals: Array
) -> None:
    call(edge.amounts, frame, time, 0.0)
    for outcome in range(system.outcomes):
        if not math.isfinite(frame.out[outcome]):
            fail(frame, ON_MOVE, time, edge.flow)
        totals[outcome] += people * frame.out[outcome]


@inline
def _vote(tally: Array, time: float, people: float, tolerance: float) -> None:
    """Keep the moment at which most people move, if there is one (Boyer and Moore's vote)."""
    tally[1] += people if abs(time - tally[0]) <= tolerance else -people
    if tally[1] < 0:
        tally[0], tally[1] = time, -tally[1]


@inline
def _fixed_wait(
    layout: CompartmentLayout,
    frame: Frame,
    mesh: Mesh,
    state: Record,
    at_risk: _AtRisk,
    bins: tuple[int, int, int],
    cell: int,
) -> tuple[int, float, float]:
    """The first fixed exit, the share of people whose wait ends in this cell, and about when.

    People began evenly through their bin, so their waits end evenly between two times.
    """
    start, end, number = mesh.points[cell], mesh.points[cell + 1], at_risk.base
    set_clocks(layout, frame.row, number, bins, mesh.middles)
    call(state.dues, frame, 0.0, 0.0)
    timed = 0
    for index in range(state.last - state.first):
        if math.isnan(frame.out[index]):
            fail(frame, IN_STATE, start, -1)
        if frame.out[index] < frame.out[timed]:
            timed = index
    set_clocks(layout, frame.row, number, bins, mesh.points)
    call(state.dues, frame, 0.0, 0.0)
    first = frame.out[timed]
    set_clocks(layout, frame.row, number, bins, mesh.points[1:])
    call(state.dues, frame, 0.0, 0.0)
    first, last = min(first, frame.out[timed]), max(first, frame.out[timed])
    if not at_risk.is_entering:
        first = max(first, min(start, last))
    if last <= end * (1 + 1e-13):
        return timed, 1.0, (first + last) / 2
    if not first < end:
        return timed, 0.0, end
    return timed, (end - first) / (last - first), (first + end) / 2
