"""Compartments as arrays for kernels, and the work that all compartment engines share."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from multistate._arrays import Array
from multistate.compiler.compartments import (
    FIXED,
    MOST_COMPARTMENTS,
    MOST_DIMENSIONS,
    NOW,
    Compartments,
    expected_people,
    too_many,
)
from multistate.compiler.process import Process, T, slot
from multistate.compiler.program import Machine
from multistate.engines.contract import Plan
from multistate.engines.runtime.faults import (
    AT_START,
    CASE,
    STRATEGY,
    blank_report,
    describe,
    explain,
    in_case,
)
from multistate.engines.runtime.jit import Frame, Record, call, inline, load_constants, private
from multistate.errors import ModelError
from multistate.expressions import nodes
from multistate.expressions.evaluate import evaluate
from multistate.model.parameters import as_inputs, constants

DEFAULT_GROUPS = 4_096
_FEWEST_GROUPS = 64
_LINE = np.dtype([(name, "i8") for name in ("state", "first", "dimensions", "link")])
_LINK = np.dtype([(name, "i8") for name in ("line", "first", "now", "by_0", "by_1", "by_2")])
_INFLOW = np.dtype([("stream", "i8"), ("share", "f8"), *_LINK.descr])


class Network(NamedTuple):
    """Each line's compartments are consecutive, with its first dimension varying fastest."""

    lines: Array
    links: Array  # for each line's exits in turn
    inflows: Array  # for each line that arrivals join
    dimension_of: Array  # by (line, slot)
    bins: int
    size: int


class Bench(NamedTuple):
    """A job's scratch space: a row for each line, and what compiled functions need."""

    rows: Array
    shared: Array
    out: Array
    report: Array
    first_constant: int
    prepare: int
    derive: int
    signal: Array


def network(compartments: Compartments, bins: int) -> Network:
    """Number the compartments, for this many bins."""
    if (size := compartments.size(bins)) > MOST_COMPARTMENTS:
        raise too_many(f"{size:,} of them, against {MOST_COMPARTMENTS:,}")
    dimensions = compartments.dimensions
    lines = np.zeros(len(dimensions), _LINE)
    sizes = bins**dimensions
    exits = np.array([len(ways) for ways in compartments.process.exits])[compartments.states]
    lines["state"], lines["dimensions"] = compartments.states, dimensions
    lines["first"], lines["link"] = sizes.cumsum() - sizes, exits.cumsum() - exits

    def connect(table: Array, targets: Array, origins: Array) -> Array:
        powers = np.arange(MOST_DIMENSIONS)
        strides = np.where(powers < dimensions[targets, None], float(bins) ** powers, 0).astype(int)
        table["line"], table["first"] = targets, lines["first"][targets]
        for name, origin in (("now", NOW), ("by_0", 0), ("by_1", 1), ("by_2", 2)):
            table[name] = (strides * (origins == origin)).sum(axis=1)
        return table

    links = connect(
        np.zeros(exits.sum(), _LINK), compartments.links[:, 0], compartments.links[:, 1:]
    )
    inflows = [np.zeros(0, _INFLOW)]
    for stream, inlet in enumerate(compartments.arrivals):
        shares = np.bincount(inlet.lines[:, 0], inlet.people.weights)
        targets = np.flatnonzero(shares)
        table = connect(
            np.zeros(len(targets), _INFLOW), targets, np.full((1, MOST_DIMENSIONS), NOW)
        )
        table["stream"], table["share"] = stream, shares[targets]
        inflows.append(table)
    return Network(lines, links, np.concatenate(inflows), compartments.dimension_of, bins, size)


def bench(compartments: Compartments, machine: Machine, out_size: int, signal: Array) -> Bench:
    """Fresh scratch space."""
    rows = private(len(compartments.rows), machine.row_width)
    rows[:, : compartments.rows.shape[1]] = compartments.rows
    report = blank_report(machine.row_width, len(compartments.process.exits))
    shared, out = private(machine.shared_size), private(out_size)
    return Bench(
        rows, shared, out, report, machine.first_constant, machine.prepare, machine.derive, signal
    )


@inline
def line_frame(bench: Bench, line: int) -> Frame:
    """The frame for the people of one line."""
    return Frame(bench.rows[line], bench.shared, bench.out, bench.report)


@inline
def load_parameters(bench: Bench, values: Array) -> None:
    """Take new parameter values, and work out what follows from them for each line."""
    frame = Frame(bench.out, bench.shared, bench.out, bench.report)
    load_constants(frame, values, bench.first_constant, bench.prepare)
    for line in range(len(bench.rows)):
        call(bench.derive, line_frame(bench, line), 0.0, 0.0)


@inline
def reach(net: Network, line: Record, now: int) -> int:
    """How many of a line's compartments to look at, when bin `now` is the latest to have opened."""
    count = now + 1 if line.dimensions else 1
    for _ in range(1, line.dimensions):
        count *= net.bins
    return count


@inline
def bins_of(net: Network, line: Record, offset: int) -> tuple[int, int, int]:
    """The bin in each dimension of a line's compartment."""
    if line.dimensions < 2:
        return offset, 0, 0
    return offset % net.bins, offset // net.bins % net.bins, offset // net.bins // net.bins


@inline
def set_clocks(
    net: Network, row: Array, line: int, bins: tuple[int, int, int], starts: Array
) -> None:
    """Write into a line's row the time at which each of its binned clocks began."""
    for position in range(net.dimension_of.shape[1]):
        if net.dimension_of[line, position] != FIXED:
            row[position] = starts[bins[net.dimension_of[line, position]]]


@inline
def destination(link: Record, bins: tuple[int, int, int], now: int) -> int:
    """The compartment that a link leads to."""
    carried = link.by_0 * bins[0] + link.by_1 * bins[1] + link.by_2 * bins[2]
    return link.first + link.now * now + carried


class Grouping:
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


def by_line(compartments: Compartments, people: Array) -> Array:
    """People by (run, line), from people by (run, representative, starting state)."""
    lines = compartments.start.lines
    return _gathered(people[:, lines >= 0], lines[lines >= 0], len(compartments.states))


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
    amounts = plan.model.kept(("initial", plan.step), compartments.process.initial_amounts)
    possible = compartments.start.lines >= 0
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
