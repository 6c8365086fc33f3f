"""Estimates the nanoseconds that a run takes on each kernel, from the plan alone."""

import math
from collections.abc import Iterable

import numpy as np

from multistate._arrays import Array
from multistate.compiler.axes import Axes, axes_of, is_tabulated
from multistate.compiler.compartments import Compartments
from multistate.compiler.process import ENTERED
from multistate.engines.compartments.stepped.lanes import Kinds, lanes_for
from multistate.engines.compartments.stepped.terms import terms_of
from multistate.engines.contract import Plan
from multistate.expressions.evaluate import SPECIAL, evaluate
from multistate.expressions.nodes import Node, leaves, walk
from multistate.model.parameters import as_inputs

# Measured in nanoseconds: a compartment's step on the general kernel, and the upkeep of a base's
# step in lanes; then operations on a whole vector, and those that go lane by lane.
_CHAIN, _BASE = 60.0, 5.0
_PLAIN, _DEARER = 0.15, {"div": 1.0, "exp": 4.0, "expm1": 4.0, "log": 5.0, "log1p": 6.0}
_BY_LANE = {"band": 8.0, "cell": 2.0, "call": 20.0} | dict.fromkeys(SPECIAL, 100.0)


def chain_work(plan: Plan, compartments: Compartments, per_bin: int) -> float:
    """On the general kernel, for one replicate."""
    bins, dimensions = math.ceil(plan.end / per_bin), compartments.dimensions
    spared = bins / 2 - _open_bins(plan, compartments)[dimensions == 1] / per_bin
    return _CHAIN * plan.end * float(compartments.occupied(bins) - spared.clip(0).sum())


def lane_work(plan: Plan, compartments: Compartments) -> float:
    """On the kernel that steps runs side by side."""
    kinds, runs = Kinds(compartments), len(plan.samples) * len(plan.strategies)
    lanes = lanes_for(runs, compartments.size(int(plan.end)))
    open_bins, work = _open_bins(plan, compartments)[kinds.order], 0.0
    for kind, first, count in zip(kinds.kinds, kinds.firsts, kinds.counts, strict=False):
        terms = terms_of(compartments.process, kind, flows="flows" in plan.record)
        timed = [x for x in walk([*terms.by_bin, *terms.by_base]) if axes_of(x) & Axes.TIME]
        by_bin = {x for x in timed if axes_of(x) & Axes.BIN and not is_tabulated(x)}
        work += count * (_BASE + _cost((x for x in timed if x not in by_bin), lanes))
        if kind.clocks:
            work += open_bins[first : first + count].sum() * _cost(by_bin, lanes)
    return float(work * plan.end / min(lanes, runs))


def _cost(parts: Iterable[Node], lanes: int) -> float:
    return math.fsum(
        _BY_LANE[part.op] * (lanes if Axes.RUN in axes_of(part) else 1)
        if part.op in _BY_LANE
        else _DEARER.get(part.op, _PLAIN)
        for part in parts
    )


def _open_bins(plan: Plan, compartments: Compartments) -> Array:
    """For each base, how many steps' entrants are still there, on average, if it is a tunnel."""
    process, stays = compartments.process, np.full(len(compartments.process.exits), plan.end / 2)
    for edge in (edge for edges in process.exits for edge in edges if edge.is_fixed):
        assert edge.wait is not None
        wait, clocks = edge.wait.arguments[0], leaves([edge.clock], "slot")
        if [clock.value for clock in clocks] == [ENTERED] and axes_of(wait) in Axes.RUN:
            ticks = evaluate(wait, as_inputs(plan.model, plan.values[0])).max() / process.tick
            stays[edge.source] = np.fmin(stays[edge.source], ticks + 1)
    return stays[compartments.states]
