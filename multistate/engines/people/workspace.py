"""The arrays that one job of a people engine works on, and how they become a tally."""

from collections.abc import Callable
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from multistate._arrays import Array
from multistate.compiler.process import ENTERED, JOINED, STATE
from multistate.engines.contract import Moments, Plan, Tally
from multistate.engines.people.moves import EVENTS, LOG_PREFIX, PEOPLE, Books
from multistate.engines.runtime.accrual import Purse, blank_worth, fill_worth
from multistate.engines.runtime.faults import CASE, STRATEGY, Invalid, blank_report, explain
from multistate.engines.runtime.jit import Frame, inline, load_constants, private
from multistate.engines.runtime.outputs import Balance, Calendar, calendar
from multistate.engines.runtime.randomness import replicate_keys
from multistate.engines.runtime.rules import Rulebook, Rules
from multistate.engines.runtime.starting import Roster, population_keys, roster
from multistate.errors import ModelError

MOST_LOGGED = 50_000_000


class Desk(NamedTuple):
    """A job's cases, its scratch space and its results."""

    first_case: int
    keys: Array
    populations: Array
    samples: Array
    values: Array
    calendar: Calendar
    spans: Array
    row: Array
    shared: Array  # by strategy
    out: Array
    report: Array
    worth: Array  # by strategy
    work: Array
    starts: Array  # by (case, strategy, state)
    moves: Array  # by (case, strategy, output, way)
    totals: Array  # by (case, strategy, outcome)
    events: Array
    people: Array
    used: Array
    signal: Array


@inline
def frame_of(desk: Desk, case: int, strategy: int) -> Frame:
    """The frame of one case and strategy, with a row that is nobody's."""
    desk.report[CASE], desk.report[STRATEGY] = desk.first_case + case, strategy
    return Frame(desk.row, desk.shared[strategy], desk.out, desk.report)


@inline
def books_of(desk: Desk, case: int, strategy: int) -> Books:
    """The books of one case and strategy."""
    purse = Purse(desk.worth[strategy], desk.work)
    moves = desk.moves[case, strategy]
    return Books(desk.calendar, moves, purse, desk.events, desk.people, desk.used, desk.signal)


@inline
def open_case(rules: Rules, desk: Desk, case: int) -> None:
    """Load a case's parameters, unless they are those of the case before."""
    if case == 0 or desk.samples[case] != desk.samples[case - 1]:
        for strategy in range(len(desk.shared)):
            open_strategy(rules, desk, case, strategy)


@inline
def open_strategy(rules: Rules, desk: Desk, case: int, strategy: int) -> None:
    """Load the parameters of one case and strategy."""
    frame, values = frame_of(desk, case, strategy), desk.values[desk.samples[case], strategy]
    load_constants(frame, values, rules.first_constant, rules.prepare)
    fill_worth(rules.decays, frame, desk.spans, desk.worth[strategy])


