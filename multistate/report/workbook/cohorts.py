"""Divides a model's people into cohorts, whose attributes stay expressions of the parameters."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from multistate.compiler.exits import Exit
from multistate.compiler.liveness import averaged_slots, is_linear, live_slots, slots_read
from multistate.compiler.lowering import STATE, T, slot
from multistate.errors import ModelError
from multistate.expressions import nodes
from multistate.expressions.discrete import ways_to_fall
from multistate.expressions.nodes import ONE, SIZE, ZERO, Node, leaf
from multistate.model.branches import jointly
from multistate.model.definition import Definition, Expression
from multistate.report.workbook.plain import ENTRY, PlainProcess

MOST_GROUPS, MOST_COHORTS = 200, 400
Row = tuple[tuple[int, Node], ...]  # the value of each slot that matters


@dataclass(eq=False)
class Cohort:
    """The people in one state who share a row. A tunnel's are divided by when they entered it."""

    state: int
    row: Row
    changes: int = 0  # the fewest times that events have set their attributes
    links: list["Link"] = field(default_factory=list)

    @property
    def is_tunnel(self) -> bool:
        return any(value is ENTRY for _, value in self.row)

    def read(self, node: Node, *, later: float = 0) -> Node:
        """A lowered expression for these people, now or some cycles later."""
        slots = {slot(index): value for index, value in self.row}
        return nodes.substitute(node, {**slots, slot(STATE): nodes.const(self.state), T: T + later})


@dataclass(frozen=True, eq=False)
class Link:
    """Where an exit leads. Those who `keep_lag` go on along the target's tunnel."""

    edge: Exit
    target: Cohort
    keeps_lag: bool


@dataclass(frozen=True)
class Start:
    """A group of the starting people, with what each of them incurs at once."""

    title: str
    share: Node
    amounts: tuple[Node, ...]
    cohort: Cohort


def cannot(what: str, advice: str = "Use multistate cea, whose tables hold the results.") -> str:
    """The message for what a workbook does not take."""
    return f"A workbook cannot hold {what}. {advice}"


