"""Moves compartments through fixed steps: by expected numbers, or by multinomial draws."""

import math
from typing import NamedTuple

import numpy as np

from multistate._arrays import Array
from multistate.compiler.process import Process, T
from multistate.compiler.program import Machine
from multistate.engines.compartments.layout import (
    Bench,
    Network,
    bins_of,
    destination,
    line_frame,
    load_parameters,
    reach,
    set_clocks,
)
from multistate.engines.contract import PROGRESS, STOP, Stopped
from multistate.engines.runtime.accrual import DISCOUNT, WEIGHT, fill_weights
from multistate.engines.runtime.faults import CASE, IN_ARRIVAL, IN_STATE, ON_MOVE, fail
from multistate.engines.runtime.jit import (
    Fields,
    Frame,
    Record,
    call,
    clear,
    inline,
    kernel,
    table,
)
from multistate.engines.runtime.randomness import binomial, bits_at, name_key, poisson
from multistate.engines.runtime.subgroups import GROUP_FIELDS, group_fields, group_of
from multistate.expressions import nodes
from multistate.model.definition import ROUNDING

_STATE = np.dtype([*((name, "i8") for name in ("first", "last", "chances")), *GROUP_FIELDS])
_WAY = np.dtype([("key", "u8"), *((name, "i8") for name in ("flow", "amounts", "hazard"))])


class Chain(NamedTuple):
    """A stepped process, compiled for compartments."""

    states: Array
    ways: Array  # every state's exits, then the arrivals
    first_arrival: int
    outcomes: int
    decays: int
    interacts: bool


class Course(NamedTuple):
    """The grid, and how many of its steps share a bin."""

    steps: int
    per_bin: int
    outputs: Array
    spans: Array
    weights: Array
    starts: Array  # the time taken for the start of clocks in each bin


class Runs(NamedTuple):
    """Some sets of parameters, each run for a few replicates side by side.

    The last axis of every array but `values` is the replicate.
    """

    values: Array  # by (run, constant)
    keys: Array  # by run; empty to move expected numbers
    start: Array  # by (run, line), or (1, line) if all start alike
    mass: Array  # by (now or next, compartment)
    left: Array
    occupancy: Array  # by (run, output, state)
    moves: Array  # by (run, output, way)
    totals: Array  # by (run, outcome)
    census: Array  # by (run, output, group, column)


def compile_chain(process: Process) -> tuple[Chain, Machine]:
    """The chain of a process, compiled once."""
    return process.model.kept(("chain", process.step), lambda: _compile(process))


def _compile(process: Process) -> tuple[Chain, Machine]:
    model, program = process.model, process.program()
    states: list[Fields] = []
    ways: list[Fields] = []
    for state, exits in enumerate(process.exits):
        values = [*process.amounts[state], *process.chances(state)]
        chances = program.vector(values, process.step_check(state), memo=True)
        fields: Fields = {"first": len(ways), "last": len(ways) + len(exits), "chances": chances}
        states.append(fields | group_fields(process, program, state))
        for way in exits:
            key, amounts = (
                name_key("transition", way.transition.name),
                program.unless_zero(way.amounts),
            )
            ways.append({"key": key, "flow": way.flow, "amounts": amounts})
    first_arrival = len(ways)
    for arrival, rate in zip(model.arrivals, process.arrival_rates, strict=True):
        hazard, flow = (
            program.scalar(nodes.substitute(rate, {T: T + 0.5})),
            model.flows.index(arrival.name),
        )
        ways.append({"key": name_key("arrival", arrival.name), "flow": flow, "hazard": hazard})
    decays = program.vector(process.decays)
    machine = program.compile()
    chain = Chain(
        states=table(states, _STATE, machine),
        ways=table(ways, _WAY, machine),
        first_arrival=first_arrival,
        outcomes=len(model.outcomes),
        decays=machine.address(decays),
        interacts=bool(model.interaction),
    )
    return chain, machine


@kernel
def advance(chain: Chain, net: Network, bench: Bench, course: Course, runs: Runs) -> None:
    """Take each run from time 0 to the end."""
    for run in range(len(runs.values)):
        bench.report[CASE] = run
        load_parameters(bench, runs.values[run])
        anyone = Frame(bench.out, bench.shared, bench.out, bench.report)
        fill_weights(chain.decays, anyone, course.spans, course.weights)
        for line in range(len(net.lines)):
            for side in range(len(runs.left)):
                people = runs.start[min(run, len(runs.start) - 1), line, side]
                runs.mass[0, net.lines[line].first, side] = people
        output = 0
        for point in range(course.steps + 1):
            if bench.signal[STOP]:
                raise Stopped
            bench.signal[PROGRESS] = (run + point / course.steps) / len(runs.values)
            latest = max(point - 1, 0) // course.per_bin
            course.starts[latest] = (latest * course.per_bin + 1 + point) / 2
            if chain.interacts:
                _count(net, bench, runs, point, latest)
            while course.outputs[output] <= point:
                _write_occupancy(net, runs, run, output, point, latest)
                output += 1
            if point < course.steps:
                _admit(chain, net, anyone, course, runs, run, point, output)
            _sweep(chain, net, bench, course, runs, run, point, output)


@inline
def _count(net: Network, bench: Bench, runs: Runs, point: int, latest: int) -> None:
    """Put the first replicate's counts where count() reads them. Such a model runs no others."""
    clear(bench.shared[: bench.first_constant])
    for line in net.lines:
        for offset in range(reach(net, line, latest)):
            bench.shared[line.state] += runs.mass[point & 1, line.first + offset, 0]


