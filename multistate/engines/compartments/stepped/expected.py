"""Steps expected numbers by the quickest kernel that takes the model."""

import numpy as np

from multistate._arrays import Array
from multistate.compiler.compartments import Compartments
from multistate.engines.compartments.stepped.effort import chain_work, lane_work
from multistate.engines.compartments.stepped.lanes import fits_lanes, lane_steps
from multistate.engines.compartments.stepped.stepping import Stepped, chain_steps
from multistate.engines.contract import Plan


def expected_steps(
    plan: Plan, compartments: Compartments, per_bin: int, start: Array, runs: Array, signal: Array
) -> Stepped:
    """Make runs, given as rows of (case, strategy), from people by (run or 1, base).

    `per_bin` steps share a bin of each clock. Flows may be left at 0 unless the plan records them.
    Up to eight runs go side by side, so a multiple of eight is quickest. That changes no numbers.
    """
    if not fits_lanes(plan, compartments, per_bin):
        return general_steps(plan, compartments, per_bin, start, runs, signal)
    done, is_valid = lane_steps(plan, compartments, start, runs, signal)
    if not is_valid.all():
        # The general kernel stops at the invalid value, and tells who met it and when.
        own = start if len(start) == 1 else start[~is_valid]
        again = general_steps(plan, compartments, per_bin, own, runs[~is_valid], signal)
        done.occupancy[~is_valid], done.flows[~is_valid] = again.occupancy, again.flows
        done.totals[~is_valid] = again.totals
    return done


def general_steps(
    plan: Plan, compartments: Compartments, per_bin: int, start: Array, runs: Array, signal: Array
) -> Stepped:
    """As `expected_steps`, but always by the general kernel."""
    no_keys = np.empty((0, 0), np.uint64)
    done = chain_steps(plan, compartments, per_bin, start[:, :, None], runs, no_keys, signal)
    return Stepped(done.occupancy[:, 0], done.flows[:, 0], done.totals[:, 0], done.census[:, 0])


def work_of(plan: Plan, compartments: Compartments, per_bin: int) -> float:
    """About how many nanoseconds `expected_steps` takes for each run. No clock is read."""
    if fits_lanes(plan, compartments, per_bin):
        return lane_work(plan, compartments)
    return chain_work(plan, compartments, per_bin)
