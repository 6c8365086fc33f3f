"""How a benchmark is timed and judged."""

import resource
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

Task = Callable[[], object]


@dataclass(frozen=True)
class Finding:
    """A measured value beside its yardstick, and the target for their ratio."""

    title: str
    value: float
    yardstick: float
    target: float | None
    unit: str = "s"
    at_least: bool = False  # if so, the ratio is the yardstick over the value
    is_right: bool = True  # whether the answers agree with exact ones, where those are checked

    @property
    def ratio(self) -> float:
        return self.yardstick / self.value if self.at_least else self.value / self.yardstick

    @property
    def is_met(self) -> bool:
        if self.target is None or not self.is_right:
            return self.is_right
        return self.ratio >= self.target if self.at_least else self.ratio <= self.target

    def __str__(self) -> str:
        target = (
            "none" if self.target is None else f"{'≥' if self.at_least else '≤'} {self.target:g}"
        )
        cells = (
            self.title,
            f"{self.value:.3g} {self.unit}",
            f"{self.yardstick:.3g} {self.unit}",
            f"{self.ratio:.3g}",
            target + ("" if self.is_met else " (missed)" if self.is_right else " (wrong answer)"),
        )
        return f"| {' | '.join(cells)} |"


def race(
    first: Task, second: Task, rounds: int = 7, clock: Callable[[], float] = time.perf_counter
) -> tuple[float, float]:
    """The least time of each task, warm. They take turns, so that drift hits both alike."""
    best = [float("inf")] * 2
    for turn in range(rounds + 1):
        for index, task in enumerate((first, second)):
            start = clock()
            task()
            if turn:
                best[index] = min(best[index], clock() - start)
    return best[0], best[1]


def peak_memory() -> float:
    """This process's peak, in GB. On Linux, getrusage would count that of its parent too."""
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
