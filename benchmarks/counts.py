"""The count engines against a peer and hand-written kernels, and what replicates cost."""

from collections.abc import Iterator
from functools import partial

import rebop

import multistate as ms
from benchmarks import hand_tuned
from benchmarks.measure import Finding, race

MILLION = 1_000_000


def _rebop_sir() -> object:
    sir = rebop.Gillespie()
    sir.add_reaction(0.3 / MILLION, ["S", "I"], ["I", "I"])
    sir.add_reaction(0.1, ["I"], ["R"])
    return sir.run({"S": MILLION - 100, "I": 100}, tmax=250, nb_steps=250, rng=1)


def findings() -> Iterator[Finding]:
    """Measure each target in turn."""
    run = partial(ms.run, seed=1, workers=1)
    epidemic = partial(run, ms.example("sir"), engine="gillespie", size=MILLION)
    yield Finding("SIR on `gillespie`, against rebop", *race(epidemic, _rebop_sir, rounds=15), 1)
    times = race(epidemic, hand_tuned.WORKLOADS["sir"], rounds=15)
    yield Finding("SIR on `gillespie`, against hand-tuned", *times, None)

    illness = partial(run, ms.example("illness_death"))
    for engine in ("gillespie", "des"):
        times = race(
            partial(illness, engine=engine, size=1_000, replicates=500),
            partial(hand_tuned.illness_death, 500_000, 1),
            rounds=15,
        )
        title = f"500 runs of 1,000 people on `{engine}`, against hand-tuned for 500,000"
        yield Finding(title, *times, 4)

    leap = partial(illness, engine="leap")
    times = race(partial(leap, size=10**9), partial(leap, size=1_000))
    yield Finding("Illness-death on `leap`, a billion people against a thousand", *times, 3)
