"""Hazards, waits, stays and amounts that turn within a step or two."""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import partial

import numpy as np

from multistate._arrays import Array
from multistate.expressions import nodes
from multistate.expressions.evaluate import evaluate_parts
from multistate.expressions.nodes import Node
from multistate.model.definition import Definition, Expression, Transition
from multistate.model.slips.probe import JUMPS, Finding, Probe, Setting, about, percent
from multistate.model.slips.stay import Stay, is_entered, is_fixed, whole_steps

# How far a step may stretch a stay or a fixed wait. Any step adds about half of itself to a
# stay, so the first is met by stays of under a step and a half. A recurring event has half as
# much room, since its count falls in proportion.
_STAY = 0.4
_WAIT = 0.1
# How far reading a rate at mid-step may move the share who take it, in proportion.
_HAZARD = 0.03
_ADVICE = "or a continuous engine (des, gillespie or ode)"
_PARTS = np.arange(1, 8) / 8
_MOST_SPLIT = 256


def step_probes(model: Definition, step: Fraction) -> Iterator[Probe]:
    """The probes for a step. A `prob` is written for its cycle, and needs none."""
    for state in range(len(model.states)):
        exits = model.exits(state)
        if not exits or exits[0].kind == "prob" or model.is_partitioned:
            continue
        reads = [node for item in exits for node in item.reads]
        # These tell a probe that a wait's hazard is not in proportion to its arguments.
        reads += [nodes.apply("exp", part) for x in exits if x.wait for part in x.wait.parts]
        for item in exits:
            if is_fixed(item) and item.value.node.op in ("duration", "clock"):
                yield Probe(model, item.reads, partial(_fixed_wait, state, item))
        steady = [item for item in exits if "count" not in item.value.node.ops]
        if not all(map(is_fixed, steady)) and _stay_matters(model, state):
            yield Probe(model, reads, partial(_short_stay, state, steady))
        rates = [x for x in exits if not (x.wait or x.curve)]
        turning = [x for x in rates if _may_turn(x.value.node, step / model.year)]
        if turning:
            yield Probe(model, reads, partial(_turning_hazard, state, turning))
    for outcome in model.outcomes if model.cycle is None else ():
        for state, amount in outcome.states.items():
            if "duration" in amount.node.ops and is_entered(model, state):
                yield Probe(model, [amount.node], partial(_brief_amount, state, amount))


def _stay_matters(model: Definition, state: int) -> bool:
    """The share of a starting state that is left at each grid point is exact on any step."""
    return (
        is_entered(model, state)
        or any(state in outcome.states for outcome in model.outcomes)
        or any(map(model.exits, model.targets(state)))
    )


def _runs(node: Node) -> bool:
    return not node.ops.isdisjoint({"time", "duration", "clock"})


def _moves(node: Node) -> bool:
    return _runs(node) or ("attr" in node.ops and nodes.AGE in nodes.walk([node]))


def _may_turn(rate: Node, years: float) -> bool:
    """Whether a rate reads time at all, but for age in bands that are a step wide or more."""
    if _runs(rate) or not _moves(rate):
        return _runs(rate)
    edges: list[float] = []
    for part in nodes.walk([rate]):
        if part.op == "band" and part.args[0] is nodes.AGE:
            edges += part.value.values.tolist()
        elif part.op in ("lt", "le") and nodes.AGE in part.args and _bound(part).op == "const":
            edges.append(_bound(part).value)
        elif (part.op in JUMPS or part.op == "call") and _moves(part):
            return True
    return bool(years > 1 or (np.diff(np.unique(edges)) < years * (1 - 1e-9)).any())


def _bound(comparison: Node) -> Node:
    return comparison.args[comparison.args[0] is nodes.AGE]


def _fixed_wait(state: int, item: Transition, setting: Setting) -> Finding:
    step, recurs = float(setting.step or 0), item.target == state
    waits = Stay(setting, state, item.reads).remaining(item)
    if not (waits := waits[waits < setting.until]).size:
        return Finding()
    written = float(waits.mean())
    stepped = float(np.maximum(np.ceil(waits / step - 1e-9), 1).mean() * step)
    if stepped <= written * (1 + _WAIT / (1 + recurs)) or (written == 0 and recurs):
        return Finding()
    effect = f", {percent(stepped / written - 1)} longer" if written else ""
    if recurs:
        few, many = (math.floor(setting.until / wait + 1e-9) for wait in (stepped, written))
        effect = f": someone who stays for the whole run has it {few:,} times, and not {many:,}"
    text = (
        f"a fixed wait ends on a step. On {setting.steps}, the wait of {setting.span(written)} "
        f"for {item.name!r} lasts {setting.span(stepped)}{effect}. Use a step that divides the "
        f"wait, {_ADVICE}."
    )
    return Finding(item.value.place.warning(text))


