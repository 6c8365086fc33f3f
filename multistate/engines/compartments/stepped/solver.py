"""Chooses the groups and bins of a stepped run, and hands its compartments to the kernel."""

import math
from collections.abc import Sequence

from multistate._arrays import Array
from multistate.compiler.compartments import MOST_COMPARTMENTS, Compartments
from multistate.engines.compartments.builder import CompartmentBuilder
from multistate.engines.compartments.layout import Scratch, lay_out
from multistate.engines.compartments.stepped.chain import compile_chain
from multistate.engines.compartments.stepped.stepping import Stepped, chain_scratch, chain_steps
from multistate.engines.contract import Job, Plan, Work
from multistate.engines.runtime.outputs import Stoichiometry
from multistate.expressions import units

# Compartments times steps that a default run may take: a few seconds' work.
_BUDGET = 100_000_000
_ENOUGH_BINS = 128


class Stepper:
    """Chooses the groups and bins of a run, and steps its compartments."""

    def __init__(self, plan: Plan) -> None:
        assert plan.grid is not None
        self.plan, steps = plan, plan.grid.steps
        enough = min(plan.bins or _ENOUGH_BINS, steps)
        self.builder = CompartmentBuilder(
            plan, lambda found: found.occupied(enough) * steps <= _BUDGET
        )
        self.chain = compile_chain(self.builder.process)[0]
        self.stoichiometry = Stoichiometry(self.builder.process)
        first = self.builder.first
        self.per_bin = math.ceil(steps / plan.bins) if plan.bins else _steps_per_bin(first, steps)
        self.bins = math.ceil(steps / self.per_bin)
        self.work = lay_out(first, self.bins).size * steps
        self.notes = first.notes()
        self.is_binned = self.per_bin > 1 and bool(first.dimensions.any())
        if self.is_binned:
            width = units.in_words(self.per_bin * plan.grid.step, plan.model.time_unit)
            self.notes.append(
                f"Clocks that begin within the same {width} are taken to begin together, in "
                f"{self.bins:,} bins. With bins={steps} this is exact."
            )

    def work_of(self, jobs: Sequence[Job]) -> Work:
        """The work of a run that is made up of `jobs`."""
        return Work(
            jobs, self.notes, self.builder.approximate, self.bins if self.is_binned else None
        )

    def scratch(self, compartments: Compartments, signal: Array) -> Scratch:
        """Scratch space for one job."""
        return chain_scratch(compartments, signal)

    def step(
        self, compartments: Compartments, start: Array, runs: Array, keys: Array, signal: Array
    ) -> Stepped:
        """Make runs, given as rows of (case, strategy), from people by (run, base, replicate)."""
        return chain_steps(self.plan, compartments, self.per_bin, start, runs, keys, signal)


def _steps_per_bin(compartments: Compartments, steps: int) -> int:
    """One if that is affordable. An odd number keeps the middle of each bin on the grid."""
    allowed = max(_BUDGET / steps, 2 * len(compartments.states))
    per_bin = 1
    while per_bin < steps and (
        compartments.occupied(bins := math.ceil(steps / per_bin)) > allowed
        or compartments.size(bins) > MOST_COMPARTMENTS
    ):
        per_bin += 2 * (1 + per_bin // 16)
    return per_bin
