"""Influenza in a synthetic Sweden against Covasim, on one thread."""

import subprocess
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import multistate as ms
from benchmarks.measure import Finding, race
from multistate.contact.running import prepared
from multistate.runner.run import execute
from multistate.runner.settings import Options

MILLION = 1_000_000
_ONE = Options(seed=1, strategies="none", workers=1)
# Covasim's beta is set to give about the attack rate of the bundled influenza.
_COVASIM = """
import time, covasim
for size in (5_000, 1_000_000):
    sim = covasim.Sim(pop_size=size, pop_type="hybrid", n_days=180, use_waning=False,
                      pop_infected=20, beta=0.0112, rand_seed=1, verbose=0)
    started = time.perf_counter()
    sim.initialize()
    built = time.perf_counter()
    sim.run()
print(built - started, time.perf_counter() - built, sim.summary["cum_infections"] / size)
"""
_NATION = """
import multistate as ms
from benchmarks.measure import peak_memory, race
flu, options = ms.example("influenza"), dict(seed=1, strategies="none", workers=1)
large, small = (ms.contact.Population.synthetic(size) for size in (9_000_000, 1_000_000))
rates = []
times = race(
    lambda: rates.append(ms.contact.run(flu, large, seeds=180, **options).attack_rates()),
    lambda: ms.contact.run(flu, small, **options).attack_rates(),
    rounds=3,
)
print(*times, peak_memory(), rates[0]["attack_rate"][0])
"""


def _figures(script: str) -> list[float]:
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    return [float(word) for word in printed.splitlines()[-1].split()]


def findings() -> Iterator[Finding]:
    """Measure each target in turn."""
    flu, started = ms.example("influenza"), time.perf_counter()
    people = ms.contact.Population.synthetic(MILLION)
    epidemic = prepared(flu, people, _ONE, None)
    building = time.perf_counter() - started
    run = partial(ms.contact.run, flu, people, seed=1, strategies="none", workers=1)
    fading = prepared(flu, people, replace(_ONE, parameters={"beta": 0.2}), 40)
    small, whole = race(partial(execute, fading), run, rounds=3)
    rate = len(execute(epidemic).extras[0]["turn"]) / MILLION
    built, ran, their_rate = _figures(_COVASIM)
    title = f"Influenza in a million ({rate:.0%} infected), against Covasim ({their_rate:.0%})"
    yield Finding(title, whole, ran, 10, at_least=True)
    yield Finding("Building that population, against Covasim", building, built, 1)
    title = f"An outbreak of {len(execute(fading).extras[0]['turn'])} cases, against that epidemic"
    yield Finding(title, small, whole, 0.02)
    large, million, peak, rate = _figures(_NATION)
    yield Finding(f"Nine million ({rate:.0%} infected), against one million", large, million, 12)
    yield Finding("Their peak memory, with the building, against 3 GB", peak, 3, 1, unit="GB")
