"""Writes the machine code that steps one model's expected numbers, for several runs side by side.

For each block of runs, it takes each date in turn, and at each date every base. A tunnel has a
compartment for each entry, from the oldest that holds anyone. Most tunnels are stepped in place.
Other bases can be joined while they are being left, so they have two copies: for even and odd
dates.
"""

import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

from multistate._arrays import Array
from multistate.compiler.emit import DOUBLE
from multistate.compiler.lanes.axes import MASS, Axes
from multistate.compiler.lanes.loops import Compiled, Index, Nest
from multistate.compiler.process import Process
from multistate.engines.compartments.stepped.terms import (
    NEWEST,
    SAME,
    Kind,
    Terms,
    arriving,
    terms_of,
)
from multistate.engines.contract import PROGRESS, STOP
from multistate.expressions.nodes import Node
from multistate.model.parameters import constants

_COMPILING = threading.Lock()  # Otherwise every worker would write the same kernel.


class Arrays(NamedTuple):
    """What the kernel is given. Bases are in order of kind, and a * marks a last axis of lanes."""

    sizes: Array  # blocks, grid points, compartments, rows of output
    firsts: Array  # by kind: its first base; and then the number of bases
    rows: Array  # by (base, slot)
    cells: Array  # by (base, even or odd date): its first compartment
    is_tunnel: Array  # by base
    first_links: Array  # by base
    targets: Array  # by link: a base
    first_inflows: Array  # by stream of arrivals; and then the number of inflows
    inflow_targets: Array
    inflow_shares: Array
    spans: Array  # by date
    goes_on: Array  # by date
    occupancy_rows: Array  # by date: where its people are added
    flow_rows: Array  # by date: where the moves of its step are added
    values: Array  # by (block, constant, *)
    start: Array  # by (block, base, *)
    mass: Array  # by (compartment, *)
    oldest: Array  # by base: the earliest entry that may hold anyone
    occupancy: Array  # by (block, row, state, *)
    flows: Array  # by (block, row, flow, *)
    totals: Array  # by (block, outcome, *)
    signal: Array


def compile_lanes(
    process: Process, kinds: tuple[Kind, ...], in_place: tuple[bool, ...], lanes: int, flows: bool
) -> Compiled:
    """The kernel for some kinds of base, compiled once."""

    def write() -> Compiled:
        terms = [terms_of(process, kind, flows=flows) for kind in kinds]
        return _Writer(process, kinds, terms, in_place, lanes).write()

    with _COMPILING:
        return process.model.cached(("lanes", process.step, kinds, in_place, lanes, flows), write)


