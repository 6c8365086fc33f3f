"""Tries a model on a small, even sample of people, to find faults before any simulating."""

from bisect import bisect
from collections.abc import Sequence
from typing import Any

import numpy as np

from multistate._arrays import Array
from multistate.errors import ModelError
from multistate.expressions import nodes
from multistate.expressions.evaluate import evaluate
from multistate.expressions.nodes import Node, leaf
from multistate.expressions.units import length
from multistate.model.definition import Definition, Entrants, Event
from multistate.model.diagnostics import Inspector, in_strategy
from multistate.model.parameters import as_inputs, default_values
from multistate.model.register import Register

_PEOPLE = 128
_MOST_ROWS = 20_000
# Rates are tried just after time 0, since a hazard may have a pole at 0 itself.
_INSTANT = 1e-9


def dry_run(
    model: Definition, strategies: Sequence[str], values: Array, *, off_cycle: bool = False
) -> None:
    """Raise for a fault that is certain: in a constant, or for people as they start.

    `values` holds the constants of each strategy.
    """
    for strategy, vector in zip(strategies, values, strict=True):
        try:
            _dry_run(model, as_inputs(model, vector), off_cycle)
        except ModelError as error:
            raise in_strategy(error, model, strategy) from None


def dry_run_constants(
    model: Definition, strategies: Sequence[str], values: Array, *, off_cycle: bool
) -> None:
    """Raise for the first sample that has a fault in a constant. `values` is by sample first."""

    def fault(samples: slice) -> ModelError | None:
        for index, strategy in enumerate(strategies):
            try:
                _constants(model, as_inputs(model, values[samples, index]), off_cycle)
            except ModelError as error:
                return in_strategy(error, model, strategy)
        return None

    if fault(slice(None)):
        sample = bisect(range(len(values)), False, key=lambda last: bool(fault(slice(last + 1))))
        error = fault(slice(sample, sample + 1))
        assert error is not None
        error.sample = sample
        raise error


def foresee(model: Definition) -> list[ModelError]:
    """The faults that someone would meet by staying in a state for the whole of the default run.

    These are not certain, since nobody may ever be in that state at that time.
    """
    until = float(length(model.spec.run.until or 1, model.time_unit))
    drawn = sample_of(model.population.entrants, model.population.register)
    faults: dict[str | None, ModelError] = {}
    for strategy, vector in zip(model.strategies, default_values(model), strict=True):
        people = _start(model, as_inputs(model, vector), drawn)
        for state in range(len(model.states)):
            try:
                for time in np.linspace(_INSTANT, until - _INSTANT, 13):
                    inspector = Inspector(model, _later(model, people, state, time))
                    inspector.state(state)
                    inspector.shared()
            except ModelError as error:
                faults.setdefault(error.key, in_strategy(error, model, strategy))
    return list(faults.values())


def _constants(model: Definition, fixed: dict[Node, Any], off_cycle: bool) -> None:
    inspector = Inspector(model, fixed, off_cycle)
    inspector.shared()
    for state in range(len(model.states)):
        inspector.state(state)
        inspector.instants(state)


def _dry_run(model: Definition, fixed: dict[Node, Any], off_cycle: bool) -> None:
    _constants(model, fixed, off_cycle)
    for arrival in model.arrivals:
        Inspector(model, fixed | sample_of(arrival.entrants, None)).entrants(arrival.entrants)
    population = model.population
    drawn = sample_of(population.entrants, population.register)
    Inspector(model, fixed | drawn).entrants(population.entrants)
    if any(_may_act_at_once(event) for event in model.events):
        return  # People may be changed before anything reads them.
    people = _start(model, fixed, drawn)
    shares = {
        state: np.broadcast_to(evaluate(share.node, people), people[nodes.STATE].shape)
        for state, share in population.entrants.shares.items()
    }
    free = fixed[nodes.SIZE] - sum(population.counts.values())
    counts = {
        leaf("count", state): population.counts.get(state, 0) + free * np.mean(shares.get(state, 0))
        for state in range(len(model.states))
    }
    Inspector(model, fixed | counts | {nodes.TIME: _INSTANT}).shared()
    for state in sorted({*shares, *(state for state, n in population.counts.items() if n)}):
        there = shares[state] > 0 if state in shares else slice(None)
        some = {node: value[there] if np.ndim(value) else value for node, value in people.items()}
        if len(some[nodes.STATE]):
            Inspector(model, _later(model, some, state, 0)).initial(state)
            by_cycle = any(item.kind == "prob" for item in model.exits(state)) and not off_cycle
            inputs = _later(model, some, state, 0 if by_cycle else _INSTANT)
            Inspector(model, inputs | counts, off_cycle).state(state)


def starting_inputs(model: Definition, values: Array) -> dict[Node, Any]:
    """Constants, and the attributes of a sample of the starting people if a schedule reads any."""
    fixed, population = as_inputs(model, values), model.population
    written = (x.node for event in model.events if event.schedule for x in event.schedule.written)
    if not nodes.leaves(written, "attr"):
        return fixed
    return _start(
        model, fixed, sample_of(population.entrants, population.register, most_rows=_PEOPLE)
    )


def _may_act_at_once(event: Event) -> bool:
    if event.is_plain:
        return 0 in event.at
    return bool(event.changes) or event.to is not None


def sample_of(
    entrants: Entrants, register: Register | None, size: int = _PEOPLE, most_rows: int = _MOST_ROWS
) -> dict[Node, Any]:
    """Columns and uniform numbers for the sample. The state input gives only its shape."""
    sample: dict[Node, Any] = {}
    if register is not None:
        register = register.sample
        rows = np.flatnonzero(register.weights)
        size = max(size, min(len(rows), most_rows))
        rows = rows[np.linspace(0, len(rows) - 1, size).round().astype(int)]
        sample = {leaf("column", name): cells[rows] for name, cells in register.columns.items()}
    shuffler = np.random.default_rng(0)
    for uniform in nodes.leaves((item.node for item in entrants.expressions()), "uniform"):
        sample[uniform] = (shuffler.permutation(size) + 0.5) / size
    return sample | {nodes.STATE: np.zeros(size)}


def _start(model: Definition, fixed: dict[Node, Any], drawn: dict[Node, Any]) -> dict[Node, Any]:
    inputs = fixed | drawn
    return inputs | {
        leaf("attr", name): evaluate(attribute.node, inputs)
        for name, attribute in model.population.entrants.attributes.items()
    }


def _later(model: Definition, people: dict[Node, Any], state: int, time: float) -> dict[Node, Any]:
    """The inputs at `time` of people who have been in `state` from the start."""
    entrants = model.population.entrants
    starts = {leaf("clock", name): start for name, start in entrants.clocks.items()}
    inputs = people | {nodes.TIME: time}
    for clock, start in (starts | {nodes.DURATION: entrants.duration}).items():
        inputs[clock] = evaluate(model.within(state, start.node), people) + time
    if nodes.AGE in people:
        inputs[nodes.AGE] = people[nodes.AGE] + time / model.year
    return inputs
