"""Whole distributions over replicates, which a correct mean does not vouch for."""

from collections.abc import Iterator
from math import exp

import numpy as np
from scipy import stats

import multistate as ms
from multistate._arrays import Array
from multistate.engines.catalogue import ENGINES
from validation import published
from validation.check import STOCHASTIC, Check, final, fits, model, near

_INTERACTING = [name for name in STOCHASTIC if "count" in ENGINES[name].supports]


def _finals(written: ms.Model, engine: str, state: str, runs: int, until: float) -> Array:
    """Step engines take a thousand steps, whose bias is then too small to see."""
    step = until / 1_000 if ENGINES[engine].stepped else None
    return final(
        ms.run(
            written, engine=engine, step=step, times=[until], until=until, replicates=runs, seed=1
        ),
        state,
    )


def _moments(title: str, engine: str, sample: Array, mean: float, variance: float) -> Check:
    powers = np.array([sample, (sample - mean) ** 2])
    error = powers.std(axis=1) / np.sqrt(len(sample))
    return near(f"{title}: mean and variance", engine, powers.mean(axis=1), [mean, variance], error)


def _illness(runs: int) -> Iterator[Check]:
    written = ms.example("illness_death").to_dict()
    written["population"]["size"] = 100
    chances = stats.binom.pmf(range(101), 100, published.ALIVE[5] * published.PREVALENCE[5])
    for engine in STOCHASTIC:
        sample = _finals(ms.Model.from_dict(written), engine, "ill", runs, published.TIMES[5])
        yield fits("Illness-death: the ill are binomial", engine, sample, chances)


def _immigration(runs: int) -> Iterator[Check]:
    """Of 10 at the start a binomial number survive, and of the arrivals a Poisson number."""
    arrivals = {"joining": {"to": "here", "rate": 8}}
    written = model(
        "here gone", {"size": 10}, arrivals=arrivals, death=("here", "gone", "rate", 0.5)
    )
    stay, counts = exp(-1), np.arange(60)
    joined = 16 * (1 - stay)
    chances = np.convolve(stats.binom.pmf(counts, 10, stay), stats.poisson.pmf(counts, joined))
    for engine in STOCHASTIC:
        sample, title = _finals(written, engine, "here", runs, 2), "Immigration-death"
        yield _moments(title, engine, sample, 10 * stay + joined, 10 * stay * (1 - stay) + joined)
        yield fits(f"{title}: the distribution", engine, sample, chances)


def _births(runs: int) -> Iterator[Check]:
    """Each of 5 founders' families is extinct or of geometric size (Kendall 1948)."""
    birth, death, growth = 0.6, 0.4, exp(0.2 * 3)
    arrivals = {"birth": {"to": "here", "rate": f"{birth} * count('here')"}}
    written = model(
        "here gone", {"size": 5}, arrivals=arrivals, death=("here", "gone", "rate", death)
    )
    extinct, ratio = np.array([death, birth]) * (growth - 1) / (birth * growth - death)
    family = np.append(extinct, (1 - extinct) * stats.geom.pmf(range(1, 80), 1 - ratio))
    chances = np.polynomial.polynomial.polypow(family, 5)
    variance = 5 * (birth + death) / (birth - death) * growth * (growth - 1)
    for engine in _INTERACTING:
        sample, title = _finals(written, engine, "here", runs, 3), "Linear birth-death"
        yield _moments(title, engine, sample, 5 * growth, variance)
        yield fits(f"{title}: the distribution", engine, sample, chances)


def _final_sizes(size: int, reproduction: float) -> Array:
    """The chance of each number of people ever infected from one case, by following the jumps."""
    chances, reached = np.zeros(size + 1), {(size - 1, 1): 1.0}
    while reached:
        before, reached = reached, {}
        for (spared, ill), chance in before.items():
            infection = reproduction * spared / (reproduction * spared + size)
            for after, share in (
                ((spared - 1, ill + 1), infection),
                ((spared, ill - 1), 1 - infection),
            ):
                if after[1] == 0:
                    chances[size - spared] += chance * share
                elif share:
                    reached[after] = reached.get(after, 0) + chance * share
    return chances


def _epidemics(runs: int) -> Iterator[Check]:
    written = ms.example("sir").to_dict()
    written["population"] |= {"size": 50, "counts": {"I": 1}}
    sample = _finals(ms.Model.from_dict(written), "gillespie", "R", 5 * runs, 400)
    yield fits("SIR in 50 people: final sizes", "gillespie", sample, _final_sizes(50, 3))
    written["population"]["size"] = 5_000
    for engine in ("leap", "gillespie"):
        # By day 30 an outbreak has ended or is safe, to within a chance of 1 in 1,000.
        ended = np.mean(_finals(ms.Model.from_dict(written), engine, "I", runs, 30) == 0)
        yield near("SIR: early extinction, 1 / R0", engine, ended, 1 / 3, (2 / 9 / runs) ** 0.5)


def checks(effort: float) -> Iterator[Check]:
    """Each family of models in turn."""
    for family in (_illness, _immigration, _births, _epidemics):
        yield from family(round(20_000 * effort))
