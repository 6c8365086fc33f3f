"""The expected starting people of many runs, without making compartments for each."""

from collections.abc import Iterator

import numpy as np

from multistate._arrays import Array
from multistate.compiler.compartments import Compartments
from multistate.compiler.groups.changes import linking
from multistate.compiler.groups.representatives import Rule
from multistate.compiler.process import Process
from multistate.engines.compartments.builder import CompartmentBuilder, of_events, read_by
from multistate.engines.contract import Plan
from multistate.expressions.evaluate import evaluate_parts
from multistate.model.branches import SHARE_ROUNDING
from multistate.model.parameters import as_inputs

_FEW_SAMPLES = 12


def shares_compartments(plan: Plan) -> bool:
    """Whether to look for samples that change only how many people there are of each kind."""
    drawing = [item.node for item in plan.model.population.entrants.expressions()]
    drawing += of_events(Process.of(plan.model, plan.step))
    values = plan.values[..., read_by(plan.model, drawing)]
    return len(values) > _FEW_SAMPLES and bool(np.ptp(values, axis=0).any())


def expected_starts(
    builder: CompartmentBuilder, rule: Rule, runs: Array
) -> Iterator[tuple[Compartments, Array, Array]]:
    """Compartments, the runs that share them, and people by (run or 1, representative, state)."""
    plan, left = builder.plan, np.ones(len(runs), bool)
    if not (builder.averages or rule.points or rule.is_condensed):
        for strategy in range(len(plan.strategies)):
            own, compartments = runs[:, 1] == strategy, builder.make(rule, 0, strategy)
            people, fits = _reweighted(builder, compartments, plan.constants(runs[own]))
            left[own] = ~fits
            if fits.any():
                yield compartments, runs[own][fits], people[fits]
    for compartments, chosen in builder.classes(rule, runs[left]):
        start = compartments.start
        people = builder.origins[0].expected(start.people.weights, start.shares, plan.size)
        yield compartments, chosen, people[None]


def _reweighted(
    builder: CompartmentBuilder, compartments: Compartments, values: Array
) -> tuple[Array, Array]:
    """The people of runs with other constants, and whether each run's fit these compartments.

    An invalid run does not fit, so that it is explained when its own are made.
    """
    model, origin, start = builder.plan.model, builder.origins[0], compartments.start
    shape = (len(values), len(start.people.weights))
    new = as_inputs(model, values[:, None])
    inputs, weights = origin.draws.moved(start.people, compartments.constants, new)
    weights, shares = np.broadcast_to(weights, shape), origin.shares(inputs, shape)
    is_valid = (shares >= -SHARE_ROUNDING).all(axis=2) & (
        abs(shares.sum(axis=2) - 1) <= SHARE_ROUNDING
    )
    shares[~is_valid] = 1
    people = origin.expected(weights, origin.normalised(shares), builder.plan.size)
    is_valid &= (weights > 0) & ~((people > 0) & (start.bases < 0)).any(axis=2)
    cells = evaluate_parts(origin.cells.values(), inputs)
    for (option, index), node in origin.cells.items():
        is_valid &= (cells[node] == start.rows[:, option, index]) | (start.bases[:, option] < 0)
    fixed = [x.node for arrival in model.arrivals for x in arrival.entrants.expressions()]
    fixed += [x for each in builder.origins for x in each.draws.switching]
    fixed += [
        *linking(builder.process),
        *(x for y in builder.origins[1:] for x in y.cells.values()),
    ]
    fits = is_valid.all(axis=1) & (abs(weights.sum(axis=1) - 1) < 1e-12)
    for index in read_by(model, fixed):
        fits &= values[:, index] == list(compartments.constants.values())[index]
    return people, fits
