"""One check of one engine, and the ways in which it is judged."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

import multistate as ms
from multistate._arrays import Array
from multistate.engines.catalogue import ENGINES

STOCHASTIC = [name for name, engine in ENGINES.items() if engine.level != "expectation"]
# The chance that a correct engine fails one statistical check.
FALSE_ALARM = 1e-4


@dataclass(frozen=True)
class Check:
    """What was checked, the figure that it gave, and whether that is good enough."""

    title: str
    engine: str
    figure: str
    passes: bool


def close(title: str, engine: str, found: ArrayLike, truth: ArrayLike, within: float) -> Check:
    """Exact values, by their largest relative error."""
    error = float(np.max(np.abs(np.asarray(found) / np.asarray(truth) - 1)))
    return Check(title, engine, f"{error:.0e}" if error > 1e-14 else "exact", error <= within)


def near(title: str, engine: str, found: ArrayLike, truth: ArrayLike, se: ArrayLike) -> Check:
    """Estimates, by their largest distance in standard errors."""
    distances = np.abs((np.asarray(found) - np.asarray(truth)) / np.asarray(se))
    limit = stats.norm.isf(FALSE_ALARM / 2 / distances.size)
    return Check(title, engine, f"{distances.max():.1f} se", bool(distances.max() <= limit))


def shares(
    title: str, engine: str, found: Array, truth: ArrayLike, size: int, within: float
) -> Check:
    """Shares of `size` independent people, on any engine."""
    if engine not in STOCHASTIC:
        return close(title, engine, found, truth, within)
    return near(
        title, engine, found, truth, np.sqrt(np.multiply(truth, np.subtract(1, truth)) / size)
    )


def fits(title: str, engine: str, sample: Array, chances: Array) -> Check:
    """Whole numbers against the chance of each, by a chi-squared test on pooled cells."""
    seen = np.bincount(np.minimum(sample, len(chances)), minlength=len(chances) + 1)
    expected = len(sample) * np.append(chances, max(1 - chances.sum(), 0))
    cell, pooled, enough = np.zeros(len(expected), int), 0.0, max(len(sample) / 100, 20)
    for index in range(len(expected) - 1):
        pooled += expected[index]
        is_full = min(pooled, expected[index + 1 :].sum()) >= enough
        cell[index + 1], pooled = cell[index] + is_full, 0 if is_full else pooled
    value = stats.chisquare(np.bincount(cell, seen), np.bincount(cell, expected)).pvalue
    return Check(title, engine, f"p = {value:.2f}", bool(value >= FALSE_ALARM))


def model(states: str, population: dict[str, Any], **sections: Any) -> ms.Model:
    """A model whose transitions are given as name=(from, to, key, value)."""
    moves = {name: sections.pop(name) for name in list(sections) if type(sections[name]) is tuple}
    transitions = {name: {"from": a, "to": b, key: x} for name, (a, b, key, x) in moves.items()}
    return ms.Model.from_dict(
        {"states": states.split(), "population": population, "transitions": transitions, **sections}
    )


def final(result: ms.Result, state: str) -> Array:
    """The people in a state at the end of each replicate."""
    return result.occupancy.sel(state=state).values[0, :, -1]
