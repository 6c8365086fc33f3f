"""How time and memory grow with ten times the people, the draws and the steps."""

import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import get_context
from typing import Any, NamedTuple

import multistate as ms
from benchmarks.measure import Finding, peak_memory
from benchmarks.typical import load

_MARGIN = 1.2


class _Cost(NamedTuple):
    seconds: float
    gigabytes: float


def _measure(name: str, options: dict[str, Any]) -> _Cost:
    """The quicker of two runs, since the first loads the kernels."""
    model, times = load(name), []
    for _ in range(2):
        started = time.process_time()
        (ms.psa if "samples" in options else ms.run)(model, seed=1, workers=1, **options)
        times.append(time.process_time() - started)
    return _Cost(min(times), peak_memory())


@cache
def _cost(name: str, **options: Any) -> _Cost:
    """Measured in a new process, so that the peak is this run's own."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_measure, name, options).result()


def _time(title: str, need: float, cost: Callable[[Any], _Cost], large: Any, small: Any) -> Finding:
    return Finding(title, cost(large).seconds, cost(small).seconds, _MARGIN * need)


def _people(engine: str, size: int, step: Any = None) -> _Cost:
    return _cost("risk_model", engine=engine, size=size, step=step)


def _draws(name: str, samples: int, **options: Any) -> _Cost:
    return _cost(name, engine="cohort", samples=samples, **options)


def _memory_of_people() -> Finding:
    large, small = (_people("des", size).gigabytes for size in (10**7, 10**6))
    return Finding(
        "Peak memory for ten million on `des`, against a million", large, small, 1.1, "GB"
    )


def _memory_of_draws() -> Finding:
    title = "Peak memory for 10,000 draws of `weekly_model`, against 1 GB"
    return Finding(title, _draws("weekly_model", 10_000).gigabytes, 1, 1, "GB")


ROWS: dict[str, Callable[[], Finding]] = {
    "people-des": lambda: _time(
        "`risk_model`, ten million people on `des`, against a million",
        10,
        partial(_people, "des"),
        10**7,
        10**6,
    ),
    "people-memory": _memory_of_people,
    "draws-weekly": lambda: _time(
        "`weekly_model`, 10,000 draws on `cohort`, against 1,000",
        10,
        partial(_draws, "weekly_model"),
        10_000,
        1_000,
    ),
    "draws-memory": _memory_of_draws,
    "draws-markov": lambda: _time(
        "`markov_model`, 100,000 draws on `cohort`, against 10,000",
        10,
        partial(_draws, "markov_model"),
        100_000,
        10_000,
    ),
    "steps-micro": lambda: _time(
        "`risk_model`, a million on `micro` in 600 steps, against 60",
        10,
        partial(_people, "micro", 10**6),
        0.1,
        1,
    ),
    "steps-markov": lambda: _time(
        "`markov_model`, 10,000 draws in 3,600 steps, against 360",
        10,
        lambda until: _draws("markov_model", 10_000, until=until),
        300,
        30,
    ),
    # Each of ten times the steps has ten times the bins.
    "steps-weekly": lambda: _time(
        "`weekly_model`, 20 draws in 20,800 steps and bins, against 2,080",
        100,
        lambda steps: _draws("weekly_model", 20, step=2_080 / steps, bins=steps),
        20_800,
        2_080,
    ),
}
