"""The people engines against hand-written kernels, and the cost of starting up."""

import subprocess
import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import multistate as ms
from benchmarks.hand_tuned import WORKLOADS
from benchmarks.measure import Finding, Task, race
from multistate.model.model import definition_of
from multistate.runner.run import execute
from multistate.runner.settings import Options, resolve_setup

MILLION = 1_000_000


def million(model: ms.Model, engine: str, workers: int = 1) -> Task:
    """A run of a million people."""
    return partial(ms.run, model, engine=engine, size=MILLION, seed=1, workers=workers)


def _python(*arguments: str) -> str:
    return subprocess.check_output([sys.executable, *arguments], text=True)


def findings() -> Iterator[Finding]:
    """Measure each target in turn."""
    sick, illness, stroke = map(ms.example, ("sick_sicker", "illness_death", "stroke_diabetes"))
    times = race(million(sick, "micro"), WORKLOADS["sick_sicker"])
    yield Finding("Sick-Sicker on `micro`, against hand-tuned", *times, 2.5)
    for engine in ("des", "micro"):
        times = race(million(illness, engine), WORKLOADS["illness_death"], rounds=15)
        yield Finding(f"Illness-death on `{engine}`, against hand-tuned", *times, 3)

    # A hazard that differs between people cannot share its bounds.
    mixed = illness.to_dict()
    mixed["population"]["attributes"]["age"] = "uniform(29, 31)"
    times = race(million(ms.Model.from_dict(mixed), "des"), WORKLOADS["illness_death"])
    yield Finding("The same on `des` with everyone's age different", *times, None)

    # Visiting every day costs the same for each person, so a fiftieth of them is timed.
    setup = resolve_setup(
        definition_of(stroke), Options(engine="micro", size=MILLION // 50, seed=1, workers=1)
    )
    daily = partial(execute, replace(setup, plan=replace(setup.plan, skipping=False)))
    skipping, visiting = race(million(stroke, "micro"), daily, rounds=1)
    title = "Stroke, 3,650 days on `micro`, against visiting every day"
    yield Finding(title, skipping, 50 * visiting, 50, at_least=True)

    for name, model, engine in (("Sick-Sicker", sick, "micro"), ("Illness-death", illness, "des")):
        times = race(million(model, engine, workers=2), million(model, engine), rounds=15)
        yield Finding(f"{name} on two workers, against one", *times, 1.7, at_least=True)

    script = (
        "import multistate as ms; from benchmarks.measure import peak_memory;"
        "ms.run(ms.example('stroke_diabetes'), engine='micro', size=10_000_000);"
        "print(peak_memory())"
    )
    peak = float(_python("-c", script))
    yield Finding("Peak memory for ten million people, against 1 GB", peak, 1, 1, unit="GB")

    command, imports = race(
        partial(_python, "-m", "multistate", "run", "sick_sicker"),
        partial(_python, "-c", "import numba, xarray"),
        rounds=3,
    )
    title = "`multistate run sick_sicker`, against twice importing numba and xarray, plus 1 s"
    yield Finding(title, command, 2 * imports + 1, 1)
