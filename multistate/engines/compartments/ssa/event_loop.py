"""The Doob-Gillespie event loop, with thinning.

Candidates come as a Poisson process at the sum of all bounds (see `channels`). Each falls at a
uniform height in the stack of bounds, and is an event if it lies under its channel's propensity
at that very moment. So no rate is ever frozen.

People who share a state and attributes are counted together. Someone whose future reads a clock
that began during the run is a compartment of one, so clocks need no bins and are exact.
"""

import math
from typing import NamedTuple

from multistate._arrays import Array
from multistate.compiler.compartments import FIXED
from multistate.engines.compartments.layout import Bench, Network, load_parameters
from multistate.engines.compartments.ssa.candidates import DUE, PAUSE, plain_events
from multistate.engines.compartments.ssa.propensities import (
    Arena,
    frame_at,
    rebox,
    refit,
    refuse,
    renew,
)
from multistate.engines.compartments.ssa.trees import earliest
from multistate.engines.contract import PROGRESS, STOP, Stopped
from multistate.engines.runtime.accrual import Discounting, add_lump, add_stay, fill_weights
from multistate.engines.runtime.faults import CASE, ENDLESS, ON_MOVE
from multistate.engines.runtime.jit import copy, helper, inline, kernel
from multistate.engines.runtime.randomness import bits_at, uniform
from multistate.engines.runtime.rules import NO_AMOUNTS
from multistate.engines.runtime.starting import first_above


class Full(Exception):
    """More people have clocks of their own than there is room for."""


class Trials(NamedTuple):
    """Some runs: what each starts from, and what it gives."""

    values: Array  # by (run, constant)
    keys: Array
    start: Array  # by (run, line)
    outputs: Array
    weights: Array
    spans: Array
    moves: Array  # by (run, output, way)
    totals: Array  # by (run, outcome)


class Layout(NamedTuple):
    """Where people go, and the compartments that are kept for those with their own clocks."""

    net: Network
    reach: Array  # by inflow: its stream, plus the share of that stream up to and including it
    first_single: int
    spare: Array
    singles_read_counts: bool


@kernel
def simulate(arena: Arena, layout: Layout, bench: Bench, trials: Trials) -> None:
    """Make each run in turn."""
    status, states = arena.status[0], len(arena.rules.states)
    for run in range(len(trials.keys)):
        bench.report[CASE] = run
        load_parameters(bench, trials.values[run])
        fill_weights(arena.rules.decays, frame_at(arena, 0), trials.spans, trials.weights)
        _begin(arena, layout, trials.keys[run], trials.start[run])
        moves, totals = trials.moves[run], trials.totals[run]
        instants, latest = 0, -1.0
        while True:
            if bench.signal[STOP]:
                raise Stopped
            while status.is_stale:
                rebox(arena, status.used if layout.singles_read_counts else layout.first_single)
            index = plain_events(arena, trials.outputs, moves)
            if index == PAUSE:
                bench.signal[PROGRESS] = (run + status.now / status.end) / len(trials.keys)
                continue
            if index == DUE:
                if arena.dues[1] >= status.end:
                    break
                index, status.now = earliest(arena.dues), arena.dues[1]
                if not arena.channels[index].is_scheduled:
                    renew(arena, index)
                    continue
            channel = arena.channels[index]
            instants, latest = instants + 1 if status.now == latest else 0, status.now
            if instants % 10_000 == 9_999 and instants > states * arena.shared[:states].sum():
                refuse(arena, frame_at(arena, channel.source), channel, ENDLESS, latest)
            while trials.outputs[status.output] < status.now:
                status.output += 1
            moves[status.output, channel.way] += 1
            _move(arena, layout, trials.weights, totals, index)
        status.now = status.end
        for number in range(status.used if len(totals) else 0):
            _settle(arena, trials.weights, totals, number)
        bench.signal[PROGRESS] = (run + 1) / len(trials.keys)


