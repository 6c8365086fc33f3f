"""What a simulation does every so often: a user's function, or a snapshot."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction

import pandas as pd

from multistate.errors import ModelError, unknown
from multistate.simulation.advance import advanced
from multistate.simulation.interventions import Change, applied
from multistate.simulation.results import people_table
from multistate.simulation.state import SimulationState
from multistate.simulation.tables import tables


@dataclass(frozen=True)
class PeriodicTask:
    """A function to apply, or else the columns of a snapshot."""

    name: str
    every: Fraction
    due: Fraction
    function: Change | None = None
    columns: tuple[str, ...] = ()


@dataclass(frozen=True)
class Timeline:
    """A simulation, with its tasks and the snapshots taken so far."""

    sim: SimulationState
    tasks: tuple[PeriodicTask, ...] = ()
    history: tuple[pd.DataFrame, ...] = ()

    def until(self, time: Fraction) -> "Timeline":
        """The timeline at a later time. Tasks that are due together come in the order given."""
        timeline, time = self, self.on_grid(time)
        while True:
            dues = [timeline.on_grid(task.due) for task in timeline.tasks]
            timeline = replace(timeline, sim=advanced(timeline.sim, min([time, *dues])))
            if timeline.sim.now not in dues:
                return timeline
            timeline = timeline._performed(dues.index(timeline.sim.now))

    def on_grid(self, time: Fraction) -> Fraction:
        """The first grid point at or after `time`."""
        step = self.sim.config.setup.plan.step
        return math.ceil(time / step) * step if step else time

    def with_snapshot(self, columns: tuple[str, ...]) -> "Timeline":
        """The timeline with one more snapshot, of now."""
        model = self.sim.config.definition
        is_plain = {*columns} <= {"state", "entered", "joined", *model.attributes, *model.clocks}
        parts = tables(self.sim) if is_plain else [people_table(self.sim)]
        table = pd.concat((_picked(part, columns) for part in parts), ignore_index=True)
        table.insert(0, "time", float(self.sim.now), allow_duplicates=True)
        return replace(self, history=(*self.history, table))

    def _performed(self, index: int) -> "Timeline":
        tasks, task = list(self.tasks), self.tasks[index]
        tasks[index] = replace(task, due=task.due + task.every)
        timeline = replace(self, tasks=tuple(tasks))
        if task.function is None:
            return timeline.with_snapshot(task.columns)
        return replace(timeline, sim=applied(timeline.sim, task.function))


def _picked(table: pd.DataFrame, columns: tuple[str, ...]) -> pd.DataFrame:
    for name in set(columns).difference(table):
        raise ModelError(unknown("column", name, table.columns), key="columns")
    return table[list(dict.fromkeys(["person", *columns]))]
