"""Chooses how finely to divide time and people, so that expected numbers meet a tolerance.

Errors in time and in each continuous draw are nearly independent. So each is measured by refining
it alone, with the others coarse, and only the last solution is fine in all of them at once.
"""

import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from multistate._arrays import Array
from multistate.compiler.compartments import Compartments
from multistate.compiler.groups.representatives import POINTS, REACHES, ROWS, Rule
from multistate.engines.compartments.builder import (
    CompartmentBuilder,
    by_base,
    initial_amounts,
    initial_flows,
    runs_of,
    with_initial,
)
from multistate.engines.compartments.expected_start import expected_starts
from multistate.engines.compartments.solution import (
    Solution,
    blank_arrays,
    gap,
    in_proportion,
    mean_of,
)
from multistate.engines.contract import DEFAULT_TOLERANCE, NumericalError
from multistate.errors import ModelError

# Nanoseconds that one solution of all strategies may take: by default, to meet a tolerance that was
# asked for, and to go beyond the default where that is cheap.
_PATIENCE, _PATIENCE_ASKED, _PATIENCE_BEYOND = 4e9, 3e10, 6e8
_BEYOND, _BEYOND_WITH_CLOCKS = 1e-8, 1e-6
_SETUP = 4e4  # nanoseconds for each base
_ROUNDING = 1e-11
_MARGIN = 1.2  # An error is taken to be this many times the last change, where changes fall fast.
_WIDE_MARGIN, _SPARE = 8, 0.8  # the most, and the share of the tolerance that it may fill
_SLIGHT = 1.5  # a growth in cost
LISTED, _MOST_LISTED, _MOST_AXES = 4_096, 200_000, 4
_FEW_ROWS = 64
_SCRAMBLES, _FIRST_SAMPLE = tuple(range(8)), 64
# The mean of eight samples is this many of their deviations off, once in a thousand times.
_SAMPLING_MARGIN = 5.4 / math.sqrt(len(_SCRAMBLES) - 1)


class Method(Protocol):
    """A way to solve compartments, with levels that divide time ever more finely."""

    def levels(self, compartments: Compartments, *, is_final: bool) -> tuple[range, bool]:
        """The levels to try in turn, and whether the last is exact."""

    def solve(
        self, compartments: Compartments, start: Array, runs: Array, level: int, signal: Array
    ) -> Solution:
        """Make runs, given as rows of (case, strategy), from people by (run or 1, base)."""

    def notes(self, compartments: Compartments, level: int) -> list[str]:
        """What a level approximates, where the error alone does not say."""


@dataclass(frozen=True)
class Choice:
    """A rule for people and a level for time, with the error that each leaves in a solution."""

    rule: Rule
    level: int
    solution: Solution
    of_time: NumericalError
    of_groups: NumericalError

    @property
    def error(self) -> NumericalError:
        return self.of_time + self.of_groups


def solved(
    builder: CompartmentBuilder, method: Method, rule: Rule, level: int, cases: Array, signal: Array
) -> Solution:
    """The solution for some cases, with a run for each case and strategy in turn."""
    plan, model = builder.plan, builder.plan.model
    arrays = blank_arrays(plan, count := len(cases) * len(plan.strategies))
    unresolved = cost = setup = memory = 0.0
    for compartments, runs, people in expected_starts(builder, rule, runs_of(plan, cases)):
        found = method.solve(compartments, by_base(compartments, people), runs, level, signal)
        start = (plan, compartments, people, runs)
        found = replace(found, totals=found.totals + initial_amounts(*start))
        if model.subgroup_axes:
            found = replace(found, census=with_initial(*start, found.census))
        if model.tallied:
            found = replace(found, flows=found.flows + initial_flows(*start))
        places = np.searchsorted(cases, runs[:, 0]) * len(plan.strategies) + runs[:, 1]
        for whole, part in zip(arrays, found.arrays, strict=True):
            whole[places] = part
        unresolved, cost = max(unresolved, found.unresolved), cost + found.cost * len(runs) / count
        setup = max(setup, _SETUP * len(compartments.states) / len(plan.strategies))
        memory = max(memory, found.memory)
    occupancy, flows, totals, census = arrays
    return Solution(occupancy, flows, totals, census, unresolved, cost, setup, memory)


def refine(builder: CompartmentBuilder, method: Method, cases: Array, signal: Array) -> Choice:
    """The choice for some cases. Far tails of a draw are left out if the model is invalid there."""
    for reach in REACHES[:-1] if builder.has_tails else ():
        try:
            return _Refiner(builder, method, cases, signal, reach).choose()
        except ModelError:
            continue
    return _Refiner(builder, method, cases, signal, REACHES[-builder.has_tails]).choose()


