"""A test for one slip at one place in a model, and the memory that makes it cheap to repeat.

The shape of a model decides which probes it has. Each is then tried with the values of a run.
"""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from multistate.expressions import nodes, units
from multistate.expressions.nodes import Node
from multistate.model.definition import Definition
from multistate.model.parameters import constants

# Operations whose value jumps, and those that no more than pass on a change in proportion.
JUMPS = frozenset({"lt", "le", "eq", "floor", "band"})
_PROPORTIONAL = frozenset({"add", "mul", "div", "min", "max", "where"})
_REMEMBERED = 16


@dataclass(frozen=True)
class Setting:
    """One strategy of a run. `step` is None in continuous time."""

    model: Definition
    constants: dict[Node, float]
    step: Fraction | None
    until: float

    def span(self, length: float) -> str:
        """A length of time, in the model's unit unless a smaller one reads better."""
        unit = self.model.time_unit
        for smaller in ("month", "day", "hour"):
            size = float(units.unit_length(smaller, unit))
            if 0 < length < 0.995 and size < 1:
                length, unit = length / size, smaller
        return f"{about(length)} {unit}{'s' * (about(length) != '1')}"

    @property
    def steps(self) -> str:
        """The step in words."""
        assert self.step is not None
        return f"steps of {units.in_words(self.step, self.model.time_unit)}"


class Finding(NamedTuple):
    """A warning, or without one how near the values came to it: 0 is far, and 1 is close."""

    text: str = ""
    nearness: float = 1.0


class Probe:
    """Tries `test`, unless it knows the answer for these values of what `reads` depend on.

    A calibration changes values on every run. So a finding that is far from a warning also
    stands for values around its own, the further the smaller its nearness. A value on which a
    jump depends must be the same.
    """

    def __init__(
        self, model: Definition, reads: Iterable[Node], test: Callable[[Setting], Finding]
    ) -> None:
        self._test = test
        parts = nodes.walk(reads)
        starts = model.population.entrants
        drawn = [starts.attributes[x.value].node for x in parts if x.op == "attr"]
        if any(part.op in ("attr", "duration", "clock", "count") for part in parts):
            drawn += [x.node for x in (starts.duration, *starts.clocks.values())]
            drawn += [share.node for share in starts.shares.values()]
        every = parts + nodes.walk(drawn)
        sharp = {*nodes.walk(part for part in every if part.op in JUMPS)}
        steep = {*nodes.walk([*drawn, *(x for x in parts if x.args and x.op not in _PROPORTIONAL)])}
        index = model.cached("constant positions", lambda: _positions(model))
        read = [part for part in dict.fromkeys(every) if part in index]
        if any(part.op == "count" for part in parts):
            read.append(nodes.SIZE)
        self._positions = [index[part] for part in read]
        self._kinds = ["sharp" if x in sharp else "steep" if x in steep else "plain" for x in read]
        self._known: deque[tuple[float, list[tuple[float, float]], str]] = deque(maxlen=_REMEMBERED)

    def warning(self, values: Sequence[float], until: float, setting: Callable[[], Setting]) -> str:
        """The warning for one vector of constants, or no text."""
        own = [values[position] for position in self._positions]
        for length, limits, text in tuple(self._known):
            inside = (low <= x <= high for x, (low, high) in zip(own, limits, strict=True))
            if length == until and all(inside):
                return text
        try:
            with np.errstate(all="ignore"):
                found = self._test(setting())
        except (ArithmeticError, IndexError, ValueError) as error:  # A warning never stops a run.
            found = Finding(f"One of the checks for slips could not be made here ({error}).")
        factors = {"sharp": 1.0, "steep": 1.0, "plain": 1.0}
        if not found.text and found.nearness < 0.5:
            room = 0.5 / max(found.nearness, 1e-9)
            factors["plain"] = min(10, room ** (1 / max(2, self._kinds.count("plain"))))
            factors["steep"] = min(1.1, room**0.05)
        ends = [(x / factors[k], x * factors[k]) for x, k in zip(own, self._kinds, strict=True)]
        self._known.appendleft((until, [(min(pair), max(pair)) for pair in ends], found.text))
        return found.text


def _positions(model: Definition) -> dict[Node, int]:
    return {node: position for position, node in enumerate(constants(model))}


def about(number: float) -> str:
    """A number to three digits, or to the nearest whole one if it is large."""
    return f"{number:,.0f}" if 999.5 <= abs(number) < 1e15 else f"{number:.3g}"


def percent(share: float) -> str:
    """A share as a percentage."""
    return f"{about(round(100 * share, 7))}%"
