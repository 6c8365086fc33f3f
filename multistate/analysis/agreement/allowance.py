"""How far, chance apart, a correct engine may lie from the one that it is measured against."""

import math

import numpy as np

from multistate._arrays import Array
from multistate.analysis.agreement.estimates import Trial, numerical_errors

ROUNDING = 1e-9


def allowance(run: Trial, reference: Trial, notes: list[str]) -> Array:
    """A standard deviation for each quantity. What goes into it is added to `notes`.

    A stated numerical error is a bound, so it counts as two standard deviations.
    """
    errors = [ROUNDING * np.abs(reference.estimates.mean), reference.estimates.se]
    errors += [numerical_errors(x) / 2 for x in (run, reference)]
    if reference.setup.plan.model.interaction and reference.setup.engine.level == "expectation":
        errors.append(run.estimates.se * math.sqrt(len(run.estimates.above)) / 4)
        notes.append(
            "With count(), the expectation is the limit for a large population, not the mean. So a "
            "quarter of the standard deviation of single runs is allowed besides."
        )
    return np.sqrt(np.nansum(np.square(errors), axis=0))