class _Writer:
    def __init__(
        self,
        process: Process,
        kinds: Sequence[Kind],
        terms: Sequence[Terms],
        in_place: Sequence[bool],
        lanes: int,
    ) -> None:
        self._process, self._model = process, process.model
        self._kinds, self._terms, self._in_place = kinds, terms, in_place
        self._constants, self._arriving = constants(self._model), arriving(process)
        self._roots = [[*own.by_bin, *own.by_base] for own in terms] + [self._arriving]
        self._nest = nest = Nest(Arrays._fields, self._roots, self._load, lanes)
        self._zero = nest.emitter.constant(0)
        self._blocks, nest.points, self._size, self._rows = (
            nest.integer("sizes", index) for index in range(4)
        )

    def write(self) -> Compiled:
        nest = self._nest
        nest.fill_tables(self._count, by_run=False)
        with nest.loop(0, self._blocks) as nest.at[Axes.RUN]:
            nest.fill_tables(self._count, by_run=True)
            self._begin()
            with nest.loop(0, nest.points) as nest.at[Axes.DATE]:
                self._heed()
                shared = [root for roots in self._roots for root in roots]
                nest.hoist(shared, Axes.RUN | Axes.DATE, inputs=False)
                self._admit()
                for nest.kind in range(len(self._kinds)):
                    with nest.loop(0, self._count(nest.kind)) as nest.at[Axes.BASE]:
                        self._step()
        return nest.compile()

    def _count(self, kind: int) -> Index:
        return self._nest.integer("firsts", kind + 1) - self._nest.integer("firsts", kind)

    def _base(self) -> Index:
        return self._nest.integer("firsts", self._nest.kind) + self._nest.at[Axes.BASE]

    def _cell(self, base: Index, *, later: int) -> Index:
        """A base's first compartment, at this date or the next."""
        return self._nest.integer("cells", base * 2 + ((self._nest.at[Axes.DATE] + later) & 1))

    def _row(self, rows: str, width: int) -> Index:
        """Where this date's row of an array of output begins."""
        nest = self._nest
        return (nest.at[Axes.RUN] * self._rows + nest.integer(rows, nest.at[Axes.DATE])) * width

    def _load(self, node: Node) -> Any:
        nest = self._nest
        if node.op == "slot":
            return nest.number("rows", self._base() * self._process.width + node.value)
        if node.op == "dated":
            return nest.number(node.value, nest.at[Axes.DATE])
        first = nest.at[Axes.RUN] * len(self._constants)
        return nest.get("values", first + self._constants.index(node))

    def _begin(self) -> None:
        nest, bases = self._nest, self._nest.integer("firsts", len(self._kinds))
        with nest.loop(0, self._size) as cell:
            nest.set("mass", cell, self._zero)
        with nest.loop(0, bases) as base:
            people = nest.get("start", nest.at[Axes.RUN] * bases + base)
            nest.set("mass", nest.integer("cells", base * 2), people)
            nest.set_integer("oldest", base, nest.index(0))

    def _heed(self) -> None:
        """Return if asked to stop, and say how far the work has come."""
        nest, builder = self._nest, self._nest.builder
        stop = builder.load_atomic(nest.address("signal", STOP, DOUBLE), "monotonic", 8)
        with builder.if_then(builder.fcmp_ordered("!=", stop, DOUBLE(0)), likely=False):
            builder.ret_void()
        done = nest.at[Axes.RUN] * nest.points + nest.at[Axes.DATE]
        share = builder.fdiv(
            *(builder.sitofp(count.value, DOUBLE) for count in (done, self._blocks * nest.points))
        )
        builder.store(share, nest.address("signal", PROGRESS, DOUBLE))

    def _admit(self) -> None:
        """Add those who arrive during the step, who are there from its end."""
        nest, model = self._nest, self._model
        for stream, mean in enumerate(map(nest.value, self._arriving)):
            first, last = (nest.integer("first_inflows", stream + side) for side in range(2))
            flow = model.flows.index(model.arrivals[stream].name)
            nest.add("flows", self._row("flow_rows", len(model.flows)) + flow, mean)
            with nest.loop(first, last) as inflow:
                base = nest.integer("inflow_targets", inflow)
                entry = nest.integer("is_tunnel", base) * (nest.at[Axes.DATE] + 1)
                people = nest.builder.fmul(mean, nest.number("inflow_shares", inflow))
                nest.add("mass", self._cell(base, later=1) + entry, people)

    def _step(self) -> None:
        """Count and value a base's people at this date, and make the step from it."""
        nest, model, base = self._nest, self._model, self._base()
        kind, terms = self._kinds[nest.kind], self._terms[nest.kind]
        link = nest.integer("first_links", base)
        targets = [nest.integer("targets", link + route.exit) for route in terms.routes]
        if kind.clocks:
            self._sweep(base, targets)
        else:
            self._stay(self._cell(base, later=0), self._cell(base, later=1))
        for route, target in zip(terms.routes, targets, strict=True):
            if route.landing != SAME:
                entry = nest.at[Axes.DATE] + 1 if route.landing == NEWEST else 0
                nest.add("mass", self._cell(target, later=1) + entry, nest.value(route.people))
        row = self._row("occupancy_rows", len(model.states))
        nest.add("occupancy", row + kind.state, nest.value(terms.present))
        row = self._row("flow_rows", len(model.flows))
        for flow, people in terms.flows:
            nest.add("flows", row + flow, nest.value(people))
        row = nest.at[Axes.RUN] * len(model.outcomes)
        for outcome, amount in terms.totals:
            nest.add("totals", row + outcome, nest.value(amount))

    def _stay(self, here: Index, after: Index) -> None:
        """Read a compartment's people, and keep those who do not leave."""
        nest = self._nest
        nest.emitter.values[MASS] = nest.get("mass", here)
        staying = nest.value(self._terms[nest.kind].staying)
        if self._in_place[nest.kind]:
            nest.set("mass", here, staying)
        else:
            nest.set("mass", here, self._zero)
            nest.add("mass", after, staying)

    def _sweep(self, base: Index, targets: list[Index]) -> None:
        """Step each bin of a tunnel, and find its sums."""
        nest, builder, terms = self._nest, self._nest.builder, self._terms[self._nest.kind]
        date, oldest = nest.at[Axes.DATE], nest.integer("oldest", base)
        here, after = self._cell(base, later=0), self._cell(base, later=1)
        carried = []
        for route, target in zip(terms.routes, targets, strict=True):
            if route.landing == SAME:
                carried.append((self._cell(target, later=1), route.people))
                known = nest.integer("oldest", target)
                earlier = builder.select(oldest < known, oldest.value, known.value)
                nest.set_integer("oldest", target, Index(builder, earlier))
        nest.hoist(terms.by_bin, ~Axes.BIN, inputs=True)
        sums = [self._zero] * len(parts := terms.sums)
        with nest.loop(oldest, date + 1, sums) as entry:
            nest.at[Axes.ENTRY], nest.at[Axes.LAG] = entry, date - entry
            self._stay(here + entry, after + entry)
            for first, people in carried:
                nest.add("mass", first + entry, nest.value(people))
            sums[:] = [
                builder.fadd(total, nest.value(part.value))
                for total, part in zip(sums, parts, strict=True)
            ]
        nest.emitter.values.update(zip(parts, sums, strict=True))
        # One bin opens in each step, so to close one is enough to keep pace.
        is_empty = builder.fcmp_ordered("==", nest.get("mass", after + oldest), self._zero)
        with builder.if_then(nest.emitter.everywhere(is_empty)):
            nest.set_integer("oldest", base, oldest + 1)
