"""Where the future of someone who enters a state is not smooth in the time of entry."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from validation.oracle import waits
from validation.oracle.cohorts import Cohorts
from validation.oracle.expressions import Scope, names_in
from validation.oracle.reading import Reading

# Past this cumulative hazard, nobody is left.
GONE = 36.0


@dataclass(frozen=True)
class Breaks:
    """Where expressions jump or turn a corner, and the points that mark out their bumps."""

    jumps: list[float]
    bends: list[float]


def entering(reading: Reading, person: Cohorts, time: Any) -> Cohorts:
    """Cohorts with one person's attributes, whose clocks all begin at these times."""
    return person | dict.fromkeys(["duration", *reading.clocks], time)


class Mesh:
    """Cells of time for one set of attributes, within each of which the future is smooth.

    The future turns sharply when the entry is at a jump of a hazard or at an output time, a fixed
    wait before one, or a short stay before either.
    """

    def __init__(self, reading: Reading, person: Cohorts, order: int, longest: float) -> None:
        self.reading, self.person, self.order = reading, person, order
        self.longest = reading.until + longest
        self.in_time = Breaks(list(reading.times[1:]), [])
        self.in_clock = {state: Breaks([], []) for state in reading.states}
        self.recurring: list[float] = []
        for state in reading.states:
            self._find_breaks(state)
        for arrival in reading.arrivals.values():
            at = partial(reading.scope, None, {})
            _scan(arrival["rate"], at, reading.until, self.in_time)
        self.edges = self._edges()

    def ladder(self, state: str) -> Any:
        """Times since entry between which a state's survival is close to a polynomial."""
        stays = self.reading.until / 2.0 ** np.arange(1, 3 * self.order + 4)
        by_rates, by_waits = self._exposure(state, (self.edges[1:] + self.edges[:-1]) / 2, stays)
        is_quick = by_rates.max(axis=0) + by_waits.max(axis=0) > 0.7
        # Most waits are not smooth at 0, but few leave there, so every second rung will do.
        is_early = by_waits.max(axis=0) > np.where(np.arange(len(stays)) % 2, 0.1**self.order, 0.02)
        return stays[(is_quick | is_early) & ((by_rates + by_waits).min(axis=0) < 2 * GONE)]

    def _find_breaks(self, state: str) -> None:
        reading, fresh = self.reading, entering(self.reading, self.person, 0.0)

        def in_time(time: Any) -> Scope:
            scope = reading.scope(state, fresh, time)
            scope.values |= dict.fromkeys(reading.running(state), 0.0)
            return scope

        def in_clock(stay: Any) -> Scope:
            return reading.scope(state, entering(reading, self.person, -stay), 0.0)

        for source in reading.sources(state):
            names = names_in(source, reading.formulas)
            if names & {"time", "age"}:
                _scan(source, in_time, reading.until, self.in_time)
            if names & set(reading.running(state)):
                _scan(source, in_clock, self.longest, self.in_clock[state])
        for exit in reading.exits[state]:
            if exit.kind == "fixed":
                given, began = reading.wait(state, exit, fresh)
                breaks = self.in_time if exit.clock in ("age", "time") else self.in_clock[state]
                breaks.jumps.append(float(began + given["value"]))
                self.recurring += [float(given["value"])] * (exit.to == state)

    def _edges(self) -> Any:
        until = self.reading.until
        jumps, bends = (self._distinct(x) for x in (self.in_time.jumps, self.in_time.bends))
        delays = self._distinct([0, *(x for b in self.in_clock.values() for x in b.jumps)])
        swells = self._distinct([x for b in self.in_clock.values() for x in b.bends])
        echoes = _earlier(_earlier(jumps, delays), delays)
        for period in self.recurring:
            echoes = _earlier(echoes, np.arange(0, until, period))
        sharp = self._distinct([0, *_earlier(jumps, delays)])
        found = [
            sharp,
            self._layers(sharp),
            echoes,
            _earlier(bends, delays),
            _earlier(jumps, swells),
        ]
        edges = self._distinct(np.concatenate(found))
        pieces = np.ceil(np.diff(edges) / until * (self.order + 1) - 1e-6).astype(int)
        inner = [np.linspace(edges[i], edges[i + 1], n + 1)[:-1] for i, n in enumerate(pieces)]
        edges = np.concatenate([*inner, [until]])
        edges[abs(edges[:, None] - self.reading.times).argmin(axis=0)] = self.reading.times
        return edges

    def _layers(self, sharp: Any) -> Any:
        """Edges that close in on each sharp one, as far as the shortest stay there needs."""
        stays = self.reading.until / 3.0 ** np.arange(2, 16)
        needed = np.zeros((len(sharp) - 1, len(stays)), bool)
        for state in self.reading.states:
            by_rates, by_waits = self._exposure(state, sharp[1:] - 1e-8 * sharp[-1], stays)
            needed |= ((by_rates > 0.6) | (by_waits > 0.02)) & (by_rates + by_waits < 1.5 * GONE)
        return (sharp[1:, None] - stays)[needed & (stays < 0.8 * np.diff(sharp)[:, None])]

    def _exposure(self, state: str, times: Any, stays: Any) -> tuple[Any, Any]:
        """Rough cumulative hazards of the rates and of the waits, by time and length of stay."""
        reading, times = self.reading, times[:, None]
        by_rates = by_waits = np.zeros((len(times), len(stays)))
        scope = reading.scope(state, entering(reading, self.person, times - stays), times)
        by_rates = by_rates + stays * sum(reading.rates(state, scope).values())
        for exit in reading.exits[state]:
            if exit.has_curve:
                given, began = reading.wait(state, exit, entering(reading, self.person, times))
                curve = partial(waits.cumulative_hazard, exit.kind, given)
                exposure = curve(times - began + stays) - curve(times - began)
                if exit.kind in ("exponential", "gompertz") or exit.clock == "age":
                    by_rates = by_rates + exposure
                else:
                    by_waits = by_waits + exposure
        return by_rates, by_waits

    def _distinct(self, times: Any) -> Any:
        until = self.reading.until
        times = np.sort(np.asarray(times, float))
        times = times[(times >= 0) & (times <= until)]
        return times[np.diff(times, prepend=-np.inf) > 1e-9 * until]


def _earlier(times: Any, delays: Any) -> Any:
    return np.subtract.outer(times, delays).ravel()


def _scan(source: str | float, at: Callable[[Any], Scope], end: float, found: Breaks) -> None:
    """Add the points up to `end` at which the expression changes any of its choices.

    Each part of the range whose ends differ in a choice is divided again. A narrow pulse or bump
    cannot hide, since some choice differs on its two sides, such as the sign under a square.
    """
    low, width = np.array([1e-13 * end]), end
    for _ in range(8):
        width /= 64
        points = low[:, None] + width * np.arange(65)
        scope = at(points)
        scope.jumps, scope.bends = [], []
        scope(source)
        jumped, bent = (_changes(choices, len(low)) for choices in (scope.jumps, scope.bends))
        low = points[:, :-1][jumped | bent]
        if not len(low):
            return
    found.jumps.extend(points[:, 1:][jumped])
    found.bends.extend(points[:, 1:][bent])


def _changes(choices: list[Any], rows: int) -> Any:
    changes = np.zeros((rows, 64), bool)
    for choice in choices:
        if np.ndim(choice):
            changes |= choice[:, 1:] != choice[:, :-1]
    return changes
