"""Makes a run's compartments, and puts the starting people into them."""

from collections.abc import Callable, Iterator

import numpy as np

from multistate._arrays import Array
from multistate.compiler.compartments import (
    Compartments,
    expected_people,
)
from multistate.compiler.process import Process, T, slot
from multistate.engines.contract import Plan
from multistate.engines.runtime.faults import (
    AT_START,
    CASE,
    STRATEGY,
    describe,
    explain,
    in_case,
)
from multistate.errors import ModelError
from multistate.expressions import nodes
from multistate.expressions.evaluate import evaluate
from multistate.model.parameters import as_inputs, constants

DEFAULT_GROUPS = 4_096
_FEWEST_GROUPS = 64


class CompartmentBuilder:
    """Makes a run's compartments, once for each set of the parameters that the population reads.

    Unless `groups` is given, it is lowered until `is_affordable` holds.
    """

    def __init__(self, plan: Plan, is_affordable: Callable[[Compartments], bool]) -> None:
        model = plan.model
        self.plan, self.process = plan, Process.of(model, plan.step)
        drawing = [item.node for entrants in model.entrants for item in entrants.expressions()]
        read = set(nodes.walk([*drawing, *(x for event in model.events for x in event.reads)]))
        self._read = [index for index, node in enumerate(constants(model)) if node in read]
        self._groups = plan.groups or DEFAULT_GROUPS
        self.first = self._make(0, 0)
        while not (plan.groups or is_affordable(self.first)) and self._groups > _FEWEST_GROUPS:
            self._groups //= 2
            self.first = self._make(0, 0)

    @property
    def approximate(self) -> int | None:
        """The limit on the number of representatives, if they approximate the population."""
        return None if self.first.is_exact else self._groups

    def classes(self, cases: range) -> Iterator[tuple[Compartments, Array]]:
        """Each set of compartments, with the runs that share it as rows of (case, strategy)."""
        plan = self.plan
        values = plan.values[plan.samples[cases]][:, :, self._read]
        case, strategy = np.indices(values.shape[:2]).reshape(2, -1)
        _, kind = np.unique(values.reshape(len(case), -1), axis=0, return_inverse=True)
        for number in range(kind.max() + 1):
            chosen = np.flatnonzero(kind == number)
            here = (case[chosen[0]], strategy[chosen[0]])
            is_first = (values[here] == plan.values[plan.samples[0], 0, self._read]).all()
            made = self.first if is_first else self._make(cases[here[0]], here[1])
            yield made, np.column_stack([case[chosen] + cases.start, strategy[chosen]])

    def _make(self, case: int, strategy: int) -> Compartments:
        plan = self.plan
        inputs = as_inputs(plan.model, plan.values[plan.samples[case], strategy])
        try:
            return Compartments(self.process, inputs, groups=self._groups, scramble=plan.scramble)
        except ModelError as error:
            raise in_case(plan, error, case, strategy) from None


def expected_start(plan: Plan, compartments: Compartments) -> Array:
    """The expected people by (1, representative, starting state)."""
    start, placed = compartments.start, dict(plan.model.population.counts)
    return expected_people(start.people.weights, start.shares, start.states, placed, plan.size)[
        None
    ]


def by_base(compartments: Compartments, people: Array) -> Array:
    """People by (run, base), from people by (run, representative, starting state)."""
    bases = compartments.start.bases
    return _gathered(people[:, bases >= 0], bases[bases >= 0], len(compartments.states))


def _gathered(people: Array, kinds: Array, count: int) -> Array:
    """The sums of the columns of each kind."""
    cells = np.arange(len(people))[:, None] * count + kinds
    sums = np.bincount(cells.ravel(), people.ravel(), len(people) * count)
    return sums.reshape(len(people), count).astype(float)


def initial_amounts(plan: Plan, compartments: Compartments, people: Array, runs: Array) -> Array:
    """Totals at time 0 by (run, outcome), for people by (run or 1, representative, state)."""
    totals = np.zeros((len(runs), len(plan.model.outcomes)))
    if all(outcome.initial.node is nodes.ZERO for outcome in plan.model.outcomes):
        return totals
    amounts = plan.model.cached(("initial", plan.step), compartments.process.initial_amounts)
    possible = compartments.start.bases >= 0
    rows, kind = np.unique(compartments.start.rows[possible], axis=0, return_inverse=True)
    counts = _gathered(people[:, possible], kind, len(rows))
    inputs = as_inputs(plan.model, plan.constants(runs)[:, None, :]) | {T: 0.0}
    inputs |= {slot(index): column for index, column in enumerate(rows.T)}
    for outcome, amount in enumerate(amounts):
        values = np.broadcast_to(
            np.where(counts, evaluate(amount, inputs), 0), (len(runs), len(rows))
        )
        for run, row in np.argwhere(~np.isfinite(values))[:1]:
            raise fault_in(plan, describe(AT_START, rows[row], len(plan.model.states)), *runs[run])
        totals[:, outcome] = (values * counts).sum(axis=1)
    return totals


def fault_in(plan: Plan, report: Array, case: int, strategy: int) -> ModelError:
    """The error for a kernel's report about a compartment."""
    report[CASE], report[STRATEGY] = case, strategy
    return explain(plan, report, grouped=True)
