"""What a model should give on average, worked out from the manual alone.

Nothing here imports `multistate`. The model is the plain mapping, with a `size`, and with `until`,
`step` and `times` (from 0 to `until`) under `run`. Each answer is refined until two in a row agree,
or until it has taken too long, and their difference gives its error.

That error is sound under two conditions, which the generated models keep. A continuous attribute
is read smoothly, but for comparisons with numbers and the bands of a table's first key; if it is
age, every other jump falls on a multiple of the bands' width. And where `renewal` does not apply,
so that continuous time is the limit of ever shorter steps, hazards are smooth but for jumps at
multiples of `until / LATTICE`, and fixed waits, events and output times fall on those too.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import barycentric_interpolate

from validation.oracle import renewal
from validation.oracle.partition import Partition
from validation.oracle.reading import Reading
from validation.oracle.steps import Steps

LATTICE = 8
_TOLERANCE = 1e-6
# Only simulations run events after time 0, and their own noise is far above this.
_TOLERANCE_WITH_EVENTS = 1e-3
# No further refinement follows one that evaluated about this many points.
_MOST_WORK = 700_000
_ROUNDING = 1e-7


@dataclass(frozen=True)
class Figures:
    """Per starting person. The axes are the strategy, the name and, but for outcomes, the time."""

    occupancy: Any
    flows: Any
    outcomes: Any


@dataclass(frozen=True)
class Answer:
    """Expected figures, and how far each may be from the truth."""

    value: Figures
    error: Figures


def expected(model: dict[str, Any], *, stepped: bool) -> Answer:
    """The expectation of every strategy, by the rule for steps or in continuous time."""
    readings = [Reading(model, name) for name in model.get("strategies", ["base"])]
    with np.errstate(divide="ignore", under="ignore"):
        values, errors = zip(*(_refine(reading, stepped) for reading in readings), strict=True)
    return Answer(_figures(readings[0], np.array(values)), _figures(readings[0], np.array(errors)))


def flows_of(model: dict[str, Any]) -> list[str]:
    """The names of an answer's flows."""
    return Reading(model, "").flows


def _refine(reading: Reading, stepped: bool) -> tuple[Any, Any]:
    has_events = any(event.get("at") != 0 for event in reading.events.values())
    tolerance = _TOLERANCE_WITH_EVENTS if has_events and not reading.is_appraisal else _TOLERANCE
    method = _in_steps if stepped else _by_renewal if renewal.applies(reading) else _as_a_limit
    for value, change, work in method(reading):
        scale = _scale(reading, value)
        error = 2 * change + _ROUNDING * scale
        if (change <= tolerance * scale).all() or work > _MOST_WORK:
            break
    return value, error


def _stepper(reading: Reading) -> type[Steps] | type[Partition]:
    return Partition if "partition" in reading.model else Steps


def _in_steps(reading: Reading) -> Iterator[tuple[Any, Any, int]]:
    """Ever finer answers, each with how far it moved and the work that it took."""
    run, last = reading.model["run"], None
    step, cycle = reading.length(run["step"]), reading.length(reading.model.get("cycle", 0))
    for nodes in (4, 6, 9, 13):
        steps = _stepper(reading)(reading, step, nodes, on_cycle=step == cycle)
        value = steps.run(run.get("counting", "trapezoid"))
        if last is not None:
            yield value, abs(value - last), steps.work
        last = value


def _by_renewal(reading: Reading) -> Iterator[tuple[Any, Any, int]]:
    last, _ = renewal.solve(reading, 5, 3)
    for order, nodes in ((6, 4), (8, 6), (10, 8)):
        value, work = renewal.solve(reading, order, nodes)
        yield value, abs(value - last), work
        last = value


def _as_a_limit(reading: Reading) -> Iterator[tuple[Any, Any, int]]:
    """Richardson's extrapolation of ever shorter steps to a step of 0."""
    lengths = 1 / (LATTICE * np.array([1, 2, 3, 4, 6, 8, 12, 16]))

    def run(length: float, nodes: int) -> tuple[Any, int]:
        steps = _stepper(reading)(reading, length * reading.until, nodes)
        return steps.run("trapezoid"), steps.work

    def limit(first: int, values: list[Any]) -> Any:
        return barycentric_interpolate(lengths[first : len(values)], values[first:], 0.0, rng=0)

    values = [run(length, 5)[0] for length in lengths[:3]]
    of_draws = abs(run(lengths[1], 8)[0] - values[1])
    for length in lengths[3:]:
        last = limit(0, values)
        value, work = run(length, 5)
        values.append(value)
        yield limit(0, values), abs(limit(0, values) - last) + of_draws, 3 * work


def _scale(reading: Reading, value: Any) -> Any:
    """What each figure is judged against: its state's peak, its flow's total, or itself."""
    scale = abs(value)
    for places in reading.occupancy_at.values():
        scale[places] = scale[places].max()
    for places in reading.flow_at.values():
        scale[places] = scale[places].sum()
    return scale + 1e-14 * reading.size


def _figures(reading: Reading, totals: Any) -> Figures:
    totals, place_of = totals.copy(), dict(zip(reading.outcomes, reading.outcome_at, strict=True))

    def whole(name: str) -> Any:
        parts = reading.outcomes[name].get("sum")
        return sum(map(whole, parts)) if parts else totals[:, place_of[name]]

    for name, place in place_of.items():
        totals[:, place] = whole(name)
    places = list(reading.occupancy_at.values()), list(reading.flow_at.values()), reading.outcome_at
    return Figures(*(totals[:, np.array(at)] / reading.size for at in places))
