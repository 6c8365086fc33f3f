"""Curves that are made of others."""

from dataclasses import dataclass, field
from functools import reduce

from multistate.expressions import nodes
from multistate.expressions.curves.curve import MOST_HAZARD, RUNS, Curve, Requirement
from multistate.expressions.distributions import failed, hazard_of
from multistate.expressions.nodes import INFINITY, Node, apply, greater, lesser, where

_WEIGHT_ROUNDING = 1e-6


def _is_rate(value: Node) -> Node:
    return where(value >= 0, value < INFINITY, 0)


@dataclass(frozen=True)
class HazardRatio(Curve):
    """A curve's hazard times a ratio."""

    curve: Curve
    ratio: Node = field(metadata=RUNS)

    def own_requirements(self) -> list[Requirement]:
        return [(_is_rate(self.ratio), "hazard_ratio needs a ratio of 0 or more")]

    def hazard(self, x: Node) -> Node:
        return self.guarded(self.ratio * self.curve.hazard(x))

    def cumulative(self, x: Node) -> Node:
        return self.guarded(self.ratio) * lesser(self.curve.cumulative(x), MOST_HAZARD)

    def inverse(self, hazard: Node) -> Node:
        return self.guarded(where(self.ratio, self.curve.inverse(hazard / self.ratio), INFINITY))

    def gathered(self, start: Node, end: Node) -> Node:
        return self.guarded(self.ratio) * self.curve.gathered(start, end)


@dataclass(frozen=True)
class AddedHazard(Curve):
    """A curve's hazard plus a rate."""

    curve: Curve
    rate: Node = field(metadata=RUNS)

    def own_requirements(self) -> list[Requirement]:
        return [(_is_rate(self.rate), "add_hazard needs a hazard of 0 or more")]

    def hazard(self, x: Node) -> Node:
        return self.curve.hazard(x) + self.guarded(self.rate)

    def cumulative(self, x: Node) -> Node:
        return self.curve.cumulative(x) + self.guarded(self.rate) * greater(x, 0)

    def gathered(self, start: Node, end: Node) -> Node:
        return self.curve.gathered(start, end) + self.guarded(self.rate) * (end - start)


@dataclass(frozen=True)
class AtLeast(Curve):
    """A curve's hazard, or a rate wherever that is higher."""

    curve: Curve
    rate: Node = field(metadata=RUNS)

    @property
    def is_closed(self) -> bool:
        return False

    def own_requirements(self) -> list[Requirement]:
        return [(_is_rate(self.rate), "at_least needs a hazard of 0 or more")]

    def hazard(self, x: Node) -> Node:
        return greater(self.curve.hazard(x), self.guarded(self.rate))

    def cumulative(self, x: Node) -> Node:
        raise TypeError("A floor has no closed integral.")

    def gathered(self, start: Node, end: Node) -> Node:
        return greater(self.curve.gathered(start, end), self.guarded(self.rate) * (end - start))


@dataclass(frozen=True)
class Accelerated(Curve):
    """A curve whose times are `factor` times as long."""

    curve: Curve
    factor: Node

    @property
    def end(self) -> Node:
        return INFINITY if self.curve.end is INFINITY else self.curve.end * self.factor

    def own_requirements(self) -> list[Requirement]:
        holds = where(self.factor > 0, self.factor < INFINITY, 0)
        return [(holds, "accelerate needs a factor above 0")]

    def hazard(self, x: Node) -> Node:
        return self.curve.hazard(self._own(x)) / self.factor

    def cumulative(self, x: Node) -> Node:
        return self.curve.cumulative(self._own(x))

    def inverse(self, hazard: Node) -> Node:
        return self.guarded(self.factor) * self.curve.inverse(hazard)

    def gathered(self, start: Node, end: Node) -> Node:
        return self.curve.gathered(self._own(start), self._own(end))

    def corners(self, x: Node) -> list[Node]:
        return self.curve.corners(self._own(x))

    def _own(self, x: Node) -> Node:
        return x / self.guarded(self.factor)