@inline
def _begin(arena: Arena, layout: Layout, key: int, start: Array) -> None:
    status = arena.status[0]
    status.key, status.now, status.slack = key, 0.0, arena.reactions.most_slack
    status.candidates = status.draws = status.output = status.free = 0
    status.used, status.readers, status.is_stale = layout.first_single, len(start), True
    for node in range(len(arena.weights)):
        arena.weights[node], arena.dues[node] = 0.0, math.inf
    for state in range(len(arena.rules.states)):
        arena.shared[state] = 0
    for line in range(len(start)):
        arena.shared[arena.compartments[line].state] += start[line]
    for number in range(layout.first_single):
        home = arena.compartments[number]
        home.people = start[number] if number < len(start) else 1.0
        arena.rows[number, arena.rules.anchor] = 0
        for channel in arena.channels[home.first : home.last]:
            channel.until, channel.width = -math.inf, math.inf
        refit(arena, number)


@inline
def _move(arena: Arena, layout: Layout, weights: Array, totals: Array, index: int) -> None:
    """Make any event: with amounts, from outside, to or from a clock, or out of a box."""
    rules, status, channel = arena.rules, arena.status[0], arena.channels[index]
    way, source, target = rules.exits[channel.way], channel.source, channel.target
    is_arrival = channel.way >= rules.first_arrival
    if way.amounts:
        frame = frame_at(arena, source)
        add_lump(rules, frame, weights, way.amounts, status.now, ON_MOVE, way.flow)
        _bank(arena, totals, source, 1.0)
    if is_arrival:
        status.draws += 1
        place = channel.way - rules.first_arrival + uniform(bits_at(~status.key, status.draws))
        target = layout.net.inflows[first_above(layout.reach, place)].line
    if layout.net.lines[target].dimensions:
        target = _open(arena, layout, target, source, -1 if is_arrival else way.restarts)
    for side in range(is_arrival, 2):
        number = target if side else source
        if len(totals):
            _settle(arena, weights, totals, number)
        home = arena.compartments[number]
        home.people += 2 * side - 1
        arena.shared[home.state] += 2 * side - 1
        box = arena.reactions.boxes + 2 * home.state
        if not arena.shared[box] <= arena.shared[home.state] <= arena.shared[box + 1]:
            status.is_stale = True
    if status.is_stale:
        status.slack = min(max(2 * status.slack, 1e-9), arena.reactions.most_slack)
    for number in (source, target):
        home = arena.compartments[number]
        # A scheduled event is spent even if it leaves the size as it was.
        if channel.is_scheduled or not home.least <= home.people <= home.most:
            refit(arena, number)
    if source >= layout.first_single:
        layout.spare[status.free] = source
        status.free += 1


@inline
def _open(arena: Arena, layout: Layout, line: int, source: int, restarts: int) -> int:
    """An empty compartment for one person who enters `line`, with their clocks."""
    status, net = arena.status[0], layout.net
    if status.free:
        status.free -= 1
        number = layout.spare[status.free]
    elif status.used == len(arena.compartments):
        raise Full
    else:
        number = status.used
        status.used += 1
    home, row = arena.compartments[number], arena.rows[number]
    copy(arena.rows[line], row)
    for position in range(net.dimension_of.shape[1]):
        if net.dimension_of[line, position] != FIXED:
            row[position] = status.now if restarts >> position & 1 else arena.rows[source, position]
    state = arena.rules.states[net.lines[line].state]
    home.state, home.last = net.lines[line].state, home.first + state.last - state.first
    home.people = home.least = home.most = 0.0
    for offset in range(state.last - state.first):
        channel = arena.channels[home.first + offset]
        channel.way, channel.source = state.first + offset, number
        channel.target = net.links[net.lines[line].link + offset].line
        channel.until, channel.width = -math.inf, math.inf
    return number


@helper
def _settle(arena: Arena, weights: Array, totals: Array, number: int) -> None:
    """Add a compartment's state amounts since its size last changed."""
    home, rules, status = arena.compartments[number], arena.rules, arena.status[0]
    now = min(status.now, status.finish)
    if home.state >= 0 and home.people > 0 and rules.states[home.state].accrual != NO_AMOUNTS:
        discounting = Discounting(weights, arena.work)
        add_stay(rules, frame_at(arena, number), discounting, rules.states[home.state], now)
        _bank(arena, totals, number, home.people)
    arena.rows[number, rules.anchor] = now


@inline
def _bank(arena: Arena, totals: Array, number: int, people: float) -> None:
    """Move one person's amounts from a row to the totals, for this many people."""
    for outcome in range(len(totals)):
        totals[outcome] += people * arena.rows[number, arena.rules.totals + outcome]
        arena.rows[number, arena.rules.totals + outcome] = 0
