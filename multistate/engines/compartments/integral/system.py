"""A continuous process, compiled for `flowing`."""

from typing import NamedTuple

import numpy as np

from multistate._arrays import Array
from multistate.compiler.breaks import Shape
from multistate.compiler.process import Process, T, U
from multistate.compiler.program import Machine
from multistate.engines.runtime.jit import (
    Fields,
    table,
)
from multistate.engines.runtime.rules import unseen_jumps
from multistate.engines.runtime.subgroups import GROUP_FIELDS, group_fields
from multistate.expressions.nodes import INFINITY, ZERO, Node

_INTEGRAND = [(name, "i8") for name in ("values", "breaks", "is_steady")]
_STATE = np.dtype(
    [*_INTEGRAND, *((name, "i8") for name in ("first", "last", "waits", "dues")), *GROUP_FIELDS]
)
_EDGE = np.dtype([*_INTEGRAND, ("flow", "i8"), ("amounts", "i8")])


class System(NamedTuple):
    """A continuous process, compiled for compartments."""

    states: Array
    edges: Array  # every state's exits, then the arrivals
    first_arrival: int
    outcomes: int
    interacts: bool


def compile_system(process: Process) -> tuple[System, Machine, list[str]]:
    """The system of a process, compiled once, and notes on it."""
    return process.model.cached("system", lambda: _compile(process))


def _compile(process: Process) -> tuple[System, Machine, list[str]]:
    model, program, notes = process.model, process.program(), []

    def integrand(values: list[Node], what: str) -> Fields:
        shape = Shape(values)
        notes.extend([] if shape.is_charted else [unseen_jumps(what)])
        breaks = program.scalar(shape.next_break())
        return {"values": program.vector(values), "breaks": breaks, "is_steady": shape.is_steady}

    states: list[Fields] = []
    edges: list[Fields] = []
    for state, exits in enumerate(process.exits):
        values = [
            *(edge.hazard or ZERO for edge in exits),
            *process.discounted(process.amounts[state]),
        ]
        waits = [edge.gathered(T, U) if edge.wait and not edge.is_fixed else ZERO for edge in exits]
        dues = [edge.due(ZERO) if edge.is_fixed else INFINITY for edge in exits]
        states.append(
            integrand(values, f"A rate or amount in state {model.states[state]!r}")
            | {
                "first": len(edges),
                "last": len(edges) + len(exits),
                "waits": program.unless_zero(waits),
            }
            | {"dues": program.vector(dues) if any(edge.is_fixed for edge in exits) else None}
            | group_fields(process, program, state)
        )
        for edge in exits:
            edges.append(
                {
                    "flow": edge.flow,
                    "amounts": program.unless_zero(process.discounted(edge.amounts)),
                }
            )
    first_arrival = len(edges)
    for arrival, rate in zip(model.arrivals, process.arrival_rates, strict=True):
        fields = integrand([rate], f"The rate of {arrival.name!r}")
        edges.append(fields | {"flow": model.flows.index(arrival.name)})
    machine = program.compile()
    tables = table(states, _STATE, machine), table(edges, _EDGE, machine)
    return (
        System(*tables, first_arrival, len(model.outcomes), bool(model.interaction)),
        machine,
        notes,
    )
