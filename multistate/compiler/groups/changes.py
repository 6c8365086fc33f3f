"""Finds the bases that an exit leads to, when it sets attributes."""

from collections.abc import Sequence

import numpy as np

from multistate._arrays import Array
from multistate.compiler.bounds import bound, can_bound
from multistate.compiler.exits import Exit
from multistate.compiler.lowering import ENTERED, FIRST_CLOCK, T, U, slot
from multistate.compiler.process import Process
from multistate.errors import ModelError
from multistate.expressions import nodes
from multistate.expressions.evaluate import Inputs, evaluate
from multistate.expressions.nodes import Node
from multistate.expressions.source import Place

Base = tuple[int, tuple[float, ...], tuple[int, ...]]  # state, values, dimension of each slot
_EVER = 1e9  # ticks


def changed(
    process: Process,
    edge: Exit,
    live: Sequence[tuple[int, ...]],
    constants: Inputs,
    sources: Sequence[Base],
    targets: Sequence[Base],
) -> tuple[Base, ...]:
    """The targets with their new values. Where no one can take the exit, they keep the old."""
    before, after = (np.array([base[1] for base in x]) for x in (sources, targets))
    inputs = {**constants, **dict(zip(map(slot, live[edge.source]), before.T, strict=True))}
    is_open = np.ones(len(sources), bool)
    for condition in edge.conditions:
        is_open &= evaluate(_greatest(process, condition), inputs) != 0
    for index, node in edge.changes.items():
        if index in live[edge.target]:
            new = _rounded(np.broadcast_to(evaluate(node, inputs), len(sources)))
            if not np.isfinite(new[is_open]).all():
                raise _setter(process, index).error(
                    "This can leave someone without a finite value. Run the model on micro or des "
                    "to see who, and why."
                )
            after[is_open, live[edge.target].index(index)] = new[is_open]
    return tuple((x[0], tuple(row), x[2]) for x, row in zip(targets, after.tolist(), strict=True))


def linking(process: Process) -> list[Node]:
    """All that decides which bases the exits lead to."""
    exits = (edge for edges in process.exits for edge in edges if edge.changes)
    return [node for edge in exits for node in (*edge.conditions, *edge.changes.values())]


def endless_changes(process: Process, edge: Exit) -> ModelError:
    """The error for an attribute that can take ever more values."""
    return _setter(process, next(iter(edge.changes))).error(
        "This leads to ever more values, and compartments hold only so many. Cap it with min(), "
        "or use micro or des."
    )


def _greatest(process: Process, condition: Node) -> Node:
    """A bound on a chance, whatever the time and the clocks."""
    clocks = range(ENTERED, FIRST_CLOCK + len(process.clock_slots))
    free = nodes.substitute(condition, dict.fromkeys(map(slot, clocks), U))
    if not can_bound(free, frozenset({"t", "u"})):
        return nodes.ONE
    ever = nodes.const(_EVER)
    return bound(free, {T: (nodes.ZERO, ever), U: (-ever, ever)}).high


def _rounded(values: Array) -> Array:
    """To 13 digits, so that the same changes in another order give the same base."""
    return np.array([float(f"{value:.13g}") for value in values.tolist()])


def _setter(process: Process, index: int) -> Place:
    name = next(name for name, own in process.attribute_slots.items() if own == index)
    return next(x.changes[name].place for x in reversed(process.model.events) if name in x.changes)
