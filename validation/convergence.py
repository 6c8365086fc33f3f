"""How fast the fixed-step process approaches the continuous one."""

from collections.abc import Iterator
from math import exp

import numpy as np

import multistate as ms
from multistate._arrays import Array
from validation import published
from validation.check import Check, final, model

STEPS = 2.0 ** -np.arange(6)


def errors() -> dict[str, tuple[int, Array]]:
    """For each model, the order in theory and the relative error of `cohort` at each step.

    The rule of one move in a step costs an order wherever a second move can follow.
    """
    single = model("a b", {}, leave=("a", "b", "rate", "0.1 * exp(time / 2)"))
    ill = published.ALIVE[6] * published.PREVALENCE[6]
    cases = {
        "one move": (2, single, 4, "a", exp(-0.2 * (exp(2) - 1))),
        "illness-death": (1, ms.example("illness_death"), published.TIMES[6], "ill", ill),
    }
    found = {}
    for title, (order, written, until, state, truth) in cases.items():
        runs = (ms.run(written, engine="cohort", size=1, until=until, step=step) for step in STEPS)
        found[title] = order, np.array([abs(final(run, state)[0] / truth - 1) for run in runs])
    return found


def checks(effort: float) -> Iterator[Check]:
    """The order between the two shortest steps."""
    for title, (order, error) in errors().items():
        found = float(np.log2(error[-2] / error[-1]))
        yield Check(
            f"Order in the step, {title} ({order} in theory)",
            "cohort",
            f"{found:.2f}",
            abs(found - order) < 0.05,
        )