@inline
def _write_occupancy(
    net: Network, runs: Runs, run: int, output: int, point: int, latest: int
) -> None:
    for line in net.lines:
        for offset in range(reach(net, line, latest)):
            for side in range(len(runs.left)):
                people = runs.mass[point & 1, line.first + offset, side]
                runs.occupancy[run, output, line.state, side] += people


@inline
def _admit(
    chain: Chain,
    net: Network,
    frame: Frame,
    course: Course,
    runs: Runs,
    run: int,
    point: int,
    output: int,
) -> None:
    """Add those who arrive during the step, who are there from its end."""
    for inflow in net.inflows:
        index = chain.first_arrival + inflow.stream
        way = chain.ways[index]
        mean = call(way.hazard, frame, point, 0.0) * inflow.share
        if not mean < 1e15:
            fail(frame, IN_ARRIVAL, point, way.flow)
        target = destination(inflow, (0, 0, 0), point // course.per_bin)
        for side in range(len(runs.left)):
            people = mean
            if len(runs.keys):
                people = poisson(
                    bits_at(bits_at(runs.keys[run, side] + way.key, point), target), mean
                )
            runs.mass[~point & 1, target, side] += people
            runs.moves[run, output, index, side] += people


@inline
def _sweep(
    chain: Chain,
    net: Network,
    bench: Bench,
    course: Course,
    runs: Runs,
    run: int,
    point: int,
    output: int,
) -> None:
    """Add the amounts at a grid point and make the step from it, emptying the present masses."""
    for number in range(len(net.lines)):
        line, frame = net.lines[number], line_frame(bench, number)
        state = chain.states[line.state]
        for offset in range(reach(net, line, max(point - 1, 0) // course.per_bin)):
            here, anyone = line.first + offset, False
            for side in range(len(runs.left)):
                runs.left[side] = people = runs.mass[point & 1, here, side]
                runs.mass[point & 1, here, side] = 0
                anyone |= people > 0
            if not anyone:
                continue
            bins = bins_of(net, line, offset)
            if line.dimensions:
                set_clocks(net, frame.row, number, bins, course.starts)
            group = group_of(state.group, frame, point)
            if group >= 0:
                _take_census(chain, course, runs, run, point, output, line.state, group)
            check = call(state.chances, frame, point, 0.0)
            if point < course.steps and not check <= 1 + ROUNDING:
                fail(frame, IN_STATE, point, -1)
            for outcome in range(chain.outcomes):
                if not math.isfinite(frame.out[outcome]):
                    fail(frame, IN_STATE, point, -1)
                weights = course.weights[WEIGHT, point, outcome] * frame.out[outcome]
                for side in range(len(runs.left)):
                    runs.totals[run, outcome, side] += weights * runs.left[side]
            if point < course.steps:
                _leave(chain, net, frame, course, runs, run, point, output, line, here, bins, group)


@inline
def _take_census(
    chain: Chain,
    course: Course,
    runs: Runs,
    run: int,
    point: int,
    output: int,
    state: int,
    group: int,
) -> None:
    """Count a compartment's people at the outputs on this point, and the step that they live."""
    for side in range(len(runs.left)):
        runs.census[run, output, group, len(chain.states) + state, side] += runs.left[side]
        earlier = output - 1
        while earlier >= 0 and course.outputs[earlier] == point:
            runs.census[run, earlier, group, state, side] += runs.left[side]
            earlier -= 1


@inline
def _leave(
    chain: Chain,
    net: Network,
    frame: Frame,
    course: Course,
    runs: Runs,
    run: int,
    point: int,
    output: int,
    line: Record,
    here: int,
    bins: tuple[int, int, int],
    group: int,
) -> None:
    """Find how many leave a compartment, then give each exit its share of those still left."""
    state, after, rest, anyone = chain.states[line.state], runs.mass[~point & 1], 0.0, False
    for offset in range(state.last - state.first):
        rest += frame.out[chain.outcomes + offset]
    for side in range(len(runs.left)):
        present = runs.left[side]
        leaving = present * min(rest, 1.0)
        if len(runs.keys) and leaving > 0:
            leaving = binomial(
                bits_at(runs.keys[run, side], point * net.size + here), present, rest
            )
        after[here, side] += present - leaving
        runs.left[side] = leaving
        anyone |= leaving > 0
    if not anyone:
        return
    for index in range(state.first, state.last):
        way, chance = chain.ways[index], frame.out[chain.outcomes + index - state.first]
        if chance <= 0:
            continue
        share = chance / rest if chance < rest * (1 - 1e-14) else 1.0
        rest -= chance
        link = net.links[line.link + index - state.first]
        target, is_priced = destination(link, bins, point // course.per_bin), False
        for side in range(len(runs.left)):
            people = runs.left[side] * share
            if len(runs.keys) and people > 0:
                key = bits_at(runs.keys[run, side] + way.key, point * net.size + here)
                people = binomial(key, runs.left[side], share)
            if people == 0:
                continue
            runs.left[side] -= people
            after[target, side] += people
            runs.moves[run, output, index, side] += people
            if group >= 0:
                runs.census[run, output, group, 2 * len(chain.states) + way.flow, side] += people
            if way.amounts and not is_priced:
                call(way.amounts, frame, point + 1, 0.0)
                is_priced = True
            for outcome in range(chain.outcomes if way.amounts else 0):
                if not math.isfinite(frame.out[outcome]):
                    fail(frame, ON_MOVE, point + 1, way.flow)
                weights = course.weights[DISCOUNT, point + 1, outcome] * frame.out[outcome]
                runs.totals[run, outcome, side] += weights * people
    for side in range(len(runs.left)):
        after[here, side] += runs.left[side]
