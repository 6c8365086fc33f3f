"""Slips in an event's reach and schedule."""

from collections.abc import Iterator

from multistate.expressions import nodes
from multistate.model.definition import Definition, Event
from multistate.model.slips.scales import is_dead


def event_slips(model: Definition) -> Iterator[str]:
    """Warnings for events that reach the dead, or that come at other times than was meant."""
    for event in model.events:
        for state in range(len(model.states)) if event.is_counted and not event.on else ():
            is_open = (
                event.sources is None and model.within(state, event.when.node) is not nodes.ZERO
            )
            if is_open and is_dead(model, state) and not _is_free(model, event, state):
                what = "counts" if event.to is None else "moves"
                yield event.place.warning(
                    f"this reaches people in every state, so it {what} those in "
                    f"{model.states[state]!r} too. Say whom it is for, with from."
                )
        if not (schedule := event.schedule):
            continue
        first = schedule.times[0]
        is_early = first.node.op == "const" and 0 < first.node.value <= 120
        is_written = first is not schedule.every and not isinstance(_first(model, event), str)
        if schedule.clock is nodes.AGE and model.time_unit != "year" and is_early and is_written:
            yield first.place.warning(
                f"a schedule is in {model.time_unit}s even on the clock of age, so this is the age "
                f'of {first.node.value / model.year:.3g} years. Write "{first.node.value:g} years".'
            )
        if schedule.last and (schedule.last.node < first.node) is nodes.ONE:
            yield schedule.last.place.warning(
                "this is before the first occurrence, which by default is after one period, so "
                "the event never comes. Give first, or a later last."
            )


def _first(model: Definition, event: Event) -> float | str | None:
    spec = model.spec.events[event.name]
    return spec.at[0] if spec.at else spec.first


def _is_free(model: Definition, event: Event, state: int) -> bool:
    """Whether it neither moves nor costs anyone in a state."""
    amounts = (x.events[event.name].node for x in model.outcomes if event.name in x.events)
    return event.to is None and all(model.within(state, x) is nodes.ZERO for x in amounts)
