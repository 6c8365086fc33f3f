"""Steps expected numbers by the quickest kernel that takes the model."""

import math

import numpy as np

from multistate._arrays import Array
from multistate.compiler.compartments import Compartments
from multistate.engines.compartments.stepped.stepping import Stepped, chain_steps
from multistate.engines.contract import Plan

_CHAIN_NANOSECONDS = 60.0  # for one compartment and one step


def expected_steps(
    plan: Plan, compartments: Compartments, per_bin: int, start: Array, runs: Array, signal: Array
) -> Stepped:
    """Make runs, given as rows of (case, strategy), from people by (run or 1, base).

    `per_bin` steps share a bin of each clock. Flows may be left at 0 unless the plan records them.
    """
    no_keys = np.empty((0, 0), np.uint64)
    done = chain_steps(plan, compartments, per_bin, start[:, :, None], runs, no_keys, signal)
    return Stepped(done.occupancy[:, 0], done.flows[:, 0], done.totals[:, 0], done.census[:, 0])


def work_of(plan: Plan, compartments: Compartments, per_bin: int) -> float:
    """About how many nanoseconds `expected_steps` takes for each run. No clock is read."""
    return _CHAIN_NANOSECONDS * compartments.occupied(math.ceil(plan.end / per_bin)) * plan.end