@dataclass(frozen=True)
class Joined(Curve):
    """One curve's hazard before a time, and another's after it."""

    first: Curve
    time: Node
    second: Curve

    @property
    def end(self) -> Node:
        return self.second.end

    @property
    def empties(self) -> bool:
        return self.second.empties

    def own_requirements(self) -> list[Requirement]:
        rules = [(_is_rate(self.time), "join needs a time of 0 or more")]
        if (end := self.first.end) is not INFINITY:
            last = f", {end.value:g}" if end.op == "const" else ""
            words = f"join needs a time no later than its table's last{last}"
            rules.append((self.time <= end * (1 + 1e-9), words))
        return rules

    def hazard(self, x: Node) -> Node:
        return self.guarded(where(x < self.time, self.first.hazard(x), self.second.hazard(x)))

    def cumulative(self, x: Node) -> Node:
        later = self.second.cumulative(x) - self.second.cumulative(self.time)
        whole = self.first.cumulative(self.time) + greater(later, 0)
        return self.guarded(where(x <= self.time, self.first.cumulative(x), whole))

    def inverse(self, hazard: Node) -> Node:
        early = self.first.cumulative(self.time)
        later = self.second.inverse(greater(hazard - early, 0) + self.second.cumulative(self.time))
        sooner = self.first.inverse(hazard)
        return self.guarded(where(hazard < early, sooner, greater(later, self.time)))

    def gathered(self, start: Node, end: Node) -> Node:
        early = self.first.gathered(start, lesser(end, self.time))
        late = self.second.gathered(greater(start, self.time), end)
        return self.guarded(where(start < self.time, early, 0) + where(end > self.time, late, 0))

    def corners(self, x: Node) -> list[Node]:
        early = self.first.corners(lesser(x, self.time))
        return [x < self.time, *early, *self.second.corners(greater(x, self.time))]


@dataclass(frozen=True)
class Choice(Curve):
    """One of two curves, by a condition."""

    test: Node = field(metadata=RUNS)
    then: Curve
    otherwise: Curve

    @property
    def end(self) -> Node:
        first, second = self.then.end, self.otherwise.end
        return first if first is second else where(self.test, first, second)

    def requirements(self) -> list[Requirement]:
        taken = [(where(self.test, x, 1), words) for x, words in self.then.requirements()]
        return taken + [(where(self.test, 1, x), y) for x, y in self.otherwise.requirements()]

    def hazard(self, x: Node) -> Node:
        return where(self.test, self.then.hazard(x), self.otherwise.hazard(x))

    def cumulative(self, x: Node) -> Node:
        return where(self.test, self.then.cumulative(x), self.otherwise.cumulative(x))

    def inverse(self, hazard: Node) -> Node:
        return where(self.test, self.then.inverse(hazard), self.otherwise.inverse(hazard))

    def gathered(self, start: Node, end: Node) -> Node:
        return where(self.test, *(curve.gathered(start, end) for curve in self.curves))


@dataclass(frozen=True)
class Mixture(Curve):
    """A weighted mean of the survival of some curves."""

    members: tuple[Curve, ...]
    weights: tuple[Node, ...]

    def own_requirements(self) -> list[Requirement]:
        adds_up = apply("abs", nodes.total(self.weights) - 1) <= _WEIGHT_ROUNDING
        return [
            (reduce(lesser, self.weights) >= -1e-12, "mix needs weights of 0 or more"),
            (adds_up, "mix needs weights that add up to 1"),
        ]

    def hazard(self, x: Node) -> Node:
        _, shares = self._left(x)
        hazards = (share * y.hazard(x) for share, y in zip(shares, self.members, strict=True))
        return self.guarded(nodes.total(hazards) / nodes.total(shares))

    def cumulative(self, x: Node) -> Node:
        least, shares = self._left(x)
        whole = nodes.total(greater(weight, 0) for weight in self.weights)
        return self.guarded(greater(least - apply("log", nodes.total(shares) / whole), 0))

    def _left(self, x: Node) -> tuple[Node, list[Node]]:
        """The least cumulative hazard, and each member's survivors in proportion to its own."""
        hazards = [
            where(weight > 0, lesser(member.cumulative(x), MOST_HAZARD), MOST_HAZARD)
            for member, weight in zip(self.members, self.weights, strict=True)
        ]
        least, pairs = reduce(lesser, hazards), zip(self.weights, hazards, strict=True)
        return least, [greater(weight, 0) * apply("exp", least - own) for weight, own in pairs]


@dataclass(frozen=True)
class Cure(Curve):
    """A curve that spares a share of people for ever."""

    curve: Curve
    share: Node

    def own_requirements(self) -> list[Requirement]:
        return [(where(self.share >= 0, self.share <= 1, 0), "cure needs a share from 0 to 1")]

    def hazard(self, x: Node) -> Node:
        odds = self.share / (1 - self.share) * apply("exp", self.curve.cumulative(x))
        return self.guarded(self.curve.hazard(x) / (1 + where(self.share, odds, 0)))

    def cumulative(self, x: Node) -> Node:
        own = self.curve.cumulative(x)
        return self.guarded(where(self.share, hazard_of((1 - self.share) * failed(own)), own))

    def inverse(self, hazard: Node) -> Node:
        own = hazard_of(lesser(failed(hazard) / greater(1 - self.share, 1e-300), 1))
        own = where(self.share, own, hazard)
        return self.guarded(where(own < INFINITY, self.curve.inverse(own), INFINITY))
