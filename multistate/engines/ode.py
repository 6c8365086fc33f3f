"""The expected number of people in each compartment, in continuous time: the mean of `des`.

The equations are solved on ever finer meshes (see `flowing`). Richardson's extrapolation removes
the leading error, and the gap between successive answers estimates what is left.
"""

import math
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from multistate._arrays import Array
from multistate.compiler.compartments import MOST_COMPARTMENTS, Compartments
from multistate.engines.compartments.builder import (
    CompartmentBuilder,
    by_base,
    expected_start,
    fault_in,
    initial_amounts,
)
from multistate.engines.compartments.integral.midpoint import Flow, Mesh, carry
from multistate.engines.compartments.integral.system import compile_system
from multistate.engines.compartments.layout import blank_scratch, lay_out
from multistate.engines.contract import (
    PROGRESS,
    Plan,
    Tally,
    Work,
    batches,
    blank_tally,
    census_width,
)
from multistate.engines.runtime.faults import Invalid, in_case
from multistate.engines.runtime.jit import private
from multistate.engines.runtime.outputs import Stoichiometry
from multistate.errors import ModelError

# Compartments times cells that one mesh may take by default: a few seconds' work.
_BUDGET = 5_000_000
_COARSEST, _GRADED, _ENOUGH_BINS = 32, 8, 256
_TOLERANCE, _TOLERANCE_WITH_CLOCKS, _INTOLERABLE = 1e-8, 1e-6, 0.02
_INSTANT = 1e-9  # of the run's length
_MOST_CROWDS = 400
Solution = tuple[Array, ...]  # occupancy, moves, totals and the census


def prepare(plan: Plan) -> Work:
    """Make the compartments, with a job for each sample of the parameters."""
    solver = _Solver(plan)
    jobs = [partial(solver.run, cases) for cases in batches(len(plan.samples), 1)]
    return Work(jobs, solver.notes, solver.builder.approximate)


