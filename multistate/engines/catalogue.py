"""What each engine is and what it can run. Reading this imports no engine."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Literal

from multistate.engines.contract import Plan, Work
from multistate.errors import ModelError, unknown
from multistate.expressions.source import Place
from multistate.model.definition import Definition


@dataclass(frozen=True)
class Feature:
    """Something that not every engine can do, and where a run asks for it, if it does."""

    title: str
    asked: Callable[[Definition, frozenset[str]], Place | str | None]


def _later_event(model: Definition, _: frozenset[str]) -> Place | None:
    if len(model.events) > 1 and model.spec.run.order != "fixed":
        return model.root / "run" / "order"
    return next((event.place for event in model.events if event.at != (0,)), None)


FEATURES = {
    "count": Feature(
        "`count()` in a rate",
        lambda model, _: model.interaction.place if model.interaction else None,
    ),
    "events": Feature("events after time 0, or in a random order", _later_event),
    "by": Feature("results `by` group", lambda model, _: "by" if model.subgroup_axes else None),
    "records": Feature(
        "records of people and events",
        lambda _, record: "record" if record & {"people", "events"} else None,
    ),
}


@dataclass(frozen=True)
class Engine:
    """An engine's place in the table of methods, and the features that it supports."""

    name: str
    level: Literal["people", "counts", "expectation"]
    stepped: bool
    supports: frozenset[str]

    def lacks(self, model: Definition, record: frozenset[str]) -> list[str]:
        """The features that a run asks for and this engine does not have."""
        return [
            name
            for name, feature in FEATURES.items()
            if name not in self.supports and feature.asked(model, record)
        ]

    def admit(self, model: Definition, record: frozenset[str]) -> None:
        """Refuse a run that this engine cannot do, naming those that can."""
        for name in self.lacks(model, record):
            able = [other.name for other in ENGINES.values() if not other.lacks(model, record)]
            choices = " or ".join(filter(None, [", ".join(able[:-1]), *able[-1:]]))
            advice = f"Use {choices}." if able else "No engine can, in this model."
            message = f"The {self.name} engine does not support {FEATURES[name].title}. {advice}"
            place = FEATURES[name].asked(model, record)
            raise (
                place.error(message) if isinstance(place, Place) else ModelError(message, key=place)
            )

    def prepare(self, plan: Plan) -> Work:
        """Compile the model and divide the run into jobs."""
        return import_module(f"multistate.engines.{self.name}").prepare(plan)


ENGINES = {
    engine.name: engine
    for engine in (
        Engine("micro", "people", True, frozenset({"count", "events", "by", "records"})),
        Engine("leap", "counts", True, frozenset({"count", "by"})),
        Engine("cohort", "expectation", True, frozenset({"count", "by"})),
        Engine("des", "people", False, frozenset({"events", "by", "records"})),
        Engine("gillespie", "counts", False, frozenset({"count"})),
        Engine("ode", "expectation", False, frozenset({"count", "by"})),
    )
}


def choose(name: str | None, model: Definition) -> Engine:
    """The engine called `name`, or else the model's own choice."""
    choices = ["auto", *ENGINES]
    if model.spec.run.engine not in choices:
        place = model.root / "run" / "engine"
        raise place.error(unknown("engine", model.spec.run.engine, choices))
    name = model.spec.run.engine if name is None else name
    if name not in choices:
        raise ModelError(unknown("engine", name, choices), key="engine")
    if name == "auto":
        name = "micro" if model.cycle else "gillespie" if model.interaction else "des"
        name = "micro" if ENGINES[name].lacks(model, frozenset()) else name
    return ENGINES[name]


def support_table() -> str:
    """The table of engines and features in the docs, as Markdown."""
    engines = ENGINES.values()
    rows = [
        ["", *(f"`{engine.name}`" for engine in engines)],
        ["---"] * (len(ENGINES) + 1),
        ["simulates", *(engine.level for engine in engines)],
        ["time", *("steps" if engine.stepped else "continuous" for engine in engines)],
        *(
            [feature.title, *("yes" if name in engine.supports else "no" for engine in engines)]
            for name, feature in FEATURES.items()
        ),
    ]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
