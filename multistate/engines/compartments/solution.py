"""Expected numbers, and how far two approximations of them lie apart."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from multistate._arrays import Array
from multistate.engines.contract import NumericalError, Plan, census_width
from multistate.model.definition import Definition

# A state that is all but empty at every output is judged against this share of its entrants.
_LEAST_OCCUPIED = 1e-7
# One outcome can agree between two approximations by chance. All quantities together do not.
_SHARE_OF_WORST = 0.25


@dataclass(frozen=True)
class Solution:
    """Arrays by run, as in a `Tally`."""

    occupancy: Array
    flows: Array
    totals: Array
    census: Array
    unresolved: float = 0.0  # the share of people whose fate the method could not settle
    cost: float = 0.0  # about how many nanoseconds a run took. No clock is read.
    setup: float = 0.0  # likewise, to make its compartments
    memory: float = 0.0  # the share of the limit on compartments that it took

    @property
    def arrays(self) -> tuple[Array, Array, Array, Array]:
        return self.occupancy, self.flows, self.totals, self.census


def blank_arrays(plan: Plan, runs: int) -> list[Array]:
    """Zeros in the shapes of a solution's arrays."""
    model, times = plan.model, len(plan.times)
    shapes = [(times, len(model.states)), (times, len(model.flows)), (len(model.outcomes),)]
    return [
        np.zeros((runs, *x)) for x in (*shapes, (times, model.group_count, census_width(model)))
    ]


def mean_of(solutions: Sequence[Solution]) -> Solution:
    """The mean of some approximations, at the cost of them all."""
    occupancy, flows, totals, census = (
        np.mean(arrays, axis=0) for arrays in zip(*(x.arrays for x in solutions), strict=True)
    )
    costs = np.sum([(x.cost, x.setup, x.memory) for x in solutions], axis=0).tolist()
    return Solution(occupancy, flows, totals, census, max(x.unresolved for x in solutions), *costs)


def gap(
    model: Definition, best: Solution, others: Sequence[Solution], *, rms: bool = False
) -> NumericalError:
    """How far `others` lie from `best`, at most or else in root mean square, for each run."""

    def apart(pick: int, *, adds_up: bool = False) -> Array:
        gaps = np.array([other.arrays[pick] - best.arrays[pick] for other in others])
        gaps = np.abs(gaps.cumsum(axis=2) if adds_up else gaps)
        return np.sqrt(np.mean(gaps**2, axis=0)) if rms else gaps.max(axis=0)

    moved, states = np.abs(best.flows.sum(axis=1)), len(model.states)
    targets = [item.target for item in (*model.transitions, *model.arrivals)]  # type: ignore[attr-defined]
    people = np.abs(best.occupancy).sum(axis=2).max(axis=1, keepdims=True)
    entered = moved[:, : len(targets)] @ np.eye(states + 1, states)[targets]
    least = _LEAST_OCCUPIED * np.where(entered > 0, entered, people)
    peaks = np.maximum(best.occupancy.max(axis=1), least)
    occupancy = _worst(apart(0).max(axis=1), peaks)
    flows = _worst(apart(1, adds_up=True).max(axis=1), np.maximum(moved, 1e-30 * people))
    if best.census.size:  # A group's figures are judged against those of all groups.
        wholes = np.abs(best.census).sum(axis=2)
        sizes = np.hstack([peaks, wholes[..., states:].sum(axis=1)])
        occupancy = max(
            occupancy, _worst(apart(3).max(axis=(1, 2)), np.maximum(sizes, 1e-30 * people))
        )
    outcomes, sizes = apart(2), np.abs(best.totals)
    if not rms:
        outcomes = np.maximum(outcomes, _SHARE_OF_WORST * max(occupancy, flows) * sizes)
    return NumericalError(outcomes, _worst(outcomes, sizes), occupancy, flows)


def in_proportion(solution: Solution, share: float) -> NumericalError:
    """An error that is the same share of everything."""
    return NumericalError(
        share * np.abs(solution.totals), share * solution.totals.any(), share, share
    )


def _worst(gaps: Array, sizes: Array) -> float:
    shares = gaps / np.maximum(np.maximum(sizes, gaps), 1e-300)
    return float(np.nan_to_num(shares, nan=1.0).max(initial=0))
