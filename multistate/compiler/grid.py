"""The time points of a fixed-step run."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from multistate._arrays import Array


@dataclass(frozen=True)
class Grid:
    """Points 0 to `steps`, `step` time units apart, and the rule for adding up amounts on them."""

    step: Fraction
    steps: int
    counting: str

    def point(self, time: Fraction) -> int:
        """The last point at or before `time`."""
        return math.floor(time / self.step)

    def weights(self) -> Array:
        """How many steps' worth of a state amount each point stands for."""
        weights = np.ones(self.steps + 1)
        if self.counting in ("start", "heemod"):  # The latter's amounts are changed to suit.
            weights[-1] = 0
        elif self.counting == "end":
            weights[0] = 0
        elif self.counting == "simpson" and self.steps > 1:
            return _simpson(self.steps)
        elif self.counting != "points":
            weights[[0, -1]] = 0.5
        return weights


def _simpson(steps: int) -> Array:
    """Simpson's rule, ending in the three-eighths rule when the number of steps is odd."""
    weights = np.zeros(steps + 1)
    paired = steps - 3 * (steps % 2)
    for offset, weight in enumerate((1 / 3, 4 / 3, 1 / 3)):
        weights[offset : paired + offset : 2] += weight
    if steps % 2:
        weights[paired:] += np.array([3, 9, 9, 3]) / 8
    return weights
