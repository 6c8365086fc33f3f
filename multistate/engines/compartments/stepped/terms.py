"""One step of one kind of base, as expressions of the people in its compartments.

The chances are `Process.chances`, rearranged so that little is left to do for each bin of a tunnel.
An invalid value makes a term NaN if, and only if, someone is there.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from multistate.compiler.exits import NO_FLOW, Exit
from multistate.compiler.lanes.axes import (
    MASS,
    Axes,
    axes_of,
    factored,
    grouped,
    in_tunnel,
    is_by_bin,
    with_shortcuts,
)
from multistate.compiler.lowering import T
from multistate.compiler.process import Process
from multistate.expressions import nodes
from multistate.expressions.nodes import NAN, ONE, ZERO, Node, apply, leaf, where
from multistate.model.definition import ROUNDING

# The time that a grid point stands for; and 1 if a step starts from it, as from all but the last.
SPAN, GOES_ON = leaf("dated", "spans"), leaf("dated", "goes_on")
_MOST_ARRIVALS = 1e15
# Where people who move are put: in the one compartment of a base, in its newest bin, or in the bin
# with the entry that they had.
WHOLE, NEWEST, SAME = range(3)


class Kind(NamedTuple):
    """Bases that differ only in their rows, so that the same code steps them."""

    state: int
    clocks: tuple[int, ...]  # the slots that hold a bin's entry; none if it is not a tunnel
    landings: tuple[int, ...]  # for each exit: WHOLE, NEWEST or SAME


class Route(NamedTuple):
    """All the exits that lead to one base."""

    exit: int  # the first of them
    landing: int
    people: Node  # from one bin if they land in the SAME, or else from the whole base


@dataclass(frozen=True)
class Terms:
    """A step of a base. In a tunnel, each leaf "sum" is its value added up over the bins."""

    staying: Node  # in one bin
    present: Node
    routes: list[Route]
    flows: list[tuple[int, Node]]
    totals: list[tuple[int, Node]]  # by outcome

    @property
    def by_bin(self) -> list[Node]:
        """What is computed for each bin."""
        carried = [route.people for route in self.routes if route.landing == SAME]
        return [self.staying, *carried, *(part.value for part in self.sums)]

    @property
    def by_base(self) -> list[Node]:
        """What is computed once the bins are added up."""
        moved = [route.people for route in self.routes if route.landing != SAME]
        return [self.present, *moved, *(node for _, node in (*self.flows, *self.totals))]

    @property
    def sums(self) -> list[Node]:
        return nodes.leaves(self.by_base, "sum")


def terms_of(process: Process, kind: Kind, *, flows: bool) -> Terms:
    """The terms of a kind, with or without its `flows`, which change no other term."""
    key = ("terms", process.step, kind, flows)
    return process.model.cached(key, lambda: _Step(process, kind).terms(flows=flows))


def arriving(process: Process) -> list[Node]:
    """The people that each stream of arrivals brings in the step from `T`."""
    means = (nodes.substitute(rate, {T: T + 0.5}) for rate in process.arrival_rates)
    return [with_shortcuts(where(mean < _MOST_ARRIVALS, mean, NAN)) for mean in means]


def is_passed(process: Process, edge: Exit) -> bool:
    """Whether an exit is a schedule's only ending, and leaves people in their compartment."""
    return edge.coming is not None and edge.is_idle and len(process.endings(edge)) == 1


def _if_any(people: Node, value: Node) -> Node:
    return apply("if_any", people, value)


