"""What a draw of the parameters costs."""

import warnings
from collections.abc import Iterator
from functools import partial

import multistate as ms
from benchmarks.measure import Finding, race
from benchmarks.people import million


def findings() -> Iterator[Finding]:
    """Measure each target in turn."""
    model = ms.example("sick_sicker")
    psa, yardstick = partial(ms.psa, model, seed=1, workers=1), million(model, "micro")
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        times = race(partial(psa, samples=1_000, engine="micro", size=1_000), yardstick)
    yield Finding(
        "PSA, 1,000 draws of 1,000 people on `micro`, against a million people", *times, 1.5
    )
    times = race(partial(psa, samples=10_000, engine="cohort"), yardstick, rounds=3)
    yield Finding("PSA, 10,000 draws on `cohort`, against the same", *times, 5)
