"""Stands weighted representatives in for a population, by a rule that can be refined.

Each draw's uniform number is cut into panels: the branches of a discrete draw, or the stretches of
a continuous one over which nothing jumps. A product rule takes every branch, and Gauss points in
every stretch. Where that would be too many, a scrambled Sobol sequence picks among the panels, with
rare ones made common enough to be seen. The weights are then raked to each panel's exact share.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np
from scipy.special import ndtr

from multistate._arrays import Array
from multistate.compiler.groups.cuts import Switch, brief_spells, crossings, is_same, is_swept
from multistate.compiler.groups.gauss import Scores, gauss_points, shares_of, thinned
from multistate.compiler.groups.rows import Rows
from multistate.expressions.distributions import kept_quantiles
from multistate.expressions.evaluate import Inputs, evaluate
from multistate.expressions.nodes import ONE, ZERO, Node, leaves, walk
from multistate.model.register import Register

# A continuous draw's points at each level. Odd and even take turns, so that no jump stays between
# the same two shares of the weight.
POINTS = (2, 3, 6, 9, 14, 21, 32, 49, 74, 111, 166, 249, 374, 561, 842, 1263, 1894, 2841, 4262)
# The furthest normal score to use. The later ones are for models that are invalid in the tails.
REACHES = (7.0, 4.8, 3.6)
ROWS = "#rows"
_DEGREES = (2, 3, 5, 7, 9, 12, 16, 22)  # of the moments that a file's rows keep, at each level
MOST_REPRESENTATIVES = 1_000_000
_FEW_CUTS, _MOST_CUTS, _MOST_KEPT = 12, 2_000, 256
_SEEN = 3  # points that the rarest panel gets in a sample
_SWEEPS = 40
_NARROW = 0.05  # of people


@dataclass(frozen=True)
class Rule:
    """A product rule with a level for each continuous draw; or else some samples, pooled."""

    levels: tuple[tuple[str, int], ...] = ()
    points: int = 0  # in each sample
    scrambles: tuple[int, ...] = ()
    reach: float = REACHES[0]
    is_condensed: bool = False  # whether a file's rows are refined like a draw, named `ROWS`

    def at(self, draw: str, level: int) -> "Rule":
        """The same with one draw's level changed."""
        return replace(self, levels=tuple(sorted({**dict(self.levels), draw: level}.items())))


@dataclass(frozen=True)
class Times:
    """When a run reads the model, in ticks. The first and last are the ends of the run."""

    points: tuple[float, ...]
    is_grid: bool


@dataclass(frozen=True)
class Representatives:
    """People as values of columns and uniform numbers.

    They fall into strata of a population file's rows, whose sizes are not random.
    """

    inputs: dict[Node, Array]
    weights: Array  # shares of the whole population
    strata: Array
    row_strata: Array | None  # the stratum of each row of the file
    is_exact: bool
    # The draws with cuts that the rule passes over, so that its error does not fall smoothly.
    rough: frozenset[str] = frozenset()

    def split(self, origin: Array, draw: Node, values: Array, weights: Array) -> "Representatives":
        """People who differ in one more draw, each from one of these."""
        inputs = {node: old[origin] for node, old in self.inputs.items()} | {draw: values}
        weights, strata = self.weights[origin] * weights, self.strata[origin]
        return replace(self, inputs=inputs, weights=weights, strata=strata)


class TooMany(Exception):
    """A rule has more representatives than are allowed."""


