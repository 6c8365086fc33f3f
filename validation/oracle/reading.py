"""One strategy of a model, read from the plain mapping as the manual describes it."""

import ast
from dataclasses import dataclass
from typing import Any

import numpy as np

from validation.oracle.cohorts import Cohorts
from validation.oracle.expressions import Scope, Table, label, names_in, parse

DAYS = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365 / 12, "year": 365.0}


def listed(value: Any) -> list[Any]:
    """What may be written as one item or as several."""
    return value if isinstance(value, list) else [value]


@dataclass(frozen=True)
class Exit:
    """A transition. Its `kind` is `rate`, `prob`, `fixed` or the family of another wait."""

    name: str
    to: str
    kind: str
    source: str | float
    clock: str

    @property
    def has_curve(self) -> bool:
        """Whether it is a wait with a hazard."""
        return self.kind not in ("rate", "prob", "fixed")


class Reading:
    """What each state's people face, and where each figure goes in a vector of results."""

    def __init__(self, model: dict[str, Any], strategy: str) -> None:
        self.model, self.states = model, model["states"]
        self.formulas, self.clocks = model.get("formulas", {}), model.get("clocks", {})
        self.outcomes, self.arrivals = model.get("outcomes", {}), model.get("arrivals", {})
        self.events = model.get("events", {})
        self.tables = {name: Table.of(x["rows"]) for name, x in model.get("tables", {}).items()}
        self.size = model["population"]["size"]

        unit = DAYS[model.get("time_unit", "year")]
        self.constants = {name: days / unit for name, days in DAYS.items()} | {"size": self.size}
        for name, x in model.get("parameters", {}).items():
            self.constants[name] = float(x["value"] if isinstance(x, dict) else x)
        changes = model.get("strategies", {}).get(strategy, {}).get("parameters", {})
        self.constants |= {name: Scope(self.constants)(x) for name, x in changes.items()}
        self.year, self.until = self.constants["year"], self.length(model["run"]["until"])
        self.times = np.array([self.length(time) for time in model["run"]["times"]])

        self.exits: dict[str, list[Exit]] = {state: [] for state in self.states}
        for name, x in model["transitions"].items():
            (key,) = {"rate", "prob", "after"} & set(x)
            kind = x[key].split("(")[0] if key == "after" else key
            for state in listed(x["from"]):
                self.exits[state].append(
                    Exit(name, x["to"], kind, x[key], x.get("clock", "duration"))
                )
        self.reads = {state: self._reads(state) for state in self.states}

        self.flows = [*model["transitions"], *self.arrivals]
        ends = len(self.times) * np.cumsum([len(self.states), len(self.flows)])
        self.figures = int(ends[1]) + len(self.outcomes)
        occupancy, flows, self.outcome_at = np.split(np.arange(self.figures), ends)
        self.occupancy_at = dict(
            zip(self.states, occupancy.reshape(-1, len(self.times)), strict=True)
        )
        self.flow_at = dict(zip(self.flows, flows.reshape(-1, len(self.times)), strict=True))

    def length(self, written: str | float) -> float:
        """A length of time in time units, from a number or a text such as '28 days'."""
        if not isinstance(written, str):
            return float(written)
        number, unit = written.split()
        return float(number) * self.constants[unit.removesuffix("s")]

    def running(self, state: str) -> list[str]:
        """The clocks that run in a state."""
        return ["duration", *(name for name, states in self.clocks.items() if state in states)]

    def scope(self, state: str | None, cohorts: Cohorts, time: Any) -> Scope:
        """What names mean for these people at this time."""
        values = {**self.constants, **cohorts, "time": time}
        if "age" in cohorts:
            values["age"] = cohorts["age"] + time / self.year
        if state is not None:
            values |= dict.fromkeys(self.clocks, 0.0) | {"state": label(state)}
            values |= {
                name: time - cohorts[name] for name in self.running(state) if name in cohorts
            }
        return Scope(values, self.formulas, self.tables)

    def rates(self, state: str, scope: Scope) -> dict[str, Any]:
        """The hazards of a state's `rate` exits, or those that its `prob` exits stand for."""
        exits = [exit for exit in self.exits[state] if exit.kind in ("rate", "prob")]
        values = {exit.name: scope(exit.source) for exit in exits}
        if not exits or exits[0].kind == "rate":
            return values
        total = np.maximum(sum(values.values()), 1e-300)
        rate = -np.log1p(-total) / self.length(self.model["cycle"])
        return {name: rate * chance / total for name, chance in values.items()}

    def wait(self, state: str, exit: Exit, cohorts: Cohorts) -> tuple[dict[str, Any], Any]:
        """A wait's arguments, as they were on entry, and the time at which its clock began."""
        call, on_entry = parse(exit.source), self.scope(state, cohorts, cohorts["duration"])
        assert isinstance(call, ast.Call)
        given = {str(key.arg): on_entry(key.value) for key in call.keywords}
        given |= {"value": on_entry(call.args[0])} if call.args else {}
        if exit.clock == "age":
            return given, -cohorts["age"] * self.year
        return given, 0.0 if exit.clock == "time" else cohorts[exit.clock]

    def amounts(self, key: str, name: str, scope: Scope) -> list[tuple[int, Any]]:
        """The place and discounted amount of each outcome that prices a state or a transition.

        A state's amount is per time unit.
        """
        found = []
        for place, outcome in zip(self.outcome_at, self.outcomes.values(), strict=True):
            if name in outcome.get(key, {}):
                per = self.constants[outcome.get("per", "year")] if key == "states" else 1
                weight = (1 + outcome.get("discount", 0.0)) ** (-scope("time") / self.year)
                found.append((place, scope(outcome[key][name]) * weight / per))
        return found

    def sources(self, state: str) -> list[str | float]:
        """The expressions that are read as time passes in a state."""
        found = [exit.source for exit in self.exits[state] if exit.kind in ("rate", "prob")]
        for outcome in self.outcomes.values():
            found.append(outcome.get("states", {}).get(state, 0))
            found += [outcome.get("transitions", {}).get(x.name, 0) for x in self.exits[state]]
        return [source for source in found if isinstance(source, str)]

    def _reads(self, state: str) -> set[str]:
        sources = self.sources(state)
        for event in self.events.values():
            sources += [event.get("when", 1), event.get("rate", 0), *event["set"].values()]
        for exit in self.exits[state]:
            if exit.kind not in ("rate", "prob"):
                sources += [exit.source, exit.clock]
                if names_in(exit.source, self.formulas) & {"time", "age", *self.clocks}:
                    sources.append("duration")
        return set().union(*(names_in(source, self.formulas) for source in sources))
