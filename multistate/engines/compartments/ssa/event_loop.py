"""The Doob-Gillespie event loop, with thinning.

Candidates come as a Poisson process at the sum of all bounds (see `channels`). Each falls at a
uniform height in the stack of bounds, and is an event if it lies under its channel's propensity
at that very moment. So no rate is ever frozen.

People who share a state and attributes are counted together. Someone whose future reads a clock
that began during the run is a compartment of one, so clocks need no bins and are exact.
"""

import math
from typing import NamedTuple

import numpy as np

from multistate._arrays import Array
from multistate.compiler.compartments import FIXED
from multistate.engines.compartments.layout import CompartmentLayout, Scratch, load_parameters
from multistate.engines.compartments.ssa.candidates import DUE, PAUSE, plain_events
from multistate.engines.compartments.ssa.propensities import (
    ChannelState,
    frame_at,
    rebox,
    refit,
    refuse,
    renew,
)
from multistate.engines.compartments.ssa.trees import earliest
from multistate.engines.contract import PROGRESS, STOP, Stopped
from multistate.engines.runtime.accrual import Discounting, add_lump, add_stay, fill_weights
from multistate.engines.runtime.faults import CASE, ENDLESS, ON_MOVE, fail
from multistate.engines.runtime.jit import call, copy, helper, inline, kernel
from multistate.engines.runtime.randomness import bits_at, uniform
from multistate.engines.runtime.rules import NO_AMOUNTS
from multistate.engines.runtime.starting import first_above


class Full(Exception):
    """More people have clocks of their own than there is room for."""


class Trials(NamedTuple):
    """Some runs: what each starts from, and what it gives."""

    values: Array  # by (run, constant)
    keys: Array
    start: Array  # by (run, base)
    outputs: Array
    weights: Array
    spans: Array
    moves: Array  # by (run, output, edge)
    totals: Array  # by (run, outcome)


class Routing(NamedTuple):
    """Where people go, and the compartments that are kept for those with their own clocks."""

    layout: CompartmentLayout
    reach: Array  # by inflow: its stream, plus the share of that stream up to and including it
    first_single: int
    spare: Array
    singles_read_counts: bool


@kernel
def simulate(ssa: ChannelState, routing: Routing, scratch: Scratch, trials: Trials) -> None:
    """Make each run in turn."""
    status, states = ssa.status[0], len(ssa.rules.states)
    for run in range(len(trials.keys)):
        scratch.report[CASE] = run
        load_parameters(scratch, trials.values[run])
        fill_weights(ssa.rules.decays, frame_at(ssa, 0), trials.spans, trials.weights)
        _begin(ssa, routing, trials.keys[run], trials.start[run])
        moves, totals = trials.moves[run], trials.totals[run]
        instants, latest = 0, -1.0
        while True:
            if scratch.signal[STOP]:
                raise Stopped
            while status.is_stale:
                rebox(ssa, status.used if routing.singles_read_counts else routing.first_single)
            index = plain_events(ssa, trials.outputs, moves)
            if index == PAUSE:
                scratch.signal[PROGRESS] = (run + status.now / status.end) / len(trials.keys)
                continue
            if index == DUE:
                if ssa.dues[1] >= status.end:
                    break
                index, status.now = earliest(ssa.dues), ssa.dues[1]
                if not ssa.channels[index].is_scheduled:
                    renew(ssa, index)
                    continue
            channel = ssa.channels[index]
            instants, latest = instants + 1 if status.now == latest else 0, status.now
            if instants % 10_000 == 9_999 and instants > states * _everyone(ssa, states):
                refuse(ssa, frame_at(ssa, channel.source), channel, ENDLESS, latest)
            while trials.outputs[status.output] < status.now:
                status.output += 1
            _move(ssa, routing, trials.weights, totals, moves[status.output], index)
        status.now = status.end
        for number in range(status.used if len(totals) else 0):
            _settle(ssa, trials.weights, totals, number)
            _add_final(ssa, trials.weights, totals, number)
        scratch.signal[PROGRESS] = (run + 1) / len(trials.keys)


@inline
def _begin(ssa: ChannelState, routing: Routing, key: int, start: Array) -> None:
    status = ssa.status[0]
    status.key, status.now, status.slack = key, 0.0, ssa.reactions.most_slack
    status.candidates = status.draws = status.output = status.free = 0
    status.used, status.readers, status.is_stale = routing.first_single, len(start), True
    for node in range(len(ssa.weights)):
        ssa.weights[node], ssa.dues[node] = 0.0, math.inf
    for state in range(len(ssa.rules.states)):
        ssa.shared[state] = 0
    for base in range(len(start)):
        ssa.shared[ssa.compartments[base].state] += start[base]
    for number in range(routing.first_single):
        home = ssa.compartments[number]
        home.people = start[number] if number < len(start) else 1.0
        ssa.rows[number, ssa.rules.anchor] = 0
        for channel in ssa.channels[home.first : home.last]:
            channel.until, channel.width = -math.inf, math.inf
        refit(ssa, number)


