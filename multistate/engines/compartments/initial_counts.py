"""Draws how many starting people each representative stands for, in each replicate."""

from typing import NamedTuple

import numpy as np

from multistate._arrays import Array
from multistate.compiler.compartments import Compartments
from multistate.engines.contract import Plan
from multistate.engines.runtime.jit import kernel
from multistate.engines.runtime.randomness import (
    binomial,
    bits_at,
    multinomial,
    name_key,
    replicate_keys,
    uniform,
)
from multistate.engines.runtime.starting import population_keys, starting_people


class _Strata(NamedTuple):
    """A file's rows, and the representatives in each stratum of them."""

    reach: Array  # people up to the end of each row
    of_row: Array
    members: Array  # representatives, by stratum
    ends: Array  # where each stratum's begin and end in `members`
    weights: Array  # each representative's share of their stratum
    left: Array  # room for the people in each stratum who are yet to be placed


class InitialCounts:
    """The counts that drawing each person in turn would give, at a cost that ignores the size."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._reach = plan, starting_people(plan).reach
        self.keys = replicate_keys(plan.seed, plan.replicates)
        self._populations = population_keys(plan, self.keys)

    def draw(self, compartments: Compartments, cases: Array) -> Array:
        """People by (case, representative, starting state)."""
        plan, start = self._plan, compartments.start
        strata, weights, rows = start.people.strata, start.people.weights, start.people.row_strata
        placed = np.array([plan.model.population.counts.get(s, 0) for s in start.states], float)
        people = np.zeros((len(cases), *start.shares.shape))
        order = np.argsort(strata, kind="stable")
        sampled = _Strata(
            reach=np.array([np.inf]) if rows is None else self._reach,
            of_row=np.zeros(1, int) if rows is None else rows,
            members=order,
            ends=np.searchsorted(strata[order], np.arange(strata.max() + 2)),
            weights=weights / np.bincount(strata, weights)[strata],
            left=np.zeros(strata.max() + 1),
        )
        _draw(self._populations[cases], sampled, float(plan.size), placed, start.shares, people)
        return people


_COUNTING = np.uint64(name_key("allotting"))


@kernel
def _draw(
    keys: Array, strata: _Strata, size: float, placed: Array, shares: Array, people: Array
) -> None:
    """Sample a file's strata systematically, and then those placed by `counts` from the strata.

    Within a stratum, representatives and their states are multinomial.
    """
    reach, row_strata, order, edges, weights, left = strata
    for case in range(len(keys)):
        key, before = keys[case] + _COUNTING, 0.0
        shift, counter = min(uniform(bits_at(key, 0)), 1 - 1e-6), 0
        for row in range(len(reach)):
            upto = min(max(np.ceil(reach[row] - shift), 0), size)
            left[row_strata[row]] += upto - before
            before = upto
        unplaced = size
        for option in range(len(placed) + 1):
            is_placed = option < len(placed)
            wanted = placed[option] if is_placed else unplaced
            counter += 1
            shift, passed, before = uniform(bits_at(key, counter)), 0.0, 0.0
            for stratum in range(len(left) if wanted else 0):
                passed += left[stratum]
                upto = min(np.floor(passed / unplaced * wanted + shift), wanted)
                taken = min(upto - before, left[stratum]) if is_placed else left[stratum]
                left[stratum], before, rest = left[stratum] - taken, before + taken, 1.0
                for place in range(edges[stratum], edges[stratum + 1]):
                    who, counter = order[place], counter + 1
                    chance = weights[who] / rest if weights[who] < rest else 1.0
                    chance = chance if place + 1 < edges[stratum + 1] else 1.0
                    count = binomial(bits_at(key, counter), taken, chance)
                    taken, rest = taken - count, rest - weights[who]
                    if is_placed:
                        people[case, who, option] += count
                    else:
                        multinomial(bits_at(~key, counter), count, shares[who], people[case, who])
            unplaced -= wanted
