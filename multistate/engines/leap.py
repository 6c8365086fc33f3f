"""Counts in fixed steps, by multinomial draws: the same law as the counts of `micro`."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from multistate._arrays import Array
from multistate.compiler.compartments import Compartments
from multistate.engines.compartments.builder import (
    CompartmentBuilder,
    by_base,
    initial_amounts,
    initial_flows,
    runs_of,
    with_initial,
)
from multistate.engines.compartments.expectation import grouping
from multistate.engines.compartments.initial_counts import InitialCounts
from multistate.engines.compartments.layout import lay_out
from multistate.engines.compartments.stepped.chain import compile_chain
from multistate.engines.compartments.stepped.matrix_product import jump, reachable
from multistate.engines.compartments.stepped.solver import StepMethod
from multistate.engines.compartments.stepped.stepping import chain_scratch, chain_steps
from multistate.engines.contract import Plan, Tally, Work, batches, blank_tally, census_width
from multistate.engines.runtime.outputs import Stoichiometry

_JOB_WORK = 2_000_000  # compartments times steps
_NANOSECONDS = 60  # for one compartment and one step
_MOST_CELLS = 4_000_000
_FEWEST_ABREAST, _MOST_ABREAST = 16, 2_048


def prepare(plan: Plan) -> Work:
    """Replicates with the same parameters go side by side, and share each step's chances."""
    engine, cases = _Leap(plan), len(plan.samples)
    first, repeats = engine.builder.first(engine.rule), cases // len(plan.values)
    size = lay_out(first, engine.bins).size
    cells = size + len(plan.times) * (Stoichiometry(first.process).edges + 1)
    cells += len(plan.times) * plan.model.group_count * census_width(plan.model)
    room = max(_MOST_CELLS // (cells + first.start.bases.size), 1)
    if plan.model.interaction or repeats == 1:
        together = min(_JOB_WORK // max(size * int(plan.end), 1), room, cases // 8)
        jobs = [partial(engine.run, batch, 1) for batch in batches(cases, max(together, 1))]
    else:
        abreast = min(max(repeats // 8, _FEWEST_ABREAST), _MOST_ABREAST, room)
        jobs = [
            partial(engine.run, range(first + part.start, first + part.stop), len(part))
            for first in range(0, cases, repeats)
            for part in batches(repeats, abreast)
        ]
    return replace(engine.work, jobs=jobs)


def _work_of(plan: Plan, compartments: Compartments, per_bin: int) -> float:
    """About how many nanoseconds a replicate takes."""
    return _NANOSECONDS * compartments.occupied(math.ceil(plan.end / per_bin)) * plan.end


class _Leap:
    def __init__(self, plan: Plan) -> None:
        self.plan, self.builder = plan, CompartmentBuilder(plan)
        self.initial_counts, method = InitialCounts(plan), StepMethod(plan, _work_of)
        self.chain = compile_chain(self.builder.process)[0]
        self.rule, level, self.work = grouping(self.builder, method)
        self.per_bin, self.bins = method.widths[level], method.bins(level)
        model = plan.model
        wants_more = (
            model.outcomes or model.composes_events or model.subgroup_axes or "flows" in plan.record
        )
        self.may_jump = plan.skipping and not (model.interaction or model.arrivals or wants_more)

    def run(self, cases: range, abreast: int, signal: Array) -> Tally:
        plan = self.plan
        tally = blank_tally(plan, cases, np.int64)
        leaders = cases if abreast == 1 else cases[:1]
        for compartments, runs in self.builder.classes(self.rule, runs_of(plan, leaders)):
            every: Array = runs[:, None] + np.outer(np.arange(abreast), np.array([1, 0]))
            people = self.initial_counts.draw(compartments, every[..., 0].ravel())
            start = by_base(compartments, people).reshape(len(runs), abreast, -1)
            keys = self.initial_counts.keys[every[..., 0]]
            if (occupancy := self._jump(compartments, runs, keys, start, signal)) is not None:
                tally.put(every, occupancy, 0, 0)
                continue
            done = chain_steps(
                plan, compartments, self.per_bin, start.swapaxes(1, 2), runs, keys, signal
            )
            initial = initial_amounts(plan, compartments, people, every.reshape(-1, 2))
            totals = done.totals + initial.reshape(done.totals.shape)
            flows = done.flows
            if plan.model.tallied:
                opening = initial_flows(plan, compartments, people, every.reshape(-1, 2))
                flows = flows + opening.reshape(flows.shape)
            census = done.census
            if plan.model.subgroup_axes:
                each = census.reshape(len(people), *census.shape[2:])
                each = with_initial(plan, compartments, people, every.reshape(-1, 2), each)
                census = each.reshape(census.shape)
            tally.put(every, done.occupancy, flows, totals, census)
        return tally

    def _jump(
        self, compartments: Compartments, runs: Array, keys: Array, start: Array, signal: Array
    ) -> Array | None:
        if not self.may_jump or compartments.dimensions.any():
            return None
        if (pairs := reachable(layout := lay_out(compartments, 1))) is None:
            return None
        scratch, values = chain_scratch(compartments, signal), self.plan.constants(runs)
        return jump(self.chain, layout, pairs, scratch, self.plan.outputs, values, keys, start)
