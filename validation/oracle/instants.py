"""Moves through branches, and scheduled events, at one grid point.

A column `done NAME` holds how many of an event's occurrences have passed since its clock began.
"""

from collections import defaultdict
from functools import partial
from typing import Any

import numpy as np

from validation.oracle.cohorts import Cohorts, join, put, share, take
from validation.oracle.draws import draw
from validation.oracle.reading import Reading, listed

_TIE = 1e-9  # of the run


class Instant:
    """Adds to `figures`, and gathers in `parts` the cohorts that it has dealt with."""

    def __init__(self, reading: Reading, figures: Any, time: float, period: int) -> None:
        self.reading, self.figures, self.time, self.period = reading, figures, time, period
        self.parts: dict[str, list[Cohorts]] = defaultdict(list)

    def count(self, key: str, name: str, state: str, cohorts: Cohorts) -> None:
        """Count and price a transition, an arm or an event."""
        reading = self.reading
        if name in reading.flow_at:
            self.figures[reading.flow_at[name][self.period]] += cohorts["weight"].sum()
        for place, amount in reading.amounts(key, name, reading.scope(state, cohorts, self.time)):
            self.figures[place] += (cohorts["weight"] * amount).sum()

    def send(self, state: str, cohorts: Cohorts, to: str, *, restarts: bool, **new: Any) -> None:
        """Take people to a state, or through a branch. `new` are set when they get there."""
        reading = self.reading
        if to in reading.branches:
            chances = reading.with_rest(reading.branches[to])
            for arm, chance in chances.items():
                some = share(cohorts, reading.scope(state, cohorts, self.time)(chance))
                self.count("transitions", f"{to}.{arm}", state, some)
                self.send(state, some, arm, restarts=restarts, **new)
        elif to == "stay" or (to == state and not restarts):
            self.parts[state].append(put(cohorts, **new))
        else:
            begun = set(reading.running(to)) - set(reading.running(state)) | {"duration"}
            new |= dict.fromkeys(begun, self.time)
            new |= {f"done {x}": 0 for x, y in reading.schedules.items() if y.get("clock") in begun}
            self.parts[to].append(put(cohorts, **new))

    def after_schedules(self, people: dict[str, Cohorts]) -> dict[str, Cohorts]:
        """Go round the events in order, one occurrence at a time, until none is left."""
        is_busy = True
        while is_busy:
            is_busy = False
            for name in self.reading.schedules:
                self.parts.clear()
                for state, cohorts in people.items():
                    is_due = self._is_due(
                        name, state, cohorts, self.time + _TIE * self.reading.until
                    )
                    self.parts[state].append(take(cohorts, ~is_due))
                    if is_due.any():
                        is_busy = True
                        self._occur(name, state, take(cohorts, is_due))
                people = {state: join(self.parts[state]) for state in people}
        return people

    def begun(self, state: str, cohorts: Cohorts) -> Cohorts:
        """Starting people, with the occurrences that came before time 0 counted as passed."""
        for name in self.reading.schedules:
            cohorts = put(cohorts, **{f"done {name}": 0})
            while (is_past := self._is_due(name, state, cohorts, -_TIE * self.reading.until)).any():
                cohorts[f"done {name}"] = cohorts[f"done {name}"] + is_past
        return cohorts

    def _is_due(self, name: str, state: str, cohorts: Cohorts, time: float) -> Any:
        reading, event, done = self.reading, self.reading.schedules[name], cohorts[f"done {name}"]
        scope, clock = reading.scope(state, cohorts, time), event.get("clock", "time")
        if clock == "duration" and state not in listed(event["from"]):
            return done < 0
        if "at" in event:
            times = [*sorted(map(scope, listed(event["at"]))), np.inf]
            coming = np.array(times)[done.astype(int)]
        else:
            coming = scope(event.get("first", event["every"])) + done * scope(event["every"])
            is_over = coming > scope(event.get("last", 1e300)) + _TIE * reading.until
            coming = np.where(is_over | (done >= scope(event.get("most", 1e300))), np.inf, coming)
        is_running = clock in ("time", "age", *reading.running(state))
        return (coming <= scope(clock) * (reading.year if clock == "age" else 1)) & is_running

    def _occur(self, name: str, state: str, cohorts: Cohorts) -> None:
        event, scope = (
            self.reading.schedules[name],
            partial(self.reading.scope, state, time=self.time),
        )
        cohorts = {**cohorts, f"done {name}": cohorts[f"done {name}"] + 1}
        asked = draw("reached", event.get("when", 1), cohorts, scope, 1)
        is_reached = (asked.pop("reached") != 0) & (state in listed(event["from"]))
        self.parts[state].append(take(asked, ~is_reached))
        cohorts, changes = take(asked, is_reached), event.get("set", {})
        self.count("events", name, state, cohorts)
        for attribute, source in changes.items():
            cohorts = draw(f"new {attribute}", source, cohorts, scope, 1)
        new = {attribute: cohorts.pop(f"new {attribute}") for attribute in changes}
        self.send(state, cohorts, event.get("to", state), restarts=False, **new)
