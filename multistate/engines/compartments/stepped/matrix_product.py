"""Takes counts from one output time to the next in one draw, by the product of the step matrices.

People are independent, so those in a base spread multinomially over the bases that they can
reach. Only those pairs of bases are kept, and the product is shared by all replicates.
"""

from typing import NamedTuple

import numpy as np

from multistate._arrays import Array
from multistate.engines.compartments.layout import (
    CompartmentLayout,
    Scratch,
    base_frame,
    load_parameters,
)
from multistate.engines.compartments.stepped.chain import Chain
from multistate.engines.contract import PROGRESS, STOP, Stopped
from multistate.engines.runtime.faults import Invalid
from multistate.engines.runtime.jit import call, clear, inline, kernel, private
from multistate.engines.runtime.randomness import bits_at, multinomial
from multistate.model.definition import ROUNDING

# With more pairs than this for each base, stepping is quicker.
_MOST_REACHED = 48


class Pairs(NamedTuple):
    """The bases that can be reached from each base in turn, starting with itself."""

    firsts: Array  # by base, with one more for the end
    bases: Array  # by pair: the base reached
    onward: Array  # for each pair's exits in turn: the pair reached


def reachable(layout: CompartmentLayout) -> Pairs | None:
    """The pairs of a layout without clocks, or None if there are too many."""
    ends = [*layout.bases["link"][1:], len(layout.links)]
    targets = [
        layout.links["base"][a:b].tolist() for a, b in zip(layout.bases["link"], ends, strict=True)
    ]
    firsts: list[int] = [0]
    bases: list[int] = []
    onward: list[int] = []
    for origin in range(len(targets)):
        found, queue = {origin: len(bases)}, [origin]
        for base in queue:
            for target in targets[base]:
                if target not in found:
                    found[target] = len(bases) + len(queue)
                    queue.append(target)
                onward.append(found[target])
        bases += queue
        firsts.append(len(bases))
        if len(bases) > _MOST_REACHED * len(targets):
            return None
    return Pairs(*(np.array(items, np.int64) for items in (firsts, bases, onward)))


def jump(
    chain: Chain,
    layout: CompartmentLayout,
    pairs: Pairs,
    scratch: Scratch,
    outputs: Array,
    values: Array,
    keys: Array,
    start: Array,
) -> Array | None:
    """People by (run, replicate, output, state), from people by (run, replicate, base).

    Gives None if a chance is invalid anywhere, since only stepping tells whether anyone is there.
    """
    occupancy = np.zeros((*keys.shape, len(outputs), len(chain.states)))
    work = _Work(
        chances=private(len(layout.links)),
        product=private(2, len(pairs.bases)),
        drawn=private(len(pairs.bases)),
        people=start.copy(),
        occupancy=occupancy,
        outputs=outputs,
    )
    try:
        _jump(chain, layout, pairs, scratch, values, keys, work)
    except Invalid:
        return None
    return occupancy


class _Work(NamedTuple):
    chances: Array  # by link
    product: Array  # by (now or next, pair)
    drawn: Array
    people: Array
    occupancy: Array
    outputs: Array


@kernel
def _jump(
    chain: Chain,
    layout: CompartmentLayout,
    pairs: Pairs,
    scratch: Scratch,
    values: Array,
    keys: Array,
    work: _Work,
) -> None:
    outputs = work.outputs
    for run in range(len(values)):
        load_parameters(scratch, values[run])
        point = 0
        for output in range(len(outputs)):
            clear(work.product[point & 1])
            for first in pairs.firsts[:-1]:
                work.product[point & 1, first] = 1
            while point < outputs[output]:
                if scratch.signal[STOP]:
                    raise Stopped
                _multiply(chain, layout, pairs, scratch, work, point)
                point += 1
            for replicate in range(keys.shape[1]):
                people = work.people[run, replicate]
                clear(work.drawn)
                for base in range(len(people)):
                    row = slice(pairs.firsts[base], pairs.firsts[base + 1])
                    key = bits_at(keys[run, replicate], point * len(people) + base)
                    multinomial(key, people[base], work.product[point & 1, row], work.drawn[row])
                clear(people)
                for pair in range(len(pairs.bases)):
                    base = pairs.bases[pair]
                    people[base] += work.drawn[pair]
                    work.occupancy[run, replicate, output, layout.bases[base].state] += work.drawn[
                        pair
                    ]
            scratch.signal[PROGRESS] = (run + (output + 1) / len(outputs)) / len(values)


@inline
def _multiply(
    chain: Chain, layout: CompartmentLayout, pairs: Pairs, scratch: Scratch, work: _Work, point: int
) -> None:
    """Extend the product by the step from `point`."""
    for number in range(len(layout.bases)):
        base, state = layout.bases[number], chain.states[layout.bases[number].state]
        if not call(state.chances, base_frame(scratch, number), point, 0.0) <= 1 + ROUNDING:
            raise Invalid
        for offset in range(state.last - state.first):
            work.chances[base.link + offset] = scratch.out[offset]
    before, after, position = work.product[point & 1], work.product[~point & 1], 0
    clear(after)
    for pair in range(len(pairs.bases)):
        base = layout.bases[pairs.bases[pair]]
        state, left = chain.states[base.state], before[pair]
        for offset in range(state.last - state.first):
            moved = min(before[pair] * work.chances[base.link + offset], left)
            after[pairs.onward[position]] += moved
            left, position = left - moved, position + 1
        after[pair] += left
