"""Carries people over a change, so that their past stays as it was.

Amounts are added, and waits drawn, for a whole stay at once. So before anything that they read
changes, the amounts so far are settled and each wait's remaining hazard is kept.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from multistate._arrays import Array
from multistate.engines.people.staged.blocks import PAUSE, BlockRunner, time_points
from multistate.expressions.nodes import walk
from multistate.model.parameters import constants
from multistate.simulation.state import Block, Laws, World

# For some blocks: the positions of some people, and new values for some of their named slots.
Edits = Mapping[int, tuple[Array, Mapping[str, Array | float]]]


def edited(world: World, edits: Edits) -> World:
    """The world with some people's slots changed. Nobody else is touched."""
    laws, blocks = world.laws, dict(world.blocks)
    before = {index: blocks[index].slots.take(who, axis=1) for index, (who, _) in edits.items()}
    after, offsets = _paused(world, laws, before), _named(laws, "offset ")
    lost = {index: slots[offsets] for index, slots in after.items()}
    for index, (_, values) in edits.items():
        for name, value in values.items():
            after[index][laws.compiled_events.slots[name]] = value
    for index, again in _paused(world, laws, after).items():
        again[offsets] = before[index][offsets] + (lost[index] - again[offsets])
        slots = blocks[index].slots.copy()
        slots[:, edits[index][0]] = _marked(world, laws, again)
        blocks[index] = replace(blocks[index], slots=slots)
    return replace(world, blocks=blocks)


def governed(world: World, laws: Laws) -> World:
    """The world under new laws. Amounts are settled only for those whose past they would alter."""
    old, laws = world.laws, replace(laws, has_stepped=world.laws.compiled_events.tables.every_step)
    world, blocks = world.counting(*laws.definition.flows), {}
    lay_out = partial(
        laid_out, names=list(old.compiled_events.slots), labels=old.definition.labels, laws=laws
    )
    offsets, totals = _named(laws, "offset "), _named(laws, "outcome ")
    settled = [*totals, laws.compiled_events.slots["anchor"]]
    is_retimed = _is_retimed(old, laws)
    then = _paused(world, old, {index: block.slots for index, block in world.blocks.items()})
    moved = {index: lay_out(block.slots) for index, block in world.blocks.items()}
    for index, now in _paused(world, laws, moved).items():
        slots, past = moved[index], lay_out(then.pop(index))
        differs = (past[totals] != now[totals]).any(axis=0)
        slots[settled] = np.where(differs, past[settled], slots[settled])
        slots[offsets] += past[offsets] - now[offsets]
        slots = _marked(world, laws, slots) if is_retimed else slots
        blocks[index] = Block(slots, world.blocks[index].moves)
    since = {arrival.name: world.tick for arrival in laws.definition.arrivals}
    return replace(world, laws=laws, blocks=blocks, since=since if is_retimed else world.since)


def _is_retimed(old: Laws, new: Laws) -> bool:
    """Whether a change can bear on when anything happens."""
    model = new.definition
    timing = [node for transition in model.transitions for node in transition.reads]
    rates = [*(item.rate for item in model.arrivals), *(item.rate for item in model.events)]
    read = set(walk([*timing, *(rate.node for rate in rates if rate)]))
    values = zip(constants(model), *(x.setup.plan.values[0, 0] for x in (old, new)), strict=True)
    return old.model is not new.model or any(a != b and name in read for name, a, b in values)


def laid_out(slots: Array, names: Sequence[str], labels: Sequence[str], laws: Laws) -> Array:
    """People in the layout of `laws`, from slots with these names and text with these codes."""
    model, known = laws.definition, dict(zip(names, slots, strict=True))
    codes = np.array([*(model.scope.codes.get(label, np.nan) for label in labels), np.nan])
    for key in (f"attribute {name}" for name in model.text_attributes):
        known[key] = codes[np.nan_to_num(known[key], nan=-1).astype(int)]
    return np.array(
        [known.get(name, np.zeros(slots.shape[1])) for name in laws.compiled_events.slots]
    )


def _named(laws: Laws, prefix: str) -> list[int]:
    return [index for name, index in laws.compiled_events.slots.items() if name.startswith(prefix)]


def _paused(world: World, laws: Laws, people: Mapping[int, Array]) -> dict[int, Array]:
    """People with their amounts added up to now, and minus each wait's hazard as its offset."""

    def task(slots: Array, runner: BlockRunner) -> Array:
        slots = slots.copy()
        slots[_named(laws, "offset ")] = 0
        return runner.advance(slots, time_points(), ending=PAUSE) if world.now else slots

    done = world.work({index: partial(task, slots) for index, slots in people.items()}, laws=laws)
    return {index: block.slots for index, block in done.items()}


def _marked(world: World, laws: Laws, slots: Array) -> Array:
    """Have the search for people's next moves start from now."""
    for name in ("searched", "edited"):
        slots[laws.compiled_events.slots[name]] = np.maximum(
            slots[laws.compiled_events.slots[name]], world.tick
        )
    return slots
