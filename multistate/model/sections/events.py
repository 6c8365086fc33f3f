"""Reads `[events]`: changes to attributes, moves and amounts that come at an instant."""

import re
from collections.abc import Iterable, Sequence
from fractions import Fraction

from multistate.errors import ModelError, unknown
from multistate.expressions import nodes
from multistate.expressions.parse import forbid, parse, parse_number
from multistate.expressions.scope import Scope, Value
from multistate.expressions.source import Place
from multistate.expressions.units import length, unit_length
from multistate.model.definition import Event, Expression
from multistate.model.schedule import SAME_MOMENT, Schedule
from multistate.model.sections.fields import (
    clock_named,
    expression,
    length_at,
    require_running,
    state_indices,
)
from multistate.model.sections.moves.branches import BranchReader
from multistate.model.spec import EventSpec, ModelSpec

MOST_EVENTS = 60
_TRIGGERS = ("at", "every", "rate", "on")
_TIMING = ("clock", "first", "last", "most")
_RUNNING = ("time", "duration", "clock", "state", "count")
_AMBIGUOUS = (
    "this is read as one unit of time, and not as the model's {0}. For that, write 1 * {0}."
)
_NO_COUNT = "an event concerns one person alone"


def read_events(
    spec: ModelSpec, place: Place, scope: Scope, branches: BranchReader
) -> tuple[Event, ...]:
    """The events as written. Text attributes gain every label that an event can give them."""
    if len(spec.events) > MOST_EVENTS:
        raise place.error(
            f"The model has {len(spec.events)} events, and the limit is {MOST_EVENTS}. One event "
            "can set several attributes, at several times."
        )
    # A first reading finds the labels, since an event may test for one that a later event gives.
    remarks = len(scope.remarks)
    for name, event in spec.events.items():
        _changes(name, event, place / name / "set", scope)
    del scope.remarks[remarks:]
    return tuple(_event(name, spec, place / name, scope, branches) for name in spec.events)


def check_triggers(events: Iterable[Event], moves: Sequence[str]) -> None:
    """Refuse an event that is on none of the transitions and arms."""
    for event in events:
        for name in (name for name in event.on if name not in moves):
            raise (event.place / "on").error(unknown("transition", name, moves))


def _changes(name: str, spec: EventSpec, place: Place, scope: Scope) -> dict[str, Expression]:
    attributes = [key for key, kind in scope.kinds.items() if kind in ("attribute", "column")]
    changes = {}
    for attribute, written in spec.changes.items():
        here = place / attribute
        if attribute not in attributes or (old := scope.lookup(attribute)) is None:
            advice = (
                "To change the state, give the event a to."
                if attribute == "state"
                else "An event sets what [population.attributes] has given a starting value."
            )
            raise here.error(f"{unknown('attribute', attribute, attributes)} {advice}", key=True)
        new = parse(written, here, scope, f"event {name}.{attribute}")
        if (old.labels is None) != (new.labels is None):
            raise here.error("This mixes text and numbers. Use the kind the population has.")
        forbid([new.node], here, ("count",), _NO_COUNT)
        if old.labels and new.labels:
            scope.values[attribute] = Value(old.node, old.labels | new.labels)
        changes[attribute] = Expression(new.node, here)
    return changes


def _event(
    name: str, model: ModelSpec, place: Place, scope: Scope, branches: BranchReader
) -> Event:
    spec = model.events[name]
    if sum(getattr(spec, key) is not None for key in _TRIGGERS) != 1:
        raise place.error("An event needs exactly one of at, every, rate and on.", key=True)
    is_counted = spec.to is not None or any(name in x.events for x in model.outcomes.values())
    if "changes" in spec.model_fields_set and not (spec.changes or is_counted):
        raise (place / "set").error('Say what the event changes, as in set = { sbp = "sbp - 2" }.')
    when = nodes.ONE
    if spec.when is not None:
        when = parse_number(spec.when, place / "when", scope, f"event {name} when")
        forbid([when], place / "when", ("count",), _NO_COUNT)
    schedule = _schedule(spec, model, place, scope)
    clock = schedule.clock if schedule else nodes.TIME
    named = spec.sources or (model.clocks[clock.value] if clock.op == "clock" else None)
    sources = frozenset(state_indices(named, place / "from", scope.states)) if named else None
    require_running(clock, sources or (), model.clocks, place / "clock", scope)
    times = [_literal(time, scope) for time in (*(spec.at or ()), spec.every) if time is not None]
    is_counted |= not spec.changes
    is_plain = not is_counted and all(getattr(spec, key) is None for key in _TIMING)
    fixed = sorted({time for time in times if time is not None})
    is_plain &= None not in times
    return Event(
        name=name,
        place=place,
        changes=_changes(name, spec, place / "set", scope),
        when=Expression(when, place / "when"),
        at=tuple(fixed) if is_plain and spec.at else (),
        every=fixed[0] if is_plain and spec.every else None,
        rate=None
        if spec.rate is None
        else expression(spec.rate, place / "rate", scope, without=("count",), why=_NO_COUNT),
        on=tuple(spec.on or ()),
        sources=sources,
        schedule=schedule,
        to=None if spec.to is None else branches.destination(spec.to, place / "to"),
        is_counted=is_counted,
        is_plain=is_plain,
    )


def _literal(written: float | str, scope: Scope) -> Fraction | None:
    """A length of time, unless it is an expression."""
    try:
        return length(written, scope.time_unit, zero=True)
    except ModelError:
        return None


def _schedule(spec: EventSpec, model: ModelSpec, place: Place, scope: Scope) -> Schedule | None:
    changing = {"age", *(name for event in model.events.values() for name in event.changes)}

    def value(written: float | str, key: str) -> Expression:
        here = place / key
        if isinstance(written, str) and written in scope.kinds and _literal(written, scope):
            scope.misread[here.warning(_AMBIGUOUS.format(written))] = None
        is_worded = not isinstance(written, str) or re.fullmatch(
            r"\s*-?[\d.]+\s*[a-z]*\s*", written
        )
        if key != "most" and (is_worded or _literal(written, scope) is not None):
            amount = length_at(written, here, scope.time_unit, zero=key != "every")
            return Expression(nodes.const(float(amount)), here)
        why = "a schedule is settled when its clock starts"
        found = expression(written, here, scope, without=_RUNNING, why=why)
        for part in (x for x in nodes.leaves([found.node], "attr") if x.value in changing):
            raise here.error(f"This cannot depend on {part.value}, which changes: {why}.")
        return found

    for key in (key for key in _TIMING if getattr(spec, key) is not None):
        if spec.every is None and not (key == "clock" and spec.at):
            others = "every or at" if key == "clock" else "every"
            raise (place / key).error(f"{key} goes with {others}. Remove it.", key=True)
    clock = clock_named(spec.clock or "time", place / "clock", scope)
    slack = SAME_MOMENT * float(unit_length("day", scope.time_unit))
    if spec.every is None:
        times = {x.node: x for x in (value(time, "at") for time in spec.at or ())}
        return Schedule(clock, slack, tuple(times.values())) if times else None
    every = value(spec.every, "every")
    first, last, most = (
        None if (written := getattr(spec, key)) is None else value(written, key)
        for key in _TIMING[1:]
    )
    return Schedule(clock, slack, (first or every,), every, last, most)
