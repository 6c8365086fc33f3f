"""Adds discounted amounts to a person's outcomes."""

import math
from typing import NamedTuple

import numpy as np

from multistate._arrays import Array
from multistate.compiler.polynomials import MOST_DEGREE
from multistate.engines.contract import Plan
from multistate.engines.runtime.faults import IN_STATE, TOO_SHARP, fail
from multistate.engines.runtime.jit import Frame, Record, call, helper, inline, prefetch
from multistate.engines.runtime.quadrature import DONE, SHARP, Integrand, integrate
from multistate.engines.runtime.rules import CONSTANT, NO_AMOUNTS, POLYNOMIAL, Rules

# The layers of a table of weights by (layer, grid point, outcome): the discount; a state amount's
# weight; and for each power in turn, the sum before each point of the weight times that power of
# the point.
DISCOUNT, WEIGHT, _SUM = range(3)
# In continuous time the table has one entry for each outcome, its rate of discount.
_DECAY = 0
# A polynomial is summed by its terms only if they are no more than this many times the result.
_MOST_CANCELLATION = 1e5


class Discounting(NamedTuple):
    """What is needed to value amounts under one set of parameters."""

    weights: Array
    work: Array


def blank_weights(plan: Plan) -> tuple[Array, Array]:
    """An empty table of weights for each strategy, and the time that each grid point stands for."""
    outcomes, grid = len(plan.model.outcomes), plan.grid
    spans = grid.weights() * float(grid.step) if grid and outcomes else np.empty(0)
    layers = _SUM + MOST_DEGREE + 1
    return np.zeros((len(plan.strategies), layers, len(spans) + 1, outcomes)), spans


@helper
def fill_weights(decays: int, frame: Frame, spans: Array, weights: Array) -> None:
    """Tabulate the weights for the parameters in `frame`."""
    call(decays, frame, 0.0, 0.0)
    for outcome in range(weights.shape[2]):
        weights[_DECAY, 0, outcome] = decay = frame.out[outcome]
        for point in range(len(spans)):
            weights[DISCOUNT, point, outcome] = discount = math.exp(-decay * point)
            weights[WEIGHT, point, outcome] = weight = discount * spans[point]
            for layer in range(_SUM, len(weights)):
                weights[layer, point + 1, outcome] = weights[layer, point, outcome] + weight
                weight *= point


@inline
def expect_point(weights: Array, state: Record, point: int) -> None:
    """Fetch the weights for a move at a grid point. A long grid's do not stay in the cache."""
    prefetch(weights[DISCOUNT, point])
    for layer in range(_SUM, _SUM + state.degree + 1):
        prefetch(weights[layer, point])


@inline
def add_lump(
    rules: Rules, frame: Frame, weights: Array, amounts: int, time: float, kind: int, flow: int
) -> None:
    """Add amounts that fall at one moment."""
    call(amounts, frame, time, 0.0)
    for outcome in range(rules.outcomes):
        if not math.isfinite(frame.out[outcome]):
            fail(frame, kind, time, flow)
        if rules.stepped:
            discount = weights[DISCOUNT, int(time), outcome]
        else:
            discount = math.exp(-weights[_DECAY, 0, outcome] * time)
        frame.row[rules.totals + outcome] += discount * frame.out[outcome]


@inline
def add_stay(
    rules: Rules, frame: Frame, discounting: Discounting, state: Record, end: float
) -> None:
    """Add the state's amounts from the person's anchor up to `end`, and move the anchor there.

    On a grid, that is the points from the anchor to the one before `end`.
    """
    start = frame.row[rules.anchor]
    if state.accrual != NO_AMOUNTS and start < end:
        totals = frame.row[rules.totals : rules.totals + rules.outcomes]
        if rules.stepped:
            _add_points(frame, discounting.weights, state, int(start), int(end), totals)
        else:
            _add_integral(frame, discounting.work, state, start, end, totals)
    frame.row[rules.anchor] = end


@helper
def _add_integral(
    frame: Frame, work: Array, state: Record, start: float, end: float, totals: Array
) -> None:
    """Take the stay from break to break in closed form, and whatever is left by quadrature."""
    while state.piece and start < end:
        stop = end
        if state.has_breaks:
            stop = min(call(state.breaks, frame, start + 1e-12 * max(start, 1.0), 0.0), end)
        is_sound = call(state.piece, frame, start, stop) == 1
        for outcome in range(len(totals)):
            is_sound &= math.isfinite(frame.out[outcome])
        if not is_sound:
            break
        for outcome in range(len(totals)):
            totals[outcome] += frame.out[outcome]
        start = stop
    if start < end:
        _add_by_quadrature(frame, work, state, start, end, totals)


@helper
def _add_by_quadrature(
    frame: Frame, work: Array, state: Record, start: float, end: float, totals: Array
) -> None:
    if state.accrual == CONSTANT:
        fail(frame, IN_STATE, start, -1)
    amounts = Integrand(state.amounts, state.breaks, len(totals), state.widest, state.resolved)
    ending, time = integrate(amounts, frame, start, end, math.inf, work)
    if ending != DONE:
        fail(frame, TOO_SHARP if ending == SHARP else IN_STATE, time, -1)
    for outcome in range(len(totals)):
        if not math.isfinite(work[0, outcome]):
            fail(frame, IN_STATE, start, -1)
        totals[outcome] += work[0, outcome]


@helper
def _add_points(
    frame: Frame, weights: Array, state: Record, first: int, end: int, totals: Array
) -> None:
    """Take the points in runs over which the amounts are constant or polynomial, or else singly."""
    while first < end:
        stop = end
        if state.accrual == POLYNOMIAL:
            if state.has_breaks:
                # A point that lies on a break may belong to either side, so it stands alone.
                edge = min(call(state.breaks, frame, first - 1e-6, 0.0), end)
                stop = max(math.ceil(edge - 1e-6), first + 1)
            if stop > first + 1 and _add_polynomial(frame, weights, state, first, stop, totals):
                first = stop
        while first < stop:
            after = stop if state.accrual == CONSTANT else first + 1
            call(state.amounts, frame, first, 0.0)
            for outcome in range(len(totals)):
                if not math.isfinite(frame.out[outcome]):
                    fail(frame, IN_STATE, first, -1)
                weight = weights[_SUM, after, outcome] - weights[_SUM, first, outcome]
                if after == first + 1:
                    weight = weights[WEIGHT, first, outcome]
                totals[outcome] += weight * frame.out[outcome]
            first = after


@inline
def _add_polynomial(
    frame: Frame, weights: Array, state: Record, first: int, stop: int, totals: Array
) -> bool:
    """Add a run of points by the sums of their powers, unless that would be wrong or inexact."""
    is_sound = call(state.piece, frame, first, stop - 1) == 1
    start, end, terms = np.uint64(first), np.uint64(stop), np.uint64(state.degree + 1)
    for outcome in range(np.uint64(len(totals))):
        value = size = 0.0
        for power in range(terms):
            sums, coefficient = weights[np.uint64(_SUM) + power], frame.out[outcome * terms + power]
            value += coefficient * (sums[end, outcome] - sums[start, outcome])
            size += abs(coefficient) * sums[end, outcome]
        is_sound &= size <= _MOST_CANCELLATION * (abs(value) + abs(totals[outcome])) < math.inf
        frame.out[outcome] = value
    for outcome in range(len(totals) if is_sound else 0):
        totals[outcome] += frame.out[outcome]
    return is_sound
