"""Refuses at once a record of events that a few people show would be too long."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from multistate.engines.people.workspace import MOST_LOGGED, too_many_lines
from multistate.errors import ModelError
from multistate.runner.parallel.ranks import ALONE
from multistate.runner.settings import Setup
from multistate.runner.totals import Totals

_TRIALS, _MOST_PEOPLE, _FEWEST_PEOPLE = 4, 500, 25
_SHARE = 400  # A trial has no more than one in this many of the lives.
_MARGIN = 1.1


def check_events(setup: Setup, execute: Callable[[Setup], Totals]) -> None:
    """Every trial must be over the limit. Short of that, rows are counted as they come."""
    plan, model = setup.plan, setup.plan.model
    lives = plan.size * len(plan.samples)
    size = min(lives // _SHARE, _MOST_PEOPLE)
    if plan.spills or plan.setting or size < _FEWEST_PEOPLE or len(plan.values) > 1:
        return
    closed = model.cached("closed", lambda: model.changed(arrivals=())) if model.arrivals else model
    if not closed.scales_freely or (model.arrivals and lives < MOST_LOGGED / 100):
        return
    cases = {"samples": np.zeros(_TRIALS, int), "replicates": np.arange(_TRIALS)}
    trial = replace(plan, model=closed, size=size, record=frozenset({"flows"}), **cases)  # type: ignore[arg-type]
    try:
        flows = execute(replace(setup, plan=trial, ranks=ALONE)).flows
    except ModelError:
        return  # If the run meets this fault too, it says so of its own people.
    if flows is not None and flows.sum(axis=(1, 2, 3)).min() / size * lives > _MARGIN * MOST_LOGGED:
        raise too_many_lines()
