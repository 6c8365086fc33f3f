"""Transitions from a state to itself that are not meant as the recurring events they are."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from multistate._arrays import Array
from multistate.expressions import nodes
from multistate.expressions.distributions import Distribution
from multistate.expressions.evaluate import evaluate
from multistate.model.definition import Definition, Expression, Transition
from multistate.model.slips.probe import Finding, Probe, Setting, about, percent
from multistate.model.slips.stay import Stay, is_fixed, whole_steps

_CHANGE = 0.1  # how far a restart may move a stay or a count, in proportion


class _Spells(NamedTuple):
    """For someone who enters a state at time 0: the time there, and the moves by each exit."""

    time: float
    moves: dict[str, float]


def loop_probes(model: Definition) -> Iterator[Probe]:
    """A probe for each transition from a state to itself."""
    for state in range(len(model.states)):
        exits = model.exits(state)
        for loop in (item for item in exits if item.target == state):
            reads = [node for item in exits for node in item.reads]
            reads += [amount.node for amount in _timed_amounts(model, state)]
            if loop.kind == "prob" or len(loop.sources) > 1 or _is_read(model, state, loop):
                yield Probe(model, reads, partial(_loop, state, loop, reads))


def _timed_amounts(model: Definition, state: int) -> list[Expression]:
    amounts = (outcome.states.get(state) for outcome in model.outcomes)
    return [amount for amount in amounts if amount and "duration" in amount.node.ops]


def _timed_exits(model: Definition, state: int, loop: Transition) -> list[Transition]:
    """The other exits that `duration` bears on, unless the file says that it means that clock."""
    return [
        item
        for item in model.exits(state)
        if item is not loop
        and "duration" in model.within(state, item.value.node).ops
        and not (isinstance(item.wait, Distribution) and item.wait.name == "exponential")
        and getattr(model.spec.transitions.get(item.name), "clock", None) is None
    ]


def _is_read(model: Definition, state: int, loop: Transition) -> bool:
    return bool(_timed_exits(model, state, loop) or _timed_amounts(model, state))


def _loop(state: int, loop: Transition, reads: Sequence[nodes.Node], setting: Setting) -> Finding:
    model, stay = setting.model, Stay(setting, state, reads)
    exits, name = model.exits(state), model.states[state]
    if len(exits) == 1 and len(loop.sources) > 1 and not is_fixed(loop):
        again = _spells(setting, stay, exits).moves[loop.name]
        place = model.root / "transitions" / loop.name / "from"
        text = (
            f"{name!r} is in its own from list, so those who are there take {loop.name!r} again: "
            f"up to about {about(again)} more times each, all counted in flows and outcomes. "
            f"Remove {name!r} from the list."
        )
        return Finding(place.warning(text) if again > 0 else "")
    is_used = any(loop.name in outcome.transitions for outcome in model.outcomes) or any(
        loop.name in event.on for event in model.events
    )
    if loop.kind == "prob" and not is_used:
        row = sum(stay.value(item.value.node).mean() for item in exits)
        if row > 0.995 or stay.value(loop.value.node).mean() > 0.5:
            return Finding(loop.value.place.warning(_diagonal(setting, stay, loop)))
    text = _restart(setting, stay, loop) if _is_read(model, state, loop) else ""
    return Finding(text and loop.value.place.warning(text))


def _diagonal(setting: Setting, stay: Stay, loop: Transition) -> str:
    model = setting.model
    exits, name = model.exits(stay.state), model.states[stay.state]
    written = _spells(setting, stay, exits)
    meant = _spells(setting, stay, [item for item in exits if item is not loop])
    if len(exits) == 1:
        effect = (
            f"{name!r} is no longer absorbing, so life-years count each person there as alive, "
            f"for up to {setting.span(setting.until)}"
        )
    elif _timed_exits(model, stay.state, loop) and abs(written.time / meant.time - 1) > 0.01:
        effect = (
            f"It restarts duration, so people spend about {setting.span(written.time)} in "
            f"{name!r}, against {setting.span(meant.time)} without it"
        )
    else:
        effect = (
            f"It restarts duration, and adds about {about(written.moves[loop.name])} moves to "
            f"the flows for each stay in {name!r}"
        )
    return (
        f"this looks like the diagonal of a matrix, but it is a move, and not staying. {effect}. "
        f"Remove {loop.name!r}: staying is what the other probabilities leave."
    )


def _restart(setting: Setting, stay: Stay, loop: Transition) -> str:
    model = setting.model
    exits, name = model.exits(stay.state), model.states[stay.state]
    others = [item for item in exits if item is not loop]
    written, meant = _spells(setting, stay, exits), _spells(setting, stay, others)
    clock = f'Add in_state = ["{name}"] under [clocks]'
    for item in _timed_exits(model, stay.state, loop):
        now, then = written.moves[item.name], meant.moves[item.name]
        # A chance event that brings back a high early risk, as a second stroke does, is meant.
        faster = (now / written.time) / (then / meant.time) if then else 1.0
        if not (faster < 1 - _CHANGE or (is_fixed(loop) and faster > 1 + _CHANGE)):
            continue
        if item.target == stay.state:
            effect = f"It comes about {about(now)} times in a stay, against {about(then)}"
            fix = f"count from it, as in fixed(n * (1 + floor(in_state / n))), in {item.name!r}"
        else:
            effect = (
                f"About {percent(now)} take it and people spend {setting.span(written.time)} in "
                f"{name!r}, against {percent(then)} and {setting.span(meant.time)}"
            )
            fix = f"read it in place of duration in {item.name!r}"
            fix = f"give it to {item.name!r}" if item.wait else fix
        return (
            f"each {loop.name!r} restarts duration, on which {item.name!r} depends. {effect} "
            f"without {loop.name!r}. {clock}, and {fix}"
            + (' with clock = "in_state".' if item.wait else ".")
        )
    if not is_fixed(loop) or not 0 < (period := stay.remaining(loop).max()) < setting.until:
        return ""
    for amount in _timed_amounts(model, stay.state):
        frozen = model.within(stay.state, amount.node)
        early, late = (
            _by_duration(stay, frozen, np.linspace(0, end * (1 - 1e-9), 50))
            for end in (period, meant.time)
        )
        if np.ptp(early) == 0 and np.ptp(late) > 0 and early[0] != late.mean():
            return (
                f"each {loop.name!r} restarts duration, so {amount.place} never "
                f"sees it pass {setting.span(period)}. That amount stays at "
                f"{about(early[0])} per {model.time_unit}, and would average about "
                f"{about(late.mean())}. {clock}, and read it in place of duration."
            )
    return ""


def _by_duration(stay: Stay, node: nodes.Node, durations: Array) -> Array:
    """The mean of `node` over people at each duration, with all else as it is on entry."""
    inputs = stay.inputs(0.0) | {nodes.DURATION: durations}
    return np.atleast_2d(evaluate(node, inputs)).mean(axis=0)


def _spells(setting: Setting, stay: Stay, exits: Sequence[Transition]) -> _Spells:
    """Adds up the spells between restarts, as if each were like the first."""
    until, cycle = setting.until, float(setting.model.cycle or 1)
    if setting.model.exits(stay.state)[0].kind == "prob":
        edges = cycle * whole_steps(math.ceil(until / cycle - 1e-9))
    else:
        edges = until * np.union1d(np.linspace(0, 1, 129), np.geomspace(1e-6, 1, 160))
    course = stay.follow(exits, stay.with_waits(exits, edges))
    spell = max(course.spent.sum(), 1e-12 * until)
    again = sum(course.taken[item.name][-1] for item in exits if item.target == stay.state)
    most = until / spell
    count = most if again > 1 - 1e-9 else (1 - again**most) / (1 - again)
    if all(item.target == stay.state for item in exits):
        count = most  # No one leaves, so spells fill the run.
    return _Spells(count * spell, {name: count * x[-1] for name, x in course.taken.items()})
