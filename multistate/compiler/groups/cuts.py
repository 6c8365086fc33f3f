"""Finds the values of a continuous draw at which anything in the model jumps or bends.

A rule that stops at these integrates only smooth pieces, and gives a rare band its exact weight.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import ndtr

from multistate._arrays import Array
from multistate.compiler.breaks import Shape
from multistate.compiler.lowering import T
from multistate.expressions.evaluate import Inputs, evaluate
from multistate.expressions.nodes import ZERO, Node, leaves

_GRID = np.union1d(ndtr(np.linspace(-6.5, 6.5, 66)), np.linspace(0, 1, 129)[1:-1])
_MOST_TRIALS = 2_000_000
_MOST_CROSSINGS, _MOST_BREAKS = 20_000, 250
_HALVINGS, _ROUNDS = 40, 8


@dataclass(frozen=True)
class Switch:
    """An expression of draws that takes one value on each side of a threshold."""

    node: Node
    is_sharp: bool  # whether people's counts jump across it at each output, and not only bend

    @property
    def is_timed(self) -> bool:
        return "t" in self.node.ops

    def reads(self, *ops: str) -> list[Node]:
        return leaves([self.node], *ops)


def switch_of(threshold: Node, *, is_sharp: bool = False) -> Switch:
    """The switch for one of `compiler.breaks.THRESHOLDS`."""
    if threshold.op in ("min", "max", "abs"):
        first, second = (*threshold.args, ZERO)[:2]
        return Switch(first < second, is_sharp)
    return Switch(threshold, is_sharp)


def crossings(
    switch: Switch, draw: Node, constants: Inputs, given: dict[Node, Array], times: Array
) -> Array | None:
    """The draw's uniform numbers at which the switch turns at any of `times`; None if too many.

    There is a row for each person in `given`, or else one, filled up with ones.
    """
    people = max((len(values) for values in given.values()), default=1)
    if people * len(times) * len(_GRID) > _MOST_TRIALS:
        return None

    def at(person: Array, time: Array, uniform: Array, root: Node = switch.node) -> Array:
        inputs: dict[Node, Any] = {node: values[person] for node, values in given.items()}
        found = evaluate(root, {**constants, **inputs, T: times[time], draw: uniform})
        return np.where(np.isnan(found), -np.inf, found)

    person, time, _ = np.ogrid[:people, : len(times), :1]
    values = np.broadcast_to(at(person, time, _GRID), (people, len(times), len(_GRID)))
    brackets = []
    if switch.node.op in ("lt", "le"):
        margin = partial(at, root=switch.node.args[0] - switch.node.args[1])
        brackets = _near_misses(margin, np.broadcast_to(margin(person, time, _GRID), values.shape))
    person, time, cell = np.nonzero(values[..., 1:] != values[..., :-1])
    brackets.append((person, time, _GRID[cell], _GRID[cell + 1]))
    person, time, low, end = map(np.concatenate, zip(*brackets, strict=True))
    first, last, found = at(person, time, low), at(person, time, end), [np.empty(0, complex)]
    for _ in range(_ROUNDS):
        if not len(low):
            break
        if sum(map(len, found)) + len(low) > _MOST_CROSSINGS:
            return None
        high = end
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            is_before = at(person, time, middle) == first
            low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
        found.append(person + 1j * high)
        first = at(person, time, high)
        more = first != last
        person, time, low, end, first, last = (
            x[more] for x in (person, time, high, end, first, last)
        )
    return _by_person(np.unique(np.concatenate(found)), people)


def _near_misses(
    margin: Callable[[Array, Array, Array], Array], values: Array
) -> list[tuple[Array, Array, Array, Array]]:
    """Where a margin crosses 0 and turns back between points of the grid: a bracket on each side.

    A bracket is a person, a time, and the two uniform numbers that hold a crossing.
    """
    sizes, signs = np.abs(values), np.sign(values)
    before, least, after = sizes[..., :-2], sizes[..., 1:-1], sizes[..., 2:]
    is_dip = (least < before) & (least <= after)
    is_dip &= (signs[..., :-2] == signs[..., 1:-1]) & (signs[..., 2:] == signs[..., 1:-1])
    person, time, cell = np.nonzero(is_dip)
    low, high, sign = _GRID[cell], _GRID[cell + 2], signs[person, time, cell]
    for _ in range(_HALVINGS * bool(len(cell))):
        left, right = 0.51 * low + 0.49 * high, 0.49 * low + 0.51 * high
        is_left = sign * margin(person, time, left) < sign * margin(person, time, right)
        low, high = np.where(is_left, low, left), np.where(is_left, right, high)
    crosses = sign * margin(person, time, low) < 0
    person, time, cell, turn = (x[crosses] for x in (person, time, cell, low))
    return [(person, time, _GRID[cell], turn), (person, time, turn, _GRID[cell + 2])]


def brief_spells(
    dated: Sequence[Node], constants: Inputs, end: float, is_grid: bool
) -> tuple[float, ...]:
    """The times at which switches that read only the time begin and end a short part of a run."""
    following, breaks = Shape(dated).next_break(), [0.0]
    while dated and breaks[-1] < end and len(breaks) < _MOST_BREAKS:
        breaks.append(float(evaluate(following, {**constants, T: breaks[-1] + 1e-9 * end})))
    spells = [(a, b) for a, b in pairwise(breaks[1:]) if b < end and b - a < end / 8]
    return tuple(sorted({float(round(x)) if is_grid else x for spell in spells for x in spell}))


def is_swept(switch: Switch, draw: Node, constants: Inputs, given: Inputs, end: float) -> bool:
    """Whether each person passes so many of a switch's values that a few people meet them all.

    If not, one band of a table may be met by nobody in a rule that passes over the cuts.
    """
    inputs = {node: values[0] for node, values in given.items()}
    inputs |= {T: np.array([[0.0], [end]]), draw: np.array([0.005, 0.5, 0.995])}
    first, last = np.broadcast_to(evaluate(switch.node, {**constants, **inputs}), (2, 3))
    return bool(4 * np.abs(last - first).max() >= np.ptp(first))


def _by_person(pairs: Array, people: int) -> Array:
    person, cuts = pairs.real.astype(int), pairs.imag
    is_new = (np.diff(person, prepend=-1) > 0) | ~is_same(cuts, np.roll(cuts, 1))
    person, cuts = person[is_new], cuts[is_new]
    counts = np.bincount(person, minlength=people)
    table = np.ones((people, counts.max(initial=0)))
    table[person, np.arange(len(cuts)) - (counts.cumsum() - counts)[person]] = cuts
    return table


def is_same(first: Array, second: Array) -> Array:
    """Whether two cuts are one, found twice."""
    return np.abs(first - second) <= 1e-9 * np.minimum(first, 1 - first) + 1e-15
