"""The expected number of people in each compartment, in fixed steps: the mean of `micro`."""

from functools import partial

import numpy as np

from multistate._arrays import Array
from multistate.engines.compartments.builder import by_base, expected_start, initial_amounts
from multistate.engines.compartments.stepped.solver import Stepper
from multistate.engines.contract import Plan, Tally, Work, batches, blank_tally

_JOB_WORK = 2_000_000  # compartments times steps


def prepare(plan: Plan) -> Work:
    """Make the compartments, and gather samples of the parameters into batches."""
    stepper = Stepper(plan)
    cases = batches(len(plan.samples), max(_JOB_WORK // max(stepper.work, 1), 1))
    return stepper.work_of([partial(_run, stepper, batch) for batch in cases])


def _run(stepper: Stepper, cases: range, signal: Array) -> Tally:
    plan = stepper.plan
    tally = blank_tally(plan, cases, float)
    for compartments, runs in stepper.builder.classes(cases):
        people = expected_start(plan, compartments)
        start = by_base(compartments, people)[:, :, None]
        done = stepper.step(compartments, start, runs, np.empty((0, 0), np.uint64), signal)
        initial = initial_amounts(plan, compartments, people, runs)
        totals = done.totals[:, 0] + initial
        tally.put(runs, done.occupancy[:, 0], done.flows[:, 0], totals, done.census[:, 0])
    return tally
