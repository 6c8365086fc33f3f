"""Integrates compiled functions over time, stopping at their jumps and bends."""

import math
from typing import NamedTuple

from multistate._arrays import Array
from multistate.engines.runtime.jit import Frame, call, clear, helper, inline, invoke

# How an integration ended.
DONE, REACHED, INVALID, SHARP = range(4)

# Lobatto's five-point rule, whose outer and middle points make Simpson's. The gap between the
# two is about the error of Simpson's, and far more than that of Lobatto's.
_INNER = math.sqrt(3 / 7) / 2
_POINTS = (1e-9, 0.5 - _INNER, 0.5, 0.5 + _INNER, 1 - 1e-9)
_LOBATTO = (1 / 20, 49 / 180, 16 / 45, 49 / 180, 1 / 20)
_SIMPSON = (1 / 6, 0.0, 2 / 3, 0.0, 1 / 6)
_RELATIVE, _ABSOLUTE = 1e-7, 1e-11
_NARROWEST = 1e-13
_MOST_UNRESOLVED = 1e-4


class Integrand(NamedTuple):
    """A function that writes `count` values, and one that gives its next break."""

    values: int
    breaks: int
    count: int  # type: ignore[assignment]
    widest: float  # the widest piece to trust, where not every jump is known


@helper
def integrate(
    function: Integrand, frame: Frame, start: float, end: float, limit: float, work: Array
) -> tuple[int, float]:
    """Integrate into `work[0]`, stopping early where the first value's integral reaches `limit`.

    Gives how it ended and at what time. `work` has three rows. Pieces are halved until both
    rules agree, so a jump that no one announced or a pole at the edge costs time, not accuracy.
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
        settled = _try_piece(function, frame, now, width, work)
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
        for index in range(function.count):
            total[index] += piece[index]
        now = reach
        width = function.widest if now >= edge else min(2 * width, function.widest)
    return DONE, end


@inline
def _try_piece(function: Integrand, frame: Frame, start: float, width: float, work: Array) -> bool:
    """Put one piece's integrals in `work[1]`, and say whether they can be trusted."""
    total, fine, coarse = work[0], work[1], work[2]
    clear(fine)
    clear(coarse)
    for point in range(5):
        call(function.values, frame, start + _POINTS[point] * width, 0.0)
        for index in range(function.count):
            fine[index] += _LOBATTO[point] * width * frame.out[index]
            coarse[index] += _SIMPSON[point] * width * frame.out[index]
    for index in range(function.count):
        allowed = _RELATIVE * (abs(fine[index]) + 0.01 * abs(total[index])) + _ABSOLUTE
        if not abs(fine[index] - coarse[index]) <= allowed < math.inf:
            return False
    return True
