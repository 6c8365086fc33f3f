"""What a simulation does every so often: a user's function, or a snapshot."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction

import pandas as pd

from multistate.errors import ModelError, unknown
from multistate.simulation.advance import advanced
from multistate.simulation.interventions import Change, applied
from multistate.simulation.results import people_table
from multistate.simulation.state import World
from multistate.simulation.tables import tables


@dataclass(frozen=True)
class Routine:
    """A function to apply, or else the columns of a snapshot."""

    name: str
    every: Fraction
    due: Fraction
    function: Change | None = None
    columns: tuple[str, ...] = ()


@dataclass(frozen=True)
class Story:
    """A world, with its routines and the snapshots taken so far."""

    world: World
    routines: tuple[Routine, ...] = ()
    history: tuple[pd.DataFrame, ...] = ()

    def until(self, time: Fraction) -> "Story":
        """The story at a later time. Routines that are due together come in the order given."""
        story, time = self, self.on_grid(time)
        while True:
            dues = [story.on_grid(routine.due) for routine in story.routines]
            story = replace(story, world=advanced(story.world, min([time, *dues])))
            if story.world.now not in dues:
                return story
            story = story._performed(dues.index(story.world.now))

    def on_grid(self, time: Fraction) -> Fraction:
        """The first grid point at or after `time`."""
        step = self.world.laws.setup.plan.step
        return math.ceil(time / step) * step if step else time

    def with_snapshot(self, columns: tuple[str, ...]) -> "Story":
        """The story with one more snapshot, of now."""
        model = self.world.laws.definition
        is_plain = {*columns} <= {"state", "entered", "joined", *model.attributes, *model.clocks}
        parts = tables(self.world) if is_plain else [people_table(self.world)]
        table = pd.concat((_picked(part, columns) for part in parts), ignore_index=True)
        table.insert(0, "time", float(self.world.now), allow_duplicates=True)
        return replace(self, history=(*self.history, table))

    def _performed(self, index: int) -> "Story":
        routines, routine = list(self.routines), self.routines[index]
        routines[index] = replace(routine, due=routine.due + routine.every)
        story = replace(self, routines=tuple(routines))
        if routine.function is None:
            return story.with_snapshot(routine.columns)
        return replace(story, world=applied(story.world, routine.function))


def _picked(table: pd.DataFrame, columns: tuple[str, ...]) -> pd.DataFrame:
    for name in set(columns).difference(table):
        raise ModelError(unknown("column", name, table.columns), key="columns")
    return table[list(dict.fromkeys(["person", *columns]))]
