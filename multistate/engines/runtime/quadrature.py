"""Integrates compiled functions over time, stopping at their jumps and bends."""

import math
from typing import NamedTuple

from multistate._arrays import Array
from multistate.engines.runtime.jit import Frame, call, clear, helper, inline, invoke

# How an integration ended.
DONE, REACHED, INVALID, SHARP = range(4)

# The most that an integral is off, in proportion to the integral of its absolute value, if that is
# over 1e-8 or so. It holds for any expression that is free of poles and of users' functions.
RELATIVE_ERROR = 1e-7

# Lobatto's four-point rule, and its Kronrod extension to seven. The gap between the two is about
# the error of the first, and far more than that of the second.
_OUTER, _INNER = math.sqrt(2 / 3) / 2, math.sqrt(1 / 5) / 2
_POINTS = (1e-9, 0.5 - _OUTER, 0.5 - _INNER, 0.5, 0.5 + _INNER, 0.5 + _OUTER, 1 - 1e-9)
_KRONROD = (11 / 420, 36 / 245, 125 / 588, 8 / 35, 125 / 588, 36 / 245, 11 / 420)
_LOBATTO = (1 / 12, 0.0, 5 / 12, 0.0, 5 / 12, 0.0, 1 / 12)
# An error this small may be mere rounding, which no halving removes. So that small integrals are
# right too, it is allowed only in a piece that is a small part of the whole.
_NOISE, _SMALL_PART, _NOTHING = 1e-11, 1 / 256, 1e-20
_NARROWEST = 1e-13
_MOST_UNRESOLVED = 1e-4


class Integrand(NamedTuple):
    """A function that writes `count` values, and one that gives its next break."""

    values: int
    breaks: int
    count: int  # type: ignore[assignment]
    widest: float  # the widest piece to trust, where a user's function may hide anything
    resolved: int  # whether a piece hides nothing from its samples; 0 if none can


@helper
def integrate(
    function: Integrand, frame: Frame, start: float, end: float, limit: float, work: Array
) -> tuple[int, float]:
    """Integrate into `work[0]`, stopping early where the first value's integral reaches `limit`.

    Gives how it ended and at what time. `work` has three rows. Pieces are halved until nothing
    can hide between their samples and both rules agree, so a narrow bump, a jump that no one
    announced or a pole at the edge costs time, not accuracy.
    """
    total, piece = work[0], work[1]
    clear(total)
    now, edge, width = start, start, function.widest
    while now < end:
        narrowest = _NARROWEST * max(1.0, abs(now))
        if now >= edge:
            edge = min(end, call(function.breaks, frame, now + narrowest, 0.0))
        reach = min(now + width, edge)
        width = reach - now
        settled = not function.resolved or call(function.resolved, frame, now, reach) != 0
        if settled:
            noise = _NOISE if width <= _SMALL_PART * (end - start) else _NOTHING
            settled = _try_piece(function, frame, now, width, noise, work)
        if not (settled and total[0] + piece[0] < limit):
            if width > 2 * narrowest:
                width /= 2
                continue
            invoke(function.values, frame.row, frame.shared, piece, now + width / 2, 0.0)
            for index in range(function.count):
                piece[index] *= width
                if not math.isfinite(piece[index]):
                    if end - reach > narrowest:
                        return INVALID, now + width / 2
                    piece[index] = 0  # A value may cease to exist at the very end.
                if not settled and abs(piece[index]) > _MOST_UNRESOLVED * (1 + abs(total[index])):
                    return SHARP, now
            if total[0] + piece[0] >= limit:
                return REACHED, reach
            edge = reach  # A jump may have moved the breaks that follow.
        for index in range(function.count):
            total[index] += piece[index]
        now = reach
        width = function.widest if settled and now >= edge else min(2 * width, function.widest)
    return DONE, end


@inline
def _try_piece(
    function: Integrand, frame: Frame, start: float, width: float, noise: float, work: Array
) -> bool:
    """Put one piece's integrals in `work[1]`, and say whether they can be trusted."""
    total, fine, coarse = work[0], work[1], work[2]
    clear(fine)
    clear(coarse)
    for point in range(len(_POINTS)):
        call(function.values, frame, start + _POINTS[point] * width, 0.0)
        for index in range(function.count):
            fine[index] += _KRONROD[point] * width * frame.out[index]
            coarse[index] += _LOBATTO[point] * width * frame.out[index]
    for index in range(function.count):
        allowed = RELATIVE_ERROR / 2 * (abs(fine[index]) + 0.01 * abs(total[index])) + noise
        if not abs(fine[index] - coarse[index]) <= allowed < math.inf:
            return False
    return True
