"""Adds up people's outcomes and their cross-products, a chunk at a time and in a fixed order."""

from typing import NamedTuple

import numpy as np

from multistate._arrays import Array
from multistate.engines.contract import Moments
from multistate.engines.people.chunk import CHUNK
from multistate.engines.runtime.jit import copy, inline, kernel, private


class Sums(NamedTuple):
    """Sums of people's outcomes, taken about the first person's to keep their precision."""

    latest: Array  # the present chunk's, by (strategy and outcome, person)
    origin: Array
    linear: Array
    products: Array


def blank_sums(cases: int, width: int) -> Sums:
    """Sums for `width` outcomes, counting each strategy's."""
    origin, linear = private(cases, width), private(cases, width)
    return Sums(private(width, CHUNK), origin, linear, private(cases, width, width))


def summed(sums: Sums, people: int) -> tuple[Array, Moments]:
    """The totals and the moments of each case."""
    offset = sums.linear / max(people, 1)
    products = sums.products + np.tril(sums.products, -1).transpose(0, 2, 1)
    scatter = products - offset[:, :, None] * sums.linear[:, None, :]
    moments = Moments(np.full(len(offset), people), sums.origin + offset, scatter)
    return people * sums.origin + sums.linear, moments


@inline
def add_chunk(sums: Sums, case: int, size: int, is_first: bool) -> None:
    """Take in the first `size` people of `sums.latest`."""
    for index in range(len(sums.latest)):
        values = sums.latest[index, :size]
        if is_first:
            sums.origin[case, index] = values[0]
        linear = 0.0
        for who in range(size):
            values[who] -= sums.origin[case, index]
            linear += values[who]
        sums.linear[case, index] += linear
        for other in range(index + 1):
            product = 0.0
            for who in range(size):
                product += values[who] * sums.latest[other, who]
            sums.products[case, index, other] += product


@kernel
def add_all(sums: Sums, case: int, outcomes: Array) -> None:
    """Take in a case's outcomes by (strategy and outcome, person)."""
    for first in range(0, outcomes.shape[1], CHUNK):
        size = min(CHUNK, outcomes.shape[1] - first)
        for index in range(len(outcomes)):
            copy(outcomes[index, first : first + size], sums.latest[index])
        add_chunk(sums, case, size, first == 0)
