"""What a model's own figures show: its arrows, and its curves for a few of its people."""

import numpy as np

from multistate._arrays import Array
from multistate.errors import ModelError
from multistate.expressions import nodes
from multistate.expressions.curves.curve import Curve
from multistate.expressions.evaluate import evaluate
from multistate.expressions.nodes import Node, leaf
from multistate.expressions.units import length
from multistate.model.branches import STAY, Branch
from multistate.model.definition import Definition
from multistate.model.parameters import constants, default_values
from multistate.model.slips.probe import Setting
from multistate.model.slips.stay import Stay

_POINTS = 1_000
_START, _END = leaf("reading", "start"), leaf("reading", "end")

Lines = dict[str, dict[str, Array]]  # by curve and strategy: survival at each time


def arrows(model: Definition) -> list[tuple[int | None, int, str]]:
    """Each source, target and name. Branches are numbered after the states."""
    places = {name: len(model.states) + index for index, name in enumerate(model.branches)}

    def end(to: Branch | int) -> int:
        return places[to.name] if isinstance(to, Branch) else to

    found: list[tuple[int | None, int, str]] = []
    found += [(x, end(item.to), item.name) for item in model.transitions for x in item.sources]
    found += [(None, arrival.target, arrival.name) for arrival in model.arrivals]
    found += [(None, end(x), "start") for x in model.population.entrants.branches]
    for event in (event for event in model.events if event.is_counted and event.sources):
        for state in sorted(event.sources or ()):
            found.append((state, state if event.to is None else end(event.to), event.name))
    for event in model.events:
        if event.to is not None and event.sources is None:
            found.append((None, end(event.to), event.name))
    for name, branch in model.branches.items():
        found += [(places[name], end(x.to), "") for x in branch.arms if x.to != STAY]
    return found


def curve_lines(model: Definition, until: float | str | None) -> tuple[Array, Lines]:
    """The times, and the survival of the named curves and of those that transitions follow."""
    written = model.spec.run.until if until is None else until
    if written is None:
        raise ModelError("Say how far to draw the curves, with until.", key="until")
    times = np.linspace(0, float(length(written, model.time_unit)), _POINTS + 1)
    curves: dict[str, tuple[Curve, int, Node]] = {
        name: (curve, 0, nodes.TIME) for name, curve in model.curves.items()
    }
    for item in model.transitions:
        if (curve := item.wait or item.curve) and not curve.is_fixed:
            name = next((x for x, known in model.curves.items() if known is curve), item.name)
            curves[name] = (curve, item.sources[0], item.value.node if item.wait else item.clock)
    if not curves:
        raise ModelError("This model has no curves. Give some under [curves], or as after.")
    lines: Lines = {name: {} for name in curves}
    for strategy, vector in zip(model.strategies, default_values(model).tolist(), strict=True):
        setting = Setting(model, dict(zip(constants(model), vector, strict=True)), None, times[-1])
        for name, (curve, state, clock) in curves.items():
            stay = Stay(setting, state, [clock, *curve.parts])
            lines[name][strategy] = _survival(stay, curve, clock, times)
    return times, lines


def _survival(stay: Stay, curve: Curve, clock: Node, times: Array) -> Array:
    """The mean over the people of a stay; NaN past the end of a table."""
    readings = stay.value(clock, times) * (stay.model.year if clock is nodes.AGE else 1)
    inputs = stay.inputs((times[1:] + times[:-1]) / 2)
    inputs |= {leaf("argument", part): stay.value(part) for part in curve.held}
    inputs |= {_START: readings[:, :-1], _END: readings[:, 1:]}
    held = curve.mapped(lambda part: leaf("argument", part), lambda part: part)
    gathered = np.atleast_2d(evaluate(held.gathered(_START, _END), inputs))
    return np.append(1, np.exp(-gathered.cumsum(axis=1)).mean(axis=0))
