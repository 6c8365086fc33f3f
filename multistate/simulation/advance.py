"""Draws a simulation's people, and takes them forward in time."""

from dataclasses import replace
from fractions import Fraction
from functools import partial
from itertools import pairwise

import numpy as np

from multistate._arrays import Array
from multistate.compiler.process import STATE
from multistate.engines.people.staged.blocks import (
    BlockRunner,
    check_room,
    counts_of,
    opening,
    stage,
    time_points,
)
from multistate.simulation.state import Block, Laws, World
from multistate.simulation.tables import code_of


def drawn(laws: Laws) -> World:
    """The world at time 0, before any event."""
    plan, ranks = laws.setup.plan, laws.setup.ranks
    check_room(plan.size * len(laws.compiled_events.slots) // ranks.size)
    world = World(laws, {}, (), plan.size, plan.model.flows)
    tasks = {
        index: partial(BlockRunner.draw, first=first, last=last)
        for index, (first, last) in enumerate(pairwise(world.edges))
        if ranks.owns(index)
    }
    world = replace(world, blocks=world.work(tasks))
    return replace(world, starts=tuple(_counts(world).tolist()))


def advanced(world: World, until: Fraction) -> World:
    """The world at a time that is no earlier, and on the grid if there is one."""
    plan = world.laws.setup.plan
    if not world.has_begun:
        points = opening(plan)
        if until and not (plan.model.interaction or plan.model.arrivals):  # One copy will do.
            world, points = (
                replace(world, now=until),
                time_points(points, stage(plan, world.now, until)),
            )
        world = replace(passed(world, points, begins=True), has_begun=True)
    while world.now < until:
        # With count(), every rate reads the counts as they were at the start of its step.
        stop = world.now + plan.step if plan.model.interaction and plan.step else until
        counts = _counts(world).astype(float) if plan.model.interaction else np.empty(0)
        points = stage(plan, world.now, stop)
        world = passed(_admitted(replace(world, now=stop), counts), points, counts)
    return world


def passed(
    world: World, points: Array, counts: Array | None = None, *, begins: bool = False
) -> World:
    """The world after everyone has gone through some time points, the last of which is now."""

    def task(block: Block, runner: BlockRunner) -> Array:
        runner.counts = runner.counts if counts is None else counts
        return runner.advance(block.slots, points, begins=begins)

    done = world.work({index: partial(task, block) for index, block in world.blocks.items()})
    blocks = {
        index: Block(new.slots, _compact(world.blocks[index].moves + new.moves))
        for index, new in done.items()
    }
    return replace(world, blocks=blocks)


def joined(world: World, slots: Array, log: Array) -> World:
    """The world with new people, who are numbered in order. `log` has a move for each."""
    names, ranks = world.laws.compiled_events.slots, world.laws.setup.ranks
    slots[names["number"]] = log["person"] = world.people + np.arange(len(log))
    for name, value in world.holds.items():
        slots[names[f"attribute {name}"]] = code_of(world.laws.definition, name, value)
        slots[names[f"held {name}"]] = 1
    blocks, homes = dict(world.blocks), world.block_of(log["person"])
    for index in filter(ranks.owns, np.unique(homes).tolist()):
        old, new = blocks.get(index, Block(slots[:, :0])), homes == index
        grown = np.ascontiguousarray(np.hstack([old.slots, slots[:, new]]))
        blocks[index] = Block(grown, _compact((*old.moves, log[new])))
    check_room((world.people + len(log)) * len(names) // ranks.size)
    return replace(world, blocks=blocks, people=world.people + len(log))


def _admitted(world: World, counts: Array) -> World:
    """The world with those who arrive by now. Every rank draws them, and keeps its own."""
    if not (names := [arrival.name for arrival in world.laws.definition.arrivals]):
        return world
    since = np.empty(len(names))

    def task(runner: BlockRunner) -> Array:
        since[:], runner.counts = [world.since.get(name, 0) for name in names], counts
        return runner.arrivals(since, world.tick)

    new = world.work({0: task})[0]
    log, tags = new.log, new.slots[world.laws.compiled_events.slots["number"]]
    order = log["person"].argsort()
    log = log[order[np.searchsorted(log["person"][order], tags)]]
    world = replace(world, since=dict(zip(names, since.tolist(), strict=True)))
    return joined(world, new.slots, log)


def _counts(world: World) -> Array:
    plan, ranks = world.laws.setup.plan, world.laws.setup.ranks
    own = [counts_of(plan, block.slots[STATE]) for block in world.blocks.values()]
    return np.sum(ranks.gather(sum(own, counts_of(plan, np.empty(0)))), axis=0)


def _compact(moves: tuple[Array, ...]) -> tuple[Array, ...]:
    """Join the latest pieces of a log while they are alike in length, so that there are few."""
    while len(moves) > 1 and len(moves[-2]) <= 2 * len(moves[-1]):
        moves = (*moves[:-2], np.concatenate(moves[-2:]))
    return moves
