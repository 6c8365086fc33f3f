"""Who the starting people are: their rows in a population file, and who is placed by `counts`."""

import math
from typing import NamedTuple

import numpy as np

from multistate._arrays import Array
from multistate.engines.contract import Plan
from multistate.engines.runtime.jit import inline
from multistate.engines.runtime.randomness import replicate_keys


class StartingPeople(NamedTuple):
    """The population's fixed parts."""

    size: int
    columns: Array  # by (row, column)
    reach: Array  # people up to the end of each row, scaled to the run's size
    placed: Array  # people placed up to the end of each state
    stride: int  # spreads the placed people over a file's rows


def starting_people(plan: Plan, first: int = 0, last: int | None = None) -> StartingPeople:
    """The starting people of a run: at least those from `first` up to `last`."""
    population, size = plan.model.population, plan.size
    placed = np.cumsum([population.counts.get(state, 0) for state in range(len(plan.model.states))])
    if (register := population.register) is None:
        return StartingPeople(size, np.empty((0, 0)), np.empty(0), placed, 1)
    cells, reach = register.standing_for(size, first, size if last is None else last)
    return StartingPeople(size, cells, reach, placed, spreading_stride(size))


def spreading_stride(size: int) -> int:
    """A step that visits each of `size` positions once, spread evenly from the start."""
    stride = round(size * (math.sqrt(5) - 1) / 2)
    while math.gcd(stride, size) != 1:
        stride += 1
    return stride


def population_keys(plan: Plan, keys: Array) -> Array:
    """The key from which each case's people are drawn, given the cases' own keys."""
    if plan.population_seed is None:
        return keys
    return np.repeat(replicate_keys(plan.population_seed, np.zeros(1, int)), len(keys))


@inline
def first_above(values: Array, wanted: float) -> int:
    """The first of some rising values that is above `wanted`, or else the last."""
    low, count = 0, len(values)
    while count > 1:
        half = count // 2
        low += half * (values[low + half - 1] <= wanted)
        count -= half
    return low
