"""Hands compartments to a kernel written for their model, which steps several runs side by side."""

import math

import numpy as np

from multistate._arrays import Array
from multistate.compiler.compartments import FIXED, NOW, Compartments
from multistate.engines.compartments.layout import lay_out
from multistate.engines.compartments.stepped.lane_kernel import Arrays, compile_lanes
from multistate.engines.compartments.stepped.stepping import Stepped
from multistate.engines.compartments.stepped.terms import NEWEST, SAME, WHOLE, Kind, is_passed
from multistate.engines.contract import STOP, Plan, Stopped, census_width
from multistate.engines.runtime.jit import private
from multistate.expressions.nodes import ZERO

LANES = 4
# A plan with this many runs has twice the lanes, which share the upkeep of the loops.
_MANY_RUNS = 64
# Compartments times lanes: more than the first outgrow the cache, and the second takes about
# 200 MB with its tables.
_CACHED, _MOST_CELLS = 32_000, 6_000_000


def fits_lanes(plan: Plan, compartments: Compartments, per_bin: int) -> bool:
    """Whether the kernel takes a model: one with at most one clock at once, in bins of a step."""
    openings = compartments.process.openings[1:]
    is_priced = any(
        x is not ZERO for opening in openings for x in (*opening.amounts, *opening.counts)
    )
    if plan.model.interaction or plan.model.subgroup_axes or is_priced:
        return False
    return bool(compartments.dimensions.max(initial=0) <= (per_bin == 1))


def lanes_for(runs: int, compartments: int, lanes: int = LANES) -> int:
    """How many runs go side by side. Each width is compiled apart, so only large models narrow."""
    while lanes > 1 and compartments * lanes > (_CACHED if lanes >= 2 * runs else _MOST_CELLS):
        lanes //= 2
    return lanes


class Kinds:
    """The bases of some compartments, sorted into kinds."""

    def __init__(self, compartments: Compartments) -> None:
        exits = compartments.process.exits
        is_binned = compartments.dimension_of != FIXED
        self.order = np.lexsort((*is_binned.T, compartments.states))
        marks = np.column_stack([compartments.states, is_binned])[self.order]
        self.firsts = np.flatnonzero(np.diff(marks, axis=0, prepend=-1, append=-1).any(axis=1))
        self.counts = np.diff(self.firsts)
        self.place = np.argsort(self.order)
        widths = np.array([len(edges) for edges in exits])[compartments.states]
        self.first_links = widths.cumsum() - widths
        kinds, joined = [], []
        for base in self.order[self.firsts[:-1]]:
            links = compartments.links[self.first_links[base] :][: widths[base]]
            landings = np.where(links[:, 1] == NOW, NEWEST, SAME)
            landings[compartments.dimensions[links[:, 0]] == 0] = WHOLE
            clocks = tuple(np.flatnonzero(is_binned[base]).tolist())
            kinds.append(Kind(int(compartments.states[base]), clocks, tuple(landings.tolist())))
            edges = exits[compartments.states[base]]
            for index in np.flatnonzero(landings == SAME):
                if not is_passed(compartments.process, edges[index]):
                    joined.append(self.place[links[index, 0]])
        self.kinds = tuple(kinds)
        carried_into = set(np.searchsorted(self.firsts, joined, side="right") - 1)
        self.in_place = tuple(
            bool(kind.clocks) and index not in carried_into for index, kind in enumerate(kinds)
        )


def lane_steps(
    plan: Plan, compartments: Compartments, start: Array, runs: Array, signal: Array
) -> tuple[Stepped, Array]:
    """As `expected_steps`; and for each run, whether every value that someone met was valid."""
    model, steps, kinds = plan.model, int(plan.end), Kinds(compartments)
    layout, order = lay_out(compartments, steps), kinds.order
    is_wide = len(runs) > LANES and len(plan.samples) * len(plan.strategies) >= _MANY_RUNS
    lanes = lanes_for(len(runs), layout.size, 2 * LANES if is_wide else LANES)
    blocks = math.ceil(len(runs) / lanes)
    # A tunnel has an entry for each grid point, and one for the unused step from the last.
    is_tunnel = compartments.dimensions[order]
    length = 1 + is_tunnel * (steps + 1)
    second_copy = length * ~np.repeat(np.array(kinds.in_place, bool), kinds.counts)
    ends = np.cumsum(length + second_copy)
    size, dates = int(ends.max(initial=0)), np.arange(steps + 1)
    # Output has a row for each distinct point, and a last row for all that is not asked for.
    points, first_output, row_of = np.unique(plan.outputs, return_index=True, return_inverse=True)
    occupancy_rows = np.full(steps + 1, len(points))
    occupancy_rows[points.astype(int)] = np.arange(len(points))

    def into_lanes(by_run: Array) -> Array:
        padded = by_run[np.minimum(np.arange(blocks * lanes), len(by_run) - 1)]
        return np.ascontiguousarray(padded.reshape(blocks, lanes, -1).swapaxes(1, 2), float)

    def from_lanes(array: Array) -> Array:
        return np.moveaxis(array, -1, 1).reshape(blocks * lanes, *array.shape[1:-1])[: len(runs)]

    assert plan.grid is not None
    arrays = Arrays(
        sizes=np.array([blocks, steps + 1, size, len(points) + 1]),
        firsts=kinds.firsts,
        rows=np.ascontiguousarray(compartments.rows[order], float),
        cells=np.column_stack([ends - length - second_copy, ends - length]),
        is_tunnel=is_tunnel,
        first_links=kinds.first_links[order],
        targets=kinds.place[compartments.links[:, 0]],
        first_inflows=np.searchsorted(layout.inflows["stream"], range(len(model.arrivals) + 1)),
        inflow_targets=kinds.place[layout.inflows["base"]],
        inflow_shares=layout.inflows["share"].copy(),
        spans=plan.grid.weights() * float(plan.grid.step),
        goes_on=(dates < steps).astype(float),
        occupancy_rows=occupancy_rows,
        flow_rows=np.searchsorted(points, dates, side="right"),
        values=into_lanes(plan.constants(runs)),
        start=into_lanes(start[:, order]),
        mass=private(size, lanes),
        oldest=private(len(order)).view(np.int64),
        occupancy=private(blocks, len(points) + 1, len(model.states), lanes),
        flows=private(blocks, len(points) + 1, len(model.flows), lanes),
        totals=private(blocks, len(model.outcomes), lanes),
        signal=signal,
    )
    records_flows = "flows" in plan.record
    kernel = compile_lanes(compartments.process, kinds.kinds, kinds.in_place, lanes, records_flows)
    kernel(arrays, kinds.counts, steps + 1)
    if signal[STOP]:
        raise Stopped
    occupancy, totals = from_lanes(arrays.occupancy), from_lanes(arrays.totals)
    flows = np.zeros((len(runs), len(row_of), len(model.flows)))
    if records_flows:
        flows[:, first_output] = from_lanes(arrays.flows)[:, :-1]
    census = np.zeros((len(runs), len(row_of), model.group_count, census_width(model)))
    is_valid = np.isfinite(occupancy.sum(axis=(1, 2)) + totals.sum(axis=1))
    return Stepped(occupancy[:, row_of], flows, totals, census), is_valid
