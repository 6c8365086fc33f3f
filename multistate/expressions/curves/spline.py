"""Royston and Parmar's natural cubic spline in log time, with flexsurv's basis."""

import math
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise

from multistate.expressions import nodes
from multistate.expressions.curves.curve import Curve, Requirement
from multistate.expressions.distributions import failed
from multistate.expressions.nodes import INFINITY, ONE, Node, apply, greater, lesser, where
from multistate.expressions.roots import root_of

SCALES = ("hazard", "odds", "normal")


@dataclass(frozen=True)
class Spline(Curve):
    """The spline is the log cumulative hazard, the log odds of failure, or their normal score."""

    gamma: tuple[Node, ...]
    knots: tuple[Node, ...]
    scale: str

    def own_requirements(self) -> list[Requirement]:
        rising = reduce(Node.__mul__, (a < b for a, b in pairwise(self.knots)), ONE)
        is_sound = where(self.gamma[1] > 0, self._least_slope >= -1e-12, 0)
        return [
            (rising, "spline needs knots in rising order, with the boundary ones at the ends"),
            (
                is_sound,
                "spline needs a hazard that never turns negative, which takes gamma and knots "
                "from one fit, with knots on log time",
            ),
        ]

    def hazard(self, x: Node) -> Node:
        log_time = apply("log", x := greater(x, 1e-300))
        level = self._level(log_time)
        if self.scale == "normal":
            exponent = -(level * level / 2) - log_time - apply("log_ndtr", -level)
            density = apply("exp", exponent) / math.sqrt(math.tau)
        else:
            bend = apply("exp", self.gamma[0] + self._bend(log_time))
            density = bend * x ** (self.gamma[1] - 1)
            density = density / (1 + apply("exp", level)) if self.scale == "odds" else density
        return self.guarded(greater(self._slope(log_time), 0) * density)

    def cumulative(self, x: Node) -> Node:
        level = self._level(apply("log", greater(x, 0)))
        if self.scale == "normal":
            return self.guarded(-apply("log_ndtr", -level))
        if self.scale == "odds":
            tail = apply("log1p", apply("exp", -apply("abs", level)))
            return self.guarded(greater(level, 0) + tail)
        return self.guarded(apply("exp", level))

    def inverse(self, hazard: Node) -> Node:
        level = {
            "hazard": apply("log", hazard),
            "odds": hazard + apply("log", failed(hazard)),
            "normal": -apply("ndtri_exp", -hazard),
        }[self.scale]
        first, last = self.knots[0], self.knots[-1]
        lowest, highest, slope = self._level(first), self._level(last), self._slope(last)
        inside = lesser(greater(level, lowest), highest)
        between = root_of(lambda x: (self._level(x), self._slope(x)), inside, first, last)
        late = where(slope > 0, last + (level - highest) / slope, INFINITY)
        early = (level - self.gamma[0]) / self.gamma[1]
        log_time = where(level <= lowest, early, where(level < highest, between, late))
        return self.guarded(apply("exp", log_time))

    @cached_property
    def _cubes(self) -> list[tuple[Node, Node]]:
        """Each knot but the last, with the factor of the cube of the distance past it."""
        first, last = self.knots[0], self.knots[-1]
        inner = list(zip(self.knots[1:-1], self.gamma[2:], strict=True))
        own = -nodes.total(gamma * (last - knot) / (last - first) for knot, gamma in inner)
        return [(first, own), *inner] if inner else []

    def _past(self, log_time: Node) -> list[tuple[Node, Node]]:
        """Each factor, and the distance past its knot. Beyond the last the spline is straight."""
        held = lesser(log_time, self.knots[-1])
        return [(factor, greater(held - knot, 0)) for knot, factor in self._cubes]

    def _bend(self, log_time: Node) -> Node:
        beyond = greater(log_time - self.knots[-1], 0)
        cubes = nodes.total(factor * (x * x * x) for factor, x in self._past(log_time))
        return cubes + (self._slope(self.knots[-1]) - self.gamma[1]) * beyond

    def _level(self, log_time: Node) -> Node:
        return self.gamma[0] + self.gamma[1] * log_time + self._bend(log_time)

    def _slope(self, log_time: Node) -> Node:
        squares = (3 * factor * (x * x) for factor, x in self._past(log_time))
        return self.gamma[1] + nodes.total(squares)

    @cached_property
    def _least_slope(self) -> Node:
        """The slope is a parabola between knots, so it is least at one of them or at a vertex."""
        bends = [nodes.total(factor * x for factor, x in self._past(knot)) for knot in self.knots]
        places = list(self.knots)
        for (left, right), (a, b) in zip(pairwise(self.knots), pairwise(bends), strict=True):
            places.append(where((a < 0) * (b > 0), left + (right - left) * a / (a - b), left))
        return reduce(lesser, map(self._slope, places))
