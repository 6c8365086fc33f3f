"""How far, chance apart, a correct engine may lie from the one that it is measured against."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from multistate._arrays import Array
from multistate.analysis.agreement.estimates import Trial, estimates, trial

ROUNDING = 1e-9
_COARSER_RUNS = 4
_ROUGH_MESH = 32


def allowance(run: Trial, reference: Trial, notes: list[str]) -> Array:
    """A standard deviation for each quantity. What goes into it is added to `notes`."""
    expected, totals, plan = reference.estimates.mean, reference.totals, reference.setup.plan
    errors = [ROUNDING * np.abs(expected), reference.estimates.se]
    if totals.rougher:  # The last refinement moved the answer by more than is left to move.
        errors.append((estimates(plan, totals.rougher).mean - expected) / 2)
    if run.setup.engine.level == "people" and (totals.groups or totals.bins):
        errors.append(_grouping_error(reference))
        notes.append(
            "People engines are allowed the error of grouping people into compartments, which is "
            "estimated from coarser groupings."
        )
    if plan.model.interaction and reference.setup.engine.level == "expectation":
        errors.append(run.estimates.se * math.sqrt(len(run.estimates.above)) / 4)
        notes.append(
            "With count(), the expectation is the limit for a large population, not the mean. So a "
            "quarter of the standard deviation of single runs is allowed besides."
        )
    return np.sqrt(np.nansum(np.square(errors), axis=0))


def _grouping_error(run: Trial) -> Array:
    """Half of how far the answer moves with an eighth of the representatives and half the bins.

    If the error fell only as fast as that of a random sample, a third would be left.
    """

    def answer(**changes: Any) -> Array:
        plan = replace(run.setup.plan, **changes)
        return trial(replace(run.setup, plan=plan)).estimates.mean

    groups, bins, fine = run.totals.groups, run.totals.bins, run.estimates.mean
    bins = bins and max(bins // 2, 1)
    if run.totals.rougher:  # The error of a mesh cancels, so a quick one will do.
        bins, fine = _ROUGH_MESH, answer(groups=groups, bins=_ROUGH_MESH)
    gaps = [
        answer(groups=groups and max(groups // 8, 1), bins=bins, scramble=scramble + 1) - fine
        for scramble in range(_COARSER_RUNS if groups else 1)
    ]
    return np.sqrt(np.mean(np.square(gaps), axis=0)) / 2
