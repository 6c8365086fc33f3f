"""Hands compartments to the general kernel, which takes any model on `cohort` or `leap`."""

import math
from dataclasses import dataclass

import numpy as np

from multistate._arrays import Array
from multistate.compiler.compartments import Compartments
from multistate.engines.compartments.builder import fault_in
from multistate.engines.compartments.layout import Scratch, blank_scratch, lay_out
from multistate.engines.compartments.stepped.chain import Course, Runs, advance, compile_chain
from multistate.engines.contract import Plan, census_width
from multistate.engines.runtime.accrual import blank_weights
from multistate.engines.runtime.faults import CASE, Invalid
from multistate.engines.runtime.jit import private
from multistate.engines.runtime.outputs import Stoichiometry


@dataclass(frozen=True)
class Stepped:
    """What some runs gave. The first axis is the run; `chain_steps` has the replicate next."""

    occupancy: Array  # time, state
    flows: Array  # time, flow
    totals: Array  # outcome
    census: Array  # time, group, column


def chain_scratch(compartments: Compartments, signal: Array) -> Scratch:
    """Scratch space for one job."""
    chain, machine = compile_chain(compartments.process)
    return blank_scratch(compartments, machine, len(chain.edges) + chain.outcomes + 1, signal)


def chain_steps(
    plan: Plan,
    compartments: Compartments,
    per_bin: int,
    start: Array,
    runs: Array,
    keys: Array,
    signal: Array,
) -> Stepped:
    """Make runs, given as rows of (case, strategy), from people by (run or 1, base, replicate).

    `keys` seeds each (run, replicate). If it is empty, expected numbers are moved.
    """
    model, chain = plan.model, compile_chain(compartments.process)[0]
    layout = lay_out(compartments, math.ceil(plan.end / per_bin))
    count, replicates, outputs = len(runs), start.shape[2], np.append(plan.outputs, np.inf)
    weights, spans = blank_weights(plan)
    course = Course(int(plan.end), per_bin, outputs, spans, weights[0], private(layout.bins))
    arrays = Runs(
        values=plan.constants(runs),
        keys=keys,
        start=np.ascontiguousarray(start),
        mass=private(2, layout.size, replicates),
        oldest=private(len(layout.bases)).view(np.int64),
        left=private(replicates),
        each=private(chain.outcomes + len(model.tallied)),
        occupancy=private(count, len(outputs), len(chain.states), replicates),
        moves=private(count, len(outputs), len(chain.edges) + len(model.tallied), replicates),
        totals=private(count, chain.outcomes, replicates),
        census=private(count, len(outputs), model.group_count, census_width(model), replicates),
    )
    scratch = chain_scratch(compartments, signal)
    try:
        advance(chain, layout, scratch, course, arrays)
    except Invalid:
        raise fault_in(plan, scratch.report, *runs[int(scratch.report[CASE])]) from None
    occupancy, moves, totals, census = (np.moveaxis(array, -1, 1) for array in arrays[-4:])
    flows = Stoichiometry(compartments.process).by_flow(moves)
    return Stepped(occupancy[:, :, :-1], flows, totals, census[:, :, :-1])
