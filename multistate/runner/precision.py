"""The Monte Carlo error of a run's mean outcomes."""

import math
from dataclasses import dataclass

import numpy as np

from multistate._arrays import Array
from multistate.engines.catalogue import Engine
from multistate.engines.contract import Plan
from multistate.runner.totals import Totals

# With the same people in every replicate, this many replicates give the better estimate.
_ENOUGH_REPLICATES = 10


@dataclass(frozen=True)
class Precision:
    """The covariance of the means, over strategy and outcome flattened together."""

    covariance: Array
    dof: float  # the degrees of freedom behind it
    notes: tuple[str, ...] = ()


def precision(plan: Plan, engine: Engine, totals: Totals) -> Precision:
    """From people where they are independent, else from replicates, else unknown."""
    model, replicates, width = plan.model, len(totals.totals), totals.totals[0].size
    is_drawn = len(plan.values) > 1
    if (engine.level == "expectation" and not is_drawn) or width == 0:
        return Precision(np.zeros((width, width)), math.inf)
    population, moments = model.population, totals.moments
    is_fixed = plan.population_seed is not None or population.register or population.counts
    use_replicates = is_drawn or model.arrivals or (is_fixed and replicates >= _ENOUGH_REPLICATES)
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
        gaps = totals.totals.reshape(replicates, width) / plan.size
        gaps -= gaps.mean(axis=0)
        scatter = np.einsum("ri,rj->ij", gaps, gaps)
        return Precision(scatter / (replicates * (replicates - 1)), replicates - 1)
    note = "Standard errors are unknown: this run can get them only from two or more replicates."
    if plan.size == 0:
        note = "The run starts with nobody, so there are no outcomes per person. Read totals."
    return Precision(np.full((width, width), np.nan), math.inf, (note,))
