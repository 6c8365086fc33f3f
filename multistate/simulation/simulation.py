"""`Simulation`: one population, run in stages and changed in between."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import pandas as pd

from multistate.engines.catalogue import choose
from multistate.errors import ModelError, listing, unknown
from multistate.expressions import units
from multistate.model.model import Model, definition_of
from multistate.results.result import Result
from multistate.runner.parallel.ranks import ranks_of
from multistate.runner.settings import MOST_STEPS, Length, Options, length_of
from multistate.simulation import checkpoint, interventions, model_changes
from multistate.simulation.advance import drawn
from multistate.simulation.interventions import Change
from multistate.simulation.periodic import Routine, Story
from multistate.simulation.results import people_table, result_of
from multistate.simulation.state import Laws, World
from multistate.simulation.tables import Where, moves_table


class Simulation:
    """One population under one strategy, on `micro` or `des`.

    A method that changes it returns it, so calls can be chained. One that fails changes nothing.
    The options are those of `run`; `strategy` is by default the first.
    """

    def __init__(
        self,
        model: Model,
        *,
        engine: str | None = None,
        size: int | None = None,
        seed: int | None = None,
        step: Length | None = None,
        counting: str | None = None,
        parameters: Mapping[str, float] | None = None,
        strategy: str | None = None,
        population_seed: int | None = None,
        workers: int | None = None,
        mpi: Any = None,
    ) -> None:
        definition = definition_of(model)
        if (found := choose(engine, definition)).level != "people":
            if engine not in (None, "auto"):
                raise ModelError("A simulation follows people. Use micro or des.", key="engine")
            found = choose(
                "micro" if found.stepped or definition.interaction else "des", definition
            )
        options = Options(
            engine=found.name,
            size=size,
            seed=seed,
            step=step,
            counting=counting,
            parameters=parameters,
            strategies=[model.strategies[0] if strategy is None else strategy],
            population_seed=population_seed,
            workers=workers,
            mpi=ranks_of(mpi),
        )
        setup = Laws(model, options).setup
        exact = None if step is None else str(length_of(step, "step", definition))
        options = replace(options, size=setup.plan.size, seed=setup.plan.seed, step=exact)
        world = drawn(Laws(model, replace(options, parameters=setup.changes)))
        if strategy is None and len(model.strategies) > 1:
            world = replace(world, notes=(f"This is the first strategy, {model.strategies[0]!r}.",))
        self._story = Story(world)

    @property
    def time(self) -> float:
        """How far it has run, in time units."""
        return float(self._world.now)

    @property
    def people(self) -> pd.DataFrame:
        """A copy of everyone as they are now: state, attributes, clocks and outcomes so far."""
        return people_table(self._world)

    @property
    def events(self) -> pd.DataFrame:
        """Every move so far."""
        return moves_table(self._world)

    @property
    def history(self) -> pd.DataFrame:
        """Every snapshot so far, with a row for each time and person."""
        if not self._story.history:
            raise ModelError("There is no history yet. Take a snapshot first.")
        return pd.concat(self._story.history, ignore_index=True)

    def run(self, until: Length | None = None) -> Self:
        """Go on to a time: by default, the end of the model's run. A grid rounds it up."""
        model, step = self._world.laws.definition, self._world.laws.setup.plan.step
        if (until := model.spec.run.until if until is None else until) is None:
            raise ModelError("The model gives no length of run. Pass until.", key="until")
        time = length_of(until, "until", model, zero=True)
        if self._story.on_grid(time) < self._world.now:
            raise ModelError(f"This time has passed: it is {self.time:g}.", key="until")
        if step and time / step > MOST_STEPS:
            raise ModelError(f"This is over {MOST_STEPS:,} steps away. Lower it.", key="until")
        self._story = self._story.until(time)
        return self

    def result(
        self, *, times: Iterable[Length] | None = None, record: str | Iterable[str] = ("flows",)
    ) -> Result:
        """The result from time 0 to now. Its notes list every intervention."""
        return result_of(self._world, times, record)

    def fork(self) -> Self:
        """An independent copy with the same random numbers to come."""
        return self._of(self._story)

    def snapshot(
        self, columns: str | Iterable[str] = "state", *, every: Length | None = None
    ) -> Self:
        """Add some columns of `people` to `history`: now and, if asked, every so often after."""
        names = (columns,) if isinstance(columns, str) else tuple(columns) or ("state",)
        story = self._story.with_snapshot(names)
        self._story = (
            story if every is None else self._repeating(story, "snapshot", every, None, names)
        )
        return self

    def apply(self, function: Change, *, every: Length | None = None) -> Self:
        """Set attributes by a function of the table of people: now, or after each period.

        The function changes the table, or returns it, or returns a mapping of columns.
        """
        if not callable(function):
            raise ModelError(f"Give a function of a DataFrame, not {function!r}.", key="function")
        name = getattr(function, "__name__", "function")
        if every is None:
            return self._become(interventions.applied(self._world, function), f"{name} was applied")
        taken = {routine.name for routine in self._story.routines}
        name = next(
            x
            for n in range(1, len(taken) + 2)
            if (x := f"{name}_{n}".removesuffix("_1")) not in taken
        )
        self._story = self._repeating(self._story, name, every, function, ())
        period = units.in_words(
            self._story.routines[-1].every, self._world.laws.definition.time_unit
        )
        return self._become(self._world, f"{name} was set to apply every {period}")

    def do(self, *, where: Where = None, **values: float | str | None) -> Self:
        """Hold attributes at values, whatever events and functions would write. None lets go.

        Without `where`, this holds for everyone, and for whoever joins later.
        """
        said = ", ".join(f"{name} = {value!r}" for name, value in values.items())
        world = interventions.holding(self._world, values, where)
        return self._become(world, f"{said} was held for {'all' if where is None else 'some'}")

    def add_people(self, people: pd.DataFrame | int, *, state: str | None = None) -> Self:
        """Add a number of people, or a table of them, in the first state unless one is given."""
        world = interventions.including(self._world, people, state)
        return self._become(world, f"{world.people - self._world.people:,} people were added")

    def remove_people(self, where: Where) -> Self:
        """Remove people. Their moves and outcomes so far still count."""
        return self._become(interventions.without(self._world, where), "people were removed")

    def set_parameters(self, values: Mapping[str, float] | None = None, /, **more: float) -> Self:
        """Change parameters from now on. People are not drawn again."""
        values = {**(values or {}), **more}
        said = ", ".join(f"{name} = {value}" for name, value in values.items())
        return self._become(model_changes.with_parameters(self._world, values), f"{said} was set")

    def add_transition(self, name: str, keys: Mapping[str, Any]) -> Self:
        """Add a transition, with the keys that it would have in a model file."""
        world = model_changes.with_transition(self._world, name, _keys(keys))
        return self._become(world, f"the transition {name!r} was added")

    def remove_transition(self, name: str) -> Self:
        """Remove a transition, and the amounts that fall on it."""
        world = model_changes.without_item(self._world, "transitions", name)
        return self._become(world, f"the transition {name!r} was removed")

    def add_event(self, name: str, keys: Mapping[str, Any]) -> Self:
        """Add an event, with the keys that it would have in a model file."""
        world = model_changes.with_event(self._world, name, _keys(keys))
        return self._become(world, f"the event {name!r} was added")

    def remove_event(self, name: str) -> Self:
        """Remove an event, or stop applying the function of this name."""
        periodic = [routine.name for routine in self._story.routines if routine.function]
        if name not in (known := [*self._world.laws.definition.spec.events, *periodic]):
            raise ModelError(unknown("event", name, known), key="name")
        world = self._world
        if name in periodic:
            kept = tuple(routine for routine in self._story.routines if routine.name != name)
            self._story = replace(self._story, routines=kept)
        else:
            world = model_changes.without_item(world, "events", name)
        return self._become(world, f"the event {name!r} was removed")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint, whole or not at all."""
        checkpoint.save(self._story, Path(path))

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        functions: Mapping[str, Callable[..., Any]] | None = None,
        workers: int | None = None,
        mpi: Any = None,
    ) -> Self:
        """Read a checkpoint. `functions` has, by name, the model's and those applied regularly."""
        ranks = ranks_of(mpi)
        return cls._of(
            ranks.together(lambda: checkpoint.load(Path(path), functions or {}, ranks, workers))
        )

    def __repr__(self) -> str:
        laws = self._world.laws
        return (
            f"<Simulation of {laws.model.name!r} on {laws.options.engine}: size "
            f"{laws.setup.plan.size:,}, seed {laws.options.seed}, at time {self.time:g}>"
        )

    @property
    def _world(self) -> World:
        return self._story.world

    @classmethod
    def _of(cls, story: Story) -> Self:
        simulation = cls.__new__(cls)
        simulation._story = story
        return simulation

    def _become(self, world: World, note: str) -> Self:
        self._story = replace(self._story, world=world.noting(note))
        return self

    def _repeating(
        self,
        story: Story,
        name: str,
        every: Length,
        function: Change | None,
        columns: tuple[str, ...],
    ) -> Story:
        period = length_of(every, "every", story.world.laws.definition)
        routine = Routine(name, period, story.world.now + period, function, columns)
        return replace(story, routines=(*story.routines, routine))


def world_of(simulation: Simulation) -> World:
    """What the rest of the package works from."""
    return simulation._world


def _keys(keys: Mapping[str, Any]) -> Mapping[str, Any]:
    if not isinstance(keys, Mapping):
        raise ModelError(f"Give a mapping of keys, such as {listing(['from', 'to', 'rate'])}.")
    return keys
