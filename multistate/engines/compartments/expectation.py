"""Turns a method for expected numbers into a run's jobs, and says how accurate they are."""

from dataclasses import replace
from functools import partial

import numpy as np

from multistate._arrays import Array
from multistate.compiler.groups.representatives import REACHES, Rule
from multistate.engines.compartments.builder import CompartmentBuilder
from multistate.engines.compartments.expected_start import shares_compartments
from multistate.engines.compartments.refinement import LISTED, Choice, Method, refine, solved
from multistate.engines.compartments.solution import Solution
from multistate.engines.contract import NumericalError, Plan, Tally, Work, batches, census_parts
from multistate.errors import ModelError

_JOB_WORK, _NANOSECONDS_A_CELL = 100e6, 50
_FEWEST_JOBS = 4
_MOST_TOGETHER = 12  # samples that are all refined, in one job
_MOST_PILOTS = 7
_INTOLERABLE = 0.02


def expected_work(plan: Plan, method: Method) -> Work:
    """A few samples are refined together. Of many, the most extreme settle how all are solved."""
    builder, count = (
        CompartmentBuilder(plan, averages=not shares_compartments(plan)),
        len(plan.samples),
    )
    if count <= _MOST_TOGETHER:
        return Work([partial(_refined, builder, method)])
    choice = pilot(builder, method)
    cells = sum(array[0].size for array in choice.solution.arrays) + builder.size(choice.rule)
    each = (choice.solution.cost + _NANOSECONDS_A_CELL * cells) * len(plan.strategies)
    jobs = batches(count, min(max(int(_JOB_WORK / each), 1), -(-count // _FEWEST_JOBS)))
    return Work([partial(_chosen, builder, method, choice, cases) for cases in jobs])


def pilot(builder: CompartmentBuilder, method: Method) -> Choice:
    """The choice for the first sample, and for those in which some parameter is most extreme."""
    values = builder.plan.values[:, 0]
    varying = values[:, np.ptp(values, axis=0) > 0]
    ends = np.column_stack([varying.argmax(axis=0), varying.argmin(axis=0)]).ravel().tolist()
    samples = list(dict.fromkeys([0, *ends]))[:_MOST_PILOTS]
    cases = np.searchsorted(builder.plan.samples, sorted(samples))
    return _checked(builder.plan, refine(builder, method, cases, np.zeros(2)))


def grouping(builder: CompartmentBuilder, method: Method) -> tuple[Rule, int, Work]:
    """The rule and the level for an engine that draws counts, from what its expectation needs.

    The work has no jobs yet, but has the notes and the error.
    """
    plan, rule, level = builder.plan, Rule(), 0
    if not builder.continuous and builder.fits(rule, plan.groups or LISTED):
        levels, ends_exact = method.levels(builder.first(rule), is_final=True)
        if plan.grid is None or (ends_exact and len(levels) == 1):
            return rule, levels[0], Work([])
    try:
        choice = pilot(builder, method)
    except ModelError as error:
        # An expectation meets every invalid value, however unlikely. Chance may pass them by.
        rule = Rule(points=plan.groups or LISTED // 4, scrambles=(0,), reach=REACHES[-1])
        level = method.levels(builder.first(rule), is_final=True)[0][0]
        unknown = np.full((len(plan.strategies), len(plan.model.outcomes)), np.nan)
        note = f"The numerical error is unknown, since there is no expectation: {error.message}"
        notes = [*builder.first(rule).notes(), note]
        return rule, level, Work([], notes, NumericalError(unknown, np.nan, np.nan, np.nan))
    error_left = by_strategy(plan, choice.error if plan.grid else choice.of_groups)
    notes = (
        [*notes_on(builder, method, choice)] if plan.grid else builder.first(choice.rule).notes()
    )
    return choice.rule, choice.level, Work([], notes, error_left)


def by_strategy(plan: Plan, error: NumericalError) -> NumericalError:
    """The worst over the cases."""
    runs = np.stack(np.split(error.outcomes, len(error.outcomes) // len(plan.strategies)))
    return replace(error, outcomes=runs.max(axis=0))


def notes_on(builder: CompartmentBuilder, method: Method, choice: Choice) -> tuple[str, ...]:
    """What a choice approximates."""
    compartments = builder.first(choice.rule)
    return (*compartments.notes(), *method.notes(compartments, choice.level))


def _checked(plan: Plan, choice: Choice) -> Choice:
    if choice.of_time.worst > _INTOLERABLE and not (plan.bins or plan.grid):
        raise ModelError(
            f"ode cannot solve this model accurately (the estimated error is "
            f"{min(choice.of_time.worst, 1):.0%}): too much happens too fast for the length of the "
            "run. Shorten the run, give a tolerance to allow more time, or use des or gillespie.",
            key="tolerance",
        )
    return choice


def _refined(builder: CompartmentBuilder, method: Method, signal: Array) -> Tally:
    cases = range(len(builder.plan.samples))
    choice = _checked(builder.plan, refine(builder, method, np.array(cases), signal))
    return _tally(builder, method, choice, choice.solution, cases, choice.error)


def _chosen(
    builder: CompartmentBuilder, method: Method, choice: Choice, cases: range, signal: Array
) -> Tally:
    solution = solved(builder, method, choice.rule, choice.level, np.array(cases), signal)
    error = by_strategy(builder.plan, choice.error)
    error = replace(error, outcomes=np.tile(error.outcomes, (len(cases), 1)))
    return _tally(builder, method, choice, solution, cases, error.at_least(solution.totals))


def _tally(
    builder: CompartmentBuilder,
    method: Method,
    choice: Choice,
    solution: Solution,
    cases: range,
    error: NumericalError,
) -> Tally:
    """Nodes of a polynomial may leave a count just below 0, where 0 is nearer the truth."""
    plan = builder.plan
    occupancy, flows, totals, census = (
        x.reshape(len(cases), len(plan.strategies), *x.shape[1:]) for x in solution.arrays
    )
    for counts in census_parts(plan.model, census := census.copy())[:3]:
        np.maximum(counts, 0, out=counts)
    return Tally(
        first_case=cases.start,
        occupancy=np.maximum(occupancy, 0),
        flows=np.maximum(flows, 0),
        totals=totals,
        census=census if plan.model.subgroup_axes else None,
        error=by_strategy(plan, error),
        notes=() if cases.start else notes_on(builder, method, choice),
    )
