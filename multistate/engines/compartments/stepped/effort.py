"""Estimates the nanoseconds that a run takes on each kernel, from the plan alone."""

import math

import numpy as np

from multistate._arrays import Array
from multistate.compiler.compartments import Compartments
from multistate.compiler.lanes.axes import Axes, axes_of, is_by_bin, usual_parts
from multistate.compiler.lowering import ENTERED
from multistate.compiler.process import Process
from multistate.engines.compartments.stepped.lanes import LANES, Kinds, lanes_for
from multistate.engines.compartments.stepped.terms import Kind, terms_of
from multistate.engines.contract import Plan
from multistate.expressions.evaluate import SPECIAL, evaluate
from multistate.expressions.nodes import Node, leaves
from multistate.model.parameters import as_inputs

# Measured in nanoseconds: a compartment's step on the general kernel, and the upkeep of a base's
# step in lanes; then operations on a whole vector, and those that go lane by lane.
_CHAIN, _BASE = 60.0, 5.0
_PLAIN, _DEARER = 0.15, {"div": 1.0, "exp": 4.0, "expm1": 3.0, "log": 5.0, "log1p": 6.0}
_BY_LANE = {"band": 8.0, "cell": 2.0, "call": 20.0, "sin": 15.0} | dict.fromkeys(SPECIAL, 100.0)


def chain_work(plan: Plan, compartments: Compartments, per_bin: int) -> float:
    """On the general kernel, for one replicate."""
    bins, dimensions = math.ceil(plan.end / per_bin), compartments.dimensions
    spared = bins / 2 - _open_bins(plan, compartments)[dimensions == 1] / per_bin
    return _CHAIN * plan.end * float(compartments.occupied(bins) - spared.clip(0).sum())


def lane_work(plan: Plan, compartments: Compartments) -> float:
    """On the kernel that steps runs side by side. It is the same in a PSA of any size."""
    process, kinds, flows = compartments.process, Kinds(compartments), "flows" in plan.record
    key = ("lane costs", process.step, kinds.kinds, flows)
    costs = plan.model.cached(key, lambda: [_costs(process, kind, flows) for kind in kinds.kinds])
    by_base, by_bin = np.repeat(costs, kinds.counts, axis=0).T
    work = by_base.sum() + (by_bin * _open_bins(plan, compartments)[kinds.order]).sum()
    runs = len(plan.strategies) if len(plan.samples) == 1 else LANES
    return float(work * plan.end / min(runs, lanes_for(LANES, compartments.size(int(plan.end)))))


def _costs(process: Process, kind: Kind, flows: bool) -> tuple[float, float]:
    """A step of one base, and of each of its bins."""
    terms = terms_of(process, kind, flows=flows)
    parts = usual_parts([*terms.by_bin, *terms.by_base])
    timed = [part for part in parts if axes_of(part) & Axes.TIME]
    by_bin = math.fsum(map(_cost, filter(is_by_bin, timed))) * bool(kind.clocks)
    return _BASE + math.fsum(map(_cost, timed)) - by_bin, by_bin


def _cost(part: Node) -> float:
    if part.op in _BY_LANE:
        return _BY_LANE[part.op] * (LANES if Axes.RUN in axes_of(part) else 1)
    return _DEARER.get(part.op, _PLAIN)


def _open_bins(plan: Plan, compartments: Compartments) -> Array:
    """For each base, how many steps' entrants are still there, on average, if it is a tunnel."""
    process, stays = compartments.process, np.full(len(compartments.process.exits), plan.end / 2)
    for edge in (edge for edges in process.leaders for edge in edges if edge.is_fixed):
        if edge.wait is None:
            continue
        wait, clocks = edge.wait.parts[0], leaves([edge.clock], "slot")
        if [clock.value for clock in clocks] == [ENTERED] and axes_of(wait) in Axes.RUN:
            ticks = evaluate(wait, as_inputs(plan.model, plan.values[0])).max() / process.tick
            stays[edge.source] = np.fmin(stays[edge.source], ticks + 1)
    return stays[compartments.states]
