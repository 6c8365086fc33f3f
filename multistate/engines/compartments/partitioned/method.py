"""The `Method` of `cohort` and `ode` for a partitioned model: the areas between its curves."""

from collections.abc import Iterator

import numpy as np

from multistate._arrays import Array
from multistate.compiler.compartments import Compartments
from multistate.compiler.lowering import STATE, slot
from multistate.engines.compartments.builder import fault_in, runs_of
from multistate.engines.compartments.partitioned.curves import (
    NODES,
    Curves,
    at,
    capped,
    falls_of,
    on_grid,
    shares,
)
from multistate.engines.compartments.partitioned.mesh import curves_through, following
from multistate.engines.compartments.solution import Solution, blank_arrays
from multistate.engines.contract import STOP, Plan, Stopped
from multistate.engines.runtime.faults import IN_STATE, WHEN, describe
from multistate.engines.runtime.outputs import SAME_TIME
from multistate.engines.runtime.rules import unseen_jumps
from multistate.expressions.nodes import ONE, ZERO, Node
from multistate.model.parameters import as_inputs

_CELLS = 60_000  # in an array, so that a few stay in the cache
_NANOSECONDS, _LEVELS, _MOST_NOTED = 150, 9, 100
_When = tuple[Array, Array, float]  # times, their weights, and how far from them groups are read