def _short_stay(state: int, exits: Sequence[Transition], setting: Setting) -> Finding:
    model, step = setting.model, float(setting.step or 0)
    stay = Stay(setting, state, (node for item in exits for node in item.reads))
    random = [item for item in exits if not is_fixed(item)]
    left = stay.follow(random, np.array([0, step, 2 * step])).present[-1]
    if left > 0.55:
        return Finding(nearness=2 * (1 - left))
    grid = step * np.arange(min(64, math.ceil(setting.until / step - 1e-9)) + 1)
    fine = np.concatenate(
        [grid, step * np.geomspace(1e-6, 1, 60), np.arange(0, grid[-1], step / 8)]
    )
    edges = stay.with_waits(exits, np.unique(fine))
    course = stay.follow(exits, edges)
    present = course.present[np.searchsorted(edges, grid)]
    true, stepped = course.spent.sum(), step * present[:-1].sum()
    if not is_entered(model, state):
        stepped -= step * (1 - present[-1]) / 2  # The first grid point counts for half.
    item = max(exits, key=lambda item: course.taken[item.name][-1])
    recurs = item.target == state
    if is_fixed(item) or not stepped > true * (1 + _STAY / (1 + recurs)):
        return Finding()
    subject = "the time until" if recurs else "a stay that ends with"
    effect = f"{percent(1 - true / stepped)} of these moves are lost" if recurs else ""
    text = (
        f"people move at most once in a step. In {model.states[state]!r}, {subject} "
        f"{item.name!r} averages {setting.span(true)}, but {setting.span(stepped)} on "
        f"{setting.steps}: {effect or f'{about(stepped / true)} times as long'}. Use a step of "
        f"{setting.span(float(f'{true / 10:.0e}'))} or less, {_ADVICE}."
    )
    return Finding(item.value.place.warning(text))


def _turning_hazard(state: int, turning: Sequence[Transition], setting: Setting) -> Finding:
    model, step = setting.model, float(setting.step or 0)
    exits = model.exits(state)
    stay = Stay(setting, state, (node for item in exits for node in item.reads))
    count = math.ceil(setting.until / step - 1e-9)
    edges = stay.with_waits(exits, step * _resolving(stay, turning, count, step))
    middles = (edges[:-1] + edges[1:]) / 2
    within = np.diff(edges) < step * (1 + 1e-6)
    read = np.where(within, (np.floor(middles / step) + 0.5) * step, middles)
    true, stepped = stay.follow(exits, edges).taken, stay.follow(exits, edges, read).taken
    on_grid = np.abs(edges / step - (edges / step).round()) < 1e-12 * count
    worst, item, when = 0.0, turning[0], 0
    for other in turning:
        gaps = np.abs(true[other.name] - stepped[other.name]) * on_grid
        scale = max(true[other.name][-1], stepped[other.name][-1], 1e-9)
        if gaps.max() > worst * scale:
            worst, item = gaps.max() / scale, other
            when = -1 if gaps[-1] > 0.75 * gaps.max() else int(gaps.argmax())
    if worst <= _HAZARD:
        # In a run of few steps, any one of them could come to matter.
        return Finding(nearness=max(worst / _HAZARD, 100 / count))
    text = (
        f"the rate changes within a step, but is read once, at mid-step. On {setting.steps}, "
        f"about {percent(stepped[item.name][when])} of the people in {model.states[state]!r} "
        f"take {item.name!r} within {setting.span(edges[when])}, where the rate as written gives "
        f"{percent(true[item.name][when])}. Use a shorter step, on which its changes fall, "
        f"{_ADVICE}."
    )
    return Finding(item.value.place.warning(text))


def _resolving(stay: Stay, turning: Sequence[Transition], count: int, step: float) -> Array:
    """A mesh in steps, which closes in on wherever a rate jumps or a difference changes sign."""
    parts = [part for part in nodes.walk(x.value.node for x in turning) if _moves(part)]
    switches = [part for part in parts if part.op in JUMPS and part.args[0] is not nodes.AGE]
    switches += [x for x in parts if x.op in ("lt", "le") and x.args[0] is nodes.AGE]
    switches += [part < 0 for part in parts if part.op == "sub"]
    edges = whole_steps(count)
    single = edges[:-1][np.diff(edges) == 1]
    inner = (single[:, None] + _PARTS).ravel()
    edges = np.unique(np.concatenate([edges, inner, np.geomspace(1e-6, 0.125, 40)]))
    for _ in range(12 if switches else 0):
        values, widths = evaluate_parts(switches, stay.inputs(edges * step)), np.diff(edges)
        flips = np.zeros(len(widths), bool)
        for switch in switches:
            if (along := np.atleast_2d(values[switch])).shape[1] > 1:  # A clock may be stopped.
                flips |= (np.abs(np.diff(along)) > 0).any(axis=0)
        flips = np.convolve(flips, np.ones(3))[1:-1] > 0  # A bump spills into the next cells.
        if not (cells := np.flatnonzero(flips & (widths > 1e-3))[:_MOST_SPLIT]).size:
            break
        inner = edges[cells, None] + widths[cells, None] * _PARTS
        edges = np.union1d(edges, np.where(widths[cells, None] > 1, inner.round(), inner))
    return edges


def _brief_amount(state: int, amount: Expression, setting: Setting) -> Finding:
    step, stay = float(setting.step or 0), Stay(setting, state, [amount.node])
    edges = step * np.append(0, np.geomspace(1e-4, 1, 600))
    values = np.broadcast_to(stay.value(amount.node, edges * (1 - 1e-9)).mean(axis=0), edges.shape)
    stepped = (values[0] - values[-1]) * step
    true = ((values[1:] - values[-1]) * np.diff(edges)).sum()
    is_brief = abs(true) < abs(stepped) / 3 and abs(values[0]) > 2 * abs(values[-1])
    if not is_brief or true == 0:
        return Finding()
    text = (
        f"this amount falls within a step, but what is read on entry counts for a whole one. On "
        f"{setting.steps}, its early excess adds {about(stepped)} to each stay, and not about "
        f"{about(float(f'{true:.1e}'))}. Put that under the outcome's transitions, or use a "
        f"shorter step {_ADVICE}."
    )
    return Finding(amount.place.warning(text))
