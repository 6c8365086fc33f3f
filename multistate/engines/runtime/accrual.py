"""Adds discounted amounts to a person's outcomes."""

import math
from typing import NamedTuple

import numpy as np

from multistate._arrays import Array
from multistate.engines.contract import Plan
from multistate.engines.runtime.faults import IN_STATE, TOO_SHARP, fail
from multistate.engines.runtime.jit import Frame, Record, call, helper, inline
from multistate.engines.runtime.quadrature import DONE, SHARP, Integrand, integrate
from multistate.engines.runtime.rules import CONSTANT, CURVED, NO_AMOUNTS, Rules

# The layers of a table of weights by (layer, grid point, outcome): the discount; a state amount's
# weight; and the running sums of the weight, and of the point times the weight, before each point.
DISCOUNT, WEIGHT, _SUM, _MOMENT = range(4)
# In continuous time the table has one entry for each outcome, its rate of discount.
_DECAY = 0


class Discounting(NamedTuple):
    """What is needed to value amounts under one set of parameters."""

    weights: Array
    work: Array


def blank_weights(plan: Plan) -> tuple[Array, Array]:
    """An empty table of weights for each strategy, and the time that each grid point stands for."""
    outcomes, grid = len(plan.model.outcomes), plan.grid
    spans = grid.weights() * float(grid.step) if grid and outcomes else np.empty(0)
    return np.zeros((len(plan.strategies), 4, len(spans) + 1, outcomes)), spans


@helper
def fill_weights(decays: int, frame: Frame, spans: Array, weights: Array) -> None:
    """Tabulate the weights for the parameters in `frame`."""
    call(decays, frame, 0.0, 0.0)
    for outcome in range(weights.shape[2]):
        weights[_DECAY, 0, outcome] = decay = frame.out[outcome]
        for point in range(len(spans)):
            weights[DISCOUNT, point, outcome] = discount = math.exp(-decay * point)
            weights[WEIGHT, point, outcome] = weight = discount * spans[point]
            weights[_SUM, point + 1, outcome] = weights[_SUM, point, outcome] + weight
            weights[_MOMENT, point + 1, outcome] = weights[_MOMENT, point, outcome] + point * weight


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
    values = frame.out
    if state.accrual == CONSTANT:
        call(state.amounts, frame, start, end)
    else:
        amounts = Integrand(state.amounts, state.breaks, len(totals), state.widest, state.resolved)
        ending, time = integrate(amounts, frame, start, end, math.inf, work)
        if ending != DONE:
            fail(frame, TOO_SHARP if ending == SHARP else IN_STATE, time, -1)
        values = work[0]
    for outcome in range(len(totals)):
        if not math.isfinite(values[outcome]):
            fail(frame, IN_STATE, start, -1)
        totals[outcome] += values[outcome]


@helper
def _add_points(
    frame: Frame, weights: Array, state: Record, first: int, end: int, totals: Array
) -> None:
    """Take the points in runs over which the amounts are straight, reading each run's ends."""
    while first < end:
        stop = end if state.accrual == CONSTANT else first + 1
        if state.accrual != CONSTANT and state.accrual != CURVED:
            # A point that lies on a break may belong to either side, so it stands alone.
            edge = min(call(state.breaks, frame, first - 1e-6, 0.0), end)
            stop = max(math.ceil(edge - 1e-6), stop)
        is_sloped = state.accrual != CONSTANT and stop > first + 1
        for side in range(1 + is_sloped):
            point = stop - 1 if side else first
            call(state.amounts, frame, point, 0.0)
            for outcome in range(len(totals)):
                if not math.isfinite(frame.out[outcome]):
                    fail(frame, IN_STATE, point, -1)
                weight = weights[_SUM, stop, outcome] - weights[_SUM, first, outcome]
                if stop == first + 1:
                    weight = weights[WEIGHT, first, outcome]
                elif is_sloped:
                    moment = weights[_MOMENT, stop, outcome] - weights[_MOMENT, first, outcome]
                    late = (moment - first * weight) / (stop - 1 - first)
                    weight = late if side else weight - late
                totals[outcome] += weight * frame.out[outcome]
        first = stop