class _Step:
    def __init__(self, process: Process, kind: Kind) -> None:
        self._process, self._kind, self._exits = process, kind, process.exits[kind.state]
        self._chances = [self._restated(chance) for chance in process.chances(kind.state)]
        leaders = process.leaders[kind.state]
        self._fixed = [index for index, edge in enumerate(leaders) if edge.is_fixed]
        self._free = [index for index in range(len(leaders)) if index not in self._fixed]
        self._hazards: dict[int, Node] = {}
        if (
            self._free
            and not process.is_by_cycle(kind.state)
            and (hazards := _competing([self._chances[x] for x in self._free]))
        ):
            self._split(hazards)
        else:
            self._limit()

    def terms(self, *, flows: bool) -> Terms:
        process, ways = self._process, dict[Hashable, list[int]]()
        for index, edge in enumerate(self._exits):
            if not is_passed(process, edge):
                ways.setdefault((edge.target, edge.restarts, *edge.changes.items()), []).append(
                    index
                )
        leaving = self._of_leaders(self._free)
        if fixed := [x for x in self._fixed if not is_passed(process, self._exits[x])]:
            leaving = where(self._of_leaders(fixed), 1, leaving)  # So that the bin is left empty.
        routes = []
        for exits in ways.values():
            landing, chance = self._kind.landings[exits[0]], self._chance(exits)
            people = _in_bin(with_shortcuts(chance)) if landing == SAME else self._over_bins(chance)
            routes.append(Route(exits[0], landing, people))
        return Terms(
            staying=_if_any(MASS, MASS - MASS * with_shortcuts(leaving)),
            present=self._over_bins(ONE),
            routes=routes,
            flows=self._flows() if flows else [],
            totals=self._totals(),
        )

    def _restated(self, node: Node) -> Node:
        return in_tunnel(node, self._kind.clocks)

    def _split(self, hazards: list[Node]) -> None:
        """Find the chance of leaving from those of each group of hazards, if they have tables.

        With hazards a and b it is p(a) + p(b) (1 - p(a)), which needs no exponential for each bin.
        """
        groups = grouped(hazards)
        summed = nodes.total(groups)
        if any(map(is_by_bin, groups)):
            groups = [summed]
        leaves, *others = (-apply("expm1", -group) for group in groups)
        for other in others:
            leaves = apply("multiply_add", other, 1 - leaves, leaves)
        survives = ONE
        for group in groups:
            survives = survives * apply("exp", -group)
        replacements = {apply("exp", -nodes.total(hazards)): survives}
        self._chances = [nodes.substitute(chance, replacements) for chance in self._chances]
        self._hazards = dict(zip(self._free, hazards, strict=True))
        self._leaves, self._share = leaves, _if_any(summed, leaves / summed)

    def _limit(self) -> None:
        """Probabilities may add up to a little over 1, and then they are scaled down."""
        summed = nodes.total(grouped(self._chances[index] for index in self._free))
        self._hazards = {index: self._chances[index] for index in self._free}
        self._leaves = where(summed <= 1 + ROUNDING, nodes.lesser(summed, 1), NAN)
        self._share = nodes.lesser(2 - summed, 1)  # So near 1, this is 1 / summed.

    def _chance(self, exits: Sequence[int]) -> Node:
        """The chance of taking any of some exits."""
        chance = self._of_leaders([x for x in exits if not self._exits[x].conditions])
        for edge in (self._exits[x] for x in exits if self._exits[x].conditions):
            whole = self._of_leaders([edge.leader])
            chance = chance + _if_any(whole, whole * self._later(edge.share))
        return chance

    def _later(self, node: Node) -> Node:
        """What is read at the end of the step."""
        return self._restated(nodes.substitute(node, {T: T + 1}))

    def _flows(self) -> list[tuple[int, Node]]:
        flows, model = [], self._process.model
        for index, edge in enumerate(self._exits):
            chance = self._chance([index])
            flows += [(edge.flow, self._over_bins(chance))] if edge.flow != NO_FLOW else []
            for flow, count in enumerate(edge.counts, len(model.flows) - len(model.tallied)):
                flows += [] if count is ZERO else [(flow, self._paid(chance, self._later(count)))]
        return flows

    def _of_leaders(self, exits: Sequence[int]) -> Node:
        fixed = nodes.total(self._chances[index] for index in exits if index in self._fixed)
        if not (free := [index for index in exits if index in self._free]):
            return fixed
        if free == self._free:
            return self._leaves + fixed
        return nodes.total(grouped(self._hazards[index] for index in free)) * self._share + fixed

    def _over_bins(self, each: Node) -> Node:
        """The sum over a base's people of what `each` has."""
        if not self._kind.clocks:
            return _in_bin(with_shortcuts(each))
        common, rest = factored(with_shortcuts(each))
        summed = leaf("sum", _in_bin(rest))
        return summed if common is ONE else _if_any(leaf("sum", MASS), common * summed)

    def _totals(self) -> list[tuple[int, Node]]:
        process, totals = self._process, []
        for outcome, discount in enumerate(process.discounted([ONE] * len(process.decays))):
            amount, later = process.amounts[self._kind.state][outcome], {T: T + 1}
            held = prices = ZERO
            if amount is not ZERO:
                held = self._over_bins(self._restated(amount)) * (discount * SPAN)
            for index, edge in enumerate(self._exits):
                if edge.amounts[outcome] is not ZERO:
                    price = self._later(edge.amounts[outcome])
                    prices = prices + self._paid(self._chance([index]), price)
            if prices is not ZERO:
                prices = _if_any(GOES_ON, prices * nodes.substitute(discount, later))
            if (final := process.finals[self._kind.state][outcome]) is not ZERO:
                held = held + _if_any(
                    1 - GOES_ON, self._over_bins(self._restated(final)) * discount
                )
            if (total := held + prices) is not ZERO:
                totals.append((outcome, total))
        return totals

    def _paid(self, chance: Node, price: Node) -> Node:
        if axes_of(price) & Axes.BIN:
            return self._over_bins(_if_any(chance, chance * price))
        people = self._over_bins(chance)
        return _if_any(people, people * price)


def _in_bin(each: Node) -> Node:
    """The sum over one compartment's people of what `each` has."""
    return MASS if each is ONE else ZERO if each is ZERO else _if_any(MASS, MASS * each)


def _competing(chances: list[Node]) -> list[Node] | None:
    """The hazards, if the chances are those of competing hazards that hold through the step."""
    hazards = [chance.args[0] if chance.op == "mul" else ONE for chance in chances]
    summed = nodes.total(hazards)
    share = where(summed, -apply("expm1", -summed) / summed, 0)
    return hazards if chances == [hazard * share for hazard in hazards] else None
