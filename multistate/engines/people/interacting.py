"""Steps people together, for models in which rates depend on how many are in each state."""

from functools import partial

from multistate._arrays import Array
from multistate.engines.contract import PROGRESS, STOP, Plan, Stopped, Tally, Work, batches
from multistate.engines.people.chunk import Pack, append, blank_pack, frame_for
from multistate.engines.people.entry import arrivals_in_step, arrive, gather
from multistate.engines.people.moves import Books, add_totals, finish, step
from multistate.engines.people.workspace import Desk, Office, books_of, frame_of, open_case
from multistate.engines.runtime.jit import Frame, clear, copy, inline, kernel, private
from multistate.engines.runtime.outputs import output_after
from multistate.engines.runtime.rules import Rulebook, Rules
from multistate.engines.runtime.starting import Roster
from multistate.errors import ModelError

MOST_VALUES = 1_000_000_000  # each person takes their row, and 19 more for bookkeeping


class _Full(Exception):
    """More people arrived than there is room for."""


def divide(plan: Plan, book: Rulebook) -> Work:
    """Each job takes whole replicates."""
    office, cases = Office(plan, book), len(plan.samples)
    together = max(1, min(10_000 // max(plan.size, 1), cases // 32))
    return Work([partial(_run, office, batch) for batch in batches(cases, together)], book.notes)


def _run(office: Office, cases: range, signal: Array) -> Tally:
    plan, width = office.plan, office.book.machine.row_width
    room = plan.size + (plan.size + 1_000) * bool(plan.model.arrivals)

    def simulate(desk: Desk) -> None:
        if room * (width + 19) > MOST_VALUES:
            raise ModelError(
                f"With count(), micro holds everyone at once, and there is room for "
                f"{MOST_VALUES // (width + 19):,} people. Lower the size or the arrivals, or use "
                "an engine that works on counts.",
                key="size",
            )
        pack, seen = blank_pack(room, office.book), private(len(office.book.rules.exits))
        _simulate(office.book.rules, office.roster, desk, pack, seen)

    while True:
        try:
            return office.tally(cases, plan.size, signal, simulate)
        except _Full:
            room *= 3


@kernel
def _simulate(rules: Rules, roster: Roster, desk: Desk, pack: Pack, seen: Array) -> None:
    """Every rate in a step reads the counts as they were at its start."""
    strategies, steps = len(desk.shared), int(desk.calendar.end)
    for case in range(len(desk.keys)):
        open_case(rules, desk, case)
        for strategy in range(strategies):
            frame, books = frame_of(desk, case, strategy), books_of(desk, case, strategy)
            gather(rules, roster, desk, pack, case, strategy, 0, roster.size)
            copy(desk.starts[case, strategy], frame.shared)
            size = active = roster.size
            for who in range(size):
                pack.active[who] = who
            for now in range(steps):
                _count(rules, books, now, seen, frame.shared)
                active = _step_all(rules, pack, frame, books, now, active)
                for stream in range(rules.first_arrival, len(rules.exits)):
                    due = arrivals_in_step(frame, desk.keys[case], rules.exits[stream], now)
                    if size + due > len(pack.rows):
                        raise _Full
                    for number in range(due):
                        arrive(
                            rules,
                            pack,
                            frame,
                            books,
                            desk.keys[case],
                            stream,
                            now + 1.0,
                            number,
                            size,
                        )
                        active, size = append(pack.active, active, size, True), size + 1
                done = case * strategies + strategy + now / steps
                desk.signal[PROGRESS] = done / (len(desk.keys) * strategies)
            for who in range(size):
                finish(rules, frame_for(pack, frame, who), books, pack.members[who].number)
            add_totals(rules, pack, size, desk.totals[case, strategy])


@inline
def _count(rules: Rules, books: Books, now: int, seen: Array, counts: Array) -> None:
    """Bring the counts up to a grid point. `seen` has its output's moves already counted."""
    output = output_after(books.calendar, now)
    if now == 0 or output != output_after(books.calendar, now - 1):
        clear(seen)
    for index in range(len(rules.exits)):
        way, moved = rules.exits[index], books.moves[output, index] - seen[index]
        seen[index] += moved
        counts[way.target] += moved
        if index < rules.first_arrival:
            counts[way.source] -= moved


@inline
def _step_all(rules: Rules, pack: Pack, frame: Frame, books: Books, now: int, active: int) -> int:
    """Take the active people through one step, and give how many are still active."""
    kept = 0
    for who in pack.active[:active]:
        if books.signal[STOP]:
            raise Stopped
        goes_on = step(rules, frame_for(pack, frame, who), books, pack.members[who], now + 1.0)
        kept = append(pack.active, kept, who, goes_on)
    return kept
