"""Works out every way in which one instant can go: its move, its branches and its events.

Each way is an `Ending`. Engines know nothing of schedules or branches: they see exits with shares.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce

from multistate.compiler.lowering import ENTERED, Lowering, T, slot
from multistate.expressions import nodes
from multistate.expressions.discrete import chance_of, ways_to_fall
from multistate.expressions.nodes import INFINITY, NAN, ONE, ZERO, Node, apply, leaf, where
from multistate.model.branches import STAY, Path, paths_to
from multistate.model.definition import Event
from multistate.model.schedule import Schedule

MOST_ENDINGS = 1_000
_MOST_MOVES = 8  # at one instant, beyond which someone is taken to go round for ever

# How many of a schedule's occurrences fall in an instant, given its clock's reading then.
Window = Callable[[Schedule, Node], Node]
Queue = tuple[tuple[int, int], ...]  # events that are yet to be looked at, each with its turn


def never(schedule: Schedule, reading: Node) -> Node:
    """The window of a move that comes by chance in continuous time."""
    return ZERO


def exactly(schedule: Schedule, reading: Node) -> Node:
    """The window of a known moment."""
    return schedule.passed(reading) - schedule.passed(reading - 2 * schedule.slack)


def since(step: float) -> Window:
    """The window of a grid point."""
    return lambda schedule, reading: schedule.passed(reading) - schedule.passed(reading - step)


@dataclass(frozen=True)
class Ending:
    """Where an instant has brought someone so far. Expressions read their row from before it."""

    state: int
    amounts: tuple[Node, ...]
    conditions: tuple[Node, ...] = ()
    restarts: frozenset[int] = frozenset()
    changes: Mapping[int, Node] = field(default_factory=dict)
    counts: Mapping[str, Node] = field(default_factory=dict)
    flow: str | None = None  # what the move is recorded as
    triggered: frozenset[str] = frozenset()  # events that come whatever their timing
    written: tuple[Node, ...] = ()
    moves: int = 0

    def given(self, *chances: Node) -> "Ending":
        """The same, with some more conditions."""
        return replace(self, conditions=(*self.conditions, *(x for x in chances if x is not ONE)))

    def counting(self, name: str, count: Node) -> "Ending":
        """The same, with more of a tallied flow."""
        return replace(self, counts={**self.counts, name: self.counts.get(name, ZERO) + count})


class Instant:
    """One kind of instant. Its draws are from streams whose names end in `tag`.

    That of joining the run has no tag, and no exit under whose flow a move could be counted.
    """

    def __init__(self, rows: Lowering, window: Window, tag: str, *, is_start: bool = False) -> None:
        self._rows, self._model, self._window, self._tag = rows, rows.model, window, tag
        self._events = rows.model.events if rows.model.composes_events else ()
        self._is_start = is_start
        self.lists_draws = rows.model.form.is_grouped
        self.rated: dict[str, Node] = {}  # on a grid: whether each event with a rate has come
        self.barred: Callable[[Event, Node], Node] = lambda event, count: count

    def start(self, state: int) -> Ending:
        """Someone to whom nothing has happened yet."""
        return Ending(state, (ZERO,) * len(self._model.outcomes))

    def endings(self, starts: Sequence[Ending]) -> list[Ending]:
        """All that the events can make of some beginnings."""
        turns = range(max(self._model.form.repeats, default=1))
        queue = tuple((index, turn) for turn in turns for index in range(len(self._events)))
        found: list[Ending] = []
        for ending in (ending for start in starts for ending in self._resolve(start, queue)):
            found.append(ending)
            if len(found) > MOST_ENDINGS:
                raise (self._model.root / "events").error(
                    f"One instant can go over {MOST_ENDINGS:,} ways. Use a shorter step, so that "
                    "fewer events fall together; or say whom each is for, with from."
                )
        return found

    def priced(self, ending: Ending, amounts: Mapping[int, Node], times: Node = ONE) -> Ending:
        """With lowered amounts, by outcome, added some times."""
        totals, outcomes = list(ending.amounts), self._model.outcomes
        amounts = {index: self._rows.banded(outcomes[index], x) for index, x in amounts.items()}
        for index, amount in amounts.items():
            totals[index] = totals[index] + where(times, times * amount, 0)
        return replace(ending, amounts=tuple(totals), written=(*ending.written, *amounts.values()))

    def passing(self, ending: Ending, path: Path) -> Ending:
        """With the arms of a path counted and priced, and the events on them set off."""
        for arm in path.arms:
            amounts = self._amounts(ending, "transitions", arm)
            ending = self.triggering(self.priced(ending.counting(arm, ONE), amounts), arm)
        return ending

    def triggering(self, ending: Ending, name: str) -> Ending:
        """With the events on a transition or an arm set off."""
        names = (event.name for event in self._events if name in event.on)
        return replace(ending, triggered=ending.triggered.union(names))

    def taking(self, ending: Ending, path: Path, *, restarts: bool) -> Ending:
        """After a path. One that leads back to the state is a move only if it `restarts`."""
        chances = [self.read(chance, ending) for chance in path.chances]
        ending = replace(ending.given(*chances), written=(*ending.written, *chances))
        ending = self.passing(ending, path)
        if path.target == STAY or (path.target == ending.state and not restarts):
            return ending
        begun = ending.restarts.union(self._rows.begun(ending.state, path.target))
        return replace(ending, state=path.target, restarts=begun, moves=ending.moves + 1)

    def read(self, node: Node, ending: Ending, turn: int = 0) -> Node:
        """A model's expression, for someone who has come as far as `ending`."""
        rows, tag = self._rows, self._tag + f" {turn} {ending.moves}" * (turn + ending.moves > 0)
        new = {x: leaf("uniform", x.value + tag) for x in nodes.leaves([node], "uniform")}
        new |= {clock: ZERO for clock, index in self._clocks().items() if index in ending.restarts}
        lowered = rows.lower(nodes.substitute(node, new), ending.state, at_instant=True)
        return nodes.substitute(lowered, {slot(x): value for x, value in ending.changes.items()})

    def count(self, event: Event, ending: Ending) -> Node:
        """How many times an event comes in this instant."""
        if not event.reaches(ending.state) or (event.is_only_at_start and not self._is_start):
            return ZERO
        if event.name in ending.triggered:
            return ONE
        if event.schedule is None:
            return self.rated.get(event.name, ZERO)
        schedule, clock = self._schedule(event.schedule, ending), event.schedule.clock
        if self._clocks().get(clock) in ending.restarts or (self._is_start and clock is nodes.TIME):
            return schedule.at_zero()
        return self._window(schedule, self._reading(clock, ending))

    def coming(self, state: int) -> Node:
        """The first time after `T` at which a schedule has an occurrence for someone in `state`."""
        rows, start, times = self._rows, self.start(state), [INFINITY]
        for schedule, reading in self.schedules(state):
            left = self._schedule(schedule, start).following(reading) - _at_zero(reading)
            times.append((left - schedule.slack * bool(rows.step)) / rows.tick)
        return reduce(nodes.lesser, times[1:] or times)

    def schedules(self, state: int) -> list[tuple[Schedule, Node]]:
        """Those that go on in a state, with the reading of each one's clock."""
        events = (x for x in self._events if x.reaches(state) and not x.is_only_at_start)
        schedules = filter(None, (event.schedule for event in events))
        return [(x, self._reading(x.clock, self.start(state))) for x in schedules]

    def occurrences(self, state: int) -> list[Node]:
        """How many each of those has had by `T`."""
        start = self.start(state)
        return [self._schedule(x, start).passed(reading) for x, reading in self.schedules(state)]

    def _clocks(self) -> dict[Node, int]:
        named = {leaf("clock", name): index for name, index in self._rows.clock_slots.items()}
        return named | {nodes.DURATION: ENTERED}

    def _schedule(self, schedule: Schedule, ending: Ending) -> Schedule:
        return schedule.mapped(lambda node: self.read(node, ending))

    def _reading(self, clock: Node, ending: Ending) -> Node:
        return self.read(clock, ending) * (self._model.year if clock is nodes.AGE else 1)

    def _amounts(self, ending: Ending, kind: str, name: str) -> dict[int, Node]:
        amounts = enumerate(getattr(outcome, kind).get(name) for outcome in self._model.outcomes)
        return {index: self.read(amount.node, ending) for index, amount in amounts if amount}

    def _resolve(self, ending: Ending, queue: Queue) -> Iterator[Ending]:
        for place, (index, turn) in enumerate(queue):
            event = self._events[index]
            if (due := self._due(event, index, turn, ending)) is ZERO:
                continue
            ending = replace(ending, triggered=ending.triggered - {event.name})
            when = self.read(event.when.node, ending, turn)
            ending = replace(ending, written=(*ending.written, when))
            is_drawn = "uniform" in (when.ops | due.ops)
            if event.to is None and not (self.lists_draws and (event.changes or is_drawn)):
                times = due if when is ONE else where(due, where(when, due, 0), 0)
                ending = self._applied(ending, event, times, self._changes(ending, event, turn))
                continue
            chances = (chance_of(due), chance_of(when))
            if (missed := 1 - where(chances[0], chances[0] * chances[1], 0)) is not ZERO:
                yield from self._resolve(ending.given(missed), queue[place + 1 :])
            for after in (
                () if ZERO in chances else self._happened(ending.given(*chances), event, turn)
            ):
                yield from self._resolve(after, self._again(ending, after, queue[place + 1 :]))
            return
        yield ending

    def _due(self, event: Event, index: int, turn: int, ending: Ending) -> Node:
        """How many times an event acts in a turn. One that is only priced needs just one turn."""
        is_plain = event.is_only_priced
        repeats = self._model.form.repeats[index] if self._model.form.repeats else 1
        if turn >= (1 if is_plain else repeats):
            return ZERO
        count = self.barred(event, self.count(event, ending))
        if is_plain or event.schedule is None:
            return count
        return where(count <= repeats, count > turn, NAN)

    def _changes(self, ending: Ending, event: Event, turn: int) -> dict[int, Node]:
        changes = {}
        for name, change in event.changes.items():
            index, new = self._rows.attribute_slots[name], self.read(change.node, ending, turn)
            if name == "age":
                new = ending.changes.get(index, slot(index)) + (new - self.read(nodes.AGE, ending))
            changes[index] = new
        return changes

    def _applied(
        self, ending: Ending, event: Event, times: Node, changes: Mapping[int, Node]
    ) -> Ending:
        """After an event's amounts, and then its changes, for those whom it reaches some times."""
        ending = self.priced(ending, self._amounts(ending, "events", event.name), times)
        old = ending.changes
        new = {x: where(times, value, old.get(x, slot(x))) for x, value in changes.items()}
        ending = replace(ending, changes={**old, **new})
        return ending.counting(event.name, times) if event.is_counted else ending

    def _happened(self, ending: Ending, event: Event, turn: int) -> Iterator[Ending]:
        """Each way in which an event can go. Its branch reads the attributes from before it."""
        changes = self._changes(ending, event, turn)
        values = list(changes.values())
        for chances, fallen in ways_to_fall(values) if self.lists_draws else [((), values)]:
            paid = self._applied(ending.given(*chances), event, ONE, {})
            changed = {**paid.changes, **dict(zip(changes, fallen, strict=True))}
            for path in paths_to(STAY if event.to is None else event.to):
                after = replace(self.taking(paid, path, restarts=False), changes=changed)
                if after.moves > paid.moves and after.flow is None and self._tag:
                    after = replace(after.counting(event.name, -ONE), flow=event.name)
                if ZERO not in after.conditions:
                    yield after

    def _again(self, before: Ending, after: Ending, queue: Queue) -> Queue:
        """The queue, with the events that a move has set off or whose clock it has started."""
        if after.moves > _MOST_MOVES:
            raise (self._model.root / "events").error(
                "These events can move someone round and round without time passing. Give one of "
                "them a first occurrence after 0, written as a number."
            )
        has_moved = after.moves > before.moves
        begun = self._rows.begun(before.state, after.state) if has_moved else ()
        again = [
            (index, 0)
            for index, event in enumerate(self._events)
            if event.name in after.triggered
            or (event.schedule and self._clocks().get(event.schedule.clock) in begun)
        ]
        return (*(turn for turn in again if turn not in queue), *queue)


def _at_zero(reading: Node) -> Node:
    return nodes.substitute(reading, {T: ZERO})


def bernoulli(stream: str, hazard: Node) -> Node:
    """Whether something comes in a step that holds this much hazard."""
    chance = -apply("expm1", -hazard)
    return apply("discrete", leaf("uniform", stream), chance, 1) < chance