@inline
def _move(
    ssa: ChannelState, routing: Routing, weights: Array, totals: Array, moves: Array, index: int
) -> None:
    """Make any event: with amounts, from outside, to or from a clock, or out of a box."""
    rules, status, channel = ssa.rules, ssa.status[0], ssa.channels[index]
    taken, source, target = channel.edge, channel.source, channel.target
    is_arrival = taken >= rules.first_arrival
    if is_arrival:
        status.draws += 1
        place = taken - rules.first_arrival + uniform(bits_at(~status.key, status.draws))
        target = routing.layout.inflows[first_above(routing.reach, place)].base
    elif rules.exits[taken].choose:
        taken, target = _ending(ssa, routing.layout, taken, source)
    edge = rules.exits[taken]
    moves[taken] += 1
    if edge.amounts or edge.counts:
        _charge(ssa, weights, totals, moves, taken, target if is_arrival else source)
    if routing.layout.bases[target].dimensions:
        target = _open(ssa, routing, target, source, -1 if is_arrival else edge.restarts)
    for side in range(is_arrival, 2):
        number = target if side else source
        if len(totals):
            _settle(ssa, weights, totals, number)
        home = ssa.compartments[number]
        home.people += 2 * side - 1
        ssa.shared[home.state] += 2 * side - 1
        box = ssa.reactions.boxes + 2 * home.state
        if not ssa.shared[box] <= ssa.shared[home.state] <= ssa.shared[box + 1]:
            status.is_stale = True
    if status.is_stale:
        status.slack = min(max(2 * status.slack, 1e-9), ssa.reactions.most_slack)
    for number in (source, target):
        home = ssa.compartments[number]
        # A scheduled event is spent even if it leaves the size as it was.
        if channel.is_scheduled or not home.least <= home.people <= home.most:
            refit(ssa, number)
    if source >= routing.first_single:
        routing.spare[status.free] = source
        status.free += 1


@helper
def _ending(
    ssa: ChannelState, layout: CompartmentLayout, leader: int, source: int
) -> tuple[int, int]:
    """The exit that is taken when a leader is set off, and the base that it leads to."""
    status, frame, edge = ssa.status[0], frame_at(ssa, source), ssa.rules.exits[leader]
    status.draws += 1
    offset = call(edge.choose, frame, status.now, uniform(bits_at(~status.key, status.draws)))
    if math.isnan(offset):
        fail(frame, ON_MOVE, status.now, edge.flow)
    base, taken = layout.bases[ssa.compartments[source].base], leader + int(offset)
    return taken, layout.links[base.link + taken - ssa.rules.states[base.state].first].base


@helper
def _charge(
    ssa: ChannelState, weights: Array, totals: Array, moves: Array, taken: int, number: int
) -> None:
    """Add the amounts and the counts of an edge, for one person of a compartment."""
    rules, now, frame = ssa.rules, ssa.status[0].now, frame_at(ssa, number)
    edge = rules.exits[taken]
    if edge.amounts:
        add_lump(rules, frame, weights, edge.amounts, now, ON_MOVE, edge.flow)
        _bank(ssa, totals, number, 1.0)
    if edge.counts:
        call(edge.counts, frame, now, 0.0)
        for index in range(rules.tallies):
            if math.isnan(frame.out[index]):
                fail(frame, ON_MOVE, now, edge.flow)
            moves[len(rules.exits) + index] += np.int64(frame.out[index])


@inline
def _open(ssa: ChannelState, routing: Routing, base: int, source: int, restarts: int) -> int:
    """An empty compartment for one person who enters `base`, with their clocks."""
    status, layout = ssa.status[0], routing.layout
    if status.free:
        status.free -= 1
        number = routing.spare[status.free]
    elif status.used == len(ssa.compartments):
        raise Full
    else:
        number = status.used
        status.used += 1
    home, row = ssa.compartments[number], ssa.rows[number]
    copy(ssa.rows[base], row)
    for position in range(layout.dimension_of.shape[1]):
        if layout.dimension_of[base, position] != FIXED:
            row[position] = status.now if restarts >> position & 1 else ssa.rows[source, position]
    state = ssa.rules.states[layout.bases[base].state]
    home.state, home.last = layout.bases[base].state, home.first + state.last - state.first
    home.people = home.least = home.most = 0.0
    home.base = base
    for offset in range(state.last - state.first):
        channel = ssa.channels[home.first + offset]
        channel.edge, channel.source = state.first + offset, number
        channel.target = layout.links[layout.bases[base].link + offset].base
        channel.until, channel.width = -math.inf, math.inf
    return number


@helper
def _settle(ssa: ChannelState, weights: Array, totals: Array, number: int) -> None:
    """Add a compartment's state amounts since its size last changed."""
    home, rules, status = ssa.compartments[number], ssa.rules, ssa.status[0]
    now = min(status.now, status.finish)
    if home.state >= 0 and home.people > 0 and rules.states[home.state].accrual != NO_AMOUNTS:
        discounting = Discounting(weights, ssa.work)
        add_stay(rules, frame_at(ssa, number), discounting, rules.states[home.state], now)
        _bank(ssa, totals, number, home.people)
    ssa.rows[number, rules.anchor] = now


@inline
def _add_final(ssa: ChannelState, weights: Array, totals: Array, number: int) -> None:
    home, end = ssa.compartments[number], ssa.status[0].finish
    final = ssa.rules.states[home.state].final if home.state >= 0 and home.people > 0 else 0
    if final:
        add_lump(ssa.rules, frame_at(ssa, number), weights, final, end, ON_MOVE, -1)
        _bank(ssa, totals, number, home.people)


@inline
def _bank(ssa: ChannelState, totals: Array, number: int, people: float) -> None:
    """Move one person's amounts from a row to the totals, for this many people."""
    for outcome in range(len(totals)):
        totals[outcome] += people * ssa.rows[number, ssa.rules.totals + outcome]
        ssa.rows[number, ssa.rules.totals + outcome] = 0


@inline
def _everyone(ssa: ChannelState, states: int) -> float:
    people = 0.0
    for count in ssa.shared[:states]:
        people += count
    return people
