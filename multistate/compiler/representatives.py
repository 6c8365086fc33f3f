"""Stands a few weighted representatives in for a population.

Discrete draws are enumerated, which is exact. Continuous ones take evenly spread quantiles: the
middles of equal strata for one draw, and a Sobol sequence for several.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from multistate._arrays import Array
from multistate.expressions.evaluate import Inputs, evaluate
from multistate.expressions.nodes import Node, leaves
from multistate.model.definition import Register

# Enumerating a discrete draw must leave this many points for each draw that is sampled.
_POINTS_PER_DRAW = 256


@dataclass(frozen=True)
class Representatives:
    """People as values of columns and uniform numbers.

    They fall into strata, the distinct rows of a population file, whose sizes are not random.
    """

    inputs: dict[Node, Any]
    weights: Array  # shares of the whole population
    strata: Array
    row_strata: Array | None  # the stratum of each row of the file
    is_exact: bool


def represent(
    wanted: Sequence[Node],
    register: Register | None,
    constants: Inputs,
    *,
    most: int,
    scramble: int,
) -> Representatives:
    """About `most` representatives at most, who differ in whatever `wanted` reads."""
    inputs, weights, row_strata = _strata(leaves(wanted, "column"), register, most)
    is_exact = row_strata is not None or not inputs
    strata = np.arange(len(weights)) if is_exact else np.zeros(len(weights), int)
    discrete = leaves(wanted, "discrete")
    # A draw whose chances differ between the starting states has no one list of branches.
    forms = Counter(node.args[0] for node in discrete)
    cuts = {node.args[0]: node.args[1:] for node in discrete if forms[node.args[0]] == 1}
    listed, sampled = _split(cuts, leaves(wanted, "uniform"), len(weights), most)
    if sampled:
        points = most // math.prod(len(cuts[draw]) for draw in listed)
        copies = np.maximum(np.round(weights * points), 1).astype(int)
        origin = np.arange(len(weights)).repeat(copies)
        inputs = {column: values[origin] for column, values in inputs.items()}
        weights, strata = (weights / copies)[origin], strata[origin]
        spread = _spread(len(origin), len(sampled), len(copies) == 1, scramble)
        inputs |= dict(zip(sampled, spread.T, strict=True))
    while listed:
        draw = next(x for x in listed if set(leaves(cuts[x], "uniform")) <= inputs.keys())
        listed.remove(draw)
        edges = np.zeros((len(weights), len(cuts[draw]) + 1))
        for index, cut in enumerate(cuts[draw]):
            edges[:, index + 1] = evaluate(cut, {**constants, **inputs})
        # An invalid chance keeps its branch, so that the checks find it.
        origin, branch = np.nonzero(~(np.diff(edges) <= 0))
        low, high = edges[origin, branch], edges[origin, branch + 1]
        inputs = {node: values[origin] for node, values in inputs.items()} | {
            draw: (low + high) / 2
        }
        weights, strata = weights[origin] * (high - low), strata[origin]
    return Representatives(inputs, weights, strata, row_strata, is_exact and not sampled)


def _strata(
    columns: list[Node], register: Register | None, most: int
) -> tuple[dict[Node, Any], Array, Array | None]:
    """A file's distinct rows with their shares, or a systematic sample if there are too many."""
    if register is None or not columns:
        return {}, np.ones(1), None
    table = np.column_stack([register.columns[column.value] for column in columns])
    present = register.weights > 0
    distinct, found = np.unique(table[present], axis=0, return_inverse=True)
    weights = np.bincount(found, register.weights[present]) / register.weights.sum()
    if len(distinct) <= most:
        row_strata = np.zeros(len(table), int)
        row_strata[present] = found
        return dict(zip(columns, distinct.T, strict=True)), weights, row_strata
    chosen = np.searchsorted(weights.cumsum(), (np.arange(most) + 0.5) / most)
    return dict(zip(columns, distinct[chosen].T, strict=True)), np.full(most, 1 / most), None


def _split(
    cuts: dict[Node, tuple[Node, ...]], draws: list[Node], strata: int, most: int
) -> tuple[list[Node], list[Node]]:
    """The draws to enumerate and those to sample."""
    listed = sorted((draw for draw in draws if draw in cuts), key=lambda x: len(cuts[x]))
    while listed:
        points = max(strata, _POINTS_PER_DRAW * (len(draws) - len(listed)))
        if points * math.prod(len(cuts[draw]) for draw in listed) <= most:
            break
        listed.pop()
    return listed, [draw for draw in draws if draw not in listed]


def _spread(count: int, dimensions: int, is_one_stratum: bool, scramble: int) -> Array:
    """Points in the unit cube, each axis of which holds the middles of `count` equal strata."""
    if dimensions == 1 and is_one_stratum:
        return (np.arange(count)[:, None] + 0.5) / count
    from scipy.stats import qmc

    sequence = qmc.Sobol(dimensions, rng=np.random.default_rng(scramble))
    points = sequence.random_base2(max(count - 1, 1).bit_length())[:count]
    return (points.argsort(axis=0).argsort(axis=0) + 0.5) / count
