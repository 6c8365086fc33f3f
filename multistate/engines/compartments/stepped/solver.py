"""The bins of a stepped run, from coarse ones to one for each step."""

import math
from collections.abc import Callable

from multistate._arrays import Array
from multistate.compiler.compartments import MOST_COMPARTMENTS, Compartments
from multistate.engines.compartments.layout import check_count
from multistate.engines.compartments.solution import Solution
from multistate.engines.compartments.stepped.expected import expected_steps, work_of
from multistate.engines.contract import Plan
from multistate.expressions import units

# Nanoseconds that a bin for each step may take without a look at coarser ones: where that makes the
# answer exact, and where the groups have yet to be refined.
_EXACT_WORK, _SLIGHT_WORK = 6e9, 5e6
_FEWEST_BINS = {1: 64, 2: 16, 3: 8}  # by the number of dimensions


class StepMethod:
    """The `Method` of `cohort`, by which `leap` chooses its bins too."""

    def __init__(
        self, plan: Plan, work: Callable[[Plan, Compartments, int], float] = work_of
    ) -> None:
        assert plan.grid is not None
        self._plan, self._work, self._step, steps = plan, work, plan.grid.step, plan.grid.steps
        # Steps in a bin, by level. An odd number keeps the middle of each bin on the grid.
        self.widths = [math.ceil(steps / plan.bins) if plan.bins else 1]
        while len(self.widths) < 2 or self.widths[0] * min(_FEWEST_BINS.values()) < steps:
            self.widths.insert(0, 2 * self.widths[0] + 1)

    def bins(self, level: int) -> int:
        return math.ceil(self._plan.end / self.widths[level])

    def levels(self, compartments: Compartments, *, is_final: bool) -> tuple[range, bool]:
        count, dimensions = len(self.widths), int(compartments.dimensions.max())
        finest = range(count - 1, count)
        if dimensions == 0 or (self._plan.bins and self.widths[-1] == 1):
            return finest, True
        if self._plan.bins:
            check_count(compartments, self.bins(count - 1))
            return range(count - 2, count), False
        fitting = sum(compartments.size(self.bins(x)) <= MOST_COMPARTMENTS for x in range(count))
        most = _EXACT_WORK if is_final else _SLIGHT_WORK
        if fitting == count and self._work(self._plan, compartments, 1) <= most:
            return finest, True
        first = sum(self.bins(level) < _FEWEST_BINS[dimensions] for level in range(count))
        return range(max(min(first, fitting - 2), 0), max(fitting, 2)), fitting == count

    def solve(
        self, compartments: Compartments, start: Array, runs: Array, level: int, signal: Array
    ) -> Solution:
        plan, width = self._plan, self.widths[level]
        done = expected_steps(plan, compartments, width, start, runs, signal)
        cost = self._work(plan, compartments, width)
        memory = compartments.size(self.bins(level)) / MOST_COMPARTMENTS
        return Solution(
            done.occupancy, done.flows, done.totals, done.census, cost=cost, memory=memory
        )

    def notes(self, compartments: Compartments, level: int) -> list[str]:
        if self.widths[level] == 1 or not compartments.dimensions.any():
            return []
        width = units.in_words(self.widths[level] * self._step, self._plan.model.time_unit)
        return [
            f"Clocks that begin within the same {width} are taken to begin together, in "
            f"{self.bins(level):,} bins. With bins={self._plan.end:.0f} this is exact."
        ]
