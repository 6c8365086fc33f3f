"""Reads `[population]` and `[arrivals]`: who is there, and who joins."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from multistate._arrays import Array
from multistate.errors import ModelError, unknown
from multistate.files.sheet import Sheet
from multistate.model import nodes
from multistate.model.definition import Arrival, Entrants, Expression, Population, Register
from multistate.model.nodes import Node, leaf, substitute
from multistate.model.parse import parse, parse_number
from multistate.model.reading import PERSONAL, as_length, expression, forbid, state_index
from multistate.model.scope import RESERVED, Scope, Value, is_name
from multistate.model.source import Place
from multistate.model.spec import ArrivalSpec, PopulationSpec
from multistate.model.tables import open_sheet

_TOO_EARLY = "people are drawn before the run starts"


class PopulationReader:
    """Reads the population and then the arrivals, which inherit its attributes."""

    def __init__(self, spec: PopulationSpec, place: Place, scope: Scope) -> None:
        self._spec, self._place, self._scope = spec, place, scope
        self._columns: dict[str, Array] = {}
        self._texts = {"state"}
        self._attributes: dict[str, Expression] = {}
        self._written: dict[str, Node] = {}
        self._sheet: Sheet | None = None
        if spec.file is not None:
            self._sheet = open_sheet(spec.file, spec.where, place)
            self._declare_columns(self._sheet)
        elif spec.count or spec.where:
            raise place.error("count and where describe a file. Give one, or remove them.")
        for name in spec.attributes:
            if name not in scope.resolvers or scope.kinds[name] != "column":
                scope.declare(name, "attribute", place / "attributes" / name)
        for name, written in spec.attributes.items():
            self._attribute(name, written)
        self._shares = self._read_shares()
        self._duration = self._start("duration", spec.duration, place / "duration")
        self._clocks = self._read_clocks()

    def population(self) -> Population:
        """The people at time 0. Call this last, once every column in use has been read."""
        spec, place, sheet = self._spec, self._place, self._sheet
        counts = {
            state_index(name, place / "counts" / name, self._scope.states, key=True): count
            for name, count in spec.counts.items()
        }
        size, register = spec.size, None
        if sheet is not None:
            self._keep_other_columns(sheet)
            weights = _weights(sheet, spec.count)
            columns, texts = self._columns, frozenset(self._texts.intersection(self._columns))
            register = Register(sheet.file, sheet.digest, columns, texts, weights, sheet.lines)
            size = max(1, round(weights.sum())) if size is None else size
        elif size is None and spec.state is None and counts:
            size = sum(counts.values())
        entrants = Entrants(self._attributes, self._shares, self._duration, self._clocks)
        return Population(size, entrants, counts, register, self._written)

    def arrival(self, name: str, spec: ArrivalSpec, place: Place) -> Arrival:
        """A stream of arrivals. Attributes that it omits are drawn as for the population."""
        scope = self._scope
        target = state_index(spec.to, place / "to", scope.states)
        why = "it is the rate for the whole population"
        rate = expression(spec.rate, place / "rate", scope, without=PERSONAL, why=why)
        given = {}
        for attribute, written in spec.attributes.items():
            here = place / "attributes" / attribute
            if scope.kinds.get(attribute) not in ("attribute", "column"):
                message = unknown("attribute", attribute, self._attributes)
                raise here.error(f"{message} Arrivals have the population's attributes.", key=True)
            known, value = (
                scope.lookup(attribute),
                parse(written, here, scope, f"{name}.{attribute}"),
            )
            if known is None or (known.labels is None) != (value.labels is None):
                raise here.error("This mixes text and numbers. Use the kind the population has.")
            forbid([value.node], here, ("clock", "duration", "state", "count", "time"), _TOO_EARLY)
            if known.labels and value.labels:
                scope.values[attribute] = Value(known.node, known.labels | value.labels)
            given[attribute] = Expression(value.node, here)
        start = Expression(nodes.ZERO, place)
        entrants = Entrants(given, {target: Expression(nodes.ONE, place)}, start, {})
        return Arrival(name, target, rate, entrants)

    def completed(self, arrival: Arrival, needed: set[str]) -> Arrival:
        """`arrival` with every attribute. A file's column that nothing reads is left empty."""
        pending = {
            name: Expression(self._written.get(name, source.node), source.place)
            for name, source in self._attributes.items()
        } | dict(arrival.entrants.attributes)
        place = arrival.entrants.duration.place
        done: dict[Node, Node] = {}
        while ready := [
            name
            for name, source in pending.items()
            if leaf("attr", name) not in done
            and all(read in done for read in nodes.leaves([source.node], "attr"))
        ]:
            done.update(
                {leaf("attr", name): substitute(pending[name].node, done) for name in ready}
            )
        attributes = {}
        for name, source in pending.items():
            node = done.get(leaf("attr", name))
            if node is None or ("column" in node.ops and name in needed):
                raise place.error(
                    f"Arrivals have no value for {name!r}. Give it under attributes, without "
                    "reading itself or the population's file."
                )
            attributes[name] = Expression(nodes.NAN if "column" in node.ops else node, source.place)
        return replace(arrival, entrants=replace(arrival.entrants, attributes=attributes))

    def _declare_columns(self, sheet: Sheet) -> None:
        for name in sheet.cells:
            if name in ("state", "duration", self._spec.count):
                continue
            if name.lower() in ("state", "duration"):
                raise sheet.error(f"Rename the column {name!r} to {name.lower()!r}, or drop it.")
            if self._scope.kinds.get(name) == "clock" or name in RESERVED or not is_name(name):
                continue
            if name in self._scope.kinds:
                raise sheet.error(
                    f"The column {name!r} has the name of a {self._scope.kinds[name]}. Rename one."
                )
            self._scope.kinds[name] = "column"
            self._scope.resolvers[name] = partial(self._read_column, sheet, name)

    def _read_column(self, sheet: Sheet, name: str) -> Value:
        cells, labels = sheet.column(name), None
        if cells.dtype == object:
            labels = frozenset(cells)
            self._texts.add(name)
            codes = {label: self._scope.code(label) for label in sorted(labels)}
            cells = np.array([codes[cell] for cell in cells], dtype=float)
        self._columns[name] = cells
        self._attributes[name] = Expression(leaf("column", name), self._place / "file")
        return Value(leaf("attr", name), labels)

    def _keep_other_columns(self, sheet: Sheet) -> None:
        """Carry the columns that no expression reads into results, if they are complete."""
        for name in sheet.cells:
            if self._scope.kinds.get(name) == "column":
                try:
                    self._scope.lookup(name)
                except ModelError as error:
                    self._scope.remarks.append(
                        f"The unused column {name!r} of {sheet.file} is left out: see its line "
                        f"{error.line}."
                    )

    def _drawn(self, node: Node, place: Place, *also: str) -> Expression:
        """An expression in terms of columns and uniform numbers rather than attributes."""
        forbid([node], place, ("clock", "duration", "count", *also), _TOO_EARLY)
        known = {leaf("attr", name): source.node for name, source in self._attributes.items()}
        return Expression(substitute(node, {**known, nodes.TIME: nodes.ZERO}), place)

    def _attribute(self, name: str, written: float | str) -> None:
        place = self._place / "attributes" / name
        value = parse(written, place, self._scope, name)
        if name == "age" and value.labels is not None:
            raise place.error("age is a number of years. Give this text another name.")
        self._attributes[name] = self._drawn(value.node, place, "state")
        if name not in self._columns:
            self._written[name] = substitute(value.node, {nodes.TIME: nodes.ZERO})
        self._scope.values[name] = Value(leaf("attr", name), value.labels)

    def _read_shares(self) -> Mapping[int, Expression]:
        place, states, sheet = self._place / "state", self._scope.states, self._sheet
        if sheet is not None and "state" in sheet.cells:
            if self._spec.state is not None:
                raise place.error("The file has a state column too. Keep one of the two.")
            return self._shares_from(sheet)
        written = self._spec.state if self._spec.state is not None else {states[0]: 1.0}
        if not written:
            raise place.error("Name a state, or give the share of people in each.")
        return {
            state_index(name, place / name, states, key=True): self._drawn(
                parse_number(share, place / name, self._scope), place / name, "state"
            )
            for name, share in written.items()
        }

    def _shares_from(self, sheet: Sheet) -> Mapping[int, Expression]:
        states, cells = self._scope.states, sheet.text("state")
        index = {state: position for position, state in enumerate(states)}
        for row, cell in enumerate(cells):
            if cell not in index:
                raise sheet.error(unknown("state", cell, states), row)
        self._columns["state"] = np.array([index[cell] for cell in cells], dtype=float)
        column = leaf("column", "state")
        return {
            state: Expression(nodes.apply("eq", column, state), self._place / "file")
            for state in sorted(index[cell] for cell in set(cells))
        }

    def _start(self, name: str, written: float | str | None, place: Place) -> Expression:
        """The starting value of `duration` or of a clock: as written, or from a column, or 0."""
        if self._sheet is not None and name in self._sheet.cells:
            if written is not None:
                raise place.error(f"The file has a {name} column too. Keep one of the two.")
            self._columns[name] = self._sheet.numbers(name)
            return Expression(leaf("column", name), self._place / "file")
        written = as_length(written or 0.0, place, self._scope.time_unit)
        return self._drawn(parse_number(written, place, self._scope, name), place)

    def _read_clocks(self) -> Mapping[str, Expression]:
        place, written = self._place / "clocks", self._spec.clocks
        clocks = [name for name, kind in self._scope.kinds.items() if kind == "clock"]
        for name in written:
            if name not in clocks:
                raise (place / name).error(unknown("clock", name, clocks), key=True)
        # Whoever has been in a state for a while has been in any set that holds it as long.
        given = {*written, *(self._sheet.cells if self._sheet else ())}
        return {
            name: self._start(name, written.get(name), place / name)
            if name in given
            else self._duration
            for name in clocks
        }


def _weights(sheet: Sheet, column: str | None) -> Array:
    if column is None:
        return np.ones(len(sheet.lines))
    weights = sheet.numbers(column)
    if weights.min() < 0:
        raise sheet.error("A count cannot be negative. Correct it.", int(weights.argmin()))
    if weights.sum() == 0:
        raise sheet.error(f"Every count in column {column!r} is 0. The file needs some people.")
    return weights
