"""Where people come from: the starting population, and each stream of arrivals."""

from collections.abc import Iterator

import numpy as np

from multistate._arrays import Array
from multistate.compiler.groups.cuts import Switch, switch_of
from multistate.compiler.groups.representatives import Draws
from multistate.compiler.groups.scan import Readings
from multistate.compiler.liveness import live_slots, slots_read, thresholds
from multistate.compiler.process import ENTERED, GRID_ROUNDING, STATE, Process, T, slot
from multistate.expressions import nodes
from multistate.expressions.evaluate import Inputs, evaluate, evaluate_parts
from multistate.expressions.nodes import ZERO, Node
from multistate.model.definition import Entrants


class Origin:
    """People's rows in each state that they can start in, as expressions of draws and columns."""

    def __init__(self, process: Process, entrants: Entrants, *, is_start: bool) -> None:
        population, live = process.model.population, live_slots(process)
        self.entrants, self.is_start = entrants, is_start
        self.placed = dict(population.counts) if is_start else {}
        self.states = tuple(sorted({*entrants.shares, *self.placed}))
        initial = process.initial_amounts() if is_start else []
        self.cells: dict[tuple[int, int], Node] = {}  # by (starting state, slot)
        switches = [*_switches(process), *map(switch_of, thresholds(initial))]
        own: dict[Switch, None] = {}
        general, readings = _readings(process, initial), Readings([], [], [])
        for option, state in enumerate(self.states):
            row = process.row_of(entrants, nodes.const(state))
            row = [
                nodes.substitute(x, {T: ZERO}) for x in (process.opening(row) if is_start else row)
            ]
            for index in sorted({STATE, *live[state], *slots_read(initial)}):
                self.cells[option, index] = row[index]
            values = {slot(index): node for index, node in enumerate(row)}
            for switch in switches:
                own[Switch(nodes.substitute(switch.node, values), switch.is_sharp)] = None
            readings = Readings(
                *(
                    [*dict.fromkeys([*known, *(nodes.substitute(x, values) for x in group)])]
                    for known, group in zip(readings, general, strict=True)
                )
            )
        wanted = [*self.cells.values(), *(share.node for share in entrants.shares.values())]
        own |= dict.fromkeys(map(switch_of, thresholds(wanted)))
        personal = [
            x for x in own if x.node.ops & {"uniform", "column"} and "count" not in x.node.ops
        ]
        dated = [x.node for x in own if x.is_timed and not x.reads("uniform", "column", "count")]
        self.draws = Draws(wanted, personal, dated, population.register if is_start else None)
        shares = [share.node for share in entrants.shares.values()]
        self.readings = readings._replace(amounts=[*readings.amounts, *shares])
        self._width = process.width

    def rows(self, inputs: Inputs, count: int) -> Array:
        """By (representative, starting state, slot)."""
        rows = np.zeros((count, len(self.states), self._width))
        values = evaluate_parts(self.cells.values(), inputs)
        for (option, index), node in self.cells.items():
            rows[:, option, index] = values[node]
        return rows

    def shares(self, inputs: Inputs, shape: tuple[int, ...]) -> Array:
        """The share of each starting state as it is written, on a last axis after `shape`."""
        shares = np.zeros((*shape, len(self.states)))
        for state, share in self.entrants.shares.items():
            shares[..., self.states.index(state)] = evaluate(share.node, inputs)
        return shares

    @staticmethod
    def normalised(shares: Array) -> Array:
        """Shares that are right to rounding, made to add up to 1."""
        shares = np.maximum(shares, 0)
        return shares / shares.sum(axis=-1, keepdims=True)

    def expected(self, weights: Array, shares: Array, size: float) -> Array:
        """The expected number of people by (..., representative, starting state)."""
        forced = np.array([self.placed.get(state, 0) for state in self.states])
        return weights[..., None] * (shares * (size - forced.sum()) + forced)


def origins_of(process: Process) -> list[Origin]:
    """The starting people, and then each stream of arrivals."""
    people = enumerate(process.model.entrants)
    return process.model.cached(
        ("origins", process.step), lambda: [Origin(process, x, is_start=not i) for i, x in people]
    )


def _readings(process: Process, initial: list[Node]) -> Readings:
    exits = [edge for edges in process.exits for edge in edges]
    groups = (*process.amounts, *(edge.amounts for edge in exits), initial)
    return Readings(
        hazards=[edge.hazard or ZERO for edge in exits if edge.wait is None],
        arguments=[x for edge in exits if edge.wait for x in edge.wait.arguments],
        amounts=[amount for group in groups for amount in group],
    )


def _switches(process: Process) -> Iterator[Switch]:
    """Everything that turns on a threshold during a run."""
    for state, exits in enumerate(process.exits):
        read = [*process.amounts[state], *(amount for edge in exits for amount in edge.amounts)]
        for edge in exits:
            if edge.wait is None:
                read.append(process.step_hazard(edge) if process.step else edge.hazard or ZERO)
                continue
            held = edge.wait.arguments
            read += [*held, *(nodes.substitute(x, {slot(ENTERED): T}) for x in held)]
            if edge.is_fixed:
                yield Switch(edge.due(ZERO) <= T + GRID_ROUNDING * bool(process.step), True)
        yield from map(switch_of, thresholds(read))
        yield from (switch_of(x, is_sharp=True) for x in thresholds([process.groups[state]]))
