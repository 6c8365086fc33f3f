"""The Monte Carlo error of a run's mean outcomes."""

import math
from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np

from multistate._arrays import Array
from multistate.engines.catalogue import Engine
from multistate.engines.contract import Plan
from multistate.expressions import nodes
from multistate.runner.parallel.ranks import ranks_of
from multistate.runner.parallel.threads import in_order
from multistate.runner.totals import Totals

# With the same people in every replicate, this many replicates give the better estimate.
_ENOUGH_REPLICATES = 10
# With fewer and a shared order, this many are run for the error, each of a tenth of a large size.
_PILOTS, _LEAST_PILOT_SIZE = 20, 10_000
_SHARED = 'With order = "shared", people are not independent'


@dataclass(frozen=True)
class Precision:
    """The covariance of the means, over strategy and outcome flattened together."""

    covariance: Array
    dof: float  # the degrees of freedom behind it
    notes: tuple[str, ...] = ()


def shares_order(plan: Plan) -> bool:
    """Whether everyone has the same random order of events, and that order can matter."""
    events = plan.model.events
    reads = {x.name: {leaf.value for leaf in nodes.leaves(x.reads, "attr")} for x in events}
    return plan.model.spec.run.order == "shared" and any(
        {*first.changes} & {*second.changes, *reads[second.name]}
        for first, second in permutations(events, 2)
    )


def precision(plan: Plan, engine: Engine, totals: Totals, workers: int = 1) -> Precision:
    """From people where they are independent, else from replicates, else unknown."""
    model, replicates, width = plan.model, len(totals.totals), totals.totals[0].size
    is_drawn = len(plan.values) > 1
    if (engine.level == "expectation" and not is_drawn) or width == 0:
        return Precision(np.zeros((width, width)), math.inf)
    population, moments = model.population, totals.moments
    is_fixed = plan.population_seed is not None or population.register or population.counts
    use_replicates = is_drawn or model.arrivals or (is_fixed and replicates >= _ENOUGH_REPLICATES)
    if shares_order(plan) and moments is not None and not use_replicates:
        if replicates < _ENOUGH_REPLICATES:
            return _from_pilots(plan, engine, replicates, workers)
        use_replicates = True
    if moments is not None and not use_replicates and (people := plan.size * replicates) > 1:
        gaps = moments.mean - moments.mean.mean(axis=0)
        scatter = moments.scatter.sum(axis=0) + plan.size * np.einsum("ri,rj->ij", gaps, gaps)
        note = (
            "Standard errors count the differences between the starting people as noise, though "
            f"those people are fixed, so they err on the high side. {_ENOUGH_REPLICATES} or more "
            "replicates leave that out."
        )
        return Precision(scatter / (people * (people - 1.0)), people - 1, (note,) * bool(is_fixed))
    if replicates > 1 and plan.size:
        return Precision(_spread(plan, totals) / replicates, replicates - 1)
    note = "Standard errors are unknown: this run can get them only from two or more replicates."
    if plan.size == 0:
        note = "The run starts with nobody, so there are no outcomes per person. Read totals."
    return Precision(np.full((width, width), np.nan), math.inf, (note,))


def _spread(plan: Plan, totals: Totals) -> Array:
    """The covariance of one replicate's outcomes per person."""
    gaps = totals.totals.reshape(len(totals.totals), -1) / plan.size
    gaps -= gaps.mean(axis=0)
    return np.einsum("ri,rj->ij", gaps, gaps) / (len(gaps) - 1)


def _from_pilots(plan: Plan, engine: Engine, replicates: int, workers: int) -> Precision:
    """From further replicates, since one order's people say nothing of how much orders differ."""
    if plan.model.is_open:  # A simulation may have been edited, so its plan does not repeat it.
        width = len(plan.strategies) * len(plan.model.outcomes)
        note = f"{_SHARED}, so standard errors are unknown. Repeat this with other seeds."
        return Precision(np.full((width, width), np.nan), math.inf, (note,))
    smaller = min(plan.size, max(plan.size // 10, _LEAST_PILOT_SIZE))
    pilot = replace(
        plan,
        size=smaller if plan.model.scales_freely else plan.size,
        samples=np.zeros(_PILOTS, int),
        replicates=np.arange(_PILOTS),
        times=plan.times[-1:],
        record=frozenset(),
        spills=False,
        population_cache=None,
    )
    totals = Totals(pilot, np.int64)
    for tally in in_order(engine.prepare(pilot).jobs, workers, engine.name, ranks_of(None).heed):
        totals.add(tally)
    note = (
        f"{_SHARED}, so the outcomes' standard errors come from {_PILOTS} separate replicates of "
        f"{pilot.size:,}{', and err on the high side' * (pilot.size < plan.size)}. A larger size "
        f"does not average over orders: {_ENOUGH_REPLICATES} or more replicates do."
    )
    return Precision(_spread(pilot, totals) / replicates, _PILOTS - 1, (note,))
