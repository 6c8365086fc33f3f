"""Finds the values of a continuous draw at which anything in the model jumps or bends.

A rule that stops at these integrates only smooth pieces, and gives a rare band its exact weight.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr

from multistate._arrays import Array
from multistate.compiler.process import T
from multistate.expressions.evaluate import Inputs, evaluate
from multistate.expressions.nodes import ZERO, Node, leaves

_GRID = np.union1d(ndtr(np.linspace(-6.5, 6.5, 66)), np.linspace(0, 1, 129)[1:-1])
_MOST_TRIALS = 2_000_000
_MOST_CROSSINGS = 20_000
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

    def at(person: Array, time: Array, uniform: Array) -> Array:
        inputs: dict[Node, Any] = {node: values[person] for node, values in given.items()}
        found = evaluate(switch.node, {**constants, **inputs, T: times[time], draw: uniform})
        return np.where(np.isnan(found), -np.inf, found)

    person, time, _ = np.ogrid[:people, : len(times), :1]
    values = np.broadcast_to(at(person, time, _GRID), (people, len(times), len(_GRID)))
    person, time, cell = np.nonzero(values[..., 1:] != values[..., :-1])
    low, end, last = _GRID[cell], _GRID[cell + 1], values[person, time, cell + 1]
    first, found = values[person, time, cell], [np.empty(0, complex)]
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
