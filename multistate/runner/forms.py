"""Settles the form in which a run's engine needs the model's events and branches."""

from fractions import Fraction

import numpy as np

from multistate._arrays import Array
from multistate.engines.catalogue import Engine
from multistate.errors import ModelError
from multistate.expressions import nodes
from multistate.expressions.evaluate import Inputs, evaluate
from multistate.model.definition import Definition, Event, Form
from multistate.model.dry_run import starting_inputs
from multistate.model.schedule import Schedule

MOST_OCCURRENCES = 1_000_000
_MOST_REPEATS = 60
_LONGEST = 1_000  # years, beyond which the mesh of `ode` cannot tell a schedule's moments apart


def formed(
    model: Definition, engine: Engine, values: Array, until: Fraction, step: Fraction | None
) -> Definition:
    """The model in the form for a run. `values` are its constants, by (sample, strategy)."""
    is_later = not all(event.is_only_at_start for event in model.events)
    form = Form(is_grouped=is_later and engine.level != "people", is_instant=not until)
    if not (is_later and model.in_form(form).composes_events):
        return model.in_form(form)
    timed = [x for x in model.events if x.schedule and not x.is_only_at_start]
    if timed and engine.name == "ode" and until > _LONGEST * model.year:
        raise ModelError(f"ode takes a schedule for at most {_LONGEST:,} years.", key="until")
    inputs = starting_inputs(model, values.reshape(-1, 1, values.shape[-1]))
    within = {x.name: _most_within(x.schedule, inputs, float(until)) for x in timed if x.schedule}
    for event in (event for event in timed if within[event.name] > MOST_OCCURRENCES):
        raise event.place.error(
            f"This comes over {MOST_OCCURRENCES:,} times in the run. Make it less frequent."
        )
    setters = [x for x in model.events if x.changes and not x.is_only_at_start]
    is_bounded = form.is_grouped and all(
        x.schedule and x.schedule.clock in (nodes.TIME, nodes.AGE) for x in setters
    )
    return model.in_form(
        Form(
            is_grouped=form.is_grouped,
            remembers=bool(timed) and engine.name == "gillespie",
            repeats=tuple(_repeats(event, inputs, step) for event in model.events),
            most_changes=sum(within[x.name] for x in setters) if is_bounded else None,
            is_instant=form.is_instant,
        )
    )


def _most_within(schedule: Schedule, inputs: Inputs, span: float) -> int:
    """The most occurrences that a span of time can hold, with one of its ends."""
    if schedule.every:
        most = np.ceil(span / evaluate(schedule.every.node, inputs) - 1e-9)
        most = np.fmin(most, evaluate(schedule.most.node, inputs)) if schedule.most else most
        return int(np.nan_to_num(most, posinf=2 * MOST_OCCURRENCES).max())
    times = np.sort(
        np.broadcast_arrays(*(evaluate(x.node, inputs) for x in schedule.times)), axis=0
    )
    count = 1
    while count < len(times) and (times[count:] - times[:-count] < span * (1 - 1e-9)).any():
        count += 1
    return count


def _repeats(event: Event, inputs: Inputs, step: Fraction | None) -> int:
    """One that is only priced is multiplied by its count, and needs no repeating."""
    if event.schedule is None or event.is_only_priced:
        return 1
    repeats = max(_most_within(event.schedule, inputs, float(step or 2 * event.schedule.slack)), 1)
    if repeats > _MOST_REPEATS:
        raise event.place.error(f"This comes {repeats:,} times in one step. Use a shorter step.")
    return repeats
