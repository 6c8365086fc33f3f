"""Curves whose hazard is constant between some times."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate, pairwise

import numpy as np

from multistate._arrays import Array
from multistate.expressions import nodes
from multistate.expressions.curves.combined import Joined
from multistate.expressions.curves.curve import Curve, Requirement
from multistate.expressions.distributions import failed, hazard_of
from multistate.expressions.nodes import (
    INFINITY,
    NAN,
    ONE,
    ZERO,
    Node,
    Numbers,
    apply,
    greater,
    lesser,
    where,
)


@dataclass(frozen=True)
class Piecewise(Curve):
    """A rate from each time on."""

    times: tuple[Node, ...]
    rates: tuple[Node, ...]

    def own_requirements(self) -> list[Requirement]:
        rising = reduce(Node.__mul__, (a <= b for a, b in pairwise(self.times)), ONE)
        are_finite = reduce(greater, self.rates) < INFINITY
        return [
            (apply("eq", self.times[0], 0), "piecewise needs a first time of 0"),
            (rising, "piecewise needs times in rising order"),
            ((reduce(lesser, self.rates) >= 0) * are_finite, "piecewise needs rates of 0 or more"),
        ]

    def hazard(self, x: Node) -> Node:
        return self._of_piece(x, self.times, self.rates)

    def cumulative(self, x: Node) -> Node:
        x = greater(x, 0)
        pieces = zip(self._reached(), self.times, self.rates, strict=True)
        return self._of_piece(x, self.times, [a + (x - time) * rate for a, time, rate in pieces])

    def inverse(self, hazard: Node) -> Node:
        pieces = zip(reached := self._reached(), self.times, self.rates, strict=True)
        times = [where(rate, time + (hazard - a) / rate, INFINITY) for a, time, rate in pieces]
        return self._of_piece(hazard, reached, times)

    def corners(self, x: Node) -> list[Node]:
        return [x < time for time in self.times[1:]]

    def _reached(self) -> list[Node]:
        spans = zip(pairwise(self.times), self.rates, strict=False)
        return list(accumulate(((b - a) * rate for (a, b), rate in spans), initial=ZERO))

    def _of_piece(self, x: Node, edges: Sequence[Node], values: Sequence[Node]) -> Node:
        found = values[0]
        for edge, value in zip(edges[1:], values[1:], strict=True):
            found = where(x < edge, found, value)
        return self.guarded(found)


@dataclass(frozen=True)
class Tabulated(Curve):
    """The cumulative hazard at some times, from 0, with the rate up to the next."""

    times: Numbers
    reached: Numbers
    rates: Numbers
    last: float

    @property
    def end(self) -> Node:
        return nodes.const(self.last)

    def hazard(self, x: Node) -> Node:
        return self._within(x, nodes.cell(self.rates, self._piece(x)))

    def cumulative(self, x: Node) -> Node:
        time, reached, rate = self._at(self._piece(x))
        return self._within(x, reached + rate * (greater(x, 0) - time))

    def inverse(self, hazard: Node) -> Node:
        time, reached, rate = self._at(nodes.band(self.reached, hazard))
        return where(rate, time + (hazard - reached) / rate, INFINITY)

    def corners(self, x: Node) -> list[Node]:
        return [self._piece(x)]

    def _piece(self, x: Node) -> Node:
        return nodes.band(self.times, greater(x, 0))

    def _at(self, piece: Node) -> list[Node]:
        return [nodes.cell(numbers, piece) for numbers in (self.times, self.reached, self.rates)]

    def _within(self, x: Node, value: Node) -> Node:
        return where(x <= self.last * (1 + 1e-9), value, NAN)


@dataclass(frozen=True)
class Vanishing(Curve):
    """Survival that falls in a straight line to 0."""

    last: float

    @property
    def empties(self) -> bool:
        return True

    def hazard(self, x: Node) -> Node:
        return 1 / greater(self.last - x, 0)

    def cumulative(self, x: Node) -> Node:
        return hazard_of(lesser(greater(x, 0) / self.last, 1))

    def inverse(self, hazard: Node) -> Node:
        return self.last * failed(hazard)

    def corners(self, x: Node) -> list[Node]:
        return [x < self.last]


def tabulated(times: Array, survival: Array) -> Curve:
    """The curve through some points, from (0, 1). No constant hazard leads to a last one of 0."""
    if survival[-1] == 0:
        ending = Vanishing(float(times[-1]))
        if len(times) == 2:
            return ending
        return Joined(tabulated(times[:-1], survival[:-1]), nodes.const(times[-2]), ending)
    reached = 0 - np.log(survival)
    rates = np.diff(reached) / np.diff(times)
    return Tabulated(Numbers(times[:-1]), Numbers(reached[:-1]), Numbers(rates), float(times[-1]))