class Cohorts:
    """All that the starting people can reach. `plain` simplifies an expression."""

    def __init__(self, process: PlainProcess, plain: Callable[[Node], Node]) -> None:
        self.process, self._plain, self._live = process, plain, live_slots(process)
        self._averaged = averaged_slots(process)
        model, most = process.model, process.model.form.most_changes
        schedules = [event.schedule for event in model.events if event.changes and event.schedule]
        is_fixed = all(x.node.op == "const" for schedule in schedules for x in schedule.written)
        self._most_changes = most if most is not None and is_fixed else math.inf
        self._found: dict[tuple[int, Row], Cohort] = {}
        self.starts: list[Start] = []
        for start in self._starts():
            self.starts.append(start)
            if len(self.starts) > MOST_GROUPS:
                raise self._too_many(f"more than {MOST_GROUPS} groups of starting people")
        done = set[Cohort]()
        while waiting := [cohort for cohort in self._found.values() if cohort not in done]:
            done.add(cohort := min(waiting, key=lambda cohort: cohort.changes))
            cohort.links += (self._link(cohort, edge) for edge in process.exits[cohort.state])
        self.all = sorted(self._found.values(), key=lambda cohort: cohort.state)

    def title(self, cohort: Cohort) -> str:
        """Its state, and what tells it from the state's other cohorts."""
        others = [x for x in self.all if x.state == cohort.state]
        own = [(i, x) for i, x in cohort.row if any(dict(y.row)[i] is not x for y in others)]
        words = self._words(own)
        if any(x.is_tunnel for x in others) and not cohort.is_tunnel:
            words.append("from the start")
        if len(words) < len(own) and not ((cohort.is_tunnel and words) or len(others) == 2):
            words.append(f"group {others.index(cohort) + 1}")
        return self.process.model.states[cohort.state] + f" ({', '.join(words)})" * bool(words)

    def _words(self, row: Sequence[tuple[int, Node]]) -> list[str]:
        model, values, words = self.process.model, dict(row), []
        for name, index in self.process.attribute_slots.items():
            if index in values and (value := values[index]).op == "const":
                is_text = name in model.text_attributes
                words.append(
                    model.labels[int(value.value)] if is_text else f"{name} {value.value:g}"
                )
        return words

    def _too_many(self, what: str) -> ModelError:
        return (self.process.model.root / "population").error(cannot(what))

    def _cohort(self, state: int, values: dict[int, Node], changes: int = 0) -> Cohort:
        row = tuple((index, values[index]) for index in self._live[state])
        if (state, row) not in self._found and len(self._found) == MOST_COHORTS:
            what, model = (
                f"more than {MOST_COHORTS} groups, counting each state's",
                self.process.model,
            )
            advice = "Cap what events set by a number, as in min(n + 1, 5), and not by a parameter."
            raise (
                (model.root / "events").error(cannot(what, advice))
                if changes
                else self._too_many(what)
            )
        cohort = self._found.setdefault((state, row), Cohort(state, row, changes))
        cohort.changes = min(cohort.changes, changes)
        return cohort

    def _link(self, cohort: Cohort, edge: Exit) -> Link:
        live, values = self._live[edge.target], dict(cohort.row)
        keeps_lag = any(values[x] is ENTRY for x in live if x not in edge.restarts)
        model = self.process.model
        if keeps_lag and any(x in edge.restarts for x in live):
            what = f"{model.states[edge.target]!r}, where two clocks began at different times"
            raise (model.root / "clocks").error(cannot(what))
        values |= dict.fromkeys(edge.restarts, ENTRY)
        is_changed = bool(edge.changes) and cohort.changes < self._most_changes
        for index, change in edge.changes.items() if is_changed else ():
            values[index] = self._plain(cohort.read(change, later=1))
            if not values[index].ops.isdisjoint({"t", "lag"}):
                raise (model.root / "events").error(cannot("values that are set from the time"))
        return Link(edge, self._cohort(edge.target, values, cohort.changes + is_changed), keeps_lag)

    def _starts(self) -> Iterator[Start]:
        needed = {STATE, *(index for own in self._live for index in own)}
        for title, process, state, share in self._ways_in():
            amounts, entrants = process.initial_amounts(), process.model.population.entrants
            row = process.opening(process.row_of(entrants, nodes.const(state)))
            row_kept = {index: row[index] for index in sorted(needed | slots_read(amounts))}
            for people, known in self._groups(share, row_kept):
                varying = [
                    (i, x) for i, x in known.items() if x is not row[i] and i not in self._averaged
                ]
                at_start = {slot(index): x for index, x in known.items()} | {T: ZERO}
                yield Start(
                    ", ".join([title, *self._words(varying)]),
                    people,
                    tuple(nodes.substitute(x, at_start) for x in amounts),
                    self._cohort(int(known[STATE].value), known),
                )

    def _groups(self, share: Node, row: dict[int, Node]) -> Iterator[tuple[Node, dict[int, Node]]]:
        """Each way in which a starting row can be drawn, and its share of all the people."""
        for weight, columns in self._rows_of_the_file():
            roots = [nodes.substitute(x, {T: ZERO, **columns}) for x in (share, *row.values())]
            for chances, (own, *values) in ways_to_fall(roots):
                people = self._plain(weight * math.prod(chances, start=ONE) * self._mean(own, -1))
                means = {i: self._plain(self._mean(x, i)) for i, x in zip(row, values, strict=True)}
                yield from self._settled(people, means) if people is not ZERO else ()

    def _settled(
        self, people: Node, row: dict[int, Node]
    ) -> Iterator[tuple[Node, dict[int, Node]]]:
        """Divide people where parameters decide their state, or a value that events change."""
        slots = self.process.attribute_slots
        decided = [
            row[x]
            for x in (STATE, *map(slots.get, sorted(self.process.model.changing)))
            if x in row
        ]
        if (choice := next((x for x in decided if x.op == "where"), None)) is None:
            if row[STATE].op != "const":
                what = "a starting state that is worked out from parameters"
                raise (self.process.model.root / "events").error(cannot(what))
            yield people, row
            return
        for holds in (ONE, ZERO):
            own = {
                i: self._plain(nodes.substitute(x, {choice.args[0]: holds})) for i, x in row.items()
            }
            yield from self._settled(people * nodes.where(choice.args[0], holds, 1 - holds), own)

    def _ways_in(self) -> Iterator[tuple[str, PlainProcess, int, Node]]:
        """Each path of a tree, or else each state: its title, a process for it, and its share."""
        model = self.process.model
        population, entrants = model.population, model.population.entrants
        if entrants.paths:
            for path in entrants.paths:
                share = Expression(jointly(path.chances), model.root)
                one = replace(entrants, shares={path.target: share}, paths=(path,))
                alone = model.changed(population=replace(population, entrants=one))
                steps = [*(x.rpartition(".")[0] for x in path.arms), model.states[path.target]]
                yield (
                    " > ".join(steps),
                    PlainProcess(alone, self.process.step),
                    path.target,
                    share.node,
                )
            return
        for state in sorted({*entrants.shares, *population.counts}):
            own = entrants.shares[state].node if state in entrants.shares else ZERO
            if placed := sum(population.counts.values()):
                own = (population.counts.get(state, 0) + (SIZE - placed) * own) / SIZE
            yield model.states[state], self.process, state, own

    def _rows_of_the_file(self) -> Iterator[tuple[Node, dict[Node, Node]]]:
        """Each distinct row's share of the people, and its columns."""
        model = self.process.model
        if (register := model.population.register) is None:
            yield ONE, {}
            return
        read = nodes.leaves([x.node for x in model.population.entrants.expressions()], "column")
        cells = np.column_stack([register.columns[x.value] for x in read] or [register.weights * 0])
        rows, kinds = np.unique(cells, axis=0, return_inverse=True)
        shares = np.bincount(kinds, register.weights) / register.people
        for share, values in zip(shares, rows, strict=True):
            yield nodes.const(share), dict(zip(read, map(nodes.const, values), strict=False))

    def _mean(self, value: Node, index: int) -> Node:
        """A value without its continuous draws, where their middle gives what amounts need."""
        draws = nodes.leaves([value], "uniform")
        scores = {x: leaf("slot", place) for place, x in enumerate(draws)}
        scores = {
            nodes.apply("ndtri", x): y for x, y in scores.items() if "ndtri" in value.ops
        } or scores
        line = nodes.substitute(value, scores)
        is_straight = "uniform" not in line.ops and is_linear([line], set(range(len(draws))))
        if draws and not (index in self._averaged and is_straight):
            raise _continuous(self.process.model, draws[0])
        return nodes.substitute(value, dict.fromkeys(draws, nodes.const(0.5)))


def _continuous(model: Definition, draw: Node) -> ModelError:
    entrants = model.population.entrants
    written = (x.place for x in entrants.expressions() if draw in nodes.walk([x.node]))
    advice = "Give it a few values, with choice()."
    return next(written, model.root / "events").error(cannot("this continuous draw", advice))