class _Refiner:
    def __init__(
        self, builder: CompartmentBuilder, method: Method, cases: Array, signal: Array, reach: float
    ) -> None:
        self.builder, self.method, self.cases, self.signal = builder, method, cases, signal
        self.plan = plan = builder.plan
        self.tolerance = plan.tolerance or DEFAULT_TOLERANCE
        self.patience = (_PATIENCE_ASKED if plan.tolerance else _PATIENCE) / len(plan.strategies)
        self.first, self.solutions = Rule(reach=reach), dict[tuple[Rule, int], Solution]()
        # A PSA has too many runs for any to be finer than asked.
        self.is_single = len(set(plan.replicates.tolist())) == 1 or len(plan.values) == 1

    def choose(self) -> Choice:
        self.first = self._first_rule()
        builder, groups, axes = self.builder, self.plan.groups, self._axes
        is_listed = len(axes) <= _MOST_AXES and builder.fits(self.first, groups or LISTED)
        is_listed = is_listed and self._rows_are_affordable()
        coarse = (
            self.first
            if is_listed
            else self._samples(min(groups or _FIRST_SAMPLE, _FIRST_SAMPLE), 1)
        )
        if is_listed and not axes:
            level, error = self._in_time(coarse, self.tolerance, is_final=True)
            return self._choice(coarse, level, error, error * 0)
        level, error = self._in_time(coarse, self.tolerance / 2, is_final=False)
        share = 0.0 if groups else max(self.tolerance - error.worst, self.tolerance / 2)
        found = self._product(level, share) if is_listed else None
        if found is None or (found[1].worst > share > 0 and (len(axes) > 2 or ROWS in axes)):
            sampled = self._sampled(level, share)
            found = sampled if found is None or sampled[1].worst < found[1].worst else found
        return self._choice(found[0], level, error, found[1])

    @property
    def _axes(self) -> list[str]:
        return [*self.builder.continuous, *[ROWS] * self.first.is_condensed]

    def _first_rule(self) -> Rule:
        """A file's rows are taken one by one if that is quick, and else by their moments."""
        builder, condensed = self.builder, replace(self.first, is_condensed=True)
        may_condense = builder.rows > _FEW_ROWS and len(builder.continuous) < _MOST_AXES
        if self.plan.groups or not (may_condense and builder.fits(condensed, LISTED)):
            return self.first
        growth = builder.rows / builder.rows_kept(condensed)
        levels, ends_exact = self.method.levels(builder.first(condensed), is_final=False)
        solution = self._solve(condensed, levels[0])
        # Where the first level is exact, it is the only one to solve.
        is_once = ends_exact and len(levels) == 1 and self.is_single and not builder.continuous
        is_quick = growth * solution.cost <= self.patience / (1 if is_once else 64)
        is_listed = is_quick and builder.fits(self.first, LISTED)
        return self.first if growth < 4 or is_listed else condensed

    def _rows_are_affordable(self) -> bool:
        """Whether the rows that could not be condensed are few enough to take one by one."""
        builder, growth = self.builder, self.builder.size(self.first) / _FIRST_SAMPLE
        if self.plan.groups or builder.rows <= _FEW_ROWS or growth <= len(_SCRAMBLES):
            return True
        levels, _ = self.method.levels(builder.first(self.first), is_final=False)
        sample = self._solve(self._samples(_FIRST_SAMPLE, 1), levels[0])
        return growth * sample.cost <= self.patience

    def _choice(
        self, rule: Rule, level: int, of_time: NumericalError, of_groups: NumericalError
    ) -> Choice:
        solution = self._solve(rule, level)
        tails = 8 * math.erfc(rule.reach / math.sqrt(2)) * self.builder.has_tails
        of_groups = of_groups if rule.points else of_groups.at_least(solution.totals)
        of_groups += in_proportion(solution, tails)
        of_time, margin = of_time.at_least(solution.totals), 1.0
        # With clocks or cuts, errors fall unevenly. A wide margin costs nothing if there is room.
        if self.builder.first(rule).dimensions.any() or any(map(self.builder.cuts_of, self._axes)):
            room = _SPARE * self.tolerance / max((of_time + of_groups).worst, 1e-300)
            margin = min(max(room, 1), _WIDE_MARGIN)
        return Choice(rule, level, solution, of_time * margin, of_groups * margin)

    def _solve(self, rule: Rule, level: int) -> Solution:
        if (rule, level) not in self.solutions:
            if len(rule.scrambles) > 1:
                found = mean_of(self._each_sample(rule, level))
            else:
                found = solved(self.builder, self.method, rule, level, self.cases, self.signal)
            self.solutions[rule, level] = found
        return self.solutions[rule, level]

    def _gap(self, best: Solution, *others: Solution) -> NumericalError:
        return gap(self.plan.model, best, others)

    def _in_time(
        self, rule: Rule, tolerance: float, *, is_final: bool
    ) -> tuple[int, NumericalError]:
        """The level to use, and its error. If `is_final`, nothing else will be refined."""
        compartments = self.builder.first(rule)
        levels, ends_exact = self.method.levels(compartments, is_final=is_final)
        is_best = is_final and self.is_single
        aim = tolerance
        if is_best and not self.plan.tolerance:
            aim = _BEYOND_WITH_CLOCKS if compartments.dimensions.any() else _BEYOND
        gaps: list[NumericalError] = []
        for level in levels:
            solution = self._solve(rule, level)
            if ends_exact and level == levels[-1]:
                return level, in_proportion(solution, 0.0)
            if level == levels[0]:
                continue
            before = self._solve(rule, level - 1)
            gaps.append(self._gap(solution, before))
            error = _what_is_left(gaps) + in_proportion(solution, solution.unresolved + _ROUNDING)
            coarser = error + gaps[-1] + in_proportion(before, before.unresolved)
            following = solution.cost * max(solution.cost / max(before.cost, 1), 2)
            is_cheap = following <= _PATIENCE_BEYOND / len(self.plan.strategies)
            if self.plan.bins:
                continue
            if not is_best and coarser.worst <= tolerance:
                return level - 1, coarser
            # Two levels can agree by chance, so a third is tried where that costs little.
            is_done = error.worst <= aim and (len(gaps) > 1 or not is_best)
            is_last = following > self.patience or solution.memory > 1 / 3
            if is_done or (error.worst <= tolerance and not is_cheap) or is_last:
                break
        return level, error

    def _product(self, level: int, tolerance: float) -> tuple[Rule, NumericalError] | None:
        """Refine each continuous draw in turn, and then take them together.

        What a draw leaves of its share of the tolerance goes to the later ones. A draw that costs
        little to refine stays fine while they are, which saves a last solution.
        """
        axes, base, errors = self._axes, self.first, dict[str, list[NumericalError]]()
        coarse = self._solve(base, level)
        for draw in sorted(axes, key=self.builder.cuts_of):
            share = max(tolerance / (len(axes) - len(errors)), _ROUNDING * bool(tolerance))
            errors[draw] = found = self._along(base, draw, level, share)
            if not found:
                return None
            tolerance -= min(found[-1].worst, share)
            finer = base.at(draw, len(found) - 1)
            if not self.plan.groups and self._solve(finer, level).cost <= _SLIGHT * coarse.cost:
                base = finer
        chosen = {draw: len(found) - 1 for draw, found in errors.items()}
        while True:
            rule = replace(self.first, levels=tuple(sorted(x for x in chosen.items() if x[1])))
            is_known = (rule, level) in self.solutions and not self.plan.groups
            if not rule.levels or is_known or self._is_affordable(rule, level):
                break
            lowered = (draw for draw in axes if chosen[draw])
            chosen[min(lowered, key=lambda x: errors[x][chosen[x] - 1].worst)] -= 1
        total = sum((errors[draw][chosen[draw]] for draw in axes), in_proportion(coarse, _ROUNDING))
        return rule, total

    def _along(self, base: Rule, draw: str, level: int, tolerance: float) -> list[NumericalError]:
        """The error of each level of one draw, up to the first that is good enough."""
        solutions, rough, steps = [self._solve(base, level)], [True], list[NumericalError]()
        rules, unseen = [base], list[NumericalError]()
        for index in range(1, len(POINTS)):
            rule = base.at(draw, index)
            # With `groups`, the rules that measure the error may be larger than the one used.
            if not self._is_affordable(rule, level, is_check=True):
                break
            solutions.append(self._solve(rule, level))
            rough.append(self.builder.is_rough(rule, draw))
            steps.append(self._gap(solutions[-1], solutions[-2]))
            errors = [self._gap(x, *solutions[i + 1 :]) * 2 for i, x in enumerate(solutions[:-1])]
            if index > 2:  # A change far below the trend of those before it may be chance.
                trend = steps[-2] * min(steps[-2].worst / max(steps[-3].worst, 1e-300), 0.5)
                errors[-1] += trend
            unseen.append(self._unseen(draw, rules[-1], [rule], solutions[-1]))
            errors = [x + more for x, more in zip(errors, unseen, strict=True)]
            rules.append(rule)
            # Where jumps are passed over, the error comes and goes, so two finer rules must agree.
            tried = index - 1 - rough[index - 1]
            if tried >= 1 and errors[tried].worst <= tolerance:
                return errors[: tried + 1]
            is_falling = index > 2 and not any(rough[-3:]) and 3 * steps[-1].worst < steps[-2].worst
            if is_falling and errors[-1].worst * _MARGIN / 2 <= tolerance:
                last = errors[-1] * (_MARGIN / 2)
                last += self._unseen(draw, rule, rules[-2:-1], solutions[-1])
                if last.worst <= tolerance:
                    return [*errors, last]
        if not steps:
            return []
        last = self._gap(solutions[-1], *solutions[-2 - rough[-1] : -1]) * 2
        last += self._unseen(draw, rules[-1], rules[-2:-1], solutions[-1])
        return [*errors[:-1], errors[-1] + last * rough[-2], last]

    def _unseen(
        self, axis: str, rule: Rule, others: list[Rule], solution: Solution
    ) -> NumericalError:
        """The error that comparing a rule with others cannot show, since all miss its cause."""
        return in_proportion(solution, 2 * self.builder.missed(axis, rule, others))

    def _is_affordable(self, rule: Rule, level: int, *, is_check: bool = False) -> bool:
        groups = self.plan.groups
        most = max(4 * groups, 64) if groups and is_check else groups or _MOST_LISTED
        if not self.builder.fits(rule, most):
            return False
        known, solution = max(
            (
                (self.builder.size(x), found)
                for (x, at), found in self.solutions.items()
                if at == level
            ),
            key=lambda pair: pair[0],
        )
        growth = self.builder.size(rule) / known
        return growth * solution.memory <= 1 and (
            bool(groups) or growth * (solution.cost + solution.setup) <= self.patience
        )

    def _samples(self, points: int, count: int) -> Rule:
        return Rule(points=points, scrambles=_SCRAMBLES[:count], reach=self.first.reach)

    def _each_sample(self, rule: Rule, level: int) -> list[Solution]:
        return [self._solve(replace(rule, scrambles=(x,)), level) for x in _SCRAMBLES]

    def _sampled(self, level: int, tolerance: float) -> tuple[Rule, NumericalError]:
        """Take ever larger samples, whose spread gives their error; or everyone, if quick."""
        points = self.plan.groups or _FIRST_SAMPLE
        while True:
            rule = self._samples(points, len(_SCRAMBLES))
            if not (self.plan.groups or self.builder.continuous):
                one = self._solve(replace(rule, scrambles=(0,)), level)
                cost = (one.cost + one.setup) / points
                cost *= min(self.builder.kinds, _MOST_LISTED + 1)
                patience = self.patience / (8 if points == _FIRST_SAMPLE else 1)
                fits = one.memory * self.builder.kinds <= points and cost <= patience
                everyone = Rule(reach=self.first.reach)
                if fits and self.builder.fits(everyone, _MOST_LISTED):
                    return everyone, in_proportion(self._solve(everyone, level), 0.0)
            mean = self._solve(rule, level)
            error = (
                gap(self.plan.model, mean, self._each_sample(rule, level), rms=True)
                * _SAMPLING_MARGIN
            )
            each = [replace(rule, scrambles=(x,)) for x in _SCRAMBLES]
            for axis in (*self.builder.continuous, ROWS):
                error += self._unseen(axis, rule, each, mean)
            if self.plan.groups:
                rule = self._samples(points, 1)
                return rule, error + self._gap(mean, self._solve(rule, level))
            growth = min(4, self.patience / (mean.cost + mean.setup), 1 / max(mean.memory, 1e-9))
            growth = min(growth, _MOST_LISTED / points / len(_SCRAMBLES))
            if error.worst <= tolerance or growth < 2:
                return rule, error
            points *= 4 if growth == 4 else 2


def _what_is_left(gaps: list[NumericalError]) -> NumericalError:
    """The error of the latest level, from the changes that each level has made."""
    if len(gaps) == 1:
        return gaps[0] * _MARGIN
    # A slow fall leaves more to come, and a sudden one may be chance.
    fall = min(gaps[-1].worst / max(gaps[-2].worst, 1e-300), 0.8)
    return gaps[-1] * max(_MARGIN, 1.5 * fall / (1 - fall)) + gaps[-2] * (1 / 32)
