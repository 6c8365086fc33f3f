"""Changes to a simulation's model: parameters, transitions and events."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from multistate.engines.people.staged.event_tables import schedule
from multistate.errors import ModelError, unknown
from multistate.model.parameters import checked_changes
from multistate.simulation.advance import passed
from multistate.simulation.migrate import governed
from multistate.simulation.state import World
from multistate.simulation.stored_model import detach


def with_parameters(world: World, values: Mapping[str, float]) -> World:
    """The world with new values, which apply before the strategy's own."""
    laws = world.laws
    changes = laws.setup.changes | checked_changes(laws.definition, values)
    return governed(world, replace(laws, options=replace(laws.options, parameters=changes)))


def with_transition(world: World, name: str, keys: Mapping[str, Any]) -> World:
    """The world with one more transition."""
    if name in world.flows and (name in world.laws.definition.flows or "after" in keys):
        raise ModelError(f"{name!r} has been the name of a transition. Choose another.", key="name")
    return _amended(world, "transitions", name, keys)


def with_event(world: World, name: str, keys: Mapping[str, Any]) -> World:
    """The world with one more event. If that is set for the present time point, it happens."""
    if name in world.laws.definition.spec.events:
        raise ModelError(f"There is already an event {name!r}. Choose another name.", key="name")
    world = _amended(world, "events", name, keys)
    events, step = world.laws.definition.events, world.laws.setup.plan.step
    for time in events[-1].at:
        if time < world.now:
            raise ModelError(
                f"The time {float(time):g} has passed: it is {float(world.now):g}.", key="at"
            )
    if world.has_begun and world.now in events[-1].at:
        alone = [replace(x, at=(world.now,) * (x.name == name), every=None) for x in events]
        return passed(world, schedule(alone, step, world.now - 1, world.now))
    return world


def without_item(world: World, section: str, name: str) -> World:
    """The world without a transition or an event."""
    if name not in (known := getattr(world.laws.definition.spec, section)):
        raise ModelError(unknown(section[:-1], name, known), key="name")
    for event in world.laws.definition.events if section == "transitions" else ():
        if name in event.on:
            raise ModelError(f"The event {event.name!r} is on {name!r}. Remove that first.")
    return _amended(world, section, name, None)


def _amended(world: World, section: str, name: str, keys: Mapping[str, Any] | None) -> World:
    detached = detach(world.laws.model)
    items = detached.mapping.setdefault(section, {})
    if keys is not None:
        items[name] = dict(keys)
    else:
        del items[name]
        for outcome in detached.mapping.get("outcomes", {}).values():
            outcome.get(section, {}).pop(name, None)
    functions = world.laws.definition.functions
    return governed(world, replace(world.laws, model=detached.model(functions)))
