"""What happens to someone at the instant at which they join the run: at time 0, or on arriving."""

from collections.abc import Sequence
from dataclasses import replace

from multistate.compiler.instants.endings import Ending, Instant, exactly, never, since
from multistate.compiler.lowering import ENTERED, STATE, Lowering, T, slot
from multistate.errors import ModelError
from multistate.expressions import nodes
from multistate.expressions.distributions import cuts, pick
from multistate.expressions.nodes import NAN, ZERO, Node, apply, leaf, where
from multistate.model.branches import jointly
from multistate.model.definition import Definition, Entrants, Event
from multistate.model.schedule import Schedule


class Opening:
    """Turns a row as it is drawn into the row after that instant.

    `amounts` and `counts` read the new row. What they need of the old is kept in more slots,
    which begin at `first_slot`.
    """

    def __init__(
        self, rows: Lowering, entrants: Entrants, first_slot: int, *, is_start: bool
    ) -> None:
        model = rows.model
        self._rows, self._entrants, self._first_slot = rows, entrants, first_slot
        self._instant = Instant(
            rows, exactly if is_start else self._on_arrival, "", is_start=is_start
        )
        self._instant.lists_draws, self._barred = False, list[Node]()
        if not is_start:
            self._instant.barred = self._unless_moving
        states = sorted({*entrants.shares, *(model.population.counts if is_start else ())})
        by_state = {state: self._endings(state, is_start=is_start) for state in states}
        endings = [ending for own in by_state.values() for ending in own]
        self.kept: list[Node] = []
        number = self._number(by_state)
        self._cells = self._new_cells(number, endings)
        is_plain = len(endings) == len(states) and STATE not in self._cells
        after = number if is_plain else self._keep(number)
        self.amounts, self.counts = (
            tuple(
                _among(after, [self._settled(x) for x in column])
                for column in zip(*table, strict=True)
            )
            for table in (
                [ending.amounts for ending in endings],
                [[ending.counts.get(name, ZERO) for name in model.tallied] for ending in endings],
            )
        )

    def applied(self, row: Sequence[Node], width: int) -> list[Node]:
        """The row after the instant, with all its slots."""
        before = {slot(index): node for index, node in enumerate(row)}
        after = [*row, *[ZERO] * (width - len(row))]
        for index, node in (*self._cells.items(), *enumerate(self.kept, self._first_slot)):
            after[index] = nodes.rewrite(nodes.substitute(node, before), _cancelled)
        return after

    def _endings(self, state: int, *, is_start: bool) -> list[Ending]:
        entrants, instant = self._entrants, self._instant
        starts = {ENTERED: entrants.duration} | {
            index: entrants.clocks.get(name, entrants.duration)
            for name, index in self._rows.clock_slots.items()
        }
        fresh = frozenset(index for index, start in starts.items() if start.node is ZERO)
        start = replace(instant.start(state), restarts=fresh)
        paths = [path for path in entrants.paths if path.target == state]
        if len(paths) < 2:
            return instant.endings([instant.passing(start, paths[0]) if paths else start])
        chances = [jointly(path.chances) for path in paths]
        total = nodes.total(chances)
        shares = (where(total, chance / total, 1 / len(paths)) for chance in chances)
        pairs = zip(paths, shares, strict=True)
        return instant.endings([instant.passing(start.given(share), x) for x, share in pairs])

    def _on_arrival(self, schedule: Schedule, reading: Node) -> Node:
        if schedule.clock is not nodes.TIME:
            return exactly(schedule, reading)
        return (since(self._rows.tick) if self._rows.step else never)(schedule, reading)

    def _unless_moving(self, event: Event, count: Node) -> Node:
        """Each stream of arrivals joins one state, so a move at that very moment is a fault."""
        if event.to is None or count is ZERO:
            return count
        if not (event.schedule and event.schedule.clock is nodes.TIME):
            self._barred.append(count)
        return ZERO

    def _number(self, by_state: dict[int, list[Ending]]) -> Node:
        """Which of all the endings is someone's, from their row as it is drawn."""
        number, first = ZERO, 0
        for state, endings in by_state.items():
            own = [nodes.const(first + index) for index in range(len(endings))]
            if len(endings) > 1:
                points = cuts([jointly(ending.conditions) for ending in endings])
                own = [pick(apply("discrete", leaf("uniform", "opening#0"), *points), points, own)]
            number = where(apply("eq", slot(STATE), state), own[0], number) if first else own[0]
            first += len(endings)
        return number

    def _new_cells(self, number: Node, endings: list[Ending]) -> dict[int, Node]:
        rows = [
            {**ending.changes}
            | (
                {STATE: nodes.const(ending.state)} | dict.fromkeys(ending.restarts, T)
                if ending.moves
                else {}
            )
            for ending in endings
        ]
        cells = {
            index: _among(number, [row.get(index, slot(index)) for row in rows])
            for index in sorted(set().union(*rows))
        }
        if self._barred:
            cells[ENTERED] = where(nodes.total(self._barred), NAN, slot(ENTERED))
        return cells

    def _keep(self, node: Node) -> Node:
        """The slot that holds a value from before the instant."""
        self.kept += [node] * (node not in self.kept)
        return slot(self._first_slot + self.kept.index(node))

    def _settled(self, node: Node) -> Node:
        """An ending's expression, in terms of the row after the instant."""

        def is_lost(part: Node) -> bool:
            is_drawn = part.op == "uniform" or any(x.op == "discrete" for x in part.args)
            return is_drawn or (part.op == "slot" and part.value in self._cells)

        lost = [part for part in nodes.walk([node], until=is_lost) if is_lost(part)]
        return nodes.substitute(node, {part: self._keep(part) for part in lost})


def _among(number: Node, values: Sequence[Node], first: int = 0) -> Node:
    """The value with this number, where they are numbered from `first`."""
    if len(set(values)) == 1:
        return values[0]
    middle = len(values) // 2
    early, late = (
        _among(number, values[:middle], first),
        _among(number, values[middle:], first + middle),
    )
    return where(number < first + middle, early, late)


def _cancelled(node: Node) -> Node:
    return ZERO if node.op == "sub" and node.args == (T, T) else node


def unsound_opening(model: Definition) -> ModelError:
    """The error for a row that has no value after its opening."""
    return (model.root / "events").error(
        "An event would move someone at the very moment that they arrive, or has an invalid "
        "chance at time 0. Let arrivals join the state or the branch that it leads to, or give it "
        "a later first."
    )
