"""Turns a stretch of a run into the moments at which people stop."""

from fractions import Fraction

import numpy as np

from multistate._arrays import Array
from multistate.engines.contract import Plan
from multistate.engines.people.staged.blocks import moments_of
from multistate.engines.people.staged.event_tables import schedule


def opening(plan: Plan) -> Array:
    """The moment at time 0."""
    found = schedule(plan.model.events, plan.step, Fraction(-1), Fraction(0))
    return found if len(found) else moments_of(0.0)


def stage(plan: Plan, since: Fraction, until: Fraction) -> Array:
    """The moments after `since`, ending with `until`."""
    found, end = (
        schedule(plan.model.events, plan.step, since, until),
        float(until / (plan.step or 1)),
    )
    # In continuous time, an event can end a wait on the spot, even at the very end.
    has_waits = plan.grid is None and any(item.wait for item in plan.model.transitions)
    return found if end in found["time"][-1:] and not has_waits else moments_of(found, end)


def counts_of(plan: Plan, states: Array) -> Array:
    """How many people are in each state."""
    return np.bincount(states.astype(int) + 1, minlength=len(plan.model.states) + 1)[1:]