class PartitionMethod:
    """On a grid there is nothing to refine."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan

    def levels(self, compartments: Compartments, *, is_final: bool) -> tuple[range, bool]:
        return (range(1), True) if self._plan.grid else (range(_LEVELS), False)

    def solve(
        self, compartments: Compartments, start: Array, runs: Array, level: int, signal: Array
    ) -> Solution:
        plan, samples = self._plan, 0
        arrays = blank_arrays(plan, len(runs))
        for some, bases, areas in self._parts(compartments, runs, level):
            if signal[STOP]:
                raise Stopped
            people = (start[some] if len(start) > 1 else start)[:, bases, None]
            with np.errstate(all="ignore"):
                areas.add(people, *(array[some] for array in arrays))
            samples += len(areas.runs) * len(bases) * areas.curves.samples.shape[2]
        occupancy, flows, totals, census = arrays
        return Solution(occupancy, flows, totals, census, cost=_NANOSECONDS * samples / len(runs))

    def notes(self, compartments: Compartments, level: int) -> list[str]:
        plan, states = self._plan, self._plan.model.states
        runs = runs_of(plan, range(min(len(plan.samples), _MOST_NOTED)))
        first = np.full((len(runs), len(states) - 1), np.inf)
        for some, _, areas in self._parts(compartments, runs, level):
            curves = areas.curves
            for state, (own, kept) in enumerate(zip(curves.written, areas.left, strict=True)):
                times = np.where(own > kept + 1e-9, curves.edges, np.inf).min(axis=(1, 2))
                first[some, state] = np.minimum(
                    first[some, state], times * compartments.process.tick
                )
        notes = []
        by_draw = first.reshape(-1, len(plan.strategies), first.shape[1])
        for strategy, state in np.argwhere((by_draw < np.inf).any(axis=0)):
            times = by_draw[:, strategy, state]
            share = f" in {np.mean(times < np.inf):.0%} of {len(times)} draws, at the earliest"
            notes.append(
                f"The curve of {states[state]!r} rises above a later one, and is capped by it,"
                f"{share * (len(times) > 1)} from time {times.min():.4g}"
                f"{f' in strategy {plan.strategies[strategy]!r}' * (len(plan.strategies) > 1)}."
            )
        is_hidden = any("call" in node.ops for node in plan.model.expressions()) and not plan.grid
        return notes + [unseen_jumps("A function")] * is_hidden

    def _parts(
        self, compartments: Compartments, runs: Array, level: int
    ) -> Iterator[tuple[slice, Array, "_Areas"]]:
        """A few runs and bases at a time."""
        bases = np.unique(compartments.start.bases[compartments.start.bases >= 0])
        rows = max(int(_CELLS / (self._plan.end if self._plan.grid else 150 * 2**level)), 1)
        for first in range(0, len(runs), together := max(rows // len(bases), 1)):
            some = slice(first, first + together)
            for own in np.split(bases, range(rows, len(bases), rows)):
                with np.errstate(all="ignore"):
                    areas = _Areas(self._plan, compartments, runs[some], own, level)
                yield some, own, areas


class _Areas:
    """Some runs of some bases. Arrays are by (run, base, time)."""

    def __init__(
        self, plan: Plan, compartments: Compartments, runs: Array, bases: Array, level: int
    ) -> None:
        self._plan, self.runs, self._rows = plan, runs, compartments.rows[bases]
        self._process = process = compartments.process
        values = plan.constants(runs)[:, None, None]
        inputs = {
            x: y[:1] if (y == y[0]).all() else y for x, y in as_inputs(plan.model, values).items()
        }
        self._inputs = inputs | {slot(i): x[None, :, None] for i, x in enumerate(self._rows.T)}
        self._schedules = [edge for edges in process.exits for edge in edges if edge.coming]
        self._outputs = plan.outputs[None, None]
        if plan.grid:
            self.curves: Curves = on_grid(process, self._inputs, plan.grid.weights() * process.tick)
            self._dues = [self.curves.edges[..., 1:]] * len(self._schedules)
        else:
            self._dues = [following(x.due(ZERO), self._inputs, plan.end) for x in self._schedules]
            stops = [self._outputs, *self._dues]
            self.curves = curves_through(process, self._inputs, stops, plan.end, level)
        for state, curve in enumerate(self.curves.written):
            self._require(curve, self.curves.edges - bool(plan.grid), state)
        self.left = capped(self.curves.written)

    def add(
        self, people: Array, occupancy: Array, flows: Array, totals: Array, census: Array
    ) -> None:
        """Add what some people in each base give."""
        process, curves, end = self._process, self.curves, np.full((1, 1, 1), self._plan.end)
        at_edges = shares(self.left)
        at_samples = at_edges if process.step else shares(capped(curves.sampled))
        discounts = process.discounted([ONE] * totals.shape[1])

        def charge(outcome: int, share: Array, amount: Node, when: _When, state: int) -> None:
            times, weights, shift = when
            totals[:, outcome] += self._sum(people, share, amount, times, weights, state)
            if census.size:
                group = at(process.groups[state], self._inputs, times + shift)
                periods = np.minimum(self._periods(times), census.shape[1] - 1)
                values = people * self._valued(share * weights, amount, times, state)
                _add_at(census[..., outcome - totals.shape[1]], (periods, group), values)

        # What falls on a move is in the group from just before it.
        whole, (before, after) = end / end, (-1.0, 0.0) if process.step else (-1e-9, 1e-9)
        for state, (present, sampled) in enumerate(zip(at_edges, at_samples, strict=True)):
            occupancy[..., state] += (people * self._read(present, self._outputs)).sum(axis=1)
            for outcome, discount in enumerate(discounts):
                if (amount := process.amounts[state][outcome]) is not ZERO:
                    weights = curves.weights * at(discount, self._inputs, curves.samples)
                    charge(outcome, sampled, amount, (curves.samples, weights, 0), state)
                if (final := process.finals[state][outcome]) is not ZERO:
                    charge(outcome, present[..., -1:], final * discount, (end, whole, after), state)
        for edge, left in zip(falls_of(process), self.left, strict=True):
            flows[..., edge.flow] -= (
                people * np.diff(self._read(left, self._outputs), prepend=1)
            ).sum(axis=1)
            for outcome, amount in enumerate(process.discounted(edge.amounts)):
                if amount is not ZERO:
                    leaving, times = self._leaving(edge.source)
                    charge(outcome, leaving, amount, (times, whole, before), edge.source)
        for edge, dues in zip(self._schedules, self._dues, strict=True):
            times, periods = np.minimum(dues, end), self._periods(dues)
            present = self._read(at_edges[edge.source], times) * (dues < np.inf)
            for outcome, amount in enumerate(process.discounted(edge.amounts)):
                if amount is not ZERO:
                    charge(outcome, present, amount, (times, whole, before), edge.source)
            for flow, count in enumerate(edge.counts, flows.shape[2] - len(edge.counts)):
                if count is not ZERO and "flows" in self._plan.record:
                    counted = self._valued(present, count, times, edge.source)
                    _add_at(flows[..., flow], (periods,), people * counted)
        if census.size:
            self._count(people, at_edges, at_samples, census)

    def _read(self, values: Array, times: Array) -> Array:
        """Values at the edges, read at some of their times."""
        if self._process.step:
            return values[..., times.ravel().astype(int)]
        shape = np.broadcast_shapes(values.shape[:2], times.shape[:2])
        values, edges, times = (
            np.broadcast_to(x, (*shape, x.shape[2])) for x in (values, self.curves.edges, times)
        )
        places = [np.searchsorted(edges[row], times[row]) for row in np.ndindex(shape)]
        return np.take_along_axis(values, np.reshape(places, times.shape), 2)

    def _periods(self, times: Array) -> Array:
        return np.searchsorted(self._plan.outputs * (1 + SAME_TIME), times)

    def _leaving(self, state: int) -> tuple[Array, Array]:
        """The fall of a capped curve, shared out among the times at which it is priced."""
        curves, fall = self.curves, -np.diff(self.left[state])
        if self._process.step:
            return fall, curves.edges[..., 1:]
        lowest, density = np.full(1, np.inf), np.zeros(1)
        for survival, hazard in zip(curves.sampled[state:], curves.hazards[state:], strict=True):
            density = np.where(survival < lowest, np.where(survival, survival * hazard, 0), density)
            lowest = np.minimum(lowest, survival)
        parts = (density * curves.weights + 1e-300).reshape(*density.shape[:2], -1, len(NODES))
        parts = parts / parts.sum(axis=3, keepdims=True) * fall[..., None]
        return parts.reshape(*parts.shape[:2], -1), curves.samples

    def _sum(
        self, people: Array, share: Array, amount: Node, times: Array, weights: Array, state: int
    ) -> Array:
        """By run: an amount for a share of the people at each of some times."""
        value = at(amount, self._inputs, times)
        if value.shape[2] == 1 and weights.shape == (1, 1, share.shape[2]):
            each = value * (share @ weights.ravel())[..., None]
        else:
            each = (share * weights * value).sum(axis=2, keepdims=True)
        if not np.isfinite(each).all():
            each = self._valued(share * weights, amount, times, state).sum(axis=2, keepdims=True)
        return (people * each).sum(axis=(1, 2))

    def _valued(self, share: Array, amount: Node, times: Array, state: int) -> Array:
        """A share times an amount, which need only exist where someone is."""
        values = np.where(share > 0, share * at(amount, self._inputs, times), 0)
        self._require(values, times, state)
        return values

    def _require(self, values: Array, times: Array, state: int) -> None:
        if not np.isfinite(values.sum()):
            values, times = np.broadcast_arrays(values, times)
            run, base, index = np.argwhere(~np.isfinite(values))[0]
            row = self._rows[base].copy()
            row[STATE] = state
            report = describe(IN_STATE, row, len(self._plan.model.states))
            report[WHEN] = max(times[run, base, index], 0)
            raise fault_in(self._plan, report, *self.runs[run])

    def _count(
        self, people: Array, at_edges: list[Array], at_samples: list[Array], census: Array
    ) -> None:
        """Add each group's people, the time that they live, and their moves."""
        process, curves, states = self._process, self.curves, len(at_edges)
        outputs, is_stepped = self._outputs, process.step is not None
        later = outputs if is_stepped else outputs + 1e-11 * np.maximum(outputs, 1)
        periods = self._periods(curves.samples + is_stepped)
        for state, (present, sampled) in enumerate(zip(at_edges, at_samples, strict=True)):
            now, group = (
                at(process.groups[state], self._inputs, x) for x in (later, curves.samples)
            )
            self._require(group, curves.samples, state)
            _add_at(
                census[..., state],
                (np.arange(outputs.size), now),
                people * self._read(present, outputs),
            )
            lived = people * sampled * (1 if is_stepped else curves.weights)
            _add_at(census[..., states + state], (periods, group), lived)
            if state < states - 1:
                leaving = self._leaving(state)[0]
                own = (x[..., : leaving.shape[2]] for x in (periods, group))
                _add_at(census[..., 2 * states + state], tuple(own), people * leaving)


def _add_at(sums: Array, places: tuple[Array, ...], values: Array) -> None:
    """Add values by run, and by output and perhaps group. Those after the last output are lost."""
    values, *index = np.broadcast_arrays(values, np.arange(len(sums))[:, None, None], *places)
    kept = index[1] < sums.shape[1]
    np.add.at(sums, tuple(x[kept].astype(int) for x in index), values[kept])
