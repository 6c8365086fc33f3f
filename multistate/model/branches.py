"""Chance nodes, which take no time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from multistate.expressions import nodes
from multistate.expressions.nodes import NAN, ONE, Node, apply, greater, where
from multistate.expressions.source import Place
from multistate.model.expression import Expression

# How far shares, or the chances of a branch or of a matrix's row, may be from adding up to 1.
SHARE_ROUNDING = 1e-6
STAY = -1  # in place of a state


@dataclass(frozen=True)
class Arm:
    """One way out of a branch. Its name is the branch's and its own, with a dot between."""

    name: str
    chance: Expression
    to: "Branch | int"


@dataclass(frozen=True)
class Path:
    """The arms that lead from a branch to a state, or to staying, with the chance of each."""

    arms: tuple[str, ...]
    chances: tuple[Node, ...]
    target: int


@dataclass(frozen=True, eq=False)
class Branch:
    """A chance node."""

    name: str
    place: Place
    arms: tuple[Arm, ...]

    @property
    def total(self) -> Expression:
        return Expression(nodes.total(arm.chance.node for arm in self.arms), self.place)

    @cached_property
    def paths(self) -> list[Path]:
        """Every way through. Chances are NaN unless they are valid, and add up to 1."""
        kept = [arm.chance.node for arm in self.arms]
        kept = [where(x >= -SHARE_ROUNDING, greater(x, 0), NAN) for x in kept]
        total = nodes.total(kept)
        total = where(apply("abs", total - 1) <= SHARE_ROUNDING, total, NAN)
        return [
            Path((arm.name, *rest.arms), (chance / total, *rest.chances), rest.target)
            for arm, chance in zip(self.arms, kept, strict=True)
            for rest in paths_to(arm.to)
        ]

    def reached(self, chance: Node = ONE) -> Iterator[tuple["Branch", Node]]:
        """This branch and those that it leads to, each with a value that is 0 if no one comes."""
        yield self, chance
        for arm in self.arms:
            if isinstance(arm.to, Branch):
                yield from arm.to.reached(where(chance, arm.chance.node > 0, 0))

    def mapped(self, change: Callable[[Expression], Expression]) -> "Branch":
        """The same with other expressions for its chances."""
        arms = (
            Arm(x.name, change(x.chance), x.to.mapped(change) if isinstance(x.to, Branch) else x.to)
            for x in self.arms
        )
        return replace(self, arms=tuple(arms))


def paths_to(destination: Branch | int) -> list[Path]:
    """The ways in which a move to a state or a branch can end."""
    return destination.paths if isinstance(destination, Branch) else [Path((), (), destination)]


def chances_in(destination: Branch | int) -> list[Node]:
    """All that decides between those ways."""
    branches = destination.reached() if isinstance(destination, Branch) else ()
    return [arm.chance.node for branch, _ in branches for arm in branch.arms]


def jointly(chances: tuple[Node, ...]) -> Node:
    """The product of chances that follow one another. After one of 0, the rest need not exist."""
    *earlier, product = [chance for chance in chances if chance is not ONE] or [ONE]
    for chance in reversed(earlier):
        product = where(chance, chance * product, 0)
    return product