class Draws:
    """The draws and columns behind some expressions, and the switches that read them."""

    def __init__(
        self,
        wanted: Sequence[Node],
        switches: Sequence[Switch],
        dated: Sequence[Node],
        register: Register | None,
    ) -> None:
        """`dated` are the switches that read the time, and nothing about a person."""
        self._columns, self._register = leaves(wanted, "column"), register
        # A draw's chances may differ between the starting states, so it may have several lists.
        self._branches: dict[Node, list[Node]] = defaultdict(list)
        for node in leaves(wanted, "discrete"):
            self._branches[node.args[0]] += node.args[1:]
        self._order = self._in_order(leaves(wanted, "uniform"))
        self.continuous = [draw for draw in self._order if draw not in self._branches]
        self._curved, self._quantiles = _curved(wanted), kept_quantiles(wanted)
        self._switches: dict[Node | None, list[Switch]] = defaultdict(list)
        for switch in switches:
            draws = switch.reads("uniform")
            if {*draws, *switch.reads("column")} <= {*self._order, *self._columns}:
                self._switches[max(draws, key=self._order.index, default=None)].append(switch)
        moving = any(x.is_timed for draw in self.continuous for x in self._switches[draw])
        can_recur = len(dated) > 1 or any(x.op in ("band", "floor") for x in dated)
        self._dated = dated if moving and can_recur else []
        self._kept: dict[Hashable, Array | None] = {}
        self._condensed: dict[Hashable, tuple[Array, Array, Array] | None] = {}

    @cached_property
    def rows(self) -> Rows | None:
        return Rows(self._columns, self._register) if self._register and self._columns else None

    @property
    def kinds(self) -> int:
        """At most how many kinds of people there are, apart from continuous draws."""
        rows = len(self.rows.weights) if self.rows else 1
        return rows * math.prod(len(set(cuts)) for cuts in self._branches.values())

    @property
    def has_tails(self) -> bool:
        """Whether any draw may have no end, so that a rule must stop somewhere."""
        return not self._curved.isdisjoint(self.continuous)

    @property
    def switching(self) -> list[Node]:
        """The switches that decide where continuous draws are cut."""
        return [*self._dated, *(x.node for draw in self.continuous for x in self._switches[draw])]

    @property
    def dividing(self) -> list[Node]:
        """The switches that divide a file's rows once and for all."""
        return [switch.node for switch in self._switches[None] if not switch.is_timed]

    def switches_of(self, name: str) -> list[Switch]:
        """The switches that decide where one continuous draw is cut."""
        return [x for draw in self.continuous if draw.value == name for x in self._switches[draw]]

    def represent(self, rule: Rule, constants: Inputs, times: Times, most: int) -> Representatives:
        """The representatives of a rule. Raises `TooMany` if a product rule has over `most`."""
        if rule.points and (self.continuous or self.kinds > rule.points):
            return _pooled([self._sample(rule, x, constants, times) for x in rule.scrambles])
        people = Representatives({}, np.ones(1), np.zeros(1, int), None, not self.continuous)
        if self.rows and rule.is_condensed:
            people = self._condensed_rows(self.rows, dict(rule.levels).get(ROWS, 0), constants)
        elif rows := self.rows:
            strata = np.arange(len(rows.weights))
            people = Representatives(
                rows.inputs, rows.weights, strata, rows.of_row, people.is_exact
            )
        for draw in self._order:
            if len(people.weights) > most:
                break
            if draw in self._branches:
                origin, low, high = _panels(self._edges(draw, constants, people), merge=False)
                people = people.split(origin, draw, (low + high) / 2, high - low)
            else:
                people = self._gauss(draw, rule, constants, times, people)
        if len(people.weights) > most:
            raise TooMany
        return people

    def moved(self, people: Representatives, old: Inputs, new: Inputs) -> tuple[Inputs, Array]:
        """A product rule's people in the same branches, when the constants are `new` for `old`.

        Gives their inputs and weights, by (run, representative).
        """
        inputs, weights, everyone = (
            {**new, **people.inputs},
            people.weights,
            np.arange(len(people.weights)),
        )
        for draw in (draw for draw in self._order if draw in self._branches):
            before = self._edges(draw, old, people)
            branch = (before[:, 1:] < people.inputs[draw][:, None]).sum(axis=1)
            cuts = [evaluate(cut, inputs) for cut in self._branches[draw]]
            after = np.sort(np.stack(np.broadcast_arrays(0 * weights, *cuts), axis=-1), axis=-1)
            low, high = after[..., everyone, branch], after[..., everyone, branch + 1]
            inputs[draw] = (low + high) / 2
            weights = weights * ((high - low) / np.diff(before)[everyone, branch])
        return inputs, weights

    def _in_order(self, draws: list[Node]) -> list[Node]:
        """Those with the fewest branches come first, but each after all that it reads."""
        waiting = sorted(draws, key=lambda x: len(self._branches.get(x, ())) or math.inf)
        order: list[Node] = []
        while waiting:
            ready = (
                x for x in waiting if {*leaves(self._branches.get(x, ()), "uniform")} <= {*order}
            )
            order.append(next(ready))
            waiting.remove(order[-1])
        return order

    def _edges(self, draw: Node, constants: Inputs, people: Representatives) -> Array:
        """The ends of a discrete draw's branches, for each of `people`."""
        edges = np.zeros((len(people.weights), len(self._branches[draw]) + 1))
        for index, cut in enumerate(self._branches[draw]):
            edges[:, index + 1] = evaluate(cut, {**constants, **people.inputs})
        return np.sort(edges, axis=1)

    def _gauss(
        self, draw: Node, rule: Rule, constants: Inputs, times: Times, people: Representatives
    ) -> Representatives:
        level = dict(rule.levels).get(draw.value, 0)
        needed, further = self._cuts(draw, constants, times, people)
        scores = self._scores(draw, rule.reach, constants, people)
        if further is not None and (few := _few_panels(needed, further, level, scores)):
            count = len(people.weights)
            values, weights = (np.tile(part, count) for part in few)
            return people.split(np.arange(count).repeat(len(few[0])), draw, values, weights)
        # Cuts that move with time are taken once the level has about as many points anyway.
        extra = math.inf if further is None else further.shape[1]
        first = next((i for i, count in enumerate(POINTS) if 1.5 * count >= extra), len(POINTS))
        first = 0 if times.is_grid and extra <= 64 else first
        is_aligned = further is not None and level >= first
        cuts = [*needed, further] if further is not None and is_aligned else needed
        origin, low, high = _panels(_joined(cuts, len(people.weights)), merge=True)
        is_crowded = len(origin) > _FEW_CUTS * len(people.weights)
        least = (
            1 + level - first * is_aligned if is_crowded or (is_aligned and first) else 2 + level
        )
        scores = scores and scores.of(origin)
        shares = shares_of(low, high, scores)
        counts = np.maximum(np.ceil(POINTS[level] * shares - 1e-9).astype(int), least)
        if counts.sum() > MOST_REPRESENTATIVES:
            raise TooMany
        panel, values, weights = gauss_points(low, high, counts, scores)
        people = people.split(origin[panel], draw, values, weights)
        return people if is_aligned else replace(people, rough=people.rough | {draw.value})

    def _scores(
        self, draw: Node, reach: float, constants: Inputs, people: Representatives
    ) -> Scores | None:
        if draw not in self._curved:
            return None
        inputs, ends = {**constants, **people.inputs}, self._quantiles.get(draw, (ZERO, ONE))
        ends = ends if {*leaves(ends, "uniform", "column")} <= {*inputs} else (ZERO, ONE)
        least, most = (np.broadcast_to(evaluate(x, inputs), people.weights.shape) for x in ends)
        return Scores.between(reach, least, most)

    def _cuts(
        self, draw: Node, constants: Inputs, times: Times, people: Representatives
    ) -> tuple[list[Array], Array | None]:
        """The cuts that every level takes, and the rest; or None if those are too many to find."""
        needed, further, is_whole = self._corners(draw, constants, times, people), [], True
        for switch in self._switches[draw]:
            moments = times.points[:: len(times.points) - 1] if switch.is_timed else (0.0,)
            some = self._crossings(switch, draw, constants, people, moments)
            every = some
            if switch.is_timed:
                every = self._crossings(switch, draw, constants, people, times.points)
            if every is not None and (not switch.is_timed or switch.is_sharp):
                if every.shape[1] <= _MOST_KEPT:
                    needed.append(every)
                    continue
            elif some is not None and (
                some.shape[1] <= _FEW_CUTS
                or not is_swept(switch, draw, constants, people.inputs, times.points[-1])
            ):
                needed.append(some)
            is_whole &= every is not None and every.shape[1] <= _MOST_CUTS
            further += [] if every is None else [every]
        if not is_whole:
            return needed, None
        rest = _joined(further, max((len(cuts) for cuts in further), default=1))[:, 1:-1]
        return needed, rest[
            :,
            ~is_same(rest, np.roll(rest, 1, axis=1)).all(axis=0) | (np.arange(rest.shape[1]) == 0),
        ]

    def _corners(
        self, draw: Node, constants: Inputs, times: Times, people: Representatives
    ) -> list[Array]:
        """The cuts around those few who are in a narrow band of age during a brief spell."""
        if not (spells := brief_spells(self._dated, constants, times.points[-1], times.is_grid)):
            return []

        def cuts(moments: tuple[float, ...]) -> list[Array]:
            timed = (x for x in self._switches[draw] if x.is_timed)
            found = (self._crossings(x, draw, constants, people, moments) for x in timed)
            most = min(_FEW_CUTS * len(moments), _MOST_KEPT)
            return [x for x in found if x is not None and x.shape[1] <= most]

        for moment in {spells[0], spells[len(spells) // 2], spells[-1]}:
            widths = np.diff(_joined(cuts((moment,)), len(people.weights)))
            if ((widths > 1e-12) & (widths < _NARROW)).any():
                return cuts(spells)
        return []

    def _crossings(
        self,
        switch: Switch,
        draw: Node,
        constants: Inputs,
        people: Representatives,
        times: tuple[float, ...],
    ) -> Array | None:
        if others := [node for node in switch.reads("uniform", "column") if node is not draw]:
            table = np.column_stack([people.inputs[node] for node in others])
            distinct, kind = np.unique(table, axis=0, return_inverse=True)
            given = dict(zip(others, distinct.T, strict=True))
            found = crossings(switch, draw, constants, given, np.array(times))
            return None if found is None else found[kind]
        key = (switch, times, *(float(constants[node]) for node in switch.reads("param", "size")))
        if (found := self._kept.get(key)) is None:
            found = crossings(switch, draw, constants, {}, np.array(times))
            if len(self._kept) < _MOST_KEPT:
                self._kept[key] = found
        return found

    def _sample(
        self, rule: Rule, scramble: int, constants: Inputs, times: Times
    ) -> Representatives:
        from scipy.stats import qmc

        count, tail = rule.points, float(ndtr(-rule.reach))
        sequence = qmc.Sobol(len(self._order) + 1, rng=np.random.default_rng(scramble))
        places = sequence.random_base2(max(count - 1, 1).bit_length())[:count].T
        people = Representatives({}, np.full(count, 1 / count), np.zeros(count, int), None, False)
        margins = []
        if self.rows:
            people, margin = self._sampled_rows(self.rows, places[0], constants, people)
            margins.append(margin)
        for draw, place in zip(self._order, places[bool(self.rows) :], strict=False):
            if draw in self._branches:
                edges = self._edges(draw, constants, people)
            else:
                edges = _joined(list(self._plain_cuts(draw, constants, people)), count)
            shares = np.nan_to_num(np.diff(edges), nan=1.0)
            panel, inside, weights = _picked(shares, place)
            low, share = edges[np.arange(count), panel], shares[np.arange(count), panel]
            values = low + share * (0.5 if draw in self._branches else inside)
            values = values.clip(tail, 1 - tail) if draw in self._curved else values
            people = people.split(np.arange(count), draw, values, weights)
            margins.append((panel, shares))
        return replace(people, weights=_raked(people.weights, margins))

    def _plain_cuts(
        self, draw: Node, constants: Inputs, people: Representatives
    ) -> Iterator[Array]:
        """The cuts that depend neither on time nor on anything else about a person."""
        for switch in self._switches[draw]:
            if not switch.is_timed and switch.reads("uniform", "column") == [draw]:
                found = self._crossings(switch, draw, constants, people, (0.0,))
                yield from [found] if found is not None and found.shape[1] <= _FEW_CUTS else []

    def _condensed_rows(self, rows: Rows, level: int, constants: Inputs) -> Representatives:
        """A column counts as a label where its thresholds move with time or with a draw."""
        switches = chain(*self._switches.values())
        moving = [x.node for x in switches if x.is_timed or x.reads("uniform")]
        keys = [*leaves(moving, "column"), *self.dividing]
        known = (level, *(float(constants[node]) for node in leaves(keys, "param", "size")))
        if (found := self._condensed.get(known)) is None and level < len(_DEGREES):
            inputs, shape = {**constants, **rows.inputs}, rows.weights.shape
            conditions = [np.broadcast_to(evaluate(key, inputs), shape) for key in keys]
            found = rows.condensed(conditions, _DEGREES[level])
            if len(self._condensed) < 2 * len(_DEGREES):
                self._condensed[known] = found
        if found is None:
            raise TooMany
        chosen, weights, strata = found
        columns = {column: values[chosen] for column, values in rows.inputs.items()}
        return Representatives(columns, weights, strata[chosen], strata[rows.of_row], False)

    def _sampled_rows(
        self, rows: Rows, place: Array, constants: Inputs, people: Representatives
    ) -> tuple[Representatives, tuple[Array, Array]]:
        plain = [x.node for x in self._switches[None] if x.node.op != "band" and not x.is_timed]
        shape, inputs = rows.weights.shape, {**constants, **rows.inputs}
        strata = rows.strata([np.broadcast_to(evaluate(node, inputs), shape) for node in plain])
        order, shares = rows.in_order(strata), np.bincount(strata, rows.weights)
        stratum, inside, weights = _picked(shares[None], place)
        position = (shares.cumsum() - shares)[stratum] + inside * shares[stratum]
        ends = np.searchsorted(strata[order], np.arange(len(shares) + 1))
        found = np.searchsorted(rows.weights[order].cumsum(), position)
        chosen = order[found.clip(ends[stratum], ends[stratum + 1] - 1)]
        margin = (stratum, shares[None])
        weights = rows.calibrated(chosen, _raked(weights, [margin]), strata)
        inputs = {column: values[chosen] for column, values in rows.inputs.items()}
        people = replace(people, inputs=inputs, weights=weights)
        if len(set(stratum.tolist())) == len(shares):
            people = replace(people, strata=stratum, row_strata=strata[rows.of_row])
        return people, margin


def _curved(wanted: Sequence[Node]) -> set[Node]:
    """The uniform numbers that go through a quantile function."""
    found = set()
    for node in walk(wanted):
        inner = node.args[0] if node.op in ("ndtri", "log1p") else node
        while inner is not node and inner.op in ("neg", "mul"):
            inner = inner.args[0]
        if inner is not node and inner.op == "uniform":
            found.add(inner)
    return found


def _few_panels(
    needed: Sequence[Array], further: Array, level: int, scores: Scores | None
) -> tuple[Array, Array] | None:
    """The points and weights of some panels that stand for all, where cuts are evenly spaced."""
    if any(len(cuts) > 1 for cuts in (*needed, further)) or further.shape[1] <= _FEW_CUTS:
        return None
    _, low, high = _panels(_joined([*needed, further], 1), merge=True)
    starts = np.flatnonzero(np.diff(np.searchsorted(_joined(needed, 1)[0], (low + high) / 2))) + 1
    parts = [thinned(masses, POINTS[level]) for masses in np.split(high - low, starts)]
    if any(part is None for part in parts):
        return None
    masses = np.concatenate([part for part in parts if part is not None])
    low, high, masses = (x[masses > 0] for x in (low, high, masses))
    # No two levels in a row have as many points in a panel, so that comparing them shows its error.
    count = (1, 1, 2, 3, 2)[level] if level < 5 else level - 2
    scores = scores and scores.of(np.zeros(len(low), int))
    panel, values, weights = gauss_points(low, high, np.full(len(low), count), scores)
    return values, weights * (masses / (high - low))[panel]


def _joined(cuts: Sequence[Array], people: int) -> Array:
    """The ends of each person's panels, from 0 to 1."""
    parts = [np.broadcast_to(part, (people, part.shape[1])) for part in cuts]
    return np.sort(np.hstack([np.zeros((people, 1)), *parts, np.ones((people, 1))]), axis=1)


def _panels(edges: Array, *, merge: bool) -> tuple[Array, Array, Array]:
    """The person and the ends of each panel. An invalid one is kept, for the checks to find."""
    low, high = edges[:, :-1], edges[:, 1:]
    origin, panel = np.nonzero(~(is_same(high, low) if merge else high - low <= 0))
    return origin, low[origin, panel], high[origin, panel]


def _picked(shares: Array, place: Array) -> tuple[Array, Array, Array]:
    """The panel at each place, how far into it the place is, and the weight that corrects it."""
    least = min(_SEEN / len(place), 1 / shares.shape[1])
    raised = np.where(shares > 0, np.maximum(shares, least), 0)
    raised /= raised.sum(axis=1, keepdims=True)
    ends, row = raised.cumsum(axis=1), np.arange(len(place)) % len(shares)
    panel = (ends <= place[:, None] * ends[:, -1:]).sum(axis=1)
    inside = 1 - (ends[row, panel] - place * ends[row, -1]) / raised[row, panel]
    return panel, inside.clip(1e-9, 1 - 1e-9), shares[row, panel] / raised[row, panel]


def _raked(weights: Array, margins: Sequence[tuple[Array, Array]]) -> Array:
    """Weights that add up to 1, and give each panel of each draw the share that is due to it."""
    weights = weights / weights.sum()
    # A panel with nobody in it cannot have its share, and giving that to the rest is a bias.
    margins = [(x, y) for x, y in margins if len(set(x.tolist())) == (y > 0).any(axis=0).sum()]
    for _ in range(_SWEEPS):
        before = weights
        for panel, shares in margins:
            due = shares[0] if len(shares) == 1 else weights @ shares
            weights = weights * due[panel] / np.bincount(panel, weights)[panel]
            weights /= weights.sum()
        if np.allclose(before, weights, rtol=1e-13, atol=0):
            break
    return weights


def _pooled(samples: Sequence[Representatives]) -> Representatives:
    joined: Mapping[Node, Array] = {
        node: np.concatenate([x.inputs[node] for x in samples]) for node in samples[0].inputs
    }
    weights = np.concatenate([x.weights for x in samples]) / len(samples)
    is_stratified = all(x.row_strata is not None for x in samples)
    strata = np.concatenate([x.strata for x in samples]) * is_stratified
    rows = samples[0].row_strata if is_stratified else None
    return Representatives(dict(joined), weights, strata, rows, False)
