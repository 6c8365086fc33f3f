"""Takes counts from one output time to the next in one draw, by the product of the step matrices.

People are independent, so those in a line spread multinomially over the lines that they can
reach. Only those pairs of lines are kept, and the product is shared by all replicates.
"""

from typing import NamedTuple

import numpy as np

from multistate._arrays import Array
from multistate.engines.compartments.layout import Bench, Network, line_frame, load_parameters
from multistate.engines.compartments.stepped.chain import Chain
from multistate.engines.contract import PROGRESS, STOP, Stopped
from multistate.engines.runtime.faults import Invalid
from multistate.engines.runtime.jit import call, clear, inline, kernel, private
from multistate.engines.runtime.randomness import bits_at, multinomial
from multistate.model.definition import ROUNDING

# With more pairs than this for each line, stepping is quicker.
_MOST_REACHED = 48


class Pairs(NamedTuple):
    """The lines that can be reached from each line in turn, starting with itself."""

    firsts: Array  # by line, with one more for the end
    lines: Array  # by pair: the line reached
    onward: Array  # for each pair's exits in turn: the pair reached


def reachable(net: Network) -> Pairs | None:
    """The pairs of a network without clocks, or None if there are too many."""
    ends = [*net.lines["link"][1:], len(net.links)]
    targets = [
        net.links["line"][a:b].tolist() for a, b in zip(net.lines["link"], ends, strict=True)
    ]
    firsts: list[int] = [0]
    lines: list[int] = []
    onward: list[int] = []
    for origin in range(len(targets)):
        found, queue = {origin: len(lines)}, [origin]
        for line in queue:
            for target in targets[line]:
                if target not in found:
                    found[target] = len(lines) + len(queue)
                    queue.append(target)
                onward.append(found[target])
        lines += queue
        firsts.append(len(lines))
        if len(lines) > _MOST_REACHED * len(targets):
            return None
    return Pairs(*(np.array(items, np.int64) for items in (firsts, lines, onward)))


def jump(
    chain: Chain,
    net: Network,
    pairs: Pairs,
    bench: Bench,
    outputs: Array,
    values: Array,
    keys: Array,
    start: Array,
) -> Array | None:
    """People by (run, replicate, output, state), from people by (run, replicate, line).

    Gives None if a chance is invalid anywhere, since only stepping tells whether anyone is there.
    """
    occupancy = np.zeros((*keys.shape, len(outputs), len(chain.states)))
    work = _Work(
        chances=private(len(net.links)),
        product=private(2, len(pairs.lines)),
        drawn=private(len(pairs.lines)),
        people=start.copy(),
        occupancy=occupancy,
    )
    try:
        _jump(chain, net, pairs, bench, outputs, values, keys, work)
    except Invalid:
        return None
    return occupancy


class _Work(NamedTuple):
    chances: Array  # by link
    product: Array  # by (now or next, pair)
    drawn: Array
    people: Array
    occupancy: Array


@kernel
def _jump(
    chain: Chain,
    net: Network,
    pairs: Pairs,
    bench: Bench,
    outputs: Array,
    values: Array,
    keys: Array,
    work: _Work,
) -> None:
    for run in range(len(values)):
        load_parameters(bench, values[run])
        point = 0
        for output in range(len(outputs)):
            clear(work.product[point & 1])
            for first in pairs.firsts[:-1]:
                work.product[point & 1, first] = 1
            while point < outputs[output]:
                if bench.signal[STOP]:
                    raise Stopped
                _multiply(chain, net, pairs, bench, work, point)
                point += 1
            for side in range(keys.shape[1]):
                people = work.people[run, side]
                clear(work.drawn)
                for line in range(len(people)):
                    row = slice(pairs.firsts[line], pairs.firsts[line + 1])
                    key = bits_at(keys[run, side], point * len(people) + line)
                    multinomial(key, people[line], work.product[point & 1, row], work.drawn[row])
                clear(people)
                for pair in range(len(pairs.lines)):
                    line = pairs.lines[pair]
                    people[line] += work.drawn[pair]
                    work.occupancy[run, side, output, net.lines[line].state] += work.drawn[pair]
            bench.signal[PROGRESS] = (run + (output + 1) / len(outputs)) / len(values)


@inline
def _multiply(
    chain: Chain, net: Network, pairs: Pairs, bench: Bench, work: _Work, point: int
) -> None:
    """Extend the product by the step from `point`."""
    for number in range(len(net.lines)):
        line, state = net.lines[number], chain.states[net.lines[number].state]
        if not call(state.chances, line_frame(bench, number), point, 0.0) <= 1 + ROUNDING:
            raise Invalid
        for offset in range(state.last - state.first):
            work.chances[line.link + offset] = bench.out[offset]
    before, after, edge = work.product[point & 1], work.product[~point & 1], 0
    clear(after)
    for pair in range(len(pairs.lines)):
        line = net.lines[pairs.lines[pair]]
        state, left = chain.states[line.state], before[pair]
        for offset in range(state.last - state.first):
            moved = min(before[pair] * work.chances[line.link + offset], left)
            after[pairs.onward[edge]] += moved
            left, edge = left - moved, edge + 1
        after[pair] += left
