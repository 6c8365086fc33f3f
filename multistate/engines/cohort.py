"""The expected number of people in each compartment, in fixed steps: the mean of `micro`."""

from functools import partial

from multistate._arrays import Array
from multistate.engines.compartments.builder import by_base, expected_start, initial_amounts
from multistate.engines.compartments.stepped.expected import expected_steps, work_of
from multistate.engines.compartments.stepped.solver import Stepper
from multistate.engines.contract import Plan, Tally, Work, batches, blank_tally

_JOB_WORK = 50e6  # nanoseconds


def prepare(plan: Plan) -> Work:
    """Make the compartments, and gather samples of the parameters into batches."""
    stepper = Stepper(plan)
    work = work_of(plan, stepper.builder.first, stepper.per_bin)
    cases = batches(len(plan.samples), max(int(_JOB_WORK / max(work, 1)), 1))
    return stepper.work_of([partial(_run, stepper, batch) for batch in cases])


def _run(stepper: Stepper, cases: range, signal: Array) -> Tally:
    plan = stepper.plan
    tally = blank_tally(plan, cases, float)
    for compartments, runs in stepper.builder.classes(cases):
        people = expected_start(plan, compartments)
        start = by_base(compartments, people)
        done = expected_steps(plan, compartments, stepper.per_bin, start, runs, signal)
        totals = done.totals + initial_amounts(plan, compartments, people, runs)
        tally.put(runs, done.occupancy, done.flows, totals, done.census)
    return tally
