"""A partitioned model in steps: its curves give the share in each state at each grid point."""

from math import ceil
from typing import Any

import numpy as np

from validation.oracle.cohorts import share
from validation.oracle.expressions import parse
from validation.oracle.instants import Instant
from validation.oracle.people import at_the_start, starting
from validation.oracle.reading import Reading
from validation.oracle.steps import add_half_cycles, add_point, counting_weights


class Partition:
    """It is run as `Steps` is."""

    def __init__(self, reading: Reading, step: float, nodes: int, on_cycle: bool = False) -> None:
        self.reading, self.step, self.work = reading, step, 0
        self.people = starting(reading, nodes, np.arange(0, reading.until + step, step / 2))

    def run(self, counting: str) -> Any:
        """The vector of results."""
        reading, everyone = self.reading, self.people[self.reading.states[0]]
        figures, steps = at_the_start(reading, self.people), ceil(reading.until / self.step - 1e-9)
        reported = np.floor(reading.times / self.step + 1e-9)
        written = left = np.ones((len(reading.states) - 1, len(everyone["weight"])))
        for point, weight in enumerate(counting_weights(counting, steps)):
            time, before = point * self.step, left
            if point:
                curves = reading.curves_for(reading.states[0], everyone, time - self.step / 2)
                own = [parse(reading.model["partition"][state]) for state in reading.states[:-1]]
                gathered = [
                    curves.gathered(x, (point - 1) * self.step, time) + 0 * left[0] for x in own
                ]
                written = written * np.exp(-np.array(gathered))
                left = np.array([written[state:].min(axis=0) for state in range(len(written))])
            instant = Instant(reading, figures, time, int(np.searchsorted(reported, point)))
            for state, fall in zip(reading.states, before - left, strict=False):
                instant.count("transitions", f"leave_{state}", state, share(everyone, fall))
            parts = np.diff(left, axis=0, prepend=0, append=1)
            people = {
                x: share(everyone, part) for x, part in zip(reading.states, parts, strict=True)
            }
            add_point(
                reading,
                figures,
                people,
                time,
                weight * self.step,
                reported == point,
                is_last=point == steps,
            )
            if counting == "heemod":
                add_half_cycles(reading, figures, people, point, self.step, steps)
            self.work += 400 + left.size
        return figures