class Office:
    """What the jobs of one run have in common."""

    def __init__(self, plan: Plan, book: Rulebook) -> None:
        self.plan, self.book = plan, book
        self._calendar = calendar(plan)
        self._balance = Balance(book.process)
        self._keys = replicate_keys(plan.seed, plan.replicates)
        self._populations = population_keys(plan, self._keys)
        self._logged: dict[object, int] = {}

    @cached_property
    def roster(self) -> Roster:
        return roster(self.plan)

    def tally(
        self, cases: range, people: int, signal: Array, simulate: Callable[[Desk], Moments | None]
    ) -> Tally:
        """Run `simulate` on a fresh desk, and again if the logs turn out to need more room."""
        plan = self.plan
        lives = len(cases) * len(plan.strategies) * people + 1
        room = [4 * lives * ("events" in plan.record), lives * ("people" in plan.record)]
        while True:
            desk = self._desk(cases, room, signal)
            try:
                moments = simulate(desk)
            except Invalid:
                shared = desk.shared[int(desk.report[STRATEGY])]
                drawn = {node: shared[place] for node, place in self.book.drawn.items()}
                raise explain(plan, desk.report, drawn) from None
            self._count_lines(simulate, int(desk.used.max()))
            if (desk.used <= room).all():
                break
            room = desk.used.tolist()
        return Tally(
            first_case=cases.start,
            occupancy=self._balance.occupancy(desk.starts, desk.moves),
            flows=self._balance.by_flow(desk.moves),
            totals=desk.totals,
            moments=moments,
            people=self._people(desk.people[: desk.used[PEOPLE]])
            if "people" in plan.record
            else None,
            events=self._events(desk.events[: desk.used[EVENTS]])
            if "events" in plan.record
            else None,
        )

    def _count_lines(self, job: object, lines: int) -> None:
        if lines:
            job = None if self.plan.spills else job
            self._logged[job] = lines
            if sum(list(self._logged.values())) > MOST_LOGGED:
                raise too_many_lines()

    def _desk(self, cases: range, room: list[int], signal: Array) -> Desk:
        plan, book, chosen = self.plan, self.book, slice(cases.start, cases.stop)
        rules, states = book.rules, len(plan.model.states)
        leading = (len(cases), len(plan.strategies))
        worth, spans = blank_worth(plan)
        return Desk(
            first_case=cases.start,
            keys=self._keys[chosen],
            populations=self._populations[chosen],
            samples=plan.samples[chosen],
            values=plan.values,
            calendar=self._calendar,
            spans=spans,
            row=private(book.machine.row_width),
            shared=private(len(plan.strategies), book.machine.shared_size),
            out=private(book.out_size),
            report=blank_report(book.machine.row_width, states),
            worth=worth,
            work=private(3, book.out_size),
            starts=private(*leading, states).view(np.int64),
            moves=self._balance.blank(plan, len(cases)),
            totals=private(*leading, rules.outcomes),
            events=np.empty((room[EVENTS], LOG_PREFIX + 2)),
            people=np.empty((room[PEOPLE], LOG_PREFIX + rules.totals + rules.outcomes)),
            used=private(2).view(np.int64),
            signal=signal,
        )

    def _events(self, log: Array) -> dict[str, Array]:
        ways, balance = log[:, LOG_PREFIX + 1].astype(int), self._balance
        return _prefix(log) | {
            "time": self.book.process.in_units(log[:, LOG_PREFIX]),
            "transition": balance.flows[ways].astype(np.int32),
            "from": balance.sources[ways].astype(np.int16),
            "to": balance.targets[ways].astype(np.int16),
        }

    def _people(self, log: Array) -> dict[str, Array]:
        return _prefix(log) | people_columns(self.book, log[:, LOG_PREFIX:].T, self.plan.until)


def people_columns(book: Rulebook, slots: Array, now: Fraction) -> dict[str, Array]:
    """People as users see them, from their rows by (slot, person).

    Age stops advancing in a state with no way out.
    """
    process, model = book.process, book.process.model
    state = slots[STATE].astype(np.int16)
    entered, joined = process.in_units(slots[ENTERED]), process.in_units(slots[JOINED])
    columns = {"state": state, "entered": entered, "joined": joined}
    for name, index in process.attribute_slots.items():
        columns[f"attribute {name}"] = slots[index].copy()
    if "age" in model.attributes:
        is_final = np.array([not ways and bool(model.transitions) for ways in process.exits])
        last = np.where(is_final[state], np.maximum(entered, joined), float(now))
        columns["attribute age"] += (last - joined) / model.year
    for index, outcome in enumerate(model.outcomes):
        columns[f"outcome {outcome.name}"] = slots[book.rules.totals + index].copy()
    return columns


def too_many_lines() -> ModelError:
    """The error for a record that would not fit in memory."""
    return ModelError(
        f"The record of people or events would pass the limit of {MOST_LOGGED:,} rows. Record a "
        "smaller run, or fewer replicates or strategies.",
        key="record",
    )


def _prefix(log: Array) -> dict[str, Array]:
    return {
        "case": log[:, 0].astype(np.int32),
        "strategy": log[:, 1].astype(np.int16),
        "person": log[:, 2].astype(np.int64),
    }