class _Solver:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        bins = plan.bins or _ENOUGH_BINS
        self.builder = CompartmentBuilder(
            plan, lambda found: found.occupied(bins) * bins <= _BUDGET
        )
        self.system, self.machine, notes = compile_system(self.builder.process)
        self.stoichiometry = Stoichiometry(self.builder.process)
        self.notes = [*self.builder.first.notes(), *notes]
        self.instant = _INSTANT * plan.end

    def run(self, cases: range, signal: Array) -> Tally:
        plan, worst = self.plan, 0.0
        tally, rougher = (blank_tally(plan, cases, float) for _ in range(2))
        for compartments, runs in self.builder.classes(cases):
            people = expected_start(plan, compartments)
            initial = initial_amounts(plan, compartments, people, runs)
            for run, amounts in zip(runs, initial, strict=True):
                cross = partial(
                    self._cross, compartments, by_base(compartments, people)[0], run, signal
                )
                *solutions, error = self._refine(compartments, cross)
                if error > _INTOLERABLE and not plan.bins:
                    raise in_case(plan, _unresolved(error), *run)
                for into, solution in zip((tally, rougher), solutions, strict=True):
                    present, moves, totals, census = solution
                    flows = np.maximum(self.stoichiometry.by_flow(moves[None, None])[0, 0], 0)
                    present, census = np.maximum(present[:-1], 0), np.maximum(census[:-1], 0)
                    into.put(run, present, flows, totals + amounts, census)
                worst = max(worst, error)
                signal[PROGRESS] += 1 / len(plan.strategies)
        return replace(tally, error=worst, rougher=rougher if len(plan.samples) == 1 else None)

    def _refine(
        self, compartments: Compartments, cross: "partial[Flow]"
    ) -> tuple[Solution, Solution, float]:
        """Halve the cells until the answer settles, or the work allowed is spent.

        Gives the last answer, the one before, and the estimated error.
        """
        points, flow = self._coarsest(compartments, cross)
        tolerance = _TOLERANCE_WITH_CLOCKS if compartments.dimensions.any() else _TOLERANCE
        best = coarse = _solution(flow)
        halvings = 0
        while True:
            points = np.insert(points, range(1, len(points)), (points[:-1] + points[1:]) / 2)
            flow, previous, halvings = cross(points), best, halvings + 1
            fine = _solution(flow)
            best = tuple(new + (new - old) / 3 for new, old in zip(fine, coarse, strict=True))
            coarse, people = fine, max(best[0].sum(axis=1).max(), 1e-300)
            error = max(_gap(best, previous), flow.stranded[0] / people)
            cells = len(points) - 1
            if self.plan.bins:
                is_done = cells >= self.plan.bins
            else:
                # Two meshes can agree by chance, so a third is tried where it can be had at all.
                is_done = (halvings > 1 and error <= tolerance) or not _fits(
                    compartments, 2 * cells, _BUDGET if halvings > 1 else 4 * _BUDGET
                )
            if is_done:
                return best, previous, error

    def _coarsest(self, compartments: Compartments, cross: "partial[Flow]") -> tuple[Array, Flow]:
        """A mesh through the output times, graded towards 0, where hazards may have poles.

        When a fixed wait sends many people on at one moment, that moment gets a cell of its own.
        """
        plan = self.plan
        width = plan.end / min(_COARSEST, max((plan.bins or math.inf) // 4, 1))
        stops = np.unique([0.0, *plan.outputs, plan.end])
        parts = [
            np.linspace(a, b, math.ceil((b - a) / width - 1e-9) + 1) for a, b in pairwise(stops)
        ]
        points = np.unique(np.concatenate([stops, *parts]))
        points = np.union1d(points, points[1] / 2.0 ** np.arange(1, _GRADED + 1))
        spent = 0.0
        for _ in range(_MOST_CROWDS):
            flow = cross(points)
            spent += compartments.occupied(len(points)) * len(points)
            moments = flow.crowds[flow.crowds[:, 1] > 0.02 * flow.mass.sum(), 0]
            if not len(moments) or spent > _BUDGET:
                return points, flow
            points = np.union1d(
                points, np.maximum(moments[:, None] + [-self.instant, self.instant], 0)
            )
        return points, cross(points)

    def _cross(
        self, compartments: Compartments, start: Array, run: Array, signal: Array, points: Array
    ) -> Flow:
        plan, system, cells = self.plan, self.system, len(points) - 1
        layout, width = lay_out(compartments, cells), len(system.edges) + system.outcomes + 1
        outputs = np.searchsorted(points, plan.outputs + 1.5 * self.instant, side="right") - 1
        mesh = Mesh(
            points, (points[:-1] + points[1:]) / 2, np.append(outputs, -1), 4 * self.instant
        )
        flow = Flow(
            mass=private(layout.size),
            after=private(layout.size),
            entering=private(layout.size),
            queue=np.zeros((layout.size + 1, 2), np.int64),
            ends=private(2).view(np.int64),
            work=private(3, width),
            occupancy=private(len(mesh.outputs), len(system.states)),
            moves=private(len(mesh.outputs), len(system.edges)),
            totals=private(system.outcomes),
            census=private(len(mesh.outputs), plan.model.group_count, census_width(plan.model)),
            stranded=private(1),
            crowds=private(cells, 2),
        )
        flow.mass[layout.bases["first"]] = start
        scratch = blank_scratch(compartments, self.machine, width, signal)
        try:
            carry(system, layout, scratch, plan.constants(run), mesh, flow)
        except Invalid:
            raise fault_in(plan, scratch.report, *run) from None
        return flow


def _solution(flow: Flow) -> Solution:
    return flow.occupancy, flow.moves, flow.totals, flow.census


def _fits(compartments: Compartments, cells: int, budget: float) -> bool:
    return (
        compartments.size(cells) <= MOST_COMPARTMENTS
        and compartments.occupied(cells) * cells <= budget
    )


def _gap(new: Solution, old: Solution) -> float:
    """The largest change, as a share of the population, of all moves or of the outcome."""
    people = max(new[0].sum(axis=1).max(), 1e-300)
    moved = np.abs((new[1] - old[1]).cumsum(axis=0)) / np.maximum(new[1].sum(axis=0), people)
    outcomes = np.abs(new[2] - old[2]) / np.maximum(np.abs(new[2]), 1e-9 * people)
    groups = np.abs(new[3] - old[3]) / np.maximum(new[3].sum(axis=1, keepdims=True), people)
    changes = (np.abs(new[0] - old[0]) / people, moved, outcomes, groups)
    return max(change.max(initial=0) for change in changes)


def _unresolved(error: float) -> ModelError:
    return ModelError(
        f"ode cannot solve this model accurately (the estimated error is {min(error, 1):.0%}): "
        "people move too fast for the length of the run. Shorten the run, raise bins, lower "
        "groups, or use des.",
        key="bins",
    )
