"""Continuous time, for models in which a move leaves nothing to remember but its time.

Someone's expected future is then a function of the state and the time of entry, and within a cell
of the mesh it is close to a polynomial. So an entry at any time can be replaced by entries at the
cell's nodes, in shares given by Lagrange's interpolation. Following one entry at each node to its
exits, by Gauss's rule, gives a linear equation for the expected entries at all nodes. A stay may
be far shorter than a cell, since it is integrated on panels of its own.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse
from scipy.sparse.linalg import spsolve

from validation.oracle import waits
from validation.oracle.cohorts import Cohorts, alike, take
from validation.oracle.mesh import GONE, Mesh
from validation.oracle.people import arriving, at_the_start, starting
from validation.oracle.reading import Exit, Reading

# As shares of the run: how far a cell's end nodes lie inside it, and how close times are equal.
_INSIDE, _TIE = 2e-12, 2e-13


def applies(reading: Reading) -> bool:
    """Whether people are independent, keep their attributes, and carry no clock over a move."""
    read = set().union(*reading.reads.values())
    return not (
        reading.is_appraisal
        or "count" in read
        or any("count" in str(x["rate"]) or "age" in read for x in reading.arrivals.values())
        or any(event.get("at") != 0 for event in reading.events.values())
        or any(
            clock in read and exit.to in states
            for clock, states in reading.clocks.items()
            for state in states
            for exit in reading.exits[state]
        )
    )


def solve(reading: Reading, order: int, nodes: int) -> tuple[Any, int]:
    """The vector of results with `order` nodes in a cell, and the work that it took."""
    people = starting(reading, nodes, reading.times)
    figures, work = at_the_start(reading, people), 0
    for state, cohorts in people.items():
        figures[reading.occupancy_at[state][0]] = cohorts["weight"].sum()
    tables = people | {name: arriving(reading, name, nodes) for name in reading.arrivals}
    read = set().union(*reading.reads.values()) - {"duration", *reading.clocks}
    names = [name for name in people[reading.states[0]] if name in read]
    everyone = {x: np.concatenate([t[x] for t in tables.values()]) for x in ["weight", *names]}
    kinds = alike(everyone, names)
    ends = np.cumsum([len(table["weight"]) for table in tables.values()])
    for kind, example in zip(*np.unique(kinds, return_index=True), strict=True):
        members = dict(zip(tables, np.split(kinds == kind, ends[:-1]), strict=True))
        group = {name: take(tables[name], rows) for name, rows in members.items()}
        equation = _Equation(reading, {x: everyone[x][example] for x in names}, group, order)
        figures += equation.solve()
        work += equation.work
    return figures, work


@dataclass(frozen=True)
class _Rule:
    """On [-1, 1]: Lobatto's nodes, for entries, and Gauss's points, for integrals."""

    nodes: Any
    from_moments: Any
    points: Any
    weights: Any
    integrals: Any


@cache
def _rule(order: int) -> _Rule:
    nodes = np.array([-1, *legendre.Legendre.basis(order - 1).deriv().roots(), 1])
    points, weights = legendre.leggauss(order)
    basis = np.linalg.inv(legendre.legvander(points, order - 1))
    integrals = legendre.legval(points, legendre.legint(basis, lbnd=-1)).T
    from_moments = np.linalg.inv(np.vander(nodes, increasing=True)).T
    return _Rule(nodes, from_moments, points[:, None], weights[:, None], integrals)


class _Equation:
    """The entries of people who share all their attributes.

    The unknowns are the starting cohorts, and then the entries to each state at each node. Arrays
    over panels have a row for each of Gauss's points and a column for each panel.
    """

    def __init__(
        self, reading: Reading, person: Cohorts, group: dict[str, Cohorts], order: int
    ) -> None:
        self.reading, self.person, self.group, self.rule = reading, person, group, _rule(order)
        began = [group[s][clock] for s in reading.states for clock in reading.running(s)]
        self.mesh = Mesh(reading, person, order, -np.concatenate(began).min(initial=0))
        self.edges, self.tie = self.mesh.edges, _TIE * reading.until
        self.first_node = 1 + sum(len(group[state]["weight"]) for state in reading.states)
        self.moves: list[Any] = []
        self.results: list[Any] = []
        self.work = 0

    def solve(self) -> Any:
        """What these people add to the vector of results."""
        reading, inside = self.reading, _INSIDE * self.reading.until
        low, high = self.edges[:-1, None] + inside, self.edges[1:, None] - inside
        nodes = (low + (high - low) * (self.rule.nodes + 1) / 2).ravel()
        size = self.first_node + len(nodes) * len(reading.states)
        given, row = np.zeros(size), 1
        given[0] = 1  # Unknown 0 is the source of all arrivals.
        for name in reading.arrivals:
            self._arrive(name)
        for state in reading.states:
            present = self.group[state]
            rows = row + np.arange(len(present["weight"]))
            given[rows], row = present["weight"], row + len(rows)
            clocks = {x: np.append(present[x], nodes) for x in ["duration", *reading.clocks]}
            rows = np.append(rows, self._unknown(state, np.arange(len(nodes))))
            self._follow(state, clocks, rows)
        unmoved = sparse.identity(size, format="csc") - _matrix(self.moves, size, size)
        entries = spsolve(unmoved, given, permc_spec="NATURAL")
        return _matrix(self.results, reading.figures, size) @ entries

    def _arrive(self, name: str) -> None:
        arrival, half = self.reading.arrivals[name], np.diff(self.edges) / 2
        times = self.edges[:-1] + half * (self.rule.points + 1)
        rate = self.reading.scope(None, {}, times)(arrival["rate"])
        people = self.group[name]["weight"].sum() * rate * half * self.rule.weights
        self._move(name, arrival["to"], np.zeros(len(half), int), times, people)

    def _follow(self, state: str, clocks: Cohorts, rows: Any) -> None:
        """Follow one person from each entry until they leave."""
        reading, rule = self.reading, self.rule
        start = np.maximum(clocks["duration"], 0)
        # Where no clock is read, those still there at a cell's end can enter the next one afresh.
        forgets = not reading.reads[state] & set(reading.running(state))
        end = self.edges[self._cell(start) + 1] if forgets else reading.until + 0 * start
        stop, deadlines = end, []
        for exit in reading.exits[state]:
            if exit.kind == "fixed":
                given, began = reading.wait(state, exit, self.person | clocks)
                deadline = began + given["value"] + 0 * start
                deadlines.append((exit, np.where(deadline > start, deadline, np.inf)))
                stop = np.minimum(stop, deadlines[-1][1])
        who, low, high = self._panels(state, clocks, stop, forgets)
        cohorts, half = self.person | take(clocks, who), (high - low) / 2
        times = low + half * (rule.points + 1)
        self.work += 20_000 + times.size

        scope = reading.scope(state, cohorts, times)
        hazards = {x: rate + 0 * times for x, rate in reading.rates(state, scope).items()}
        total = sum(hazards.values(), 0 * times)
        within, across = rule.integrals @ total * half, (rule.weights * total).sum(axis=0) * half
        for exit in reading.exits[state]:
            if exit.has_curve:
                given, began = reading.wait(state, exit, cohorts)
                before, during, after = (
                    waits.cumulative_hazard(exit.kind, given, x - began) for x in (low, times, high)
                )
                hazards[exit.name] = waits.hazard(exit.kind, given, times - began, during)
                within, across = within + during - before, across + after - before
        reached = np.exp(-_sums_before(across, who))
        stayed = reached * np.exp(-np.maximum(within, -1)) * rule.weights * half
        for place, amount in reading.amounts("states", state, scope):
            self.results.append((place, rows[who], (stayed * amount).sum(axis=0)))
        # Scaling to the exact number who leave keeps everyone, even beside a pole.
        leaving = (stayed * sum(hazards.values())).sum(axis=0)
        stayed = stayed * (-reached * np.expm1(-across) / np.maximum(leaving, 1e-300))
        for exit in reading.exits[state]:
            if exit.name in hazards:
                self._leave(state, exit, cohorts, rows[who], times, stayed * hazards[exit.name])

        left = reached * np.exp(-across)
        for exit, deadline in deadlines:
            ends = (abs(high - deadline[who]) <= self.tie) & (left > 0)
            leavers = self.person | take(clocks, who[ends])
            self._leave(state, exit, leavers, rows[who[ends]], high[None, ends], left[None, ends])
            left[ends] = 0
        for place, time in zip(reading.occupancy_at[state][1:], reading.times[1:], strict=True):
            there = abs(high - time) <= self.tie
            self.results.append((place, rows[who[there]], left[there]))
        if forgets:
            on = (abs(high - end[who]) <= self.tie) & (high < reading.until - self.tie)
            next_node = (self._cell(high[on]) + 1) * len(rule.nodes)
            self.moves.append((self._unknown(state, next_node), rows[who[on]], left[on]))

    def _panels(self, state: str, clocks: Cohorts, stop: Any, forgets: bool) -> tuple[Any, ...]:
        """Each stay, cut wherever anything is not smooth: the cohort and ends of each piece."""
        start, breaks = np.maximum(clocks["duration"], 0)[:, None], self.mesh.in_clock[state]
        cuts = [start, stop[:, None], start + self.mesh.ladder(state)]
        if not forgets:
            cuts.append(self.edges + 0 * start)
            marks = np.unique(breaks.jumps + breaks.bends)
            cuts += [clocks[name][:, None] + marks for name in self.reading.running(state)]
        ends = np.sort(np.clip(np.hstack(cuts), start, stop[:, None]))
        who, column = np.nonzero(np.diff(ends) > self.tie)
        low, high = ends[who, column], ends[who, column + 1]
        for exit in self.reading.exits[state]:
            if exit.has_curve:
                given, began = self.reading.wait(state, exit, self.person | take(clocks, who))
                so_far = waits.cumulative_hazard(exit.kind, given, low - began)
                keep = so_far - so_far[np.searchsorted(who, who)] < GONE
                who, low, high = who[keep], low[keep], high[keep]
        return who, low, high

    def _leave(
        self, state: str, exit: Exit, cohorts: Cohorts, rows: Any, times: Any, people: Any
    ) -> None:
        scope = self.reading.scope(state, cohorts, times)
        for place, amount in self.reading.amounts("transitions", exit.name, scope):
            self.results.append((place, rows, (people * amount).sum(axis=0)))
        self._move(exit.name, exit.to, rows, times, people)

    def _move(self, flow: str, state: str, rows: Any, times: Any, people: Any) -> None:
        """Count a flow, and share its entries among the nodes of their cells."""
        cell, order = self._cell(times.mean(axis=0)), len(self.rule.nodes)
        period = np.searchsorted(self.reading.times, self.edges[cell], "right")
        self.results.append((self.reading.flow_at[flow][period], rows, people.sum(axis=0)))
        x = 2 * (times - self.edges[cell]) / np.diff(self.edges)[cell] - 1
        moments = []
        for _ in range(order):
            moments.append(people.sum(axis=0))
            people = people * x
        nodes = cell * order + np.arange(order)[:, None]
        self.moves.append((self._unknown(state, nodes), rows, self.rule.from_moments @ moments))

    def _cell(self, times: Any) -> Any:
        """A time on an edge is in the cell before it, so a move at an output time is seen there."""
        return np.maximum(np.searchsorted(self.edges, times - self.tie) - 1, 0)

    def _unknown(self, state: str, node: Any) -> Any:
        return self.first_node + node * len(self.reading.states) + self.reading.states.index(state)


def _sums_before(values: Any, who: Any) -> Any:
    """For each panel, the sum over the same cohort's earlier ones."""
    position = np.arange(len(who)) - np.searchsorted(who, who)
    table = np.zeros((who.max() + 1, position.max() + 2))
    table[who, position + 1] = values
    return table.cumsum(axis=1)[who, position]


def _matrix(entries: list[Any], height: int, width: int) -> Any:
    parts = [[x.ravel() for x in np.broadcast_arrays(*entry)] for entry in entries]
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csc_matrix((values, (rows, columns)), shape=(height, width))
