"""Reads `[population]` and `[arrivals]`: who is there, and who joins."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from multistate._arrays import Array
from multistate.errors import ModelError, unknown
from multistate.expressions import nodes
from multistate.expressions.nodes import Node, leaf, substitute
from multistate.expressions.parse import forbid, parse, parse_number
from multistate.expressions.scope import RESERVED, Value, is_name
from multistate.expressions.source import Place
from multistate.model.branches import STAY, Branch, Path, chances_in, jointly, paths_to
from multistate.model.definition import Arrival, Entrants, Expression, Population
from multistate.model.namespace import ModelScope
from multistate.model.sections.fields import PERSONAL, as_length, expression, state_index
from multistate.model.sections.moves.branches import BranchReader
from multistate.model.sections.people_sources import People, open_people
from multistate.model.spec import ArrivalSpec, FileSpec, PopulationSpec

_OF_A_FILE = {*FileSpec.model_fields, "count", "birth_date", "start_date"} - {"file"}
_TOO_EARLY = "people are drawn before the run starts"


class PopulationReader:
    """Reads the population and then the arrivals, which inherit its attributes."""

    def __init__(
        self, spec: PopulationSpec, place: Place, scope: ModelScope, branches: BranchReader
    ) -> None:
        self._spec, self._place, self._scope = spec, place, scope
        self._branches, self._paths, self._first_branches = branches, list[Path](), list[Branch]()
        self._columns: dict[str, Array] = {}
        self._texts = {"state"}
        self._attributes: dict[str, Expression] = {}
        self._written: dict[str, Node] = {}
        self._file = None if spec.file is None else open_people(spec, place, scope)
        if self._file:
            self._declare_columns(self._file)
        for key in sorted(spec.model_fields_set & _OF_A_FILE) if not self._file else ():
            raise (place / key).error(f"{key} describes a file. Give one, or remove it.", key=True)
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
        spec, place = self._spec, self._place
        counts = {
            state_index(name, place / "counts" / name, self._scope.states, key=True): count
            for name, count in spec.counts.items()
        }
        size, register = spec.size, None
        if self._file:
            self._keep_other_columns(self._file)
            names, texts = tuple(self._columns), frozenset(self._texts.intersection(self._columns))
            cells = np.empty((len(self._file), len(names)))
            for index, name in enumerate(names):
                cells[:, index] = self._columns.pop(name)
            register = self._file.register(names, cells, texts)
            size = max(1, round(register.people)) if size is None else size
        elif size is None and spec.state is None and counts:
            size = sum(counts.values())
        if counts and self._first_branches:
            raise (place / "counts").error(
                "counts does not go with a start at a branch. Use shares."
            )
        ways = (tuple(self._paths) if self._first_branches else (), tuple(self._first_branches))
        entrants = Entrants(self._attributes, self._shares, self._duration, self._clocks, *ways)
        return Population(size, entrants, counts, register, self._written)

    def arrivals(self, name: str, spec: ArrivalSpec, place: Place) -> Iterator[Arrival]:
        """A stream of arrivals, or one for each path through its branch.

        Attributes that it omits are drawn as for the population.
        """
        scope, to = self._scope, self._entrance(spec.to, place / "to")
        forbid(chances_in(to), place / "to", PERSONAL, "the branch divides the stream itself")
        why = "it is the rate for the whole population"
        rate = expression(spec.rate, place / "rate", scope, without=PERSONAL, why=why)
        given = {}
        for attribute, written in spec.attributes.items():
            here = place / "attributes" / attribute
            if scope.kinds.get(attribute) not in ("attribute", "column"):
                message = unknown("attribute", attribute, self._attributes)
                raise here.error(f"{message} Arrivals have the population's attributes.", key=True)
            known = scope.lookup(attribute)
            value = parse(written, here, scope, f"{name}.{attribute}")
            if known is None or (known.labels is None) != (value.labels is None):
                raise here.error("This mixes text and numbers. Use the kind the population has.")
            forbid([value.node], here, ("clock", "duration", "state", "count", "time"), _TOO_EARLY)
            if known.labels and value.labels:
                scope.values[attribute] = Value(known.node, known.labels | value.labels)
            given[attribute] = Expression(value.node, here)
        start = Expression(nodes.ZERO, place)
        for path in paths_to(to):
            own = ".".join([name, *(arm.partition(".")[2] for arm in path.arms)])
            ways = (Path((name, *path.arms), (), path.target),) if path.arms else ()
            entrants = Entrants(given, {path.target: Expression(nodes.ONE, place)}, start, {}, ways)
            share = Expression(rate.node * jointly(path.chances), rate.place)
            yield Arrival(own, path.target, share, entrants)

    def _entrance(self, name: str, place: Place, *, key: bool = False) -> Branch | int:
        to = self._branches.destination(name, place, key=key)
        if any(path.target == STAY for path in paths_to(to)):
            raise place.error(f"{name!r} can end in stay, but these people are in no state yet.")
        return to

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

    def _declare_columns(self, file: People) -> None:
        for name in file.names:
            if self._scope.kinds.get(name) == "clock" or name in RESERVED or not is_name(name):
                continue
            if name in self._scope.kinds:
                raise file.error(
                    f"The column {name!r} has the name of a {self._scope.kinds[name]}. Rename one."
                )
            self._scope.kinds[name] = "column"
            self._scope.resolvers[name] = partial(self._read_column, file, name)

    def _read_column(self, file: People, name: str) -> Value:
        self._columns[name], labels = file.column(name)
        self._texts.update([name] if labels else ())
        self._attributes[name] = Expression(leaf("column", name), self._place / "file")
        return Value(leaf("attr", name), labels)

    def _keep_other_columns(self, file: People) -> None:
        """Carry the columns that no expression reads into results, if they are complete."""
        for name in file.names:
            if self._scope.kinds.get(name) == "column":
                try:
                    self._scope.lookup(name)
                except ModelError as error:
                    file.leave_out(name, error)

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
        place, states = self._place / "state", self._scope.states
        if self._file and "state" in self._file.names:
            if self._spec.state is not None:
                raise place.error("The file has a state column too. Keep one of the two.")
            return self._shares_from(self._file)
        written = self._spec.state if self._spec.state is not None else {states[0]: 1.0}
        if not written:
            raise place.error("Name a state, or give the share of people in each.")
        shares: dict[int, Expression] = {}
        for name, share in written.items():
            to, here = self._entrance(name, place / name, key=True), place / name
            node = self._drawn(parse_number(share, here, self._scope), here, "state").node
            if isinstance(to, Branch):
                to = to.mapped(lambda x: self._drawn(x.node, x.place, "state"))
                self._first_branches.append(to)
            for path in paths_to(to):
                self._paths.append(replace(path, chances=(node, *path.chances)))
                known = shares[path.target].node if path.target in shares else nodes.ZERO
                shares[path.target] = Expression(known + jointly(self._paths[-1].chances), here)
        return shares

    def _shares_from(self, file: People) -> Mapping[int, Expression]:
        self._columns["state"], column = file.states(), leaf("column", "state")
        return {
            state: Expression(nodes.apply("eq", column, state), self._place / "file")
            for state in np.unique(self._columns["state"]).astype(int).tolist()
        }

    def _start(self, name: str, written: float | str | None, place: Place) -> Expression:
        """The starting value of `duration` or of a clock: as written, or from a column, or 0."""
        if self._file and name in self._file.names:
            if written is not None:
                raise place.error(f"The file has a {name} column too. Keep one of the two.")
            self._columns[name] = self._file.numbers(name)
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
        given = {*written, *(self._file.names if self._file else ())}
        return {
            name: self._start(name, written.get(name), place / name)
            if name in given
            else self._duration
            for name in clocks
        }
