"""The stored form of a simulation: netCDF, with a group for each block and JSON for the rest.

Slots and labels are stored with their names, so that a later layout can still read them.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import asdict, replace
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from multistate.errors import ModelError, listing
from multistate.files.atomic import replacing
from multistate.model.hashes import fingerprints
from multistate.results import storage
from multistate.runner.parallel.ranks import Ranks
from multistate.runner.settings import Options
from multistate.simulation.migrate import laid_out
from multistate.simulation.periodic import Routine, Story
from multistate.simulation.state import MOVE, Block, Laws, World
from multistate.simulation.stored_model import Detached, detach

_FORM = storage.Form("checkpoint", 1)
_OPTIONS = ("engine", "size", "seed", "step", "counting", "parameters", "strategies")
_PLAIN = ("starts", "people", "flows", "has_begun", "since", "holds", "notes")


def save(story: Story, path: Path) -> None:
    """Write a story whole, or leave `path` as it was. Rank 0 writes a few blocks at a time."""
    ranks, pieces = story.world.laws.setup.ranks, _pieces(story)
    with ExitStack() as stack:
        scratch = ranks.first(lambda: stack.enter_context(replacing(path)))
        ranks.first(lambda: storage.begin(scratch, _FORM, xr.Dataset(), _described(story)))
        while any(some := ranks.gather(next(pieces, None))):
            for piece in filter(None, some):
                ranks.first(partial(storage.append, scratch, *piece))
        ranks.first(stack.close)


def _pieces(story: Story) -> Iterator[tuple[str, xr.Dataset]]:
    world = story.world
    for index, block in world.blocks.items():
        log, bits = block.log, block.slots.view(np.int64)  # Keys are not numbers.
        moves = {name: ("move", log[name]) for name in MOVE.names or ()}
        yield f"block{index}", xr.Dataset({"slots": (("slot", "member"), bits), **moves})
    for index, table in enumerate(story.history):
        yield f"snapshot{index}_{world.laws.setup.ranks.rank}", storage.encoded(table)


def _described(story: Story) -> dict[str, Any]:
    world, laws = story.world, story.world.laws
    return {
        **{name: getattr(world, name) for name in _PLAIN},
        "model": asdict(detach(laws.model)),
        "hashes": fingerprints(laws.definition),
        "functions": list(laws.definition.functions),
        "options": {name: getattr(laws.options, name) for name in _OPTIONS},
        "held": sorted(laws.held),
        "has_stepped": laws.compiled_events.tables.every_step,
        "now": str(world.now),
        "slots": list(laws.compiled_events.slots),
        "labels": laws.definition.labels,
        "routines": [[r.name, str(r.every), str(r.due), r.columns] for r in story.routines],
        "snapshots": len(story.history),
        "ranks": laws.setup.ranks.size,
    }


def load(
    path: Path, functions: Mapping[str, Callable[..., Any]], ranks: Ranks, workers: int | None
) -> Story:
    """Read a story, on any number of ranks."""
    with storage.reading(path, _FORM) as (_, about):
        periodic = [name for name, *_, columns in about["routines"] if not columns]
        if missing := [name for name in (*about["functions"], *periodic) if name not in functions]:
            raise ModelError(
                f"A checkpoint holds no code. Pass {listing(missing)} again, in functions.",
                file=str(path),
            )
        model = Detached(**about["model"]).model({x: functions[x] for x in about["functions"]})
        options = Options(**about["options"], workers=workers, mpi=ranks)
        laws = Laws(model, options, frozenset(about["held"]), about["has_stepped"])
        plain = {name: tuple(x) if isinstance(x := about[name], list) else x for name in _PLAIN}
        world = World(laws, {}, now=Fraction(about["now"]), **plain)  # type: ignore[arg-type]
        count = max(world.block_of(np.array([world.people - 1]))[0] + 1, len(world.edges) - 1)
        own = filter(ranks.owns, range(count))
        world = replace(world, blocks={i: _block(path, i, about, laws) for i in own})
        if fingerprints(laws.definition) != about["hashes"]:
            world = world.noting("the simulation was loaded with functions whose code has changed")
        routines = tuple(
            Routine(name, Fraction(every), Fraction(due), None if x else functions[name], tuple(x))
            for name, every, due, x in about["routines"]
        )
        history = (_snapshot(path, i, about["ranks"], world) for i in range(about["snapshots"]))
        return Story(world, routines, tuple(history))


def _block(path: Path, index: int, about: dict[str, Any], laws: Laws) -> Block:
    stored = storage.group(path, f"block{index}")
    log = np.empty(stored.sizes["move"], MOVE)
    for name in MOVE.names or ():
        log[name] = stored[name].values
    slots = laid_out(stored["slots"].values.view(float), about["slots"], about["labels"], laws)
    return Block(slots, (log,))


def _snapshot(path: Path, index: int, writers: int, world: World) -> pd.DataFrame:
    ranks, parts = world.laws.setup.ranks, []
    for writer in range(writers):
        table = storage.decoded(storage.group(path, f"snapshot{index}_{writer}"))
        parts.append(table[world.block_of(table["person"].to_numpy()) % ranks.size == ranks.rank])
    return pd.concat(parts).sort_values("person", ignore_index=True)
