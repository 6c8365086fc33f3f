"""Reads `[events]`: changes to people's attributes."""

from collections.abc import Iterable

from multistate.errors import unknown
from multistate.expressions import nodes
from multistate.expressions.parse import forbid, parse, parse_number
from multistate.expressions.scope import Scope, Value
from multistate.expressions.source import Place
from multistate.model.definition import Event, Expression
from multistate.model.sections.fields import expression, length_at
from multistate.model.spec import EventSpec, ModelSpec

MOST_EVENTS = 60
_TRIGGERS = ("at", "every", "rate", "on")
_NO_COUNT = "an event concerns one person alone"


def read_events(spec: ModelSpec, place: Place, scope: Scope) -> tuple[Event, ...]:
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
    return tuple(
        _event(name, event, spec.transitions, place / name, scope)
        for name, event in spec.events.items()
    )


def _changes(name: str, spec: EventSpec, place: Place, scope: Scope) -> dict[str, Expression]:
    if not spec.changes:
        raise place.error('Say what the event changes, as in set = { sbp = "sbp - 2" }.')
    attributes = [key for key, kind in scope.kinds.items() if kind in ("attribute", "column")]
    changes = {}
    for attribute, written in spec.changes.items():
        here = place / attribute
        if attribute not in attributes or (old := scope.lookup(attribute)) is None:
            advice = (
                "Only a transition can change the state."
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
    name: str, spec: EventSpec, transitions: Iterable[str], place: Place, scope: Scope
) -> Event:
    if sum(getattr(spec, key) is not None for key in _TRIGGERS) != 1:
        raise place.error("An event needs exactly one of at, every, rate and on.", key=True)
    for transition in spec.on or ():
        if transition not in transitions:
            raise (place / "on").error(unknown("transition", transition, transitions))
    when = nodes.ONE
    if spec.when is not None:
        when = parse_number(spec.when, place / "when", scope, f"event {name} when")
        forbid([when], place / "when", ("count",), _NO_COUNT)
    unit = scope.time_unit
    return Event(
        name=name,
        place=place,
        changes=_changes(name, spec, place / "set", scope),
        when=Expression(when, place / "when"),
        at=tuple(sorted({length_at(t, place / "at", unit, zero=True) for t in spec.at or ()})),
        every=None if spec.every is None else length_at(spec.every, place / "every", unit),
        rate=None
        if spec.rate is None
        else expression(spec.rate, place / "rate", scope, without=("count",), why=_NO_COUNT),
        on=tuple(spec.on or ()),
    )
